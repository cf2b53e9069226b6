//! HearthNet capability tokens (M16): `hntoken://v1/` and an Ed25519 JWS.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ed25519_dalek::{Signature, SigningKey};
use serde::{Deserialize, Serialize};

use super::jws::{self, Jws};
use super::roster::{Affiliation, Roster, RosterError};
use super::scope::Needed;
use super::{Claims, Format, Signed, Unproven, Verifier};
use crate::key;
use crate::support::json;
use crate::support::text::quoted;
use crate::support::time::Moment;

pub const CALL_PATH: &str = "/bus/v1/call";

/// No token opens this capability (M16 5.7).
pub const ISSUE_CALL: &str = "auth.token.issue";

const PREFIX: &str = "hntoken://v1/";
const ANY_HOLDER: &str = "*";

pub static FORMAT: Format = Format {
    name: "hearthnet",
    recognises,
    decode: |text| parse(text).map(|token| token.payload.into()),
    covers,
    default_max_ttl: Some(Duration::from_hours(24)),
    expiry_grace: Duration::ZERO,
    is_unmistakable: recognises,
    may_hold_private_key: false,
    resumes_session: false,
};

fn recognises(text: &str) -> bool {
    text.starts_with("hntoken://")
}

#[derive(Deserialize, Serialize)]
struct Header<'a> {
    alg: &'a str,
    typ: &'a str,
    v: u32,
    #[serde(default, skip_serializing)]
    crit: Option<serde::de::IgnoredAny>,
}

const HEADER: Header = Header { alg: "EdDSA", typ: "hntoken", v: 1, crit: None };

/// In the order that HearthNet writes.
#[derive(Deserialize, Serialize)]
struct Payload {
    iss: String,
    sub: String,
    aud: Option<String>,
    iat: Moment,
    exp: Moment,
    nbf: Option<Moment>,
    scope: Scope,
    jti: String,
    #[serde(skip_deserializing)]
    issued_via: String,
}

#[derive(Deserialize, Serialize)]
struct Scope {
    capabilities: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    params_constraints: Option<BTreeMap<String, Option<Vec<String>>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rate_limit_per_minute: Option<u64>,
    max_uses: Option<u64>,
    max_calls_total: Option<u64>,
}

struct Token<'a> {
    payload: Payload,
    json: Vec<u8>,
    signed: &'a str,
    signature: Signature,
}

fn parse(text: &str) -> Result<Token<'_>, Unproven> {
    let compact = text.strip_prefix(PREFIX);
    let jws = Jws::split(compact.ok_or(Unproven::Malformed("only hntoken://v1/ is supported"))?)?;
    match json::read(&jws.header) {
        Ok(Header { alg: "EdDSA", typ: "hntoken", v: 1, crit: None }) => {}
        _ => {
            return Err(Unproven::Malformed("the token's header is not EdDSA, hntoken, version 1"));
        }
    }
    let payload: Payload = json::read(&jws.payload).map_err(|_| {
        Unproven::Malformed("the token needs one well-typed iss, sub, iat, exp, jti and scope")
    })?;
    if payload.jti.is_empty() || payload.sub.is_empty() {
        return Err(Unproven::Malformed("the token's jti or sub is empty"));
    }
    let signature = jws.ed25519_signature()?;
    Ok(Token { payload, json: jws.payload, signed: jws.signed, signature })
}

impl From<Payload> for Claims {
    fn from(Payload { iss, sub, aud, iat, exp, nbf, scope, jti, .. }: Payload) -> Self {
        let bearer = sub == ANY_HOLDER;
        let constraints = scope.params_constraints.into_iter().flatten();
        Self {
            id: jti,
            subject: if bearer { iss.clone() } else { sub },
            bearer,
            issued_by: Some(iss),
            audiences: aud.into_iter().filter(|audience| !audience.is_empty()).collect(),
            issued_at: Some(iat),
            not_before: nbf,
            expires_at: Some(exp),
            scopes: scope.capabilities,
            constraints: constraints.filter_map(|(name, values)| Some((name, values?))).collect(),
            per_minute: scope.rate_limit_per_minute,
            total: scope.max_calls_total.into_iter().chain(scope.max_uses).min(),
            ..Self::default()
        }
    }
}

/// The members of a community who may sign tokens.
pub struct Signers {
    pub roster: Arc<Roster>,
    pub is_peer: bool,
}

impl Verifier for Signers {
    fn key_names(&self) -> Vec<Arc<str>> {
        self.roster.names()
    }

    fn authenticate(&self, text: &str, _: Moment) -> Result<Signed, Unproven> {
        let Token { mut payload, json, signed, signature } = parse(text)?;
        let signer = std::mem::take(&mut payload.iss);
        let vouched = self.roster.vouch(&signer, |key| {
            // A bearer token's subject must have the spelling that revocations use.
            payload.iss = key.node_id().to_string();
            key.signed(signed.as_bytes(), &signature).then(|| payload.into())
        });
        vouched.map(|signed| Signed { payload: Some(json), ..signed }).map_err(
            |error| match error {
                RosterError::NotMember if self.is_peer => Unproven::Unfederated,
                RosterError::NotMember => Unproven::Foreign(
                    format!("the signer {} is not trusted", quoted(&signer)).into(),
                ),
                RosterError::Other(why) => why,
            },
        )
    }

