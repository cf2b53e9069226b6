//! AgentID tokens: a big-endian binary record that names its own Ed25519 key.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::Buf;
use ed25519_dalek::{SIGNATURE_LENGTH, Signature, Signer, SigningKey};
use hkdf::Hkdf;
use sha2::Sha256;

use super::scope::Needed;
use super::{Claims, Format, KeyValidity, Signed, Unproven, Verifier};
use crate::denial::Reason;
use crate::key::{self, PublicKey};
use crate::support::time::Moment;

pub(super) const MAGIC_AND_VERSION: [u8; 3] = [0xa9, 0x1d, 1];

/// How long before `issued_at` a token is good.
const EARLY: Duration = Duration::from_secs(30);

pub static FORMAT: Format = Format {
    name: "agentid",
    recognises,
    decode: |text| parse(&bytes_of(text)?).map(|token| token.claims),
    covers,
    default_max_ttl: Some(Duration::from_hours(24)),
    expiry_grace: Duration::ZERO,
    is_unmistakable: |text| recognises(text) && (FORMAT.decode)(text).is_ok(),
    may_hold_private_key: false,
    resumes_session: false,
};

fn recognises(text: &str) -> bool {
    is_hex(text) || text.starts_with("qR0")
}

fn is_hex(text: &str) -> bool {
    text.get(..4).is_some_and(|magic| magic.eq_ignore_ascii_case("a91d"))
}

fn bytes_of(text: &str) -> Result<Vec<u8>, Unproven> {
    let bytes = if is_hex(text) { hex::decode(text).ok() } else { key::any_base64(text) };
    bytes.ok_or(Unproven::Malformed("the AgentID token is neither hex nor base64"))
}

struct Token<'a> {
    claims: Claims,
    key: [u8; 32],
    signed: &'a [u8],
    signature: Signature,
}

fn parse(bytes: &[u8]) -> Result<Token<'_>, Unproven> {
    let version_1 = bytes.starts_with(&MAGIC_AND_VERSION).then_some(bytes);
    let version_1 =
        version_1.ok_or(Unproven::Malformed("only version 1 of AgentID tokens is supported"))?;
    read(version_1).ok_or(Unproven::Malformed("the AgentID token's fields do not fill its length"))
}

fn read(bytes: &[u8]) -> Option<Token<'_>> {
    let (signed, signature) = bytes.split_last_chunk::<SIGNATURE_LENGTH>()?;
    // The fourth byte holds flags, which AgentID ignores too.
    let mut rest = signed.get(MAGIC_AND_VERSION.len() + 1..)?;
    let issued_at = Moment::from_seconds(rest.try_get_i64().ok()?);
    let expires_at = Moment::from_seconds(rest.try_get_i64().ok()?);
    let max_calls = rest.try_get_u32().ok()?;
    let id = rest.try_get_u64().ok()?;
    let key: [u8; 32] = rest.split_off(..32)?.try_into().ok()?;
    let name = read_text(&mut rest)?;
    let project = read_text(&mut rest)?;
    let scopes =
        (0..rest.try_get_u8().ok()?).map(|_| read_text(&mut rest)).collect::<Option<_>>()?;
    let claims = Claims {
        id: format!("{id:016x}"),
        subject: name,
        issued_by: Some(hex::encode(key)),
        audiences: vec![project],
        issued_at: Some(issued_at),
        not_before: Some(issued_at - EARLY),
        expires_at: Some(expires_at),
        scopes,
        total: (max_calls > 0).then_some(max_calls.into()),
        ..Claims::default()
    };
    rest.is_empty().then(|| Token {
        claims,
        key,
        signed,
        signature: Signature::from_bytes(signature),
    })
}

/// What AgentID's own tools call the key that a token names.
pub fn fingerprint(claims: &Claims) -> Option<String> {
    let key = key::hex_key(claims.issued_by.as_ref()?)?;
    Some(format!("ag:sha256:{}", hex::encode(&<Sha256 as sha2::Digest>::digest(key)[..8])))
}

fn read_text(rest: &mut &[u8]) -> Option<String> {
    let length = rest.try_get_u8().ok()?;
    str::from_utf8(rest.split_off(..usize::from(length))?).ok().map(str::to_owned)
}

fn covers(granted: &str, needed: &Needed) -> bool {
    let has_its_segments = |needed: &Needed| {
        let mut wanted = needed.segments();
        granted
            .split(':')
            .all(|offered| wanted.next().is_some_and(|part| offered == "*" || offered == part))
            && wanted.next().is_none()
    };
    // `model:*` covers any one value, however many colons it has.
    granted == "*"
        || has_its_segments(needed)
        || needed.with_tail_whole().as_ref().is_some_and(has_its_segments)
}

pub struct Agents {
    keys: foldhash::HashMap<[u8; 32], (PublicKey, KeyValidity)>,
    allow_derived_keys: bool,
}

