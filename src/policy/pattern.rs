//! A route's `path`: literal segments, `{name}` with any suffix, and a final `{*rest}`.

use std::borrow::Cow;

use anyhow::{bail, ensure};
use percent_encoding::{percent_decode, percent_decode_str};

use super::spelling;

#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    /// Percent-decoded.
    Literal(Vec<u8>),
    /// `suffix` is percent-decoded, and may be empty.
    One {
        name: String,
        suffix: Vec<u8>,
    },
    Rest(String),
}

#[derive(Clone, Debug)]
pub struct Pattern(pub(super) Vec<Segment>);

impl Pattern {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let Some(tail) = text.strip_prefix('/') else { bail!("a path must start with \"/\"") };
        let mut pattern = Self(Vec::new());
        for text in tail.split('/') {
            match pattern.0.last() {
                Some(Segment::Rest(name)) => bail!("{{*{name}}} must come last in the path"),
                Some(Segment::Literal(last)) if last.is_empty() => bail!("the path has \"//\""),
                _ => {}
            }
            let segment = parse_segment(text)?;
            if let Some(name) = segment.name() {
                ensure!(!pattern.has(name), "the path uses {{{name}}} twice");
            }
            pattern.0.push(segment);
        }
        Ok(pattern)
    }

    /// Of two patterns that match a path, the one for which this is less wins.
    pub fn generality(&self) -> Vec<u8> {
        let rank = |segment: &Segment| match segment {
            Segment::Literal(text) if text.is_empty() => None,
            Segment::Literal(_) => Some(0),
            Segment::One { suffix, .. } => Some(if suffix.is_empty() { 2 } else { 1 }),
            Segment::Rest(_) => Some(3),
        };
        self.0.iter().filter_map(rank).collect()
    }

    /// Whether some path matches both, and this one can win because a parameter of its has a suffix.
    pub fn wins_by_suffix_over(&self, other: &Self) -> bool {
        let has_longer_suffix = |pair: (&Segment, &Segment)| match pair {
            (Segment::One { suffix: ours, .. }, Segment::One { suffix: theirs, .. }) => {
                ours.len() > theirs.len()
            }
            _ => false,
        };
        self.overlaps(other) && self.0.iter().zip(&other.0).any(has_longer_suffix)
    }

    pub fn has(&self, name: &str) -> bool {
        self.names().any(|known| known == name)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(Segment::name)
    }

    /// What `{name}` stands for in a path that matches, percent-decoded.
    pub(super) fn capture<'p>(&self, name: &str, path: &'p [u8]) -> Option<Cow<'p, [u8]>> {
        let position = self.0.iter().position(|segment| segment.name() == Some(name))?;
        let is_slash = |byte: &u8| *byte == b'/';
        let rest = path.splitn(position + 2, is_slash).nth(position + 1).unwrap_or_default();
        let Segment::One { suffix, .. } = &self.0[position] else {
            return Some(percent_decode(rest).into());
        };
        Some(match percent_decode(rest.split(is_slash).next()?).into() {
            Cow::Borrowed(segment) => segment.strip_suffix(&suffix[..])?.into(),
            Cow::Owned(segment) => segment.strip_suffix(&suffix[..])?.to_vec().into(),
        })
    }

    /// Whether some path matches both. A final slash makes no difference.
    pub fn overlaps(&self, other: &Self) -> bool {
        let is_filled = |segment: &&Segment| **segment != Segment::Literal(Vec::new());
        let [mut ours, mut theirs] = [self, other].map(|it| it.0.iter().filter(is_filled));
        loop {
            let go_together = match (ours.next(), theirs.next()) {
                (Some(Segment::Rest(_)), _) | (_, Some(Segment::Rest(_))) | (None, None) => {
                    return true;
                }
                (None, _) | (_, None) => false,
                (Some(Segment::Literal(a)), Some(Segment::Literal(b))) => a == b,
                (Some(Segment::Literal(text)), Some(Segment::One { suffix, .. }))
                | (Some(Segment::One { suffix, .. }), Some(Segment::Literal(text))) => {
                    text.ends_with(suffix)
                }
                (Some(Segment::One { suffix: a, .. }), Some(Segment::One { suffix: b, .. })) => {
                    a.ends_with(b) || b.ends_with(a)
                }
            };
            if !go_together {
                return false;
            }
        }
    }
}

impl Segment {
    fn name(&self) -> Option<&str> {
        match self {
            Self::Literal(_) => None,
            Self::One { name, .. } | Self::Rest(name) => Some(name),
        }
    }
}

fn parse_segment(text: &str) -> anyhow::Result<Segment> {
    let Some((inner, suffix)) = text.strip_prefix('{').and_then(|rest| rest.split_once('}')) else {
        ensure!(
            !text.contains('*') && !text.starts_with(':'),
            "\"{text}\" is no wildcard here; write {{name}} for one segment or {{*rest}} for the remainder"
        );
        return literal(text, text).map(Segment::Literal);
    };
    let name = inner.strip_prefix('*').unwrap_or(inner);
    ensure!(
        !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c)),
        "{text} needs a name of letters and digits, as in {{id}} or {{*rest}}"
    );
    if name != inner {
        ensure!(suffix.is_empty(), "nothing can follow {{{inner}}}");
        return Ok(Segment::Rest(name.to_owned()));
    }
    ensure!(!suffix.contains('*'), "the * in \"{text}\" is no wildcard here");
    // Alone, a suffix such as `.` would be a segment of another kind.
    let suffix = literal(&format!("x{suffix}"), text)?.split_off(1);
    Ok(Segment::One { name: name.to_owned(), suffix })
}

/// Decodes `text`, which is all or part of `segment`.
fn literal(text: &str, segment: &str) -> anyhow::Result<Vec<u8>> {
    ensure!(
        !text.contains(['{', '}']),
        "a segment can have one {{name}}, at its start, unlike \"{segment}\""
    );
    let literal: Vec<u8> = percent_decode_str(text).collect();
    let reads_one_way = spelling::other_readings(format!("/{text}").as_bytes())
        .is_ok_and(|readings| readings.iter().all(|reading| reading[1..] == literal));
    ensure!(
        reads_one_way && !literal.contains(&b'/'),
        "servers read the segment \"{segment}\" in different ways; match it with {{name}} instead"
    );
    Ok(literal)
}
