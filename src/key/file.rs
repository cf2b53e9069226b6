//! Key files: PEM, JWK, JWKS, or one line of text.

use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use ed25519_dalek::SigningKey;
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{DecodePrivateKey, EncodePrivateKey, EncodePublicKey, KeypairBytes};
use jsonwebtoken::{Algorithm, EncodingKey};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::jose::{self, JoseKey};
use super::{PublicKey, hex_key};
use crate::support::files::{self, Readers};

/// The keys that a setting names: a node id, 64 hex digits, or a file under `base`.
pub fn any_public_keys(setting: &str, base: &Path) -> anyhow::Result<Vec<JoseKey>> {
    let setting = setting.trim();
    if let Some(key) = PublicKey::from_text(setting) {
        return Ok(vec![key?.into()]);
    }
    ensure!(
        !setting.contains("-----BEGIN"),
        "put the PEM text in a file, and give that file's path"
    );
    let path = base.join(setting);
    let text = files::read_text(&path)
        .context("a key is a node id, 64 hex digits, or the path of a PEM, JWK or JWKS file")?;
    parse_public(text.trim()).with_context(|| path.display().to_string())
}

/// As [`any_public_keys`], where only Ed25519 will do.
pub fn public_keys(setting: &str, base: &Path) -> anyhow::Result<Vec<PublicKey>> {
    let keys: Vec<_> =
        any_public_keys(setting, base)?.iter().filter_map(JoseKey::ed25519).cloned().collect();
    ensure!(!keys.is_empty(), "{setting} holds no Ed25519 key, and no other kind will do here");
    Ok(keys)
}

pub fn one_public_key(setting: &str, base: &Path) -> anyhow::Result<PublicKey> {
    match <[PublicKey; 1]>::try_from(public_keys(setting, base)?) {
        Ok([key]) => Ok(key),
        Err(keys) => bail!("one key is needed here, and {setting} holds {}", keys.len()),
    }
}

pub fn parse_public(text: &str) -> anyhow::Result<Vec<JoseKey>> {
    const HOLDS_PRIVATE: &str = "this is a private key, which a sidecar must not hold; \
                                 `capgate key public FILE` prints its public half";
    if let Some(key) = PublicKey::from_text(text) {
        return Ok(vec![key?.into()]);
    }
    ensure!(!text.contains("PRIVATE KEY-----"), HOLDS_PRIVATE);
    let mut keys: Vec<_> = if text.starts_with('{') {
        let jwks = read_jwks(text)?;
        ensure!(jwks.iter().all(|jwk| jwk.get("d").is_none()), HOLDS_PRIVATE);
        jwks.iter().map(JoseKey::from_jwk).collect()
    } else {
        pem_blocks(text).map(|block| JoseKey::from_pem(&block)).collect()
    };
    // A JWKS may also hold keys for other uses.
    if keys.iter().any(Result::is_ok) && text.starts_with('{') {
        keys.retain(Result::is_ok);
    }
    ensure!(!keys.is_empty(), "no public key found; write it as PEM, JWK, JWKS or a node id");
    keys.into_iter().collect()
}

/// A private key of any kind that signs JWTs, its usual algorithm, and its public half.
pub fn any_private_key(path: &Path) -> anyhow::Result<(EncodingKey, Algorithm, Value)> {
    if let Ok(key) = private_key(path) {
        let encoding = EncodingKey::from_ed_der(pkcs8(&key).to_pkcs8_der()?.as_bytes());
        return Ok((encoding, Algorithm::EdDSA, super::public(&key).jwk()));
    }
    let text = files::read_text(path)?;
    let keys = pem_blocks(&text).filter_map(|block| {
        EncodingKey::from_rsa_pem(block.as_bytes())
            .or_else(|_| EncodingKey::from_ec_pem(block.as_bytes()))
            .ok()
    });
    let with_algorithm = |key: EncodingKey| {
        let usual = [Algorithm::RS256, Algorithm::ES256, Algorithm::ES384].into_iter();
        usual.filter(|algorithm| algorithm.family() == key.family()).find_map(|algorithm| {
            let mut public = jsonwebtoken::jwk::Jwk::from_encoding_key(&key, algorithm).ok()?;
            public.common.key_algorithm = None;
            Some((key.clone(), algorithm, json!(public)))
        })
    };
    keys.filter_map(with_algorithm).next().with_context(|| {
        format!(
            "{} is not an Ed25519, P-256, P-384 or RSA private key in unencrypted PKCS#8 PEM",
            path.display()
        )
    })
}

/// A PKCS#8 PEM, a JWK with `d`, or the seed as 64 hex digits.
pub fn private_key(path: &Path) -> anyhow::Result<SigningKey> {
    let text = files::read_text(path)?;
    parse_private(text.trim()).with_context(|| {
        format!(
            "{} is not an Ed25519 private key (unencrypted PKCS#8 PEM, JWK, or a seed in hex); \
             `capgate key new FILE` makes one",
            path.display()
        )
    })
}

fn parse_private(text: &str) -> Option<SigningKey> {
    if let Some(seed) = hex_key(text) {
        return Some(SigningKey::from_bytes(&seed));
    }
    if text.starts_with('{') {
        let jwk = read_jwks(text).ok()?.pop().filter(|jwk| jwk["crv"] == "Ed25519")?;
        return SigningKey::try_from(BASE64URL.decode(jwk["d"].as_str()?).ok()?.as_slice()).ok();
    }
    pem_blocks(text).find_map(|block| SigningKey::from_pkcs8_pem(&block).ok())
}

pub fn create_private(path: &Path, key: &SigningKey) -> anyhow::Result<()> {
    files::create(path, pkcs8(key).to_pkcs8_pem(LineEnding::LF)?.as_bytes(), Readers::Owner)
}

/// Leaves out the public key, because OpenSSL 3.0 cannot read the PKCS#8 form that includes it.
fn pkcs8(key: &SigningKey) -> KeypairBytes {
    KeypairBytes { secret_key: key.to_bytes(), public_key: None }
}

/// Each PEM block of a file, without the indentation and blank lines that editors add.
fn pem_blocks(text: &str) -> impl Iterator<Item = Zeroizing<String>> {
    let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    std::iter::from_fn(move || {
        let mut block =
            Zeroizing::new(lines.find(|line| line.starts_with("-----BEGIN"))?.to_owned());
        for line in lines.by_ref() {
            block.extend(["\n", line]);
            if line.starts_with("-----END") {
                break;
            }
        }
        Some(block)
    })
}

fn read_jwks(text: &str) -> anyhow::Result<Vec<Value>> {
    let jwk: Value = serde_json::from_str(text)
        .map_err(|error| anyhow!("line {} is not valid JSON", error.line()))?;
    Ok(jwk["keys"].as_array().cloned().unwrap_or_else(|| vec![jwk]))
}

impl PublicKey {
    pub fn pem(&self) -> anyhow::Result<String> {
        Ok(self.key.to_public_key_pem(LineEnding::LF)?)
    }

    pub fn jwk(&self) -> Value {
        let x = BASE64URL.encode(self.key);
        json!({"kty": "OKP", "crv": "Ed25519", "x": x, "kid": self.thumbprint()})
    }

    pub fn thumbprint(&self) -> String {
        jose::thumbprint(&json!({"crv": "Ed25519", "kty": "OKP", "x": BASE64URL.encode(self.key)}))
    }
}
