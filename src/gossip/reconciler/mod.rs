//! When to compare with each peer, what to fetch, and when a joiner has caught up.
//!
//! This is a state machine with no I/O, and the time is an argument, so that a simulation can drive
//! it. Gossip only pushes, and loses what it pushes to a peer that is away. Reconciling is what
//! makes the sets equal, and each side pulls for itself.

mod peer;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

pub use self::peer::Relation;
use self::peer::{Peer, Pull, Stage, Told};
use super::protocol::{Hello, Readiness, Summary};
use crate::revocation::RevocationSet;
use crate::revocation::summary::{self, Selection, View};
use crate::support::fingerprint::Fingerprint;

/// A peer that told us of more and has had no link for this long is taken to be gone for good.
pub const GONE_AFTER: Duration = Duration::from_secs(10);

/// How long a joiner waits for the first summary of a peer that has just linked.
const FIRST_ANSWER: Duration = Duration::from_secs(5);

/// How often a joiner asks another whether it has caught up yet.
const JOINER_INTERVAL: Duration = Duration::from_millis(500);

/// Joiners that wait for each other in a circle count up to this, and then stop waiting.
const MOST_HOPS: u8 = 4;

const LOSS_SHOWN_FOR: Duration = Duration::from_hours(24);
const MOST_LOSSES: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub join_timeout: Duration,
    pub sync_interval: Duration,
    pub require_peer: bool,
}

/// Something to ask a peer. The answer must be reported with the same `id`.
pub struct Question<P> {
    pub peer: P,
    pub id: u64,
    pub ask: Ask,
}

pub enum Ask {
    Summary(Hello),
    /// The next page of the records that we lack in this range.
    Page {
        view: View,
        first: Fingerprint,
        last: Fingerprint,
    },
    /// That it come and compare. This has no answer.
    Nudge,
}

/// What became of a page, once its records have been checked and put into the set.
pub struct PageOutcome {
    pub through: Fingerprint,
    pub learnt: usize,
    /// The keys of the records that were refused.
    pub refused: Vec<Fingerprint>,
}

/// A peer whose link closed before we had fetched what it told us of.
struct Interrupted<P> {
    peer: P,
    told: Told,
    since: Instant,
    was_joining: bool,
}

/// A joiner that is fetching from a ready sidecar, by its last summary.
struct Relay {
    hops: u8,
    /// It is remembered for [`GONE_AFTER`] from then, or a short break would have us start alone.
    unlinked_at: Option<Instant>,
}

pub struct Reconciler<P> {
    rules: Rules,
    selection: Selection,
    started: Instant,
    peers: BTreeMap<P, Peer>,
    interrupted: Vec<Interrupted<P>>,
    lost: Vec<Interrupted<P>>,
    relays: BTreeMap<P, Relay>,
    questions: Vec<Question<P>>,
    last_question: u64,
    has_other_seeds: bool,
    has_had_answer: bool,
    /// Set once we have caught up with a ready peer: from when that is enough.
    may_be_ready_at: Option<Instant>,
    is_ready: bool,
    confirmed_at: Option<Instant>,
}

/// For `status`.
pub struct PeerState {
    pub relation: Relation,
    pub covered_at: Option<Instant>,
    pub speaks_version_1: bool,
}

impl<P: Copy + Ord> Reconciler<P> {
    /// `has_seeds` holds until [`Self::set_has_other_seeds`] says what their names resolve to.
    pub fn new(rules: Rules, selection: Selection, has_seeds: bool, now: Instant) -> Self {
        Self {
            rules,
            selection,
            started: now,
            peers: BTreeMap::new(),
            interrupted: Vec::new(),
            lost: Vec::new(),
            relays: BTreeMap::new(),
            questions: Vec::new(),
            last_question: 0,
            has_other_seeds: has_seeds,
            has_had_answer: false,
            may_be_ready_at: None,
            is_ready: false,
            confirmed_at: None,
        }
    }

    pub fn linked(&mut self, peer: P, now: Instant) {
        self.peers.entry(peer).or_insert_with(|| Peer::new(now));
        if let Some(relay) = self.relays.get_mut(&peer) {
            relay.unlinked_at = None;
        }
    }

