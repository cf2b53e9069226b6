//! The records in memory, as every request consults them.
//!
//! The set is the union of the records that it has been given, less those that have ended. What is
//! in force follows from those alone, so merging is commutative, associative and idempotent.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::time::Duration;

use dashmap::DashMap;
use foldhash::HashSet;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::conditions::Conditions;
use super::entry::{Entry, HeldRestore};
use super::index::Index;
use super::keys::{RevocationKeys, targets};
use super::level::Level;
use super::reach::Reach;
use super::record::{MOST_LIFTED, Record, Repeats, Revocation};
use super::retention::{Dropped, Retention};
use super::summary::{Digest, View};
use super::terms::Terms;
use crate::denial::{Denial, Reason};
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;
use crate::token::{Grant, peer};

pub struct RevocationSet {
    /// Equal entries are shared among targets, so that a plain revocation takes 24 bytes.
    entries: DashMap<Fingerprint, Arc<Entry>, foldhash::fast::RandomState>,
    /// Held for every change.
    state: Mutex<State>,
    /// Counts the changes. It is zero only while the set has always been empty.
    generation: AtomicU64,
    /// As in [`Dropped`].
    latest_dropped_expiry: AtomicI64,
    stale: AtomicBool,
}

struct State {
    index: Index,
    plain_entries: HashSet<Arc<Entry>>,
    restore_keys: BTreeSet<Box<str>>,
    retention: Retention,
    dropped_through: i64,
}

impl State {
    /// Records that end by this time are neither taken nor handed over. Those that were dropped
    /// under a clock that has since been set back may be needed after all.
    fn closed_through(&self) -> i64 {
        self.dropped_through.min(self.retention.cutoff())
    }
}

impl Default for RevocationSet {
    fn default() -> Self {
        let dropped = Dropped::default();
        Self {
            entries: DashMap::default(),
            state: Mutex::new(State {
                index: Index::default(),
                plain_entries: HashSet::default(),
                restore_keys: BTreeSet::new(),
                retention: Retention::default(),
                dropped_through: dropped.through,
            }),
            generation: AtomicU64::new(0),
            latest_dropped_expiry: AtomicI64::new(dropped.latest_expiry),
            stale: AtomicBool::new(false),
        }
    }
}

/// What requests ask.
impl RevocationSet {
    pub fn check(&self, grant: &Grant, keys: &RevocationKeys, now: Moment) -> Result<(), Denial> {
        let generation = self.generation.load(Acquire);
        if keys.clear_at.load(Relaxed) != generation {
            if keys.keys.iter().any(|key| self.entries.contains_key(key)) {
                self.check_counting(grant, now, |_, terms| terms.reaches(grant))?;
            } else {
                keys.clear_at.store(generation, Relaxed);
            }
        }
        self.check_not_stale()
    }

    /// Refuses a token whose revocation, if it had one, may have been dropped. Only a clock that
    /// has been set back lets such a token get this far. Ask this after [`Self::check`], since a
    /// record can be dropped between the two.
    pub fn check_not_forgotten(&self, grant: &Grant) -> Result<(), Denial> {
        let mark = self.latest_dropped_expiry.load(Acquire);
        if grant.claims().expires_at.is_some_and(|end| end.seconds() <= mark) {
            let cause =
                "revocations of tokens this old have been dropped; has the clock gone back?";
            return Err(Reason::TokenExpired.because("the token has expired").caused_by(cause));
        }
        Ok(())
    }

    pub fn check_not_stale(&self) -> Result<(), Denial> {
        if self.is_stale() {
            return Err(
                Reason::Unavailable.because("this sidecar's revocations may be out of date")
            );
        }
        Ok(())
    }

    /// However old the set may be. `reaches` says which revocations are meant for the token's issuer.
    #[inline(never)]
    pub fn check_counting(
        &self,
        grant: &Grant,
        now: Moment,
        reaches: impl Fn(Level, &Terms) -> bool,
    ) -> Result<(), Denial> {
        for (level, target) in targets(grant) {
            let covers =
                |terms: &Terms| reaches(level, terms) && terms.conditions.covers(grant, now);
            if let Some(terms) = self.find(level, &target, covers) {
                let mut denial = refusal(level, &target);
                denial.revocation = Some(terms.id(level, &target));
                return Err(denial);
            }
        }
        Ok(())
    }

