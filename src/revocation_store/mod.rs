//! The revocations in force: the set in memory, kept in step with its copy on disk.

mod audit_event;
#[cfg(test)]
mod steady_load;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::broadcast;
use tokio::time::Instant;
use tracing::info;

pub use self::table::load;
use crate::audit::{Audit, EventClass};
use crate::revocation::summary::View;
use crate::revocation::{Conditions, Dropped, Level, Record, Revocation, RevocationSet};
use crate::support::fingerprint::Fingerprint;
use crate::support::store::{Store, StoreError};
use crate::support::time::Moment;

/// Past this many unsent records, peers are told to reconcile instead.
const PUBLISH_BACKLOG: usize = 512;

/// While nothing is dropped, the horizon is saved this often. A crash sets it back by no more.
const HORIZON_SAVE_INTERVAL: Duration = Duration::from_secs(60);

pub struct Revocations {
    set: Arc<RevocationSet>,
    store: Store,
    pub audit: Audit,
    /// In force here, but not yet on disk. Oldest first.
    unsaved: Mutex<Vec<Record>>,
    saving: tokio::sync::Mutex<Saved>,
    published: broadcast::Sender<Record>,
    usual_nonce: OnceLock<u64>,
}

/// How far the disk is behind the set in dropping.
struct Saved {
    dropped: Dropped,
    /// The rows that end by this time are yet to be deleted.
    delete_through: Option<i64>,
}

/// What `status` and the metrics say of the set.
#[derive(Serialize)]
pub struct Report {
    /// Those in force.
    pub revocations: usize,
    /// With restores, repeats and what has lately ended.
    pub revocation_records: usize,
    pub unsaved_revocations: usize,
    /// How much longer than needed the records that end are being kept.
    pub retention_lag_seconds: u64,
}

impl Revocations {
    pub fn new(set: RevocationSet, store: Store, audit: Audit) -> Self {
        let dropped = set.dropped();
        let delete_through = set.drop_ended(Moment::now(), Instant::now());
        Self {
            set: Arc::new(set),
            store,
            audit,
            unsaved: Mutex::default(),
            saving: tokio::sync::Mutex::new(Saved { dropped, delete_through }),
            published: broadcast::Sender::new(PUBLISH_BACKLOG),
            usual_nonce: OnceLock::new(),
        }
    }

    pub fn set(&self) -> &RevocationSet {
        &self.set
    }

    /// The nonce for an operator's revocation. Those of new targets share one while this process
    /// runs, which lets the set share their memory.
    pub fn nonce_for(&self, level: Level, target: &str) -> anyhow::Result<u64> {
        let fresh = Conditions::random_nonce()?;
        Ok(if self.set.knows(level, target) {
            fresh
        } else {
            *self.usual_nonce.get_or_init(|| fresh)
        })
    }

    /// Puts a record in force at once, even if the disk is full. False if the set already has it.
    /// It may be acknowledged only after [`Self::save`].
    pub fn apply(&self, record: impl Into<Record>) -> bool {
        let record = record.into();
        let is_new = self.insert(&record);
        if is_new {
            self.audit.record(audit_event::of(&record));
            _ = self.published.send(record);
        }
        is_new
    }

    /// As [`Self::apply`], for a feed, which may report the same thing many times.
    pub fn learn(&self, revocation: Revocation) {
        let Conditions { expiry, nonce, .. } = &revocation.conditions;
        // Each report of such a token would otherwise be a record, since they end at different times.
        let is_known =
            expiry.is_some() && *nonce == 0 && !self.set.twins_of(&revocation).is_empty();
        let record = Record::from(revocation).without_token_in_reason();
        if is_known || !record.is_within_bounds() || !self.apply_from_peer(&record) {
            return;
        }
        if let Record::Revocation(Revocation { level, target, reach, source, .. }) = &record {
            info!(kind = level.name(), revoked = target, %reach, source, "revocation learnt from a feed");
        }
        _ = self.published.send(record);
    }

    /// Subscribes to each new record that did not come from the fleet.
    pub fn subscribe(&self) -> broadcast::Receiver<Record> {
        self.published.subscribe()
    }

    /// As [`Self::apply`], but it is not published again, and its audit record is rate-limited.
    pub fn apply_from_peer(&self, record: &Record) -> bool {
        if let Record::Revocation(revocation) = record
            && let Some(again) = self.set.made_again(revocation)
        {
            self.apply(again);
        }
        let is_new = self.insert(record);
        if is_new {
            let counted_as = (audit_event::kind(record), record.target().0.name());
            let class = match record {
                Record::Revocation(_) => EventClass::Revocations,
                Record::Restore(_) => EventClass::Restores,
            };
            self.audit.record_or_count(class, counted_as, || audit_event::of(record));
        }
        is_new
    }

