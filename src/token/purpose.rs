//! JWTs that a provider signs with its usual key, but not to grant access.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::denial::{Denial, Reason};

/// Refuses logout tokens, security event tokens (RFC 8417) and DPoP proofs (RFC 9449).
pub(super) fn check_is_access_token(
    typ: Option<&str>,
    has_events: bool,
    payload: &[u8],
) -> Result<(), Denial> {
    let why = match typ {
        Some("logout+jwt") => "a logout token is not an access token",
        Some("secevent+jwt") => "a security event token is not an access token",
        Some("dpop+jwt") => "a DPoP proof is not an access token",
        Some("at+jwt") => return Ok(()),
        _ if has_events && names_an_event_type(payload) => {
            "a token with a logout or security event in `events` is not an access token"
        }
        _ => return Ok(()),
    };
    Err(Reason::TokenInvalid.because(why))
}

/// Event types are URIs, which sets them apart from an application's own claim called `events`.
fn names_an_event_type(payload: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Payload {
        events: BTreeMap<String, IgnoredAny>,
    }

    serde_json::from_slice(payload)
        .is_ok_and(|Payload { events }| events.keys().any(|name| name.contains(':')))
}
