//! A parsed value, and the reading of its members.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::support::text::quoted;

#[derive(Debug, PartialEq)]
pub enum Json<'a> {
    Null,
    Bool(bool),
    Integer(i128),
    Float(f64),
    Text(Cow<'a, str>),
    List(Vec<Json<'a>>),
    Object(Object<'a>),
}

/// Members with distinct keys.
#[derive(Debug, PartialEq)]
pub struct Object<'a>(Vec<(Cow<'a, str>, Json<'a>)>);

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct JsonError(String);

impl From<serde_json::Error> for JsonError {
    fn from(error: serde_json::Error) -> Self {
        Self(error.to_string())
    }
}

/// Nesting stops at serde_json's limit of 128 levels.
pub fn parse_object(bytes: &[u8]) -> Result<Object<'_>, JsonError> {
    match serde_json::from_slice(bytes)? {
        Json::Object(object) => Ok(object),
        _ => Err(JsonError("it is not one JSON object".into())),
    }
}

/// Reads an object into a type, after the checks of [`parse_object`].
pub fn read<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, JsonError> {
    parse_object(bytes)?;
    Ok(serde_json::from_slice(bytes)?)
}

impl Json<'_> {
    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }
}

impl<'a> Object<'a> {
    pub const EMPTY: &'static Object<'static> = &Object(Vec::new());

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(key, _)| &**key)
    }

    /// The member spelled `key`, unless it is null. For JSON that no other parser reads after us.
    pub fn exactly(&self, key: &str) -> Option<&Json<'a>> {
        let (_, value) = self.0.iter().find(|(name, _)| name == key)?;
        Some(value).filter(|value| **value != Json::Null)
    }

    /// The member called `key`. Fails if a lenient parser could take another member for it.
    pub fn get(&self, key: &str) -> Result<Option<&Json<'a>>, JsonError> {
        let mut found = None;
        for (name, value) in &self.0 {
            if name == key {
                found = Some(value);
            } else if same_to_lenient_parsers(name, key) {
                return Err(JsonError(format!(
                    "{} could be read as {}",
                    quoted(name),
                    quoted(key)
                )));
            }
        }
        Ok(found)
    }
}

/// Go and .NET match keys in any case, Unicode folds included; C parsers stop at a NUL.
fn same_to_lenient_parsers(a: &str, b: &str) -> bool {
    fn folded(key: &str) -> impl Iterator<Item = char> {
        key.chars().take_while(|c| *c != '\0').flat_map(fold_case)
    }
    folded(a).eq(folded(b))
}

/// Through upper case first, so that `ſ` and `ı` meet `s` and `i`.
pub fn fold_case(c: char) -> impl Iterator<Item = char> {
    c.to_uppercase().flat_map(char::to_lowercase)
}

impl<'de> Deserialize<'de> for Json<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(JsonVisitor)
    }
}

struct JsonVisitor;

impl<'de> Visitor<'de> for JsonVisitor {
    type Value = Json<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Self::Value, E> {
        Ok(Json::Bool(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Self::Value, E> {
        Ok(Json::Integer(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Self::Value, E> {
        Ok(Json::Integer(value.into()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Self::Value, E> {
        Ok(Json::Float(value))
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Self::Value, E> {
        Ok(Json::Text(Cow::Borrowed(text)))
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Json::Text(Cow::Owned(text.to_owned())))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Self::Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element()? {
            items.push(item);
        }
        Ok(Json::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Self::Value, A::Error> {
        let mut members: Vec<(Cow<str>, Json)> = Vec::new();
        while let Some((Json::Text(key), value)) = access.next_entry()? {
            members.push((key, value));
        }
        members.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        match members.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            Some(pair) => {
                Err(de::Error::custom(format!("the key {} is repeated", quoted(&pair[0].0))))
            }
            None => Ok(Json::Object(Object(members))),
        }
    }
}

/// Empty if the value is no list.
pub fn items(list: &serde_json::Value) -> &[serde_json::Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_parsers_disagree_about_is_refused() {
        let deep = format!("{{\"a\":{}{}}}", "[".repeat(200), "]".repeat(200));
        for text in [
            br#"{"a":1,"a":2}"#.as_slice(),
            br#"{"a":1,"\u0061":2}"#,
            br#"{"x":[{"a":1,"a":1}]}"#,
            br#"{"a":"\ud800"}"#,
            b"{\"a\":\"\xff\"}",
            b"\xef\xbb\xbf{}",
            br#"{"a":NaN}"#,
            br#"{"a":1e999}"#,
            br#"{"a":1,}"#,
            br#"{"a":1} {"a":2}"#,
            br#"{/*"a":1*/}"#,
            b"[{}]",
            b"",
            deep.as_bytes(),
        ] {
            assert!(parse_object(text).is_err(), "{}", text.escape_ascii());
        }
    }

    #[test]
    fn a_look_alike_key_spoils_only_the_key_it_resembles() {
        for twin in ["Params", "param\u{17f}", "params\\u0000x"] {
            let text = format!(r#"{{"{twin}":1,"input":2}}"#);
            let object = parse_object(text.as_bytes()).unwrap();
            assert!(object.get("params").is_err(), "{twin}");
            assert_eq!(object.get("input").unwrap(), Some(&Json::Integer(2)));
        }
    }
}
