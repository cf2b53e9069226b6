//! A HearthNet node's event log, answering as the recorded replies in the vectors do.

use std::sync::{Arc, Mutex};

use super::{Key, ROOT, Server, Value, fresh_id, json, json_reply};

pub struct EventLog {
    pub server: Server,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    events: Vec<Value>,
    broken: Option<String>,
}

impl EventLog {
    pub fn new() -> Self {
        let state = Arc::new(Mutex::new(State::default()));
        let shared = Arc::clone(&state);
        let server = Server::answering(move |request| {
            if request.target() == "/manifest" {
                return Some(json_reply(200, &json!({"community_id": ROOT.id()})));
            }
            assert_eq!(request.first_line, "POST /sync/v1/events HTTP/1.1");
            let state = shared.lock().unwrap();
            let after = request.json()["our_head"].as_i64().unwrap();
            let page: Vec<_> =
                state.events.iter().filter(|event| lamport(event) > after).take(1000).collect();
            let reply = json!({"new_head": state.events.last().map_or(0, lamport), "events": page});
            Some(state.broken.clone().unwrap_or_else(|| json_reply(200, &reply)))
        });
        Self { server, state }
    }

    pub fn add(&self, events: impl IntoIterator<Item = Value>) {
        let log = &mut self.state.lock().unwrap().events;
        log.extend(events);
        log.sort_by_key(lamport);
    }

    pub fn clear(&self) {
        self.state.lock().unwrap().events.clear();
    }

    /// Answers with this text instead, until given `None`.
    pub fn set_broken(&self, reply: Option<String>) {
        self.state.lock().unwrap().broken = reply;
    }

    /// The issuer settings that subscribe to this log.
    pub fn subscription(&self) -> String {
        format!("revocations_from = ['{}']\npoll_interval = '20ms'\n", self.server.url())
    }
}

fn lamport(event: &Value) -> i64 {
    event["lamport"].as_i64().unwrap()
}

/// An unsigned event in the envelope that real nodes use.
pub fn event(author: Key, lamport: i64, event_type: &str, payload: Value) -> Value {
    json!({
        "schema_version": 1, "event_id": fresh_id(), "event_type": event_type,
        "community_id": ROOT.id(), "author": author.id(), "lamport": lamport,
        "payload": payload, "issued_at": "2026-06-09T10:13:20Z", "signature": "",
    })
}

impl Key {
    /// Right for ASCII text and integers, where all of HearthNet's serialisations agree.
    pub fn signed(self, mut event: Value) -> Value {
        event.as_object_mut().unwrap().remove("signature");
        event.sort_all_objects();
        event["signature"] = format!("ed25519:{}", self.sign(&event.to_string())).into();
        event
    }

    pub fn revokes(self, lamport: i64, token_id: &str) -> Value {
        self.signed(event(self, lamport, "auth.token.revoked", json!({"token_id": token_id})))
    }

    pub fn expels(self, lamport: i64, member: Key) -> Value {
        self.signed(event(
            self,
            lamport,
            "community.member.revoked",
            json!({"target_node_id": member.id()}),
        ))
    }
}
