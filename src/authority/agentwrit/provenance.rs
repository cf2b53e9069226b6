//! Where a token's rights come from: an app's session, and the agents that delegated them. Nothing
//! new is issued on a token once any of those is revoked.

use rusqlite::{Connection, OptionalExtension, params};

use super::agents::Agent;
use super::apps::Sponsor;
use super::bearer::Bearer;
use crate::authority::common::context::RequestContext;
use crate::authority::common::problem::Problem;
use crate::authority::common::revocations::Revoked;
use crate::authority::common::shares::Owner;
use crate::authority::common::tables::note_issued;
use crate::revocation::Level;
use crate::support::time::Moment;
use crate::token::Claims;

#[derive(Clone, Default)]
pub struct Provenance {
    is_session: bool,
    /// Who launched the token's subject. For a session, the session itself.
    of_subject: Sponsor,
    /// Who launched the chain's first agent. That app's ceiling and share apply.
    of_root: Sponsor,
    /// For a delegated token: when its parent expires.
    not_after: Option<Moment>,
    /// Each agent that delegated, first to last, and since when it had the rights that it passed on.
    delegators: Vec<(String, Option<Moment>)>,
    /// Since when the token's subject has had these rights.
    held_since: Option<Moment>,
}

impl RequestContext {
    pub(super) async fn provenance(&self, bearer: &Bearer) -> Result<Provenance, Problem> {
        if bearer.is_session {
            let of_subject = bearer.sponsor();
            return Ok(Provenance { is_session: true, of_subject, ..Provenance::default() });
        }
        let claims = bearer.claims().clone();
        let records = bearer.payload["delegation_chain"].as_array().into_iter().flatten();
        let hops = records.map(|record| {
            let text = |name| record[name].as_str().unwrap_or_default();
            (text("agent").to_owned(), text("delegated_at").parse().ok())
        });
        let hops = hops.collect();
        self.in_store(move |db| Ok(Provenance::of_agent(db, &claims, hops)?)).await
    }
}

impl Provenance {
    /// `hops` has each delegator, and when it delegated.
    fn of_agent(
        db: &Connection,
        claims: &Claims,
        hops: Vec<(String, Option<Moment>)>,
    ) -> rusqlite::Result<Self> {
        let sponsor_of = |agent_id| -> rusqlite::Result<_> {
            Ok(Agent::find(db, agent_id)?.map(|agent| agent.sponsor).unwrap_or_default())
        };
        let of_subject = sponsor_of(&claims.subject)?;
        let Some(root) = &claims.chain_root else {
            let of_root = of_subject.clone();
            return Ok(Self {
                of_subject,
                of_root,
                held_since: claims.issued_at,
                ..Self::default()
            });
        };
        let query = "SELECT app_id, not_after, root_issued_at FROM delegations WHERE token_id = ?";
        let row = db.prepare_cached(query)?.query_row([&claims.id], |row| row.try_into());
        let (app_id, not_after, root_issued_at): (Option<String>, Option<i64>, Option<i64>) =
            row.optional()?.unwrap_or_default();
        let mut held_since = root_issued_at.map(Moment::from_seconds);
        let mut delegators = Vec::new();
        for (agent, delegated_at) in hops {
            delegators.push((agent, held_since));
            held_since = delegated_at;
        }
        Ok(Self {
            is_session: false,
            of_subject,
            of_root: Sponsor { app_id, ..sponsor_of(root)? },
            not_after: not_after.map(Moment::from_seconds).or(claims.expires_at),
            delegators,
            held_since,
        })
    }

    /// The provenance of a token that is delegated at `now` from this one, whose claims are `parent`.
    pub fn delegated(mut self, parent: &Claims, now: Moment) -> Self {
        self.delegators.push((parent.subject.clone(), self.held_since));
        Self { not_after: parent.expires_at, held_since: Some(now), ..self }
    }

    pub fn owner(&self) -> Owner {
        if self.is_session {
            Owner::of_session(self.of_subject.app_id.as_deref())
        } else {
            Owner::of_agent(self.of_root.app_id.as_deref())
        }
    }

    /// Refuses a token that a revoked agent has delegated. With `issued_before`, what counts is how
    /// old the delegator's own token was, so a renewal does not make a delegation new.
    pub fn check_delegators(&self, revoked: &Revoked) -> Result<(), Problem> {
        for (agent, held_since) in &self.delegators {
            revoked.check(Level::Agent, agent, *held_since)?;
            revoked.check(Level::Chain, agent, *held_since)?;
        }
        Ok(())
    }

    /// Checks a new token against the apps behind it, and that there is room for it.
    pub fn check_allows(
        &self,
        db: &Connection,
        revoked: &Revoked,
        claims: &Claims,
        max_rows: u32,
    ) -> Result<(), Problem> {
        self.of_subject.check_allows(db, revoked, &[], "scope_violation")?;
        self.of_root.check_allows(db, revoked, &claims.scopes, "scope_violation")?;
        if self.not_after.is_some() {
            self.owner().check_room(db, "delegations", max_rows)?;
        }
        Ok(())
    }

    /// Records a new token that [`Self::check_allows`] has passed. A delegated one is cut to its
    /// parent's expiry.
    pub fn record(
        &self,
        db: &Connection,
        mut claims: Claims,
        signer: &str,
    ) -> Result<Claims, Problem> {
        if let Some(not_after) = self.not_after {
            claims.expires_at = claims.expires_at.min(Some(not_after));
            let root_issued_at = self.delegators.first().and_then(|(_, held_since)| *held_since);
            let row = params![
                claims.id,
                self.of_root.app_id,
                not_after.seconds(),
                claims.expires_at.map(Moment::seconds),
                root_issued_at.map(Moment::seconds)
            ];
            db.prepare_cached("INSERT INTO delegations VALUES (?, ?, ?, ?, ?)")?.execute(row)?;
        }
        Agent::keep_for(db, &claims)?;
        note_issued(db, &claims, signer)?;
        Ok(claims)
    }
}
