//! JSON Web Tokens (RFC 7519), verified as RFC 8725 advises.

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use jsonwebtoken::{Algorithm, EncodingKey};
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

use super::iss::Iss;
use super::jws::{self, Header, Jws};
use super::keyring::{KeyRing, KidRule};
use super::oauth::ClaimNames;
use super::{Claims, Format, Signed, Unproven, Verifier, purpose, scope};
use crate::denial::{Denial, Reason};
use crate::support::text::{listed, quoted_claim};
use crate::support::time::Moment;

pub static FORMAT: Format = Format {
    name: "jwt",
    recognises: jws::has_shape,
    decode: |text| parse(text, &ClaimNames::default()).map(|token| token.claims),
    covers: scope::covers_exactly,
    default_max_ttl: None,
    expiry_grace: Duration::ZERO,
    is_unmistakable: |_| false,
    may_hold_private_key: false,
    resumes_session: false,
};

pub(super) struct Token<'a> {
    pub jws: Jws<'a>,
    pub header: Header,
    pub claims: Claims,
    tenant: Option<String>,
    pub has_chain: bool,
    has_events: bool,
}

impl Token<'_> {
    pub fn check_is_access_token(&self) -> Result<(), Denial> {
        purpose::check_is_access_token(
            self.header.typ.as_deref(),
            self.has_events,
            &self.jws.payload,
        )
    }
}

pub(super) fn parse<'a>(text: &'a str, names: &ClaimNames) -> Result<Token<'a>, Unproven> {
    let jws = Jws::split_padded(text)?;
    let (header, payload) = jws.read()?;
    let mut claims = names.read(&payload)?;
    if claims.expires_at.is_none() {
        return Err(Unproven::Malformed("the token has no exp"));
    }
    if claims.id.is_empty() {
        claims.id = hex::encode(Sha256::digest(jws.signed));
    }
    let tenant = jws::text(&payload, "tid").unwrap_or_default();
    let has_chain =
        ["delegation_chain", "chain_hash"].iter().any(|name| payload.exactly(name).is_some());
    let has_events = payload.exactly("events").is_some();
    drop(payload);
    Ok(Token { jws, header, claims, tenant, has_chain, has_events })
}

pub struct Provider {
    pub iss: Iss,
    pub allow_missing_iss: bool,
    pub keys: Arc<KeyRing>,
    pub names: ClaimNames,
    /// What `typ` must be, as [`jws::media_subtype`] gives it. Empty if it may be anything.
    pub token_types: Vec<String>,
}

impl Verifier for Provider {
    fn key_names(&self) -> Vec<Arc<str>> {
        self.keys.names()
    }

    fn iss(&self) -> &[String] {
        &self.iss.0
    }

    fn disowns(&self, iss: &str) -> bool {
        !self.iss.may_admit(iss)
    }

    fn authenticate(&self, text: &str, _: Moment) -> Result<Signed, Unproven> {
        let token = parse(text, &self.names)?;
        let tenant = token.tenant.as_deref();
        let iss = token.claims.issued_by.as_deref();
        if !iss.map_or(self.allow_missing_iss, |iss| self.iss.admits(iss, tenant)) {
            return Err(Unproven::OtherIss(token.claims.issued_by));
        }
        if token.has_chain {
            return Err(Unproven::Foreign(
                "a delegated AgentWrit token needs an agentwrit issuer".into(),
            ));
        }
        token.check_is_access_token()?;
        self.check_type(token.header.typ.as_ref())?;
        let rule = KidRule::AnyKeyWithoutOne { tenant: tenant.filter(|_| self.iss.has_tenants()) };
        self.keys.authenticate(token.jws, &token.header, rule, token.claims)
    }
}

impl Provider {
    fn check_type(&self, typ: Option<&String>) -> Result<(), Denial> {
        if self.token_types.is_empty() || typ.is_some_and(|typ| self.token_types.contains(typ)) {
            return Ok(());
        }
        let [wanted, actual] = [&self.token_types[..], typ.map_or(&[], std::slice::from_ref)]
            .map(|types| listed(types.iter().map(|it| quoted_claim(it))));
        Err(Reason::TokenInvalid
            .because("the token is not of a type that is accepted here")
            .with_mismatch(format!("typ must be {wanted}, and is {actual}")))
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
