//! What the authority has done. Each event goes to the audit log, and to a table from which
//! `/v1/audit/events` serves it in AgentWrit's form, with AgentWrit's own hash chain.

use rusqlite::types::Value as Sql;
use rusqlite::{Connection, OptionalExtension, params, params_from_iter};
use serde_json::json;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::problem::Problem;
use super::routes::{Answer, Call};
use crate::audit::{Event, EventClass, Kind, Outcome};
use crate::support::net::json_reply;
use crate::support::time::Moment;
use crate::token::Claims;

const LARGEST_PAGE: u32 = 1000;

#[derive(Default)]
pub struct Entry {
    pub kind: &'static str,
    pub detail: String,
    pub agent_id: String,
    pub task_id: String,
    pub orch_id: String,
    pub token_id: String,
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
    let ((last, prev_hash), at) = (newest(db)?, jiff::Timestamp::now());
    let at = jiff::Timestamp::from_microsecond(at.as_microsecond()).unwrap_or(at);
    let (id, timestamp) = (format!("evt-{:06}", last + 1), at.to_string());
    let Entry { kind, detail, agent_id, task_id, orch_id, depth, chain_hash, .. } = entry;
    let hashed = format!(
        "{prev_hash}|{id}|{timestamp}|{kind}|{agent_id}|{task_id}|{orch_id}|{detail}||{outcome}|{depth}|{chain_hash}|0"
    );
    let hash = hex::encode(Sha256::digest(hashed));
    let mut event = json!({
        "id": id, "timestamp": timestamp, "event_type": kind,
        "agent_id": agent_id, "task_id": task_id, "orch_id": orch_id, "detail": detail, "outcome": outcome,
        "deleg_depth": depth, "deleg_chain_hash": chain_hash, "hash": hash, "prev_hash": prev_hash,
    });
    event
        .as_object_mut()
        .into_iter()
        .for_each(|event| event.retain(|_, value| *value != "" && *value != 0));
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

impl Call {
    /// What is not on record is not handed out.
    pub async fn record(&self, entry: Entry) -> Result<(), Problem> {
        self.authority.audit.record(self.event(&entry, Outcome::Success));
        self.keep(entry, Outcome::Success).await
    }

    /// Records why, unless there is a flood, and gives the problem back.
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
            // Or strangers could push all else out. The audit log has these all the same.
            let count = "SELECT count(*) FROM history WHERE agent_id = '' AND outcome = 'denied'";
            if outcome == Outcome::Denied
                && entry.agent_id.is_empty()
                && db.query_row(count, [], |row| row.get::<_, u32>(0))? >= max_rows / 10
            {
                return Ok(());
            }
            Ok(append(db, &entry, outcome.name(), max_rows)?)
        };
        self.in_store(keep).await
    }

    pub async fn search_history(&self) -> Answer {
        self.session("admin:audit:*").await?;
        let (mut conditions, mut values, mut offset, mut limit) =
            (String::new(), Vec::new(), 0, 100);
        let query = form_urlencoded::parse(self.head.uri.query().unwrap_or_default().as_bytes());
        for (name, value) in query.filter(|(_, value)| !value.is_empty()) {
            let wrong = |what| Problem::invalid(format!("`{name}` must be {what}"));
            let number = || value.parse::<u32>().map_err(|_| wrong("a whole number"));
            let micros = || {
                let date = value.replace(' ', "+").parse().ok().and_then(Moment::date);
                date.map(|date| Sql::from(date.as_microsecond()))
                    .ok_or_else(|| wrong("an RFC 3339 time"))
            };
            let (condition, value) = match &*name {
                "agent_id" | "task_id" | "event_type" | "outcome" => {
                    (format!("{name} ="), value.to_string().into())
                }
                "since" => ("at_micros >=".into(), micros()?),
                "until" => ("at_micros <=".into(), micros()?),
                "offset" => {
                    offset = number()?;
                    continue;
                }
                "limit" => {
                    limit = Some(number()?)
                        .filter(|count| *count > 0)
                        .unwrap_or(limit)
                        .min(LARGEST_PAGE);
                    continue;
                }
                _ => continue,
            };
            if conditions.contains(&condition) {
                return Err(wrong("given once"));
            }
            conditions += &format!(" AND {condition} ?");
            values.push(value);
        }
        let search = move |db: &Connection| {
            let count = format!("SELECT count(*) FROM history WHERE 1 {conditions}");
            let total: u32 = db.query_row(&count, params_from_iter(&values), |row| row.get(0))?;
            let page = format!(
                "SELECT event FROM history WHERE 1 {conditions} ORDER BY seq LIMIT {limit} OFFSET {offset}"
            );
            Ok((total, json_column(db, &page, params_from_iter(&values))?))
        };
        let (total, events) = self.in_store(search).await?;
        Ok(json_reply(
            http::StatusCode::OK,
            &json!({"events": events, "total": total, "offset": offset, "limit": limit}),
        ))
    }
}

pub fn json_column(
    db: &Connection,
    query: &str,
    values: impl rusqlite::Params,
) -> Result<Vec<Box<RawValue>>, Problem> {
    let texts: Vec<String> =
        db.prepare_cached(query)?.query_map(values, |row| row.get(0))?.collect::<Result<_, _>>()?;
    let values: Result<_, _> = texts.into_iter().map(RawValue::from_string).collect();
    values.map_err(|_| Problem::unavailable("an event in the store is damaged"))
}
