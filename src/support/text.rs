//! Other people's text, made fit for messages.

use std::borrow::Cow;

fn cut(text: &str, longest: usize) -> Cow<'_, str> {
    if text.len() > longest {
        format!("{}…", &text[..text.floor_char_boundary(longest)]).into()
    } else {
        text.into()
    }
}

/// A caller's text, cut too short to hold a usable token.
pub fn shortened(text: &str) -> Cow<'_, str> {
    cut(text, 80)
}

/// As [`shortened`], but it keeps more of a path's segments, by cutting each of them.
pub fn shortened_path(path: &str) -> String {
    let mut segments = path.split('/');
    let mut kept: Vec<_> = segments.by_ref().take(13).map(|segment| cut(segment, 40)).collect();
    kept.extend(segments.next().map(|_| "…".into()));
    kept.join("/")
}

/// A caller's text made safe to show: shortened, escaped and quoted.
#[cold]
pub fn quoted(text: &str) -> String {
    format!("'{}'", shortened(text).escape_debug())
}

/// As [`quoted`], for a claim that is set beside the expected one, where the end matters too.
#[cold]
pub fn quoted_claim(text: &str) -> String {
    format!("'{}'", cut(text, 250).escape_debug())
}

/// The first few of `items`, with commas between them.
#[cold]
pub fn listed(items: impl IntoIterator<Item = String>) -> String {
    const MOST: usize = 8;
    let mut items = items.into_iter();
    let mut shown: Vec<_> = items.by_ref().take(MOST).collect();
    shown.extend(items.next().map(|_| "…".into()));
    if shown.is_empty() { "absent".into() } else { shown.join(", ") }
}

/// The known name that a misspelt one was most likely meant to be.
pub fn nearest<'k>(unknown: &str, known: impl Iterator<Item = &'k str>) -> Option<&'k str> {
    let likeness = |name: &str| strsim::jaro_winkler(&unknown.to_lowercase(), name);
    known.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}
