//! Other people's text, made fit for messages.

use std::borrow::Cow;

/// A caller's text, cut too short to hold a usable token.
pub fn shortened(text: &str) -> Cow<'_, str> {
    const LONGEST: usize = 80;
    if text.len() > LONGEST {
        format!("{}…", &text[..text.floor_char_boundary(LONGEST)]).into()
    } else {
        text.into()
    }
}

/// A caller's text made safe to show: shortened, escaped and quoted.
#[cold]
pub fn quoted(text: &str) -> String {
    format!("'{}'", shortened(text).escape_debug())
}

/// The known name that a misspelt one was most likely meant to be.
pub fn nearest<'k>(unknown: &str, known: impl Iterator<Item = &'k str>) -> Option<&'k str> {
    let likeness = |name: &str| strsim::jaro_winkler(&unknown.to_lowercase(), name);
    known.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}
