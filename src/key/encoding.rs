//! Keys as text: PEM, JWK, JWKS, or one line of text.

use anyhow::{anyhow, ensure};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use ed25519_dalek::SigningKey;
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{DecodePrivateKey, EncodePublicKey, KeypairBytes};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::jose::{self, JoseKey};
use super::{PublicKey, hex_key};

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

pub fn parse_private(text: &str) -> Option<SigningKey> {
    if let Some(seed) = hex_key(text) {
        return Some(SigningKey::from_bytes(&seed));
    }
    if text.starts_with('{') {
        let jwk = read_jwks(text).ok()?.pop().filter(|jwk| jwk["crv"] == "Ed25519")?;
        return SigningKey::try_from(BASE64URL.decode(jwk["d"].as_str()?).ok()?.as_slice()).ok();
    }
    pem_blocks(text).find_map(|block| SigningKey::from_pkcs8_pem(&block).ok())
}

/// Leaves out the public key, because OpenSSL 3.0 cannot read the PKCS#8 form that includes it.
pub fn pkcs8(key: &SigningKey) -> KeypairBytes {
    KeypairBytes { secret_key: key.to_bytes(), public_key: None }
}

/// Each PEM block of a file, without the indentation and blank lines that editors add.
pub fn pem_blocks(text: &str) -> impl Iterator<Item = Zeroizing<String>> {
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
