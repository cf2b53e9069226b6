//! A JSON Patch (RFC 6902) that changes only what is not yet as wanted.

use serde::Serialize;
use serde_json::{Value, json};

use crate::support::yaml::Node;

#[derive(Default, Serialize)]
pub struct Patch(pub Vec<Step>);

#[derive(Serialize)]
#[serde(tag = "op", rename_all = "lowercase")]
pub enum Step {
    Add { path: String, value: Value },
    Remove { path: String },
}

impl Step {
    /// `root` is the pointer to what the step's path is relative to.
    pub fn apply(&self, document: &mut Node, root: &str) -> Option<()> {
        let (Step::Add { path, .. } | Step::Remove { path }) = self;
        let pointer = format!("{root}{path}");
        let mut names = pointer
            .strip_prefix('/')?
            .split('/')
            .map(|name| name.replace("~1", "/").replace("~0", "~"));
        let last = names.next_back()?;
        let parent = names.try_fold(document, |node, name| match node {
            Node::List(items) => items.get_mut(name.parse::<usize>().ok()?),
            Node::Map(members) => {
                members.iter_mut().rfind(|(key, _)| key.scalar() == Some(&name)).map(|(_, it)| it)
            }
            _ => None,
        })?;
        match (parent, self) {
            (Node::List(items), Step::Add { value, .. }) => {
                items.insert(last.parse().ok()?, value.into())
            }
            (Node::List(items), Step::Remove { .. }) => drop(items.remove(last.parse().ok()?)),
            (Node::Map(members), Step::Remove { .. }) => {
                members.retain(|(key, _)| key.scalar() != Some(&last))
            }
            (Node::Map(members), Step::Add { value, .. }) => {
                match members.iter_mut().rfind(|(key, _)| key.scalar() == Some(&last)) {
                    Some((_, old)) => *old = value.into(),
                    None => members.push((Node::of_text(&last), value.into())),
                }
            }
            _ => return None,
        }
        Some(())
    }
}

impl Patch {
    /// Sets the member at the end of `names`, making the objects on the way as needed.
    pub fn set(&mut self, mut within: &Value, mut path: String, names: &[&str], value: Value) {
        for (depth, name) in names.iter().enumerate() {
            path = format!("{path}/{}", name.replace('~', "~0").replace('/', "~1"));
            let rest = &names[depth + 1..];
            within = &within[name];
            if rest.is_empty() && *within == value {
                return;
            }
            if rest.is_empty() || !(within.is_object() || self.has_made(&path)) {
                let value = rest.iter().rfold(value, |value, name| json!({*name: value}));
                return self.0.push(Step::Add { path, value });
            }
        }
    }

    /// Whether an earlier step adds what lies at `path`.
    fn has_made(&self, path: &str) -> bool {
        self.0.iter().any(|step| match step {
            Step::Add { path: added, value } => {
                path.strip_prefix(added.as_str()).and_then(|rest| value.pointer(rest)).is_some()
            }
            Step::Remove { .. } => false,
        })
    }

    /// Makes the list at `path` start with `wanted`, each known by its name, and hold none of the
    /// others named in `ours`. One that is there stays as it is if `is_kept(present, wanted)`.
    pub fn put_named(
        &mut self,
        pod: &Value,
        path: &str,
        mut wanted: Vec<Value>,
        ours: &[&str],
        is_kept: fn(&Value, &Value) -> bool,
    ) {
        let Some(present) = pod.pointer(path).and_then(Value::as_array) else {
            return self.0.push(Step::Add { path: path.into(), value: wanted.into() });
        };
        for value in &mut wanted {
            if let Some(item) = present.iter().find(|item| is_kept(item, value)) {
                *value = item.clone();
            }
        }
        let in_place =
            present.iter().zip(&wanted).take_while(|(item, value)| item == value).count();
        let is_ours = |item: &Value| {
            wanted.iter().any(|it| it["name"] == item["name"])
                || ours.iter().any(|name| item["name"] == *name)
        };
        // From the end, so that no step moves the place of a later one.
        for index in (in_place..present.len()).rev().filter(|index| is_ours(&present[*index])) {
            self.0.push(Step::Remove { path: format!("{path}/{index}") });
        }
        for (index, value) in wanted.into_iter().enumerate().skip(in_place) {
            self.0.push(Step::Add { path: format!("{path}/{index}"), value });
        }
    }
}

/// Whether `present` says all that `wanted` does. The API server and other webhooks add to it,
/// but nobody else may add to our settings.
pub fn covers(present: &Value, wanted: &Value) -> bool {
    match (present, wanted) {
        (Value::Object(_), Value::Object(members)) => {
            members.iter().all(|(name, value)| covers(&present[name], value))
        }
        (Value::Array(present), Value::Array(items)) if items.iter().any(Value::is_object) => {
            let is_our_setting =
                |it: &&Value| it["name"].as_str().is_some_and(|name| name.starts_with("CAPGATE_"));
            items.iter().all(|item| present.iter().any(|it| covers(it, item)))
                && present
                    .iter()
                    .filter(is_our_setting)
                    .all(|it| items.iter().any(|item| covers(it, item)))
        }
        _ => present == wanted,
    }
}
