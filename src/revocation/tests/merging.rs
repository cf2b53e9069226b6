//! Merging is commutative, associative and idempotent.

use std::time::Duration;

use proptest::prelude::*;
use tokio::time::Instant;

use crate::revocation::examples::*;
use crate::revocation::summary::{Digest, Selection, View};
use crate::revocation::{Record, Revocation, RevocationSet};
use crate::support::seeded;

const NAMES: [&str; 2] = ["a", "b"];

/// Few targets and few nonces, so that records often meet in one entry.
fn universe() -> Vec<Record> {
    let mut revocations: Vec<Revocation> = Vec::new();
    for name in NAMES {
        revocations.extend([
            ban(name, 0),
            ban(name, 1),
            ban(name, 1).signed_with(&LISTED_KEY),
            suspension(name, 2, at(100)),
            suspension(name, 3, at(900)),
            token_revocation(name, at(100), at(0)),
            token_revocation(name, at(900), at(0)),
        ]);
    }
    let restores = revocations.iter().map(|it| restore(it, &LISTED_KEY));
    let ignored = revocations.iter().step_by(3).map(|it| restore(it, &UNLISTED_KEY));
    let restores: Vec<_> = restores.chain(ignored).map(Record::from).collect();
    revocations.into_iter().map(Record::from).chain(restores).collect()
}

fn any_records() -> impl Strategy<Value = Vec<Record>> + Clone {
    prop::collection::vec(prop::sample::select(universe()), 0..12)
}

/// A set, and the records that it would hand to a peer.
struct Replica {
    set: RevocationSet,
    records: Vec<Record>,
}

/// All that a request, an operator or a peer can see.
#[derive(Debug, PartialEq)]
struct Seen {
    buckets: Vec<Vec<Digest>>,
    counts: [usize; 4],
    verdicts: Vec<bool>,
}

impl Replica {
    fn of(records: &[Record]) -> Self {
        Self { set: empty_set(), records: Vec::new() }.with(records)
    }

    fn with(mut self, records: &[Record]) -> Self {
        self.records.extend(records.iter().filter(|it| self.set.insert(it)).cloned());
        self
    }

    fn merge(self, other: &Self) -> Self {
        self.with(&other.records)
    }

    fn seen(&self) -> Seen {
        let set = &self.set;
        let views = [Selection::All, Selection::Signed]
            .into_iter()
            .flat_map(|it| [View::Version1(it), View::EndingAfter(it, i64::MIN)]);
        let tokens =
            NAMES.into_iter().flat_map(|it| [token_of(it), token(it, at(100)), token(it, at(900))]);
        Seen {
            buckets: views.map(|view| set.buckets(view)).collect(),
            counts: [
                set.records(),
                set.beyond_version_1(),
                set.in_force(at(0)),
                set.in_force(at(500)),
            ],
            verdicts: tokens.flat_map(|it| [0, 500].map(|now| admits(set, &it, at(now)))).collect(),
        }
    }
}

#[test]
fn merging_is_commutative() {
    let records = any_records();
    seeded::check(64, (records.clone(), records), |(a, b)| {
        let a_then_b = Replica::of(&a).merge(&Replica::of(&b));
        let b_then_a = Replica::of(&b).merge(&Replica::of(&a));
        assert_eq!(a_then_b.seen(), b_then_a.seen());
    });
}

#[test]
fn merging_is_associative() {
    let records = any_records();
    seeded::check(64, (records.clone(), records.clone(), records), |(a, b, c)| {
        let left = Replica::of(&a).merge(&Replica::of(&b)).merge(&Replica::of(&c));
        let right = Replica::of(&a).merge(&Replica::of(&b).merge(&Replica::of(&c)));
        assert_eq!(left.seen(), right.seen());
    });
}

#[test]
fn merging_is_idempotent() {
    seeded::check(64, any_records(), |a| {
        assert_eq!(Replica::of(&a).merge(&Replica::of(&a)).seen(), Replica::of(&a).seen());
    });
}

#[test]
fn dropping_before_a_merge_and_dropping_after_it_give_the_same_set() {
    let start = Instant::now();
    let drop_ended = |replica: Replica, seconds: u64| {
        replica.set.drop_ended(at(seconds as i64), start + Duration::from_secs(seconds));
        replica
    };
    let records = any_records();
    seeded::check(64, (records.clone(), records), |(a, b)| {
        let before = drop_ended(drop_ended(Replica::of(&a), 500).with(&b), 501);
        let after = drop_ended(Replica::of(&a).with(&b), 501);
        assert_eq!(before.seen(), after.seen());
    });
}
