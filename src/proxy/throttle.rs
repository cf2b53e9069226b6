//! Slows an address that keeps sending bad tokens, before they cost a signature check each.
//!
//! Addresses share a fixed table by a keyed hash. governor would need a table that grows with the
//! attacker's addresses, and cannot be asked without spending.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use governor::Quota;
use tokio::time::Instant;

use crate::budget::network_of;

const SLOTS: usize = 1 << 16;

pub struct Throttle {
    /// For each slot, the nanoseconds from `origin` until its failures are all forgiven.
    forgiven_at: OnceLock<Box<[AtomicU64]>>,
    origin: Instant,
    hasher: RandomState,
}

impl Throttle {
    pub fn new() -> Self {
        Self { forgiven_at: OnceLock::new(), origin: Instant::now(), hasher: RandomState::new() }
    }

    fn slot(&self, client: IpAddr) -> (&AtomicU64, u64) {
        let slots =
            self.forgiven_at.get_or_init(|| (0..SLOTS).map(|_| AtomicU64::new(0)).collect());
        (
            &slots[self.hasher.hash_one(network_of(client)) as usize % SLOTS],
            self.origin.elapsed().as_nanos() as u64,
        )
    }

    /// How long until this address may have another token checked. `None` if it may now.
    pub fn wait(&self, client: IpAddr, quota: Quota) -> Option<Duration> {
        let (slot, now) = self.slot(client);
        let owed = Duration::from_nanos(slot.load(Relaxed).saturating_sub(now));
        let tolerated = quota.replenish_interval() * (quota.burst_size().get() - 1);
        (owed > tolerated).then(|| owed - tolerated)
    }

    pub fn note_failure(&self, client: IpAddr, quota: Quota) {
        let ((slot, now), cost) = (self.slot(client), quota.replenish_interval().as_nanos() as u64);
        slot.update(Relaxed, Relaxed, |at| at.max(now).saturating_add(cost));
    }
}
