//! Axon continuity tokens: a session id and an expiry under an HMAC, good for one reconnect.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

use super::{Claims, Format, Signed, Unproven, Verifier, jws};
use crate::key::secret::Secret;
use crate::support::time::Moment;

pub(super) const SEPARATOR: char = '\x1e';
const LONGEST_SESSION_ID: usize = 1024;

/// The MAC's 64 hex digits alone take this much base64.
const SHORTEST_TOKEN: usize = 86;

pub static FORMAT: Format = Format {
    name: "continuity",
    recognises: |text| text.len() >= SHORTEST_TOKEN && text.bytes().all(jws::is_base64url),
    decode: |text| parse(text).map(|token| token.claims),
    covers: |_, _| false,
    default_max_ttl: None,
    expiry_grace: Duration::ZERO,
    is_unmistakable: |_| false,
    may_hold_private_key: false,
    resumes_session: true,
};

struct Token {
    claims: Claims,
    signed: String,
    mac: Vec<u8>,
}

fn parse(text: &str) -> Result<Token, Unproven> {
    read(text).ok_or(Unproven::Malformed(
        "the token is not a session id, an expiry and a MAC in base64url",
    ))
}

fn read(text: &str) -> Option<Token> {
    let decoded = String::from_utf8(BASE64URL.decode(text).ok()?).ok()?;
    let (signed, mac) = decoded.rsplit_once(SEPARATOR)?;
    let (session, expiry) = signed.split_once(SEPARATOR)?;
    let is_plain = (1..=LONGEST_SESSION_ID).contains(&session.len())
        && expiry.bytes().all(|byte| byte.is_ascii_digit())
        && mac.len() == 64
        && !mac.bytes().any(|byte| byte.is_ascii_uppercase());
    let expires_at =
        Moment::from_seconds(0) + Duration::from_millis(expiry.parse().ok().filter(|_| is_plain)?);
    let claims = Claims {
        id: hex::encode(Sha256::digest(signed)),
        subject: session.to_owned(),
        expires_at: Some(expires_at.date()?.into()),
        ..Claims::default()
    };
    Some(Token { claims, signed: signed.to_owned(), mac: hex::decode(mac).ok()? })
}

/// As in Axon, the MAC covers the first separator too.
fn mac(secret: &[u8], signed: &str) -> Option<Hmac<Sha256>> {
    Hmac::new_from_slice(secret).ok().map(|mac: Hmac<Sha256>| mac.chain_update(signed))
}

pub struct Secrets {
    /// One name for all of them, so that rotating does not renew a token's single use.
    pub signer: Arc<str>,
    pub secrets: Vec<Secret>,
}

impl Verifier for Secrets {
    fn key_names(&self) -> Vec<Arc<str>> {
        Vec::new()
    }

    fn authenticate(&self, text: &str, _: Moment) -> Result<Signed, Unproven> {
        let token = parse(text)?;
        let mut macs = self.secrets.iter().filter_map(|secret| mac(secret, &token.signed));
        // `verify_slice` compares in constant time.
        if !macs.any(|mac| mac.verify_slice(&token.mac).is_ok()) {
            return Err(Unproven::Forged);
        }
        Ok(Signed::by(self.signer.clone(), token.claims))
    }
}

pub fn mint(claims: &Claims, secret: &[u8]) -> anyhow::Result<String> {
    let session = &claims.subject;
    ensure!(
        (1..=LONGEST_SESSION_ID).contains(&session.len()) && !session.contains(SEPARATOR),
        "a session id has 1 to 1024 bytes, none of them 0x1e"
    );
    let expiry = claims
        .expires_at
        .context("a continuity token needs an expiry")?
        .since(Moment::from_seconds(0));
    let signed = format!("{session}{SEPARATOR}{}", expiry.as_millis());
    let mac = mac(secret, &signed).context("the secret is not usable")?.finalize().into_bytes();
    Ok(BASE64URL.encode(format!("{signed}{SEPARATOR}{}", hex::encode(mac))))
}
