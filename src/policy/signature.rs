//! A request's own signature (M16 5.2): it shows who is calling, where the token shows who may.

use std::time::Duration;

use ed25519_dalek::SigningKey;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method};
use serde_json::value::{RawValue, to_raw_value};

use super::call::{self, CAPABILITY, VERSION};
use crate::denial::{Denial, Reason};
use crate::key::{self, PublicKey};
use crate::support::fingerprint::Fingerprint;
use crate::support::json::canonical::{self, Members, Style};
use crate::support::text::quoted;
use crate::support::time::Moment;
use crate::token::Grant;

pub const COMMUNITY: HeaderName = HeaderName::from_static("x-hearthnet-community");
const SIGNATURE: HeaderName = HeaderName::from_static("x-hearthnet-signature");
const FROM: HeaderName = HeaderName::from_static("x-hearthnet-from");
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-hearthnet-request-id");
const TIMESTAMP: HeaderName = HeaderName::from_static("x-hearthnet-timestamp");

/// How far from now, either way, a signed timestamp may be.
pub(super) const FRESH_FOR: Duration = Duration::from_secs(60);

/// The headers that the contract's signature covers.
pub struct Envelope<'a> {
    pub capability: &'a str,
    pub version: &'a str,
    pub request_id: &'a str,
    pub from: &'a str,
    pub community: &'a str,
    pub timestamp: &'a str,
}

/// The id of a signed request or a DPoP proof, which may be used once. It must be remembered until its timestamp is stale.
pub struct Nonce {
    pub id: Fingerprint,
    pub stale_at: Moment,
}

impl<'a> Envelope<'a> {
    fn read(headers: &'a HeaderMap) -> Result<Option<Self>, Denial> {
        let values = [CAPABILITY, VERSION, REQUEST_ID, FROM, COMMUNITY, TIMESTAMP]
            .map(|name| call::header(headers, &name));
        let values: Option<Vec<_>> = values.into_iter().collect::<Result<_, _>>()?;
        let Some(&[capability, version, request_id, from, community, timestamp]) =
            values.as_deref()
        else {
            return Ok(None);
        };
        Ok(Some(Self { capability, version, request_id, from, community, timestamp }))
    }

    fn fields(&self) -> [(&'static str, HeaderName, &'a str); 6] {
        [
            ("capability", CAPABILITY, self.capability),
            ("version", VERSION, self.version),
            ("request_id", REQUEST_ID, self.request_id),
            ("from", FROM, self.from),
            ("community", COMMUNITY, self.community),
            ("timestamp", TIMESTAMP, self.timestamp),
        ]
    }

    fn with_members<T>(&self, body: &RawValue, use_them: impl FnOnce(&Members) -> T) -> T {
        let texts =
            self.fields().map(|(name, _, value)| (name, to_raw_value(value).unwrap_or_default()));
        let members = texts.iter().map(|(name, text)| (*name, &**text)).chain([("body", body)]);
        use_them(&members.map(|(name, value)| (name.to_owned(), value)).collect())
    }

    /// The headers of a request with this body, signed.
    pub fn sign(
        &self,
        body: &RawValue,
        key: &SigningKey,
    ) -> anyhow::Result<Vec<(HeaderName, String)>> {
        let text =
            self.with_members(body, |members| canonical::object(members, Style::Canonical))?;
        let headers = self.fields().map(|(_, name, value)| (name, value.to_owned()));
        Ok(headers
            .into_iter()
            .chain([(SIGNATURE, key::sign_tagged(key, text.as_bytes()))])
            .collect())
    }