    /// Whether a token with this target, issued at `now`, would be revoked with a reach that `counts`.
    pub fn holds(
        &self,
        level: Level,
        target: &str,
        now: Moment,
        counts: impl Fn(&Reach) -> bool,
    ) -> bool {
        let covers = |terms: &Terms| {
            counts(&terms.reach)
                && terms.conditions.is_active(now)
                && terms.conditions.covers_issue_time(Some(now))
        };
        self.find(level, target, covers).is_some()
    }

    /// The first revocation of this target that is not lifted and that `fits`.
    pub fn find(&self, level: Level, target: &str, fits: impl Fn(&Terms) -> bool) -> Option<Terms> {
        self.entry(level, target)?.unlifted().find(|terms| fits(terms)).cloned()
    }

    pub fn is_stale(&self) -> bool {
        self.stale.load(Relaxed)
    }

    pub fn replace_staleness(&self, stale: bool) -> bool {
        self.stale.swap(stale, Relaxed)
    }

    fn entry(&self, level: Level, target: &str) -> Option<Arc<Entry>> {
        self.entries.get(&level.mark(target)).map(|entry| Arc::clone(&entry))
    }
}

#[cold]
fn refusal(level: Level, target: &str) -> Denial {
    match level {
        Level::Issuer if target.starts_with(peer::PREFIX) => {
            Reason::NotFederated.because("the community is no longer a peer")
        }
        Level::Issuer => Reason::TokenIssuerRevoked.because("the token's signer has been revoked"),
        Level::Token => Reason::TokenRevoked.because("the token has been revoked"),
        Level::Agent => Reason::TokenRevoked.because("the token's subject has been revoked"),
        Level::Task => Reason::TokenRevoked.because("the token's task has been revoked"),
        Level::Chain => Reason::TokenRevoked.because("the token's delegator has been revoked"),
        Level::Session => Reason::TokenRevoked.because("the token's session has been revoked"),
    }
}

/// What changes the set.
impl RevocationSet {
    /// False if it was there already, or has ended and been dropped.
    pub fn insert(&self, record: &Record) -> bool {
        let mut state = self.state.lock();
        if record.ends_at().is_some_and(|end| end <= state.closed_through()) {
            if let Record::Revocation(revocation) = record {
                self.note_dropped(revocation.conditions.ending_expiry());
            }
            return false;
        }
        if self.contains(record) {
            return false;
        }
        let (level, target) = record.target();
        self.change(&mut state, level, target, |entry| entry.add(record));
        true
    }

    /// `restore_keys` are node ids. A restore by any other key is kept, and lifts nothing.
    pub fn configure(&self, restore_keys: BTreeSet<Box<str>>, clock_skew: Duration) {
        let mut state = self.state.lock();
        state.retention.clock_skew = clock_skew;
        state.restore_keys = restore_keys;
        for (level, target) in state.index.restored.clone() {
            self.change(&mut state, level, &target, |_| {});
        }
    }

    /// Takes up where an earlier run left off, after its records have been inserted.
    pub fn resume(&self, dropped: Dropped) {
        let mut state = self.state.lock();
        state.dropped_through = dropped.through;
        self.note_dropped(Some(dropped.latest_expiry));
        state.retention.resume(dropped.horizon);
    }

    /// Reads the clocks, and drops the records that have ended. Returns the time by which all that
    /// it dropped had ended, if it dropped any.
    pub fn drop_ended(&self, wall: Moment, now: Instant) -> Option<i64> {
        let mut state = self.state.lock();
        state.retention.advance(wall, now);
        let through = state.retention.droppable_through();
        let ended: Vec<_> =
            state.index.ended_by(through).map(|(_, it)| (it.target.clone(), it.expiry)).collect();
        if ended.is_empty() {
            return None;
        }
        state.dropped_through = state.dropped_through.max(through);
        for ((level, target), expiry) in ended {
            // The mark moves first, so that at no moment is the token neither revoked nor too old.
            self.note_dropped(expiry);
            self.change(&mut state, level, &target, |entry| entry.drop_ended(through));
        }
        if self.entries.capacity() > 4 * self.entries.len().max(1024) {
            self.entries.shrink_to_fit();
        }
        Some(through)
    }

