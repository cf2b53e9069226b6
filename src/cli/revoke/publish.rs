//! Revoking through a HearthNet node's event log.

use anyhow::{Context, bail, ensure};
use ed25519_dalek::SigningKey;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::cli::{Outcome, note, printable, usage};
use crate::feeds::event_log::{self, Page};
use crate::revocation::{Level, Target, event};
use crate::support::http_client::Remote;
use crate::token::{self, hearthnet};

pub(super) async fn publish(
    node: &Remote,
    community: &str,
    key: &SigningKey,
    level: Level,
    target: &Target,
    reason: Option<&str>,
) -> Outcome {
    let value = target.value.as_str();
    let (event_type, field, named) = match (level, value.strip_prefix(token::peer::PREFIX)) {
        (Level::Token, _) => (event::TOKEN_REVOKED, "token_id", value),
        (Level::Issuer, Some(peer)) => (event::PEER_REMOVED, "peer_community_id", peer),
        (Level::Agent | Level::Issuer, _) => (event::MEMBER_REVOKED, "target_node_id", value),
        (Level::Task | Level::Chain | Level::Session, _) => {
            return Err(usage("a HearthNet log can revoke only tokens, members and peers"));
        }
    };
    let payload = json!({field: named, "reason": reason});
    append(node, community, event_type, &payload, key).await?;
    say!(
        "Published the revocation of {} {}. Subscribers apply it if this key may revoke it.",
        level.name(),
        printable(value)
    );
    if let Some(token) = &target.token
        && token.format.name != hearthnet::FORMAT.name
    {
        note(format_args!(
            "warning: an event log is for HearthNet tokens, so this {} token may stay valid; \
                 revoke it at a sidecar too, without --publish",
            token.format.name
        ));
    }
    Ok(())
}

/// Signs an event as the newest of a node's log, and hands it to the node.
pub async fn append(
    node: &Remote,
    community: &str,
    event_type: &str,
    payload: &Value,
    key: &SigningKey,
) -> anyhow::Result<()> {
    // Past any real log's end, so that no events come back, yet exact in every JSON parser.
    const BEYOND_THE_END: i64 = 1 << 52;
    let sync = async |events: &[Value], after| {
        let reply = event_log::sync(node, community, events, after).await;
        reply.with_context(|| format!("cannot sync with {}", node.url()))
    };
    let head = Page::read(&sync(&[], BEYOND_THE_END).await?)?.new_head.as_i64().unwrap_or(0);
    let event = event::sign(event_type, payload, community, head.saturating_add(1), key)?;
    let reply = sync(std::slice::from_ref(&event), BEYOND_THE_END).await?;
    if let Some(rejection) = Page::read(&reply)?.rejected_reasons.get(0) {
        bail!(
            "the node refused the event ({}); revoke at a sidecar instead, without --publish",
            printable(rejection["reason"].as_str().unwrap_or("no reason given"))
        );
    }
    // A node accepts an event of another community, and never serves it.
    let served = sync(&[], head).await?;
    let is_ours = |it: &&RawValue| {
        serde_json::from_str::<Value>(it.get()).is_ok_and(|it| {
            ["event_id", "payload", "signature"].iter().all(|member| it[member] == event[member])
        })
    };
    ensure!(
        Page::read(&served)?.events.iter().any(is_ours),
        "the node took the event but does not serve it, so nothing is revoked; check that its \
         community is {community}, or revoke at a sidecar, without --publish"
    );
    Ok(())
}
