//! Following an AgentWrit broker, played by a server that answers as its HTTP API is described.

use std::sync::{Arc, Mutex};

use crate::support::*;

const REVOKED: &str = "401 token_revoked";

#[derive(Default)]
struct State {
    events: Vec<Value>,
    invalid: Vec<String>,
    session: String,
    is_down: bool,
}

struct Broker {
    server: Server,
    state: Arc<Mutex<State>>,
}

impl State {
    fn answer(&mut self, request: &Message) -> (u16, Value) {
        let (path, query) = request.target().split_once('?').unwrap_or((request.target(), ""));
        let parameter = |name: &str| {
            query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).unwrap()
        };
        match path {
            _ if self.is_down => (500, json!({"valid": false})),
            "/v1/health" => (200, json!({"status": "ok"})),
            "/v1/token/validate" => (
                200,
                json!({"valid": !self.invalid.iter().any(|token| request.json()["token"] == *token)}),
            ),
            "/v1/admin/auth" if request.json()["secret"] == "sesame" => {
                self.session = fresh_id();
                (200, json!({"access_token": self.session}))
            }
            "/v1/audit/events"
                if request.header("authorization") == Some(&format!("Bearer {}", self.session)) =>
            {
                let all: Vec<_> = self
                    .events
                    .iter()
                    .filter(|event| event["event_type"] == parameter("event_type"))
                    .collect();
                // Fewer than the limit that the reply repeats.
                let page: Vec<_> =
                    all.iter().skip(parameter("offset").parse().unwrap()).take(3).collect();
                (200, json!({"events": page, "total": all.len(), "limit": 1000}))
            }
            _ => (401, json!({})),
        }
    }
}

impl Broker {
    fn new() -> Self {
        let state = Arc::new(Mutex::new(State::default()));
        let shared = Arc::clone(&state);
        let server = Server::answering(move |request| {
            let (status, body) = shared.lock().unwrap().answer(request);
            Some(json_reply(status, &body))
        });
        Self { server, state }
    }

    fn log(&self, event_type: &str, agent_id: &str, detail: &str) {
        let event = json!({"id": "evt", "hash": fresh_id(), "event_type": event_type, "agent_id": agent_id, "detail": detail});
        self.state.lock().unwrap().events.push(event);
    }

    fn revoke(&self, level: &str, target: &str) {
        self.log("token_revoked", target, &format!("revoked at level={level} target=***"));
    }

    fn follower(&self, upstream: &Server, settings: &str) -> Sidecar {
        let issuer = format!(
            "[[issuer]]\nname = 'broker'\nformat = 'agentwrit'\naudience = 'api'\nkeys = ['{}']\n\
             revocations_from = ['{}']\npoll_interval = '20ms'\n{settings}",
            MEMBER.id(),
            self.server.url()
        );
        let site =
            Setup { top: "", issuer: &issuer, routes: "[[route]]\npath = '/notes'\nscope = []" }
                .site(&upstream.url());
        site.write("admin.secret", "sesame\n");
        site.start()
    }
}

fn agent(changes: Value) -> String {
    jwt(merged(json!({"scope": ["read:notes:*"]}), &changes))
}

#[test]
fn the_audit_log_is_followed_through_pages_sessions_and_a_fresh_start() {
    let broker = Broker::new();
    for number in 0..7 {
        broker.revoke("token", &number.to_string());
    }
    broker.revoke("agent", "mallory");
    broker.log("token_released", "alice", "token released | jti=released");
    let sidecar = broker.follower(&Server::ok(), "admin_secret_file = 'admin.secret'");
    for claims in [json!({"jti": "6"}), json!({"sub": "mallory"}), json!({"jti": "released"})] {
        assert_eq!(sidecar.verdict(&agent(claims)), REVOKED);
    }
    assert_eq!(
        [sidecar.verdict(&agent(json!({}))), sidecar.verdict(&token_with_id("6"))],
        ["200"; 2]
    );

    broker.state.lock().unwrap().session = "expired".into();
    broker.revoke("task", "task-1");
    sidecar.wait_for_verdict(&agent(json!({"task_id": "task-1"})), REVOKED);

    // As long as before, so that only its content shows that it is new.
    for (number, event) in broker.state.lock().unwrap().events.iter_mut().enumerate() {
        *event =
            merged(event.take(), &json!({"agent_id": format!("new-{number}"), "hash": fresh_id()}));
    }
    sidecar.wait_for_verdict(&agent(json!({"jti": "new-0"})), REVOKED);
}

#[test]
fn a_token_ended_by_renewal_is_found_by_asking_and_its_stream_is_cut() {
    let broker = Broker::new();
    let upstream = Puppet::new();
    let sidecar = broker.follower(&upstream.server, "revalidate_interval = '50ms'");
    let token = agent(json!({}));
    let (mut client, _server) = upstream.event_stream(sidecar.get("/notes").bearer(&token));
    let asked =
        || broker.server.seen().iter().filter(|request| request.text().contains(&token)).count();

    broker.state.lock().unwrap().is_down = true;
    let before = asked();
    wait_until("questions to a failing broker", || asked() > before + 2);
    assert_eq!(sidecar.status()["revocations"], 0);
    assert_contains(&sidecar.cli(&["status"]).ok(), "FAILING");

    *broker.state.lock().unwrap() = State { invalid: vec![token.clone()], ..State::default() };
    assert!(client.closes());
    assert_eq!(sidecar.verdict(&token), REVOKED);
}

/// A follower that has restored the broker's one revocation, and then read the log again.
fn restored(broker: &Broker) -> Sidecar {
    let site = broker.follower(&Server::ok(), "admin_secret_file = 'admin.secret'").stop();
    site.write(
        "capgate.toml",
        format!("restore_keys = ['{}']\n{}", REVOKER.id(), site.read("capgate.toml")),
    );
    site.write("restore.key", REVOKER.seed());
    let sidecar = site.start();
    let id = sidecar.cli(&["revocations", "--json"]).json()["id"].take();
    sidecar.cli(&["restore", id.as_str().unwrap(), "--key", "restore.key"]).ok();
    sidecar.stop().start()
}

#[test]
fn a_restore_does_not_silence_the_brokers_later_events() {
    let broker = Broker::new();
    broker.revoke("agent", "alice");
    let sidecar = restored(&broker);
    assert_eq!(sidecar.status()["revocations"], 0);
    broker.revoke("agent", "alice");
    sidecar.wait_for_verdict(&agent(json!({})), REVOKED);
}

#[test]
fn a_restore_lifts_each_of_the_brokers_events_about_one_token() {
    let broker = Broker::new();
    let detail =
        format!("revoked at level=token token_expires_at={} signer={}", now() + 600, MEMBER.id());
    (0..2).for_each(|_| broker.log("token_revoked", "t", &detail));
    assert_eq!(restored(&broker).status()["revocations"], 0);
}