    /// The peer has subscribed to gossip, or has asked us to come and compare.
    pub fn compare_soon(&mut self, peer: P, now: Instant) {
        if let Some(peer) = self.peers.get_mut(&peer) {
            peer.due_at = Some(now);
        }
    }

    /// Also for a question that failed, after which the link must be closed.
    pub fn unlinked(&mut self, peer: P, now: Instant) {
        let Some(state) = self.peers.remove(&peer) else { return };
        if let Some(relay) = self.relays.get_mut(&peer) {
            relay.unlinked_at = Some(now);
        }
        if let Some(told) = state.unfetched().cloned() {
            let was_joining = !self.is_ready;
            self.interrupted.retain(|it| it.peer != peer);
            self.interrupted.push(Interrupted { peer, told, since: now, was_joining });
        } else if let Some(earlier) = self.interrupted.iter_mut().find(|it| it.peer == peer) {
            // It linked again, so it is not gone, although that link broke before it answered.
            earlier.since = now;
        }
    }

    /// Whether a seed's name has an address that is not known to be our own.
    pub fn set_has_other_seeds(&mut self, has_other_seeds: bool) {
        self.has_other_seeds = has_other_seeds;
    }

    /// The keys that may sign have changed, so what was refused may now be taken.
    pub fn change_operators(&mut self, selection: Selection, now: Instant) {
        self.selection = selection;
        for peer in self.peers.values_mut() {
            peer.pulled.clear();
            peer.due_at = peer.due_at.and(Some(now));
            peer.stage = match peer.unfetched() {
                Some(told) => Stage::Queued(told.clone()),
                None => Stage::Idle,
            };
        }
    }

    pub fn is_awaited(&self, from: P, id: u64) -> bool {
        self.peers.get(&from).is_some_and(|peer| match peer.stage {
            Stage::AwaitingSummary { question } | Stage::AwaitingPage { question, .. } => {
                question == id
            }
            Stage::Idle | Stage::Queued(_) => false,
        })
    }

    pub fn on_summary(
        &mut self,
        from: P,
        id: u64,
        mut summary: Summary,
        set: &RevocationSet,
        now: Instant,
    ) {
        let is_awaited = self.is_awaited(from, id);
        let Some(peer) = self.peers.get_mut(&from).filter(|_| is_awaited) else { return };
        summary.view = summary.view.with_selection(self.selection);
        peer.readiness = Some(summary.readiness);
        match summary.readiness {
            Readiness::CatchingUp { hops } if hops < MOST_HOPS => {
                self.relays.insert(from, Relay { hops, unlinked_at: None })
            }
            _ => self.relays.remove(&from),
        };
        peer.speaks_version_1 = matches!(summary.view, View::Version1(_));
        if !self.is_ready && self.may_be_ready_at.is_none() && summary.readiness != Readiness::Ready
        {
            peer.due_at = peer.due_at.min(Some(now + JOINER_INTERVAL));
        }
        let is_complete = set.adopt_dropped(summary.horizon, summary.latest_expiry);
        let told = Told::new(summary, !is_complete);
        if peer.buckets_to_pull(&told, set).is_empty() {
            self.finish(from, told, set, now);
        } else {
            peer.stage = Stage::Queued(told);
        }
    }

    /// False if the page lies outside what was asked for, and so the link must be closed.
    pub fn on_page(
        &mut self,
        from: P,
        id: u64,
        page: PageOutcome,
        set: &RevocationSet,
        now: Instant,
    ) -> bool {
        let is_awaited = self.is_awaited(from, id);
        let Some(peer) = self.peers.get_mut(&from).filter(|_| is_awaited) else { return true };
        let Stage::AwaitingPage { told, pull, .. } = &mut peer.stage else { return false };
        let Some((first, last)) =
            pull.ranges.pop_front().filter(|(first, last)| (first..=last).contains(&&page.through))
        else {
            return false;
        };
        if let Some(next) = page.through.next().filter(|_| page.through < last) {
            pull.ranges.push_front((next, last));
        }
        let refused = page.refused.iter().filter(|key| (first..=last).contains(key));
        peer.refused.extend(refused.map(|key| key.0[0]));
        pull.learnt += page.learnt;
        if page.learnt > 0 {
            peer.relation = Relation::CatchingUp;
        }
        if !pull.ranges.is_empty() {
            self.ask_for_page(from);
            return true;
        }
        let told = told.clone();
        if pull.learnt > 0 {
            self.nudge_all_but(Some(from));
        }
        self.finish(from, told, set, now);
        true
    }

