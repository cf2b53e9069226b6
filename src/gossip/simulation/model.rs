//! What one sidecar must do, worked out from what it has been given and told.
//!
//! The model reads no digest, horizon or stage. It knows the true time, which no sidecar does.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::fact::{Fact, Meaning};
use super::sidecar::Sidecar;
use super::{Checked, PeerId, Rule};
use crate::revocation::examples::{self, CLOCK_SKEW};
use crate::support::time::Moment;

pub const SUBJECTS: [&str; 4] = ["ada", "bo", "cy", "di"];

/// A peer counts as gone for good after this long with no link.
const GONE_AFTER: Duration = Duration::from_secs(10);

/// Covers the clock skew, and the time between two readings of a clock.
const LEEWAY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub struct Clocks {
    /// True time since the simulation began.
    pub elapsed: Duration,
    /// What this host's clock shows.
    pub wall: Moment,
    /// The latest time that this host may take for past. It is the true time, unless some sidecar
    /// had its very first start under a clock that was ahead: nothing could tell it better.
    pub believable: Moment,
}

/// How a peer truly stood when it gave a summary.
pub enum Testimony {
    Ready {
        held: Vec<Rc<Fact>>,
        dropped: Vec<Rc<Fact>>,
        wall: Moment,
    },
    /// It is a joiner that has yet to fetch what a ready peer told it of.
    Fetching,
}

struct Witness {
    testimony: Testimony,
    unlinked_at: Option<Duration>,
    was_gone: bool,
}

#[derive(Default)]
pub struct Model {
    /// Every record that the set has ever taken, by number. This outlasts a crash.
    taken: BTreeMap<u64, Rc<Fact>>,
    /// Revocations that a ready peer had dropped before it could hand them over.
    inherited: BTreeMap<u64, Rc<Fact>>,
    /// The last testimony of each peer, while this sidecar is joining.
    witnesses: BTreeMap<PeerId, Witness>,
    pub is_ready: bool,
}

/// What happens to the sidecar.
impl Model {
    pub fn crashed(&mut self) {
        *self = Self { taken: std::mem::take(&mut self.taken), ..Self::default() };
    }

    /// A record may return only while the clock says that it is needed again.
    pub fn took(&mut self, fact: &Rc<Fact>, clocks: Clocks) -> Checked {
        let is_first_time = self.taken.insert(fact.number, Rc::clone(fact)).is_none();
        Rule::NothingComesBack.require(is_first_time || fact.outlasts(clocks.wall - LEEWAY), || {
            format!("took {:?} again after dropping it", fact.meaning)
        })
    }

    pub fn testify(&self, sidecar: &Sidecar, clocks: Clocks) -> Option<Testimony> {
        if self.is_ready {
            let (held, dropped) = self.taken.values().cloned().partition(|it| sidecar.holds(it));
            return Some(Testimony::Ready { held, dropped, wall: clocks.wall });
        }
        let is_owed = |it: &Witness| !it.is_gone(clocks) && self.lacking(it, clocks).count() > 0;
        self.witnesses.values().any(is_owed).then_some(Testimony::Fetching)
    }

    pub fn heard(&mut self, peer: PeerId, testimony: Option<Testimony>, clocks: Clocks) {
        let Some(testimony) = testimony else {
            self.witnesses.remove(&peer);
            return;
        };
        if let Testimony::Ready { dropped, wall, .. } = &testimony {
            // A token that is in date by either clock cannot be given up for expired.
            let ended = dropped.iter().filter(|it| !it.outlasts(clocks.wall.min(*wall)));
            self.inherited.extend(ended.map(|it| (it.number, Rc::clone(it))));
        }
        self.witnesses.insert(peer, Witness { testimony, unlinked_at: None, was_gone: false });
    }

    pub fn linked(&mut self, peer: PeerId, clocks: Clocks) {
        if let Some(witness) = self.witnesses.get_mut(&peer) {
            witness.was_gone = witness.is_gone(clocks);
            witness.unlinked_at = None;
        }
    }

    pub fn unlinked(&mut self, peer: PeerId, clocks: Clocks) {
        if let Some(witness) = self.witnesses.get_mut(&peer) {
            witness.unlinked_at = Some(clocks.elapsed);
        }
    }
}

impl Witness {
    fn is_gone(&self, clocks: Clocks) -> bool {
        self.was_gone || self.unlinked_at.is_some_and(|at| clocks.elapsed >= at + GONE_AFTER)
    }
}

