//! Puts back the two faults of an earlier readiness rule, to show that the checks find them.
//!
//! That rule kept one flag for all peers. It was set when a pull began, and cleared when a pull
//! ended well. After `join_timeout` a joiner was ready as soon as the flag was clear. Each fault
//! lets one half of that rule overrule the reconciler.

use tokio::time::Instant;

use crate::gossip::protocol::Readiness;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The end of any pull makes a joiner ready, although another peer has told it of more.
    ReadyEarly,
    /// A pull that breaks leaves the flag set, and so the joiner unready.
    NeverReady,
}

pub struct OldFlag {
    fault: Option<Fault>,
    timeout_at: Instant,
    knows_of_more: bool,
    was_cleared_after_timeout: bool,
    was_ready: bool,
}

impl OldFlag {
    pub fn new(fault: Option<Fault>, timeout_at: Instant) -> Self {
        let was_cleared_after_timeout = false;
        Self {
            fault,
            timeout_at,
            knows_of_more: false,
            was_cleared_after_timeout,
            was_ready: false,
        }
    }

    pub fn pull_began(&mut self) {
        self.knows_of_more = true;
    }

    pub fn pull_ended(&mut self, now: Instant) {
        self.knows_of_more = false;
        self.was_cleared_after_timeout |= now >= self.timeout_at;
    }

    pub fn turned_ready(&mut self) {
        self.was_ready = true;
    }

    pub fn distort(&self, readiness: Readiness) -> Readiness {
        match self.fault {
            Some(Fault::ReadyEarly) if self.was_cleared_after_timeout => Readiness::Ready,
            Some(Fault::NeverReady) if self.knows_of_more && !self.was_ready => match readiness {
                Readiness::Ready => Readiness::Alone,
                unready => unready,
            },
            _ => readiness,
        }
    }
}
