//! The two kinds of record that a fleet shares: a revocation, and a restore that lifts some.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Context;
use ed25519_dalek::SigningKey;
use serde::{Deserialize, Serialize};

use super::conditions::Conditions;
use super::keys::targets;
use super::level::Level;
use super::logout::{Event, Kind};
use super::proof::{self, Proof};
use super::reach::Reach;
use super::summary::View;
use super::terms::{Terms, encode};
use crate::key;
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;
use crate::token::{Grant, pasted};

pub const LONGEST_TARGET: usize = 2048;
pub const LONGEST_REASON: usize = 256;

/// In a fleet, a repeated revocation is recorded again, so that it wins over a restore that has
/// not arrived yet. The limit keeps a script that repeats itself from filling the set.
pub const MOST_TWINS: usize = 8;

/// A restore of more twins than this is made in parts.
pub const MOST_LIFTED: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    Revocation(Revocation),
    Restore(Restore),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Revocation {
    pub level: Level,
    pub target: String,
    pub reach: Reach,
    pub conditions: Conditions,
    pub reason: Option<String>,
    /// `admin`, or the event that said so.
    pub source: String,
    pub revoked_at: Moment,
    pub proof: Option<Proof>,
}

/// An operator's signed word that some revocations of one target no longer count.
///
/// This is stored and gossiped by position, so a change to it needs a new format version.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Restore {
    pub lift: Lift,
    pub reason: Option<String>,
    /// Unix seconds.
    pub restored_at: i64,
    /// A node id.
    pub signed_by: String,
    pub signature: String,
}

/// What a restore's signature covers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lift {
    pub level: Level,
    pub target: String,
    /// The ids of the revocations.
    pub ids: Vec<Fingerprint>,
    /// When the last of those ends, and the restore with it. Unix seconds.
    pub ends_at: Option<i64>,
}

/// The revocations of one target that have the same effect, as when a command was repeated.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Repeats {
    pub nonces: Vec<u64>,
    /// When the last of them ends. Unix seconds.
    pub ends_at: Option<i64>,
}

impl Revocation {
    /// One that stays until it is restored, and has no proof.
    pub fn new(
        level: Level,
        target: String,
        reach: Reach,
        source: String,
        revoked_at: Moment,
    ) -> Self {
        let conditions = Conditions::default();
        Self { level, target, reach, conditions, reason: None, source, revoked_at, proof: None }
    }

    /// What a provider's verified event ends. `longest_life` is as in [`Event::conditions`].
    pub fn all_of(event: &Event, longest_life: Duration, now: Moment) -> Vec<Self> {
        let source = if event.kind == Kind::Logout { "logout" } else { "security event" };
        let revocation = |(level, target): &(Level, String)| Self {
            conditions: event.conditions(longest_life),
            proof: Proof::of_event(event.text),
            ..Self::new(*level, target.clone(), event.reach(), source.into(), now)
        };
        event.targets.iter().map(revocation).collect()
    }

    /// The provider's event that is its proof, if that says what this revocation does.
    pub fn event(&self) -> Option<anyhow::Result<Event<'_>>> {
        let event = Event::parse(self.proof.as_ref()?.event()?).ok().filter(|event| {
            // Each sidecar knows only its own `max_ttl`, so any end will do.
            let until = self.conditions.until.filter(|until| *until > event.issued_before());
            until.is_some()
                && self.conditions == Conditions { until, ..event.conditions(Duration::ZERO) }
                && self.reach == event.reach()
                && event
                    .targets
                    .iter()
                    .any(|(level, it)| (*level, it) == (self.level, &self.target))
        });
        Some(event.context("the revocation does not follow from the event that it quotes"))
    }

    pub fn terms(&self) -> Terms {
        Terms {
            reach: self.reach.clone(),
            signed_by: self.signed_by().map(Box::from),
            conditions: self.conditions.clone(),
        }
    }

    pub fn id(&self) -> Fingerprint {
        self.terms().id(self.level, &self.target)
    }

    pub fn signed_by(&self) -> Option<&str> {
        self.proof.as_ref().map(|proof| proof.key.as_str())
    }

    pub fn covers(&self, grant: &Grant, now: Moment) -> bool {
        targets(grant).any(|(level, target)| level == self.level && target == self.target)
            && self.terms().reaches(grant)
            && self.conditions.covers(grant, now)
    }

    /// Adds an operator's proof. It covers `until`, `issued_before` and the nonce, so set those first.
    pub fn signed_with(mut self, key: &SigningKey) -> Self {
        let text = self.signed_text();
        self.proof = Some(Proof::sign(&text, self.conditions.nonce, key));
        self
    }

    /// A signature that is present must be right, whether or not one is needed. That of a
    /// provider's event takes the provider's keys, and is left to the caller.
    pub fn check_proof(&self) -> anyhow::Result<()> {
        if let Some(event) = self.event() {
            return event.map(drop);
        }
        let Some(proof) = &self.proof else { return Ok(()) };
        proof.check(&self.signed_text(), self.conditions.nonce)
    }

    /// Sidecars of format version 1 can check the signature of one that they can express.
    fn signed_text(&self) -> String {
        let Self { level, target, reach, .. } = self;
        match (self.conditions.until, self.conditions.issued_before) {
            (None, None) => serde_json::json!(["capgate revocation 1", level, target, reach]),
            (until, before) => {
                serde_json::json!(["capgate revocation 2", level, target, reach, until, before])
            }
        }
        .to_string()
    }

    /// Peers refuse one that is not.
    pub fn is_within_bounds(&self) -> bool {
        let reach = self.reach.to_string();
        let proof = self.proof.iter().flat_map(Proof::texts);
        let mut texts = [&self.source, &reach].into_iter().chain(&self.reason).chain(proof);
        (1..=LONGEST_TARGET).contains(&self.target.len())
            && texts.all(|text| text.len() <= LONGEST_REASON)
            && self.conditions.is_within_bounds()
            && (self.conditions.expiry.is_none() || self.level == Level::Token)
    }
}

