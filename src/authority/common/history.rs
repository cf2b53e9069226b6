//! What the authority has done. Each event goes to the audit log, and to a table from which
//! `/v1/audit/events` serves it in AgentWrit's form, with AgentWrit's own hash chain.

use rusqlite::{Connection, OptionalExtension, params};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::context::RequestContext;
use super::problem::Problem;
use crate::audit::{Event, EventClass, Kind, Outcome};
use crate::token::Claims;

#[derive(Default)]
pub struct Entry {
    pub kind: &'static str,
    pub detail: String,
    pub agent_id: String,
    pub task_id: String,
    pub orch_id: String,
    pub token_id: String,
    pub resource: String,
    pub depth: usize,
    pub chain_hash: String,
}

impl Entry {
    pub fn new(kind: &'static str, detail: impl Into<String>) -> Self {
        Self { kind, detail: detail.into(), ..Self::default() }
    }

    pub fn about(self, claims: &Claims) -> Self {
        let task_id = claims.task.clone().unwrap_or_default();
        Self { agent_id: claims.subject.clone(), token_id: claims.id.clone(), task_id, ..self }
    }
}

fn unless_empty(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

/// The number and the hash of the last event.
pub fn newest(db: &Connection) -> rusqlite::Result<(i64, String)> {
    let mut last = db.prepare_cached("SELECT seq, hash FROM history ORDER BY seq DESC LIMIT 1")?;
    Ok(last.query_row([], |row| row.try_into()).optional()?.unwrap_or((0, "0".repeat(64))))
}

fn append(db: &Connection, entry: &Entry, outcome: &str, max_rows: u32) -> rusqlite::Result<()> {
    let (last, prev_hash) = newest(db)?;
    let at = jiff::Timestamp::now();
    let at = jiff::Timestamp::from_microsecond(at.as_microsecond()).unwrap_or(at);
    let id = format!("evt-{:06}", last + 1);
    let timestamp = at.to_string();
    let Entry { kind, detail, agent_id, task_id, orch_id, resource, depth, chain_hash, .. } = entry;
    let hashed = format!(
        "{prev_hash}|{id}|{timestamp}|{kind}|{agent_id}|{task_id}|{orch_id}|{detail}|{resource}|{outcome}|{depth}|{chain_hash}|0"
    );
    let hash = hex::encode(Sha256::digest(hashed));
    let mut event = json!({
        "id": id, "timestamp": timestamp, "event_type": kind,
        "agent_id": agent_id, "task_id": task_id, "orch_id": orch_id, "detail": detail, "outcome": outcome,
        "resource": resource, "deleg_depth": depth, "deleg_chain_hash": chain_hash, "hash": hash, "prev_hash": prev_hash,
    });
    if let Some(fields) = event.as_object_mut() {
        fields.retain(|_, value| *value != "" && *value != 0);
    }
    let row = params![
        last + 1,
        at.as_microsecond(),
        kind,
        agent_id,
        task_id,
        outcome,
        hash,
        event.to_string()
    ];
    db.prepare_cached("INSERT INTO history VALUES (?, ?, ?, ?, ?, ?, ?, ?)")?.execute(row)?;
    db.prepare_cached("DELETE FROM history WHERE seq <= ?")?
        .execute([last + 1 - i64::from(max_rows)])
        .map(drop)
}

impl RequestContext {
    /// Records a success. Handlers call this before they reply, so that nothing is handed out
    /// without a record.
    pub async fn record(&self, entry: Entry) -> Result<(), Problem> {
        self.authority.service.audit.record(self.event(&entry, Outcome::Success));
        self.keep(entry, Outcome::Success).await
    }

    /// Records that a caller has read something that is not its own.
    pub async fn record_access(&self, caller: &Claims, resource: String) -> Result<(), Problem> {
        let entry = Entry::new("resource_accessed", format!("read {resource}")).about(caller);
        self.record(Entry { resource, ..entry }).await
    }

    /// Records a refusal and returns the problem. During a flood of refusals, they are only
    /// counted.
    pub async fn refused(&self, entry: Entry, problem: Problem) -> Problem {
        if problem.status.is_server_error() {
            return problem;
        }
        let entry = Entry { detail: problem.detail.clone(), ..entry };
        let class = if entry.agent_id.is_empty() {
            EventClass::Unauthenticated
        } else {
            EventClass::Caller(&entry.agent_id)
        };
        let counted_as = (Kind::Named(entry.kind), problem.code);
        if self
            .authority
            .service
            .audit
            .record_or_count(class, counted_as, || self.event(&entry, Outcome::Denied))
        {
            _ = self.keep(entry, Outcome::Denied).await;
        }
        problem
    }

    fn event(&self, entry: &Entry, outcome: Outcome) -> Event {
        Event::new(Kind::Named(entry.kind), outcome)
            .text("request_id", &*self.id)
            .value("client", self.client)
            .text("subject", unless_empty(&entry.agent_id))
            .text("token_id", unless_empty(&entry.token_id))
            .text("task_id", unless_empty(&entry.task_id))
            .text("detail", &*entry.detail)
    }

    async fn keep(&self, entry: Entry, outcome: Outcome) -> Result<(), Problem> {
        let max_rows = self.settings().max_rows;
        let keep = move |db: &Connection| {
            // Refusals of unknown callers may fill only a tenth of the table, or they could push
            // out every other event. The audit log still has them.
            let count = "SELECT count(*) FROM history WHERE agent_id = '' AND outcome = 'denied'";
            if outcome == Outcome::Denied
                && entry.agent_id.is_empty()
                && db.query_row(count, [], |row| row.get::<_, u32>(0))? >= max_rows / 10
            {
                return Ok(false);
            }
            Ok(append(db, &entry, outcome.name(), max_rows).map(|()| true)?)
        };
        let began = std::time::Instant::now();
        if self.in_store(keep).await? {
            self.authority.metrics.count_audit_event(began.elapsed());
        }
        Ok(())
    }
}