    fn insert(&self, record: &Record) -> bool {
        // Held throughout, so that whoever finds the record known also finds it queued.
        let mut unsaved = self.unsaved.lock();
        let is_new = self.set.insert(record);
        if is_new {
            unsaved.push(record.clone());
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

    /// Drops the records that have ended, from memory and then from the disk. With `is_last`, the
    /// horizon is saved however little it has moved.
    pub async fn drop_ended(
        &self,
        wall: Moment,
        now: Instant,
        is_last: bool,
    ) -> Result<(), StoreError> {
        let mut saved = self.saving.lock().await;
        saved.delete_through = self.set.drop_ended(wall, now).or(saved.delete_through);
        let dropped = self.set.dropped();
        let delete_through = saved.delete_through;
        let interval = HORIZON_SAVE_INTERVAL.as_secs() as i64;
        let is_due = is_last
            || delete_through.is_some()
            || dropped.latest_expiry != saved.dropped.latest_expiry
            || dropped.horizon > saved.dropped.horizon.map(|horizon| horizon + interval);
        if is_due {
            self.store.run(move |db| table::save_dropped(db, dropped, delete_through)).await?;
            *saved = Saved { dropped, delete_through: None };
        }
        Ok(())
    }

    pub fn unsaved(&self) -> usize {
        self.unsaved.lock().len()
    }

    pub fn report(&self) -> Report {
        Report {
            revocations: self.set.in_force(Moment::now()),
            revocation_records: self.set.records(),
            unsaved_revocations: self.unsaved(),
            retention_lag_seconds: self.set.lag().as_secs(),
        }
    }

    fn left_out_of(&self, view: View) -> BTreeSet<Fingerprint> {
        match view {
            View::Version1(_) => self.set.lifted_keys(),
            View::EndingAfter(..) => BTreeSet::new(),
        }
    }

    /// The lowest `limit` keys of the view on disk, from `first` to `last`.
    pub async fn keys(
        &self,
        view: View,
        range: (Fingerprint, Fingerprint),
        limit: usize,
    ) -> Result<Vec<Fingerprint>, StoreError> {
        let lifted = self.left_out_of(view);
        let keys = self.store.run(move |db| table::keys(db, view, &lifted, range, limit)).await?;
        Ok(keys.into_iter().map(|(key, _)| key).collect())
    }

    /// Up to `limit` records of the view in this range whose keys are not in the sorted list `has`,
    /// and the last key that they account for.
    pub async fn missing(
        &self,
        view: View,
        (first, last): (Fingerprint, Fingerprint),
        has: Vec<Fingerprint>,
        limit: usize,
    ) -> Result<(Vec<Record>, Fingerprint), StoreError> {
        let lifted = self.left_out_of(view);
        // What a full disk refused must spread all the same.
        let mut found = BTreeMap::new();
        for record in self.unsaved.lock().iter().filter(|record| !lifted.contains(&record.key())) {
            let is_wanted =
                |key: &_| (first..=last).contains(key) && has.binary_search(key).is_err();
            if let Some(key) = record.key_in(view).filter(is_wanted) {
                found.insert(key, record.clone());
            }
        }
        self.store
            .run(move |db| {
                let keys = table::keys(db, view, &lifted, (first, last), has.len() + limit)?;
                let lacking = keys.into_iter().filter(|(key, _)| has.binary_search(key).is_err());
                for (key, row_key) in lacking.take(limit) {
                    found.insert(key, table::get(db, row_key)?);
                }
                let through = found.keys().nth(limit - 1).copied().unwrap_or(last);
                Ok((found.into_values().take(limit).collect(), through))
            })
            .await
    }

    /// Up to `limit` revocations in force, after position `after`, oldest first and each
    /// with its position. Of several with the same effect, it gives one.
    pub async fn page(
        &self,
        after: i64,
        limit: usize,
    ) -> Result<Vec<(i64, Revocation)>, StoreError> {
        let set = Arc::clone(&self.set);
        let now = Moment::now();
        let is_wanted = move |revocation: &_| set.is_listed(revocation, now);
        self.store.run(move |db| table::page(db, after, limit, is_wanted)).await
    }

    /// The revocation with this id, whether or not it is in force.
    pub async fn find(&self, id: Fingerprint) -> Result<Option<Revocation>, StoreError> {
        self.store.run(move |db| table::find(db, id)).await
    }
}
