//! What HearthNet's clients expect of any node: its health, its manifest, and streamed replies.

use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::{Value, json};

use crate::authority::common::context::{HandlerResult, RequestContext, ok};
use crate::support::net::reply;

const CALLS: [&str; 4] = ["issue", "revoke", "introspect", "verify"];

impl RequestContext {
    pub fn node_health(&self) -> HandlerResult {
        self.check_key()?;
        ok(&json!({"status": "ok", "ts": self.now.to_string()}))
    }

    pub fn node_manifest(&self) -> HandlerResult {
        let community = self.community()?;
        let capability = |name| json!({"name": format!("auth.token.{name}"), "version": "1.0", "stability": "stable", "params": {}});
        ok(&json!({
            "node_id": self.config.signer(),
            "display_name": "capgate token service",
            "community_id": community.id,
            "capabilities": CALLS.map(capability),
            "token_capabilities": community.capabilities,
        }))
    }
}

/// A whole reply as a node streams one. A client of streams reads nothing but events.
pub fn as_events(whole: &Response<Bytes>) -> Response<Bytes> {
    let data = String::from_utf8_lossy(whole.body().trim_ascii());
    let events = match whole.status() {
        StatusCode::OK => format!("data: {data}\n\nevent: done\ndata: {{\"done\":true}}\n\n"),
        _ => format!("event: error\ndata: {data}\n\n"),
    };
    reply(whole.status(), "text/event-stream", events)
}

/// HearthNet's own service answers with the bare fields, and the contract puts them in `output`.
pub fn in_both_shapes(output: &Value) -> Value {
    let mut reply = output.clone();
    reply["output"] = output.clone();
    reply
}
