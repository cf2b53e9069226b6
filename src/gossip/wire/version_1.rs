//! Format version 1, which has only revocations that never end. Nothing here may change.
//!
//! A peer of this version keeps what it is sent for ever, and offers it back. So that such an echo
//! is not taken for a new and permanent revocation, the rest of the record travels as a tag at the
//! end of `source`, which that peer stores and passes on without reading it.

use std::net::SocketAddr;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ed25519_dalek::Signature;
use serde::{Deserialize, Serialize};

use super::{Unreadable, checked};
use crate::gossip::protocol::{self, Hello, Readiness, Summary};
use crate::key;
use crate::revocation::summary::{BUCKETS, Digest, Selection, View};
use crate::revocation::{self, Conditions, Dropped, Expiry, LONGEST_REASON, Level, Reach, Record};
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;

const TAG_START: &str = " #2:";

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

/// In base64url. If there is an expiry, a colon and the name of its signer follow.
#[derive(Serialize, Deserialize)]
struct Tag {
    nonce: u64,
    issuer_id: Option<Fingerprint>,
    /// When the token expires, and when the record ends.
    expiry: Option<(i64, i64)>,
    nonce_signature: Option<Vec<u8>>,
    /// The reach is really `all`, and was narrowed to the token's signer.
    is_narrowed: bool,
}

/// Leaves out what this version cannot express.
pub fn records(records: &[Record]) -> Vec<Revocation> {
    let express = |record: &Record| {
        let Record::Revocation(revocation) = record else { return None };
        let reach = revocation.terms().version_1_reach(revocation.level)?;
        Some(Revocation {
            level: revocation.level,
            target: revocation.target.clone(),
            source: tagged_source(revocation, reach != revocation.reach),
            reach: reach.to_string(),
            reason: revocation.reason.clone(),
            revoked_at: revocation.revoked_at.seconds(),
            proof: revocation.proof.clone().map(|proof| (proof.key, proof.signature)),
        })
    };
    records.iter().filter_map(express).collect()
}

fn tagged_source(revocation: &revocation::Revocation, is_narrowed: bool) -> String {
    let revocation::Revocation { conditions, source, proof, .. } = revocation;
    if *conditions == Conditions::default() {
        return source.clone();
    }
    let nonce_signature = proof.as_ref().and_then(|proof| proof.nonce_signature.as_deref());
    let tag = Tag {
        nonce: conditions.nonce,
        issuer_id: conditions.issuer_id,
        expiry: conditions.expiry.as_ref().map(|it| (it.token_expires_at, it.record_ends_at)),
        nonce_signature: nonce_signature.and_then(key::tagged_signature).map(|it| it.to_vec()),
        is_narrowed,
    };
    let bytes = postcard::to_stdvec(&tag).unwrap_or_default();
    let mut tag = format!("{TAG_START}{}", BASE64_URL_SAFE_NO_PAD.encode(bytes));
    if let Some(expiry) = &conditions.expiry {
        tag = format!("{tag}:{}", expiry.signer);
    }
    let room = source.floor_char_boundary(LONGEST_REASON.saturating_sub(tag.len()));
    format!("{}{tag}", &source[..room])
}

/// The source as it was, its tag, and the signer's name after that.
fn split_tag(source: &str) -> Option<(&str, Tag, &str)> {
    let (source, tag) = source.rsplit_once(TAG_START)?;
    let (tag, signer) = tag.split_once(':').unwrap_or((tag, ""));
    let tag = postcard::from_bytes(&BASE64_URL_SAFE_NO_PAD.decode(tag).ok()?).ok()?;
    Some((source, tag, signer))
}

impl TryFrom<Revocation> for Record {
    type Error = Unreadable;

    fn try_from(sent: Revocation) -> Result<Self, Unreadable> {
        let mut revocation = revocation::Revocation {
            level: sent.level,
            target: sent.target,
            reach: sent.reach.parse().map_err(|_| Unreadable::Malformed)?,
            conditions: Conditions::default(),
            reason: sent.reason,
            source: sent.source.clone(),
            revoked_at: Moment::from_seconds(sent.revoked_at),
            proof: sent.proof.map(|(key, signature)| revocation::Proof {
                key,
                signature,
                nonce_signature: None,
            }),
        };
        // This source quotes an event's id, which any member of a community can choose.
        let is_from_event = sent.source.starts_with("event ");
        let Some((source, tag, signer)) = split_tag(&sent.source).filter(|_| !is_from_event) else {
            return Ok(revocation.into());
        };
        revocation.source = source.to_owned();
        revocation.conditions = Conditions {
            expiry: tag.expiry.map(|(token_expires_at, record_ends_at)| Expiry {
                signer: signer.into(),
                token_expires_at,
                record_ends_at,
            }),
            issuer_id: tag.issuer_id,
            nonce: tag.nonce,
            ..Conditions::default()
        };
        if tag.is_narrowed
            && tag.expiry.is_some()
            && revocation.reach == Reach::Signer(signer.into())
        {
            revocation.reach = Reach::All;
        }
        if let Some(proof) = &mut revocation.proof {
            let signature =
                tag.nonce_signature.and_then(|bytes| Signature::from_slice(&bytes).ok());
            proof.nonce_signature = signature.as_ref().map(key::tagged);
        }
        Ok(revocation.into())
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
