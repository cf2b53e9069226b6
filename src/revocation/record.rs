//! One revocation: what it names, and whose tokens it reaches.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Proof;
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;
use crate::token::{Grant, pasted};

pub const LONGEST_TARGET: usize = 2048;
pub const LONGEST_REASON: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    /// One token, by its id
    Token,
    /// Every token of a subject
    Agent,
    /// Every token with a task id
    Task,
    /// Every token delegated from a root delegator
    Chain,
    /// Every token that a key signed
    Issuer,
}

impl Level {
    pub fn name(self) -> &'static str {
        match self {
            Self::Token => "token",
            Self::Agent => "agent",
            Self::Task => "task",
            Self::Chain => "chain",
            Self::Issuer => "issuer",
        }
    }

    pub fn mark(self, target: &str) -> Fingerprint {
        Fingerprint::of(&[self.name(), target])
    }
}

/// Whose tokens a revocation applies to. It is never wider than its author's right to revoke.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reach {
    All,
    /// The `[[issuer]]` of this name.
    Issuer(Arc<str>),
    /// The HearthNet community with this id, whatever each sidecar calls it: its members' tokens,
    /// and those that its peers address to it.
    Community(Arc<str>),
    /// Only what this key signed.
    Signer(Arc<str>),
}

impl Reach {
    pub fn includes(&self, grant: &Grant) -> bool {
        match self {
            Self::All => true,
            Self::Issuer(name) => *name == grant.issuer().name,
            Self::Community(id) => {
                let issuer = grant.issuer();
                issuer.community.as_ref() == Some(id)
                    || issuer.peer.is_some() && issuer.audience.as_deref() == Some(id)
            }
            Self::Signer(key) => key == grant.signer(),
        }
    }
}

impl fmt::Display for Reach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("all"),
            Self::Issuer(name) => write!(f, "issuer:{name}"),
            Self::Community(id) => write!(f, "community:{id}"),
            Self::Signer(key) => write!(f, "signer:{key}"),
        }
    }
}

impl FromStr for Reach {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once(':') {
            None if text == "all" => Ok(Self::All),
            Some(("issuer", name)) => Ok(Self::Issuer(name.into())),
            Some(("community", id)) => Ok(Self::Community(id.into())),
            Some(("signer", key)) => Ok(Self::Signer(key.into())),
            _ => Err("unknown reach"),
        }
    }
}

impl Serialize for Reach {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Revocation {
    pub level: Level,
    pub target: String,
    pub reach: Reach,
    pub reason: Option<String>,
    /// `admin`, or the event that said so.
    pub source: String,
    pub revoked_at: Moment,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proof: Option<Proof>,
}

impl Revocation {
    pub fn new(
        level: Level,
        target: String,
        reach: Reach,
        source: String,
        revoked_at: Moment,
    ) -> Self {
        Self { level, target, reach, reason: None, source, revoked_at, proof: None }
    }

    /// The same for all revocations with the same effect and signer.
    pub fn id(&self) -> Fingerprint {
        Fingerprint::of(&[
            self.level.name(),
            &self.target,
            &self.reach.to_string(),
            self.signed_by().unwrap_or_default(),
        ])
    }

    /// For a revocation from elsewhere, which must apply whatever its author wrote as the reason.
    /// Neither the id nor the proof covers the reason, so peers still agree on the record.
    pub fn without_token_in_reason(mut self) -> Self {
        self.reason.take_if(|reason| pasted::may_hold_token(reason));
        self
    }

    pub fn signed_by(&self) -> Option<&str> {
        self.proof.as_ref().map(|proof| proof.key.as_str())
    }

    /// Whether its texts are within the length limits. Peers refuse a revocation whose texts are
    /// not.
    pub fn is_within_bounds(&self) -> bool {
        let reach = self.reach.to_string();
        let proof = self.proof.iter().flat_map(|proof| [&proof.key, &proof.signature]);
        (1..=LONGEST_TARGET).contains(&self.target.len())
            && [&self.source, &reach]
                .into_iter()
                .chain(&self.reason)
                .chain(proof)
                .all(|text| text.len() <= LONGEST_REASON)
    }
}
