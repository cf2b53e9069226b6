//! Digests of the set, by which two sidecars find where theirs differ.

use serde::{Deserialize, Serialize};

use super::Revocation;
use crate::support::fingerprint::Fingerprint;

/// One for each first byte of an id.
pub const BUCKETS: usize = 256;

/// Does not depend on the order in which ids were added.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Digest {
    count: u64,
    sum: u128,
}

/// Which revocations a sidecar wants from its peers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Selection {
    All,
    Signed,
}

impl Selection {
    pub fn includes(self, revocation: &Revocation) -> bool {
        self == Self::All || revocation.proof.is_some()
    }
}

impl Digest {
    pub fn add(&mut self, id: Fingerprint) {
        *self = self.plus(Self { count: 1, sum: u128::from_be_bytes(id.0) });
    }

    fn plus(self, other: Self) -> Self {
        Self { count: self.count.wrapping_add(other.count), sum: self.sum.wrapping_add(other.sum) }
    }
}

pub fn total(buckets: &[Digest]) -> Digest {
    buckets.iter().copied().fold(Digest::default(), Digest::plus)
}

/// The first and last id of each stretch in which `theirs` may hold what `ours` lacks.
pub fn differing(ours: &[Digest], theirs: &[Digest]) -> Vec<(Fingerprint, Fingerprint)> {
    let mut stretches: Vec<(Fingerprint, Fingerprint)> = Vec::new();
    for (byte, (ours, theirs)) in (0..=u8::MAX).zip(ours.iter().zip(theirs)) {
        if ours == theirs || theirs.count == 0 {
            continue;
        }
        let [first, last] = [0, u8::MAX]
            .map(|fill| Fingerprint(std::array::from_fn(|at| if at == 0 { byte } else { fill })));
        match stretches.last_mut() {
            Some((_, end)) if end.next() == Some(first) => *end = last,
            _ => stretches.push((first, last)),
        }
    }
    stretches
}
