//! A verifying key of any kind that JWTs use. The key, not the token, decides the algorithm.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use ed25519_dalek::pkcs8::DecodePublicKey;
use ed25519_dalek::{Signature, VerifyingKey};
use jsonwebtoken::Algorithm::{
    self, ES256, ES384, EdDSA, HS256, PS256, PS384, PS512, RS256, RS384, RS512,
};
use jsonwebtoken::DecodingKey;
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::PublicKey;

pub const ALGORITHMS: [Algorithm; 10] =
    [EdDSA, ES256, ES384, RS256, RS384, RS512, PS256, PS384, PS512, HS256];
const RSA: &[Algorithm] = &[RS256, RS384, RS512, PS256, PS384, PS512];
pub const THUMBPRINT_PREFIX: &str = "jwk:";

pub fn algorithm(name: &str) -> Option<Algorithm> {
    name.parse().ok().filter(|algorithm| ALGORITHMS.contains(algorithm))
}

#[derive(Clone)]
pub struct JoseKey {
    /// What budgets and revocations call it: a node id, or `jwk:` and its thumbprint.
    pub name: Arc<str>,
    pub kid: Option<String>,
    pub algorithms: Vec<Algorithm>,
    material: Material,
}

#[derive(Clone)]
enum Material {
    /// Not left to the JWT library, so that it gets the same strict verification as in other
    /// formats.
    Ed25519(Box<PublicKey>),
    Other(DecodingKey),
}

/// The members of a JWK that matter here.
#[derive(Deserialize)]
struct Jwk {
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    #[serde(rename = "use")]
    purpose: Option<String>,
    key_ops: Option<Vec<String>>,
    crv: Option<String>,
    x: Option<String>,
    y: Option<String>,
    n: Option<String>,
    e: Option<String>,
}

impl JoseKey {
    pub fn from_jwk(jwk: &Value) -> anyhow::Result<Self> {
        let jwk = Jwk::deserialize(jwk).ok().context("a JWK has a missing or mistyped member")?;
        let verifies = jwk.key_ops.as_ref().is_none_or(|uses| uses.iter().any(|it| it == "verify"));
        ensure!(
            verifies && jwk.purpose.as_deref().is_none_or(|it| it == "sig"),
            "the key is not for signatures"
        );
        let bytes = |member: &Option<String>| {
            let bytes =
                member.as_ref().and_then(|text| BASE64URL.decode(text.trim_end_matches('=')).ok());
            bytes.context("a JWK lacks part of its key, or has it in other than base64url")
        };
        let mut key = match (jwk.kty.as_str(), jwk.crv.as_deref()) {
            ("OKP", Some("Ed25519")) => PublicKey::from_bytes(&bytes(&jwk.x)?)?.into(),
            ("EC", Some("P-256")) => {
                Self::elliptic("P-256", ES256, 32, &bytes(&jwk.x)?, &bytes(&jwk.y)?)?
            }
            ("EC", Some("P-384")) => {
                Self::elliptic("P-384", ES384, 48, &bytes(&jwk.x)?, &bytes(&jwk.y)?)?
            }
            ("RSA", _) => Self::rsa(&bytes(&jwk.n)?, &bytes(&jwk.e)?)?,
            _ => bail!("the key is not Ed25519, P-256, P-384 or RSA"),
        };
        if let Some(name) = &jwk.alg {
            // RFC 9864 gives EdDSA over this curve a second name.
            let stated = algorithm(if name == "Ed25519" { "EdDSA" } else { name });
            key.algorithms.retain(|algorithm| Some(*algorithm) == stated);
            ensure!(
                !key.algorithms.is_empty(),
                "the key's \"alg\" is unsupported or does not fit it"
            );
        }
        Ok(Self { kid: jwk.kid, ..key })
    }

    pub fn from_pem(block: &str) -> anyhow::Result<Self> {
        ensure!(
            !block.starts_with("-----BEGIN CERTIFICATE"),
            "this is a certificate; `openssl x509 -pubkey -noout -in FILE` prints its key"
        );
        if let Ok(key) = VerifyingKey::from_public_key_pem(block) {
            return Ok(PublicKey::from_bytes(key.as_bytes())?.into());
        }
        let jwk = DecodingKey::from_rsa_pem(block.as_bytes())
            .or_else(|_| DecodingKey::from_ec_pem(block.as_bytes()))
            .and_then(|key| jsonwebtoken::jwk::Jwk::from_decoding_key(&key, None));
        Self::from_jwk(&json!(
            jwk.ok().context("this PEM is not an Ed25519, P-256, P-384 or RSA public key")?
        ))
    }

    pub fn from_secret(name: Arc<str>, secret: &[u8]) -> anyhow::Result<Self> {
        let material = Material::Other(DecodingKey::from_secret(secret)?);
        Ok(Self { name, kid: None, algorithms: vec![HS256], material })
    }

    fn elliptic(
        curve: &str,
        algorithm: Algorithm,
        size: usize,
        x: &[u8],
        y: &[u8],
    ) -> anyhow::Result<Self> {
        ensure!(x.len() <= size && y.len() <= size, "the key's point is not on {curve}");
        // Some servers drop a coordinate's leading zeros.
        let [x, y] =
            [x, y].map(|part| BASE64URL.encode([&vec![0; size - part.len()], part].concat()));
        let key = DecodingKey::from_ec_components(&x, &y)?;
        Ok(Self::other(&json!({"crv": curve, "kty": "EC", "x": x, "y": y}), &[algorithm], key))
    }

    fn rsa(modulus: &[u8], exponent: &[u8]) -> anyhow::Result<Self> {
        // Some servers add a leading zero, as for a signed number.
        let [n, e] = [modulus, exponent]
            .map(|part| &part[part.iter().take_while(|byte| **byte == 0).count()..]);
        ensure!((256..=1024).contains(&n.len()), "an RSA key must have 2048 to 8192 bits");
        let required = json!({"e": BASE64URL.encode(e), "kty": "RSA", "n": BASE64URL.encode(n)});
        Ok(Self::other(&required, RSA, DecodingKey::from_rsa_raw_components(n, e)))
    }

    fn other(required_members: &Value, algorithms: &[Algorithm], key: DecodingKey) -> Self {
        let name = format!("{THUMBPRINT_PREFIX}{}", thumbprint(required_members)).into();
        Self { name, kid: None, algorithms: algorithms.to_vec(), material: Material::Other(key) }
    }

    pub fn ed25519(&self) -> Option<&PublicKey> {
        match &self.material {
            Material::Ed25519(key) => Some(key),
            Material::Other(_) => None,
        }
    }

    pub fn signed(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        self.algorithms.contains(&algorithm)
            && match &self.material {
                Material::Ed25519(key) => Signature::from_slice(signature)
                    .is_ok_and(|signature| key.signed(message, &signature)),
                Material::Other(key) => jsonwebtoken::crypto::verify(
                    &BASE64URL.encode(signature),
                    message,
                    key,
                    algorithm,
                )
                .unwrap_or(false),
            }
    }
}

impl From<PublicKey> for JoseKey {
    fn from(key: PublicKey) -> Self {
        let name = key.node_id().clone();
        Self { name, kid: None, algorithms: vec![EdDSA], material: Material::Ed25519(key.into()) }
    }
}

/// The RFC 7638 thumbprint. `required_members` must be in alphabetical order.
pub(super) fn thumbprint(required_members: &Value) -> String {
    BASE64URL.encode(Sha256::digest(required_members.to_string()))
}
