//! Rate limits on the events that outsiders can cause at will, so that they cannot fill the log.

use std::hash::{BuildHasher, RandomState};

use governor::{DefaultDirectRateLimiter as RateLimit, RateLimiter};

use crate::support::throttle::quota;

/// Each class has its own rate limit, so that a flood of one cannot hide the events of another.
#[derive(Clone, Copy)]
pub enum EventClass<'a> {
    Unauthenticated,
    /// A refusal of an authenticated caller with this subject.
    Caller(&'a str),
    AdminPort,
    UpstreamFailures,
    Cuts,
    Revocations,
    /// Apart from revocations, so that a flood of those cannot hide one.
    Restores,
}

pub(super) struct RateLimits {
    by_kind: [RateLimit; 7],
    /// Lets other callers' events be recorded when one caller has used up the limit that they
    /// share.
    by_subject: [RateLimit; 64],
    hasher: RandomState,
}

impl RateLimits {
    pub fn new() -> Self {
        Self {
            by_kind: [500, 500, 100, 100, 500, 10_000, 1000]
                .map(|burst| RateLimiter::direct(quota(200, burst))),
            by_subject: std::array::from_fn(|_| RateLimiter::direct(quota(10_000, 10))),
            hasher: RandomState::new(),
        }
    }

    pub fn admit(&self, class: EventClass) -> bool {
        let (kind, subject) = match class {
            EventClass::Unauthenticated => (0, None),
            EventClass::Caller(subject) => (1, Some(subject)),
            EventClass::AdminPort => (2, None),
            EventClass::UpstreamFailures => (3, None),
            EventClass::Cuts => (4, None),
            EventClass::Revocations => (5, None),
            EventClass::Restores => (6, None),
        };
        let own = |subject| {
            &self.by_subject[self.hasher.hash_one(subject) as usize % self.by_subject.len()]
        };
        self.by_kind[kind].check().is_ok() || subject.is_some_and(|it| own(it).check().is_ok())
    }
}
