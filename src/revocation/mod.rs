//! Revocations: the set in memory, its copy on disk, and the feeds that add to it.
//!
//! None is ever forgotten, because an id does not tell how long its token lives.

pub mod event;
pub mod feed;
mod record;
mod set;
mod table;

use parking_lot::Mutex;

pub use self::record::{LONGEST_REASON, LONGEST_TARGET, Level, Reach, Revocation};
pub use self::set::{Marks, RevocationSet};
pub use self::table::load;
use crate::store::{Store, StoreError};

pub struct Revocations {
    set: RevocationSet,
    store: Store,
    /// In force here, but not yet on disk. Oldest first.
    unsaved: Mutex<Vec<Revocation>>,
    saving: tokio::sync::Mutex<()>,
}

impl Revocations {
    pub fn new(set: RevocationSet, store: Store) -> Self {
        Self { set, store, unsaved: Mutex::default(), saving: tokio::sync::Mutex::default() }
    }

    pub fn set(&self) -> &RevocationSet {
        &self.set
    }

    /// Puts a revocation in force at once, even if the disk is full. False if it already was.
    /// It may be acknowledged only after [`Self::save`].
    pub fn apply(&self, revocation: Revocation) -> bool {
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

    pub async fn page(&self, after: i64, limit: u32) -> Result<Vec<(i64, Revocation)>, StoreError> {
        self.store.run(move |db| table::page(db, after, limit)).await
    }
}
