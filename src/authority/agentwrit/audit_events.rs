//! `GET /v1/audit/events`: searches the history of what the authority has done.

use rusqlite::types::Value as Sql;
use rusqlite::{Connection, params_from_iter};
use serde_json::json;

use crate::authority::common::context::{HandlerResult, RequestContext};
use crate::authority::common::problem::Problem;
use crate::authority::common::tables::json_column;
use crate::support::net::json_reply;
use crate::support::time::Moment;

const LARGEST_PAGE: u32 = 1000;

impl RequestContext {
    pub async fn search_history(&self) -> HandlerResult {
        self.session("admin:audit:*").await?;
        let mut conditions = String::new();
        let mut values = Vec::new();
        let mut offset = 0;
        let mut limit = 100;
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
