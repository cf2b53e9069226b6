//! Budgets that one sidecar keeps for itself: in memory, with totals reserved on disk.

mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use dashmap::DashMap;
use tokio::sync::oneshot;
use tokio::time::Instant;

use self::table::{Entry, Table};
use super::{Used, ledger};
use crate::budget::account::{Account, Attempt, max_lease};
use crate::budget::share::Owner;
use crate::budget::window::MINUTE;
use crate::budget::{Demand, refusal};
use crate::denial::Denial;
use crate::support::fingerprint::Fingerprint;
use crate::support::store::{self, Store, StoreError};
use crate::support::time::Moment;

pub struct Local {
    /// One table for each kind of `Payer`.
    tables: [Table; 3],
    of_peers: DashMap<Fingerprint, Table>,
    pub capacity: usize,
    store: Store,
}

/// A spend that is given back when dropped, unless the upstream may have seen the request.
pub struct Spend<'a> {
    budgets: &'a Local,
    /// Held only if there is a total, so that even a late refund finds the account still there.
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
            capacity,
            store,
        }
    }

    fn in_table<T>(&self, demand: &Demand, use_it: impl FnOnce(&Table) -> T) -> T {
        match demand.peer {
            Some(peer) => {
                std::hint::cold_path();
                use_it(&self.of_peers.entry(peer).or_insert_with(|| Table::new(self.capacity)))
            }
            None => use_it(&self.tables[demand.payer as usize]),
        }
    }

    fn known(&self, demand: &Demand) -> Option<Arc<Entry>> {
        self.in_table(demand, |table| table.get(demand.account))
    }

    fn each_table(&self, mut visit: impl FnMut(&Table)) {
        for table in &self.tables {
            visit(table);
        }
        for table in self.of_peers.iter() {
            visit(&table);
        }
    }

    /// Refuses what [`Self::charge`] would refuse now for its budgets, and changes nothing.
    pub async fn check(&self, demand: &Demand<'_>) -> Result<(), Denial> {
        let is_total_known = |entry: &Arc<Entry>| entry.account.lock().used.is_some();
        let mut entry = self.known(demand);
        if demand.total.is_some() && !entry.as_ref().is_some_and(is_total_known) {
            // Let go of the entry while waiting, or a refused request that created it could not
            // remove it.
            drop(entry);
            let reserved = Box::pin(self.reserved(demand)).await.map_err(refusal::unrecorded)?;
            // Prefer the account if it got a lease meanwhile, since the ledger counts leased calls
            // as spent.
            entry = self.known(demand);
            if !entry.as_ref().is_some_and(is_total_known) {
                demand.check_possible(reserved)?;
            }
        }
        entry.map_or(Ok(()), |entry| entry.account.lock().check(demand, Instant::now()))
    }

    /// Spends one call. `owner` is called only if the account has to be created.
    pub async fn charge<'a>(
        &'a self,
        demand: Demand<'a>,
        owner: impl FnOnce() -> Owner,
    ) -> Result<Spend<'a>, Denial> {
        // While this is held, no sweep can remove the account.
        let entry = self.in_table(&demand, |table| table.get_or_insert(demand.account, owner))?;
        let denial = loop {
            let attempt = entry.account.lock().spend(&demand, Instant::now());
            match attempt {
                Ok(Attempt::Spent(spent_at)) => {
                    let entry = demand.total.map(|_| entry);
                    return Ok(Spend { budgets: self, entry, demand, spent_at, delivered: false });
                }
                Ok(Attempt::NeedsLease) => {
                    if let Err(error) = Box::pin(self.lease(&entry, &demand)).await {
                        break refusal::unrecorded(error);
                    }
                }
                Err(denial) => break denial,
            }
        };
        self.clean_up_after_refusal(&demand, entry);
        Err(denial)
    }

    /// Removes an account that only refused requests have touched.
    #[cold]
    fn clean_up_after_refusal(&self, demand: &Demand, entry: Arc<Entry>) {
        let is_unused = {
            let mut account = entry.account.lock();
            self.trim_lease(demand, &mut account);
            account.is_unused(Instant::now())
        };
        // Of several requests that hold the entry, the last one to let go removes it.
        drop(entry);
        if is_unused {
            let may_go =
                |account: &mut Account| self.close_if(demand.account, account, Account::is_unused);
            self.in_table(demand, |table| table.remove_if(demand.account, may_go));
        }
    }

    /// Returns an account's leased calls to the ledger if `may_go` agrees, and says whether it did.
    fn close_if(
        &self,
        id: Fingerprint,
        account: &mut Account,
        may_go: fn(&mut Account, Instant) -> bool,
    ) -> bool {
        // Read the time under the lock. The window's clock wraps, so a call recorded after the time
        // given would look very old.
        let goes = may_go(account, Instant::now());
        if goes {
            self.give_back(id, account.surplus(0));
        }
        goes
    }

    async fn lease(&self, entry: &Arc<Entry>, demand: &Demand<'_>) -> Result<(), StoreError> {
        let turn = Arc::clone(&entry.leasing).lock_owned().await;
        let id = demand.account;
        let expires_at = demand.expires_at;
        let total = demand.total.unwrap_or(0);
        {
            let account = entry.account.lock();
            if account.leased > 0 || account.used >= Some(total) {
                return Ok(());
            }
        }
        let (reply, outcome) = oneshot::channel();
        let entry = Arc::clone(entry);
        // Finished on the store's thread, so that a caller who hangs up cannot lose the lease.
        self.store.submit(
            move |db| ledger::lease(db, id, expires_at, total, max_lease(total).max(1)),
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
            self.give_back(demand.account, account.surplus(max_lease(total)));
        }
    }

    /// Called with the account locked, so that the ledger sees this before any later lease.
    fn give_back(&self, account: Fingerprint, calls: u64) {
        if calls > 0 {
            // If this fails the calls stay spent, so the budget is never exceeded.
            self.store.submit(move |db| ledger::give_back(db, account, calls), drop);
        }
    }

    async fn reserved(&self, demand: &Demand<'_>) -> Result<u64, StoreError> {
        let id = demand.account;
        let expires_at = demand.expires_at;
        self.store.run(move |db| ledger::reserved(db, id, expires_at)).await
    }

    pub async fn used(&self, demand: &Demand<'_>) -> Result<Used, StoreError> {
        let (this_minute, used) = self.known(demand).map_or((0, None), |entry| {
            let mut account = entry.account.lock();
            (account.window.calls(Instant::now()), account.used)
        });
        let total = match used {
            Some(used) => used,
            None => self.reserved(demand).await?,
        };
        Ok(Used { total, this_minute })
    }

    /// Drops every account that holds nothing worth remembering.
    pub fn sweep(&self) {
        self.each_table(|table| {
            table.sweep(|id, account| self.close_if(id, account, Account::is_idle));
        });
    }

    pub async fn purge_totals(&self, expired_before: Moment) -> Result<(), StoreError> {
        self.store.run(move |db| ledger::purge(db, expired_before.seconds())).await
    }

    /// Returns all leased calls to the ledger, so that a clean restart forfeits nothing.
    pub async fn close(&self) -> Result<(), StoreError> {
        // Jobs run in order, so this empty one waits for the leases that are still being written.
        self.store.run(|_| Ok(())).await?;
        let leased = |entry: &Entry| entry.account.lock().surplus(0);
        let mut all = Vec::new();
        self.each_table(|table| {
            let held = table.entries.iter().map(|row| (*row.key(), leased(&row.entry)));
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
        self.each_table(|table| count += table.len());
        count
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
    /// Takes the spend back because the request was refused, and leaves no account for it.
    pub fn cancel(self) {
        let budgets = self.budgets;
        let demand = self.demand;
        drop(self);
        if let Some(entry) = budgets.known(&demand) {
            budgets.clean_up_after_refusal(&demand, entry);
        }
    }

    #[cold]
    fn refund(&mut self) {
        // A call keeps its account alive for a minute. After that the account may have been
        // replaced by a new one, which must not get the refund.
        let same = || self.budgets.known(&self.demand).filter(|_| self.spent_at.elapsed() < MINUTE);
        if let Some(entry) = self.entry.take().or_else(same) {
            let mut account = entry.account.lock();
            account.refund(&self.demand, self.spent_at);
            self.budgets.trim_lease(&self.demand, &mut account);
        }
    }
}
