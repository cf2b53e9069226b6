//! Digests of the set, by which two sidecars find where theirs differ.

use serde::{Deserialize, Serialize};

use crate::support::fingerprint::Fingerprint;

/// One for each first byte of a key.
pub const BUCKETS: usize = 256;

/// Does not depend on the order in which keys were added.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Digest {
    pub count: u64,
    sum: u128,
}

/// Which records a sidecar wants from its peers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Selection {
    All,
    Signed,
}

/// The part of the set on which two sidecars compare.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum View {
    /// What format version 1 can express, under the keys that it has there.
    Version1(Selection),
    /// The records that end after this time, so that it does not matter who has dropped the others.
    EndingAfter(Selection, i64),
}

impl View {
    pub fn selection(self) -> Selection {
        let (Self::Version1(selection) | Self::EndingAfter(selection, _)) = self;
        selection
    }

    pub fn with_selection(self, selection: Selection) -> Self {
        match self {
            Self::Version1(_) => Self::Version1(selection),
            Self::EndingAfter(_, time) => Self::EndingAfter(selection, time),
        }
    }
}

impl Selection {
    pub fn includes(self, is_signed: bool) -> bool {
        self == Self::All || is_signed
    }
}

impl Digest {
    pub fn add(&mut self, key: Fingerprint) {
        *self = self.plus(Self { count: 1, sum: u128::from_be_bytes(key.0) });
    }

    pub fn remove(&mut self, key: Fingerprint) {
        self.count = self.count.wrapping_sub(1);
        self.sum = self.sum.wrapping_sub(u128::from_be_bytes(key.0));
    }

    fn plus(self, other: Self) -> Self {
        Self { count: self.count.wrapping_add(other.count), sum: self.sum.wrapping_add(other.sum) }
    }
}

pub fn total(buckets: &[Digest]) -> Digest {
    buckets.iter().copied().fold(Digest::default(), Digest::plus)
}

pub fn bucket_of(key: Fingerprint) -> usize {
    key.0[0].into()
}

/// The first and last key of each run of neighbouring buckets. `buckets` must be in order.
pub fn ranges(buckets: impl IntoIterator<Item = u8>) -> Vec<(Fingerprint, Fingerprint)> {
    let mut ranges: Vec<(Fingerprint, Fingerprint)> = Vec::new();
    for byte in buckets {
        let [first, last] = [0, u8::MAX]
            .map(|fill| Fingerprint(std::array::from_fn(|at| if at == 0 { byte } else { fill })));
        match ranges.last_mut() {
            Some((_, end)) if end.next() == Some(first) => *end = last,
            _ => ranges.push((first, last)),
        }
    }
    ranges
}
