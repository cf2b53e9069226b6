//! Joy delegation tokens: `joy_t_` and base64 of JSON, signed by a delegator and a binding key.
//!
//! A token often carries the binding key's private half. That member is never read here.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use ed25519_dalek::{Signer, SigningKey};
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::json;
use zeroize::Zeroizing;

use super::{Claims, Format, Signed, Unproven, Verifier, scope};
use crate::key::{self, PublicKey};
use crate::support::json;
use crate::support::text::quoted;
use crate::support::time::Moment;

const PREFIX: &str = "joy_t_";

pub static FORMAT: Format = Format {
    name: "joy",
    recognises,
    decode: |text| parse(text).map(Claims::from),
    covers: scope::covers_exactly,
    default_max_ttl: None,
    expiry_grace: Duration::from_nanos(1),
    is_unmistakable: recognises,
    may_hold_private_key: true,
    resumes_session: false,
};

fn recognises(text: &str) -> bool {
    text.starts_with(PREFIX)
}

#[derive(Deserialize)]
struct Token {
    claims: Statement,
    delegator_signature: String,
    binding_signature: String,
    delegation_private_key: Option<IgnoredAny>,
}

/// Both signatures cover this, written out afresh in this order.
#[derive(Deserialize, Serialize)]
struct Statement {
    token_id: String,
    ai_member: String,
    delegated_by: String,
    project_id: String,
    created: Time,
    expires: Option<Time>,
    #[serde(default = "default_scopes")]
    scopes: Vec<String>,
}

fn default_scopes() -> Vec<String> {
    vec!["auth".into()]
}

struct Time(jiff::Timestamp);

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map(Self).map_err(serde::de::Error::custom)
    }
}

impl Serialize for Time {
    /// In UTC, with the shortest of 0, 3, 6 or 9 digits after the point.
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let fits = |digits: &u32| self.0.subsec_nanosecond() % 10_i32.pow(9 - digits) == 0;
        let digits = [0, 3, 6].into_iter().find(fits).unwrap_or(9) as usize;
        serializer.collect_str(&format_args!("{:.digits$}", self.0))
    }
}

fn parse(text: &str) -> Result<Token, Unproven> {
    let bytes = text
        .strip_prefix(PREFIX)
        .and_then(|encoded| BASE64.decode(encoded).ok())
        .map(Zeroizing::new);
    let bytes =
        bytes.ok_or(Unproven::Malformed("a Joy token is joy_t_ and padded standard base64"))?;
    let token = json::read(&bytes).ok().filter(|token: &Token| !token.claims.token_id.is_empty());
    token.ok_or(Unproven::Malformed("the Joy token lacks a claim or a signature, or has one twice"))
}

impl From<Token> for Claims {
    fn from(Token { claims, delegation_private_key, .. }: Token) -> Self {
        Self {
            id: claims.token_id,
            subject: claims.ai_member,
            issued_by: Some(claims.delegated_by.clone()),
            audiences: vec![claims.project_id],
            issued_at: Some(claims.created.0.into()),
            expires_at: claims.expires.map(|time| time.0.into()),
            scopes: claims.scopes,
            chain_root: Some(claims.delegated_by),
            holds_private_key: delegation_private_key.is_some(),
            ..Self::default()
        }
    }
}

/// A configured permission for one member to act for one delegator.
pub struct Delegation {
    pub delegated_by: String,
    pub ai_member: String,
    pub delegator_key: PublicKey,
    pub binding_key: PublicKey,
}

pub struct Delegations(pub Vec<Delegation>);

impl Verifier for Delegations {
    fn key_names(&self) -> Vec<Arc<str>> {
        let keys = self.0.iter().flat_map(|it| [&it.delegator_key, &it.binding_key]);
        keys.map(|key| key.node_id().clone()).collect()
    }

    fn authenticate(&self, text: &str, _: Moment) -> Result<Signed, Unproven> {
        let token = parse(text)?;
        let Statement { delegated_by, ai_member, .. } = &token.claims;
        let is_named = |known: &&Delegation| {
            known.delegated_by == *delegated_by && known.ai_member == *ai_member
        };
        let mut named = self.0.iter().filter(is_named).peekable();
        if named.peek().is_none() {
            return Err(Unproven::Foreign(
                format!(
                    "no such delegation is configured: from {} to {}",
                    quoted(delegated_by),
                    quoted(ai_member)
                )
                .into(),
            ));
        }
        let message = serde_json::to_vec(&token.claims).map_err(|_| Unproven::Forged)?;
        let signed = |key: &PublicKey, signature: &str| {
            key::hex_signature(signature).is_some_and(|signature| key.signed(&message, &signature))
        };
        let delegation = named.find(|known| {
            signed(&known.delegator_key, &token.delegator_signature)
                && signed(&known.binding_key, &token.binding_signature)
        });
        let delegation = delegation.ok_or(Unproven::Forged)?;
        Ok(Signed {
            cosigner: Some(delegation.binding_key.node_id().clone()),
            payload: Some(message),
            ..Signed::by(delegation.delegator_key.node_id().clone(), token.into())
        })
    }
}

/// With `claims.holds_private_key` the token carries the binding key, as Joy's own tokens do.
pub fn mint(
    claims: &Claims,
    delegator: &SigningKey,
    binding: &SigningKey,
) -> anyhow::Result<String> {
    let time = |moment: Moment| moment.date().map(Time).context("the time is not a date");
    let [project] = claims.audiences.as_slice() else {
        anyhow::bail!("a Joy token has one audience, its project")
    };
    let statement = Statement {
        token_id: claims.id.clone(),
        ai_member: claims.subject.clone(),
        delegated_by: claims.chain_root.clone().context("a Joy token names who delegated it")?,
        project_id: project.clone(),
        created: time(claims.issued_at.context("a Joy token has a creation time")?)?,
        expires: claims.expires_at.map(time).transpose()?,
        scopes: if claims.scopes.is_empty() { default_scopes() } else { claims.scopes.clone() },
    };
    let message = serde_json::to_vec(&statement)?;
    let mut token = json!({
        "claims": statement,
        "delegator_signature": hex::encode(delegator.sign(&message).to_bytes()),
        "binding_signature": hex::encode(binding.sign(&message).to_bytes()),
        "delegation_public_key": hex::encode(binding.verifying_key()),
    });
    if claims.holds_private_key {
        token["delegation_private_key"] = hex::encode(binding.as_bytes()).into();
    }
    Ok(format!("{PREFIX}{}", BASE64.encode(token.to_string())))
}
