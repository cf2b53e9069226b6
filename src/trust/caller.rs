//! A grant, with what every request would otherwise work out from it again.

use std::fmt::Write;
use std::ops::Deref;
use std::sync::atomic::AtomicI64;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::fingerprint::Fingerprint;
use crate::revocation::Marks;
use crate::token::Grant;

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

pub struct Caller {
    grant: Grant,
    pub marks: Marks,
    /// Names the token's budgets, whatever its spelling.
    pub account: Fingerprint,
    /// What the upstream is told.
    pub identity: Vec<(HeaderName, HeaderValue)>,
    pub(super) last_seen: AtomicI64,
}

impl Caller {
    pub(super) fn new(grant: Grant) -> Self {
        let claims = grant.claims();
        let identity = [
            (const { HeaderName::from_static("x-capgate-subject") }, words([&*claims.subject])),
            (const { HeaderName::from_static("x-capgate-issuer") }, words([&*grant.issuer().name])),
            (const { HeaderName::from_static("x-capgate-token-id") }, words([&*claims.id])),
            (
                const { HeaderName::from_static("x-capgate-scopes") },
                words(claims.scopes.iter().map(String::as_str)),
            ),
        ];
        Self {
            marks: Marks::of(&grant),
            account: Fingerprint::of(&[grant.signer(), &claims.id]),
            identity: identity.into(),
            last_seen: AtomicI64::new(0),
            grant,
        }
    }
}

impl Deref for Caller {
    type Target = Grant;

    fn deref(&self) -> &Grant {
        &self.grant
    }
}

/// Percent-encoded words with a space between them.
fn words<'a>(words: impl IntoIterator<Item = &'a str>) -> HeaderValue {
    let mut text = String::new();
    for word in words {
        let gap = if text.is_empty() { "" } else { " " };
        _ = write!(text, "{gap}{}", utf8_percent_encode(word, ESCAPED));
    }
    // The encoding leaves only printable ASCII, which every header may hold.
    HeaderValue::from_maybe_shared(Bytes::from(text.into_bytes().into_boxed_slice()))
        .unwrap_or(HeaderValue::from_static(""))
}
