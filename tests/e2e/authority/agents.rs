//! AgentWrit's broker API.

use sha2::{Digest, Sha256};

use crate::support::*;

const REVOKED: &str = "401 token_revoked";
const UNAUTHORIZED: &str = "401 unauthorized";
const INVALID: &str = "400 invalid_request";
const TOO_WIDE: &str = "403 scope_violation";

fn sign_in(service: &TokenService, app: &Value) -> Message {
    let body = json!({"client_id": app["client_id"], "client_secret": app["client_secret"]});
    service.post("/v1/app/auth", "", body)
}

fn successes(replies: Vec<Message>) -> usize {
    assert!(replies.iter().all(|reply| [200, 401].contains(&reply.status())), "{replies:?}");
    replies.iter().filter(|reply| reply.status() == 200).count()
}

#[test]
#[ignore = "needs Python with agentwrit"]
fn agentwrits_sdk_works_unchanged_and_its_tokens_pass_a_sidecar() {
    let service = TokenService::start("");
    let upstream = Server::ok();
    let app = service.app(&service.admin(), "crew");
    let sidecar = service.sidecar(&upstream);
    let mut python = service.site.command("python3");
    python.arg(repository("tests/clients/agentwrit_sdk.py")).env("no_proxy", "*");
    python
        .arg(service.url())
        .args(["client_id", "client_secret"].map(|it| app[it].as_str().unwrap()));
    finish(python.arg(format!("http://{}", sidecar.address)), "").ok();
    assert_contains(upstream.last().header("x-capgate-subject").unwrap(), "/agent/crew/task-1/");
}

#[test]
fn an_app_launches_agents_within_its_ceiling_until_it_is_deregistered() {
    let service = TokenService::start("trust_domain = 'example.org'");
    let admin = service.admin();
    let app = service.app(&admin, "crew");
    let place = format!("/v1/admin/apps/{}", app["app_id"].as_str().unwrap());
    let session = sign_in(&service, &app).field("access_token");
    let agent = service.agent(&session, MEMBER);
    assert!(agent.id.starts_with("spiffe://example.org/agent/crew/"), "{}", agent.id);
    let wider = json!({"allowed_scope": ["write:notes:1"]});
    assert_eq!(service.launch(&session, wider.clone()).outcome(), "403 forbidden");

    let change = json!({"scopes": ["read:notes:*", "write:notes:*"]});
    assert_eq!(service.request("PUT", &place).bearer(&admin).json(&change).send().status(), 200);
    assert_eq!(service.launch(&session, wider).outcome(), "201");
    assert_eq!(service.app(&admin, "crew")["status"], 409);
    let listed = service.get("/v1/admin/apps", &admin).json();
    assert_eq!((&listed["total"], &listed["apps"][0]["client_secret"]), (&json!(1), &Value::Null));

    let unused = service.launch(&session, json!({})).field("launch_token");
    assert_eq!(service.request("DELETE", &place).bearer(&admin).send().field("status"), "inactive");
    for reply in [
        sign_in(&service, &app),
        service.launch(&session, json!({})),
        service.renew(&session),
        service.register(&service.registration(&unused, MEMBER)),
        service.renew(&agent.token),
        service.delegate(&agent.token, &agent, "read:notes:1"),
    ] {
        assert_eq!(reply.outcome(), UNAUTHORIZED);
    }
}

