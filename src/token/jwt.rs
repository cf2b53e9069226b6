//! JSON Web Tokens (RFC 7519), verified as RFC 8725 advises.

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use jsonwebtoken::{Algorithm, EncodingKey};
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

use super::jws::{self, Jws};
use super::keyring::{KeyRing, KidRule};
use super::{Claims, Format, Signed, Unproven, Verifier, purpose, scope};
use crate::denial::Denial;
use crate::key::jose;
use crate::support::json::{self, Json, Object};
use crate::support::time::Moment;

pub static FORMAT: Format = Format {
    name: "jwt",
    recognises: jws::has_shape,
    decode: |text| parse(text, None).map(|token| token.claims),
    covers: scope::covers_exactly,
    default_max_ttl: None,
    expiry_grace: Duration::ZERO,
    is_unmistakable: |_| false,
    may_hold_private_key: false,
    resumes_session: false,
};

pub(super) struct Token<'a> {
    pub jws: Jws<'a>,
    pub algorithm: Algorithm,
    pub kid: Option<String>,
    pub typ: Option<String>,
    pub claims: Claims,
    pub has_chain: bool,
    pub has_events: bool,
}

impl Token<'_> {
    pub fn check_is_access_token(&self) -> Result<(), Denial> {
        purpose::check_is_access_token(self.typ.as_deref(), self.has_events, &self.jws.payload)
    }
}

pub(super) fn parse<'a>(text: &'a str, scope_claim: Option<&str>) -> Result<Token<'a>, Unproven> {
    let jws = Jws::split(text)?;
    let not_json = |_| Unproven::Malformed("the token's header or payload is not unambiguous JSON");
    let header = json::parse_object(&jws.header).map_err(not_json)?;
    let payload = json::parse_object(&jws.payload).map_err(not_json)?;
    let algorithm = check_header(&header)?;
    let kid = text_claim(&header, "kid")?;
    let typ = text_claim(&header, "typ")?;
    let id = text_claim(&payload, "jti")?.filter(|id| !id.is_empty());
    let claims = Claims {
        id: id.unwrap_or_else(|| hex::encode(Sha256::digest(jws.signed))),
        subject: text_claim(&payload, "sub")?.unwrap_or_default(),
        issued_by: text_claim(&payload, "iss")?,
        audiences: texts(payload.exactly("aud"), |one| vec![one.to_owned()])?,
        issued_at: time_claim(&payload, "iat")?,
        not_before: time_claim(&payload, "nbf")?,
        expires_at: Some(
            time_claim(&payload, "exp")?.ok_or(Unproven::Malformed("the token has no exp"))?,
        ),
        scopes: scopes(&payload, scope_claim)?,
        task: text_claim(&payload, "task_id").unwrap_or_default(),
        session: text_claim(&payload, "sid").unwrap_or_default().filter(|sid| !sid.is_empty()),
        key_bound: payload.exactly("cnf").is_some(),
        ..Claims::default()
    };
    let has_chain =
        ["delegation_chain", "chain_hash"].iter().any(|name| payload.exactly(name).is_some());
    let has_events = payload.exactly("events").is_some();
    Ok(Token { jws, algorithm, kid, typ, claims, has_chain, has_events })
}

fn check_header(header: &Object) -> Result<Algorithm, Unproven> {
    if ["crit", "jwk", "jku", "x5u", "x5c"].iter().any(|name| header.exactly(name).is_some()) {
        return Err(Unproven::Malformed(
            "the token's header has crit, or a key or key URL of its own",
        ));
    }
    if text_claim(header, "typ")?.is_some_and(|kind| kind.eq_ignore_ascii_case("hntoken")) {
        return Err(Unproven::Malformed("a HearthNet token must start with hntoken://v1/"));
    }
    let algorithm = text_claim(header, "alg")?.and_then(|name| jose::algorithm(&name));
    algorithm.ok_or(Unproven::Malformed("the token's alg is missing, none, or not supported"))
}

fn text_claim(object: &Object, name: &str) -> Result<Option<String>, Unproven> {
    match object.exactly(name) {
        None => Ok(None),
        Some(Json::Text(text)) => Ok(Some(text.to_string())),
        Some(_) => {
            Err(Unproven::Malformed("the token's alg, typ, kid, iss, sub and jti must be strings"))
        }
    }
}

