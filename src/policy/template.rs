//! A scope or subject with `{name}` holes, filled from the request.

use std::borrow::Cow;

use anyhow::{Context, ensure};

use super::coverage::Facts;
use super::pattern::Pattern;

use crate::denial::Denial;
use crate::token::scope::Needed;

#[derive(Debug, PartialEq)]
pub struct Template {
    parts: Vec<Part>,
    /// The result, if there are no holes.
    constant: Option<Needed>,
}

#[derive(Debug, PartialEq)]
enum Part {
    Text(String),
    FromPath(String),
}

impl Template {
    pub fn parse(text: &str, pattern: &Pattern) -> anyhow::Result<Self> {
        ensure!(!text.is_empty(), "it is empty; `scope = []` admits any valid token");
        let mut parts = Vec::new();
        let mut rest = text;
        while !rest.is_empty() {
            let (part, after) = match rest.strip_prefix('{') {
                Some(open) => {
                    let (hole, after) = open.split_once('}').context("a { is not closed")?;
                    (parse_hole(hole, pattern)?, after)
                }
                None => {
                    let (text, after) = rest.split_at(rest.find('{').unwrap_or(rest.len()));
                    ensure!(!text.contains('}'), "a }} has no {{ before it");
                    (Part::Text(text.to_owned()), after)
                }
            };
            parts.push(part);
            rest = after;
        }
        let constant = matches!(parts[..], [Part::Text(_)]).then(|| {
            let mut needed = Needed::default();
            needed.push_configured(text);
            needed
        });
        Ok(Self { parts, constant })
    }

    pub(super) fn fill(&self, facts: &Facts) -> Result<Cow<'_, Needed>, Denial> {
        if let Some(constant) = &self.constant {
            return Ok(Cow::Borrowed(constant));
        }
        let mut needed = Needed::default();
        for part in &self.parts {
            match part {
                Part::Text(text) => needed.push_configured(text),
                Part::FromPath(name) => {
                    needed.push_from_request(&facts.matched.param(name)?.unwrap_or_default());
                }
            }
        }
        Ok(Cow::Owned(needed))
    }
}

fn parse_hole(hole: &str, pattern: &Pattern) -> anyhow::Result<Part> {
    let name = hole.strip_prefix('*').unwrap_or(hole);
    ensure!(pattern.has(name), "the route's path has no {{{name}}}");
    Ok(Part::FromPath(name.to_owned()))
}
