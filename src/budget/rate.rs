//! A route's `rate_limit`, on governor.

use std::cell::Cell;
use std::time::Duration;

use governor::middleware::NoOpMiddleware;
use governor::state::{InMemoryState, NotKeyed};
use governor::{Quota, RateLimiter};
use tokio::time::Instant;

use crate::support::fingerprint::Fingerprint;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RouteRate {
    /// Stays the same for as long as the route's name and quota do.
    pub id: Fingerprint,
    pub quota: Quota,
}

impl RouteRate {
    pub fn new(route: &str, quota: Quota) -> Self {
        let terms = format!("{} {}", quota.replenish_interval().as_nanos(), quota.burst_size());
        Self { id: Fingerprint::of(&[route, &terms]), quota }
    }
}

/// One caller's token bucket for one route's rate.
pub(super) struct Bucket {
    pub id: Fingerprint,
    limiter: RateLimiter<NotKeyed, InMemoryState, GivenTime, NoOpMiddleware<std::time::Instant>>,
    /// When the bucket will be full again. From then on it equals a new one, and may be dropped.
    pub full_at: Instant,
}

impl Bucket {
    #[cold]
    pub fn new(rate: &RouteRate, now: Instant) -> Self {
        let limiter = RateLimiter::direct_with_clock(rate.quota, GivenTime(Cell::new(now)));
        Self { id: rate.id, limiter, full_at: now }
    }

    /// How long until a call fits. `None` if it fits now. governor cannot be asked without
    /// spending, so this follows from when the bucket will be full.
    pub fn wait(&self, rate: &RouteRate, now: Instant) -> Option<Duration> {
        let owed = self.full_at.saturating_duration_since(now);
        let tolerated =
            rate.quota.replenish_interval().saturating_mul(rate.quota.burst_size().get() - 1);
        (owed > tolerated).then(|| owed - tolerated)
    }

    /// Takes one call, or says how long to wait for it.
    pub fn take(&mut self, rate: &RouteRate, now: Instant) -> Result<(), Duration> {
        self.limiter.clock().0.set(now);
        if let Err(refusal) = self.limiter.check() {
            return Err(Instant::from(refusal.earliest_possible()) - now);
        }
        self.full_at = self.full_at.max(now) + rate.quota.replenish_interval();
        Ok(())
    }
}

/// A clock for governor that shows the time passed in, so that all budgets use the same instant.
struct GivenTime(Cell<Instant>);

impl governor::clock::Clock for GivenTime {
    type Instant = std::time::Instant;

    fn now(&self) -> Self::Instant {
        self.0.get().into_std()
    }
}
