//! HearthNet's `auth.token.*` calls.

use crate::support::*;

const NOT_ALLOWED: &str = "403 unauthorized";

fn start(more: &str) -> TokenService {
    TokenService::start(&format!(
        "max_ttl = '2h'\n[hearthnet]\ncommunity = '{}'\ncapabilities = ['read', 'rag.query@1.2']\n\
         members = ['{}', '{}']\nrevokers = ['{}']\npeers = ['{}']\n{more}",
        ROOT.id(),
        MEMBER.id(),
        OTHER_MEMBER.id(),
        REVOKER.id(),
        PEER_ROOT.id()
    ))
}

fn call(service: &TokenService, caller: Key, name: &str, input: Value) -> Request {
    let capability = format!("auth.token.{name}");
    let body = json!({"capability": capability, "params": {}, "input": input});
    let call = SignedCall::new(caller, json!({"capability": capability, "body": body}));
    call.onto(service.request("POST", "/bus/v1/call"))
}

fn issue(service: &TokenService, caller: Key, changes: Value) -> Request {
    let usual = json!({"subject": "alice", "scope": {"capabilities": ["read"]}});
    call(service, caller, "issue", merged(usual, &changes))
}

#[track_caller]
fn output(request: Request) -> Value {
    let reply = request.send();
    assert_eq!(reply.status(), 200, "{}", reply.text());
    reply.json()["output"].take()
}

#[test]
fn a_members_token_passes_a_subscribed_sidecar_until_it_is_revoked() {
    let service = start("");
    let upstream = Server::ok();
    let issued = output(issue(&service, MEMBER, json!({"scope": {"max_calls_total": 500}})));
    let service = service.crash_and_restart();
    let key = service.site.run(&["key", "public", "authority.key"]).ok();
    let feed = format!("revocations_from = ['{}']\npoll_interval = '50ms'", service.url());
    let site = Setup { issuer: &feed, ..Setup::default() }.site(&upstream.url());
    site.edit(&MEMBER.id(), &key);
    let sidecar = site.start();
    let token = issued["token"].as_str().unwrap();
    assert_eq!(sidecar.verdict(token), "200");

    let introspect = |caller| call(&service, caller, "introspect", json!({"token": token}));
    let about = output(introspect(MEMBER));
    assert_eq!((&about["active"], &about["scope"]["max_calls_total"]), (&json!(true), &json!(500)));
    assert_eq!(about["expires_at"], payload(token)["exp"]);
    let revoke = |caller| call(&service, caller, "revoke", json!({"token_id": issued["token_id"]}));
    for request in [introspect(OTHER_MEMBER), revoke(OTHER_MEMBER)] {
        assert_eq!(request.send().outcome(), NOT_ALLOWED);
    }
    output(revoke(REVOKER));
    output(revoke(MEMBER));
    sidecar.wait_for_verdict(token, "401 token_revoked");
    assert_eq!(output(introspect(MEMBER))["active"], false);
    assert_eq!(
        sidecar.cli(&["revocations", "--json"]).json()["token_expires_at"],
        payload(token)["exp"]
    );

    let heads = service.get("/sync/v1/heads", "").json();
    assert_eq!(heads["heads_by_type"], json!({"auth.token.issued": 1, "auth.token.revoked": 2}));
    let log = service.post("/sync/v1/events", "", json!({"our_head": 0})).text();
    assert!(!log.contains(token.rsplit('.').next().unwrap()));
}

#[test]
fn a_subscriber_learns_of_an_old_keys_token_and_of_a_revoked_members() {
    let service = start("");
    let upstream = Server::ok();
    let issued = [MEMBER, OTHER_MEMBER].map(|caller| output(issue(&service, caller, json!({}))));
    let old_key = service.site.run(&["key", "public", "authority.key"]).ok();
    service.site.write("next.key", STRANGER.seed());
    service.site.run(&words("authority --rotate-key next.key")).ok();
    service.process.wait_for_log("reloaded");
    let feed = format!("revocations_from = ['{}']\npoll_interval = '50ms'", service.url());
    let site = Setup { issuer: &feed, ..Setup::default() }.site(&upstream.url());
    site.edit(&MEMBER.id(), &format!("{old_key}', '{}", STRANGER.id()));
    let sidecar = site.start();
    let tokens = issued.each_ref().map(|it| it["token"].as_str().unwrap());

    output(call(&service, MEMBER, "revoke", json!({"token_id": issued[0]["token_id"]})));
    sidecar.wait_for_verdict(tokens[0], "401 token_revoked");
    assert_eq!(sidecar.verdict(tokens[1]), "200");
    service.post(
        "/v1/revoke",
        &service.admin(),
        json!({"level": "agent", "target": OTHER_MEMBER.id()}),
    );
    sidecar.wait_for_verdict(tokens[1], "401 token_revoked");
}