#[test]
fn sessions_and_agents_tokens_do_not_stand_in_for_each_other() {
    let service = TokenService::start("");
    let upstream = Server::ok();
    let admin = service.admin();
    let sidecar = service.sidecar(&upstream);
    let session = sign_in(&service, &service.app(&admin, "crew")).field("access_token");
    let scopes = json!(["admin:launch-tokens:*"]);
    let launch_token =
        service.launch(&admin, json!({"allowed_scope": scopes})).field("launch_token");
    let asked =
        merged(service.registration(&launch_token, MEMBER), &json!({"requested_scope": scopes}));
    let upstart = service.register(&asked).field("access_token");
    for token in [&session, &upstart] {
        assert_eq!(service.get("/v1/admin/apps", token).outcome(), "403 insufficient_scope");
    }
    assert_eq!(service.get("/v1/admin/apps", "").outcome(), UNAUTHORIZED);
    assert_eq!(sidecar.verdict(&upstart), "200");
    assert!([&admin, &session].iter().all(|token| sidecar.verdict(token).starts_with("401")));
    let agent = service.agent(&admin, MEMBER);
    assert_eq!(service.delegate(&admin, &agent, "admin:revoke:*").outcome(), TOO_WIDE);

    service.site.write("admin.secret", "another secret, just as long");
    wait_until("the session to end", || service.get("/v1/admin/apps", &admin).status() == 401);
}

#[test]
fn a_bad_signature_spends_the_nonce_but_not_the_launch_token() {
    let service = TokenService::start("");
    let launch_token =
        service.launch(&service.admin(), json!({"max_ttl": 90})).field("launch_token");
    let asked = service.registration(&launch_token, MEMBER);
    let made_up = json!({"nonce": "7f".repeat(32), "signature": MEMBER.sign_bytes(&[0x7f; 32])});
    for (changes, outcome) in [
        (json!({"launch_token": "00".repeat(32)}), UNAUTHORIZED),
        (json!({"requested_scope": ["write:notes:1"]}), TOO_WIDE),
        (json!({"task_id": "a/b"}), INVALID),
        (json!({"orch_id": null}), INVALID),
        (made_up, UNAUTHORIZED),
        (json!({"signature": STRANGER.sign_bytes(b"other")}), UNAUTHORIZED),
        (json!({}), UNAUTHORIZED),
    ] {
        assert_eq!(
            service.register(&merged(asked.clone(), &changes)).outcome(),
            outcome,
            "{changes}"
        );
    }
    let reply = service.register(&service.registration(&launch_token, MEMBER));
    assert_eq!(reply.json()["expires_in"], 90);
}

#[test]
fn a_nonce_a_launch_token_and_a_renewal_are_each_spent_once() {
    let service = TokenService::start("");
    let admin = service.admin();
    let once = service.launch(&admin, json!({})).field("launch_token");
    let many = service.launch(&admin, json!({"single_use": false})).field("launch_token");
    let asked: Vec<_> = (0..12).map(|_| service.registration(&once, MEMBER)).collect();
    assert_eq!(successes(at_once(12, |n| service.register(&asked[n]))), 1);
    let one_nonce = service.registration(&many, MEMBER);
    assert_eq!(successes(at_once(12, |_| service.register(&one_nonce))), 1);
    let old = service.agent(&admin, MEMBER).token;
    assert_eq!(successes(at_once(12, |_| service.renew(&old))), 1);

    let service = service.crash_and_restart();
    assert_eq!(service.register(&one_nonce).outcome(), UNAUTHORIZED);
    assert_eq!(service.register(&service.registration(&once, MEMBER)).outcome(), UNAUTHORIZED);
    assert_eq!(service.register(&service.registration(&many, MEMBER)).outcome(), "200");
    assert!(!service.is_valid(&old));
}

#[test]
fn a_renewed_or_released_token_ends_at_every_sidecar() {
    let service = TokenService::start("");
    let upstream = Server::ok();
    let old = service.agent(&service.admin(), MEMBER).token;
    let early = service.sidecar(&upstream);
    assert_eq!(early.verdict(&old), "200");
    let new = service.renew(&old).field("access_token");
    early.wait_for_verdict(&old, REVOKED);
    for claim in ["sub", "scope", "task_id", "orch_id", "aud"] {
        assert_eq!(payload(&new)[claim], payload(&old)[claim]);
    }

    drop(early);
    let service = service.crash_and_restart();
    let late = service.sidecar(&upstream);
    assert_eq!([late.verdict(&old), late.verdict(&new)], [REVOKED, "200"]);
    assert_eq!(service.post("/v1/token/release", &new, json!({})).outcome(), "204");
    late.wait_for_verdict(&new, REVOKED);
    assert_eq!(service.post("/v1/token/release", &new, json!({})).outcome(), UNAUTHORIZED);
}

