//! HearthNet's `auth.token.*` capabilities (M16), for members who sign their calls.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use http::StatusCode;
use http::header::AUTHORIZATION;
use rusqlite::{Connection, OptionalExtension, Row, params};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::event_log::{self, KEPT_PAST_EXPIRY};
use super::issue_request::{IssueRequest, IssuedVia};
use super::node;
use crate::authority::common::context::{HandlerResult, RequestContext, ok, required};
use crate::authority::common::history::Entry;
use crate::authority::common::problem::Problem;
use crate::authority::common::revocations::may_reach;
use crate::authority::common::shares::Owner;
use crate::authority::common::tables::{IssuedToken, spend};
use crate::config::authority::Community;
use crate::denial::Reason;
use crate::key;
use crate::policy::credential::HEARTHNET_TOKEN;
use crate::policy::{body, call, signature};
use crate::revocation::{Level, Reach, Revocation, Terms};
use crate::support::json::{Json, Object};
use crate::support::text::quoted;
use crate::support::time::Moment;
use crate::support::{random, time};
use crate::token::hearthnet::{self, Signers, Version};
use crate::token::roster::Roster;
use crate::token::{Claims, Grant, Issuer};

const CLOCK_SKEW: Duration = Duration::from_secs(5);
const LONGEST_TOKEN: usize = 8192;
/// In seconds.
const LONGEST_BACKDATING: i64 = 300;
const REVOKE_CALL: &str = "auth.token.revoke";

struct Member {
    node_id: Arc<str>,
    may_revoke_any: bool,
}

fn not_allowed(why: impl std::fmt::Display) -> Problem {
    Problem::forbidden("unauthorized", why)
}

fn scope_of(claims: &Claims) -> Value {
    json!({
        "capabilities": claims.scopes, "params_constraints": claims.constraints,
        "rate_limit_per_minute": claims.per_minute, "max_calls_total": claims.total,
    })
}

/// A HearthNet token of ours, as its row has it.
pub struct CommunityToken {
    id: String,
    requested_by: String,
    pub issued: IssuedToken,
}

impl CommunityToken {
    fn read(row: &Row) -> rusqlite::Result<Self> {
        let expires_at = Moment::from_seconds(row.get("expires_at")?) - KEPT_PAST_EXPIRY;
        Ok(Self {
            id: row.get("token_id")?,
            requested_by: row.get("requested_by")?,
            issued: IssuedToken { signer: row.get("signer")?, expires_at },
        })
    }

    pub fn find(db: &Connection, token_id: &str) -> rusqlite::Result<Option<Self>> {
        db.prepare_cached("SELECT * FROM community_tokens WHERE token_id = ?")?
            .query_row([token_id], Self::read)
            .optional()
    }
}

impl RequestContext {
    pub async fn capability_call(&self) -> HandlerResult {
        let community = self.community()?;
        let body = body::as_json(&self.head.headers, &self.body)?;
        let reply = self.answer_call(community, &body).await;
        if body.exactly("stream") != Some(&Json::Bool(true)) {
            return reply;
        }
        Ok(node::as_events(&reply.unwrap_or_else(|problem| problem.for_hearthnet(&self.id))))
    }

