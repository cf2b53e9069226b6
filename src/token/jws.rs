//! The compact JWS form: three parts in unpadded base64url.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use ed25519_dalek::{Signature, Signer, SigningKey};

use super::Unproven;

pub struct Jws<'a> {
    pub header: Vec<u8>,
    pub payload: Vec<u8>,
    pub signature: Vec<u8>,
    /// `<header>.<payload>` as received.
    pub signed: &'a str,
}

pub fn is_base64url(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_'
}

/// Whether a text starts like the base64url of a JSON object, and has a dot.
pub fn has_shape(text: &str) -> bool {
    (text.starts_with("ey") || text.starts_with("ew")) && text.contains('.')
}

impl<'a> Jws<'a> {
    pub fn split(text: &'a str) -> Result<Self, Unproven> {
        let parts = text.rsplit_once('.').and_then(|(signed, signature)| {
            let (header, payload) = signed.split_once('.')?;
            let [header, payload, signature] =
                [header, payload, signature].map(|part| BASE64URL.decode(part).ok());
            Some(Self { header: header?, payload: payload?, signature: signature?, signed })
        });
        parts.ok_or(Unproven::Malformed("the token is not three parts in unpadded base64url"))
    }

    pub fn ed25519_signature(&self) -> Result<Signature, Unproven> {
        Signature::from_slice(&self.signature)
            .map_err(|_| Unproven::Malformed("the token's signature is not 64 bytes"))
    }
}

pub fn signing_input(header: &str, payload: &str) -> String {
    format!("{}.{}", BASE64URL.encode(header), BASE64URL.encode(payload))
}

pub fn sign_ed25519(header: &str, payload: &str, key: &SigningKey) -> String {
    let signed = signing_input(header, payload);
    let signature = BASE64URL.encode(key.sign(signed.as_bytes()).to_bytes());
    format!("{signed}.{signature}")
}
