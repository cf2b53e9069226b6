//! A route's `rate_limit`, on governor.

use std::num::NonZeroU32;
use std::time::Duration;

use governor::middleware::NoOpMiddleware;
use governor::state::{InMemoryState, NotKeyed};
use governor::{Quota, RateLimiter};
use tokio::time::Instant;

use crate::fingerprint::Fingerprint;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RouteRate {
    /// Stays the same for as long as the route's name and quota do.
    pub(super) id: Fingerprint,
    pub(super) quota: Quota,
}

impl RouteRate {
    /// `None` if the rate is beyond one call a nanosecond, or the burst takes years to refill.
    pub fn new(route: &str, calls: NonZeroU32, per: Duration, burst: NonZeroU32) -> Option<Self> {
        let quota = Quota::with_period(per / calls.get())?.allow_burst(burst);
        if quota.replenish_interval().checked_mul(burst.get())? > Duration::from_hours(366 * 24) {
            return None;
        }
        let id = Fingerprint::of(&[route, &format!("{calls} {} {burst}", per.as_secs())]);
        Some(Self { id, quota })
    }
}

/// One caller's standing against one route's rate.
pub(super) struct Bucket {
    pub id: Fingerprint,
    limiter: RateLimiter<NotKeyed, InMemoryState, TokioClock, NoOpMiddleware<std::time::Instant>>,
    /// governor cannot be asked without spending, so its last refusal is remembered.
    blocked_until: Instant,
    /// From then on the bucket equals a new one, and may be dropped.
    pub full_at: Instant,
}

impl Bucket {
    pub fn new(rate: &RouteRate, now: Instant) -> Self {
        let limiter = RateLimiter::direct_with_clock(rate.quota, TokioClock);
        Self { id: rate.id, limiter, blocked_until: now, full_at: now }
    }

    pub fn known_wait(&self, now: Instant) -> Option<Duration> {
        (now < self.blocked_until).then(|| self.blocked_until - now)
    }

    /// Takes one call, or says how long to wait for it.
    pub fn take(&mut self, rate: &RouteRate, now: Instant) -> Result<(), Duration> {
        if let Err(refusal) = self.limiter.check() {
            self.blocked_until = refusal.earliest_possible().into();
            return Err(self.blocked_until - now);
        }
        self.full_at = self.full_at.max(now) + rate.quota.replenish_interval();
        Ok(())
    }
}

/// The clock that tests can pause.
struct TokioClock;

impl governor::clock::Clock for TokioClock {
    type Instant = std::time::Instant;

    fn now(&self) -> Self::Instant {
        Instant::now().into_std()
    }
}
