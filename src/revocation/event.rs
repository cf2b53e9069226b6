//! Events of a HearthNet log: which revoke something, and whether their author may (M16 5.4).

use std::sync::Arc;

use ed25519_dalek::{Signature, SigningKey};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Conditions, Expiry, LONGEST_REASON, LONGEST_TARGET, Level, Reach, Revocation, RevocationSet,
    Terms,
};
use crate::key::{self, PublicKey};
use crate::support::json::canonical::{self, Members, Style};
use crate::support::time::Moment;
use crate::token::peer;
use crate::token::roster::Roster;

pub const TOKEN_REVOKED: &str = "auth.token.revoked";
pub const MEMBER_REVOKED: &str = "community.member.revoked";
pub const PEER_REMOVED: &str = "federation.peer.removed";

/// Keeps one ordinary member from filling the sidecar's memory and disk.
const MOST_PER_MEMBER: usize = 100_000;

/// Who may sign and who may revoke.
pub struct Community {
    /// The issuer's name in the configuration.
    pub name: Arc<str>,
    pub id: Arc<str>,
    pub root: PublicKey,
    pub roster: Arc<Roster>,
}

/// Why an event changes nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Skip {
    Unrelated,
    Unsigned,
    Malformed,
    OtherCommunity,
    NotPermitted,
    BadSignature,
    OverLimit,
}

impl Skip {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unrelated => "unrelated",
            Self::Unsigned => "unsigned",
            Self::Malformed => "malformed",
            Self::OtherCommunity => "other_community",
            Self::NotPermitted => "not_permitted",
            Self::BadSignature => "bad_signature",
            Self::OverLimit => "over_limit",
        }
    }
}

/// The fields that are read from every event, even if the rest of it is malformed.
#[derive(Deserialize)]
pub struct EventHeader {
    pub lamport: i64,
    event_type: String,
    #[serde(default)]
    pub community_id: Value,
}

#[derive(Deserialize)]
struct Envelope {
    event_id: String,
    community_id: String,
    author: String,
    signature: Option<String>,
    payload: Option<Content>,
    data: Option<Content>,
}

#[derive(Deserialize)]
struct Content {
    token_id: Option<String>,
    target_node_id: Option<String>,
    peer_community_id: Option<String>,
    #[serde(default)]
    reason: Value,
    /// Set by capgate's token service, which signs the event with the token's own key.
    #[serde(default)]
    token_expires_at: Value,
}

impl Community {
    /// The revocations that an event orders.
    pub fn judge(
        &self,
        header: &EventHeader,
        text: &str,
        known: &RevocationSet,
        now: Moment,
    ) -> Result<Vec<Revocation>, Skip> {
        if ![TOKEN_REVOKED, MEMBER_REVOKED, PEER_REMOVED].contains(&header.event_type.as_str()) {
            return Err(Skip::Unrelated);
        }
        let event: Envelope = serde_json::from_str(text).map_err(|_| Skip::Malformed)?;
        let signature = event.signature.filter(|text| !text.is_empty()).ok_or(Skip::Unsigned)?;
        if key::canonical(&event.community_id) != *self.id {
            return Err(Skip::OtherCommunity);
        }
        let (content, styles): (_, &[_]) = match (event.payload, event.data) {
            (Some(payload), None) => (payload, &[Style::PythonAscii]),
            (None, Some(data)) => (data, &Style::BOTH_ROUNDINGS),
            _ => return Err(Skip::Malformed),
        };
        let (author, is_revoker) = &self.roster.author(&event.author).ok_or(Skip::NotPermitted)?;
        let (targets, reach) = self.order(&header.event_type, &content, author, *is_revoker)?;
        let expires_at =
            content.token_expires_at.as_i64().filter(|_| header.event_type == TOKEN_REVOKED);
        let expiry = expires_at.and_then(|end| Expiry::reported(author.node_id().clone(), end));
        let revocation = |(level, target)| Revocation {
            level,
            target,
            reach: reach.clone(),
            conditions: Conditions { expiry: expiry.clone(), ..Conditions::default() },
            reason: content.reason.as_str().map(|reason| shortened(reason, LONGEST_REASON)),
            source: format!("event {} by {}", shortened(&event.event_id, 64), author.node_id()),
            revoked_at: now,
            proof: None,
        };
        let mut revocations: Vec<_> = targets.into_iter().map(revocation).collect();
        // A second expiry for one id would be a record that the author's limit does not count.
        for revocation in &mut revocations {
            let is_other = |Terms { reach: of, conditions, .. }: &Terms| {
                *of == reach
                    && conditions
                        .expiry
                        .as_ref()
                        .is_some_and(|it| Some(it.token_expires_at) != expires_at)
            };
            if !known.contains(&revocation.clone().into())
                && known.find(revocation.level, &revocation.target, is_other).is_some()
            {
                revocation.conditions.expiry = None;
            }
        }
        // The log is read again and again; what would change nothing needs no signature check.
        if revocations.iter().all(|revocation| known.contains(&revocation.clone().into())) {
            return Ok(revocations);
        }
        if self.has_removed(author, known, now) {
            return Err(Skip::NotPermitted);
        }
        if matches!(reach, Reach::Signer(_))
            && known.count(now, |of| *of == reach) >= MOST_PER_MEMBER
        {
            return Err(Skip::OverLimit);
        }
        check_signature(text, &signature, author, styles)?;
        Ok(revocations)
    }

