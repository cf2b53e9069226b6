//! The real set and reconciler, joined as `gossip::sync` and `revocation_store` join them.

use std::collections::BTreeMap;
use std::rc::Rc;

use tokio::time::Instant;

use super::PeerId;
use super::fact::Fact;
use super::old_fault::{Fault, OldFlag};
use crate::gossip::protocol::Readiness;
use crate::gossip::reconciler::{Reconciler, Rules};
use crate::revocation::summary::{Selection, View};
use crate::revocation::{Dropped, RevocationSet, examples};
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;

/// As few as this, so that a range can take several pages.
const RECORDS_PER_PAGE: usize = 1;

const HORIZON_SAVE_INTERVAL: i64 = 60;

/// What outlasts a crash.
#[derive(Default)]
pub struct Disk {
    pub rows: BTreeMap<Fingerprint, Rc<Fact>>,
    dropped: Dropped,
}

pub struct Sidecar {
    pub id: PeerId,
    pub set: RevocationSet,
    pub reconciler: Reconciler<PeerId>,
    pub disk: Disk,
    pub old_flag: OldFlag,
}

pub struct PageRequest {
    view: View,
    first: Fingerprint,
    last: Fingerprint,
    has: Vec<Fingerprint>,
}

pub struct Page {
    pub facts: Vec<Rc<Fact>>,
    pub through: Fingerprint,
}

impl Sidecar {
    pub fn start(id: PeerId, disk: Disk, rules: Rules, fault: Option<Fault>, now: Instant) -> Self {
        let set = examples::empty_set();
        for fact in disk.rows.values() {
            set.insert(&fact.record);
        }
        set.resume(disk.dropped);
        let reconciler = Reconciler::new(rules, Selection::All, true, now);
        Self { id, set, reconciler, disk, old_flag: OldFlag::new(fault, now + rules.join_timeout) }
    }

    pub fn readiness(&self) -> Readiness {
        self.old_flag.distort(self.reconciler.readiness())
    }

    pub fn is_ready(&self) -> bool {
        self.readiness() == Readiness::Ready
    }

    pub fn holds(&self, fact: &Fact) -> bool {
        self.disk.rows.contains_key(&fact.key)
    }

    /// False if the set did not take it.
    pub fn apply(&mut self, fact: &Rc<Fact>) -> bool {
        let is_new = self.set.insert(&fact.record);
        if is_new {
            self.disk.rows.insert(fact.key, Rc::clone(fact));
        }
        is_new
    }

    pub fn drop_ended(&mut self, wall: Moment, now: Instant) {
        let through = self.set.drop_ended(wall, now);
        if let Some(through) = through {
            self.disk.rows.retain(|_, it| it.record.ends_at().is_none_or(|end| end > through));
        }
        let dropped = self.set.dropped();
        let saved = self.disk.dropped;
        if through.is_some()
            || dropped.latest_expiry != saved.latest_expiry
            || dropped.horizon > saved.horizon.map(|horizon| horizon + HORIZON_SAVE_INTERVAL)
        {
            self.disk.dropped = dropped;
        }
    }

    pub fn page_request(&self, view: View, first: Fingerprint, last: Fingerprint) -> PageRequest {
        let has = self.rows_in(view, first, last).map(|fact| fact.key).collect();
        PageRequest { view, first, last, has }
    }

    pub fn page(&self, PageRequest { view, first, last, has }: PageRequest) -> Page {
        let missing = self.rows_in(view, first, last).filter(|fact| !has.contains(&fact.key));
        let facts: Vec<_> = missing.take(RECORDS_PER_PAGE).cloned().collect();
        Page { through: facts.get(RECORDS_PER_PAGE - 1).map_or(last, |fact| fact.key), facts }
    }

    fn rows_in(
        &self,
        view: View,
        first: Fingerprint,
        last: Fingerprint,
    ) -> impl Iterator<Item = &Rc<Fact>> {
        let rows = self.disk.rows.range(first..=last).map(|(_, fact)| fact);
        rows.filter(move |fact| fact.record.key_in(view).is_some())
    }
}
