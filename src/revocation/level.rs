//! Which of a token's claims or keys a revocation names.

use serde::{Deserialize, Serialize};

use crate::support::fingerprint::Fingerprint;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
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
    /// Every token of a login session, by its `sid`
    Session,
}

impl Level {
    pub fn name(self) -> &'static str {
        match self {
            Self::Token => "token",
            Self::Agent => "agent",
            Self::Task => "task",
            Self::Chain => "chain",
            Self::Issuer => "issuer",
            Self::Session => "session",
        }
    }

    pub fn mark(self, target: &str) -> Fingerprint {
        Fingerprint::of(&[self.name(), target])
    }
}
