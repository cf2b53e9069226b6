//! Budgets that one sidecar keeps for itself: in memory, with totals reserved on disk.

#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use dashmap::DashMap;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::account::{Account, Attempt, most_in_hand};
use super::window::MINUTE;
use super::{Demand, Used, ledger, refusal};
use crate::denial::{Denial, Reason};
use crate::fingerprint::Fingerprint;
use crate::prefetch::prefetch_at;
use crate::store::{self, Store, StoreError};
use crate::time::Moment;

pub struct Local {
    /// By `Payer`.
    tables: [Table; 3],
    of_peers: DashMap<Fingerprint, Table>,
    store: Store,
}

struct Table {
    entries: DashMap<Fingerprint, Arc<Entry>, foldhash::fast::RandomState>,
    /// `DashMap::len` locks every shard.
    count: AtomicUsize,
    capacity: usize,
}

struct Entry {
    account: Mutex<Account>,
    /// One lease at a time, or a crash could forfeit several.
    leasing: Arc<tokio::sync::Mutex<()>>,
    /// Set with the account locked. A bookmark may still reach it, and must not spend from it.
    is_swept: AtomicBool,
}

/// Where a token's account was last found, which saves looking it up.
#[derive(Default)]
pub struct Bookmark(Mutex<Weak<Entry>>);

impl Bookmark {
    pub fn prefetch(&self) {
        prefetch_at(self.0.lock().as_ptr().cast(), size_of::<Entry>());
    }
}

/// A spend that is given back when dropped, unless the upstream may have seen the request.
pub struct Spend<'a> {
    budgets: &'a Local,
    /// Kept only for a total, whose refund must find it however late. Letting go of it at the
    /// reply costs a cache miss.
    entry: Option<Arc<Entry>>,
    demand: Demand<'a>,
    spent_at: Instant,
    pub delivered: bool,
}

impl Local {
    pub fn new(store: Store, capacity: usize) -> Self {
        Self {
            tables: std::array::from_fn(|_| Table::new(capacity)),
            of_peers: DashMap::default(),
            store,
        }
    }

    fn in_table<T>(&self, demand: &Demand, use_it: impl FnOnce(&Table) -> T) -> T {
        let ours = &self.tables[demand.payer as usize];
        match demand.peer {
            Some(peer) => {
                std::hint::cold_path();
                use_it(&self.of_peers.entry(peer).or_insert_with(|| Table::new(ours.capacity)))
            }
            None => use_it(ours),
        }
    }

    fn known(&self, demand: &Demand) -> Option<Arc<Entry>> {
        self.in_table(demand, |table| table.entries.get(&demand.account).as_deref().cloned())
    }

    fn each_table(&self, mut visit: impl FnMut(&Table)) {
        self.tables.iter().for_each(&mut visit);
        self.of_peers.iter().for_each(|table| visit(&table));
    }

    #[inline(never)]
    fn look_up(&self, demand: &Demand, bookmark: Option<&Bookmark>) -> Result<Arc<Entry>, Denial> {
        let entry = self.in_table(demand, |table| table.entry(demand.account))?;
        if let Some(bookmark) = bookmark {
            *bookmark.0.lock() = Arc::downgrade(&entry);
        }
        Ok(entry)
    }

