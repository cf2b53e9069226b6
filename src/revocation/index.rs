//! What is kept about the set as a whole: its digests, its counts, and when its records end.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::entry::{Entry, Held};
use super::level::Level;
use super::reach::Reach;
use super::summary::{BUCKETS, Digest, Selection, View, bucket_of};
use crate::support::fingerprint::Fingerprint;

pub type Target = (Level, Arc<str>);

#[derive(Clone, Copy, PartialEq)]
enum Change {
    Add,
    Remove,
}

#[derive(Default)]
pub struct Index {
    buckets: Buckets,
    version_1_buckets: Buckets,
    /// By when the record ends, and its key.
    endings: BTreeMap<(i64, Fingerprint), Ending>,
    /// The effects in force, by reach. Suspensions are left out, since the time decides on those.
    pub effects: HashMap<Reach, usize>,
    pub suspended: BTreeSet<Target>,
    pub restored: BTreeSet<Target>,
    pub records: usize,
    /// How many records a peer of format version 1 cannot take.
    pub beyond_version_1: usize,
}

/// By [`Selection`]. Empty until the first record.
#[derive(Default)]
struct Buckets([Vec<Digest>; 2]);

pub struct Ending {
    pub target: Target,
    /// Of the token, if the record ends because the token has.
    pub expiry: Option<i64>,
    is_signed: bool,
}

impl Buckets {
    fn change(&mut self, change: Change, key: Fingerprint, is_signed: bool) {
        for selection in [Selection::All, Selection::Signed] {
            if selection.includes(is_signed) {
                let buckets = &mut self.0[selection as usize];
                buckets.resize(BUCKETS, Digest::default());
                match change {
                    Change::Add => buckets[bucket_of(key)].add(key),
                    Change::Remove => buckets[bucket_of(key)].remove(key),
                }
            }
        }
    }

    fn of(&self, selection: Selection) -> Vec<Digest> {
        let mut buckets = self.0[selection as usize].clone();
        buckets.resize(BUCKETS, Digest::default());
        buckets
    }
}

impl Change {
    fn count(self, count: &mut usize) {
        *count = if self == Self::Add { *count + 1 } else { count.saturating_sub(1) };
    }

    fn list(self, list: &mut BTreeSet<Target>, target: Target) {
        match self {
            Self::Add => list.insert(target),
            Self::Remove => list.remove(&target),
        };
    }
}

impl Index {
    /// What a revocation adds depends only on those before it, so the ones that `old` and `new` start
    /// with are left alone. That keeps a target with many records cheap to add to.
    pub fn replace(&mut self, level: Level, target: &str, old: &Entry, new: &Entry) {
        let pairs = old.revocations.iter().zip(&new.revocations);
        let kept = pairs.take_while(|(old, new)| old == new).count();
        for (change, entry) in [(Change::Remove, old), (Change::Add, new)] {
            for (position, held) in entry.revocations.iter().enumerate().skip(kept) {
                self.change_revocation(change, level, target, held, &entry.revocations[..position]);
            }
            let owned = || (level, Arc::from(target));
            for restore in &entry.restores {
                let ending = restore
                    .ends_at
                    .map(|at| (at, Ending { target: owned(), expiry: None, is_signed: true }));
                self.change_record(change, restore.key, true, ending);
                change.count(&mut self.beyond_version_1);
                change.list(&mut self.restored, owned());
            }
            if entry.unlifted().any(|terms| terms.conditions.until.is_some()) {
                change.list(&mut self.suspended, owned());
            }
        }
    }

    fn change_revocation(
        &mut self,
        change: Change,
        level: Level,
        target: &str,
        held: &Held,
        earlier: &[Held],
    ) {
        let Held { terms, is_lifted } = held;
        let is_signed = terms.signed_by.is_some();
        let ending = terms.conditions.ends_at().map(|at| {
            let expiry = terms.conditions.ending_expiry();
            (at, Ending { target: (level, target.into()), expiry, is_signed })
        });
        self.change_record(change, terms.key(level, target), is_signed, ending);
        if *is_lifted {
            return;
        }
        let earlier = || earlier.iter().filter(|held| !held.is_lifted).map(|held| &held.terms);
        match terms.version_1_key(level, target) {
            Some(key) if earlier().any(|it| it.version_1_key(level, target) == Some(key)) => {}
            Some(key) => self.version_1_buckets.change(change, key, is_signed),
            None => change.count(&mut self.beyond_version_1),
        }
        if terms.conditions.until.is_none() && !earlier().any(|it| it.has_same_effect(terms)) {
            change.count(self.effects.entry(terms.reach.clone()).or_default());
        }
    }

    fn change_record(
        &mut self,
        change: Change,
        key: Fingerprint,
        is_signed: bool,
        ending: Option<(i64, Ending)>,
    ) {
        change.count(&mut self.records);
        self.buckets.change(change, key, is_signed);
        if let Some((at, ending)) = ending {
            match change {
                Change::Add => self.endings.insert((at, key), ending),
                Change::Remove => self.endings.remove(&(at, key)),
            };
        }
    }

    /// The records that end by `time`, with their keys, earliest first.
    pub fn ended_by(&self, time: i64) -> impl Iterator<Item = (Fingerprint, &Ending)> {
        let last = (time, Fingerprint([u8::MAX; 16]));
        self.endings.range(..=last).map(|((_, key), ending)| (*key, ending))
    }

    pub fn has_endings(&self) -> bool {
        !self.endings.is_empty()
    }

    pub fn buckets(&self, view: View) -> Vec<Digest> {
        let (selection, time) = match view {
            View::Version1(selection) => return self.version_1_buckets.of(selection),
            View::EndingAfter(selection, time) => (selection, time),
        };
        let mut buckets = self.buckets.of(selection);
        for (key, ending) in self.ended_by(time) {
            if selection.includes(ending.is_signed) {
                buckets[bucket_of(key)].remove(key);
            }
        }
        buckets
    }
}
