//! Making revocations, and honouring the fleet's. The token service honours every revocation that
//! some sidecar might apply.

use std::sync::Arc;

use super::context::RequestContext;
use super::problem::Problem;
use crate::revocation::{Level, Reach, Revocation};
use crate::revocation_store::Revocations;
use crate::support::text::quoted;
use crate::support::throttle::quota;
use crate::support::time::Moment;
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
    now: Moment,
}

impl RevokedApps {
    /// An app is revoked as the subject of its sessions.
    pub fn contains(&self, app_id: &str) -> bool {
        let counts = |reach: &Reach| may_reach(reach, &self.signer, &[]);
        self.revocations.set().holds(Level::Agent, &format!("app:{app_id}"), self.now, counts)
    }
}

impl RequestContext {
    /// Applies a revocation, which also sends it to the fleet, and waits until it is on disk.
    /// Returns false if it was in force before.
    pub async fn apply_revocation(
        &self,
        level: Level,
        target: &str,
        reach: Reach,
        why: &str,
    ) -> Result<bool, Problem> {
        let is_demanded =
            self.authority.service.gossip.iter().any(|gossip| !gossip.operators().0.is_empty());
        let revocation =
            Revocation::new(level, target.to_owned(), reach, format!("authority: {why}"), self.now);
        let revocation =
            if is_demanded { revocation.signed_with(&self.config.key) } else { revocation };
        let is_new = self.authority.service.revocations.apply(revocation);
        self.authority.service.revocations.save().await?;
        Ok(is_new)
    }

    /// Every sidecar keeps each revocation for good, so agents cannot make them without bound.
    pub fn check_may_revoke(&self, quota_key: (&str, bool)) -> Result<(), Problem> {
        if self.authority.service.revocations.set().records() >= self.settings().max_revocations {
            return Err(Problem::unavailable(
                "the fleet holds max_revocations; let the token expire instead",
            ));
        }
        if self.authority.clients.admits(("revocations", quota_key), quota(1000, 200)) {
            Ok(())
        } else {
            Err(Problem::rate_limited(1, "this caller ends too many tokens"))
        }
    }

    pub fn revoked_apps(&self) -> RevokedApps {
        RevokedApps {
            revocations: Arc::clone(&self.authority.service.revocations),
            signer: Arc::clone(self.config.public_key().node_id()),
            now: self.now,
        }
    }

    /// Refuses a subject, task or delegator that is revoked, before it goes into a new token.
    pub fn check_not_revoked(&self, level: Level, target: &str) -> Result<(), Problem> {
        let key = self.config.public_key();
        let counts = |reach: &Reach| may_reach(reach, key.node_id(), &[]);
        if self.authority.service.revocations.set().holds(level, target, self.now, counts) {
            let why = format!("the {} {} has been revoked", level.name(), quoted(target));
            return Err(Problem::forbidden("revoked", why));
        }
        Ok(())
    }

    pub fn is_key_revoked(&self, node_id: &str) -> bool {
        let counts = |reach: &Reach| may_reach(reach, node_id, &[]);
        self.authority.service.revocations.set().holds(Level::Issuer, node_id, self.now, counts)
    }

    pub fn check_key(&self) -> Result<(), Problem> {
        if self.is_key_revoked(self.config.public_key().node_id()) {
            return Err(Problem::unavailable("the authority's key has been revoked; rotate it"));
        }
        Ok(())
    }

    /// Refuses a token that any revoked agent has delegated, so that it is neither renewed nor
    /// delegated again.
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
