//! Takes out of a server's lists what the caller may not use.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, ensure};
use serde_json::value::{RawValue, to_raw_value};

use super::catalogue::{Kind, Server};
use super::grants::Grants;
use crate::trust::Caller;

/// For one page of a list, and for any other message that could have been one.
pub const LARGEST_LIST: usize = 16 << 20;

/// The member of a result that holds each list, and the member that names an item.
const LISTS: [(&str, Kind, &str); 4] = [
    ("tools", Kind::Tool, "name"),
    ("prompts", Kind::Prompt, "name"),
    ("resources", Kind::Resource, "uri"),
    ("resourceTemplates", Kind::Resource, "uriTemplate"),
];

/// Values stay as text, so that what is kept arrives as the server wrote it.
type Members = BTreeMap<String, Box<RawValue>>;

/// A caller's [`Grants`], kept for as long as a reply lasts.
#[derive(Clone)]
pub struct ListFilter {
    pub(in crate::policy) server: Arc<Server>,
    pub(in crate::policy) caller: Arc<Caller>,
    pub(in crate::policy) parameters: Vec<(String, String)>,
    pub(in crate::policy) claims_count: bool,
}

impl ListFilter {
    /// The message with its lists filtered. `None` if it has none.
    pub fn apply(&self, message: &[u8]) -> anyhow::Result<Option<Vec<u8>>> {
        let mut members: Members =
            serde_json::from_slice(message).ok().context("it is not one JSON object")?;
        let Some(result) = members.get_mut("result") else {
            ensure!(
                members.contains_key("error") || members.contains_key("method"),
                "it is not a JSON-RPC message"
            );
            return Ok(None);
        };
        let mut inner: Members =
            serde_json::from_str(result.get()).ok().context("its result is not an object")?;
        // Some clients match a member's name in any case.
        let list_named =
            |name: &str| LISTS.into_iter().find(|(list, ..)| list.eq_ignore_ascii_case(name));
        if !inner.keys().any(|name| list_named(name).is_some()) {
            return Ok(None);
        }
        // Go writes an empty list as null.
        for (name, items) in inner.iter_mut().filter(|(_, items)| items.get() != "null") {
            let Some((list, kind, key)) = list_named(name) else { continue };
            let all: Vec<&RawValue> = serde_json::from_str(items.get())
                .ok()
                .with_context(|| format!("{list} is not a list"))?;
            let shown: Vec<_> =
                all.into_iter().filter(|item| self.shows(item, kind, key)).collect();
            *items = to_raw_value(&shown)?;
        }
        if inner.contains_key("cacheScope") || inner.contains_key("ttlMs") {
            inner.insert("cacheScope".into(), to_raw_value("private")?);
        }
        *result = to_raw_value(&inner)?;
        Ok(Some(serde_json::to_vec(&members)?))
    }

    fn shows(&self, item: &RawValue, kind: Kind, key: &str) -> bool {
        let Self { server, caller, parameters, claims_count } = self;
        let grants = Grants { server, caller, parameters, claims_count: *claims_count };
        let members =
            serde_json::from_str::<BTreeMap<String, &RawValue>>(item.get()).unwrap_or_default();
        let name =
            members.get(key).and_then(|name| serde_json::from_str::<String>(name.get()).ok());
        name.is_some_and(|name| grants.check_use(kind, &name).is_ok())
    }
}

/// Whether text that is not valid JSON could be read as a list by a more lenient client.
pub fn may_hold_list(text: &[u8]) -> bool {
    let is_a_key = |list: &str| {
        let is_quote = |at: usize| matches!(text.get(at), Some(b'"' | b'\''));
        memchr::memmem::find_iter(text, list)
            .any(|at| is_quote(at.wrapping_sub(1)) && is_quote(at + list.len()))
    };
    LISTS.iter().any(|(list, ..)| is_a_key(list))
}
