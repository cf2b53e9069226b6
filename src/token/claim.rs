//! One claim of a token, as conditions, headers and rates read it.

use std::fmt;

use compact_str::CompactString;

use crate::support::json::Json;

/// The claim's value, the items of a list, or the keys of an object. Empty if the claim is absent.
#[derive(Debug, Default)]
pub struct Claim(Box<[Scalar]>);

#[derive(Clone, Debug, PartialEq)]
pub enum Scalar {
    Text(CompactString),
    Integer(i128),
    Bool(bool),
}

impl Claim {
    pub fn of(value: Option<&Json>) -> Self {
        Self(match value {
            None => Box::default(),
            Some(Json::List(items)) => items.iter().filter_map(Scalar::of).collect(),
            Some(Json::Object(object)) => {
                object.keys().map(|key| Scalar::Text(key.into())).collect()
            }
            Some(one) => Scalar::of(one).into_iter().collect(),
        })
    }

    pub fn values(&self) -> &[Scalar] {
        &self.0
    }
}

impl Scalar {
    pub fn of(value: &Json) -> Option<Self> {
        match value {
            Json::Text(text) => Some(Self::Text(text.as_ref().into())),
            Json::Integer(number) => Some(Self::Integer(*number)),
            Json::Bool(value) => Some(Self::Bool(*value)),
            Json::Null | Json::Float(_) | Json::List(_) | Json::Object(_) => None,
        }
    }
}

impl fmt::Display for Scalar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => text.fmt(f),
            Self::Integer(number) => number.fmt(f),
            Self::Bool(value) => value.fmt(f),
        }
    }
}
