//! Which of the fleet's revocations the token service honours: every one that a sidecar might.

use std::sync::Arc;

use super::problem::Problem;
use super::routes::Call;
use crate::revocation::{Level, Reach};
use crate::revocation_store::Revocations;
use crate::support::text::quoted;
use crate::token::Grant;

/// Whether some sidecar might apply a revocation with this reach to a token that `signer` signed
/// for one of `communities`. An agent's token belongs to no community.
pub fn may_reach(reach: &Reach, signer: &str, communities: &[&str]) -> bool {
    match reach {
        // Each sidecar chooses its own names for issuers, so any name may stand for this service.
        Reach::All | Reach::Issuer(_) => true,
        Reach::Community(id) => communities.contains(&&**id),
        Reach::Signer(key) => **key == *signer,
    }
}

/// As [`may_reach`], for an agent's or an app's token.
pub fn may_reach_agent(reach: &Reach, grant: &Grant) -> bool {
    may_reach(reach, grant.signer(), &[])
}

/// Tells which apps are revoked, also inside a job on the store's thread.
pub struct RevokedApps {
    revocations: Arc<Revocations>,
    signer: Arc<str>,
}

impl RevokedApps {
    /// An app is revoked as the subject of its sessions.
    pub fn contains(&self, app_id: &str) -> bool {
        let counts = |reach: &Reach| may_reach(reach, &self.signer, &[]);
        self.revocations.set().holds(Level::Agent, &format!("app:{app_id}"), counts)
    }
}

impl Call {
    pub fn revoked_apps(&self) -> RevokedApps {
        RevokedApps {
            revocations: Arc::clone(&self.authority.revocations),
            signer: Arc::clone(self.terms.public_key().node_id()),
        }
    }

    /// For what goes into a token that the current key is about to sign.
    pub fn check_not_revoked(&self, level: Level, target: &str) -> Result<(), Problem> {
        let key = self.terms.public_key();
        let counts = |reach: &Reach| may_reach(reach, key.node_id(), &[]);
        if self.authority.revocations.set().holds(level, target, counts) {
            let why = format!("the {} {} has been revoked", level.name(), quoted(target));
            return Err(Problem::forbidden("revoked", why));
        }
        Ok(())
    }

    pub fn is_key_revoked(&self, node_id: &str) -> bool {
        let counts = |reach: &Reach| may_reach(reach, node_id, &[]);
        self.authority.revocations.set().holds(Level::Issuer, node_id, counts)
    }

    pub fn check_key(&self) -> Result<(), Problem> {
        if self.is_key_revoked(self.terms.public_key().node_id()) {
            return Err(Problem::unavailable("the authority's key has been revoked; rotate it"));
        }
        Ok(())
    }

    /// What a revoked agent has delegated goes no further.
    pub fn check_delegators<'a>(
        &self,
        agents: impl IntoIterator<Item = &'a str>,
    ) -> Result<(), Problem> {
        for agent in agents {
            self.check_not_revoked(Level::Agent, agent)?;
            self.check_not_revoked(Level::Chain, agent)?;
        }
        Ok(())
    }
}
