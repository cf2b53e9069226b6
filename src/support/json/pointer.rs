//! JSON Pointers (RFC 6901).

use std::fmt;

use super::value::{Json, JsonError, Object};

#[derive(Clone, Debug, PartialEq)]
pub struct Pointer {
    text: String,
    steps: Vec<String>,
}

impl Pointer {
    /// `None` if the text is no pointer to a member.
    pub fn parse(text: &str) -> Option<Self> {
        let escapes_are_known = text.split('~').skip(1).all(|rest| rest.starts_with(['0', '1']));
        let steps = text.strip_prefix('/').filter(|_| escapes_are_known)?.split('/');
        let steps = steps.map(|step| step.replace("~1", "/").replace("~0", "~")).collect();
        Some(Self { text: text.to_owned(), steps })
    }

    /// For JSON that another parser reads after us. Fails if that one could find another value.
    pub fn follow<'j>(&self, root: &'j Object<'j>) -> Result<Option<&'j Json<'j>>, JsonError> {
        self.walk(root, Object::get)
    }

    /// For JSON that only we read.
    pub fn follow_exactly<'j>(&self, root: &'j Object<'j>) -> Option<&'j Json<'j>> {
        self.walk(root, |object, key| Ok(object.exactly(key))).ok().flatten()
    }

    fn walk<'j>(
        &self,
        root: &'j Object<'j>,
        member: impl Fn(&'j Object<'j>, &str) -> Result<Option<&'j Json<'j>>, JsonError>,
    ) -> Result<Option<&'j Json<'j>>, JsonError> {
        let Some((first, rest)) = self.steps.split_first() else { return Ok(None) };
        let mut value = member(root, first)?;
        for step in rest {
            value = match value {
                Some(Json::Object(object)) => member(object, step)?,
                Some(Json::List(items)) => step.parse().ok().and_then(|at: usize| items.get(at)),
                _ => None,
            };
        }
        Ok(value)
    }
}

impl fmt::Display for Pointer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
