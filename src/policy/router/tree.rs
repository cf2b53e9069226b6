//! Paths by their segments. The tree is our own because a lookup must fall back by method, let
//! `{*rest}` be empty, and also run with case ignored.

use std::borrow::Cow;

use foldhash::HashMap;
use percent_encoding::percent_decode;

use crate::policy::pattern::Segment;
use crate::support::json::fold_case;

/// Holds routes by their position in the router.
#[derive(Default)]
pub struct Node {
    literals: HashMap<Vec<u8>, Node>,
    /// For each suffix that a `{name}` has here, longest first.
    named: Vec<(Vec<u8>, Node)>,
    ends_here: Vec<usize>,
    takes_rest: Vec<usize>,
}

impl Node {
    pub fn place_for(&mut self, segments: &[Segment]) -> &mut Vec<usize> {
        match segments {
            [] => &mut self.ends_here,
            [Segment::Rest(_), ..] => &mut self.takes_rest,
            [Segment::One { suffix, .. }, rest @ ..] => {
                let known = self.named.iter().position(|(known, _)| known == suffix);
                let at = known.unwrap_or_else(|| {
                    let at = self.named.partition_point(|(known, _)| known.len() > suffix.len());
                    self.named.insert(at, (suffix.clone(), Self::default()));
                    at
                });
                self.named[at].1.place_for(rest)
            }
            [Segment::Literal(text), rest @ ..] => {
                self.literals.entry(text.clone()).or_default().place_for(rest)
            }
        }
    }

    /// From the left, a literal beats `{name}` with a suffix, then `{name}`, then `{*rest}`.
    /// `best` chooses among the routes of one path.
    pub fn find<'p, T>(
        &self,
        mut segments: impl Iterator<Item = &'p [u8]> + Clone,
        best: &impl Fn(&[usize]) -> Option<T>,
    ) -> Option<T> {
        let specific = match segments.next() {
            None => best(&self.ends_here),
            Some(segment) => {
                let segment = if segment.contains(&b'%') {
                    Cow::from(percent_decode(segment))
                } else {
                    Cow::Borrowed(segment)
                };
                let fits =
                    |suffix: &[u8]| segment.len() > suffix.len() && segment.ends_with(suffix);
                let named = self.named.iter().filter(|it| fits(&it.0)).map(|(_, node)| node);
                let mut nodes = self.literals.get(&*segment).into_iter().chain(named);
                nodes.find_map(|node| node.find(segments.clone(), best))
            }
        };
        specific.or_else(|| best(&self.takes_rest))
    }
}

/// A pattern as seen by servers that ignore case and a trailing slash.
pub fn loosen(segments: &[Segment]) -> Vec<Segment> {
    let loosened = segments.iter().filter_map(|segment| match segment {
        Segment::Literal(text) if text.is_empty() => None,
        Segment::Literal(text) => Some(Segment::Literal(without_case(text).into_owned())),
        Segment::One { name, suffix } => {
            Some(Segment::One { name: name.clone(), suffix: without_case(suffix).into_owned() })
        }
        Segment::Rest(_) => Some(segment.clone()),
    });
    loosened.collect()
}

pub fn without_case(text: &[u8]) -> Cow<'_, [u8]> {
    if text.iter().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        return Cow::Borrowed(text);
    }
    let folded: String = String::from_utf8_lossy(text).chars().flat_map(fold_case).collect();
    Cow::Owned(folded.into_bytes())
}
