//! AgentWrit tokens: EdDSA JWTs with three-part scopes and delegation chains.
//!
//! AgentWrit's own verifier does not look at a chain. This one checks all of it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use ed25519_dalek::{Signer, SigningKey};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::jws::{self, Jws};
use super::keyring::{KeyRing, KidRule};
use super::oauth::ClaimNames;
use super::scope::Needed;
use super::{Claims, Format, Signed, Unproven, Verifier, jwt};
use crate::denial::{Denial, Reason};
use crate::key;
use crate::key::algorithm::Algorithm;
use crate::support::time::Moment;

pub const MOST_HOPS: usize = 5;

pub static FORMAT: Format = Format {
    name: "agentwrit",
    recognises: jws::has_shape,
    decode: |text| parse(text, None).map(|(token, _)| token.claims),
    covers: |granted, needed| includes(granted, parts_of_needed(needed)),
    default_max_ttl: Some(Duration::from_hours(24)),
    expiry_grace: Duration::from_secs(1),
    is_unmistakable: |_| false,
    may_hold_private_key: false,
    resumes_session: false,
};

/// What is read of the payload beyond an ordinary JWT's claims.
#[derive(Deserialize)]
struct Payload<'a> {
    jti: String,
    scope: Option<Vec<IgnoredAny>>,
    task_id: Option<String>,
    orch_id: Option<String>,
    #[serde(borrow)]
    delegation_chain: Option<&'a RawValue>,
    chain_hash: Option<String>,
}

#[derive(Default)]
struct Delegation {
    records: Vec<Record>,
    hash_matches: bool,
    orchestrator: Option<String>,
}

/// One hop: who delegated, and with what scope of its own.
#[derive(Deserialize, Serialize)]
struct Record {
    agent: String,
    scope: Vec<String>,
    delegated_at: String,
    signature: String,
}

impl Record {
    fn signed_text(&self) -> String {
        format!("{}|{}|{}", self.agent, self.scope.join(","), self.delegated_at)
    }
}

fn parse<'a>(
    text: &'a str,
    scope_claim: Option<&str>,
) -> Result<(jwt::Token<'a>, Delegation), Unproven> {
    const SHAPE: Unproven = Unproven::Malformed(
        "an AgentWrit token needs a sub, a jti, a list of scopes and a well-formed chain",
    );
    if text.contains('=') {
        return Err(Unproven::Malformed("the token is not three parts in unpadded base64url"));
    }
    let mut token = jwt::parse(text, &ClaimNames::with_scopes_in(scope_claim.unwrap_or("scope")))?;
    if token.header.algorithm != Algorithm::EdDSA {
        return Err(Unproven::Foreign(
            format!(
                "an AgentWrit token is signed with EdDSA, and this one with {:?}",
                token.header.algorithm
            )
            .into(),
        ));
    }
    let Payload { jti, scope: _, task_id, orch_id, delegation_chain, chain_hash } =
        serde_json::from_slice(&token.jws.payload).map_err(|_| SHAPE)?;
    let chain_text = delegation_chain.map(RawValue::get);
    let records: Vec<Record> =
        serde_json::from_str(chain_text.unwrap_or("[]")).map_err(|_| SHAPE)?;
    if jti.is_empty() || token.claims.subject.is_empty() {
        return Err(SHAPE);
    }
    let hash_matches = match chain_hash.filter(|hash| !hash.is_empty()) {
        Some(hash) => chain_text.is_some_and(|text| hex::encode(Sha256::digest(text)) == hash),
        None => records.is_empty(),
    };
    token.claims.task = task_id.filter(|task| !task.is_empty());
    token.claims.chain_root = records.first().map(|record| record.agent.clone());
    Ok((token, Delegation { records, hash_matches, orchestrator: orch_id }))
}

/// Whether a JWT-shaped token is more likely AgentWrit's than another issuer's.
pub(super) fn is_likely(text: &str) -> bool {
    let has_list = |jws: &Jws| {
        serde_json::from_slice::<Payload>(&jws.payload).is_ok_and(|it| it.scope.is_some())
    };
    parse(text, None).is_ok_and(|(token, delegation)| {
        token.has_chain
            || delegation.orchestrator.is_some()
            || token.claims.subject.starts_with("spiffe://")
                && (has_list(&token.jws) || token.claims.scopes.is_empty())
    })
}