    fn order(
        &self,
        event_type: &str,
        content: &Content,
        author: &PublicKey,
        is_revoker: bool,
    ) -> Result<(Vec<(Level, String)>, Reach), Skip> {
        let may_revoke_any = *author == self.root || is_revoker;
        let community = Reach::Community(self.id.clone());
        let usable = |target: &&String| (1..=LONGEST_TARGET).contains(&target.len());
        if event_type == TOKEN_REVOKED {
            let id = content.token_id.as_ref().filter(usable).ok_or(Skip::Malformed)?;
            let reach =
                if may_revoke_any { community } else { Reach::Signer(author.node_id().clone()) };
            return Ok((vec![(Level::Token, id.clone())], reach));
        }
        if !may_revoke_any {
            return Err(Skip::NotPermitted);
        }
        if event_type == PEER_REMOVED {
            let id = content.peer_community_id.as_ref().filter(usable).ok_or(Skip::Malformed)?;
            return Ok((
                vec![(Level::Issuer, peer::revocation_target(&key::canonical(id)))],
                community,
            ));
        }
        let member = content.target_node_id.as_ref().filter(usable).ok_or(Skip::Malformed)?;
        let member = key::canonical(member);
        Ok((vec![(Level::Issuer, member.clone()), (Level::Agent, member)], community))
    }

    /// Whether the author's key is revoked, so that its events no longer count. The root's always
    /// count, so that no revoker can silence it.
    fn has_removed(&self, author: &PublicKey, known: &RevocationSet, now: Moment) -> bool {
        *author != self.root
            && known.holds(Level::Issuer, author.node_id(), now, |reach| match reach {
                Reach::All => true,
                Reach::Issuer(name) => *name == self.name,
                Reach::Community(id) => *id == self.id,
                Reach::Signer(_) | Reach::Provider(_) => false,
            })
    }
}

fn check_signature(
    text: &str,
    signature: &str,
    author: &PublicKey,
    styles: &[Style],
) -> Result<(), Skip> {
    let bytes = key::untag(signature).ok_or(Skip::BadSignature)?;
    let (signature, tail) = bytes.split_first_chunk().ok_or(Skip::BadSignature)?;
    let signature = Signature::from_bytes(signature);
    let mut members: Members = canonical::members(text).map_err(|_| Skip::Malformed)?;
    members.remove("signature");
    // A node's own log writes the signed message after the signature.
    let is_signed = |text: String| {
        (tail.is_empty() || tail == text.as_bytes()) && author.signed(text.as_bytes(), &signature)
    };
    let mut texts = styles.iter().filter_map(|&style| canonical::object(&members, style).ok());
    texts.any(is_signed).then_some(()).ok_or(Skip::BadSignature)
}

fn shortened(text: &str, bytes: usize) -> String {
    text[..text.floor_char_boundary(bytes)].to_owned()
}

/// A signed event in the envelope that HearthNet nodes store.
pub fn sign(
    event_type: &str,
    payload: &Value,
    community_id: &str,
    lamport: i64,
    key: &SigningKey,
) -> anyhow::Result<Value> {
    let now = Moment::this_second();
    let mut event = json!({
        "schema_version": 1,
        "event_id": crate::support::random::ulid()?,
        "event_type": event_type,
        "community_id": community_id,
        "author": key::public(key).node_id(),
        "lamport": lamport,
        "payload": payload,
        "issued_at": now.to_string(),
    });
    let text = canonical::object(&canonical::members(&event.to_string())?, Style::PythonAscii)?;
    event["signature"] = key::sign_tagged(key, text.as_bytes()).into();
    Ok(event)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_real_event_verifies_and_only_revocations_count() {
        let vectors = crate::support::vectors::load("hearthnet-protocol");
        let key = |name: &str| {
            PublicKey::from_text(vectors["keys"][name]["node_id"].as_str().unwrap())
                .unwrap()
                .unwrap()
        };
        let community = Community {
            name: "home".into(),
            id: key("community_root").node_id().clone(),
            root: key("community_root"),
            roster: Roster::new(
                ["community_root", "issuer", "subject"].map(key).into_iter().collect(),
                Default::default(),
                false,
            ),
        };
        let items = vectors["events"]["items"].as_array().unwrap();
        assert_eq!(items.len(), 6);
        for item in items {
            let event = &item["event"];
            let author = key(item["key"].as_str().unwrap());
            let text = event.to_string();
            let signature = event["signature"].as_str().unwrap();
            let is_reference = item["envelope"] == "reference";
            let style = if is_reference { Style::PythonAscii } else { Style::CanonicalRounded };
            assert_eq!(check_signature(&text, signature, &author, &[style]), Ok(()));

            let judge = |text: &str| {
                let header = serde_json::from_str(text).unwrap();
                community.judge(&header, text, &RevocationSet::default(), Moment::from_seconds(0))
            };
            if event["event_type"] != TOKEN_REVOKED {
                assert_eq!(judge(&text), Err(Skip::Unrelated));
                continue;
            }
            let [revocation] = judge(&text).unwrap().try_into().unwrap();
            assert_eq!(revocation.target, "AAAAAAABT2V56UQACQDZMJI6JM");
            assert_eq!(revocation.reach, Reach::Signer(author.node_id().clone()));
            assert_eq!(judge(&text.replace("CQDZMJI6JM", "CQDZMJI6JN")), Err(Skip::BadSignature));
        }
    }
}