    /// Has every other peer come and compare, for records that did not reach them by gossip.
    pub fn nudge_all_but(&mut self, source: Option<P>) {
        let others = self.peers.keys().filter(|peer| Some(**peer) != source);
        self.questions.extend(others.map(|&peer| Question { peer, id: 0, ask: Ask::Nudge }));
    }

    /// Moves on as far as it can, and returns what to ask. Call it after each event, and a few
    /// times a second.
    pub fn poll(&mut self, set: &RevocationSet, now: Instant) -> Vec<Question<P>> {
        self.greet_due_peers(set, now);
        self.start_a_pull(set, now);
        self.settle_interrupted(set, now);
        self.relays.retain(|_, relay| relay.unlinked_at.is_none_or(|at| now < at + GONE_AFTER));
        self.is_ready = self.is_ready || self.has_caught_up(now);
        std::mem::take(&mut self.questions)
    }

    fn greet_due_peers(&mut self, set: &RevocationSet, now: Instant) {
        // A seed with very many links spreads its rounds out; its peers keep their own pace.
        let pause = self.rules.sync_interval * self.peers.len().div_ceil(32) as u32;
        let mut hello = None;
        for (&id, peer) in &mut self.peers {
            if matches!(peer.stage, Stage::Idle) && peer.due_at.is_some_and(|at| at <= now) {
                self.last_question += 1;
                peer.stage = Stage::AwaitingSummary { question: self.last_question };
                peer.due_at = Some(now + pause);
                let hello = *hello.get_or_insert_with(|| Hello::of(set, self.selection));
                self.questions.push(Question {
                    peer: id,
                    id: self.last_question,
                    ask: Ask::Summary(hello),
                });
            }
        }
    }

    /// One at a time, so that a joiner does not fetch everything from every peer. Ready peers go
    /// first, since theirs is the whole set, and among them the one that has waited longest.
    fn start_a_pull(&mut self, set: &RevocationSet, now: Instant) {
        while !self.peers.values().any(|peer| matches!(peer.stage, Stage::AwaitingPage { .. })) {
            let queued = self
                .peers
                .iter_mut()
                .filter_map(|(id, peer)| Some((*id, peer.unfetched()?.clone(), peer)));
            let next = queued.min_by_key(|(_, told, peer)| (!told.is_from_ready, peer.covered_at));
            let Some((id, told, peer)) = next else { return };
            let buckets = peer.buckets_to_pull(&told, set);
            if buckets.is_empty() {
                self.finish(id, told, set, now);
                continue;
            }
            peer.refused.retain(|refused| !buckets.contains(refused));
            let pull = Pull { ranges: summary::ranges(buckets).into(), learnt: 0 };
            peer.stage = Stage::AwaitingPage { question: 0, told, pull };
            self.ask_for_page(id);
        }
    }

    fn ask_for_page(&mut self, peer: P) {
        if let Some(Stage::AwaitingPage { question, told, pull }) =
            self.peers.get_mut(&peer).map(|it| &mut it.stage)
            && let Some(&(first, last)) = pull.ranges.front()
        {
            self.last_question += 1;
            *question = self.last_question;
            self.questions.push(Question {
                peer,
                id: *question,
                ask: Ask::Page { view: told.view, first, last },
            });
        }
    }

