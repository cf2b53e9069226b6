//! All that the set knows of one target: its revocations, and the restores that name them.

use std::collections::BTreeSet;

use super::conditions::Conditions;
use super::level::Level;
use super::record::{Record, Restore};
use super::terms::Terms;
use crate::support::fingerprint::Fingerprint;

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Entry {
    pub revocations: Vec<Held>,
    pub restores: Vec<HeldRestore>,
}

/// A lifted one is kept, so that a peer cannot bring it back, and so that it counts again if the
/// key that lifted it stops being trusted.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Held {
    pub terms: Terms,
    pub is_lifted: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct HeldRestore {
    pub key: Fingerprint,
    pub ends_at: Option<i64>,
    pub restored_at: i64,
    pub signed_by: Box<str>,
    pub ids: Vec<Fingerprint>,
}

impl From<&Restore> for HeldRestore {
    fn from(restore: &Restore) -> Self {
        Self {
            key: restore.key(),
            ends_at: restore.lift.ends_at,
            restored_at: restore.restored_at,
            signed_by: restore.signed_by.as_str().into(),
            ids: restore.lift.ids.clone(),
        }
    }
}

impl Entry {
    pub fn contains(&self, record: &Record) -> bool {
        match record {
            Record::Revocation(revocation) => {
                let terms = revocation.terms();
                self.revocations.iter().any(|held| held.terms == terms)
            }
            Record::Restore(restore) => {
                let key = restore.key();
                self.restores.iter().any(|held| held.key == key)
            }
        }
    }

    pub fn add(&mut self, record: &Record) {
        match record {
            Record::Revocation(revocation) => {
                self.revocations.push(Held { terms: revocation.terms(), is_lifted: false });
            }
            Record::Restore(restore) => self.restores.push(restore.into()),
        }
    }

    pub fn drop_ended(&mut self, through: i64) {
        let stays = |ends_at: Option<i64>| ends_at.is_none_or(|end| end > through);
        self.revocations.retain(|held| stays(held.terms.conditions.ends_at()));
        self.restores.retain(|held| stays(held.ends_at));
    }

    /// Works out afresh which revocations are lifted, so the order of arrival does not matter.
    pub fn apply_restores(
        &mut self,
        level: Level,
        target: &str,
        restore_keys: &BTreeSet<Box<str>>,
    ) {
        let honoured = || self.restores.iter().filter(|it| restore_keys.contains(&it.signed_by));
        for held in &mut self.revocations {
            held.is_lifted = held.terms.can_be_restored()
                && honoured().any(|restore| restore.ids.contains(&held.terms.id(level, target)));
        }
    }

    pub fn unlifted(&self) -> impl Iterator<Item = &Terms> + Clone {
        self.revocations.iter().filter(|held| !held.is_lifted).map(|held| &held.terms)
    }

    /// One for each different effect. An operator who repeats a command adds a record, and no effect.
    pub fn effects(&self) -> impl Iterator<Item = &Terms> {
        let all = self.unlifted();
        let is_first = move |(index, terms): &(usize, &Terms)| {
            !all.clone().take(*index).any(|earlier| earlier.has_same_effect(terms))
        };
        self.unlifted().enumerate().filter(is_first).map(|(_, terms)| terms)
    }

    /// Whether it holds nothing that is likely peculiar to its target, so that others may equal it.
    pub fn is_plain(&self) -> bool {
        let is_plain = |held: &Held| {
            let Conditions { until, issued_before, expiry, nonce, .. } = &held.terms.conditions;
            let is_lone = self.revocations.len() == 1;
            until.is_none()
                && issued_before.is_none()
                && expiry.is_none()
                && (*nonce == 0 || is_lone)
        };
        self.restores.is_empty() && self.revocations.iter().all(is_plain)
    }

    pub fn is_empty(&self) -> bool {
        self.revocations.is_empty() && self.restores.is_empty()
    }
}
