//! An MCP route's settings: its origins, and what it says of tools, prompts and resources.

use percent_encoding::percent_decode_str;

use crate::denial::{Denial, Reason};
use crate::policy::claims::ClaimConditions;
use crate::policy::rate_limit::RateLimit;
use crate::support::json::fold_case;
use crate::support::text::quoted;
use crate::token::condition::Condition;
use crate::token::scope::Needed;

#[derive(PartialEq)]
pub struct Server {
    /// `*` is every origin.
    pub origins: Vec<String>,
    /// In the order of [`Kind`].
    pub catalogues: [Catalogue; 3],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Tool,
    Prompt,
    Resource,
}

/// The entries of one kind, longest name first.
#[derive(PartialEq)]
pub struct Catalogue {
    kind: Kind,
    entries: Vec<Entry>,
    /// Each entry's name, as [`Kind::loosened`] gives it.
    loose_names: Vec<String>,
}

#[derive(PartialEq)]
pub struct Entry {
    pub name: String,
    /// It stands for every name that starts with its own.
    pub is_prefix: bool,
    /// All of these open it. `None` if the blanket scope does.
    pub scopes: Option<Vec<Needed>>,
    pub claims: ClaimConditions,
    pub arguments: Vec<Condition>,
    pub rate: Option<RateLimit>,
}

impl Server {
    pub(super) fn catalogue(&self, kind: Kind) -> &Catalogue {
        &self.catalogues[kind as usize]
    }

    pub fn stated_scopes(&self) -> impl Iterator<Item = &Needed> {
        self.catalogues.iter().flat_map(|it| &it.entries).flat_map(|it| it.scopes.iter().flatten())
    }
}

impl Kind {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Tool => "tool",
            Self::Prompt => "prompt",
            Self::Resource => "resource",
        }
    }

    pub(super) fn blanket_scope(self) -> &'static str {
        match self {
            Self::Tool => "mcp:tools/call",
            Self::Prompt => "mcp:prompts/get",
            Self::Resource => "mcp:resources/read",
        }
    }

    /// The member that names one, in a request and in a list.
    pub(super) fn member(self) -> &'static str {
        if self == Self::Resource { "uri" } else { "name" }
    }

    /// What is left of a name once all is gone that some server ignores.
    fn loosened(self, name: &str) -> String {
        let name = name.split('\0').next().unwrap_or_default();
        let is_kept = |c: &char| !c.is_whitespace() && !c.is_control();
        if self != Self::Resource {
            let folded = name.chars().filter(is_kept).flat_map(fold_case);
            return folded.map(|c| if c == '-' { '_' } else { c }).collect();
        }
        let (place, query) = name.split('#').next().unwrap_or_default().split_once('?').unzip();
        let place = place.or(name.split('#').next()).unwrap_or_default();
        let tidied = reqwest::Url::parse(place).map(|mut url| {
            _ = (url.set_username(""), url.set_password(None), url.set_port(None));
            // A server of files looks only at the path.
            if url.scheme() == "file" { format!("file:{}", url.path()) } else { url.into() }
        });
        let place = tidied.unwrap_or_else(|_| {
            if place.starts_with('/') { format!("file:{place}") } else { place.into() }
        });
        let place = decoded(&place).replace('\\', "/").replacen(':', ":/", 1);
        let segments = place.split('\0').next().unwrap_or_default().split('/');
        let segments =
            segments.map(|it| it.split(';').next().unwrap_or_default().trim_end_matches('.'));
        let mut loose = segments.filter(|it| !it.is_empty()).collect::<Vec<_>>().join("/");
        loose.extend((place.ends_with('/') && query.is_none()).then_some('/'));
        loose.extend(query.map(|query| format!("?{}", decoded(query))));
        loose.chars().filter(is_kept).flat_map(fold_case).collect()
    }
}

fn decoded(text: &str) -> String {
    let once = |text: String, _| percent_decode_str(&text).decode_utf8_lossy().into_owned();
    (0..3).fold(text.to_owned(), once)
}

impl Entry {
    fn loose_name(&self, kind: Kind) -> String {
        // A prefix is loosened as part of a longer name, so that it keeps a final dot.
        const REST: &str = "zq0";
        let longer = self.is_prefix.then(|| kind.loosened(&format!("{}{REST}", self.name)));
        let start = longer.as_ref().and_then(|name| name.strip_suffix(REST));
        start.map_or_else(|| kind.loosened(&self.name), str::to_owned)
    }
}

impl Catalogue {
    pub fn new(kind: Kind, mut entries: Vec<Entry>) -> Self {
        entries.sort_by_key(|entry| (std::cmp::Reverse(entry.name.len()), entry.is_prefix));
        let loose_names = entries.iter().map(|entry| entry.loose_name(kind)).collect();
        Self { kind, entries, loose_names }
    }

    /// The closest entry for a name. Refuses a name that a server could take for another entry's.
    pub(super) fn find(&self, name: &str) -> Result<Option<&Entry>, Denial> {
        let fits = |entry: &Entry| {
            if entry.is_prefix { name.starts_with(&entry.name) } else { name == entry.name }
        };
        let found = self.entries.iter().position(fits);
        let entry = found.and_then(|at| self.entries.get(at));
        if self.entries.is_empty() || entry.is_some_and(|entry| !entry.is_prefix) {
            return Ok(entry);
        }
        let loose = self.kind.loosened(name);
        let fits_loosely = |(entry, known): &(&Entry, &String)| {
            let loose = if known.contains('?') {
                &loose
            } else {
                loose.split('?').next().unwrap_or_default()
            };
            entry.is_prefix && loose.starts_with(*known)
                || loose.trim_end_matches('/') == known.trim_end_matches('/')
        };
        let found_loosely = self.entries.iter().zip(&self.loose_names).filter(fits_loosely);
        let found_loosely =
            found_loosely.max_by_key(|(entry, name)| (name.len(), !entry.is_prefix));
        let is_same = match (found_loosely, found) {
            (Some((other, name)), Some(at)) => {
                other.is_prefix && self.loose_names.get(at) == Some(name)
            }
            (other, at) => other.is_none() && at.is_none(),
        };
        if !is_same || self.kind == Kind::Resource && has_dot_segment(name) {
            let why = format!("the {} {} could be read as another", self.kind.noun(), quoted(name));
            return Err(Reason::BadRequest.because(why));
        }
        Ok(entry)
    }

    /// The entries that a URI template could lead to.
    pub(super) fn within(&self, template: &str) -> impl Iterator<Item = &Entry> {
        let start = self.kind.loosened(template.split('{').next().unwrap_or_default());
        let named = self.entries.iter().zip(&self.loose_names);
        named
            .filter(move |(_, name)| name.starts_with(start.trim_end_matches('/')))
            .map(|(entry, _)| entry)
    }
}

/// Whether a path, under any number of decodings, has a segment that moves within it.
pub(super) fn has_dot_segment(text: &str) -> bool {
    let text = decoded(text).replace(['\t', '\r', '\n'], "");
    text.split(['/', '\\', ';', '?', '#', '\0']).any(|segment| matches!(segment.trim(), "." | ".."))
}