/// Action, resource and identifier.
type Parts<'a> = Option<[&'a str; 3]>;

fn parts(scope: &str) -> Parts<'_> {
    let (action, rest) = scope.split_once(':')?;
    let (resource, identifier) = rest.split_once(':')?;
    Some([action, resource, identifier])
}

fn parts_of_needed(needed: &Needed) -> Parts<'_> {
    let text = needed.text();
    let mut colons = needed.separators(b':');
    let first = colons.next()?;
    let second = colons.next()?;
    // In `{a}:{b}`, a colon from the request makes the boundary ambiguous, so only a wildcard
    // covers it.
    let is_blurred = colons.next().is_some() && needed.adds_a_segment();
    Some([
        &text[..first],
        &text[first + 1..second],
        if is_blurred { "*" } else { &text[second + 1..] },
    ])
}

fn includes(granted: &str, wanted: Parts) -> bool {
    match (parts(granted), wanted) {
        (Some([action, resource, "*"]), Some(wanted)) => [action, resource] == wanted[..2],
        (granted, wanted) => granted.is_some() && granted == wanted,
    }
}

pub fn is_scope(text: &str) -> bool {
    parts(text).is_some_and(|parts| parts.iter().all(|part| !part.is_empty()))
}

pub fn lies_within(narrower: &[String], wider: &[String]) -> bool {
    narrower.iter().all(|scope| {
        wider.iter().any(|granted| granted == scope || includes(granted, parts(scope)))
    })
}

pub struct Broker {
    pub iss: Option<String>,
    /// The `iss` of other configured issuers, whose tokens are not ours even under a shared key.
    pub others: Vec<String>,
    pub keys: Arc<KeyRing>,
    pub scope_claim: Option<String>,
}

impl Verifier for Broker {
    fn key_names(&self) -> Vec<Arc<str>> {
        self.keys.names()
    }

    fn iss(&self) -> &[String] {
        self.iss.as_slice()
    }

    fn disowns(&self, iss: &str) -> bool {
        match &self.iss {
            Some(ours) => iss != ours,
            None => self.others.iter().any(|other| other == iss),
        }
    }

    fn authenticate(&self, text: &str, _: Moment) -> Result<Signed, Unproven> {
        let (mut token, delegation) = parse(text, self.scope_claim.as_deref())?;
        let named = token.claims.issued_by.as_ref();
        if named.map_or(self.iss.is_some(), |iss| self.disowns(iss)) {
            return Err(Unproven::OtherIss(token.claims.issued_by));
        }
        token.check_is_access_token()?;
        token.header.kid.take_if(|kid| kid.is_empty());
        let signed =
            self.keys.authenticate(token.jws, &token.header, KidRule::Thumbprint, token.claims)?;
        self.check_chain(&delegation, &signed.claims.scopes)
            .map_err(|why| Reason::TokenInvalid.because(why))?;
        Ok(signed)
    }
}

impl Broker {
    fn check_chain(&self, delegation: &Delegation, scopes: &[String]) -> Result<(), &'static str> {
        let records = &delegation.records;
        if records.len() > MOST_HOPS {
            return Err("the delegation chain has more than 5 records");
        }
        if !delegation.hash_matches {
            return Err("chain_hash does not match the delegation chain");
        }
        let narrower = records.iter().skip(1).map(|record| record.scope.as_slice()).chain([scopes]);
        if !records
            .iter()
            .zip(narrower)
            .all(|(record, narrower)| lies_within(narrower, &record.scope))
        {
            return Err("a delegation widens the scope");
        }
        // Any of the broker's keys: it may have rotated since an earlier hop.
        let is_signed = |record: &Record| {
            key::hex_signature(&record.signature).is_some_and(|signature| {
                self.keys.any_ed25519(|key| key.signed(record.signed_text().as_bytes(), &signature))
            })
        };
        records
            .iter()
            .all(is_signed)
            .then_some(())
            .ok_or("a delegation record is not signed by the broker")
    }
}

