//! Slows whoever keeps trying: an address that sends bad tokens, or a client that guesses secrets.
//!
//! Keys share a fixed table by a keyed hash. governor would need a table that grows with the
//! attacker's keys, and cannot be asked without spending.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use governor::Quota;
use tokio::time::Instant;

const SLOTS: usize = 1 << 16;

pub struct Throttle {
    /// For each slot, the nanoseconds from `origin` until its attempts are all forgiven.
    forgiven_at: OnceLock<Box<[AtomicU64]>>,
    origin: Instant,
    hasher: RandomState,
}

impl Throttle {
    pub fn new() -> Self {
        Self { forgiven_at: OnceLock::new(), origin: Instant::now(), hasher: RandomState::new() }
    }

    fn slot(&self, key: impl Hash) -> (&AtomicU64, u64) {
        let slots =
            self.forgiven_at.get_or_init(|| (0..SLOTS).map(|_| AtomicU64::new(0)).collect());
        (
            &slots[self.hasher.hash_one(key) as usize % SLOTS],
            self.origin.elapsed().as_nanos() as u64,
        )
    }

    /// How long until this key may make another attempt. `None` if it may now.
    #[inline(never)]
    pub fn wait(&self, key: impl Hash, quota: Quota) -> Option<Duration> {
        let (slot, now) = self.slot(key);
        excess(slot.load(Relaxed), now, quota)
    }

    /// Counts an attempt, whether or not it was allowed.
    #[inline(never)]
    pub fn note_failure(&self, key: impl Hash, quota: Quota) {
        let (slot, now) = self.slot(key);
        slot.update(Relaxed, Relaxed, |at| after_one_more(at, now, quota));
    }

    /// Counts an attempt if it is allowed, and says whether it is.
    pub fn admits(&self, key: impl Hash, quota: Quota) -> bool {
        let (slot, now) = self.slot(key);
        let count = |at| excess(at, now, quota).is_none().then(|| after_one_more(at, now, quota));
        slot.fetch_update(Relaxed, Relaxed, count).is_ok()
    }
}

fn excess(forgiven_at: u64, now: u64, quota: Quota) -> Option<Duration> {
    let owed = Duration::from_nanos(forgiven_at.saturating_sub(now));
    let tolerated = quota.replenish_interval() * (quota.burst_size().get() - 1);
    (owed > tolerated).then(|| owed - tolerated)
}

fn after_one_more(forgiven_at: u64, now: u64, quota: Quota) -> u64 {
    forgiven_at.max(now).saturating_add(quota.replenish_interval().as_nanos() as u64)
}

/// `burst` at once, and then one every so many milliseconds.
pub fn quota(every_ms: u64, burst: u32) -> governor::Quota {
    let burst = burst.try_into().unwrap_or(std::num::NonZeroU32::MIN);
    let quota = governor::Quota::with_period(Duration::from_millis(every_ms));
    quota.unwrap_or(governor::Quota::per_second(burst)).allow_burst(burst)
}
