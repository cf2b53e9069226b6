//! One token's budgets in memory. All of them are checked before any is spent.

use std::time::Duration;

use smallvec::SmallVec;
use tokio::time::Instant;

use super::Demand;
use super::rate::Bucket;
use super::refusal::{over_route_rate, over_token_rate, spent};
use super::window::Window;
use crate::denial::Denial;

/// How long unused leased calls are kept before they go back to the ledger.
const LEASE_IDLE: Duration = Duration::from_secs(30);

pub struct Account {
    pub window: Window,
    buckets: SmallVec<[Bucket; 1]>,
    /// Calls made against the total. Unknown until the ledger has been read.
    pub used: Option<u64>,
    /// What `used` was when the ledger was first read.
    used_at_first: u64,
    /// Calls reserved in the ledger and not yet made.
    pub leased: u64,
    last_call: Instant,
}

/// Calls that the ledger has reserved for this sidecar.
pub struct Lease {
    pub reserved_before: u64,
    pub calls: u64,
}

pub enum Attempt {
    Spent(Instant),
    NeedsLease,
}

/// The most calls to lease at once, which a crash would forfeit: 5% of the total, capped at what is
/// enough to make disk writes rare.
pub fn max_lease(total: u64) -> u64 {
    (total / 20).min(100_000)
}

impl Account {
    pub fn new(now: Instant) -> Self {
        Self {
            window: Window::new(now),
            buckets: SmallVec::new(),
            used: None,
            used_at_first: 0,
            leased: 0,
            last_call: now,
        }
    }

    /// Refuses a call that the budgets have no room for, and spends nothing.
    pub fn check(&mut self, demand: &Demand, now: Instant) -> Result<(), Denial> {
        self.check_token(demand, now)?;
        let wait = demand.rate.and_then(|rate| {
            self.buckets.iter().find(|bucket| bucket.id == rate.id)?.wait(rate, now)
        });
        wait.map_or(Ok(()), |wait| Err(over_route_rate(wait)))
    }

    fn check_token(&mut self, demand: &Demand, now: Instant) -> Result<(), Denial> {
        if let (Some(total), Some(used)) = (demand.total, self.used)
            && used >= total
        {
            return Err(spent(total));
        }
        if let Some(limit) = demand.per_minute
            && let Some(wait) = self.window.wait(limit, now)
        {
            return Err(over_token_rate(limit, wait));
        }
        Ok(())
    }

    pub fn spend(&mut self, demand: &Demand, now: Instant) -> Result<Attempt, Denial> {
        if demand.total.is_some() && self.leased == 0 {
            return self.check(demand, now).map(|()| Attempt::NeedsLease);
        }
        self.check_token(demand, now)?;
        // The route's rate is checked last, because governor cannot check without spending.
        if let Some(rate) = demand.rate {
            let known = self.buckets.iter().position(|bucket| bucket.id == rate.id);
            let index = known.unwrap_or_else(|| {
                self.buckets.push(Bucket::new(rate, now));
                self.buckets.len() - 1
            });
            self.buckets[index].take(rate, now).map_err(over_route_rate)?;
        }
        if demand.per_minute.is_some() {
            self.window.record(now);
        }
        if demand.total.is_some() {
            self.leased -= 1;
            self.used = self.used.map(|used| used + 1);
            self.last_call = now;
        }
        Ok(Attempt::Spent(now))
    }

    /// Undoes a spend. A route's rate is not given back: governor has no way to.
    pub fn refund(&mut self, demand: &Demand, spent_at: Instant) {
        if demand.per_minute.is_some() {
            self.window.cancel(spent_at);
        }
        if demand.total.is_some() {
            self.leased += 1;
            self.used = self.used.map(|used| used.saturating_sub(1));
        }
    }

    pub fn receive(&mut self, lease: &Lease) {
        if self.used.is_none() {
            self.used_at_first = lease.reserved_before;
        }
        // Calls that the ledger counts and we do not were forfeited earlier, so they count as used.
        if self.used.is_none() || lease.calls == 0 && self.leased == 0 {
            self.used = Some(lease.reserved_before);
        }
        self.leased += lease.calls;
    }

    /// Removes the leased calls beyond `keep`, and returns how many to give back to the ledger.
    pub fn surplus(&mut self, keep: u64) -> u64 {
        let surplus = self.leased.saturating_sub(keep);
        self.leased -= surplus;
        surplus
    }

    /// Whether a new account, after reading the ledger, would behave just like this one.
    pub fn is_idle(&mut self, now: Instant) -> bool {
        self.are_rates_unused(now) && (self.used.is_none() || self.last_call + LEASE_IDLE <= now)
    }

    /// Whether no call that was made through this account counts against anything.
    pub fn is_unused(&mut self, now: Instant) -> bool {
        self.are_rates_unused(now) && self.used.is_none_or(|used| used == self.used_at_first)
    }

    fn are_rates_unused(&mut self, now: Instant) -> bool {
        self.window.calls(now) == 0 && self.buckets.iter().all(|bucket| bucket.full_at <= now)
    }
}