    pub fn nonce(
        &self,
        signer: &PublicKey,
        clock_skew: Duration,
        now: Moment,
    ) -> Result<Nonce, Denial> {
        let signed_at = self.timestamp.parse::<jiff::Timestamp>().map(Moment::from);
        let signed_at =
            signed_at.map_err(|_| invalid("X-HearthNet-Timestamp is not an RFC 3339 time"))?;
        let leeway = FRESH_FOR + clock_skew;
        if now.since(signed_at).max(signed_at.since(now)) > leeway {
            return Err(invalid("X-HearthNet-Timestamp is more than a minute from now")
                .with_mismatch(format!("it is {signed_at}, and it is now {now}")));
        }
        if self.request_id.is_empty() {
            return Err(invalid("X-HearthNet-Request-Id is empty"));
        }
        let id = Fingerprint::of(&["request", signer.node_id(), self.request_id]);
        Ok(Nonce { id, stale_at: signed_at + leeway })
    }
}

pub(super) fn is_present(headers: &HeaderMap) -> bool {
    crate::support::headers::has(headers, &SIGNATURE)
}

/// Whether the request has a signature to check, in which case its body must be read.
pub(super) fn is_due(headers: &HeaderMap, grant: &Grant) -> Result<bool, Denial> {
    let is_present = is_present(headers);
    if !is_present && grant.issuer().require_signature {
        return Err(invalid("this issuer's tokens need X-HearthNet-Signature"));
    }
    Ok(is_present)
}

#[inline(never)]
pub(super) fn check(
    head: &Parts,
    body: &[u8],
    grant: &Grant,
    now: Moment,
) -> Result<Option<Nonce>, Denial> {
    let signer = claimed_signer(&head.headers)?;
    let claims = grant.claims();
    let issuer = grant.issuer();
    if !claims.bearer && key::canonical(&claims.subject) != **signer.node_id() {
        return Err(invalid("X-HearthNet-From is not the token's subject").with_mismatch(format!(
            "it is '{}', and the subject is {}",
            signer.node_id(),
            quoted(&claims.subject)
        )));
    }
    match verify(head, body, &signer)? {
        // Where members need no token, the call could otherwise be sent again without it.
        Some(envelope) if issuer.require_signature || issuer.member_calls.is_some() => {
            envelope.nonce(&signer, issuer.clock_skew, now).map(Some)
        }
        None if issuer.require_signature => Err(replayable()),
        _ => Ok(None),
    }
}

pub fn claimed_signer(headers: &HeaderMap) -> Result<PublicKey, Denial> {
    let signer = call::header(headers, &FROM)?.and_then(|from| PublicKey::from_text(from)?.ok());
    signer.ok_or_else(|| invalid("X-HearthNet-From is not a whole node id"))
}

pub fn replayable() -> Denial {
    invalid("the signature covers the body alone, so it could be replayed")
}

/// Returns the envelope if the signature covers that, and not just the body.
pub fn verify<'h>(
    head: &'h Parts,
    body: &[u8],
    signer: &PublicKey,
) -> Result<Option<Envelope<'h>>, Denial> {
    let signature = call::header(&head.headers, &SIGNATURE)?
        .ok_or_else(|| invalid("X-HearthNet-Signature is missing"))?;
    let signature = key::tagged_signature(signature)
        .ok_or_else(|| invalid("X-HearthNet-Signature is not ed25519: and base64url"))?;
    // A request with any other method must have a body to sign.
    let has_none = body.is_empty() && matches!(head.method, Method::GET | Method::HEAD);
    let not_json = || invalid("a signed request needs a JSON object as its body");
    let text = if has_none { "{}" } else { str::from_utf8(body).map_err(|_| not_json())? };
    let members = canonical::members(text).map_err(|_| not_json())?;
    let whole = serde_json::from_str(text).map_err(|_| not_json())?;

    let covers =
        |members: &Members| key::signs_json(members, &Style::BOTH_ROUNDINGS, signer, &signature);
    match Envelope::read(&head.headers)?.filter(|envelope| envelope.with_members(whole, covers)) {
        None if !covers(&members) => Err(invalid("the request's signature is wrong")),
        envelope => Ok(envelope),
    }
}

fn invalid(why: &'static str) -> Denial {
    Reason::InvalidSignature.because(why)
}