    fn vouch_for(&self, member: &str, claims: Claims) -> Option<Result<Signed, Unproven>> {
        match self.roster.vouch(member, |_| Some(claims)) {
            Ok(signed) => Some(Ok(signed)),
            Err(RosterError::Other(why)) => Some(Err(why)),
            Err(RosterError::NotMember) => None,
        }
    }

    fn disowns(&self, iss: &str) -> bool {
        !self.is_peer && self.affiliation(iss).is_none()
    }

    fn affiliation(&self, signer: &str) -> Option<Affiliation> {
        self.roster.affiliation(signer)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Version {
    major: u32,
    minor: u32,
}

impl Version {
    pub const DEFAULT: Self = Self { major: 1, minor: 0 };

    /// `X.Y` or `X`, in ASCII digits.
    pub fn parse(text: &str) -> Option<Self> {
        let number = |digits: &str| digits.parse().ok().filter(|_| !digits.starts_with('+'));
        let (major, minor) = text.split_once('.').unwrap_or((text, "0"));
        Some(Self { major: number(major)?, minor: number(minor)? })
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.major, self.minor)
    }
}

/// Splits `name@X.Y` at position `at`. Without a version there, all of the text is the name.
fn name_and_version(text: &str, at: Option<usize>) -> (&str, Option<Version>) {
    at.and_then(|at| Some((&text[..at], Some(Version::parse(&text[at + 1..])?))))
        .unwrap_or((text, None))
}

/// The capability and version that a needed scope asks for.
pub fn capability(needed: &Needed) -> (&str, Version) {
    let (name, version) = name_and_version(needed.text(), needed.separators(b'@').next_back());
    (name, version.unwrap_or(Version::DEFAULT))
}

fn offer(granted: &str) -> (&str, Option<Version>) {
    name_and_version(granted, granted.bytes().rposition(|byte| byte == b'@'))
}

/// The narrower of two scopes, if they have anything in common.
pub fn overlap<'a>(one: &'a str, other: &'a str) -> Option<&'a str> {
    match (offer(one), offer(other)) {
        ((a, _), (b, _)) if a != b => None,
        ((_, Some(a)), (_, Some(b))) => {
            (a.major == b.major).then_some(if a.minor <= b.minor { one } else { other })
        }
        ((_, None), _) => Some(other),
        (_, (_, None)) => Some(one),
    }
}

fn covers(granted: &str, needed: &Needed) -> bool {
    let (wanted_name, wanted) = capability(needed);
    let (name, offered) = offer(granted);
    name == wanted_name
        && !needed.adds_a_segment()
        && offered
            .is_none_or(|offered| offered.major == wanted.major && wanted.minor <= offered.minor)
}

/// What a HearthNet token says beyond the shared claims.
pub struct Extras {
    pub max_uses: Option<u64>,
    pub issued_via: String,
}

pub fn mint(claims: &Claims, extras: Extras, key: &SigningKey) -> anyhow::Result<String> {
    let (Some(iat), Some(exp), ..=1) =
        (claims.issued_at, claims.expires_at, claims.audiences.len())
    else {
        anyhow::bail!("a HearthNet token needs an expiry and has at most one audience");
    };
    let constraints =
        claims.constraints.iter().map(|(name, values)| (name.clone(), Some(values.clone())));
    let payload = Payload {
        iss: key::public(key).node_id().to_string(),
        sub: claims.subject.clone(),
        aud: Some(claims.audiences.concat()),
        iat,
        exp,
        nbf: claims.not_before.or(Some(iat)),
        scope: Scope {
            capabilities: claims.scopes.clone(),
            params_constraints: (!claims.constraints.is_empty()).then(|| constraints.collect()),
            rate_limit_per_minute: claims.per_minute,
            max_uses: extras.max_uses,
            max_calls_total: claims.total,
        },
        jti: claims.id.clone(),
        issued_via: extras.issued_via,
    };
    let payload = json::canonical::ascii_only(&serde_json::to_string(&payload)?);
    Ok(format!("{PREFIX}{}", jws::sign_ed25519(&serde_json::to_string(&HEADER)?, &payload, key)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_covers_itself_and_lower_minors() {
        for (granted, needed, expected) in [
            ("rag.query@1.2", "rag.query@1.2", true),
            ("rag.query@1.2", "rag.query@1.0", true),
            ("rag.query@1.10", "rag.query@1.9", true),
            ("rag.query@1.2", "rag.query@1.3", false),
            ("rag.query@2.0", "rag.query@1.0", false),
            ("rag.query@1", "rag.query", true),
            ("rag.query@2.0", "rag.query", false),
            ("rag.query", "rag.query@7.3", true),
            ("rag", "rag.query@1.0", false),
            ("rag.*", "rag.query@1.0", false),
            ("*", "rag.query@1.0", false),
            ("notes:7", "notes:<7@1.0>", false),
            ("notes:a:b", "notes:<a:b>", false),
            ("mail:a@example.org", "mail:<a@example.org>", true),
        ] {
            assert_eq!(covers(granted, &Needed::sketch(needed)), expected, "{granted} {needed}");
        }
    }
}
