//! The compact JWS form: three parts in base64url.

use base64::Engine;
use base64::engine::GeneralPurpose;
use base64::engine::general_purpose::URL_SAFE_NO_PAD_INDIFFERENT;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use ed25519_dalek::{Signature, Signer, SigningKey};

use super::Unproven;
use crate::key::algorithm::Algorithm;
use crate::support::json::{self, Json, Object};
use crate::support::time::Moment;

pub struct Jws<'a> {
    pub header: Vec<u8>,
    pub payload: Vec<u8>,
    pub signature: Vec<u8>,
    /// `<header>.<payload>` as received.
    pub signed: &'a str,
}

/// What is read of a JWT's header. A key or key URL in it is never used to verify a token.
pub struct Header {
    pub algorithm: Algorithm,
    pub kid: Option<String>,
    /// As [`media_subtype`] gives it.
    pub typ: Option<String>,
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
        Self::decode(text, &BASE64URL)
    }

    /// As [`Self::split`], but the parts may be padded, as AWS's load balancer sends them.
    pub fn split_padded(text: &'a str) -> Result<Self, Unproven> {
        Self::decode(text, &URL_SAFE_NO_PAD_INDIFFERENT)
    }

    fn decode(text: &'a str, base64: &GeneralPurpose) -> Result<Self, Unproven> {
        let parts = text.rsplit_once('.').and_then(|(signed, signature)| {
            let (header, payload) = signed.split_once('.')?;
            let [header, payload, signature] =
                [header, payload, signature].map(|part| base64.decode(part).ok());
            Some(Self { header: header?, payload: payload?, signature: signature?, signed })
        });
        parts.ok_or(Unproven::Malformed("the token is not three parts in unpadded base64url"))
    }

    pub fn read(&self) -> Result<(Header, Object<'_>), Unproven> {
        let not_json =
            |_| Unproven::Malformed("the token's header or payload is not unambiguous JSON");
        let header = json::parse_object(&self.header).map_err(not_json)?;
        let payload = json::parse_object(&self.payload).map_err(not_json)?;
        if header.exactly("crit").is_some() {
            return Err(Unproven::Malformed("the token's header has crit, which is not supported"));
        }
        let typ = text(&header, "typ")?.map(|typ| media_subtype(&typ));
        if typ.as_deref() == Some("hntoken") {
            return Err(Unproven::Malformed("a HearthNet token must start with hntoken://v1/"));
        }
        let algorithm = text(&header, "alg")?.and_then(|name| Algorithm::named(&name));
        let algorithm = algorithm
            .ok_or(Unproven::Malformed("the token's alg is missing, none, or not supported"))?;
        Ok((Header { algorithm, kid: text(&header, "kid")?, typ }, payload))
    }

    pub fn ed25519_signature(&self) -> Result<Signature, Unproven> {
        Signature::from_slice(&self.signature)
            .map_err(|_| Unproven::Malformed("the token's signature is not 64 bytes"))
    }
}

/// `typ` is a media type: its case does not matter, and `application/` may be left out.
pub fn media_subtype(typ: &str) -> String {
    let name = typ.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    name.strip_prefix("application/").unwrap_or(&name).to_owned()
}

pub fn text(object: &Object, name: &str) -> Result<Option<String>, Unproven> {
    match object.exactly(name) {
        None => Ok(None),
        Some(Json::Text(text)) => Ok(Some(text.to_string())),
        Some(_) => {
            Err(Unproven::Malformed("the token's alg, typ, kid, iss, sub and jti must be strings"))
        }
    }
}

pub fn time(payload: &Object, name: &str) -> Result<Option<Moment>, Unproven> {
    let moment = match payload.exactly(name) {
        None => return Ok(None),
        Some(Json::Integer(seconds)) => Moment::from_float(*seconds as f64),
        Some(Json::Float(seconds)) => Moment::from_float(*seconds),
        Some(_) => None,
    };
    moment
        .map(Some)
        .ok_or(Unproven::Malformed("the token's exp, nbf and iat must be dates in seconds"))
}

pub fn signing_input(header: &str, payload: &str) -> String {
    format!("{}.{}", BASE64URL.encode(header), BASE64URL.encode(payload))
}

pub fn sign_ed25519(header: &str, payload: &str, key: &SigningKey) -> String {
    let signed = signing_input(header, payload);
    let signature = BASE64URL.encode(key.sign(signed.as_bytes()).to_bytes());
    format!("{signed}.{signature}")
}
