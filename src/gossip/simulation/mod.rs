//! A fleet in one thread, on simulated clocks, with every choice drawn from a seed.
//!
//! The set, the reconciler and the answer to a greeting are the real ones. The disk, the links and
//! gossipsub are stand-ins. docs/simulation.md says what is checked.

mod fact;
mod fleet;
mod model;
mod network;
mod old_fault;
mod scenario;
mod sidecar;
mod tests;

/// Sidecars are numbered by their host. Each run has a new identity, as on a real link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct PeerId {
    host: usize,
    run: u32,
}

/// The first check that failed.
#[derive(Debug)]
struct Violation {
    rule: Rule,
    detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Rule {
    SetsConverge,
    NothingInForceIsLost,
    NothingComesBack,
    NobodyIsLockedOut,
    WhatHasEndedIsDropped,
    NotReadyEarly,
    LossIsReported,
    JoinersTurnReady,
}

type Checked<T = ()> = Result<T, Violation>;

impl Rule {
    fn require(self, holds: bool, detail: impl FnOnce() -> String) -> Checked {
        if holds { Ok(()) } else { Err(Violation { rule: self, detail: detail() }) }
    }
}
