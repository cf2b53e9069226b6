//! The token service honours what is revoked at a sidecar, whatever the sidecar calls the issuer.

use crate::support::*;

const UNAUTHORIZED: &str = "401 unauthorized";
const REVOKED: &str = "403 revoked";

struct Fleet {
    service: TokenService,
    sidecar: Sidecar,
    admin: String,
}

impl Fleet {
    fn start(more: &str) -> Self {
        let service = TokenService::start(more);
        let site = service.sidecar(&Server::ok()).stop();
        site.edit("name = 'authority'", "name = 'broker'");
        Self { sidecar: site.start(), admin: service.admin(), service }
    }

    fn agent(&self) -> Agent {
        self.service.agent(&self.admin, MEMBER)
    }

    /// Revokes for the sidecar's issuer alone, and waits until the service has heard.
    fn revoke(&self, level: &str, target: &str) {
        let count = || {
            let metrics = self.service.get("/metrics", "").text();
            metrics
                .lines()
                .find(|line| line.starts_with("capgate_revocations "))
                .unwrap()
                .to_owned()
        };
        let before = count();
        let order = json!({"level": level, "target": target, "issuer": "broker"});
        assert_eq!(self.sidecar.try_revoke(&order).status(), 200);
        wait_until("the service to hear", || count() != before);
    }
}

pub(super) fn claim(token: &str, name: &str) -> String {
    payload(token)[name].as_str().unwrap().to_owned()
}

#[test]
fn a_token_revoked_under_a_sidecars_name_for_the_issuer_opens_no_route() {
    let fleet = Fleet::start("");
    let service = &fleet.service;
    let bystander = fleet.agent();
    for level in ["token", "agent", "task", "chain"] {
        let lead = fleet.agent();
        let token =
            service.delegate(&lead.token, &fleet.agent(), "read:notes:1").field("access_token");
        fleet.revoke(level, &token);
        assert_eq!(fleet.sidecar.verdict(&token), "401 token_revoked");
        assert!(!service.is_valid(&token), "{level}");
        for reply in [
            service.renew(&token),
            service.delegate(&token, &bystander, "read:notes:1"),
            service.post("/v1/handshakes", &token, json!({"peer": bystander.id})),
            service.post("/v1/token/release", &token, json!({})),
        ] {
            assert_eq!(reply.outcome(), UNAUTHORIZED, "{level}");
        }
    }
    assert_eq!(service.renew(&bystander.token).outcome(), "200");
}

#[test]
fn nothing_is_issued_for_or_through_what_a_sidecar_has_revoked() {
    let fleet = Fleet::start("");
    let service = &fleet.service;
    let lead = fleet.agent();
    let helper = fleet.agent();
    let child = service.delegate(&lead.token, &helper, "read:notes:1").field("access_token");
    let launch_token = service.launch(&fleet.admin, json!({})).field("launch_token");
    let asked = service.registration(&launch_token, MEMBER);
    let app = service.app(&fleet.admin, "crew");
    let login = json!({"client_id": app["client_id"], "client_secret": app["client_secret"]});
    let session = service.post("/v1/app/auth", "", login.clone()).field("access_token");
    fleet.revoke("agent", &lead.id);
    fleet.revoke("task", asked["task_id"].as_str().unwrap());
    fleet.revoke("agent", &claim(&session, "sub"));
    for reply in [
        service.renew(&child),
        service.delegate(&child, &helper, "read:notes:1"),
        service.delegate(&helper.token, &lead, "read:notes:1"),
        service.register(&asked),
        service.post("/v1/app/auth", "", login),
    ] {
        assert_eq!(reply.outcome(), REVOKED);
    }
    assert_eq!(service.launch(&session, json!({})).outcome(), UNAUTHORIZED);

    fleet.revoke("agent", "admin");
    assert_eq!(service.launch(&service.admin(), json!({})).outcome(), "201");
}

#[test]
fn a_key_that_a_sidecar_has_revoked_signs_nothing_more() {
    let fleet = Fleet::start("");
    let service = &fleet.service;
    let agent = fleet.agent();
    fleet.revoke("issuer", &service.site.run(&["key", "public", "authority.key"]).ok());
    assert_eq!(service.renew(&agent.token).outcome(), UNAUTHORIZED);
    assert_eq!(service.get("/v1/health", "").status(), 503);
    assert_eq!(service.get("/.well-known/jwks.json", "").json()["keys"], json!([]));
}

pub(super) fn community() -> String {
    let root = ROOT.id();
    let member = MEMBER.id();
    format!("[hearthnet]\ncommunity = '{root}'\ncapabilities = ['read']\nmembers = ['{member}']")
}

fn call(service: &TokenService, name: &str, input: Value) -> Message {
    call_as(service, MEMBER, name, input)
}

pub(super) fn call_as(service: &TokenService, member: Key, name: &str, input: Value) -> Message {
    let capability = format!("auth.token.{name}");
    let body = json!({"capability": capability, "params": {}, "input": input});
    let call = SignedCall::new(member, json!({"capability": capability, "body": body}));
    call.onto(service.request("POST", "/bus/v1/call")).send()
}

pub(super) fn issue(service: &TokenService) -> Message {
    call(service, "issue", json!({"subject": "alice", "scope": {"capabilities": ["read"]}}))
}

