//! What the upstream is told about a caller.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::token::Grant;

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

static NAMES: [HeaderName; 4] = [
    HeaderName::from_static("x-capgate-subject"),
    HeaderName::from_static("x-capgate-issuer"),
    HeaderName::from_static("x-capgate-token-id"),
    HeaderName::from_static("x-capgate-scopes"),
];

/// The values share one buffer, so that a request touches little memory for them.
pub struct Identity([Option<HeaderValue>; NAMES.len()]);

impl Identity {
    pub(super) fn of(grant: &Grant) -> Self {
        let claims = grant.claims();
        let scopes: Vec<&str> = claims.scopes.iter().map(String::as_str).collect();
        let values: [&[&str]; _] =
            [&[&claims.subject], &[&grant.issuer().name], &[&claims.id], &scopes];
        let mut text = String::new();
        let ranges = values.map(|words| {
            let start = text.len();
            for word in words {
                text.extend((text.len() > start).then_some(' '));
                text.extend(utf8_percent_encode(word, ESCAPED));
            }
            start..text.len()
        });
        let text = Bytes::copy_from_slice(text.as_bytes());
        Self(ranges.map(|range| HeaderValue::from_maybe_shared(text.slice(range)).ok()))
    }

    pub fn add_to(&self, headers: &mut HeaderMap) {
        for (name, value) in NAMES.iter().zip(&self.0) {
            if let Some(value) = value {
                headers.append(name, value.clone());
            }
        }
    }
}
