//! The messages by which two sidecars reconcile, and how one of them is answered. No I/O.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::revocation::summary::{self, Digest, Selection, View};
use crate::revocation::{Record, RevocationSet};
use crate::support::fingerprint::Fingerprint;

pub const RECORDS_PER_PAGE: usize = 2000;
pub const KEYS_PER_PAGE: usize = 8000;

#[derive(Debug)]
pub enum Request {
    Hello {
        listens_on: SocketAddr,
        hello: Hello,
    },
    /// The records of the view with keys from `first` to `last`, less those that the asker has.
    Pull {
        view: View,
        first: Fingerprint,
        last: Fingerprint,
        has: Vec<Fingerprint>,
    },
    /// The sender has learnt something that did not go by gossip.
    Nudge,
}

#[derive(Debug)]
pub enum Response {
    Hello {
        peers: Vec<SocketAddr>,
        summary: Summary,
    },
    /// `through` is the last key that this page has dealt with.
    Page {
        records: Vec<Record>,
        through: Fingerprint,
    },
    Noted,
}

#[derive(Clone, Copy, Debug)]
pub struct Hello {
    pub view: View,
    pub digest: Digest,
    /// Sent instead if the peer turns out to speak only version 1.
    pub version_1_digest: Digest,
}

/// What a sidecar tells of its set. Version 2 sends it by position.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summary {
    pub readiness: Readiness,
    pub view: View,
    /// Empty if the digests agree.
    pub buckets: Vec<Digest>,
    /// A time that the sidecar is sure has passed.
    pub horizon: Option<i64>,
    /// The latest expiry of a token whose revocation the view leaves out for having ended.
    pub latest_expiry: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Readiness {
    Ready,
    /// It is still fetching from a ready sidecar, directly or through `hops - 1` other joiners.
    CatchingUp {
        hops: u8,
    },
    /// It is a joiner that knows of no ready sidecar.
    Alone,
}

impl Hello {
    pub fn of(set: &RevocationSet, selection: Selection) -> Self {
        let view = View::EndingAfter(selection, set.cutoff());
        let version_1_digest = summary::total(&set.buckets(View::Version1(selection)));
        Self { view, digest: summary::total(&set.buckets(view)), version_1_digest }
    }

    /// Compares on the asker's view, unless we have dropped records that belong to it.
    pub fn answer(self, set: &RevocationSet, readiness: Readiness) -> Summary {
        let (view, dropped) = match self.view {
            View::Version1(_) => (self.view, set.dropped()),
            View::EndingAfter(selection, cutoff) => {
                let dropped = set.withheld(cutoff);
                (View::EndingAfter(selection, dropped.through), dropped)
            }
        };
        let mut buckets = set.buckets(view);
        if view == self.view && summary::total(&buckets) == self.digest {
            buckets.clear();
        }
        Summary {
            readiness,
            view,
            buckets,
            horizon: dropped.horizon,
            latest_expiry: dropped.latest_expiry,
        }
    }
}
