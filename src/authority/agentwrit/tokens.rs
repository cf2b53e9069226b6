//! An AgentWrit token's life after it is issued: validated, renewed, delegated, released.

use std::sync::Arc;

use bytes::Bytes;
use http::{Response, StatusCode};
use rusqlite::Connection;
use serde::Deserialize;
use serde_json::json;

use super::agents::Agent;
use super::apps::check_scopes;
use super::bearer::Bearer;
use crate::authority::common::context::{HandlerResult, RequestContext, ok, required};
use crate::authority::common::history::Entry;
use crate::authority::common::problem::Problem;
use crate::authority::common::tables::IssuedToken;
use crate::denial::Reason;
use crate::revocation::{Level, Revocation};
use crate::support::throttle::quota;
use crate::token::{Claims, agentwrit};

const DELEGATION_TTL: std::time::Duration = std::time::Duration::from_secs(60);

impl Bearer {
    pub(super) fn hops(&self) -> usize {
        self.payload["delegation_chain"].as_array().map_or(0, Vec::len)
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
            Err(_) => {
                let mut reply = json!({"valid": false, "error": "token is invalid or expired"});
                if let Some(until) = self.suspended_until(token.trim()) {
                    reply["suspended_until"] = until.into();
                }
                ok(&reply)
            }
        }
    }

    fn revocation_of(&self, bearer: &Bearer, why: &str) -> Result<Revocation, Problem> {
        let claims = bearer.claims();
        let expires_at =
            claims.expires_at.ok_or_else(|| Problem::unauthorized("the token has no expiry"))?;
        let token = IssuedToken { signer: Arc::clone(bearer.grant.signer()), expires_at };
        self.signers_revocation(&claims.id, token, why)
    }

    /// Revokes the caller's token. If several requests race with the same token, only one succeeds.
    async fn retire(&self, bearer: &Bearer, revocation: Revocation) -> Result<(), Problem> {
        let revocations = &self.authority.service.revocations;
        {
            let _turn = self.authority.revoking.lock();
            self.check_still_valid(bearer)?;
            if !revocations.apply(revocation) {
                return Err(Problem::unauthorized("the token has been revoked"));
            }
        }
        self.authority.metrics.count_revoked(Level::Token);
        Ok(revocations.save().await?)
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

    /// Records the `fresh` token, and revokes the caller's.
    async fn replace(&self, bearer: &Bearer, fresh: Claims) -> Result<Claims, Problem> {
        let provenance = self.provenance(bearer).await?;
        provenance.check_delegators(&self.revoked())?;
        self.check_revocation_rate(bearer.quota_key())?;
        let revocation = self.revocation_of(bearer, "renewed")?;
        let admit = {
            let provenance = provenance.clone();
            let revocation = revocation.clone();
            let revoked = self.revoked();
            let max_rows = self.settings().max_rows;
            let signer = self.config.signer();
            move |db: &Connection| {
                provenance.check_allows(db, &revoked, &fresh, max_rows)?;
                revoked.take_share(db, &provenance.owner(), &revocation)?;
                provenance.record(db, fresh, &signer)
            }
        };
        let claims = self.in_store(admit).await?;
        let own_terms = revocation.terms();
        self.retire(bearer, revocation).await?;
        // Another revocation may have arrived while the renewal waited for the disk.
        self.check_valid_except(bearer, Some(&own_terms))?;
        provenance.check_delegators(&self.revoked())?;
        Ok(claims)
    }

    pub async fn renew(&self) -> HandlerResult {
        let bearer = self.bearer().await?;
        let old = bearer.claims();
        let life = old.expires_at.zip(old.issued_at).map(|(end, start)| end.since(start));
        let fresh = self.new_claims(
            &old.subject,
            old.scopes.clone(),
            life.unwrap_or(self.settings().default_ttl),
        )?;
        let renewed = self.replace(&bearer, fresh).await;
        let claims = self.record_if_refused(&bearer, "token_renewal_failed", renewed).await?;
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
        let released = async {
            self.check_revocation_rate(bearer.quota_key())?;
            let revocation = self.revocation_of(&bearer, "released")?;
            let owner = self.provenance(&bearer).await?.owner();
            let revoked = self.revoked();
            let take_share = move |db: &Connection| {
                revoked.take_share(db, &owner, &revocation).map(|()| revocation)
            };
            self.retire(&bearer, self.in_store(take_share).await?).await
        };
        self.record_if_refused(&bearer, "token_release_failed", released.await).await?;
        let claims = bearer.claims();
        let mut detail = format!("token released | jti={}", claims.id);
        if let Some(end) = claims.expires_at {
            detail +=
                &format!(" token_expires_at={} signer={}", end.seconds(), bearer.grant.signer());
        }
        self.record(bearer.entry("token_released", detail)).await?;
        let mut response = Response::new(Bytes::new());
        *response.status_mut() = StatusCode::NO_CONTENT;
        Ok(response)
    }

    /// Records the `fresh` token as one that is delegated from `parent`.
    async fn admit_delegation(&self, parent: &Bearer, fresh: Claims) -> Result<Claims, Problem> {
        let provenance = self.provenance(parent).await?.delegated(parent.claims(), self.now);
        provenance.check_delegators(&self.revoked())?;
        if !self.authority.clients.admits(("delegations", parent.quota_key()), quota(1000, 1000)) {
            return Err(Problem::rate_limited(1, "this agent delegates too often"));
        }
        let admit = {
            let provenance = provenance.clone();
            let revoked = self.revoked();
            let max_rows = self.settings().max_rows;
            let signer = self.config.signer();
            move |db: &Connection| {
                Agent::find(db, &fresh.subject)?
                    .ok_or_else(|| Problem::not_found("`delegate_to` is not a registered agent"))?;
                provenance.check_allows(db, &revoked, &fresh, max_rows)?;
                provenance.record(db, fresh, &signer)
            }
        };
        let claims = self.in_store(admit).await?;
        // A revocation may have arrived while the store was busy.
        self.check_still_valid(parent)?;
        provenance.check_delegators(&self.revoked())?;
        self.check_not_revoked(Level::Agent, &claims.subject)?;
        Ok(claims)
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
        let depth = 1 + parent.hops();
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
        let admitted = self.admit_delegation(&parent, fresh).await;
        let claims = self.record_if_refused(&parent, "delegation_failed", admitted).await?;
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