#[test]
fn delegation_narrows_stops_at_five_hops_and_never_outlives_the_parent() {
    let service = TokenService::start("");
    let upstream = Server::ok();
    let admin = service.admin();
    let sidecar = service.sidecar(&upstream);
    let lead = service.agent(&admin, MEMBER);
    let helper = service.agent(&admin, OTHER_MEMBER);
    let mut token = lead.token.clone();
    let end = payload(&lead.token)["exp"].clone();
    for _ in 0..5 {
        token = service.delegate(&token, &helper, "read:notes:7").field("access_token");
        assert_eq!(service.delegate(&token, &helper, "read:notes:*").outcome(), TOO_WIDE);
    }
    assert_eq!(service.delegate(&token, &helper, "read:notes:7").outcome(), TOO_WIDE);
    let issued = payload(&token)["iat"].as_i64().unwrap();
    wait_until("the next second", || now() > issued);
    let renewed = service.renew(&token).field("access_token");
    assert_eq!([&payload(&token)["exp"], &payload(&renewed)["exp"]], [&end, &end]);
    let read = |note| sidecar.get(note).bearer(&renewed).send().status();
    assert_eq!([read("/notes/7"), read("/notes/8")], [200, 403]);

    let unknown = json!({"delegate_to": "spiffe://x/agent/a/b/c", "scope": ["read:notes:7"]});
    assert_eq!(service.post("/v1/delegate", &lead.token, unknown).outcome(), "404 not_found");
    let reply = service.post("/v1/delegate", &lead.token, json!({"delegate_to": helper.id}));
    assert_eq!(reply.outcome(), INVALID);
    assert_contains(&reply.text(), "scope");
}

#[test]
fn each_level_revokes_what_it_names_here_and_at_the_sidecars() {
    let service = TokenService::start("");
    let upstream = Server::ok();
    let admin = service.admin();
    let sidecar = service.sidecar(&upstream);
    for (level, claim, still_good) in [
        ("token", "jti", [false, true]),
        ("agent", "sub", [false, true]),
        ("task", "task_id", [false, false]),
        ("chain", "sub", [true, false]),
    ] {
        let lead = service.agent(&admin, MEMBER);
        let helper = service.agent(&admin, MEMBER);
        let child = service.delegate(&lead.token, &helper, "read:notes:1").field("access_token");
        let order = json!({"level": level, "target": payload(&lead.token)[claim]});
        assert_eq!(service.post("/v1/revoke", &admin, order).json()["revoked"], true);
        let tokens = [&lead.token, &child];
        assert_eq!(tokens.map(|token| service.is_valid(token)), still_good, "{level}");
        wait_until(level, || tokens.map(|token| sidecar.verdict(token) == "200") == still_good);
        assert!(service.is_valid(&helper.token));
    }
    let order = json!({"level": "planet", "target": "x"});
    assert_eq!(service.post("/v1/revoke", &admin, order).outcome(), INVALID);

    let agent = service.agent(&admin, MEMBER);
    sidecar.revoke("agent", &agent.id);
    wait_until("the authority to hear", || !service.is_valid(&agent.token));
    assert_eq!(service.renew(&agent.token).outcome(), UNAUTHORIZED);
}