    async fn answer_call(&self, community: &Community, body: &Object<'_>) -> HandlerResult {
        let began = Instant::now();
        let call::Call { capability, version, params, input } =
            call::Call::read(&self.head.headers, body)?;
        let member = match self.member(community).await {
            Ok(member) => member,
            Err(problem) => {
                return Err(self.refused(Entry::new("call_refused", ""), problem).await);
            }
        };
        let output = match (capability, version == Version::DEFAULT) {
            ("auth.token.issue", true) => self.issue(community, &member).await,
            ("auth.token.revoke", true) => self.revoke_for(&member).await,
            ("auth.token.introspect", true) => self.introspect(community, &member).await,
            ("auth.token.verify", true) => self.verify_for_member(community),
            _ => Err(Problem::not_found(
                "this authority offers auth.token.issue, revoke, introspect and verify, at 1.0",
            )),
        };
        match output {
            Ok(output) => {
                let has = |name| params.exactly(name).or(input.exactly(name)).is_some();
                let is_flat =
                    capability == "auth.token.verify" || has("capabilities") || has("jti");
                let mut reply =
                    if is_flat { node::in_both_shapes(&output) } else { json!({"output": output}) };
                reply["meta"] = json!({"ms": began.elapsed().as_millis()});
                ok(&reply)
            }
            Err(problem) => {
                let entry = Entry {
                    agent_id: member.node_id.to_string(),
                    ..Entry::new("call_refused", "")
                };
                Err(self.refused(entry, problem).await)
            }
        }
    }

    async fn member(&self, community: &Community) -> Result<Member, Problem> {
        let headers = &self.head.headers;
        if headers.contains_key(HEARTHNET_TOKEN) || headers.contains_key(AUTHORIZATION) {
            return Err(not_allowed(
                "a token gives no right here (M16 5.7); sign the call as a member, and send none",
            ));
        }
        let signer = signature::claimed_signer(headers)?;
        let nonce = match signature::verify(&self.head, &self.body, &signer)? {
            Some(envelope) if key::canonical(envelope.community) != *community.id => {
                return Err(Problem::new(
                    StatusCode::NOT_FOUND,
                    "not_federated",
                    format!(
                        "the call is for the community {}, and this is {}",
                        quoted(envelope.community),
                        community.id
                    ),
                ));
            }
            Some(envelope) => {
                let nonce = envelope.nonce(&signer, CLOCK_SKEW, self.now);
                if nonce.is_err() && !envelope.request_id.is_empty() {
                    self.authority.metrics.clock_skew.inc();
                }
                Some(nonce?)
            }
            None if community.allow_body_signatures => None,
            None => return Err(signature::replayable().into()),
        };
        if community.roster.lacks_manifest() || self.authority.service.revocations.set().is_stale()
        {
            return Err(Problem::unavailable("who is a member is not known at present"));
        }
        let node_id = signer.node_id().clone();
        self.check_not_expelled(community, &node_id)?;
        let (_, may_revoke_any) = community
            .roster
            .member(&node_id, self.now)
            .ok_or_else(|| Problem::unauthorized("the caller is not a member"))?;
        let max_rows = self.settings().max_rows;
        let owner = Owner::Member(node_id.to_string());
        if let Some(nonce) = nonce
            && !self
                .in_store(move |db| spend(db, &owner, &nonce.id.0, nonce.stale_at, max_rows))
                .await?
        {
            return Err(Reason::InvalidSignature.because("the request id has been used").into());
        }
        Ok(Member { node_id, may_revoke_any })
    }

    fn check_not_expelled(&self, community: &Community, caller: &str) -> Result<(), Problem> {
        if self.is_expelled(community, caller) {
            return Err(Problem::forbidden("revoked", "the caller has been revoked"));
        }
        Ok(())
    }

    fn is_expelled(&self, community: &Community, node_id: &str) -> bool {
        let key = self.config.public_key();
        let counts = |reach: &Reach| may_reach(reach, key.node_id(), &[&community.id]);
        let revoked = self.authority.service.revocations.set();
        community.roster.has_removed(node_id)
            || [Level::Issuer, Level::Agent]
                .iter()
                .any(|level| revoked.holds(*level, node_id, self.now, counts))
    }

    /// HearthNet's own service reads `params`, so those count if `input` is empty.
    fn input<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        #[derive(Deserialize)]
        struct InInput<T> {
            input: T,
        }
        #[derive(Deserialize)]
        struct InParams<T> {
            params: T,
        }

