//! Making revocations, and honouring the fleet's. The token service honours every revocation that
//! some sidecar might apply.

use std::sync::Arc;

use rusqlite::{Connection, params};

use super::context::RequestContext;
use super::problem::Problem;
use super::shares::{Owner, Usage};
use super::tables::IssuedToken;
use crate::revocation::{
    Conditions, Expiry, Level, MOST_TWINS, Reach, Revocation, RevocationSet, Terms,
};
use crate::revocation_store::Revocations;
use crate::support::fingerprint::Fingerprint;
use crate::support::text::quoted;
use crate::support::throttle::quota;
use crate::support::time::Moment;
use crate::token::Grant;

/// A share is freed when its record is dropped. If a crash or a refusal left no record, it is freed
/// this many seconds after that would have ended.
const UNUSED_SHARE_SECONDS: i64 = 60;

/// Whether some sidecar might apply a revocation with this reach to a token that `signer` signed
/// for one of `communities`. An agent's token belongs to no community.
pub fn may_reach(reach: &Reach, signer: &str, communities: &[&str]) -> bool {
    match reach {
        // Each sidecar chooses its own names for issuers, so any name may stand for this service.
        Reach::All | Reach::Issuer(_) => true,
        Reach::Community(id) => communities.contains(&&**id),
        Reach::Signer(key) => **key == *signer,
        Reach::Provider(_) => false,
    }
}

/// As [`may_reach`], for an agent's or an app's token.
pub fn may_reach_agent(reach: &Reach, grant: &Grant) -> bool {
    may_reach(reach, grant.signer(), &[])
}

/// The revocations that end by this time no longer count against anyone's share. It follows the
/// set and not the clock, since the set keeps its records longer after the service has been down.
pub fn freed_through(set: &RevocationSet) -> i64 {
    set.dropped().through.max(set.cutoff().saturating_sub(UNUSED_SHARE_SECONDS))
}

/// What is revoked for agents and apps as of one request, also inside a job on the store's thread.
pub struct Revoked {
    revocations: Arc<Revocations>,
    signer: Arc<str>,
    now: Moment,
    max_revocations: usize,
}

impl Revoked {
    /// Whether a token with this target is revoked, if it was issued at that time. An unknown time
    /// counts as long ago.
    fn covers(&self, level: Level, target: &str, issued_at: Option<Moment>) -> bool {
        let covers = |Terms { reach, conditions, .. }: &Terms| {
            may_reach(reach, &self.signer, &[])
                && conditions.is_active(self.now)
                && conditions.covers_issue_time(issued_at)
        };
        self.revocations.set().find(level, target, covers).is_some()
    }

    /// An app is revoked as the subject of its sessions.
    pub fn covers_app(&self, app_id: &str, session_issued_at: Option<Moment>) -> bool {
        self.covers(Level::Agent, &format!("app:{app_id}"), session_issued_at)
    }

    pub fn check(
        &self,
        level: Level,
        target: &str,
        issued_at: Option<Moment>,
    ) -> Result<(), Problem> {
        if self.covers(level, target, issued_at) {
            let why = format!("the {} {} has been revoked", level.name(), quoted(target));
            return Err(Problem::forbidden("revoked", why));
        }
        Ok(())
    }

    /// Counts one token's revocation against the owner's share, before it is applied. A token is
    /// counted once, however many requests name it.
    pub fn take_share(
        &self,
        db: &Connection,
        owner: &Owner,
        revocation: &Revocation,
    ) -> Result<(), Problem> {
        let mut counted =
            db.prepare_cached("SELECT 1 FROM revocation_owners WHERE token_id = ?")?;
        if counted.exists([&revocation.target])? {
            return Ok(());
        }
        let usage = owner.usage(db, "revocation_owners", self.max_revocations)?;
        // The set also has the fleet's records, and the table also those about to be applied.
        let total = usage.total.max(self.revocations.set().records());
        owner.check_share(Usage { total, ..usage }, "the set of revocations", "max_revocations")?;
        let ends_at = revocation.conditions.ends_at().unwrap_or(i64::MAX);
        db.prepare_cached("INSERT INTO revocation_owners VALUES (?, ?, ?)")?.execute(params![
            revocation.target,
            owner.id(),
            ends_at
        ])?;
        Ok(())
    }
}

