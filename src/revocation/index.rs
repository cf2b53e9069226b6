//! What is kept about the set as a whole: its digests, its counts, and when its records end.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::entry::Entry;
use super::level::Level;
use super::reach::Reach;
use super::summary::{BUCKETS, Digest, Selection, View, bucket_of};
use crate::support::fingerprint::Fingerprint;

pub type Target = (Level, Arc<str>);

#[derive(Clone, Copy, PartialEq)]
pub enum Change {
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
    /// An entry that changes is removed as it was, and added as it is.
    pub fn change(&mut self, change: Change, level: Level, target: &str, entry: &Entry) {
        let owned = || (level, Arc::from(target));
        let mut version_1_keys = Vec::new();
        for held in &entry.revocations {
            let conditions = &held.terms.conditions;
            let is_signed = held.terms.signed_by.is_some();
            let ending = conditions.ends_at().map(|at| {
                (at, Ending { target: owned(), expiry: conditions.ending_expiry(), is_signed })
            });
            self.change_record(change, held.terms.key(level, target), is_signed, ending);
            match held.terms.version_1_key(level, target) {
                _ if held.is_lifted => {}
                Some(key) if version_1_keys.contains(&key) => {}
                Some(key) => {
                    version_1_keys.push(key);
                    self.version_1_buckets.change(change, key, is_signed);
                }
                None => change.count(&mut self.beyond_version_1),
            }
        }
        for restore in &entry.restores {
            let ending = restore
                .ends_at
                .map(|at| (at, Ending { target: owned(), expiry: None, is_signed: true }));
            self.change_record(change, restore.key, true, ending);
            change.count(&mut self.beyond_version_1);
            change.list(&mut self.restored, owned());
        }
        for terms in entry.effects() {
            if terms.conditions.until.is_some() {
                change.list(&mut self.suspended, owned());
            } else {
                change.count(self.effects.entry(terms.reach.clone()).or_default());
            }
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
