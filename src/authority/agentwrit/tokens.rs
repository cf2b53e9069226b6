//! An AgentWrit token's life after it is issued: validated, renewed, delegated, released.

use bytes::Bytes;
use http::{Response, StatusCode};
use rusqlite::{Connection, OptionalExtension, params};
use serde::Deserialize;
use serde_json::json;

use super::agents::Agent;
use super::apps::{App, check_scopes};
use super::bearer::Bearer;
use crate::authority::common::context::{HandlerResult, RequestContext, ok, required};
use crate::authority::common::history::Entry;
use crate::authority::common::problem::Problem;
use crate::authority::common::revocations::RevokedApps;
use crate::authority::common::tables::check_room;
use crate::denial::Reason;
use crate::revocation::{Level, Reach};
use crate::support::throttle::quota;
use crate::support::time::Moment;
use crate::token::{Claims, agentwrit};

const DELEGATION_TTL: std::time::Duration = std::time::Duration::from_secs(60);

/// Where a token's rights come from.
struct Provenance {
    app_id: Option<String>,
    /// For a delegated token: when its parent expires.
    not_after: Option<Moment>,
}

impl Provenance {
    fn of(db: &Connection, revoked: &RevokedApps, claims: &Claims) -> Result<Self, Problem> {
        let own_app = Agent::find(db, &claims.subject)?.and_then(|agent| agent.app_id);
        App::check_allows(db, revoked, own_app.as_deref(), &[], "scope_violation")?;
        if claims.chain_root.is_none() {
            return Ok(Self { app_id: own_app, not_after: None });
        }
        let mut query =
            db.prepare_cached("SELECT app_id, not_after FROM delegations WHERE token_id = ?")?;
        let (app_id, until) =
            query.query_row([&claims.id], |row| row.try_into()).optional()?.unzip();
        Ok(Self {
            app_id: app_id.flatten(),
            not_after: until.map(Moment::from_seconds).or(claims.expires_at),
        })
    }

    /// Checks a new token against the app's ceiling. A delegated one is also cut to its parent's
    /// expiry, and recorded.
    fn admit(
        &self,
        db: &Connection,
        revoked: &RevokedApps,
        mut claims: Claims,
        max_rows: u32,
    ) -> Result<Claims, Problem> {
        App::check_allows(db, revoked, self.app_id.as_deref(), &claims.scopes, "scope_violation")?;
        if let Some(not_after) = self.not_after {
            check_room(db, "delegations", max_rows)?;
            claims.expires_at = claims.expires_at.min(Some(not_after));
            let row = params![
                claims.id,
                self.app_id,
                not_after.seconds(),
                claims.expires_at.map(Moment::seconds)
            ];
            db.prepare_cached("INSERT INTO delegations VALUES (?, ?, ?, ?)")?.execute(row)?;
        }
        Agent::keep_for(db, &claims)?;
        Ok(claims)
    }
}

impl Bearer {
    /// The key under which this token's calls are rate-limited. A delegated token counts against
    /// the root of its chain: anyone can delegate to an agent, and must not use up that agent's
    /// quota.
    fn quota_key(&self) -> (&str, bool) {
        let root = self.claims().chain_root.as_deref();
        (root.unwrap_or(&self.claims().subject), root.is_some())
    }

    fn delegators(&self) -> impl Iterator<Item = &str> {
        let records = self.payload["delegation_chain"].as_array().into_iter().flatten();
        records.filter_map(|record| record["agent"].as_str())
    }

    fn entry(&self, kind: &'static str, detail: String) -> Entry {
        let orch_id = self.payload["orch_id"].as_str().unwrap_or_default().to_owned();
        Entry { orch_id, ..Entry::new(kind, detail).about(self.claims()) }
    }
}

impl RequestContext {
    pub fn validate(&self) -> HandlerResult {
        #[derive(Deserialize)]
        struct Body {
            token: String,
        }

        let Body { token } = self.json()?;
        required([("token", &token)])?;
        match self.verify(token.trim()) {
            Ok(bearer) => ok(&json!({"valid": true, "claims": bearer.payload})),
            // When the answer is not known, fail. A sidecar would read `valid: false` as a
            // revocation.
            Err(denial) if denial.reason == Reason::Unavailable => Err(denial.into()),
            Err(_) => ok(&json!({"valid": false, "error": "token is invalid or expired"})),
        }
    }

    /// Revokes the caller's token. If several requests race with the same token, only one succeeds.
    async fn retire(&self, bearer: &Bearer, why: &str) -> Result<(), Problem> {
        self.check_still_valid(bearer)?;
        if self.apply_revocation(Level::Token, &bearer.claims().id, Reach::All, why).await? {
            Ok(())
        } else {
            Err(Problem::unauthorized("the token has been revoked"))
        }
    }

    async fn record_if_refused<T>(
        &self,
        bearer: &Bearer,
        kind: &'static str,
        outcome: Result<T, Problem>,
    ) -> Result<T, Problem> {
        match outcome {
            Err(problem) => Err(self.refused(bearer.entry(kind, String::new()), problem).await),
            passed => passed,
        }
    }

    /// A revocation may have arrived while the renewal waited for the disk. The one that the
    /// renewal itself made does not count.
    fn check_after_renewal(&self, bearer: &Bearer) -> Result<(), Problem> {
        let is_own = |level, reach: &Reach| level == Level::Token && *reach == Reach::All;
        self.check_valid_except(bearer, is_own)?;
        self.check_delegators(bearer.delegators())
    }

