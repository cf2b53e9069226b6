//! A DPoP proof (RFC 9449): a client's signature on one request, by the key that its token names.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use http::{Method, Uri};
use serde::Deserialize;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::public_url::origin_of;
use super::signature::{FRESH_FOR, Nonce};
use crate::denial::{Denial, Reason};
use crate::key::jose::JoseKey;
use crate::support::fingerprint::Fingerprint;
use crate::support::text::{listed, quoted, quoted_claim};
use crate::support::time::Moment;
use crate::token::jws::Jws;

/// For the challenge.
pub const ALGORITHMS: &str = "ES256 ES384 ES512 EdDSA PS256 PS384 PS512 RS256 RS384 RS512";

/// What a proof must be for.
pub struct Expected<'a> {
    pub method: &'a Method,
    /// The origins by which a client may have reached us, and the path there.
    pub origins: &'a [String],
    pub path: &'a str,
    pub token: &'a [u8],
    pub key_thumbprint: &'a str,
    pub clock_skew: Duration,
}

#[derive(Deserialize)]
struct Header {
    jwk: Value,
}

#[derive(Deserialize)]
struct Payload {
    jti: String,
    htm: String,
    htu: String,
    iat: Moment,
    ath: String,
}

/// Returns the proof's id, which may be used once. The signature is checked last, as it costs most.
pub fn check(proof: &[u8], expected: &Expected, now: Moment) -> Result<Nonce, Denial> {
    let malformed = || invalid("the DPoP proof is not a JWT with jwk, jti, htm, htu, iat and ath");
    let jws =
        str::from_utf8(proof).ok().and_then(|text| Jws::split(text).ok()).ok_or_else(malformed)?;
    let (header, _) = jws.read().map_err(|_| malformed())?;
    let Header { jwk } = serde_json::from_slice(&jws.header).map_err(|_| malformed())?;
    let payload: Payload = serde_json::from_slice(&jws.payload).map_err(|_| malformed())?;
    if header.typ.as_deref() != Some("dpop+jwt") || payload.jti.is_empty() {
        return Err(invalid("the DPoP proof needs the typ dpop+jwt, and a jti"));
    }
    if payload.htm != expected.method.as_str() {
        return Err(invalid("the DPoP proof is for another method").with_mismatch(format!(
            "it names {}, and the request is a {}",
            quoted(&payload.htm),
            quoted(expected.method.as_str())
        )));
    }
    check_url(&payload.htu, expected)?;
    let leeway = FRESH_FOR + expected.clock_skew;
    if now.since(payload.iat).max(payload.iat.since(now)) > leeway {
        return Err(invalid("the DPoP proof's iat is more than a minute from now")
            .with_mismatch(format!("it is {}, and it is now {now}", payload.iat)));
    }
    let hash = BASE64URL.encode(Sha256::digest(expected.token));
    if payload.ath != hash {
        return Err(invalid("the DPoP proof is for another token").with_mismatch(format!(
            "its ath is {}, and the token's hash is '{hash}'",
            quoted(&payload.ath)
        )));
    }
    let key = JoseKey::from_jwk(&jwk).ok().filter(|_| jwk.get("d").is_none());
    let key =
        key.ok_or_else(|| invalid("the DPoP proof's jwk is not a public key of a known kind"))?;
    if key.thumbprint().as_deref() != Some(expected.key_thumbprint) {
        return Err(invalid("the DPoP proof is by another key than the token is bound to")
            .with_mismatch(format!(
                "its thumbprint is '{}', and the token names {}",
                key.thumbprint().unwrap_or_default(),
                quoted(expected.key_thumbprint)
            )));
    }
    if !key.signed(header.algorithm, jws.signed.as_bytes(), &jws.signature) {
        return Err(invalid("the DPoP proof's signature is wrong"));
    }
    let id = Fingerprint::of(&["DPoP proof", expected.key_thumbprint, &payload.jti]);
    Ok(Nonce { id, stale_at: payload.iat + leeway })
}

/// The query and the fragment do not count.
fn check_url(htu: &str, expected: &Expected) -> Result<(), Denial> {
    let htu = htu.split(['?', '#']).next().unwrap_or_default();
    let is_right = htu.parse::<Uri>().is_ok_and(|url| {
        origin_of(&url).is_some_and(|origin| expected.origins.contains(&origin))
            && normalised(url.path()) == normalised(expected.path)
    });
    if is_right {
        return Ok(());
    }
    let ours = expected.origins.iter().map(|it| quoted_claim(&format!("{it}{}", expected.path)));
    Err(invalid("the DPoP proof is for another URL").with_mismatch(format!(
        "htu must be {}, and is {}",
        listed(ours),
        quoted_claim(htu)
    )))
}

/// Decodes the escapes that make no difference to a path, and puts the others in upper case.
fn normalised(path: &str) -> Vec<u8> {
    let mut pieces = path.split('%');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.as_bytes().split_at(piece.len().min(2));
        match hex::decode(digits).as_deref() {
            Ok(&[byte]) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => {
                bytes.push(byte)
            }
            _ => bytes.extend([b"%", &digits.to_ascii_uppercase()[..]].concat()),
        }
        bytes.extend(rest);
    }
    bytes
}

pub fn invalid(why: &'static str) -> Denial {
    let mut denial = Reason::InvalidSignature.because(why);
    denial.wants_dpop = true;
    denial
}
