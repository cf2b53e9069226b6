//! Reconciling with one peer: what it has told us of, and how much of that we hold.

use std::collections::{BTreeSet, VecDeque};

use serde::Serialize;
use tokio::time::Instant;

use crate::gossip::protocol::{Readiness, Summary};
use crate::revocation::RevocationSet;
use crate::revocation::summary::{self, Digest, View};
use crate::support::fingerprint::Fingerprint;

pub struct Peer {
    pub linked_at: Instant,
    pub stage: Stage,
    /// When to greet it next. `None` until it has subscribed, so that nothing falls between
    /// reconciling and gossip.
    pub due_at: Option<Instant>,
    /// As of its last summary.
    pub readiness: Option<Readiness>,
    pub speaks_version_1: bool,
    pub relation: Relation,
    /// When we last held all that it did.
    pub covered_at: Option<Instant>,
    /// Its buckets as of the last finished pull. One that has not changed holds nothing new, even
    /// if it differs from ours.
    pub pulled: Vec<Digest>,
    /// The buckets in which it holds records that we refuse.
    pub refused: BTreeSet<u8>,
}

pub enum Stage {
    Idle,
    AwaitingSummary {
        question: u64,
    },
    /// It has told us of more, and another peer's pull is under way.
    Queued(Told),
    AwaitingPage {
        question: u64,
        told: Told,
        pull: Pull,
    },
}

/// A peer's set, as it described it.
#[derive(Clone)]
pub struct Told {
    pub view: View,
    pub buckets: Vec<Digest>,
    pub is_from_ready: bool,
    /// It has dropped revocations of tokens that are still in date here.
    pub is_incomplete: bool,
}

pub struct Pull {
    pub ranges: VecDeque<(Fingerprint, Fingerprint)>,
    pub learnt: usize,
}

/// How a peer's set stood to ours, when the two were last compared.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Relation {
    Unknown,
    InStep,
    /// We hold all that it does, and it does not hold the same as we.
    PeerBehind,
    /// It holds records that we have yet to fetch.
    CatchingUp,
    /// It holds records that we refuse.
    Refusing,
    /// It has dropped records that our clock says are in force.
    ClocksDiffer,
}

impl Told {
    pub fn new(summary: Summary, is_incomplete: bool) -> Self {
        let is_from_ready = summary.readiness == Readiness::Ready;
        Self { view: summary.view, buckets: summary.buckets, is_from_ready, is_incomplete }
    }

    /// The buckets in which it may hold what `set` lacks, each with its count there and here.
    pub fn differences(&self, set: &RevocationSet) -> Vec<(u8, u64, u64)> {
        if self.buckets.is_empty() {
            return Vec::new();
        }
        let pairs = (0..=u8::MAX).zip(self.buckets.iter().zip(set.buckets(self.view)));
        let differing = pairs.filter(|(_, (theirs, ours))| **theirs != *ours && theirs.count > 0);
        differing.map(|(byte, (theirs, ours))| (byte, theirs.count, ours.count)).collect()
    }
}

impl Peer {
    pub fn new(now: Instant) -> Self {
        Self {
            linked_at: now,
            stage: Stage::Idle,
            due_at: None,
            readiness: None,
            speaks_version_1: false,
            relation: Relation::Unknown,
            covered_at: None,
            pulled: Vec::new(),
            refused: BTreeSet::new(),
        }
    }

    /// What it has told us of, if we have yet to fetch some of that.
    pub fn unfetched(&self) -> Option<&Told> {
        match &self.stage {
            Stage::Queued(told) | Stage::AwaitingPage { told, .. } => Some(told),
            Stage::Idle | Stage::AwaitingSummary { .. } => None,
        }
    }

    pub fn buckets_to_pull(&self, told: &Told, set: &RevocationSet) -> Vec<u8> {
        let differing = told.differences(set).into_iter().map(|(byte, ..)| byte);
        differing
            .filter(|&byte| {
                self.pulled.get(usize::from(byte)) != told.buckets.get(usize::from(byte))
            })
            .collect()
    }

    /// Records that all of `told` has been fetched. False if we still do not hold all of it.
    pub fn finish(&mut self, told: Told, set: &RevocationSet, now: Instant) -> bool {
        let differences = told.differences(set);
        self.refused.retain(|refused| differences.iter().any(|(byte, ..)| byte == refused));
        let agrees = told.buckets.is_empty()
            || summary::total(&told.buckets) == summary::total(&set.buckets(told.view));
        self.relation = if told.is_incomplete {
            Relation::ClocksDiffer
        } else if !self.refused.is_empty() {
            Relation::Refusing
        } else if agrees {
            Relation::InStep
        } else {
            Relation::PeerBehind
        };
        let is_covered = matches!(self.relation, Relation::InStep | Relation::PeerBehind);
        self.covered_at = is_covered.then_some(now);
        self.pulled = told.buckets;
        self.stage = Stage::Idle;
        is_covered
    }
}
