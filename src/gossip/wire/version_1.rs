//! Format version 1, which has only revocations that never end. Nothing here may change.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{Unreadable, checked};
use crate::gossip::protocol::{self, Hello, Readiness, Summary};
use crate::revocation::summary::{BUCKETS, Digest, Selection, View};
use crate::revocation::{self, Conditions, Dropped, Level, Record, source_tag};
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Hello { listens_on: SocketAddr, selection: Selection, digest: Digest },
    Pull { selection: Selection, first: Fingerprint, last: Fingerprint, has: Vec<Fingerprint> },
    Nudge,
}

#[derive(Serialize, Deserialize)]
pub enum Response {
    Hello { caught_up: bool, peers: Vec<SocketAddr>, buckets: Vec<Digest> },
    Page { records: Vec<Revocation>, through: Fingerprint },
    Noted,
}

#[derive(Serialize, Deserialize)]
pub struct Revocation {
    level: Level,
    target: String,
    reach: String,
    reason: Option<String>,
    source: String,
    revoked_at: i64,
    /// A node id and its signature.
    proof: Option<(String, String)>,
}

/// Leaves out what this version cannot express.
pub fn records(records: &[Record]) -> Vec<Revocation> {
    let express = |record: &Record| {
        let Record::Revocation(revocation) = record else { return None };
        let reach = revocation.terms().version_1_reach(revocation.level)?;
        Some(Revocation {
            level: revocation.level,
            target: revocation.target.clone(),
            source: source_tag::tagged_source(revocation, reach != revocation.reach),
            reach: reach.to_string(),
            reason: revocation.reason.clone(),
            revoked_at: revocation.revoked_at.seconds(),
            proof: revocation.proof.clone().map(|proof| (proof.key, proof.signature)),
        })
    };
    records.iter().filter_map(express).collect()
}

impl TryFrom<Revocation> for Record {
    type Error = Unreadable;

    fn try_from(sent: Revocation) -> Result<Self, Unreadable> {
        let revocation = revocation::Revocation {
            level: sent.level,
            target: sent.target,
            reach: sent.reach.parse().map_err(|_| Unreadable::Malformed)?,
            conditions: Conditions::default(),
            reason: sent.reason,
            source: sent.source,
            revoked_at: Moment::from_seconds(sent.revoked_at),
            proof: sent.proof.map(|(key, signature)| revocation::Proof {
                key,
                signature,
                nonce_signature: None,
            }),
        };
        Ok(source_tag::untagged(&revocation).unwrap_or(revocation).into())
    }
}

impl From<protocol::Request> for Request {
    fn from(request: protocol::Request) -> Self {
        match request {
            protocol::Request::Hello { listens_on, hello } => Self::Hello {
                listens_on,
                selection: hello.view.selection(),
                digest: hello.version_1_digest,
            },
            protocol::Request::Pull { view, first, last, has } => {
                Self::Pull { selection: view.selection(), first, last, has }
            }
            protocol::Request::Nudge => Self::Nudge,
        }
    }
}

impl From<Request> for protocol::Request {
    fn from(request: Request) -> Self {
        match request {
            Request::Hello { listens_on, selection, digest } => {
                let hello =
                    Hello { view: View::Version1(selection), digest, version_1_digest: digest };
                Self::Hello { listens_on, hello }
            }
            Request::Pull { selection, first, last, has } => {
                Self::Pull { view: View::Version1(selection), first, last, has }
            }
            Request::Nudge => Self::Nudge,
        }
    }
}

impl From<protocol::Response> for Response {
    fn from(response: protocol::Response) -> Self {
        match response {
            protocol::Response::Hello { peers, summary } => Self::Hello {
                caught_up: summary.readiness == Readiness::Ready,
                peers,
                buckets: summary.buckets,
            },
            protocol::Response::Page { records: page, through } => {
                Self::Page { records: records(&page), through }
            }
            protocol::Response::Noted => Self::Noted,
        }
    }
}

impl TryFrom<Response> for protocol::Response {
    type Error = Unreadable;

    fn try_from(response: Response) -> Result<Self, Unreadable> {
        Ok(match response {
            Response::Hello { buckets, .. } if !matches!(buckets.len(), 0 | BUCKETS) => {
                return Err(Unreadable::Malformed);
            }
            Response::Hello { caught_up, peers, buckets } => {
                let Dropped { horizon, latest_expiry, .. } = Dropped::default();
                let readiness = if caught_up { Readiness::Ready } else { Readiness::Alone };
                // The answer does not repeat the selection. The asker knows which it asked for.
                let view = View::Version1(Selection::All);
                Self::Hello {
                    peers,
                    summary: Summary { readiness, view, buckets, horizon, latest_expiry },
                }
            }
            Response::Page { records, through } => {
                Self::Page { records: checked(records)?, through }
            }
            Response::Noted => Self::Noted,
        })
    }
}
