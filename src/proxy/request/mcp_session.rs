//! Ties an MCP session to the subject that opened it. The client gets the server's id under a MAC,
//! so nothing is stored, and every replica with the same secret can check it.

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use http::HeaderValue;
use subtle::ConstantTimeEq;

use crate::denial::{Denial, Reason};
use crate::key::secret::Secret;
use crate::support::fingerprint::Fingerprint;
use crate::trust::Caller;

/// A sealed id is this, the tag, a dot, and the server's id.
const VERSION: &str = "cg1.";
const TAG_BYTES: usize = 18;

/// The first key seals, and all of them are accepted.
#[derive(Clone)]
pub struct SessionKeys(Vec<hmac::Key>);

impl SessionKeys {
    pub fn derived_from(secrets: &[Secret]) -> Self {
        let key = |secret: &Secret| {
            let derived =
                hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), b"capgate mcp session 1");
            hmac::Key::new(hmac::HMAC_SHA256, derived.as_ref())
        };
        Self(secrets.iter().map(key).collect())
    }

    pub(super) fn seal(&self, id: &HeaderValue, caller: &Caller) -> Option<HeaderValue> {
        let tag = tag(self.0.first()?, id.as_bytes(), caller);
        HeaderValue::from_bytes(&[VERSION.as_bytes(), tag.as_bytes(), b".", id.as_bytes()].concat())
            .ok()
    }

    /// The server's id, if the session is this caller's.
    pub(super) fn open(
        &self,
        sealed: &HeaderValue,
        caller: &Caller,
    ) -> Result<HeaderValue, Denial> {
        let is_genuine = |(stated, id): &(&str, HeaderValue)| {
            self.0.iter().any(|key| {
                tag(key, id.as_bytes(), caller).as_bytes().ct_eq(stated.as_bytes()).into()
            })
        };
        // A 404 tells the client to begin a new session.
        let unknown = || {
            Reason::SessionUnknown.because("this caller has no such session; initialize a new one")
        };
        split(sealed).filter(is_genuine).map(|(_, id)| id).ok_or_else(unknown)
    }
}

/// The server's id, whoever it was sealed for.
pub(super) fn unsealed(sealed: &HeaderValue) -> Option<HeaderValue> {
    split(sealed).map(|(_, id)| id)
}

fn split(sealed: &HeaderValue) -> Option<(&str, HeaderValue)> {
    let (tag, id) = sealed.to_str().ok()?.strip_prefix(VERSION)?.split_once('.')?;
    Some((tag, id.parse().ok()?))
}

fn tag(key: &hmac::Key, id: &[u8], caller: &Caller) -> String {
    let mac = hmac::sign(key, &[&owner(caller).0, id].concat());
    BASE64URL.encode(&mac.as_ref()[..TAG_BYTES])
}

/// The same for a subject's next token. A token with no subject of its own stands alone.
fn owner(caller: &Caller) -> Fingerprint {
    let (issuer, claims) = (caller.issuer(), caller.claims());
    if claims.bearer || claims.subject.is_empty() {
        return caller.account;
    }
    // Each tenant, and each member of a community, chooses its own subjects.
    let issued_by = claims.issued_by.as_deref().unwrap_or_default();
    let chooser =
        issuer.oauth.as_ref().map_or(Some(issued_by), |oauth| oauth.iss.tenant_in(issued_by));
    let issuer = issuer.id_in_fleet.map_or_else(|| issuer.name.to_string(), |id| id.to_string());
    Fingerprint::of(&[&issuer, chooser.unwrap_or_default(), &claims.subject])
}