impl Lift {
    /// Whatever `repeats` says, this names only revocations with the effect of the one given. So
    /// an operator can sign it without trusting the sidecar that reported them.
    pub fn of(revocation: &Revocation, repeats: &Repeats) -> Self {
        let Revocation { level, target, .. } = revocation;
        let mut terms = revocation.terms();
        // The proof's first signature would also do for the same revocation without its nonce.
        let nonces = repeats.nonces.iter().copied().chain(terms.signed_by.is_some().then_some(0));
        let id_with = |nonce| {
            terms.conditions.nonce = nonce;
            terms.id(*level, target)
        };
        let ids: BTreeSet<_> = nonces.map(id_with).collect();
        let ids = ids.into_iter().collect();
        Self { level: *level, target: target.clone(), ids, ends_at: repeats.ends_at }
    }

    fn signed_text(&self) -> String {
        let ids: Vec<_> = self.ids.iter().map(Fingerprint::to_string).collect();
        serde_json::json!(["capgate restore 1", self.level, self.target, ids, self.ends_at])
            .to_string()
    }
}

impl Restore {
    pub fn sign(lift: Lift, reason: Option<String>, now: Moment, key: &SigningKey) -> Self {
        let signature = key::sign_tagged(key, lift.signed_text().as_bytes());
        let signed_by = key::public(key).node_id().to_string();
        Self { lift, reason, restored_at: now.seconds(), signed_by, signature }
    }

    pub fn key(&self) -> Fingerprint {
        Fingerprint::of_bytes(&encode(&("restore", &self.lift, &self.signed_by)))
    }

    /// Whether the signer may restore is for each sidecar's own `restore_keys` to say.
    pub fn check_signature(&self) -> anyhow::Result<()> {
        proof::check_signature(
            "restore",
            &self.signed_by,
            &self.lift.signed_text(),
            &self.signature,
        )
    }

    /// Peers refuse one that is not.
    pub fn is_within_bounds(&self) -> bool {
        let mut texts = [&self.signed_by, &self.signature].into_iter().chain(&self.reason);
        (1..=LONGEST_TARGET).contains(&self.lift.target.len())
            && (1..=MOST_LIFTED).contains(&self.lift.ids.len())
            && texts.all(|text| text.len() <= LONGEST_REASON)
    }
}

impl Record {
    /// The key under which it is stored and compared with peers.
    pub fn key(&self) -> Fingerprint {
        match self {
            Self::Revocation(it) => it.terms().key(it.level, &it.target),
            Self::Restore(restore) => restore.key(),
        }
    }

    /// `None` if format version 1 cannot express it.
    pub fn version_1_key(&self) -> Option<Fingerprint> {
        let Self::Revocation(revocation) = self else { return None };
        revocation.terms().version_1_key(revocation.level, &revocation.target)
    }

    /// The key that it has in this view, if it belongs there.
    pub fn key_in(&self, view: View) -> Option<Fingerprint> {
        let selection = view.selection();
        match view {
            _ if !selection.includes(self.is_signed()) => None,
            View::Version1(_) => self.version_1_key(),
            View::EndingAfter(_, time) => {
                self.ends_at().is_none_or(|end| end > time).then(|| self.key())
            }
        }
    }

    pub fn target(&self) -> (Level, &str) {
        match self {
            Self::Revocation(revocation) => (revocation.level, &revocation.target),
            Self::Restore(restore) => (restore.lift.level, &restore.lift.target),
        }
    }

    pub fn ends_at(&self) -> Option<i64> {
        match self {
            Self::Revocation(revocation) => revocation.conditions.ends_at(),
            Self::Restore(restore) => restore.lift.ends_at,
        }
    }

    pub fn is_signed(&self) -> bool {
        match self {
            Self::Revocation(revocation) => revocation.proof.is_some(),
            Self::Restore(_) => true,
        }
    }

    pub fn is_within_bounds(&self) -> bool {
        match self {
            Self::Revocation(revocation) => revocation.is_within_bounds(),
            Self::Restore(restore) => restore.is_within_bounds(),
        }
    }

    /// For a record from elsewhere, which must apply whatever its author wrote as the reason.
    /// Neither the key nor the proof covers the reason, so peers still agree on the record.
    pub fn without_token_in_reason(mut self) -> Self {
        let reason = match &mut self {
            Self::Revocation(revocation) => &mut revocation.reason,
            Self::Restore(restore) => &mut restore.reason,
        };
        reason.take_if(|reason| pasted::may_hold_token(reason));
        self
    }
}

impl From<Revocation> for Record {
    fn from(revocation: Revocation) -> Self {
        Self::Revocation(revocation)
    }
}

impl From<Restore> for Record {
    fn from(restore: Restore) -> Self {
        Self::Restore(restore)
    }
}
