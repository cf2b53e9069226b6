//! A revocation as the admin port shows it.

use serde::{Deserialize, Serialize};

use crate::revocation::{Conditions, Level, Proof, Repeats, Revocation};
use crate::support::time::Moment;

#[derive(Serialize, Deserialize)]
pub struct Listed {
    /// Absent from an older sidecar's reply.
    pub id: Option<String>,
    pub level: Level,
    pub target: String,
    pub reach: String,
    pub reason: Option<String>,
    pub source: String,
    pub revoked_at: Moment,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proof: Option<Proof>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issued_before: Option<i64>,
    /// Set if the revocation ends with its one token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_expires_at: Option<i64>,
}

/// The reply to `GET /v1/revocations/ID`.
#[derive(Serialize, Deserialize)]
pub struct Found {
    #[serde(flatten)]
    pub listed: Listed,
    pub nonce: u64,
    /// What a restore must lift. `None` if that has been done.
    pub repeats: Option<Repeats>,
    /// The ids of all revocations of this target that are in force.
    pub in_force: Vec<String>,
}

impl From<Revocation> for Listed {
    fn from(revocation: Revocation) -> Self {
        Self {
            id: Some(revocation.id().to_string()),
            level: revocation.level,
            target: revocation.target,
            reach: revocation.reach.to_string(),
            reason: revocation.reason,
            source: revocation.source,
            revoked_at: revocation.revoked_at,
            proof: revocation.proof,
            until: revocation.conditions.until,
            issued_before: revocation.conditions.issued_before,
            token_expires_at: revocation.conditions.expiry.map(|it| it.token_expires_at),
        }
    }
}

impl Found {
    /// The revocation, with all that its id covers.
    pub fn revocation(&self) -> anyhow::Result<Revocation> {
        let Listed { level, until, issued_before, revoked_at, .. } = self.listed;
        let reach = self.listed.reach.parse().map_err(anyhow::Error::msg)?;
        let (target, source) = (self.listed.target.clone(), self.listed.source.clone());
        Ok(Revocation {
            conditions: Conditions {
                until,
                issued_before,
                nonce: self.nonce,
                ..Default::default()
            },
            proof: self.listed.proof.clone(),
            ..Revocation::new(level, target, reach, source, revoked_at)
        })
    }
}
