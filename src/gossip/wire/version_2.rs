//! Format version 2. Every type here is sent by position, so none may change.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{Unreadable, checked};
use crate::gossip::protocol::{self, Hello, Summary};
use crate::revocation::summary::{BUCKETS, Digest, View};
use crate::revocation::{self, Conditions, Level, Proof, Restore, Revocation};
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Hello { listens_on: SocketAddr, view: View, digest: Digest },
    Pull { view: View, first: Fingerprint, last: Fingerprint, has: Vec<Fingerprint> },
    Nudge,
}

#[derive(Serialize, Deserialize)]
pub enum Response {
    Hello { peers: Vec<SocketAddr>, summary: Summary },
    Page { records: Vec<Record>, through: Fingerprint },
    Noted,
}

#[derive(Serialize, Deserialize)]
pub enum Record {
    Revocation {
        level: Level,
        target: String,
        reach: String,
        conditions: Conditions,
        reason: Option<String>,
        source: String,
        revoked_at: i64,
        proof: Option<Proof>,
    },
    Restore(Restore),
}

pub fn records(records: &[revocation::Record]) -> Vec<Record> {
    records.iter().cloned().map(Record::from).collect()
}

impl From<revocation::Record> for Record {
    fn from(record: revocation::Record) -> Self {
        match record {
            revocation::Record::Restore(restore) => Self::Restore(restore),
            revocation::Record::Revocation(it) => Self::Revocation {
                level: it.level,
                target: it.target,
                reach: it.reach.to_string(),
                conditions: it.conditions,
                reason: it.reason,
                source: it.source,
                revoked_at: it.revoked_at.seconds(),
                proof: it.proof,
            },
        }
    }
}

impl TryFrom<Record> for revocation::Record {
    type Error = Unreadable;

    fn try_from(record: Record) -> Result<Self, Unreadable> {
        Ok(match record {
            Record::Restore(restore) => restore.into(),
            Record::Revocation {
                level,
                target,
                reach,
                conditions,
                reason,
                source,
                revoked_at,
                proof,
            } => {
                let reach = reach.parse().map_err(|_| Unreadable::Malformed)?;
                let revoked_at = Moment::from_seconds(revoked_at);
                Revocation { level, target, reach, conditions, reason, source, revoked_at, proof }
                    .into()
            }
        })
    }
}

impl From<protocol::Request> for Request {
    fn from(request: protocol::Request) -> Self {
        match request {
            protocol::Request::Hello { listens_on, hello } => {
                Self::Hello { listens_on, view: hello.view, digest: hello.digest }
            }
            protocol::Request::Pull { view, first, last, has } => {
                Self::Pull { view, first, last, has }
            }
            protocol::Request::Nudge => Self::Nudge,
        }
    }
}

impl From<Request> for protocol::Request {
    fn from(request: Request) -> Self {
        match request {
            Request::Hello { listens_on, view, digest } => Self::Hello {
                listens_on,
                hello: Hello { view, digest, version_1_digest: Digest::default() },
            },
            Request::Pull { view, first, last, has } => Self::Pull { view, first, last, has },
            Request::Nudge => Self::Nudge,
        }
    }
}

impl From<protocol::Response> for Response {
    fn from(response: protocol::Response) -> Self {
        match response {
            protocol::Response::Hello { peers, summary } => Self::Hello { peers, summary },
            protocol::Response::Page { records, through } => {
                Self::Page { records: records.into_iter().map(Record::from).collect(), through }
            }
            protocol::Response::Noted => Self::Noted,
        }
    }
}

impl TryFrom<Response> for protocol::Response {
    type Error = Unreadable;

    fn try_from(response: Response) -> Result<Self, Unreadable> {
        Ok(match response {
            Response::Hello { summary, .. } if !matches!(summary.buckets.len(), 0 | BUCKETS) => {
                return Err(Unreadable::Malformed);
            }
            Response::Hello { peers, summary } => Self::Hello { peers, summary },
            Response::Page { records, through } => {
                Self::Page { records: checked(records)?, through }
            }
            Response::Noted => Self::Noted,
        })
    }
}
