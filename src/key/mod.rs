//! Ed25519 keys, and the ways people write them down.

pub mod algorithm;
pub mod encoding;
pub mod jose;
pub mod secret;

use crate::support::json::canonical::{self, Members, Style};
use std::sync::Arc;

use anyhow::{Context, bail};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};

const PREFIX: &str = "ed25519:";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey {
    key: VerifyingKey,
    node_id: Arc<str>,
}

impl PublicKey {
    pub fn from_bytes(bytes: &[u8]) -> anyhow::Result<Self> {
        let bytes = bytes.try_into().ok().context("an Ed25519 key has 32 bytes")?;
        match VerifyingKey::from_bytes(bytes) {
            Ok(key) if !key.is_weak() => Ok(key.into()),
            _ => bail!("this is not a usable Ed25519 public key; check that it was copied whole"),
        }
    }

    /// A node id or 64 hex digits. `None` if the text has neither shape.
    pub fn from_text(text: &str) -> Option<anyhow::Result<Self>> {
        if text.starts_with(PREFIX) {
            let bytes = node_id_bytes(text).context(
                "a node id is \"ed25519:\" and 43 base64url characters; \
                 the short form with dashes does not hold the key",
            );
            return Some(bytes.and_then(|bytes| Self::from_bytes(&bytes)));
        }
        hex_key(text).map(|bytes| Self::from_bytes(&bytes))
    }

    /// The one spelling under which budgets and revocations know this key.
    pub fn node_id(&self) -> &Arc<str> {
        &self.node_id
    }

    pub fn bytes(&self) -> &[u8; 32] {
        self.key.as_bytes()
    }

    pub fn signed(&self, message: &[u8], signature: &Signature) -> bool {
        self.key.verify_strict(message, signature).is_ok()
    }
}

impl From<VerifyingKey> for PublicKey {
    fn from(key: VerifyingKey) -> Self {
        Self { key, node_id: format!("{PREFIX}{}", BASE64URL.encode(key)).into() }
    }
}

/// Trusted keys, found by the bytes that a token or an event names.
#[derive(Clone, Debug, Default)]
pub struct KeySet(foldhash::HashMap<[u8; 32], PublicKey>);

impl KeySet {
    pub fn get(&self, bytes: &[u8; 32]) -> Option<&PublicKey> {
        self.0.get(bytes)
    }

    pub fn named(&self, node_id: &str) -> Option<&PublicKey> {
        self.get(&node_id_bytes(node_id)?)
    }

    pub fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.0.values().map(PublicKey::node_id)
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        self.0.keys().all(|bytes| other.0.contains_key(bytes))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromIterator<PublicKey> for KeySet {
    fn from_iter<I: IntoIterator<Item = PublicKey>>(keys: I) -> Self {
        Self(keys.into_iter().map(|key| (*key.bytes(), key)).collect())
    }
}

pub fn generate() -> anyhow::Result<SigningKey> {
    Ok(SigningKey::from_bytes(&zeroize::Zeroizing::new(crate::support::random::bytes()?)))
}

pub fn public(key: &SigningKey) -> PublicKey {
    key.verifying_key().into()
}

/// Reads HearthNet's `ed25519:<base64url>` form of a signature.
pub fn tagged_signature(text: &str) -> Option<Signature> {
    Signature::from_slice(&untag(text)?).ok()
}

pub fn hex_signature(text: &str) -> Option<Signature> {
    Signature::from_slice(&hex::decode(text).ok()?).ok()
}

/// Base64 in either alphabet, padded or not.
pub fn any_base64(text: &str) -> Option<Vec<u8>> {
    BASE64URL.decode(text.trim_end_matches('=').replace('+', "-").replace('/', "_")).ok()
}

pub fn sign_tagged(key: &SigningKey, message: &[u8]) -> String {
    tagged(&key.sign(message))
}

pub fn tagged(signature: &Signature) -> String {
    format!("{PREFIX}{}", BASE64URL.encode(signature.to_bytes()))
}

fn node_id_bytes(text: &str) -> Option<[u8; 32]> {
    untag(text)?.try_into().ok()
}

pub fn untag(text: &str) -> Option<Vec<u8>> {
    BASE64URL.decode(text.strip_prefix(PREFIX)?.trim_end_matches('=')).ok()
}

pub fn hex_key(text: &str) -> Option<[u8; 32]> {
    hex::FromHex::from_hex(text).ok()
}

/// As HearthNet's key files hold either half.
pub fn bare_key(text: &str) -> Option<[u8; 32]> {
    BASE64URL.decode(text.trim_end_matches('=')).ok()?.try_into().ok()
}

/// The one spelling of a node id. Any other text is returned as it is.
pub fn canonical(text: &str) -> String {
    node_id_bytes(text)
        .map_or_else(|| text.to_owned(), |bytes| format!("{PREFIX}{}", BASE64URL.encode(bytes)))
}

/// Whether `key` signed the object in one of these styles.
pub fn signs_json(
    members: &Members<'_>,
    styles: &[Style],
    key: &PublicKey,
    signature: &Signature,
) -> bool {
    let mut texts = styles.iter().filter_map(|&style| canonical::object(members, style).ok());
    texts.any(|text| key.signed(text.as_bytes(), signature))
}
