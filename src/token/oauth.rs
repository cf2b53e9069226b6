//! The claims of an OAuth access token, in a JWT or in an introspection answer. Providers put them
//! in different places.

use super::{Binding, Claims, Unproven, jws};
use crate::denial::Reason;
use crate::support::json::{Json, Object, Pointer};

/// Where an issuer's tokens differ from the usual.
#[derive(Default)]
pub struct ClaimNames {
    /// The scopes of all of these count. Empty for `scope`, or else `scp`.
    pub scopes: Vec<String>,
    pub audience: Option<String>,
    pub per_minute: Option<Pointer>,
    pub total: Option<Pointer>,
}

impl ClaimNames {
    pub fn with_scopes_in(name: &str) -> Self {
        Self { scopes: vec![name.to_owned()], ..Self::default() }
    }

    /// The id is empty if the token has no `jti`.
    pub(super) fn read(&self, payload: &Object) -> Result<Claims, Unproven> {
        let optional =
            |name| jws::text(payload, name).unwrap_or_default().filter(|it| !it.is_empty());
        let audience = named(payload, self.audience.as_deref().unwrap_or("aud"));
        let binding = payload.exactly("cnf").map(binding);
        Ok(Claims {
            id: jws::text(payload, "jti")?.unwrap_or_default(),
            subject: jws::text(payload, "sub")?.unwrap_or_default(),
            issued_by: jws::text(payload, "iss")?,
            audiences: audiences(audience)?,
            issued_at: jws::time(payload, "iat")?,
            not_before: jws::time(payload, "nbf")?,
            expires_at: jws::time(payload, "exp")?,
            scopes: self.scopes(payload)?,
            per_minute: budget(payload, self.per_minute.as_ref())?,
            total: budget(payload, self.total.as_ref())?,
            task: jws::text(payload, "task_id").unwrap_or_default(),
            session: optional("sid"),
            email: optional("email"),
            key_bound: binding.is_some(),
            binding: binding.flatten(),
            ..Claims::default()
        })
    }

    fn scopes(&self, payload: &Object) -> Result<Vec<String>, Unproven> {
        if self.scopes.is_empty() {
            return scopes(payload.exactly("scope").or_else(|| payload.exactly("scp")));
        }
        let mut all = Vec::new();
        for name in &self.scopes {
            all.extend(scopes(named(payload, name))?);
        }
        Ok(all)
    }
}

/// A claim's own name may have dots, as a URL does, so that is tried before a path.
fn named<'j>(payload: &'j Object<'j>, name: &str) -> Option<&'j Json<'j>> {
    payload.exactly(name).or_else(|| match Pointer::parse(name) {
        Some(pointer) => pointer.follow_exactly(payload),
        None => nested(payload, name),
    })
}

fn nested<'j, 'a>(object: &'j Object<'a>, path: &str) -> Option<&'j Json<'a>> {
    let Some((first, rest)) = path.split_once('.') else { return object.exactly(path) };
    match object.exactly(first)? {
        Json::Object(inner) => nested(inner, rest),
        _ => None,
    }
}

pub fn audiences(claim: Option<&Json>) -> Result<Vec<String>, Unproven> {
    texts(claim, |one| vec![one.to_owned()])
}

/// ZITADEL gives roles as the keys of an object.
fn scopes(claim: Option<&Json>) -> Result<Vec<String>, Unproven> {
    match claim {
        Some(Json::Object(roles)) => Ok(roles.keys().map(str::to_owned).collect()),
        _ => texts(claim, |words| words.split(' ').map(str::to_owned).collect()),
    }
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

/// Some providers can only issue custom claims as strings. A budget that cannot be read must not
/// pass for no budget.
fn budget(payload: &Object, pointer: Option<&Pointer>) -> Result<Option<u64>, Unproven> {
    let Some(pointer) = pointer else { return Ok(None) };
    let calls = match pointer.follow_exactly(payload) {
        None => return Ok(None),
        Some(Json::Integer(calls)) => u64::try_from(*calls).ok(),
        Some(Json::Text(digits)) => digits.parse().ok(),
        Some(_) => None,
    };
    let why =
        || Reason::TokenInvalid.because(format!("the budget at {pointer} is not a whole number"));
    Ok(Some(calls.ok_or_else(why)?))
}

/// `None` if `cnf` binds the token in no way that can be proved here.
fn binding(confirmation: &Json) -> Option<Box<Binding>> {
    let Json::Object(confirmation) = confirmation else { return None };
    let [key, certificate] = ["jkt", "x5t#S256"].map(|name| jws::text(confirmation, name).ok());
    let binding = Binding { key: key?, certificate: certificate? };
    (binding.key.is_some() || binding.certificate.is_some()).then(|| binding.into())
}