/// What an AgentWrit token says beyond the shared claims.
#[derive(Default)]
pub struct Extras<'a> {
    pub orchestrator: Option<String>,
    pub session: Option<String>,
    /// The delegator's token, and the time of the delegation.
    pub parent: Option<(&'a str, Moment)>,
}

pub fn mint(claims: &Claims, extras: Extras, key: &SigningKey) -> anyhow::Result<String> {
    ensure!(
        claims.scopes.iter().all(|scope| parts(scope).is_some()),
        "a scope is action:resource:identifier"
    );
    let mut task = claims.task.clone();
    let mut orchestrator = extras.orchestrator;
    let mut chain = Vec::new();
    if let Some((parent, at)) = extras.parent {
        let (parent, delegation) = parse(parent, None)
            .map_err(|why| anyhow!("the parent: {}", Denial::from(why).message))?;
        let Claims { subject, scopes, task: parent_task, .. } = parent.claims;
        ensure!(
            lies_within(&claims.scopes, &scopes),
            "a delegated token cannot have a wider scope than its parent"
        );
        ensure!(
            delegation.records.len() < MOST_HOPS,
            "the parent has already been delegated 5 times"
        );
        let mut record = Record {
            agent: subject,
            scope: scopes,
            delegated_at: at.to_string(),
            signature: String::new(),
        };
        record.signature = hex::encode(key.sign(record.signed_text().as_bytes()).to_bytes());
        task = task.or(parent_task);
        orchestrator = orchestrator.or(delegation.orchestrator);
        chain = delegation.records;
        chain.push(record);
    }
    let chain = (!chain.is_empty()).then(|| json!(chain));
    let mut payload = json!({
        "iss": claims.issued_by.as_deref().unwrap_or_default(),
        "sub": claims.subject,
        "aud": (!claims.audiences.is_empty()).then_some(&claims.audiences),
        "exp": claims.expires_at,
        "nbf": claims.not_before.or(claims.issued_at),
        "iat": claims.issued_at,
        "jti": claims.id,
        "sid": extras.session,
        "scope": (!claims.scopes.is_empty()).then_some(&claims.scopes),
        "task_id": task,
        "orch_id": orchestrator,
        "delegation_chain": chain,
        "chain_hash": chain.as_ref().map(|chain| hex::encode(Sha256::digest(as_go_writes(chain)))),
    });
    if let Some(members) = payload.as_object_mut() {
        members.retain(|name, value| name == "scope" || !value.is_null());
    }
    Ok(sign(&payload, key))
}

/// All that a token says, whether or not it is genuine.
pub fn payload(text: &str) -> Option<serde_json::Value> {
    serde_json::from_slice(&Jws::split(text).ok()?.payload).ok()
}

pub fn sign(payload: &serde_json::Value, key: &SigningKey) -> String {
    let header = json!({"alg": "EdDSA", "typ": "JWT", "kid": key::public(key).thumbprint()});
    jws::sign_ed25519(&header.to_string(), &as_go_writes(payload), key)
}

fn as_go_writes(value: &serde_json::Value) -> String {
    let escape = |json: String, c: char| json.replace(c, &format!("\\u{:04x}", c as u32));
    ['&', '<', '>', '\u{2028}', '\u{2029}'].into_iter().fold(value.to_string(), escape)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_identifier_is_a_wildcard() {
        for (granted, needed, expected) in [
            ("read:notes:7", "read:notes:<7>", true),
            ("read:notes:*", "read:notes:<a:b>", true),
            ("read:notes:a:b", "read:notes:<a:b>", true),
            ("read:notes:7", "read:notes:<*>", false),
            ("read:notes:7*", "read:notes:<77>", false),
            ("read:*:7", "read:notes:7", false),
            ("*:*:*", "read:notes:7", false),
            ("read:notes:*", "read:<notes:x>:7", false),
            ("read:notes:*", "read:<notes:7>", false),
            ("read", "read", false),
            ("read:doc:acme:x:y", "read:doc:<acme:x>:<y>", false),
        ] {
            assert_eq!(
                (FORMAT.covers)(granted, &Needed::sketch(needed)),
                expected,
                "{granted} {needed}"
            );
        }
    }
}