/// The checks.
impl Model {
    fn lacking<'a>(&self, witness: &'a Witness, clocks: Clocks) -> impl Iterator<Item = &'a Fact> {
        let held = match &witness.testimony {
            Testimony::Ready { held, .. } => held.as_slice(),
            Testimony::Fetching => &[],
        };
        let in_force = held.iter().filter(move |it| it.outlasts(clocks.believable));
        in_force.filter(|it| !self.taken.contains_key(&it.number)).map(|it| &**it)
    }

    /// Call it at the moment when the sidecar turns ready. Returns how many losses it had to report.
    pub fn check_turning_ready(&mut self, sidecar: &Sidecar, clocks: Clocks) -> Checked<u64> {
        self.is_ready = true;
        let witnesses = std::mem::take(&mut self.witnesses);
        let is_fetching = |it: &Witness| matches!(it.testimony, Testimony::Fetching);
        let has_met_ready_peer = !witnesses.values().all(is_fetching);
        let mut losses = 0;
        for (peer, witness) in &witnesses {
            Rule::NotReadyEarly.require(has_met_ready_peer || witness.is_gone(clocks), || {
                format!("started alone while {peer:?} was fetching from a ready peer")
            })?;
            let Some(fact) = self.lacking(witness, clocks).next() else { continue };
            let detail = || format!("ready without {:?}, of which {peer:?} told", fact.meaning);
            Rule::NotReadyEarly.require(witness.is_gone(clocks), detail)?;
            Rule::LossIsReported
                .require(sidecar.reconciler.lost().any(|it| it == *peer), detail)?;
            losses += 1;
        }
        Ok(losses)
    }

    /// Holds at every moment.
    pub fn check_verdicts(&self, sidecar: &Sidecar, clocks: Clocks) -> Checked {
        let admits = |token| examples::admits(&sidecar.set, &token, clocks.wall);
        for fact in self.taken.values().filter(|it| it.outlasts(clocks.believable)) {
            let is_kept = sidecar.holds(fact) && sidecar.set.contains(&fact.record);
            Rule::NothingInForceIsLost
                .require(is_kept, || format!("dropped {:?}", fact.meaning))?;
        }
        for fact in self.taken.values().chain(self.inherited.values()) {
            let Meaning::Token { id, expires_at } = &fact.meaning else { continue };
            let is_admitted = admits(examples::token(id, *expires_at));
            let is_in_date = *expires_at > clocks.believable.max(clocks.wall - CLOCK_SKEW);
            let detail = || format!("{id}: admitted is {is_admitted} at {}", clocks.wall);
            if !self.is_lifted(fact) {
                Rule::NothingInForceIsLost.require(!is_admitted, detail)?;
            } else if is_in_date {
                Rule::NothingComesBack.require(is_admitted, detail)?;
            }
        }
        for subject in SUBJECTS {
            self.check_subject(subject, admits(examples::token_of(subject)), clocks)?;
        }
        let expires_at = clocks.believable.max(clocks.wall) + Duration::from_secs(1);
        Rule::NobodyIsLockedOut
            .require(admits(examples::token("never revoked", expires_at)), || {
                format!("refused a good token that expires at {expires_at}")
            })
    }

    /// A suspension whose record has ended may be gone, and its restore with it. If the clock is
    /// then set back into the suspension, either verdict is right.
    fn check_subject(&self, subject: &str, is_admitted: bool, clocks: Clocks) -> Checked {
        let is_active = |fact: &&Rc<Fact>| match fact.meaning {
            Meaning::Subject { name, until } => {
                name == subject && until.is_none_or(|until| clocks.wall < until)
            }
            _ => false,
        };
        let active = self.taken.values().filter(is_active);
        let (sure, unsure): (Vec<_>, Vec<_>) =
            active.partition(|it| it.outlasts(clocks.believable));
        let detail = || format!("{subject}: admitted is {is_admitted} at {}", clocks.wall);
        if sure.iter().any(|fact| !self.is_lifted(fact)) {
            Rule::NothingInForceIsLost.require(!is_admitted, detail)
        } else {
            Rule::NothingComesBack.require(is_admitted || !unsure.is_empty(), detail)
        }
    }

    fn is_lifted(&self, fact: &Fact) -> bool {
        self.taken.values().any(
            |it| matches!(it.meaning, Meaning::Restore { of, is_listed: true } if of == fact.number),
        )
    }

    /// Call it long after every record that ends has ended.
    pub fn check_only_lasting_records_are_left(&self, sidecar: &Sidecar) -> Checked {
        let lasting = self.taken.values().filter(|it| it.ends_at.is_none()).count();
        let left = [sidecar.set.records(), sidecar.disk.rows.len()];
        Rule::WhatHasEndedIsDropped.require(left == [lasting; 2], || {
            format!("{left:?} records in memory and on disk, where {lasting} last")
        })
    }
}
