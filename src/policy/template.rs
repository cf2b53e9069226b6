//! A scope or subject with `{name}`, `{body:/pointer}` and `{*body:/pointer}` holes, filled from the request.

use std::borrow::Cow;

use anyhow::{Context, ensure};

use super::pattern::Pattern;

use crate::denial::{Denial, Reason};
use crate::support::json::{Json, Object, Pointer};
use crate::token::scope::Needed;

/// Beyond this, a parser that holds numbers as doubles reads a neighbouring one.
const LARGEST_EXACT: i128 = (1 << 53) - 1;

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
    FromBody(Pointer),
    /// The last part, whose value may have several segments.
    TailFromBody(Pointer),
}

/// What a request has to fill a template's holes with.
pub(super) trait Values {
    fn body(&self) -> &Object<'_>;

    fn path_parameter(&self, name: &str) -> Result<Option<Cow<'_, str>>, Denial>;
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
            ensure!(
                after.is_empty() || !matches!(part, Part::TailFromBody(_)),
                "{{*body:…}} must come last; elsewhere write {{body:…}}"
            );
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

    /// `None` if it has holes.
    pub fn constant(&self) -> Option<&Needed> {
        self.constant.as_ref()
    }

    pub fn has_space(&self) -> bool {
        self.parts.iter().any(|part| matches!(part, Part::Text(text) if text.contains(' ')))
    }

    pub(super) fn reads_body(&self) -> bool {
        self.parts.iter().any(|part| matches!(part, Part::FromBody(_) | Part::TailFromBody(_)))
    }

    pub(super) fn fill(&self, values: &impl Values) -> Result<Cow<'_, Needed>, Denial> {
        self.try_fill(values)?.map_err(|pointer| {
            Reason::BadRequest
                .because(format!("the body has no string or whole number at {pointer}"))
        })
    }

    /// The inner error is a pointer at which the body has no usable value.
    pub(super) fn try_fill(
        &self,
        values: &impl Values,
    ) -> Result<Result<Cow<'_, Needed>, &Pointer>, Denial> {
        if let Some(constant) = &self.constant {
            return Ok(Ok(Cow::Borrowed(constant)));
        }
        let mut needed = Needed::default();
        for part in &self.parts {
            match part {
                Part::Text(text) => needed.push_configured(text),
                Part::FromBody(pointer) => match text_at(pointer, values.body())? {
                    Some(text) => needed.push_from_request(&text),
                    None => return Ok(Err(pointer)),
                },
                Part::TailFromBody(pointer) => match text_at(pointer, values.body())? {
                    Some(text) => needed.push_tail(&text),
                    None => return Ok(Err(pointer)),
                },
                Part::FromPath(name) => {
                    needed.push_from_request(&values.path_parameter(name)?.unwrap_or_default());
                }
            }
        }
        Ok(Ok(Cow::Owned(needed)))
    }
}

fn parse_hole(hole: &str, pattern: &Pattern) -> anyhow::Result<Part> {
    let name = hole.strip_prefix('*').unwrap_or(hole);
    if let Some(pointer) = name.strip_prefix("body:") {
        let pointer =
            Pointer::parse(pointer).context("write a JSON Pointer, as in {body:/params/name}")?;
        return Ok(if name == hole {
            Part::FromBody(pointer)
        } else {
            Part::TailFromBody(pointer)
        });
    }
    ensure!(pattern.has(name), "the route's path has no {{{name}}}");
    Ok(Part::FromPath(name.to_owned()))
}

fn text_at<'j>(pointer: &Pointer, body: &'j Object<'j>) -> Result<Option<Cow<'j, str>>, Denial> {
    Ok(match pointer.follow(body)? {
        Some(Json::Text(text)) if !text.is_empty() => Some(Cow::Borrowed(text)),
        Some(Json::Integer(number)) if number.abs() <= LARGEST_EXACT => {
            Some(number.to_string().into())
        }
        _ => None,
    })
}
