//! A route's `path`: literal segments, `{name}` and a final `{*rest}`.

use anyhow::{bail, ensure};
use percent_encoding::percent_decode_str;

use super::spelling;

#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    /// Percent-decoded.
    Literal(Vec<u8>),
    One(String),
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

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|segment| segment.name() == Some(name))
    }

    /// What `{name}` stands for in a path that matches, still percent-encoded.
    pub(super) fn capture<'p>(&self, name: &str, path: &'p [u8]) -> Option<&'p [u8]> {
        let position = self.0.iter().position(|segment| segment.name() == Some(name))?;
        let is_slash = |byte: &u8| *byte == b'/';
        let rest = path.splitn(position + 2, is_slash).nth(position + 1).unwrap_or_default();
        match self.0[position] {
            Segment::Rest(_) => Some(rest),
            _ => rest.split(is_slash).next(),
        }
    }
}

impl Segment {
    fn name(&self) -> Option<&str> {
        match self {
            Self::Literal(_) => None,
            Self::One(name) | Self::Rest(name) => Some(name),
        }
    }
}

fn parse_segment(text: &str) -> anyhow::Result<Segment> {
    if let Some(inner) = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
        let name = inner.strip_prefix('*').unwrap_or(inner);
        ensure!(
            !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c)),
            "{text} needs a name of letters and digits, as in {{id}} or {{*rest}}"
        );
        let kind = if name == inner { Segment::One } else { Segment::Rest };
        return Ok(kind(name.to_owned()));
    }
    ensure!(!text.contains(['{', '}']), "a {{name}} must be a whole segment, unlike \"{text}\"");
    ensure!(
        !text.contains('*') && !text.starts_with(':'),
        "\"{text}\" is no wildcard here; write {{name}} for one segment or {{*rest}} for the remainder"
    );
    let literal: Vec<u8> = percent_decode_str(text).collect();
    let reads_one_way = spelling::other_readings(format!("/{text}").as_bytes())
        .is_ok_and(|readings| readings.iter().all(|reading| reading[1..] == literal));
    ensure!(
        reads_one_way && !literal.contains(&b'/'),
        "servers read the segment \"{text}\" in different ways; match it with {{name}} instead"
    );
    Ok(Segment::Literal(literal))
}
