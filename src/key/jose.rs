//! A verifying key of any kind that JWTs use. The key, not the token, decides the algorithm.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use aws_lc_rs::hmac;
use aws_lc_rs::signature::{self, ParsedPublicKey, RsaPublicKeyComponents};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use ed25519_dalek::Signature;
use ed25519_dalek::pkcs8::spki::SubjectPublicKeyInfoRef;
use ed25519_dalek::pkcs8::spki::der::Decode;
use ed25519_dalek::pkcs8::spki::der::asn1::UintRef;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::ParsedCertificate;
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::PublicKey;
use super::algorithm::Algorithm;
use crate::support::text::quoted;

pub const THUMBPRINT_PREFIX: &str = "jwk:";
/// Starts a curve point that has both coordinates.
const UNCOMPRESSED: u8 = 4;
const KINDS: &str = "Ed25519, P-256, P-384, P-521 or RSA";

#[derive(Clone)]
pub struct JoseKey {
    /// What budgets and revocations call it: a node id, or `jwk:` and its thumbprint.
    pub name: Arc<str>,
    pub kid: Option<String>,
    /// Entra's mark of whose tokens the key may sign.
    pub issuer: Option<String>,
    pub algorithms: Vec<Algorithm>,
    material: Material,
}

#[derive(Clone)]
enum Material {
    /// Gets the same strict verification as in other formats.
    Ed25519(Box<PublicKey>),
    Public(Arc<[(Algorithm, ParsedPublicKey)]>),
    Secret(Arc<[(Algorithm, hmac::Key)]>),
}

