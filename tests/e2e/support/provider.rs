//! An identity provider's keys, and a stand-in for its introspection endpoint.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex};

use rcgen::{CertificateParams, KeyPair, PKCS_RSA_SHA256, SigningKey};

use super::{Server, Value, base64url, basic, json, json_reply, merged, now};

static RSA: LazyLock<KeyPair> = LazyLock::new(|| KeyPair::generate_for(&PKCS_RSA_SHA256).unwrap());

/// Signs with RS256 under the `kid` "k1".
pub fn rsa_jwt(header: Value, claims: &Value) -> String {
    let header = merged(json!({"alg": "RS256", "kid": "k1"}), &header);
    let claims = merged(json!({"iat": now() - 10, "exp": now() + 300}), claims);
    let signed = format!("{}.{}", base64url(header.to_string()), base64url(claims.to_string()));
    format!("{signed}.{}", base64url(RSA.sign(signed.as_bytes()).unwrap()))
}

pub fn rsa_jwk(more: Value) -> Value {
    // In PKCS#1, a 2048-bit modulus follows nine bytes of framing.
    let modulus = base64url(&RSA.public_key_raw()[9..265]);
    merged(json!({"kty": "RSA", "kid": "k1", "n": modulus, "e": "AQAB"}), &more)
}

pub fn rsa_certificate() -> String {
    CertificateParams::new(["signer".into()]).unwrap().self_signed(&*RSA).unwrap().pem()
}

pub const CLIENT_SECRET: &str = "s3cret +&";

pub struct Introspection {
    pub server: Server,
    answers: Arc<Mutex<HashMap<String, String>>>,
}

impl Introspection {
    pub fn start() -> Self {
        let answers: Arc<Mutex<HashMap<String, String>>> = Arc::default();
        let known = Arc::clone(&answers);
        let server = Server::answering(move |request| {
            if request.header("authorization") != Some(&basic("gate", "s3cret%20%2B%26")) {
                return Some(json_reply(401, &json!({})));
            }
            let answer = known.lock().unwrap().get(&token_in(&request.text())).cloned();
            Some(answer.unwrap_or_else(|| json_reply(200, &json!({"active": false}))))
        });
        Self { server, answers }
    }

    /// Says from now on that the token is alice's, with these changes.
    pub fn issue(&self, token: &str, changes: Value) {
        let usual = json!({"active": true, "sub": "alice", "aud": "api", "scope": "read", "iat": now() - 10, "exp": now() + 300});
        self.reply(token, json_reply(200, &merged(usual, &changes)));
    }

    pub fn reply(&self, token: &str, reply: String) {
        self.answers.lock().unwrap().insert(token.into(), reply);
    }

    pub fn asked_about(&self) -> Vec<String> {
        self.server.seen().iter().map(|request| token_in(&request.text())).collect()
    }

    /// An `[[issuer]]` that asks here. It needs [`CLIENT_SECRET`] in the file `client.secret`.
    pub fn issuer(&self, name: &str) -> String {
        format!(
            "[[issuer]]\nname = '{name}'\nformat = 'opaque'\naudience = 'api'\nintrospection_url = '{}'\n\
             client_id = 'gate'\nclient_secret_file = 'client.secret'\n",
            self.server.url()
        )
    }
}

fn token_in(form: &str) -> String {
    let mut fields = form_urlencoded::parse(form.as_bytes());
    fields.find(|(name, _)| name == "token").unwrap().1.into_owned()
}