impl RequestContext {
    /// The revocation by which the service, as its signer, ends one token. It is dropped after the
    /// token has expired, and no restore can lift it: a renewed token must not come back beside its
    /// successor.
    pub fn signers_revocation(
        &self,
        token_id: &str,
        token: IssuedToken,
        why: &str,
    ) -> Result<Revocation, Problem> {
        let reach = Reach::Signer(Arc::clone(&token.signer));
        let source = format!("authority: {why}");
        let mut revocation =
            Revocation::new(Level::Token, token_id.to_owned(), reach, source, self.now);
        revocation.conditions.expiry = Expiry::new(token.signer, token.expires_at, self.now);
        if self.needs_proof() {
            revocation.conditions.nonce = Conditions::random_nonce()?;
            revocation = revocation.signed_with(&self.config.key);
        }
        Ok(revocation)
    }

    /// A revocation that the admin has ordered. A restore can lift it, and its nonce sets it apart
    /// from those that were lifted before.
    pub fn admins_revocation(
        &self,
        level: Level,
        target: String,
        conditions: Conditions,
    ) -> Result<Revocation, Problem> {
        let nonce = self.authority.service.revocations.nonce_for(level, &target)?;
        let source = "authority: revoked by the admin".to_owned();
        let revocation = Revocation {
            conditions: Conditions { nonce, ..conditions },
            ..Revocation::new(level, target, Reach::All, source, self.now)
        };
        Ok(if self.needs_proof() { revocation.signed_with(&self.config.key) } else { revocation })
    }

    fn needs_proof(&self) -> bool {
        self.authority.service.gossip.iter().any(|gossip| !gossip.operators().0.is_empty())
    }

    /// Applies a revocation unless enough are in force that do the same, and waits until it is on
    /// disk. Applying also sends it to the fleet. Returns the id of the first that has its effect.
    pub async fn apply_revocation(&self, revocation: Revocation) -> Result<Fingerprint, Problem> {
        let service = &self.authority.service;
        let may_meet_restore = service.gossip.is_some() && revocation.terms().can_be_restored();
        let most_twins = if may_meet_restore { MOST_TWINS } else { 1 };
        let id = {
            let _turn = self.authority.revoking.lock();
            let twins = service.revocations.set().twins_of(&revocation);
            let id = twins.first().copied().unwrap_or_else(|| revocation.id());
            if twins.is_empty() {
                self.authority.metrics.count_revoked(revocation.level);
            }
            if twins.len() < most_twins {
                service.revocations.apply(revocation);
            }
            id
        };
        service.revocations.save().await?;
        Ok(id)
    }

    /// Every sidecar must store each revocation, so no one caller may make them quickly.
    pub fn check_revocation_rate(&self, quota_key: (&str, bool)) -> Result<(), Problem> {
        if self.authority.clients.admits(("revocations", quota_key), quota(1000, 200)) {
            Ok(())
        } else {
            Err(Problem::rate_limited(1, "this caller ends too many tokens"))
        }
    }

    pub fn revoked(&self) -> Revoked {
        Revoked {
            revocations: Arc::clone(&self.authority.service.revocations),
            signer: self.config.signer(),
            now: self.now,
            max_revocations: self.settings().max_revocations,
        }
    }

    /// Refuses a subject or task that is revoked, before it goes into a new token.
    pub fn check_not_revoked(&self, level: Level, target: &str) -> Result<(), Problem> {
        self.revoked().check(level, target, Some(self.now))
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
}