    /// Takes over what a peer has dropped, which it can no longer hand over. False if that includes
    /// revocations of tokens that are still in date here, as when one of the two clocks is wrong.
    pub fn adopt_dropped(&self, peers_horizon: Option<i64>, latest_expiry: i64) -> bool {
        let mut state = self.state.lock();
        if let Some(horizon) = peers_horizon {
            state.retention.confirm(horizon);
        }
        let skew = state.retention.clock_skew.as_secs() as i64;
        let is_past = latest_expiry <= state.retention.cutoff().saturating_add(skew);
        // A mark that is too late for us still stands for older revocations that are gone too.
        let mark = if is_past { latest_expiry } else { state.retention.droppable_through() };
        self.note_dropped(Some(mark));
        is_past
            || Some(latest_expiry.saturating_add(skew)) < state.retention.wall()
            || latest_expiry <= self.latest_dropped_expiry.load(Relaxed)
    }

    fn note_dropped(&self, expiry: Option<i64>) {
        if let Some(expiry) = expiry {
            self.latest_dropped_expiry.fetch_max(expiry, Release);
        }
    }

    fn change(&self, state: &mut State, level: Level, target: &str, edit: impl FnOnce(&mut Entry)) {
        let key = level.mark(target);
        let old = self.entry(level, target).unwrap_or_default();
        let mut entry = Entry::clone(&old);
        edit(&mut entry);
        entry.apply_restores(level, target, &state.restore_keys);
        state.index.replace(level, target, &old, &entry);
        if entry.is_empty() {
            self.entries.remove(&key);
        } else if let Some(equal) = state.plain_entries.get(&entry) {
            self.entries.insert(key, Arc::clone(equal));
        } else {
            entry.revocations.shrink_to_fit();
            let entry = Arc::new(entry);
            if entry.is_plain() {
                state.plain_entries.insert(Arc::clone(&entry));
            }
            self.entries.insert(key, entry);
        }
        // Held only here and by the list, so no target has it any more.
        if Arc::strong_count(&old) == 2 {
            state.plain_entries.remove(&old);
        }
        self.generation.fetch_add(1, Release);
    }
}

/// What operators and peers ask.
impl RevocationSet {
    pub fn contains(&self, record: &Record) -> bool {
        let (level, target) = record.target();
        self.entry(level, target).is_some_and(|entry| entry.contains(record))
    }

    /// Whether it is the record that stands for its effect, and that effect is in force.
    pub fn is_listed(&self, revocation: &Revocation, now: Moment) -> bool {
        let terms = revocation.terms();
        let first =
            self.find(revocation.level, &revocation.target, |it| it.has_same_effect(&terms));
        terms.conditions.is_active(now) && first == Some(terms)
    }

    pub fn knows(&self, level: Level, target: &str) -> bool {
        self.entries.contains_key(&level.mark(target))
    }

    /// The revocations of this target that are not lifted.
    pub fn unlifted(&self, level: Level, target: &str) -> Vec<Terms> {
        self.entry(level, target).map_or_else(Vec::new, |entry| entry.unlifted().cloned().collect())
    }

    /// The ids of the revocations that are not lifted, and already do all that this one does.
    pub fn twins_of(&self, revocation: &Revocation) -> Vec<Fingerprint> {
        let Revocation { level, target, .. } = revocation;
        let wanted = revocation.terms();
        let expires_at =
            |terms: &Terms| terms.conditions.expiry.as_ref().map(|it| it.token_expires_at);
        let is_twin = |terms: &&Terms| {
            terms.has_same_effect(&wanted) && expires_at(terms) >= expires_at(&wanted)
        };
        let held = self.unlifted(*level, target);
        held.iter().filter(is_twin).map(|terms| terms.id(*level, target)).collect()
    }

    /// What a restore must lift to end this revocation's effect. `None` if it is lifted already, so
    /// that repeating a restore does not lift a later revocation.
    pub fn repeats_of(&self, revocation: &Revocation) -> Option<Repeats> {
        let wanted = revocation.terms();
        let mut held = self.unlifted(revocation.level, &revocation.target);
        if !held.contains(&wanted) {
            return None;
        }
        held.retain(|terms| terms.has_same_effect(&wanted));
        // One place stays free for the id that `Lift::of` adds to a signed one.
        held.truncate(MOST_LIFTED - 1);
        let ends: Option<Vec<_>> = held.iter().map(|terms| terms.conditions.ends_at()).collect();
        let ends_at = ends.and_then(|ends| ends.into_iter().max());
        let nonces = held.iter().map(|terms| terms.conditions.nonce).collect();
        Some(Repeats { nonces, ends_at })
    }

