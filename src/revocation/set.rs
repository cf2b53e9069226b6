//! The revocations in memory, as every request consults them.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use dashmap::DashMap;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::summary::{BUCKETS, Digest, Selection};
use super::{Level, Reach, Revocation};
use crate::denial::{Denial, Reason};
use crate::support::fingerprint::Fingerprint;
use crate::token::{Grant, peer};

/// The keys under which a revocation of one token could be stored, worked out once for each token.
pub struct RevocationKeys {
    lookups: SmallVec<[(Level, Fingerprint); 4]>,
    /// The set's size when it last had no match. The set only grows, so at that size no lookup is
    /// needed.
    clear_at: AtomicU64,
}

impl RevocationKeys {
    pub fn of(grant: &Grant) -> Self {
        let claims = grant.claims();
        let subject = crate::key::canonical(&claims.subject);
        let peer =
            grant.issuer().peer.as_ref().map(|peer| peer::revocation_target(&peer.community));
        // A removed peer and a revoked key come first, because they have reasons of their own.
        let targets = [
            (Level::Issuer, peer.as_deref()),
            (Level::Issuer, Some(&**grant.signer())),
            (Level::Issuer, grant.cosigner()),
            (Level::Token, Some(&claims.id)),
            (Level::Agent, Some(&subject)),
            (Level::Task, claims.task.as_deref()),
            (Level::Chain, claims.chain_root.as_deref()),
        ];
        let place = |(level, target): (Level, Option<&str>)| Some((level, level.mark(target?)));
        Self {
            lookups: targets.into_iter().filter_map(place).collect(),
            clear_at: AtomicU64::new(0),
        }
    }
}

/// What distinguishes revocations of the same target.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Terms {
    reach: Reach,
    signed_by: Option<Box<str>>,
}

/// Shared among entries and behind a thin pointer, so that an entry takes 24 bytes.
type Shared = Arc<Vec<Terms>>;

#[derive(Default)]
pub struct RevocationSet {
    entries: DashMap<Fingerprint, Shared, foldhash::fast::RandomState>,
    aggregates: Mutex<Aggregates>,
    size: AtomicU64,
    stale: AtomicBool,
}

#[derive(Default)]
struct Aggregates {
    shared: HashSet<Shared>,
    counts: HashMap<Reach, usize>,
    /// One list for each [`Selection`]. Empty until the first revocation.
    buckets: [Vec<Digest>; 2],
}

impl RevocationSet {
    pub fn check(&self, grant: &Grant, revocation_keys: &RevocationKeys) -> Result<(), Denial> {
        self.check_ignoring_staleness(grant, revocation_keys)?;
        self.check_not_stale()
    }

    pub fn check_not_stale(&self) -> Result<(), Denial> {
        if self.is_stale() {
            return Err(
                Reason::Unavailable.because("this sidecar's revocations may be out of date")
            );
        }
        Ok(())
    }

    /// As [`Self::check`], but does not refuse because the set is out of date.
    pub fn check_ignoring_staleness(
        &self,
        grant: &Grant,
        revocation_keys: &RevocationKeys,
    ) -> Result<(), Denial> {
        let size = self.size.load(Acquire);
        if revocation_keys.clear_at.load(Relaxed) != size {
            self.look_up(grant, revocation_keys, |_, reach| reach.includes(grant))?;
            revocation_keys.clear_at.store(size, Relaxed);
        }
        Ok(())
    }

    /// As [`Self::check_ignoring_staleness`], but `counts` says which revocations apply to the token.
    pub fn check_counting(
        &self,
        grant: &Grant,
        counts: impl Fn(Level, &Reach) -> bool,
    ) -> Result<(), Denial> {
        self.look_up(grant, &RevocationKeys::of(grant), counts)
    }

    #[inline(never)]
    fn look_up(
        &self,
        grant: &Grant,
        revocation_keys: &RevocationKeys,
        counts: impl Fn(Level, &Reach) -> bool,
    ) -> Result<(), Denial> {
        let is_hit =
            |(level, mark): &(Level, _)| self.any(mark, |terms| counts(*level, &terms.reach));
        let Some(index) = revocation_keys.lookups.iter().position(is_hit) else { return Ok(()) };
        Err(match revocation_keys.lookups[index].0 {
            Level::Issuer if index == 0 && grant.issuer().peer.is_some() => {
                Reason::NotFederated.because("the community is no longer a peer")
            }
            Level::Issuer => {
                Reason::TokenIssuerRevoked.because("the token's signer has been revoked")
            }
            Level::Token => Reason::TokenRevoked.because("the token has been revoked"),
            Level::Agent => Reason::TokenRevoked.because("the token's subject has been revoked"),
            Level::Task => Reason::TokenRevoked.because("the token's task has been revoked"),
            Level::Chain => Reason::TokenRevoked.because("the token's delegator has been revoked"),
        })
    }

    pub fn is_stale(&self) -> bool {
        self.stale.load(Relaxed)
    }

    pub fn replace_staleness(&self, stale: bool) -> bool {
        self.stale.swap(stale, Relaxed)
    }

    /// Whether `target` is revoked with a reach that `counts`.
    pub fn holds(&self, level: Level, target: &str, counts: impl Fn(&Reach) -> bool) -> bool {
        self.any(&level.mark(target), |terms| counts(&terms.reach))
    }

    pub fn contains(&self, revocation: &Revocation) -> bool {
        let is_same = |terms: &Terms| {
            terms.reach == revocation.reach && terms.signed_by.as_deref() == revocation.signed_by()
        };
        self.any(&revocation.level.mark(&revocation.target), is_same)
    }

    fn any(&self, mark: &Fingerprint, counts: impl Fn(&Terms) -> bool) -> bool {
        self.entries.get(mark).is_some_and(|shared| shared.iter().any(counts))
    }

    /// Adds a revocation. False if it was there already.
    pub fn insert(&self, revocation: &Revocation) -> bool {
        let mut aggregates = self.aggregates.lock();
        let mark = revocation.level.mark(&revocation.target);
        let terms = Terms {
            reach: revocation.reach.clone(),
            signed_by: revocation.signed_by().map(Box::from),
        };
        let mut all = self.entries.get(&mark).map(|known| known.to_vec()).unwrap_or_default();
        if all.contains(&terms) {
            return false;
        }
        all.push(terms);
        let shared = aggregates.shared.get(&all).cloned().unwrap_or_else(|| Arc::new(all));
        aggregates.shared.insert(Arc::clone(&shared));
        self.entries.insert(mark, shared);
        self.size.fetch_add(1, Release);

        *aggregates.counts.entry(revocation.reach.clone()).or_default() += 1;
        let id = revocation.id();
        for selection in
            [Selection::All, Selection::Signed].into_iter().filter(|it| it.includes(revocation))
        {
            let buckets = &mut aggregates.buckets[selection as usize];
            buckets.resize(BUCKETS, Digest::default());
            buckets[usize::from(id.0[0])].add(id);
        }
        true
    }

    pub fn buckets(&self, selection: Selection) -> Vec<Digest> {
        let mut buckets = self.aggregates.lock().buckets[selection as usize].clone();
        buckets.resize(BUCKETS, Digest::default());
        buckets
    }

    pub fn count(&self, counts: impl Fn(&Reach) -> bool) -> usize {
        let aggregates = self.aggregates.lock();
        aggregates.counts.iter().filter(|(reach, _)| counts(reach)).map(|(_, count)| count).sum()
    }

    pub fn len(&self) -> usize {
        self.size.load(Relaxed) as usize
    }
}
