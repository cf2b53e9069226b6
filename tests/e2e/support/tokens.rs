//! Keys and HearthNet tokens, made from the specification.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ed25519_dalek::{Signer, SigningKey};

use super::{Value, json, now};

#[derive(Clone, Copy)]
pub struct Key(pub u8);

pub const ROOT: Key = Key(1);
pub const MEMBER: Key = Key(2);
pub const OTHER_MEMBER: Key = Key(3);
pub const REVOKER: Key = Key(4);
pub const STRANGER: Key = Key(5);

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

/// `base` with the members of `changes` laid over it. Null removes a member.
pub fn merged(mut base: Value, changes: &Value) -> Value {
    for (name, value) in changes.as_object().unwrap() {
        match value {
            Value::Null => drop(base.as_object_mut().unwrap().remove(name)),
            Value::Object(_) if base[name].is_object() => {
                base[name] = merged(base[name].take(), value)
            }
            _ => base[name] = value.clone(),
        }
    }
    base
}

pub fn fresh_id() -> String {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    format!("id-{}", NEXT.fetch_add(1, Relaxed))
}

impl Key {
    pub fn private(self) -> SigningKey {
        SigningKey::from_bytes(&[self.0; 32])
    }

    pub fn id(self) -> String {
        format!("ed25519:{}", base64url(self.private().verifying_key()))
    }

    pub fn hex(self) -> String {
        hex::encode(self.private().verifying_key())
    }

    pub fn sign(self, message: &str) -> String {
        base64url(self.private().sign(message.as_bytes()).to_bytes())
    }

    pub fn jws(self, header: &str, payload: &str) -> String {
        let signed = format!("{}.{}", base64url(header), base64url(payload));
        format!("{signed}.{}", self.sign(&signed))
    }

    pub fn claims(self, changes: &Value) -> Value {
        let usual = json!({
            "iss": self.id(), "sub": "alice", "aud": ROOT.id(), "jti": fresh_id(),
            "iat": now() - 100, "nbf": now() - 100, "exp": now() + 3600,
            "scope": {"capabilities": ["read", "rag.query@1.2"]},
        });
        merged(usual, changes)
    }

    pub fn token(self, changes: Value) -> String {
        self.token_of(&self.claims(&changes).to_string())
    }

    pub fn token_of(self, payload: &str) -> String {
        format!("hntoken://v1/{}", self.jws(r#"{"alg":"EdDSA","typ":"hntoken","v":1}"#, payload))
    }
}

pub fn token() -> String {
    MEMBER.token(json!({}))
}

pub fn token_with_id(id: &str) -> String {
    MEMBER.token(json!({"jti": id}))
}

pub fn token_with_scope(scope: Value) -> String {
    MEMBER.token(json!({"scope": scope}))
}

pub const ISS: &str = "https://id.example";

/// A jwt issuer that trusts `MEMBER`, to follow `home`.
pub fn jwt_issuer() -> String {
    format!(
        "[[issuer]]\nname = 'idp'\nformat = 'jwt'\niss = '{ISS}'\naudience = 'api'\nkeys = ['{}']\n",
        MEMBER.id()
    )
}

impl Key {
    pub fn jwt(self, header: Value, changes: Value) -> String {
        let claims = json!({"iss": ISS, "sub": "alice", "aud": "api", "exp": now() + 600, "jti": fresh_id(), "scope": "read"});
        self.jws(
            &merged(json!({"alg": "EdDSA"}), &header).to_string(),
            &merged(claims, &changes).to_string(),
        )
    }

    pub fn jwk(self, kid: &str) -> Value {
        json!({"kty": "OKP", "crv": "Ed25519", "kid": kid, "x": base64url(self.private().verifying_key())})
    }

    pub fn seed(self) -> String {
        hex::encode(self.private().to_bytes())
    }
}

pub fn jwt(changes: Value) -> String {
    MEMBER.jwt(json!({}), changes)
}