#[test]
fn a_token_is_issued_only_within_the_communitys_policy() {
    let service = start("");
    let peer = PEER_ROOT.id();
    for (changes, outcome) in [
        (json!({"scope": {"capabilities": ["rag.query@1.0"]}, "ttl_seconds": 7200}), "200"),
        (json!({"scope": {"capabilities": ["write"]}}), NOT_ALLOWED),
        (json!({"scope": {"capabilities": ["rag.query@2.0"]}}), NOT_ALLOWED),
        (json!({"scope": {"capabilities": ["auth.token.issue"]}}), NOT_ALLOWED),
        (json!({"scope": {"max_call_total": 1}}), "400 bad_request"),
        (json!({"ttl_seconds": 7201}), "400 bad_request"),
        (json!({"subject": null}), "400 bad_request"),
        (json!({"audience": STRANGER.id()}), NOT_ALLOWED),
        (json!({"subject": "*"}), NOT_ALLOWED),
        (json!({"subject": "*", "audience": peer}), "200"),
    ] {
        assert_eq!(issue(&service, MEMBER, changes.clone()).send().outcome(), outcome, "{changes}");
    }
    for (setting, audience, outcome) in [
        ("federated_only_bearer = false", ROOT.id(), "200"),
        ("allow_bearer_tokens = false", peer, NOT_ALLOWED),
    ] {
        let service = start(setting);
        let wish = json!({"subject": "*", "audience": audience});
        assert_eq!(issue(&service, MEMBER, wish).send().outcome(), outcome);
    }
}

#[test]
fn only_a_members_fresh_signature_gets_a_token() {
    let service = start("");
    let request = issue(&service, MEMBER, json!({}));
    let token = output(request.clone())["token"].as_str().unwrap().to_owned();
    let service = &service.crash_and_restart();
    assert_eq!(request.to(service.address).send().outcome(), "401 invalid_signature");
    assert_eq!(issue(service, STRANGER, json!({})).send().outcome(), "401 unauthorized");
    assert_eq!(issue(service, MEMBER, json!({})).token(&token).send().outcome(), NOT_ALLOWED);
    let unsigned =
        service.request("POST", "/bus/v1/call").json(&json!({"capability": "auth.token.issue"}));
    assert_eq!(unsigned.send().outcome(), "401 invalid_signature");

    service.site.write("member.key", MEMBER.seed());
    let input = r#"{"subject":"alice","scope":{"capabilities":["read"]}}"#;
    let line = format!(
        "call {} auth.token.issue --key member.key --community {} --input {input}",
        service.url(),
        ROOT.id()
    );
    assert_contains(&service.site.run(&words(&line)).ok(), "hntoken://v1/");

    service.post("/v1/revoke", &service.admin(), json!({"level": "agent", "target": MEMBER.id()}));
    assert_eq!(issue(service, MEMBER, json!({})).send().outcome(), "403 revoked");
}

#[test]
fn the_contracts_and_the_real_services_shapes_are_taken() {
    let service = start("");
    let wish = json!({"client_id": "c", "scope": {"corpora": ["open"]}, "issued_via": "relay", "not_before_offset": 60});
    let claims = payload(output(issue(&service, MEMBER, wish))["token"].as_str().unwrap());
    assert_eq!(claims["scope"]["params_constraints"], json!({"corpus": ["open"]}));
    assert_eq!(
        (&claims["issued_via"], claims["nbf"].as_i64()),
        (&json!("relay"), claims["iat"].as_i64().map(|it| it + 60))
    );
    for wrong in [
        json!({"not_before_offset": 3600}),
        json!({"issued_via": "x"}),
        json!({"capabilities": ["read"]}),
    ] {
        assert_eq!(issue(&service, MEMBER, wrong).send().status(), 400);
    }

    let flat = |name: &str, params: Value, stream: bool| {
        let capability = format!("auth.token.{name}");
        let body = json!({"capability": capability, "params": params, "stream": stream});
        // The usual body has a corpus, which the merging would keep.
        let mut call = SignedCall::new(MEMBER, json!({"capability": capability}));
        call.envelope["body"] = body;
        call.envelope.sort_all_objects();
        call.signature = format!("ed25519:{}", MEMBER.sign(&call.envelope.to_string()));
        call.onto(service.request("POST", "/bus/v1/call")).send()
    };
    let token = flat(
        "issue",
        json!({"subject": "bo", "audience": "", "capabilities": ["read"], "max_uses": 2}),
        false,
    )
    .field("token");
    assert_eq!(payload(&token)["scope"]["max_calls_total"], 2);
    assert_eq!(flat("verify", json!({"token": token}), false).json()["valid"], true);
    assert_eq!(
        flat("revoke", json!({"jti": payload(&token)["jti"]}), false).json()["revoked"],
        true
    );
    let events = flat("verify", json!({"token": token}), true).text();
    assert!(
        events.starts_with("data: {")
            && events.contains("\"valid\":false")
            && events.contains("event: done")
    );
    assert_eq!(service.get("/health", "").field("status"), "ok");
    assert_eq!(service.get("/manifest", "").field("community_id"), ROOT.id());
}
