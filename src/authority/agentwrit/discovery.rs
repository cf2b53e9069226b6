//! Where agents can be reached, and whether they are alive.

use rusqlite::{Connection, OptionalExtension, params};
use serde::Deserialize;
use serde_json::json;

use super::bearer::Bearer;
use crate::authority::common::context::{HandlerResult, RequestContext, ok};
use crate::authority::common::history::Entry;
use crate::authority::common::problem::Problem;
use crate::revocation::{Conditions, Level};
use crate::support::throttle::quota;
use crate::support::time::Moment;

const LONGEST_ENDPOINT: usize = 2048;

/// As AgentWrit has it, unless `revoke_after_missed_heartbeats` says otherwise.
const USUALLY_MISSED: u32 = 3;

impl RequestContext {
    /// Whoever delegates gets a token in the delegate's name, and must not speak for it here.
    async fn agent_itself(&self) -> Result<Bearer, Problem> {
        let bearer = self.bearer().await?;
        if bearer.is_session || bearer.hops() > 0 {
            return Err(Problem::forbidden(
                "forbidden",
                "this needs an agent's own token, and not a delegated one",
            ));
        }
        self.check_discovery_rate(&bearer).map(|()| bearer)
    }

    fn check_discovery_rate(&self, bearer: &Bearer) -> Result<(), Problem> {
        let is_within =
            self.authority.clients.admits(("discovery", bearer.quota_key()), quota(200, 50));
        is_within.then_some(()).ok_or_else(|| Problem::rate_limited(1, "this agent asks too often"))
    }

    /// `None` takes the endpoint away.
    async fn set_endpoint(&self, agent: &Bearer, endpoint: Option<String>) -> HandlerResult {
        let agent_id = agent.claims().subject.clone();
        let reply = json!({"agent_id": agent_id, "endpoint": endpoint});
        let kind = if endpoint.is_some() { "endpoint_bound" } else { "endpoint_unbound" };
        let update = move |db: &Connection| {
            let mut update =
                db.prepare_cached("UPDATE agents SET endpoint = ? WHERE agent_id = ?")?;
            is_registered(update.execute(params![endpoint, agent_id])?)
        };
        self.in_store(update).await?;
        self.record(
            Entry::new(kind, format!("endpoint={}", reply["endpoint"])).about(agent.claims()),
        )
        .await?;
        ok(&reply)
    }

    pub async fn bind_endpoint(&self) -> HandlerResult {
        #[derive(Deserialize)]
        struct Body {
            endpoint: String,
        }

        let agent = self.agent_itself().await?;
        let Body { endpoint } = self.json()?;
        let is_plain = endpoint.bytes().all(|byte| byte.is_ascii_graphic());
        if !is_plain || !(1..=LONGEST_ENDPOINT).contains(&endpoint.len()) {
            return Err(Problem::invalid(
                "`endpoint` is a URL or an address, of at most 2048 bytes",
            ));
        }
        self.set_endpoint(&agent, Some(endpoint)).await
    }

    pub async fn unbind_endpoint(&self) -> HandlerResult {
        self.set_endpoint(&self.agent_itself().await?, None).await
    }

    pub async fn heartbeat(&self) -> HandlerResult {
        let agent_id = self.agent_itself().await?.claims().subject.clone();
        let now = self.now.seconds();
        let update = move |db: &Connection| {
            let mut update =
                db.prepare_cached("UPDATE agents SET heartbeat_at = ? WHERE agent_id = ?")?;
            is_registered(update.execute(params![now, agent_id])?)
        };
        self.in_store(update).await?;
        ok(&json!({"interval": self.settings().heartbeat_interval.as_secs()}))
    }

    pub async fn look_up_agent(&self) -> HandlerResult {
        let caller = self.bearer().await?;
        self.check_discovery_rate(&caller)?;
        let mut query =
            form_urlencoded::parse(self.head.uri.query().unwrap_or_default().as_bytes());
        let named = query.find(|(name, _)| name == "agent_id");
        let agent_id =
            named.ok_or_else(|| Problem::invalid("name the agent as ?agent_id="))?.1.into_owned();
        let id = agent_id.clone();
        let find = move |db: &Connection| {
            let mut query =
                db.prepare_cached("SELECT endpoint, heartbeat_at FROM agents WHERE agent_id = ?")?;
            Ok(query.query_row([id], |row| row.try_into()).optional()?)
        };
        let found: Option<(Option<String>, Option<i64>)> = self.in_store(find).await?;
        let found = found.filter(|_| self.check_not_revoked(Level::Agent, &agent_id).is_ok());
        let (endpoint, heartbeat_at) =
            found.ok_or_else(|| Problem::not_found("no such agent is registered"))?;
        self.record_access(caller.claims(), agent_id.clone()).await?;
        let heartbeat_at = heartbeat_at.map(Moment::from_seconds);
        let interval = self.settings().heartbeat_interval.as_secs().max(1);
        let missed = heartbeat_at.map(|at| self.now.since(at).as_secs() / interval);
        let most =
            self.settings().revoke_after_missed_heartbeats.map_or(USUALLY_MISSED, Into::into);
        ok(&json!({
            "agent_id": agent_id, "endpoint": endpoint,
            "last_heartbeat": heartbeat_at.map(|at| at.to_string()),
            "missed_heartbeats": missed, "alive": missed.map(|missed| missed < most.into()),
        }))
    }

    /// Revokes the agents that have sent heartbeats and then stopped, if the settings ask for that.
    pub async fn revoke_silent_agents(&self) -> Result<(), Problem> {
        let Some(missed) = self.settings().revoke_after_missed_heartbeats else { return Ok(()) };
        let silence = self.settings().heartbeat_interval.saturating_mul(missed.get());
        // No agent could be heard while the service was down.
        if self.authority.service.started.elapsed() < silence {
            return Ok(());
        }
        let before = (self.now - silence).seconds();
        let find = move |db: &Connection| {
            let mut query = db.prepare_cached(
                "SELECT agent_id, expires_at FROM agents WHERE heartbeat_at < ? LIMIT 256",
            )?;
            Ok(query
                .query_map([before], |row| row.try_into())?
                .collect::<Result<Vec<(String, i64)>, _>>()?)
        };
        for (agent_id, registered_until) in self.in_store(find).await? {
            let entry = Entry::new("heartbeats_missed", format!("missed {missed} heartbeats"));
            self.record(Entry { agent_id: agent_id.clone(), ..entry }).await?;
            // Its row outlives all of its tokens, and it can get no other.
            let conditions = Conditions { until: Some(registered_until), ..Conditions::default() };
            self.revoke_claim(Level::Agent, agent_id.clone(), conditions).await?;
            let forget = "UPDATE agents SET heartbeat_at = NULL WHERE agent_id = ?";
            self.in_store(move |db| Ok(db.execute(forget, [agent_id])?)).await?;
        }
        Ok(())
    }
}

fn is_registered(rows: usize) -> Result<(), Problem> {
    (rows > 0).then_some(()).ok_or_else(|| Problem::not_found("the agent is no longer registered"))
}
