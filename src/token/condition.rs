//! `claims`: the values that a claim must have.

use std::borrow::Cow;

use super::claim::Scalar;
use crate::denial::Denial;
use crate::support::json::Pointer;
use crate::support::text::{listed, quoted_claim};

/// Holds if one of the claim's values is one of those allowed.
#[derive(Debug, PartialEq)]
pub struct Condition {
    pub pointer: Pointer,
    pub allowed: Vec<Expected>,
}

#[derive(Debug, PartialEq)]
pub enum Expected {
    Value(Scalar),
    Text { pieces: Vec<Piece>, is_prefix: bool },
}

#[derive(Debug, PartialEq)]
pub enum Piece {
    Literal(String),
    /// A `{name}` of the route's path.
    Parameter(String),
}

impl Condition {
    /// `None` if it holds, and otherwise the expected and the actual values, in words.
    pub fn miss<'p>(
        &self,
        actual: &[Scalar],
        parameter: impl Fn(&str) -> Result<Option<Cow<'p, str>>, Denial>,
    ) -> Result<Option<String>, Denial> {
        for expected in &self.allowed {
            if expected.is_among(actual, &parameter)? {
                return Ok(None);
            }
        }
        let mut allowed = Vec::new();
        for expected in &self.allowed {
            allowed.push(match expected {
                Expected::Value(value) => shown(value),
                Expected::Text { pieces, is_prefix } => {
                    let text = fill(pieces, &parameter)?.unwrap_or_default();
                    quoted_claim(&format!("{text}{}", if *is_prefix { "*" } else { "" }))
                }
            });
        }
        let one_of = if allowed.len() > 1 { "one of " } else { "" };
        let actual = listed(actual.iter().map(shown));
        Ok(Some(format!("{} must be {one_of}{}, and is {actual}", self.pointer, listed(allowed))))
    }
}

impl Expected {
    pub fn is_among<'p>(
        &self,
        actual: &[Scalar],
        parameter: &impl Fn(&str) -> Result<Option<Cow<'p, str>>, Denial>,
    ) -> Result<bool, Denial> {
        let (pieces, is_prefix) = match self {
            Self::Value(value) => return Ok(actual.contains(value)),
            Self::Text { pieces, is_prefix } => (pieces, *is_prefix),
        };
        let Some(wanted) = fill(pieces, parameter)? else { return Ok(false) };
        Ok(actual.iter().any(|value| match value {
            Scalar::Text(text) if is_prefix => text.starts_with(&*wanted),
            Scalar::Text(text) => *text == wanted,
            // A path can name a number only as text.
            Scalar::Integer(number) => !is_prefix && number.to_string() == wanted,
            Scalar::Bool(_) => false,
        }))
    }
}

/// `None` if a parameter is empty, which would turn `{org}*` into any text at all.
fn fill<'a, 'p>(
    pieces: &'a [Piece],
    parameter: &impl Fn(&str) -> Result<Option<Cow<'p, str>>, Denial>,
) -> Result<Option<Cow<'a, str>>, Denial> {
    if let [Piece::Literal(text)] = pieces {
        return Ok(Some(text.into()));
    }
    let mut text = String::new();
    for piece in pieces {
        match piece {
            Piece::Literal(literal) => text.push_str(literal),
            Piece::Parameter(name) => match parameter(name)?.filter(|value| !value.is_empty()) {
                Some(value) => text.push_str(&value),
                None => return Ok(None),
            },
        }
    }
    Ok(Some(text.into()))
}

fn shown(value: &Scalar) -> String {
    match value {
        Scalar::Text(text) => quoted_claim(text),
        other => other.to_string(),
    }
}
