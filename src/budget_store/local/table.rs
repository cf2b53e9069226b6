//! One bounded table of accounts, in which each caller has a share.

use std::sync::Arc;

use dashmap::DashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::budget::account::Account;
use crate::budget::refusal;
use crate::budget::share::{Owner, Shares};
use crate::denial::Denial;
use crate::support::fingerprint::Fingerprint;

pub(super) struct Table {
    pub entries: DashMap<Fingerprint, Row, foldhash::fast::RandomState>,
    /// Locked only to add or remove an entry. To avoid deadlock, lock the entry's shard first.
    shares: Mutex<Shares<usize>>,
}

pub(super) struct Row {
    pub entry: Arc<Entry>,
    /// Kept apart from the entry, which every request reads.
    owner: Owner,
}

pub(super) struct Entry {
    pub account: Mutex<Account>,
    /// Allows one lease at a time, so that a crash forfeits at most one.
    pub leasing: Arc<tokio::sync::Mutex<()>>,
}

impl Table {
    pub fn new(capacity: usize) -> Self {
        Self { entries: DashMap::default(), shares: Mutex::new(Shares::new(capacity)) }
    }

    pub fn len(&self) -> usize {
        self.shares.lock().taken()
    }

    pub fn get(&self, id: Fingerprint) -> Option<Arc<Entry>> {
        self.entries.get(&id).map(|row| Arc::clone(&row.entry))
    }

    /// A full table refuses newcomers. Evicting instead would hand someone a fresh budget.
    pub fn get_or_insert(
        &self,
        id: Fingerprint,
        owner: impl FnOnce() -> Owner,
    ) -> Result<Arc<Entry>, Denial> {
        if let Some(entry) = self.get(id) {
            return Ok(entry);
        }
        std::hint::cold_path();
        let owner = owner();
        let row = self.entries.entry(id).or_try_insert_with(|| {
            self.shares.lock().take(owner, 1).map_err(refusal::no_room)?;
            let account = Mutex::new(Account::new(Instant::now()));
            let entry = Entry { account, leasing: Arc::default() };
            Ok::<_, Denial>(Row { entry: Arc::new(entry), owner })
        })?;
        Ok(Arc::clone(&row.entry))
    }

    /// Removes an account that no request holds, if `may_go` agrees.
    pub fn remove_if(&self, id: Fingerprint, may_go: impl FnOnce(&mut Account) -> bool) {
        self.entries.remove_if(&id, |_, row| self.release_if(row, may_go));
    }

    /// As [`Self::remove_if`], for every account.
    pub fn sweep(&self, may_go: impl Fn(Fingerprint, &mut Account) -> bool) {
        self.entries.retain(|id, row| !self.release_if(row, |account| may_go(*id, account)));
        if self.entries.capacity() > 4 * self.entries.len() {
            self.entries.shrink_to_fit();
        }
    }

    fn release_if(&self, row: &Row, may_go: impl FnOnce(&mut Account) -> bool) -> bool {
        let mut account = row.entry.account.lock();
        let goes = Arc::strong_count(&row.entry) == 1 && may_go(&mut account);
        if goes {
            self.shares.lock().release(row.owner, 1);
        }
        goes
    }
}