        let body: Value = self.json()?;
        let is_filled = |name| body[name].as_object().is_some_and(|members| !members.is_empty());
        if is_filled("params") && !is_filled("input") {
            return self.json().map(|InParams { params }| params);
        }
        self.json().map(|InInput { input }| input)
    }

    /// Checks what a member asks for against the community's rules (HearthNet M16, sections 5.3 and
    /// 8), and makes the token's claims.
    fn claims_for(
        &self,
        community: &Community,
        mut input: IssueRequest,
    ) -> Result<Claims, Problem> {
        let scope = input.take_wanted()?;
        let IssueRequest { subject, ttl_seconds, audience, not_before_offset, .. } = input;
        required([("subject", &subject)])?;
        let is_offered = |wanted: &&String| {
            community.capabilities.iter().any(|it| hearthnet::overlap(wanted, it) == Some(wanted))
        };
        if let Some(wanted) = scope.capabilities.iter().find(|wanted| !is_offered(wanted)) {
            return Err(not_allowed(format!(
                "the community does not offer {}; it offers {}",
                quoted(wanted),
                community.capabilities.join(", ")
            )));
        }
        let longest = community
            .roster
            .longest_life()
            .into_iter()
            .fold(self.settings().max_ttl, Duration::min);
        let life = ttl_seconds.map_or(community.default_ttl.min(longest), Duration::from_secs);
        if life.is_zero() || life > longest {
            return Err(Problem::invalid(format!(
                "`ttl_seconds` must be from 1 to {} ({}), and is {}",
                longest.as_secs(),
                time::span(longest),
                life.as_secs()
            )));
        }
        let offset = not_before_offset.unwrap_or(0);
        if !(-LONGEST_BACKDATING..life.as_secs() as i64).contains(&offset) {
            let why = format!(
                "`not_before_offset` must be at least -{LONGEST_BACKDATING}, and less than the token's life of {} seconds; it is {offset}",
                life.as_secs()
            );
            return Err(Problem::invalid(why));
        }
        let audience = audience.filter(|id| !id.is_empty());
        let audience = audience.map_or_else(|| community.id.to_string(), |id| key::canonical(&id));
        let is_federated = community.peers.iter().any(|peer| **peer == audience);
        if !is_federated && audience != *community.id {
            return Err(not_allowed("`audience` is neither this community nor one of its peers"));
        }
        match subject.as_str() {
            "*" if !community.allow_bearer_tokens => {
                return Err(not_allowed("this community issues no bearer tokens"));
            }
            "*" if community.federated_only_bearer && !is_federated => {
                return Err(not_allowed("a bearer token is issued only for a peer community"));
            }
            _ if self.is_expelled(community, &key::canonical(&subject)) => {
                return Err(not_allowed("the subject has been revoked"));
            }
            _ => {}
        }
        Ok(Claims {
            id: random::ulid()?,
            audiences: vec![audience],
            not_before: Some(Moment::from_seconds(self.now.seconds() + offset)),
            constraints: scope.constraints,
            per_minute: scope.per_minute,
            total: scope.total,
            ..self.new_claims(&subject, scope.capabilities, life)?
        })
    }

    async fn issue(&self, community: &Community, member: &Member) -> Result<Value, Problem> {
        let input: IssueRequest = self.input()?;
        let issued_via = input.issued_via;
        let claims = self.claims_for(community, input)?;
        let signer = self.config.signer();
        if self.is_expelled(community, &signer) {
            return Err(Problem::unavailable("the authority's own key has been revoked"));
        }
        let usual = if claims.audiences[0] == *community.id {
            IssuedVia::Manual
        } else {
            IssuedVia::Federation
        };
        let issued_via = issued_via.unwrap_or(usual).name().to_owned();
        let token = hearthnet::mint(
            &claims,
            hearthnet::Extras { max_uses: None, issued_via },
            &self.config.key,
        )?;
        if token.len() > LONGEST_TOKEN {
            return Err(Problem::invalid(format!(
                "the token would be longer than {LONGEST_TOKEN} bytes, at {}",
                token.len()
            )));
        }
        let payload = json!({
            "token_id": claims.id, "subject": claims.subject, "audience": claims.audiences[0],
            "scope": scope_of(&claims), "expires_at": claims.expires_at, "requested_by": member.node_id,
        });
        let until = (claims.expires_at.unwrap_or(self.now) + KEPT_PAST_EXPIRY).seconds();
        let config = Arc::clone(&self.config);
        let token_id = claims.id.clone();
        let requested_by = member.node_id.clone();
        let subject = key::canonical(&claims.subject);
        let insert = move |db: &Connection| {
            let owner = Owner::Member(requested_by.to_string());
            owner.check_room(db, "community_tokens", config.settings.max_rows)?;
            event_log::append(db, &config, &signer, event_log::TOKEN_ISSUED, &payload, until)?;
            let row = params![token_id, subject, requested_by, signer, until];
            Ok(db
                .prepare_cached("INSERT INTO community_tokens VALUES (?, ?, ?, ?, 0, ?)")?
                .execute(row)?)
        };
        self.in_store(insert).await?;
        // Revoking a member ends the tokens that are in the table at that moment. If that happened
        // just before the insert, this token was missed, so it must not be handed out.
        self.check_not_expelled(community, &member.node_id)?;
        let detail = format!("issued for {} with [{}]", member.node_id, claims.scopes.join(" "));
        self.record(Entry::new(event_log::TOKEN_ISSUED, detail).about(&claims)).await?;
        self.authority.metrics.count_issued(&claims);
        Ok(json!({"token": token, "token_id": claims.id, "expires_at": claims.expires_at}))
    }

    /// `auth.token.revoke` (M16, section 5.4). The member who asked for a token counts as its
    /// issuer.
    async fn revoke_for(&self, member: &Member) -> Result<Value, Problem> {
        #[derive(Deserialize)]
        struct Input {
            #[serde(alias = "jti")]
            token_id: String,
        }

        let Input { token_id } = self.input()?;
        let id = token_id.clone();
        let token = self.in_store(move |db| Ok(CommunityToken::find(db, &id)?)).await?;
        let CommunityToken { requested_by, issued, .. } = token.ok_or_else(|| {
            Problem::not_found("this authority has issued no live token with this id")
        })?;
        if !member.may_revoke_any && requested_by != *member.node_id {
            return Err(not_allowed(
                "only whoever asked for a token, a trusted member or the root may revoke it",
            ));
        }
        let mut revocation = self.signers_revocation(&token_id, issued, REVOKE_CALL)?;
        if !member.may_revoke_any {
            self.check_revocation_rate((&member.node_id, false))?;
            let owner = Owner::Member(requested_by);
            let revoked = self.revoked();
            let take_share = move |db: &Connection| {
                revoked.take_share(db, &owner, &revocation).map(|()| revocation)
            };
            revocation = self.in_store(take_share).await?;
        }
        self.end_token(revocation, &member.node_id).await?;
        let entry =
            Entry::new(crate::revocation::event::TOKEN_REVOKED, format!("revoked {token_id}"));
        self.record(Entry {
            agent_id: member.node_id.to_string(),
            token_id: token_id.clone(),
            ..entry
        })
        .await?;
        Ok(json!({"revoked": true, "token_id": token_id}))
    }

    async fn end_token(&self, revocation: Revocation, by: &str) -> Result<(), Problem> {
        let token_id = revocation.target.clone();
        self.apply_revocation(revocation).await?;
        self.announce_revocation(&token_id, by).await
    }

    /// Revokes the HearthNet tokens that were issued to `agent` or at its request. Each gets its
    /// own event, because the event log cannot revoke a subject's tokens together.
    pub async fn end_tokens_of(&self, agent: &str, by: &str) -> Result<(), Problem> {
        let agent = key::canonical(agent);
        // Those marked `is_revoked` are included, since a restore may have lifted their revocation.
        let find = move |db: &Connection| {
            let query = "SELECT * FROM community_tokens WHERE ? IN (subject, requested_by)";
            let mut query = db.prepare_cached(query)?;
            Ok(query.query_map([agent], CommunityToken::read)?.collect::<Result<Vec<_>, _>>()?)
        };
        let end = |token: CommunityToken| async move {
            self.end_token(self.signers_revocation(&token.id, token.issued, REVOKE_CALL)?, by).await
        };
        let mut tokens = self.in_store(find).await?.into_iter();
        while tokens.len() > 0 {
            try_join_all(tokens.by_ref().take(256).map(end)).await?;
        }
        Ok(())
    }

    /// Verifies the HearthNet tokens that our own keys signed.
    pub fn hearthnet_issuer(&self, audience: Option<String>) -> Issuer {
        let roster =
            Roster::new(self.config.keys(self.now).cloned().collect(), Default::default(), false);
        Issuer::own(&hearthnet::FORMAT, Box::new(Signers { roster, is_peer: false }), audience)
    }

    /// A HearthNet token that we signed and that is in date, and whether it is free of revocations.
    fn examine(&self, community: &Community) -> Result<Option<(Grant, bool)>, Problem> {
        #[derive(Deserialize)]
        struct Input {
            token: String,
        }

        let Input { token } = self.input()?;
        let decoded = Some(token.trim())
            .filter(|text| hearthnet::FORMAT.fits(text))
            .map(hearthnet::FORMAT.decode);
        let Some(Ok(claims)) = decoded else { return Ok(None) };
        let issuer = self.hearthnet_issuer(claims.audiences.first().cloned());
        let issuer = Arc::new(Issuer { community: Some(community.id.clone()), ..issuer });
        let Ok(grant) = issuer.verify(token.trim(), self.now) else { return Ok(None) };

        // A token for a peer can also be revoked by that peer.
        let audiences = claims.audiences.iter().map(String::as_str);
        let communities: Vec<&str> = audiences.chain([&*community.id]).collect();
        let counts = |_, terms: &Terms| may_reach(&terms.reach, grant.signer(), &communities);
        let revoked = self.authority.service.revocations.set();
        let is_active = revoked.check_counting(&grant, self.now, counts).is_ok()
            && revoked.check_not_forgotten(&grant).is_ok()
            && ![&*key::canonical(&claims.subject), grant.signer()]
                .iter()
                .any(|node_id| self.is_expelled(community, node_id));
        Ok(Some((grant, is_active)))
    }

    /// `auth.token.introspect`. M16 calls it "self-only": only the token's subject, or whoever
    /// asked for the token, gets an answer.
    async fn introspect(&self, community: &Community, member: &Member) -> Result<Value, Problem> {
        let Some((grant, is_active)) = self.examine(community)? else {
            return Ok(json!({"active": false, "scope": null, "expires_at": null}));
        };
        let claims = grant.claims();
        let id = claims.id.clone();
        let stored = self.in_store(move |db| Ok(CommunityToken::find(db, &id)?)).await?;
        if key::canonical(&claims.subject) != *member.node_id
            && stored.is_none_or(|token| token.requested_by != *member.node_id)
        {
            return Err(not_allowed(
                "only a token's subject, or whoever asked for it, may ask about it",
            ));
        }
        Ok(json!({"active": is_active, "scope": scope_of(claims), "expires_at": claims.expires_at}))
    }

    /// `auth.token.verify`, for any member to whom a token has been shown.
    fn verify_for_member(&self, community: &Community) -> Result<Value, Problem> {
        let Some((grant, is_active)) = self.examine(community)? else {
            return Ok(
                json!({"valid": false, "subject": null, "capabilities": [], "expires_at": 0}),
            );
        };
        let claims = grant.claims();
        let subject = if claims.bearer { "*" } else { &claims.subject };
        Ok(
            json!({"valid": is_active, "subject": subject, "capabilities": claims.scopes, "expires_at": claims.expires_at}),
        )
    }
}