/// The members of a JWK that matter here.
#[derive(Deserialize)]
struct Jwk {
    kty: String,
    kid: Option<String>,
    issuer: Option<Value>,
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
            verifies && jwk.purpose.as_deref().is_none_or(|it| ["sig", "jwt-svid"].contains(&it)),
            "the key is not for signatures"
        );
        let bytes = |member: &Option<String>| {
            let bytes =
                member.as_ref().and_then(|text| BASE64URL.decode(text.trim_end_matches('=')).ok());
            bytes.context("a JWK lacks part of its key, or has it in other than base64url")
        };
        let mut key = match (jwk.kty.as_str(), jwk.crv.as_deref()) {
            ("OKP", Some("Ed25519")) => PublicKey::from_bytes(&bytes(&jwk.x)?)?.into(),
            ("EC", Some(curve)) => Self::elliptic(curve, &bytes(&jwk.x)?, &bytes(&jwk.y)?)?,
            ("RSA", _) => Self::rsa(&bytes(&jwk.n)?, &bytes(&jwk.e)?)?,
            _ => bail!("the key is not {KINDS}"),
        };
        if let Some(name) = &jwk.alg {
            let stated = Algorithm::named(name);
            key.algorithms.retain(|algorithm| Some(*algorithm) == stated);
            ensure!(
                !key.algorithms.is_empty(),
                "the key's \"alg\" is {}, which is unsupported or does not fit a key of the type {}",
                quoted(name),
                quoted(&jwk.kty)
            );
        }
        Ok(Self {
            kid: jwk.kid,
            issuer: jwk.issuer.as_ref().and_then(Value::as_str).map(str::to_owned),
            ..key
        })
    }

    pub fn from_pem(block: &str) -> anyhow::Result<Self> {
        ensure!(
            !block.starts_with("-----BEGIN CERTIFICATE"),
            "this is a certificate; `openssl x509 -pubkey -noout -in FILE` prints its key"
        );
        // A PEM that has been through an environment variable may have lost its line breaks.
        let body = |label: &str| {
            let encoded = block.strip_prefix(&format!("-----BEGIN {label}-----"))?;
            let encoded: String = encoded.split("-----").next()?.split_whitespace().collect();
            super::any_base64(&encoded)
        };
        let key = match body("PUBLIC KEY") {
            Some(info) => Self::from_key_info(&info),
            None => body("RSA PUBLIC KEY").and_then(|der| Self::from_pkcs1(&der)),
        };
        key.with_context(|| format!("this PEM is not an {KINDS} public key"))?
    }

    /// Takes only the key from a certificate. Whoever published it is what vouches for it.
    pub fn from_published_pem(block: &str) -> anyhow::Result<Self> {
        let Ok(certificate) = CertificateDer::from_pem_slice(block.as_bytes()) else {
            return Self::from_pem(block);
        };
        let info = ParsedCertificate::try_from(&certificate)?.subject_public_key_info();
        Self::from_key_info(&info)
            .with_context(|| format!("the certificate's key is not {KINDS}"))?
    }

    /// `None` for a key of another kind.
    fn from_key_info(der: &[u8]) -> Option<anyhow::Result<Self>> {
        let info = SubjectPublicKeyInfoRef::from_der(der).ok()?;
        let bytes = info.subject_public_key.as_bytes()?;
        let (kind, curve) = info.algorithm.oids().ok()?;
        let curve = match &*curve.unwrap_or(kind).to_string() {
            "1.3.101.112" => return Some(PublicKey::from_bytes(bytes).map(Self::from)),
            "1.2.840.113549.1.1.1" => return Self::from_pkcs1(bytes),
            "1.2.840.10045.3.1.7" => "P-256",
            "1.3.132.0.34" => "P-384",
            "1.3.132.0.35" => "P-521",
            _ => return None,
        };
        let point = bytes.strip_prefix(&[UNCOMPRESSED])?;
        let (x, y) = point.split_at(point.len() / 2);
        Some(Self::elliptic(curve, x, y))
    }

    fn from_pkcs1(der: &[u8]) -> Option<anyhow::Result<Self>> {
        let [modulus, exponent] = Vec::<UintRef>::from_der(der).ok()?.try_into().ok()?;
        Some(Self::rsa(modulus.as_bytes(), exponent.as_bytes()))
    }

    pub fn from_secret(name: Arc<str>, secret: &[u8]) -> Self {
        let with_secret = |it: Algorithm| Some((it, hmac::Key::new(it.hmac()?, secret)));
        let keys: Arc<[_]> = Algorithm::ALL.into_iter().filter_map(with_secret).collect();
        Self::new(name, keys.iter().map(|key| key.0).collect(), Material::Secret(keys))
    }

    fn elliptic(curve: &str, x: &[u8], y: &[u8]) -> anyhow::Result<Self> {
        let (algorithm, size, verification) = match curve {
            "P-256" => (Algorithm::ES256, 32, &signature::ECDSA_P256_SHA256_FIXED),
            "P-384" => (Algorithm::ES384, 48, &signature::ECDSA_P384_SHA384_FIXED),
            "P-521" => (Algorithm::ES512, 66, &signature::ECDSA_P521_SHA512_FIXED),
            _ => bail!("the key is not {KINDS}"),
        };
        // Some servers drop a coordinate's leading zeros.
        let padded = |part: &[u8]| [&vec![0; size.max(part.len()) - part.len()], part].concat();
        let [x, y] = [x, y].map(padded);
        let key = ParsedPublicKey::new(verification, [&[UNCOMPRESSED], &x[..], &y].concat()).ok();
        let key = key.with_context(|| format!("the key's point is not on {curve}"))?;
        let [x, y] = [x, y].map(|part| BASE64URL.encode(part));
        Ok(Self::public(
            &json!({"crv": curve, "kty": "EC", "x": x, "y": y}),
            vec![(algorithm, key)],
        ))
    }

    fn rsa(modulus: &[u8], exponent: &[u8]) -> anyhow::Result<Self> {
        // Some servers add a leading zero, as for a signed number.
        let [n, e] = [modulus, exponent]
            .map(|part| &part[part.iter().take_while(|byte| **byte == 0).count()..]);
        ensure!((256..=1024).contains(&n.len()), "an RSA key must have 2048 to 8192 bits");
        let parse = |algorithm: Algorithm| {
            let key = RsaPublicKeyComponents { n, e }.to_parsed_public_key(algorithm.rsa()?);
            Some(key.map(|key| (algorithm, key)))
        };
        let keys: Result<_, _> = Algorithm::ALL.into_iter().filter_map(parse).collect();
        let required = json!({"e": BASE64URL.encode(e), "kty": "RSA", "n": BASE64URL.encode(n)});
        Ok(Self::public(&required, keys.ok().context("the RSA key is not valid")?))
    }

    fn public(required_members: &Value, keys: Vec<(Algorithm, ParsedPublicKey)>) -> Self {
        let name = format!("{THUMBPRINT_PREFIX}{}", thumbprint(required_members));
        Self::new(
            name.into(),
            keys.iter().map(|key| key.0).collect(),
            Material::Public(keys.into()),
        )
    }

    fn new(name: Arc<str>, algorithms: Vec<Algorithm>, material: Material) -> Self {
        Self { name, kid: None, issuer: None, algorithms, material }
    }

    pub fn ed25519(&self) -> Option<&PublicKey> {
        match &self.material {
            Material::Ed25519(key) => Some(key),
            Material::Public(_) | Material::Secret(_) => None,
        }
    }

    /// The RFC 7638 thumbprint. `None` for a shared secret.
    pub fn thumbprint(&self) -> Option<String> {
        let of_others = || self.name.strip_prefix(THUMBPRINT_PREFIX).map(str::to_owned);
        self.ed25519().map(PublicKey::thumbprint).or_else(of_others)
    }

    pub fn is_secret(&self) -> bool {
        matches!(self.material, Material::Secret(_))
    }

    pub fn signed(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        self.algorithms.contains(&algorithm)
            && match &self.material {
                Material::Ed25519(key) => Signature::from_slice(signature)
                    .is_ok_and(|signature| key.signed(message, &signature)),
                Material::Public(keys) => keys.iter().any(|(its, key)| {
                    *its == algorithm && key.verify_sig(message, signature).is_ok()
                }),
                Material::Secret(keys) => keys.iter().any(|(its, key)| {
                    *its == algorithm && hmac::verify(key, message, signature).is_ok()
                }),
            }
    }
}

impl From<PublicKey> for JoseKey {
    fn from(key: PublicKey) -> Self {
        Self::new(key.node_id().clone(), vec![Algorithm::EdDSA], Material::Ed25519(key.into()))
    }
}

/// The RFC 7638 thumbprint. `required_members` must be in alphabetical order.
pub(super) fn thumbprint(required_members: &Value) -> String {
    BASE64URL.encode(Sha256::digest(required_members.to_string()))
}