    /// Format version 1 has no nonce, so an operator's revocation at such a sidecar has the id of
    /// any earlier one. If it was made after that id was restored, this is a copy with a new id.
    pub fn made_again(&self, revocation: &Revocation) -> Option<Revocation> {
        let Revocation { level, target, source, revoked_at, .. } = revocation;
        let is_operators = source == "admin" || source.starts_with("authority: ");
        let is_plain = revocation.conditions == Conditions::default() && revocation.proof.is_none();
        let entry = self.entry(*level, target).filter(|_| is_operators && is_plain)?;
        let id = revocation.id();
        let restores = entry.restores.iter().filter(|restore| restore.ids.contains(&id));
        let honoured = restores.filter(|restore| self.honours_restores_by(&restore.signed_by));
        honoured.map(|it| it.restored_at).max().filter(|at| *at < revoked_at.seconds())?;
        let mut copy = revocation.clone();
        copy.conditions.nonce =
            Conditions::nonce_from(&Fingerprint::of(&[&revoked_at.to_string()]));
        Some(copy)
    }

    /// How many restores are held whose key is not listed.
    pub fn unlisted_restores(&self) -> usize {
        let state = self.state.lock();
        let entries = state.index.restored.iter().filter_map(|(level, it)| self.entry(*level, it));
        let is_unlisted = |it: &&HeldRestore| !state.restore_keys.contains(&it.signed_by);
        entries.map(|entry| entry.restores.iter().filter(is_unlisted).count()).sum()
    }

    pub fn honours_restores_by(&self, node_id: &str) -> bool {
        self.state.lock().restore_keys.contains(node_id)
    }

    /// The keys of the revocations that are lifted.
    pub fn lifted_keys(&self) -> BTreeSet<Fingerprint> {
        let mut keys = BTreeSet::new();
        for (level, target) in &self.state.lock().index.restored {
            let entry = self.entry(*level, target).unwrap_or_default();
            let lifted = entry.revocations.iter().filter(|held| held.is_lifted);
            keys.extend(lifted.map(|held| held.terms.key(*level, target)));
        }
        keys
    }

    pub fn buckets(&self, view: View) -> Vec<Digest> {
        self.state.lock().index.buckets(view)
    }

    /// Peers need not hand over records that end by this time.
    pub fn cutoff(&self) -> i64 {
        self.state.lock().retention.cutoff()
    }

    pub fn dropped(&self) -> Dropped {
        let state = self.state.lock();
        Dropped {
            horizon: state.retention.horizon(),
            through: state.dropped_through,
            latest_expiry: self.latest_dropped_expiry.load(Relaxed),
        }
    }

    /// What a peer is not given, if it wants only the records that end after `cutoff`.
    pub fn withheld(&self, cutoff: i64) -> Dropped {
        let state = self.state.lock();
        let through = state.closed_through().max(cutoff);
        let expiries = state.index.ended_by(through).filter_map(|(_, ending)| ending.expiry);
        Dropped {
            horizon: state.retention.surely_past().map(Moment::seconds),
            through,
            latest_expiry: expiries.fold(self.latest_dropped_expiry.load(Relaxed), i64::max),
        }
    }

    /// How much longer than needed the records that end are being kept.
    pub fn lag(&self) -> Duration {
        let state = self.state.lock();
        if state.index.has_endings() { state.retention.lag() } else { Duration::ZERO }
    }

    /// How many revocations with different effects are in force, with a reach that `counts`.
    pub fn count(&self, now: Moment, counts: impl Fn(&Reach) -> bool) -> usize {
        let state = self.state.lock();
        let lasting = state.index.effects.iter().filter(|(reach, _)| counts(reach));
        let mut count = lasting.map(|(_, count)| count).sum();
        for (level, target) in &state.index.suspended {
            let is_counted = |terms: &&Terms| {
                terms.conditions.until.is_some()
                    && terms.conditions.is_active(now)
                    && counts(&terms.reach)
            };
            count +=
                self.entry(*level, target).map_or(0, |it| it.effects().filter(is_counted).count());
        }
        count
    }

    pub fn in_force(&self, now: Moment) -> usize {
        self.count(now, |_| true)
    }

    /// All that is held, with restores, repeats and what has lately ended.
    pub fn records(&self) -> usize {
        self.state.lock().index.records
    }

    /// How many records a peer of format version 1 cannot take.
    pub fn beyond_version_1(&self) -> usize {
        self.state.lock().index.beyond_version_1
    }
}