    fn finish(&mut self, id: P, told: Told, set: &RevocationSet, now: Instant) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        // Records that we refuse keep nobody from starting, but a peer that has dropped too much
        // is no witness that we have everything.
        if told.is_from_ready && !told.is_incomplete {
            // An older peer knows of no suspension or restore, so the newer ones that it has named
            // get time to link.
            let pause = FIRST_ANSWER.min(self.rules.join_timeout);
            let at = if peer.speaks_version_1 { now + pause } else { now };
            self.may_be_ready_at = Some(self.may_be_ready_at.map_or(at, |earlier| earlier.min(at)));
        }
        self.has_had_answer = true;
        let is_covered = peer.finish(told, set, now);
        // Peers that refuse the same records agree with each other, which proves nothing.
        if is_covered && self.peers.values().all(|peer| peer.relation != Relation::Refusing) {
            self.confirmed_at = Some(now);
        }
        self.interrupted.retain(|it| it.peer != id);
        self.lost.retain(|it| it.peer != id && it.may_be_missed(set));
    }

    fn settle_interrupted(&mut self, set: &RevocationSet, now: Instant) {
        self.interrupted.retain(|it| !it.told.differences(set).is_empty());
        let is_gone = |it: &mut Interrupted<P>| {
            now >= it.since + GONE_AFTER && !self.peers.contains_key(&it.peer)
        };
        let gone: Vec<_> = self.interrupted.extract_if(.., is_gone).collect();
        self.lost.retain(|earlier| gone.iter().all(|it| it.peer != earlier.peer));
        self.lost.extend(gone.into_iter().filter(|it| it.may_be_missed(set)));
        self.lost.retain(|it| now < it.since + LOSS_SHOWN_FOR);
        self.lost.drain(..self.lost.len().saturating_sub(MOST_LOSSES));
    }

    fn unfetched(&self) -> impl Iterator<Item = &Told> {
        let linked = self.peers.values().filter_map(Peer::unfetched);
        linked.chain(self.interrupted.iter().map(|it| &it.told))
    }

    fn has_caught_up(&self, now: Instant) -> bool {
        let is_yet_to_answer =
            |peer: &Peer| peer.readiness.is_none() && now < peer.linked_at + FIRST_ANSWER;
        if self.is_behind() || self.peers.values().any(is_yet_to_answer) {
            return false;
        }
        let lacks_required_peer =
            self.rules.require_peer && self.has_other_seeds && !self.has_had_answer;
        let may_start_alone = now >= self.started + self.rules.join_timeout
            && self.readiness() == Readiness::Alone
            && !lacks_required_peer;
        self.may_be_ready_at.is_some_and(|at| at <= now) || may_start_alone
    }

    pub fn readiness(&self) -> Readiness {
        if self.is_ready {
            return Readiness::Ready;
        }
        if self.may_be_ready_at.is_some() || self.unfetched().any(|told| told.is_from_ready) {
            return Readiness::CatchingUp { hops: 1 };
        }
        let hops = self.relays.values().map(|relay| relay.hops);
        hops.min().map_or(Readiness::Alone, |hops| Readiness::CatchingUp { hops: hops + 1 })
    }

    /// Whether some peer has told us of records that we have yet to fetch.
    pub fn is_behind(&self) -> bool {
        self.unfetched().next().is_some()
    }

    /// When we last held all that some peer did, while no peer held what we refuse.
    pub fn confirmed_at(&self) -> Option<Instant> {
        self.confirmed_at
    }

    /// The peers that went away before we had fetched all that they told us of.
    pub fn lost(&self) -> impl Iterator<Item = P> {
        self.lost.iter().map(|it| it.peer)
    }

    pub fn peer(&self, peer: P) -> Option<PeerState> {
        let Peer { relation, covered_at, speaks_version_1, .. } = *self.peers.get(&peer)?;
        Some(PeerState { relation, covered_at, speaks_version_1 })
    }

    pub fn has_version_1_peer(&self) -> bool {
        self.peers.values().any(|peer| peer.speaks_version_1 || peer.readiness.is_none())
    }
}

impl<P> Interrupted<P> {
    /// Between running sidecars, buckets often differ only because the peer is the one behind. So
    /// there a loss is reported only if a bucket that differs was at least as full as ours.
    fn may_be_missed(&self, set: &RevocationSet) -> bool {
        let differences = self.told.differences(set);
        differences.iter().any(|(_, theirs, ours)| self.was_joining || theirs >= ours)
    }
}