    pub async fn renew(&self) -> HandlerResult {
        let bearer = self.bearer().await?;
        let old = bearer.claims().clone();
        let max_rows = self.settings().max_rows;
        let life = old.expires_at.zip(old.issued_at).map(|(end, start)| end.since(start));
        let fresh = self.new_claims(
            &old.subject,
            old.scopes.clone(),
            life.unwrap_or(self.settings().default_ttl),
        )?;
        let is_session = bearer.is_session;
        let app_id = bearer.app_id().map(str::to_owned);
        let revoked = self.revoked_apps();
        let admit = move |db: &Connection| {
            if is_session {
                App::check_allows(db, &revoked, app_id.as_deref(), &[], "forbidden").map(|()| fresh)
            } else {
                Provenance::of(db, &revoked, &old)?.admit(db, &revoked, fresh, max_rows)
            }
        };
        let renewed = async {
            self.check_delegators(bearer.delegators())?;
            self.check_may_revoke(bearer.quota_key())?;
            let claims = self.in_store(admit).await?;
            self.retire(&bearer, "renewed").await?;
            self.check_after_renewal(&bearer)?;
            Ok(claims)
        };
        let claims = self.record_if_refused(&bearer, "token_renewal_failed", renewed.await).await?;
        let mut payload = bearer.payload.clone();
        payload["jti"] = json!(claims.id);
        payload["exp"] = json!(claims.expires_at);
        payload["iat"] = json!(self.now);
        payload["nbf"] = json!(self.now);
        let detail = format!(
            "token renewed for agent={} new_jti={} old_jti={}",
            claims.subject,
            claims.id,
            bearer.claims().id
        );
        self.record(bearer.entry("token_renewed", detail)).await?;
        ok(&self.token_response(agentwrit::sign(&payload, &self.config.key), &claims))
    }

    pub async fn release(&self) -> HandlerResult {
        let bearer = self.bearer().await?;
        self.record_if_refused(
            &bearer,
            "token_release_failed",
            self.check_may_revoke(bearer.quota_key()),
        )
        .await?;
        self.retire(&bearer, "released").await?;
        self.record(
            bearer.entry("token_released", format!("token released | jti={}", bearer.claims().id)),
        )
        .await?;
        let mut response = Response::new(Bytes::new());
        *response.status_mut() = StatusCode::NO_CONTENT;
        Ok(response)
    }

    pub async fn delegate(&self) -> HandlerResult {
        #[derive(Deserialize)]
        struct Body {
            delegate_to: String,
            scope: Vec<String>,
            ttl: Option<i64>,
        }

        let parent = self.bearer().await?;
        let Body { delegate_to, scope, ttl } = self.json()?;
        required([("delegate_to", &delegate_to)])?;
        check_scopes("scope", &scope)?;
        let depth = 1 + parent.delegators().count();
        let faults = [
            (parent.is_session, "only an agent's token can be delegated"),
            (depth > agentwrit::MOST_HOPS, "the token has been delegated 5 times already"),
            (
                !agentwrit::lies_within(&scope, &parent.claims().scopes),
                "the scope is wider than the token's own",
            ),
        ];
        if let Some((_, why)) = faults.into_iter().find(|(holds, _)| *holds) {
            let entry = parent.entry("delegation_attenuation_violation", String::new());
            return Err(self.refused(entry, Problem::forbidden("scope_violation", why)).await);
        }
        let life = self.requested_ttl("ttl", ttl, DELEGATION_TTL)?;
        let fresh = self.new_claims(&delegate_to, scope, life);
        let fresh = self.record_if_refused(&parent, "delegation_failed", fresh).await?;
        let old = parent.claims().clone();
        let max_rows = self.settings().max_rows;
        let revoked = self.revoked_apps();
        let admit = move |db: &Connection| {
            Agent::find(db, &fresh.subject)?
                .ok_or_else(|| Problem::not_found("`delegate_to` is not a registered agent"))?;
            Provenance { not_after: old.expires_at, ..Provenance::of(db, &revoked, &old)? }
                .admit(db, &revoked, fresh, max_rows)
        };
        let delegators = || parent.delegators().chain([&*parent.claims().subject]);
        let admitted = async {
            self.check_delegators(delegators())?;
            if !self
                .authority
                .clients
                .admits(("delegations", parent.quota_key()), quota(1000, 1000))
            {
                return Err(Problem::rate_limited(1, "this agent delegates too often"));
            }
            let claims = self.in_store(admit).await?;
            // A revocation may have arrived while the store was busy.
            self.check_still_valid(&parent)?;
            self.check_delegators(delegators())?;
            self.check_not_revoked(Level::Agent, &claims.subject)?;
            Ok(claims)
        };
        let claims = self.record_if_refused(&parent, "delegation_failed", admitted.await).await?;
        let extras =
            agentwrit::Extras { parent: Some((&parent.text, self.now)), ..Default::default() };
        let token = agentwrit::mint(&claims, extras, &self.config.key)?;
        let mut payload = agentwrit::payload(&token).unwrap_or_default();
        let from = &parent.claims().subject;
        let scope = claims.scopes.join(" ");
        let detail =
            format!("delegation from {from} to {delegate_to} scope=[{scope}] depth={depth}");
        let chain_hash = payload["chain_hash"].as_str().unwrap_or_default().to_owned();
        let agent_id = delegate_to;
        let token_id = claims.id.clone();
        self.record(Entry {
            agent_id,
            token_id,
            depth,
            chain_hash,
            ..parent.entry("delegation_created", detail)
        })
        .await?;
        let mut reply = self.token_response(token, &claims);
        reply["delegation_chain"] = payload["delegation_chain"].take();
        ok(&reply)
    }
}
