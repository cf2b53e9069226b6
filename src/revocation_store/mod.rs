//! The revocations in force: the set in memory, kept in step with its copy on disk.

mod table;

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tokio::sync::broadcast;
use tracing::info;

pub use self::table::load;
use crate::audit::{Audit, EventClass, Kind};
use crate::audit::{Event, Outcome};
use crate::revocation::summary::Selection;
use crate::revocation::{Level, Revocation, RevocationSet};
use crate::support::fingerprint::Fingerprint;
use crate::support::store::{Store, StoreError};

/// Past this many unsent revocations, peers are told to reconcile instead.
const PUBLISH_BACKLOG: usize = 512;

pub struct Revocations {
    set: RevocationSet,
    store: Store,
    pub audit: Audit,
    /// In force here, but not yet on disk. Oldest first.
    unsaved: Mutex<Vec<Revocation>>,
    saving: tokio::sync::Mutex<()>,
    unpublished: broadcast::Sender<Revocation>,
}

impl Revocations {
    pub fn new(set: RevocationSet, store: Store, audit: Audit) -> Self {
        Self {
            set,
            store,
            audit,
            unsaved: Mutex::default(),
            saving: tokio::sync::Mutex::default(),
            unpublished: broadcast::Sender::new(PUBLISH_BACKLOG),
        }
    }

    pub fn set(&self) -> &RevocationSet {
        &self.set
    }

    /// Puts a revocation in force at once, even if the disk is full. False if it already was.
    /// It may be acknowledged only after [`Self::save`].
    pub fn apply(&self, revocation: Revocation) -> bool {
        let is_new = self.insert(revocation.clone());
        if is_new {
            self.audit.record(audit_event(&revocation));
            _ = self.unpublished.send(revocation);
        }
        is_new
    }

    /// As [`Self::apply`], for a feed: with a line in the log.
    pub fn learn(&self, revocation: Revocation) {
        let is_new = revocation.is_within_bounds() && !self.set.contains(&revocation);
        if !is_new {
            return;
        }
        let revocation = revocation.without_token_in_reason();
        if self.apply_from_peer(revocation.clone()) {
            let Revocation { level, target, reach, source, .. } = &revocation;
            info!(kind = level.name(), revoked = target, %reach, source, "revocation learnt from a feed");
            _ = self.unpublished.send(revocation);
        }
    }

    /// Subscribes to each new revocation that did not come from the fleet.
    pub fn subscribe(&self) -> broadcast::Receiver<Revocation> {
        self.unpublished.subscribe()
    }

    /// As [`Self::apply`], but it is not published again, and its audit record is rate-limited.
    pub fn apply_from_peer(&self, revocation: Revocation) -> bool {
        let revocation = revocation.without_token_in_reason();
        let is_new = self.insert(revocation.clone());
        if is_new {
            let counted_as = (Kind::Revocation, revocation.level.name());
            self.audit
                .record_or_count(EventClass::Revocations, counted_as, || audit_event(&revocation));
        }
        is_new
    }

    fn insert(&self, revocation: Revocation) -> bool {
        // Held throughout, so that whoever finds the revocation known also finds it queued.
        let mut unsaved = self.unsaved.lock();
        let is_new = self.set.insert(&revocation);
        if is_new {
            unsaved.push(revocation);
        }
        is_new
    }

    /// `Ok` once everything applied so far is on disk. What fails is kept for the next call.
    pub async fn save(&self) -> Result<(), StoreError> {
        let _turn = self.saving.lock().await;
        let batch = self.unsaved.lock().clone();
        let count = batch.len();
        if count > 0 {
            self.store.run(move |db| table::insert(db, &batch)).await?;
            let mut unsaved = self.unsaved.lock();
            *unsaved = unsaved.split_off(count);
        }
        Ok(())
    }

    pub fn unsaved(&self) -> usize {
        self.unsaved.lock().len()
    }

    /// The lowest `limit` ids on disk from `first` to `last`.
    pub async fn ids(
        &self,
        selection: Selection,
        first: Fingerprint,
        last: Fingerprint,
        limit: usize,
    ) -> Result<Vec<Fingerprint>, StoreError> {
        self.store.run(move |db| table::ids(db, selection, first, last, limit)).await
    }

    /// Up to `limit` revocations from `first` to `last` whose ids are not in the sorted list `has`,
    /// and the last id that they account for.
    pub async fn missing(
        &self,
        selection: Selection,
        first: Fingerprint,
        last: Fingerprint,
        has: Vec<Fingerprint>,
        limit: usize,
    ) -> Result<(Vec<Revocation>, Fingerprint), StoreError> {
        // Include unsaved revocations, so that they reach peers even when the disk is full.
        let mut found: BTreeMap<_, _> = (self.unsaved.lock().iter())
            .filter(|revocation| selection.includes(revocation))
            .map(|revocation| (revocation.id(), revocation))
            .filter(|(id, _)| (first..=last).contains(id) && has.binary_search(id).is_err())
            .map(|(id, revocation)| (id, revocation.clone()))
            .collect();
        self.store
            .run(move |db| {
                let ids = table::ids(db, selection, first, last, has.len() + limit)?;
                for id in ids.into_iter().filter(|id| has.binary_search(id).is_err()).take(limit) {
                    found.insert(id, table::get(db, id)?);
                }
                let through = found.keys().nth(limit - 1).copied().unwrap_or(last);
                Ok((found.into_values().take(limit).collect(), through))
            })
            .await
    }

    pub async fn page(&self, after: i64, limit: u32) -> Result<Vec<(i64, Revocation)>, StoreError> {
        self.store.run(move |db| table::page(db, after, limit)).await
    }
}

/// The audit event. It repeats the target as a token, subject or task, so that searches find it.
fn audit_event(revocation: &Revocation) -> Event {
    let target_if = |level| (revocation.level == level).then_some(revocation.target.as_str());
    Event::new(Kind::Revocation, Outcome::Success)
        .text("level", revocation.level.name())
        .text("target", &*revocation.target)
        .text("token_id", target_if(Level::Token))
        .text("subject", target_if(Level::Agent).or(target_if(Level::Chain)))
        .text("task_id", target_if(Level::Task))
        .value("reach", &revocation.reach)
        .text("source", &*revocation.source)
        .text("signed_by", revocation.signed_by())
        .text("detail", revocation.reason.as_deref())
}