fn time_claim(payload: &Object, name: &str) -> Result<Option<Moment>, Unproven> {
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

/// A list of strings, or one string that `split` makes into a list.
fn texts(claim: Option<&Json>, split: fn(&str) -> Vec<String>) -> Result<Vec<String>, Unproven> {
    let texts = match claim {
        None => Some(Vec::new()),
        Some(Json::Text(text)) => Some(split(text)),
        Some(Json::List(items)) => {
            items.iter().map(|item| item.as_text().map(str::to_owned)).collect()
        }
        Some(_) => None,
    };
    let texts = texts.ok_or(Unproven::Malformed(
        "the token's aud and scopes must be a string or a list of them",
    ))?;
    Ok(texts.into_iter().filter(|text| !text.is_empty()).collect())
}

fn scopes(payload: &Object, scope_claim: Option<&str>) -> Result<Vec<String>, Unproven> {
    let claim = match scope_claim {
        // A claim's own name may have dots, as a URL does.
        Some(name) => payload.exactly(name).or_else(|| nested(payload, name)),
        None => payload.exactly("scope").or_else(|| payload.exactly("scp")),
    };
    texts(claim, |words| words.split(' ').map(str::to_owned).collect())
}

fn nested<'j, 'a>(object: &'j Object<'a>, path: &str) -> Option<&'j Json<'a>> {
    let Some((first, rest)) = path.split_once('.') else { return object.exactly(path) };
    match object.exactly(first)? {
        Json::Object(inner) => nested(inner, rest),
        _ => None,
    }
}

pub struct Provider {
    pub iss: String,
    pub keys: Arc<KeyRing>,
    pub scope_claim: Option<String>,
}

impl Verifier for Provider {
    fn key_names(&self) -> Vec<Arc<str>> {
        self.keys.names()
    }

    fn disowns(&self, iss: &str) -> bool {
        iss != self.iss
    }

    fn authenticate(&self, text: &str) -> Result<Signed, Unproven> {
        let token = parse(text, self.scope_claim.as_deref())?;
        if token.claims.issued_by.as_ref() != Some(&self.iss) {
            return Err(Unproven::Foreign("the token's iss is not a trusted issuer".into()));
        }
        if token.has_chain {
            return Err(Unproven::Foreign(
                "a delegated AgentWrit token needs an agentwrit issuer".into(),
            ));
        }
        token.check_is_access_token()?;
        let kid = token.kid.as_deref();
        self.keys.authenticate(
            token.jws,
            token.algorithm,
            kid,
            KidRule::AnyKeyWithoutOne,
            token.claims,
        )
    }
}

pub struct Signer {
    pub key: EncodingKey,
    pub algorithm: Algorithm,
    pub kid: Option<String>,
}

pub fn mint(claims: &Claims, more: Map<String, Value>, signer: &Signer) -> anyhow::Result<String> {
    ensure!(
        !claims.scopes.iter().any(|scope| scope.contains(' ')),
        "a JWT's scope cannot hold a space"
    );
    let audience = match claims.audiences.as_slice() {
        [] => Value::Null,
        [one] => json!(one),
        several => json!(several),
    };
    let mut header = json!({"alg": signer.algorithm, "typ": "JWT", "kid": signer.kid});
    let mut payload = json!({
        "iss": claims.issued_by,
        "sub": claims.subject,
        "aud": audience,
        "iat": claims.issued_at,
        "nbf": claims.not_before,
        "exp": claims.expires_at,
        "jti": claims.id,
        "scope": (!claims.scopes.is_empty()).then(|| claims.scopes.join(" ")),
        "task_id": claims.task,
    });
    for (part, more) in [(&mut header, Map::new()), (&mut payload, more)] {
        if let Some(members) = part.as_object_mut() {
            members.extend(more);
            members.retain(|_, value| !value.is_null());
        }
    }
    let signed = jws::signing_input(&header.to_string(), &payload.to_string());
    let signature = jsonwebtoken::crypto::sign(signed.as_bytes(), &signer.key, signer.algorithm)?;
    Ok(format!("{signed}.{signature}"))
}