#[test]
fn audit_events_are_chained_as_agentwrits_are_and_can_be_searched() {
    let service = TokenService::start("");
    let admin = service.admin();
    let agent = service.agent(&admin, MEMBER);
    service.delegate(&agent.token, &agent, "read:notes:1");
    let service = service.crash_and_restart();
    service.renew(&agent.token);
    service.renew(&agent.token);
    let search = |query: &str| service.get(&format!("/v1/audit/events?{query}"), &admin);

    let all = search("limit=5000").json();
    let mut last = "0".repeat(64);
    assert_eq!((&all["limit"], &all["total"]), (&json!(1000), &json!(7)));
    for event in all["events"].as_array().unwrap() {
        let text = |name| event[name].as_str().unwrap_or_default();
        let named =
            words("id timestamp event_type agent_id task_id orch_id detail resource outcome");
        let named: Vec<_> = named.into_iter().map(text).collect();
        let depth = event["deleg_depth"].as_u64().unwrap_or(0);
        let chain = text("deleg_chain_hash");
        last = hex::encode(Sha256::digest(format!("{last}|{}|{depth}|{chain}|0", named.join("|"))));
        assert_eq!(event["hash"], last);
    }
    let second = search(&format!("agent_id={}&offset=1&limit=1", agent.id)).json();
    assert_eq!(
        (&second["total"], &second["events"][0]["event_type"]),
        (&json!(4), &json!("token_issued"))
    );
    assert_eq!(search("outcome=denied").json()["events"][0]["event_type"], "token_revoked_access");
    assert_eq!(search("until=2020-01-01T00:00:00Z").json()["total"], 0);
    assert_eq!(search("since=yesterday").outcome(), INVALID);
}

#[test]
fn guessing_is_limited_whatever_address_the_guesser_claims() {
    let service = TokenService::start("");
    let app = merged(service.app(&service.admin(), "crew"), &json!({"client_secret": "guess"}));
    let replies = at_once(5, |_| sign_in(&service, &app));
    assert_eq!(replies.iter().filter(|reply| reply.header("retry-after") == Some("60")).count(), 2);

    let guess = |n: usize| {
        let request = service.request("POST", "/v1/admin/auth");
        request
            .header("X-Forwarded-For", format!("10.0.0.{n}"))
            .json(&json!({"secret": "guess"}))
            .send()
    };
    let outcomes: std::collections::BTreeSet<_> =
        at_once(60, |n| guess(n).outcome()).into_iter().collect();
    assert_eq!(Vec::from_iter(outcomes), [UNAUTHORIZED, "429 rate_limited"]);
}

#[test]
fn nothing_is_issued_for_or_through_what_is_revoked() {
    let service = TokenService::start("");
    let admin = service.admin();
    let lead = service.agent(&admin, MEMBER);
    let helper = service.agent(&admin, MEMBER);
    let child = service.delegate(&lead.token, &helper, "read:notes:1").field("access_token");
    let asked =
        service.registration(&service.launch(&admin, json!({})).field("launch_token"), MEMBER);
    for (level, target) in [("agent", json!(lead.id)), ("task", asked["task_id"].clone())] {
        service.post("/v1/revoke", &admin, json!({"level": level, "target": target}));
    }
    for reply in [
        service.renew(&child),
        service.delegate(&child, &helper, "read:notes:1"),
        service.delegate(&helper.token, &lead, "read:notes:1"),
        service.register(&asked),
    ] {
        assert_eq!(reply.outcome(), "403 revoked");
    }
    assert_eq!(service.get("/v1/audit/events?outcome=denied", &admin).json()["total"], 4);
}

#[test]
fn a_delegator_cannot_use_up_its_delegates_renewals() {
    let service = TokenService::start("");
    let admin = service.admin();
    let pest = service.agent(&admin, MEMBER);
    let victim = service.agent(&admin, MEMBER);
    let mut token = service.delegate(&pest.token, &victim, "read:notes:1").field("access_token");
    let is_limited = (0..1000).any(|_| match service.renew(&token) {
        reply if reply.status() == 429 => true,
        reply => {
            token = reply.field("access_token");
            false
        }
    });
    assert!(is_limited);
    assert_eq!(service.renew(&victim.token).outcome(), "200");
}
