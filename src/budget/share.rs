//! How much of a shared capacity one caller may take.
//!
//! Anyone may take what is free, up to a small reserve at the end. A caller draws on the reserve
//! only while it leaves as much free as it already holds. So one heavy caller can use nearly all
//! of the capacity, and is the first to be refused.

use std::net::Ipv6Addr;
use std::num::NonZeroU64;
use std::ops::{Add, Div, Sub};
use std::time::Duration;

use crate::support::fingerprint::Fingerprint;

/// What to tell a caller that is over its share. Tables are swept about this often.
pub const RETRY_AFTER: Duration = Duration::from_secs(5);

/// What is shared out, such as entries or bytes.
pub trait Amount:
    Copy + Ord + From<u8> + Add<Output = Self> + Sub<Output = Self> + Div<Output = Self>
{
}

impl<T> Amount for T where
    T: Copy + Ord + From<u8> + Add<Output = T> + Sub<Output = T> + Div<Output = T>
{
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NoRoom {
    /// There is not enough for anyone.
    Full,
    /// What is left is kept for callers that hold less.
    OverShare,
}

/// Whether a caller that has `held` may take `wanted` more out of `free`.
pub fn check<A: Amount>(held: A, wanted: A, free: A, reserve: A) -> Result<(), NoRoom> {
    if wanted > free {
        return Err(NoRoom::Full);
    }
    if free - wanted < held.min(reserve) {
        return Err(NoRoom::OverShare);
    }
    Ok(())
}

/// Whose shares something counts against: a subject's, and perhaps a wider and a narrower one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Owner {
    group: Option<Key>,
    subject: Key,
    token: Option<Key>,
}

/// Half of a fingerprint, since every entry of a table keeps its owner.
type Key = NonZeroU64;

fn key(name: Fingerprint) -> Key {
    Key::new(u128::from_le_bytes(name.0) as u64).unwrap_or(Key::MAX)
}

impl Owner {
    pub fn subject(name: Fingerprint) -> Self {
        Self { group: None, subject: key(name), token: None }
    }

    /// An address also counts against its site (a /24 or /48) and its provider (a /16 or /32),
    /// since one party may control all of those.
    pub fn address(address: Ipv6Addr) -> Self {
        let network = |host_bits: u32| {
            let prefix = address.to_bits() >> host_bits;
            Fingerprint::of(&[&format!("{prefix:x} {host_bits}")])
        };
        match address.to_ipv4_mapped() {
            Some(_) => Self::subject(network(32 - 24)).in_group(network(32 - 16)),
            None => Self::subject(network(128 - 48)).in_group(network(128 - 32)),
        }
    }

    /// Adds a wider share, for when a single party can make up many subjects.
    pub fn in_group(self, name: Fingerprint) -> Self {
        Self { group: Some(key(name)), ..self }
    }

    /// Adds a narrower share, for when one subject's tokens are held by unrelated callers.
    pub fn with_token(self, name: Fingerprint) -> Self {
        Self { token: Some(key(name)), ..self }
    }

    /// Each share, with the number that divides the capacity to give its reserve. A narrower share
    /// has a larger reserve, so that a subject is refused while the rest of its group is served.
    fn shares(self) -> impl Iterator<Item = (Key, u8)> {
        let shares = [(self.group, 32), (Some(self.subject), 16), (self.token, 12)];
        shares.into_iter().filter_map(|(key, divisor)| Some((key?, divisor)))
    }
}

/// Who holds how much of one capacity.
pub struct Shares<A> {
    capacity: A,
    taken: A,
    held: foldhash::HashMap<Key, A>,
}

impl<A: Amount> Shares<A> {
    pub fn new(capacity: A) -> Self {
        Self { capacity, taken: A::from(0), held: foldhash::HashMap::default() }
    }

    /// Changes the capacity. Nothing is taken back, even if more than the new capacity is in use.
    pub fn set_capacity(&mut self, capacity: A) {
        self.capacity = capacity;
    }

    pub fn taken(&self) -> A {
        self.taken
    }

    /// Takes `amount` from all of the owner's shares, or from none.
    pub fn take(&mut self, owner: Owner, amount: A) -> Result<(), NoRoom> {
        let free = self.capacity - self.taken.min(self.capacity);
        for (key, divisor) in owner.shares() {
            check(self.held_by(key), amount, free, self.capacity / A::from(divisor))?;
        }
        for (key, _) in owner.shares() {
            self.held.insert(key, self.held_by(key) + amount);
        }
        self.taken = self.taken + amount;
        Ok(())
    }

    /// Gives back what [`Self::take`] took for this owner.
    pub fn release(&mut self, owner: Owner, amount: A) {
        for (key, _) in owner.shares() {
            let held = self.held_by(key);
            if held > amount {
                self.held.insert(key, held - amount);
            } else {
                self.held.remove(&key);
            }
        }
        self.taken = self.taken - amount.min(self.taken);
        if self.held.capacity() > 8 * self.held.len().max(16) {
            self.held.shrink_to_fit();
        }
    }

    fn held_by(&self, key: Key) -> A {
        self.held.get(&key).copied().unwrap_or(A::from(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> Fingerprint {
        Fingerprint::of(&[text])
    }

    /// How many entries the owner gets before it is refused.
    fn fill(shares: &mut Shares<usize>, owner: Owner) -> usize {
        std::iter::from_fn(|| shares.take(owner, 1).ok()).count()
    }

    #[test]
    fn a_heavy_subject_leaves_the_reserve_and_the_next_ones_half_of_what_is_left() {
        let mut shares = Shares::new(1600);
        let owners = ["a", "b", "c"].map(|text| Owner::subject(name(text)));
        assert_eq!(owners.map(|owner| fill(&mut shares, owner)), [1500, 50, 25]);
        assert_eq!(shares.take(owners[0], 1), Err(NoRoom::OverShare));
        assert_eq!(shares.take(Owner::subject(name("d")), 26), Err(NoRoom::Full));

        for (owner, amount) in owners.into_iter().zip([1500, 50, 25]) {
            shares.release(owner, amount);
        }
        assert_eq!((shares.taken(), shares.held.len()), (0, 0));
    }

    #[test]
    fn a_token_is_refused_before_its_subject_and_a_subject_before_its_group() {
        let mut shares = Shares::new(960);
        let subject = |text| Owner::subject(name(text)).in_group(name("group"));
        assert_eq!(fill(&mut shares, subject("a").with_token(name("token"))), 880);
        assert_eq!(fill(&mut shares, subject("a")), 20);
        assert_eq!(fill(&mut shares, subject("b")), 30);
        assert_eq!(fill(&mut shares, subject("c")), 0);
        assert_eq!(fill(&mut shares, Owner::subject(name("outsider"))), 15);
    }

    #[test]
    fn bytes_are_shared_by_the_same_rule() {
        assert_eq!(check(0u64, 4096, 4096, 1024), Ok(()));
        assert_eq!(check(100u64, 3996, 4096, 1024), Ok(()));
        assert_eq!(check(100u64, 3997, 4096, 1024), Err(NoRoom::OverShare));
        assert_eq!(check(0u64, u64::MAX, 4096, 1024), Err(NoRoom::Full));
    }
}
