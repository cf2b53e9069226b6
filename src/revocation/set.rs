//! The revocations in memory, as every request consults them.

use std::sync::Arc;

use dashmap::DashMap;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::{Level, Reach, Revocation};
use crate::denial::{Denial, Reason};
use crate::fingerprint::Fingerprint;
use crate::token::Grant;

/// The places in the set where a revocation of one token could stand.
pub struct Marks(SmallVec<[(Level, Fingerprint); 4]>);

impl Marks {
    pub fn of(grant: &Grant) -> Self {
        let claims = grant.claims();
        // A revoked key comes first, because it has a reason of its own.
        let targets = [
            (Level::Issuer, Some(&**grant.signer())),
            (Level::Issuer, grant.cosigner()),
            (Level::Token, Some(&claims.id)),
            (Level::Agent, Some(&claims.subject)),
            (Level::Task, claims.task.as_deref()),
            (Level::Chain, claims.chain_root.as_deref()),
        ];
        Self(
            targets
                .into_iter()
                .filter_map(|(level, target)| Some((level, level.mark(target?))))
                .collect(),
        )
    }
}

/// Shared among entries and behind a thin pointer, so that an entry takes 24 bytes.
type Reaches = Arc<Vec<Reach>>;

#[derive(Default)]
pub struct RevocationSet {
    entries: DashMap<Fingerprint, Reaches, foldhash::fast::RandomState>,
    books: Mutex<Books>,
}

#[derive(Default)]
struct Books {
    shared: HashSet<Reaches>,
    counts: HashMap<Reach, usize>,
}

impl RevocationSet {
    pub fn check(&self, grant: &Grant, marks: &Marks) -> Result<(), Denial> {
        let hit = marks.0.iter().find(|(_, mark)| self.any(mark, |reach| reach.includes(grant)));
        let Some((level, _)) = hit else { return Ok(()) };
        Err(match level {
            Level::Issuer => {
                Reason::TokenIssuerRevoked.because("the token's signer has been revoked")
            }
            Level::Token => Reason::TokenRevoked.because("the token has been revoked"),
            Level::Agent => Reason::TokenRevoked.because("the token's subject has been revoked"),
            Level::Task => Reason::TokenRevoked.because("the token's task has been revoked"),
            Level::Chain => Reason::TokenRevoked.because("the token's delegator has been revoked"),
        })
    }

    /// Whether `target` is revoked with a reach that `counts`.
    pub fn holds(&self, level: Level, target: &str, counts: impl Fn(&Reach) -> bool) -> bool {
        self.any(&level.mark(target), counts)
    }

    pub fn contains(&self, revocation: &Revocation) -> bool {
        self.holds(revocation.level, &revocation.target, |reach| *reach == revocation.reach)
    }

    fn any(&self, mark: &Fingerprint, counts: impl Fn(&Reach) -> bool) -> bool {
        self.entries.get(mark).is_some_and(|reaches| reaches.iter().any(counts))
    }

    /// False if it was there already.
    pub(super) fn insert(&self, revocation: &Revocation) -> bool {
        let mut books = self.books.lock();
        let mark = revocation.level.mark(&revocation.target);
        let mut reaches = self.entries.get(&mark).map(|known| known.to_vec()).unwrap_or_default();
        if reaches.contains(&revocation.reach) {
            return false;
        }
        reaches.push(revocation.reach.clone());
        let shared = books.shared.get(&reaches).cloned().unwrap_or_else(|| Arc::new(reaches));
        books.shared.insert(Arc::clone(&shared));
        *books.counts.entry(revocation.reach.clone()).or_default() += 1;
        self.entries.insert(mark, shared);
        true
    }

    pub fn count(&self, counts: impl Fn(&Reach) -> bool) -> usize {
        let books = self.books.lock();
        books.counts.iter().filter(|(reach, _)| counts(reach)).map(|(_, count)| count).sum()
    }

    pub fn len(&self) -> usize {
        self.count(|_| true)
    }
}