    /// `bookmark` must be that of the demand's account.
    pub async fn charge<'a>(
        &'a self,
        demand: Demand<'a>,
        bookmark: Option<&Bookmark>,
    ) -> Result<Spend<'a>, Denial> {
        let marked = bookmark.and_then(|bookmark| bookmark.0.lock().upgrade());
        let mut entry = marked.map_or_else(|| self.look_up(&demand, bookmark), Ok)?;
        loop {
            let attempt = {
                let mut account = entry.account.lock();
                if entry.is_swept.load(Relaxed) {
                    drop(account);
                    entry = self.look_up(&demand, bookmark)?;
                    continue;
                }
                let attempt = account.spend(&demand, Instant::now());
                if attempt.is_err() {
                    self.trim_lease(&demand, &mut account);
                }
                attempt?
            };
            match attempt {
                Attempt::Spent(spent_at) => {
                    let entry = demand.total.map(|_| entry);
                    return Ok(Spend { budgets: self, entry, demand, spent_at, delivered: false });
                }
                Attempt::NeedsLease => {
                    Box::pin(self.lease(&entry, &demand)).await.map_err(refusal::unrecorded)?
                }
            }
        }
    }

    async fn lease(&self, entry: &Arc<Entry>, demand: &Demand<'_>) -> Result<(), StoreError> {
        let turn = Arc::clone(&entry.leasing).lock_owned().await;
        let (id, expires_at, total) =
            (demand.account, demand.expires_at, demand.total.unwrap_or(0));
        {
            let account = entry.account.lock();
            if account.in_hand > 0 || account.used >= Some(total) {
                return Ok(());
            }
        }
        let (reply, outcome) = oneshot::channel();
        let entry = Arc::clone(entry);
        // Finished on the store's thread, so that a caller who hangs up cannot lose the lease.
        self.store.submit(
            move |db| ledger::lease(db, id, expires_at, total, most_in_hand(total).max(1)),
            move |lease| {
                let outcome = lease.map(|lease| entry.account.lock().receive(&lease));
                drop((turn, entry));
                _ = reply.send(outcome);
            },
        );
        outcome.await.unwrap_or_else(|_| Err(store::stopped()))
    }

    fn trim_lease(&self, demand: &Demand, account: &mut Account) {
        if let Some(total) = demand.total {
            self.give_back(demand.account, account.surplus(most_in_hand(total)));
        }
    }

    /// Called with the account locked, so that the ledger sees this before any later lease.
    fn give_back(&self, account: Fingerprint, calls: u64) {
        if calls > 0 {
            // If this fails the calls are forfeited, which is the safe side.
            self.store.submit(move |db| ledger::give_back(db, account, calls), drop);
        }
    }

    pub async fn used(&self, demand: &Demand<'_>) -> Result<Used, StoreError> {
        let (id, expires_at) = (demand.account, demand.expires_at);
        let (this_minute, used) = self.known(demand).map_or((0, None), |entry| {
            let mut account = entry.account.lock();
            (account.window.calls(Instant::now()), account.used)
        });
        let total = match used {
            Some(used) => used,
            None => self.store.run(move |db| ledger::reserved(db, id, expires_at)).await?,
        };
        Ok(Used { total, this_minute })
    }

    /// Drops every account that holds nothing worth remembering.
    pub fn sweep(&self) {
        self.each_table(|table| {
            table.entries.retain(|id, entry| {
                let mut account = entry.account.lock();
                // The time is read under the lock: a window takes a later call for a very old one.
                let keep = Arc::strong_count(entry) > 1 || !account.is_at_rest(Instant::now());
                if !keep {
                    entry.is_swept.store(true, Relaxed);
                    self.give_back(*id, account.surplus(0));
                    table.count.fetch_sub(1, Relaxed);
                }
                keep
            });
            if table.entries.capacity() > 4 * table.entries.len() {
                table.entries.shrink_to_fit();
            }
        });
    }

    pub async fn purge_totals(&self, expired_before: Moment) -> Result<(), StoreError> {
        self.store.run(move |db| ledger::purge(db, expired_before.seconds())).await
    }

    /// Returns all calls in hand to the ledger, so that a clean restart forfeits nothing.
    pub async fn close(&self) -> Result<(), StoreError> {
        // Leases still on their way land first.
        self.store.run(|_| Ok(())).await?;
        let in_hand = |entry: &Entry| entry.account.lock().surplus(0);
        let mut all = Vec::new();
        self.each_table(|table| {
            let held = table.entries.iter().map(|entry| (*entry.key(), in_hand(&entry)));
            all.extend(held.filter(|(_, calls)| *calls > 0));
        });
        self.store
            .run(move |db| {
                all.into_iter().try_for_each(|(id, calls)| ledger::give_back(db, id, calls))
            })
            .await
    }

    pub fn tracked(&self) -> usize {
        let mut count = 0;
        self.each_table(|table| count += table.count.load(Relaxed));
        count
    }
}

impl Table {
    fn new(capacity: usize) -> Self {
        Self { entries: DashMap::default(), count: AtomicUsize::new(0), capacity }
    }

    /// A full table refuses newcomers. Evicting instead would hand someone a fresh budget.
    fn entry(&self, id: Fingerprint) -> Result<Arc<Entry>, Denial> {
        if let Some(entry) = self.entries.get(&id) {
            return Ok(Arc::clone(&entry));
        }
        std::hint::cold_path();
        let entry = self.entries.entry(id).or_try_insert_with(|| {
            let one_more = |count| (count < self.capacity).then_some(count + 1);
            self.count.fetch_update(Relaxed, Relaxed, one_more).map_err(|_| {
                Reason::Unavailable
                    .because("too many budgets are being tracked; try again shortly")
                    .caused_by("limits.tracked_budgets is reached")
            })?;
            let account = Mutex::new(Account::new(Instant::now()));
            Ok::<_, Denial>(Arc::new(Entry {
                account,
                leasing: Arc::default(),
                is_swept: false.into(),
            }))
        });
        Ok(Arc::clone(&*entry?))
    }
}

impl Drop for Spend<'_> {
    fn drop(&mut self) {
        if !self.delivered {
            self.refund();
        }
    }
}

impl Spend<'_> {
    #[cold]
    fn refund(&mut self) {
        // A call keeps its account for a minute. One found later may be a new one.
        let same = || self.budgets.known(&self.demand).filter(|_| self.spent_at.elapsed() < MINUTE);
        if let Some(entry) = self.entry.take().or_else(same) {
            let mut account = entry.account.lock();
            account.refund(&self.demand, self.spent_at);
            self.budgets.trim_lease(&self.demand, &mut account);
        }
    }
}