#[test]
fn a_members_token_that_a_sidecar_has_revoked_is_not_active() {
    let fleet = Fleet::start(&community());
    let token = issue(&fleet.service).json()["output"]["token"].take();
    let is_active = || {
        call(&fleet.service, "introspect", json!({"token": token})).json()["output"]["active"]
            .take()
    };
    assert_eq!(is_active(), true);
    fleet.revoke("token", token.as_str().unwrap());
    assert_eq!(is_active(), false);
}

#[test]
fn no_token_escapes_that_a_member_asks_for_while_it_is_being_revoked() {
    let service = TokenService::start(&community());
    let admin = service.admin();
    let issued = at_once(9, |thread| {
        if thread == 0 {
            wait_until("some tokens", || {
                service.get("/sync/v1/heads", "").json()["head"].as_u64() > Some(20)
            });
            service.post("/v1/revoke", &admin, json!({"level": "agent", "target": MEMBER.id()}));
            return Vec::new();
        }
        let replies = std::iter::repeat_with(|| issue(&service));
        let granted = replies.take_while(|reply| reply.status() == 200);
        granted.map(|reply| reply.json()["output"]["token_id"].take()).collect()
    });
    let site = service.crash();
    let store = rusqlite::Connection::open(site.path("state/capgate.db")).unwrap();
    let mut query = store.prepare("SELECT 1 FROM revocations WHERE target = ?").unwrap();
    for token_id in issued.concat() {
        assert!(query.exists([token_id.as_str()]).unwrap(), "{token_id}");
    }
}

fn revoke_at(service: &TokenService, admin: &str, target: &str) -> Message {
    service.post("/v1/revoke", admin, json!({"level": "token", "target": target}))
}

#[test]
fn a_revoked_app_issues_nothing_by_its_launch_tokens_or_its_agents() {
    let fleet = Fleet::start("");
    let service = &fleet.service;
    let app = service.app(&fleet.admin, "crew");
    let login = json!({"client_id": app["client_id"], "client_secret": app["client_secret"]});
    let session = service.post("/v1/app/auth", "", login).field("access_token");
    let launch_token = service.launch(&session, json!({"single_use": false})).field("launch_token");
    let agent = service.agent(&session, MEMBER);
    let outsider = fleet.agent();
    let child = service.delegate(&agent.token, &outsider, "read:notes:1").field("access_token");
    fleet.revoke("agent", &claim(&session, "sub"));
    for reply in [
        service.register(&service.registration(&launch_token, MEMBER)),
        service.renew(&agent.token),
        service.delegate(&agent.token, &outsider, "read:notes:1"),
        service.renew(&child),
    ] {
        assert_eq!(reply.outcome(), UNAUTHORIZED);
    }
    assert_eq!(service.renew(&outsider.token).outcome(), "200");
}

#[test]
fn a_launch_token_is_cancelled_and_no_secret_is_kept() {
    let service = TokenService::start("");
    let admin = service.admin();
    let client_secret = service.app(&admin, "crew")["client_secret"].as_str().unwrap().to_owned();
    let mut secrets = vec![client_secret, ADMIN_SECRET.to_owned()];
    for secret in &secrets {
        assert_eq!(revoke_at(&service, &admin, secret).status(), 400);
    }
    for paste in ["TOKEN", "\"TOKEN\"\r\n", "please revoke TOKEN"] {
        let token = service.launch(&admin, json!({"single_use": false})).field("launch_token");
        let reply = revoke_at(&service, &admin, &paste.replace("TOKEN", &token));
        assert_eq!(reply.field("target"), "launch token");
        assert_eq!(service.register(&service.registration(&token, MEMBER)).outcome(), UNAUTHORIZED);
        secrets.push(token);
    }
    let id = "ab".repeat(32);
    assert_eq!(revoke_at(&service, &admin, &format!("{id}\r\n")).field("target"), id);
    let log = service.process.log();
    let kept = log + &all_text_under(&service.crash().path("state"));
    assert!(kept.contains(&id));
    assert!(!secrets.iter().any(|secret| kept.contains(secret)));
}

#[test]
fn the_service_refuses_to_revoke_an_altered_token_of_its_own() {
    use base64::Engine;

    let service = TokenService::start(&community());
    let admin = service.admin();
    let of_member = issue(&service).json()["output"]["token"].as_str().unwrap().to_owned();
    for token in [service.agent(&admin, MEMBER).token, service.admin(), of_member] {
        let part = token.split('.').nth(1).unwrap();
        let claims = base64::prelude::BASE64_URL_SAFE_NO_PAD.decode(part).unwrap();
        let claims = String::from_utf8(claims).unwrap().replace(&claim(&token, "jti"), "other");
        let reply = revoke_at(&service, &admin, &token.replace(part, &base64url(claims)));
        assert_eq!(reply.status(), 400);
        assert_contains(&reply.text(), "signature is wrong");
        assert_eq!(revoke_at(&service, &admin, &token).field("target"), claim(&token, "jti"));
    }
    for foreign in [token_with_id("t-1"), jwt(json!({"jti": "t-1"}))] {
        assert_eq!(revoke_at(&service, &admin, &foreign).field("target"), "t-1");
    }
}