impl Agents {
    pub fn new(keys: Vec<PublicKey>, allow_derived_keys: bool) -> Self {
        let keys = keys.into_iter().map(|key| (*key.bytes(), (key, KeyValidity::default())));
        Self { keys: keys.collect(), allow_derived_keys }
    }
}

impl Verifier for Agents {
    fn key_names(&self) -> Vec<Arc<str>> {
        self.keys.values().map(|(key, _)| key.node_id().clone()).collect()
    }

    fn authenticate(&self, text: &str, _: Moment) -> Result<Signed, Unproven> {
        let bytes = bytes_of(text)?;
        let token = parse(&bytes)?;
        let untrusted = || {
            Unproven::Foreign(
                format!(
                    "the key in the AgentID token is not trusted; it is {}",
                    hex::encode(token.key)
                )
                .into(),
            )
        };
        let (key, key_validity) = self.keys.get(&token.key).ok_or_else(untrusted)?;
        if !key.signed(token.signed, &token.signature) {
            return Err(Unproven::Forged);
        }
        // Anyone can derive this key and sign any claims with it, so stop trusting all of its
        // tokens.
        if !self.allow_derived_keys && derived_key(&token.claims) == Some(token.key) {
            key_validity.withdraw();
        }
        if key_validity.is_withdrawn() {
            let why = "the signing key can be derived from the agent's name and project, so anyone could \
                       mint with it; derive it with a secret extra seed, or make one with `capgate key new`";
            return Err(Reason::TokenInvalid.because(why).into());
        }
        Ok(Signed {
            key_validity: Some(key_validity.clone()),
            ..Signed::by(key.node_id().clone(), token.claims)
        })
    }
}

/// The public key that AgentID gives this name and project when there is no extra seed.
fn derived_key(claims: &Claims) -> Option<[u8; 32]> {
    let input = format!("{}\0{}\0", claims.subject, claims.audiences.concat());
    let mut seed = [0; 32];
    Hkdf::<Sha256>::new(Some(b"agentid-v1"), input.as_bytes())
        .expand(b"ed25519-signing-key", &mut seed)
        .ok()?;
    Some(SigningKey::from_bytes(&seed).verifying_key().to_bytes())
}

pub fn mint(claims: &Claims, key: &SigningKey) -> anyhow::Result<Vec<u8>> {
    let times =
        claims.issued_at.zip(claims.expires_at).context("an AgentID token needs an expiry")?;
    let max_calls =
        claims.total.map_or(Some(0), |total| u32::try_from(total).ok().filter(|total| *total > 0));
    let id: [u8; 8] = hex::FromHex::from_hex(&claims.id)
        .ok()
        .context("an AgentID token's id is 16 hex digits")?;
    let [project] = claims.audiences.as_slice() else {
        anyhow::bail!("an AgentID token has one audience, its project")
    };
    let mut bytes = [
        &MAGIC_AND_VERSION[..],
        &[0],
        &times.0.seconds().to_be_bytes(),
        &times.1.seconds().to_be_bytes(),
        &max_calls.context("an AgentID token's total is from 1 to 4294967295")?.to_be_bytes(),
        &id,
        key.verifying_key().as_bytes(),
    ]
    .concat();
    write_text(&mut bytes, &claims.subject)?;
    write_text(&mut bytes, project)?;
    bytes.push(
        claims.scopes.len().try_into().ok().context("an AgentID token has at most 255 scopes")?,
    );
    claims.scopes.iter().try_for_each(|scope| write_text(&mut bytes, scope))?;
    bytes.extend(key.sign(&bytes).to_bytes());
    Ok(bytes)
}

fn write_text(bytes: &mut Vec<u8>, text: &str) -> anyhow::Result<()> {
    bytes.push(
        text.len()
            .try_into()
            .ok()
            .context("an AgentID name, project or scope has at most 255 bytes")?,
    );
    bytes.extend(text.as_bytes());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scopes_match_as_in_agentid() {
        let vectors = crate::support::vectors::load("agentid");
        let cases = vectors["scope_matching"].as_array().unwrap();
        assert_eq!(cases.len(), 8);
        for case in cases {
            let needed = Needed::sketch(case["requested"].as_str().unwrap());
            assert_eq!(
                covers(case["granted"].as_str().unwrap(), &needed),
                case["permitted"],
                "{case}"
            );
        }
    }

    #[test]
    fn a_value_from_the_request_is_one_literal_segment() {
        assert!(covers("read:*", &Needed::sketch("read:<a:b>")));
        assert!(!covers("read:a:*", &Needed::sketch("read:<a:b>")));
        assert!(!covers("read:a:b", &Needed::sketch("read:<a:b>")));
        assert!(!covers("read:a", &Needed::sketch("read:<*>")));
    }
}
