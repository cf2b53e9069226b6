//! `capgate authority`, and its callers.

use std::net::SocketAddr;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use ed25519_dalek::Signer;

use super::{BINARY, Key, Message, Process, Request, Server, Sidecar, Site, Value, json};

pub const ADMIN_SECRET: &str = "a secret that only the admin knows";
const FLEET_SECRET: &str = "the secret of one whole test fleet";

pub struct TokenService {
    pub process: Process,
    pub address: SocketAddr,
    gossip_address: String,
    pub site: Site,
}

pub struct Agent {
    pub id: String,
    pub token: String,
    pub key: Key,
}

pub fn payload(token: &str) -> Value {
    let part = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap());
    serde_json::from_slice(&part.unwrap()).unwrap()
}

impl Message {
    /// A text in the reply to a request that must have succeeded.
    #[track_caller]
    pub fn field(&self, name: &str) -> String {
        assert!(self.status() < 300, "{} {}", self.status(), self.text());
        self.json()[name].as_str().unwrap().to_owned()
    }

    /// The status, and the code of a refusal in either of the authority's dialects.
    pub fn outcome(&self) -> String {
        if self.status() < 300 {
            return self.status().to_string();
        }
        let body = self.json();
        let code = body["error_code"].as_str().or(body["error"].as_str());
        format!("{} {}", self.status(), code.unwrap())
    }
}

impl Key {
    pub fn sign_bytes(self, message: &[u8]) -> String {
        BASE64_STANDARD.encode(self.private().sign(message).to_bytes())
    }
}

impl TokenService {
    pub fn site(more: &str) -> Site {
        let site = Site::empty();
        site.write("admin.secret", format!("{ADMIN_SECRET}\n"));
        site.write("fleet.secret", FLEET_SECRET);
        let usual = "listen = '127.0.0.1:0'\naudience = 'api'\nadmin_secret_file = 'admin.secret'\n\
            gossip = { listen = '127.0.0.1:0', secret_file = 'fleet.secret', join_timeout = '0s' }";
        site.write("capgate.toml", format!("{usual}\n{more}"));
        site
    }

    pub fn start(more: &str) -> Self {
        Self::start_in(Self::site(more))
    }

    pub fn start_in(site: Site) -> Self {
        let process = Process::spawn(site.command(BINARY).arg("authority"));
        let line = process.wait_for_log("\"listening\"");
        let text = |name: &str| line[name].as_str().unwrap().to_owned();
        let address = text("listen").parse().unwrap();
        let gossip_address = text("gossip");
        Self { process, address, gossip_address, site }
    }

    /// As `kill -9`.
    pub fn crash(self) -> Site {
        self.site
    }

    pub fn crash_and_restart(self) -> Self {
        Self::start_in(self.crash())
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// One of its fleet, which takes `read:notes:{id}` for `/notes/{id}`.
    pub fn sidecar(&self, upstream: &Server) -> Sidecar {
        let config = format!(
            "workers = 1\n\
             gossip = {{ listen = '127.0.0.1:0', secret_file = 'fleet.secret', peers = ['{}'], sync_interval = '1h' }}\n\
             [[issuer]]\nname = 'authority'\nformat = 'agentwrit'\niss = 'agentwrit'\naudience = 'api'\n\
             jwks_url = '{}/.well-known/jwks.json'\njwks_cooldown = '50ms'\n\
             [[route]]\npath = '/notes'\nscope = []\n\
             [[route]]\npath = '/notes/{{id}}'\nscope = 'read:notes:{{id}}'",
            self.gossip_address,
            self.url()
        );
        let site = Site::serving(&upstream.url(), &config);
        site.write("fleet.secret", FLEET_SECRET);
        site.start()
    }

    pub fn request(&self, method: &str, target: &str) -> Request {
        Request::new(self.address, method, target)
    }

    pub fn get(&self, target: &str, token: &str) -> Message {
        self.request("GET", target).bearer(token).send()
    }

    pub fn post(&self, path: &str, token: &str, body: Value) -> Message {
        self.request("POST", path).bearer(token).json(&body).send()
    }

    pub fn admin(&self) -> String {
        self.post("/v1/admin/auth", "", json!({"secret": ADMIN_SECRET})).field("access_token")
    }

    pub fn app(&self, admin: &str, name: &str) -> Value {
        self.post("/v1/admin/apps", admin, json!({"name": name, "scopes": ["read:notes:*"]})).json()
    }

    /// The session token of an app that [`Self::app`] has registered.
    pub fn sign_in(&self, app: &Value) -> String {
        let login = json!({"client_id": app["client_id"], "client_secret": app["client_secret"]});
        self.post("/v1/app/auth", "", login).field("access_token")
    }

    #[track_caller]
    pub fn revoke(&self, admin: &str, order: Value) -> Message {
        let reply = self.post("/v1/revoke", admin, order);
        assert_eq!(reply.status(), 200, "{}", reply.text());
        reply
    }

    /// A gauge, named without `capgate_`.
    pub fn metric(&self, name: &str) -> u64 {
        let metrics = self.get("/metrics", "").text();
        let prefix = format!("capgate_{name} ");
        metrics.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
    }

    /// The first value that a query of its store gives.
    pub fn query<T: rusqlite::types::FromSql>(&self, query: &str) -> T {
        let store = rusqlite::Connection::open(self.site.path("state/capgate.db")).unwrap();
        store.query_row(query, [], |row| row.get(0)).unwrap()
    }

    /// By the admin or by an app, for `read:notes:*` unless `changes` say otherwise.
    pub fn launch(&self, session: &str, changes: Value) -> Message {
        let caller = if payload(session)["sub"] == "admin" { "admin" } else { "app" };
        let usual = json!({"agent_name": "tester", "allowed_scope": ["read:notes:*"]});
        self.post(&format!("/v1/{caller}/launch-tokens"), session, super::merged(usual, &changes))
    }

    pub fn registration(&self, launch_token: &str, key: Key) -> Value {
        let nonce = self.get("/v1/challenge", "").field("nonce");
        json!({
            "launch_token": launch_token, "nonce": nonce, "orch_id": "crew", "task_id": super::fresh_id(),
            "public_key": BASE64_STANDARD.encode(key.private().verifying_key()),
            "signature": key.sign_bytes(&hex::decode(&nonce).unwrap()), "requested_scope": ["read:notes:*"],
        })
    }

    pub fn register(&self, registration: &Value) -> Message {
        self.post("/v1/register", "", registration.clone())
    }

    pub fn agent(&self, session: &str, key: Key) -> Agent {
        let launch_token = self.launch(session, json!({})).field("launch_token");
        let reply = self.register(&self.registration(&launch_token, key));
        Agent { id: reply.field("agent_id"), token: reply.field("access_token"), key }
    }

    pub fn renew(&self, token: &str) -> Message {
        self.request("POST", "/v1/token/renew").bearer(token).send()
    }

    pub fn delegate(&self, token: &str, to: &Agent, scope: &str) -> Message {
        self.post(
            "/v1/delegate",
            token,
            json!({"delegate_to": to.id, "scope": [scope], "ttl": 9000}),
        )
    }

    pub fn is_valid(&self, token: &str) -> bool {
        let reply = self.post("/v1/token/validate", "", json!({"token": token}));
        reply.json()["valid"].as_bool().unwrap()
    }
}
