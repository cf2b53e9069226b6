//! The authority's signed HearthNet events, served as a node serves its log.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, params};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::authority::common::config::ActiveConfig;
use crate::authority::common::context::{HandlerResult, RequestContext, ok};
use crate::authority::common::problem::Problem;
use crate::authority::common::tables::json_column;
use crate::config::authority::Community;
use crate::feeds::event_log::PAGE_SIZE;
use crate::key;
use crate::revocation::event;
use crate::support::text::quoted;
use crate::support::time::Moment;

pub const TOKEN_ISSUED: &str = "auth.token.issued";

/// How long a token's events are kept after it expires. By then no sidecar admits the token, even
/// with a slow clock.
pub const KEPT_PAST_EXPIRY: Duration = Duration::from_hours(1);

/// The number of the newest event. It comes from SQLite's sequence, so it does not go back when
/// that event is purged.
fn head(db: &Connection) -> rusqlite::Result<i64> {
    let mut query =
        db.prepare_cached("SELECT seq FROM sqlite_sequence WHERE name = 'community_events'")?;
    Ok(query.query_row([], |row| row.get(0)).optional()?.unwrap_or(0))
}

pub fn append(
    db: &Connection,
    config: &ActiveConfig,
    signer: &str,
    event_type: &str,
    payload: &Value,
    until: i64,
) -> Result<(), Problem> {
    let Some(community) = &config.settings.community else { return Ok(()) };
    let lamport = head(db)? + 1;
    let event = event::sign(event_type, payload, &community.id, lamport, config.key_named(signer))?
        .to_string();
    db.prepare_cached("INSERT INTO community_events VALUES (?, ?, ?, ?)")?
        .execute(params![lamport, event_type, event, until])?;
    Ok(())
}

impl RequestContext {
    pub fn community(&self) -> Result<&Community, Problem> {
        self.settings()
            .community
            .as_ref()
            .ok_or_else(|| Problem::not_found("this authority has no [hearthnet] table"))
    }

    /// Appends a revocation event to the log, if this is one of our HearthNet tokens and it has
    /// none yet.
    pub async fn announce_revocation(&self, token_id: &str, by: &str) -> Result<(), Problem> {
        let config = Arc::clone(&self.config);
        let id = token_id.to_owned();
        let now = self.now;
        let mut payload = json!({"token_id": token_id, "reason": format!("revoked by {by}")});
        let announce = move |db: &Connection| {
            let mark = "UPDATE community_tokens SET is_revoked = 1 WHERE token_id = ? AND NOT is_revoked RETURNING signer, expires_at";
            let found: Option<(String, i64)> =
                db.query_row(mark, [id], |row| row.try_into()).optional()?;
            found.map_or(Ok(()), |(signer, until)| {
                let expires_at = Moment::from_seconds(until) - KEPT_PAST_EXPIRY;
                // Once the token has expired, a stream may outlive a record that ends by it.
                if expires_at > now {
                    payload["token_expires_at"] = expires_at.seconds().into();
                }
                append(db, &config, &signer, event::TOKEN_REVOKED, &payload, until)
            })
        };
        self.in_store(announce).await
    }

    pub async fn log_heads(&self) -> HandlerResult {
        let id = &self.community()?.id;
        let read = |db: &Connection| {
            let mut by_type = db.prepare_cached(
                "SELECT event_type, max(lamport) FROM community_events GROUP BY 1",
            )?;
            let by_type: BTreeMap<String, i64> =
                by_type.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?;
            Ok((head(db)?, by_type))
        };
        let (head, by_type) = self.in_store(read).await?;
        ok(&json!({"community_id": id, "head": head, "heads_by_type": by_type}))
    }

    pub async fn log_page(&self) -> HandlerResult {
        #[derive(Deserialize)]
        struct Body {
            community_id: Option<String>,
            #[serde(default)]
            events: Vec<serde::de::IgnoredAny>,
            #[serde(default)]
            our_head: i64,
        }

        let Body { community_id, events: offered, our_head } = self.json()?;
        let ours = &self.community()?.id;
        if let Some(id) = community_id.filter(|id| key::canonical(id) != **ours) {
            return Err(Problem::not_found(format!(
                "this log is {ours}'s, and not {}'s",
                quoted(&id)
            )));
        }
        let query = format!(
            "SELECT event FROM community_events WHERE lamport > ? ORDER BY lamport LIMIT {PAGE_SIZE}"
        );
        let (head, events) =
            self.in_store(move |db| Ok((head(db)?, json_column(db, &query, [our_head])?))).await?;
        let reason = (!offered.is_empty())
            .then(|| json!({"reason": "this log holds only the authority's own events"}));
        ok(&json!({
            "accepted": 0, "rejected": offered.len(), "rejected_reasons": reason.as_slice(),
            "new_head": head, "events": events,
        }))
    }
}
