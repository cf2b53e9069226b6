//! Key files: PEM, JWK, JWKS, or one line of text.

use std::path::Path;

use anyhow::{Context, bail};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{
    DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, KeypairBytes,
};
use ed25519_dalek::{SigningKey, VerifyingKey};
use serde::Deserialize;
use serde_json::json;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::{PublicKey, hex_key};
use crate::files::{self, Readers};

/// The public keys that a setting names: a node id, 64 hex digits, or a file under `base`.
pub fn public_keys(setting: &str, base: &Path) -> anyhow::Result<Vec<PublicKey>> {
    let setting = setting.trim();
    if let Some(key) = PublicKey::from_text(setting) {
        return Ok(vec![key?]);
    }
    if setting.contains("-----BEGIN") {
        bail!("put the PEM text in a file, and give that file's path");
    }
    let path = base.join(setting);
    let text = files::read_text(&path)
        .context("a key is a node id, 64 hex digits, or the path of a PEM, JWK or JWKS file")?;
    parse_public(text.trim()).with_context(|| path.display().to_string())
}

pub fn one_public_key(setting: &str, base: &Path) -> anyhow::Result<PublicKey> {
    match <[PublicKey; 1]>::try_from(public_keys(setting, base)?) {
        Ok([key]) => Ok(key),
        Err(keys) => bail!("one key is needed here, and {setting} holds {}", keys.len()),
    }
}

pub fn parse_public(text: &str) -> anyhow::Result<Vec<PublicKey>> {
    const HOLDS_PRIVATE: &str = "this is a private key, which a sidecar must not hold; \
                                 `capgate key public FILE` prints its public half";
    if let Some(key) = PublicKey::from_text(text) {
        return Ok(vec![key?]);
    }
    if text.contains("PRIVATE KEY-----") {
        bail!(HOLDS_PRIVATE);
    }
    let keys: Vec<PublicKey> = if text.starts_with('{') {
        let jwks = read_jwks(text)?;
        if jwks.iter().any(|jwk| jwk.d.is_some()) {
            bail!(HOLDS_PRIVATE);
        }
        jwks.iter().filter_map(Jwk::ed25519).collect::<Result<_, _>>()?
    } else {
        let read = |block: Zeroizing<String>| {
            let key = VerifyingKey::from_public_key_pem(&block).ok();
            PublicKey::from_bytes(key.context("this PEM is not an Ed25519 public key")?.as_bytes())
        };
        pem_blocks(text).map(read).collect::<Result<_, _>>()?
    };
    if keys.is_empty() {
        bail!("no Ed25519 public key found; write it as PEM, JWK, JWKS or a node id");
    }
    Ok(keys)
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
        let jwk = read_jwks(text).ok()?.pop().filter(|jwk| jwk.ed25519().is_some())?;
        return SigningKey::try_from(BASE64URL.decode(jwk.d?).ok()?.as_slice()).ok();
    }
    pem_blocks(text).find_map(|block| SigningKey::from_pkcs8_pem(&block).ok())
}

pub fn create_private(path: &Path, key: &SigningKey) -> anyhow::Result<()> {
    // Without the public half: OpenSSL 3.0 cannot read the form that has it.
    let pair = KeypairBytes { secret_key: key.to_bytes(), public_key: None };
    files::create(path, pair.to_pkcs8_pem(LineEnding::LF)?.as_bytes(), Readers::Owner)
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

#[derive(Deserialize)]
struct Jwk {
    crv: Option<String>,
    x: Option<String>,
    d: Option<String>,
    keys: Option<Vec<Jwk>>,
}

fn read_jwks(text: &str) -> anyhow::Result<Vec<Jwk>> {
    // serde's message could quote a private member.
    let mut jwk: Jwk = serde_json::from_str(text)
        .map_err(|error| anyhow::anyhow!("line {} is not valid in a JWK or JWKS", error.line()))?;
    Ok(jwk.keys.take().unwrap_or_else(|| vec![jwk]))
}

impl Jwk {
    fn ed25519(&self) -> Option<anyhow::Result<PublicKey>> {
        let x = self.x.as_ref().filter(|_| self.crv.as_deref() == Some("Ed25519"))?;
        let bytes = BASE64URL.decode(x).context("the JWK's \"x\" is not base64url");
        Some(bytes.and_then(|bytes| PublicKey::from_bytes(&bytes)))
    }
}

impl PublicKey {
    pub fn pem(&self) -> anyhow::Result<String> {
        Ok(self.key.to_public_key_pem(LineEnding::LF)?)
    }

    pub fn jwk(&self) -> serde_json::Value {
        let x = BASE64URL.encode(self.key);
        json!({"kty": "OKP", "crv": "Ed25519", "x": x, "kid": self.thumbprint()})
    }

    /// RFC 7638.
    pub fn thumbprint(&self) -> String {
        let required = json!({"crv": "Ed25519", "kty": "OKP", "x": BASE64URL.encode(self.key)});
        BASE64URL.encode(Sha256::digest(required.to_string()))
    }
}
