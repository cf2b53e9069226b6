//! Revocations by subscription to a HearthNet event log.

use crate::support::*;

const REVOKED: &str = "401 token_revoked";

fn subscribed(log: &EventLog, settings: &str) -> Sidecar {
    Setup { issuer: &(log.subscription() + settings), ..Setup::default() }.start(&Server::ok())
}

fn filler(lamports: impl Iterator<Item = i64>) -> impl Iterator<Item = Value> {
    lamports.map(|lamport| event(MEMBER, lamport, "market.post.created", json!({})))
}

#[test]
fn new_events_in_either_envelope_take_effect_and_are_kept() {
    let log = EventLog::new();
    let sidecar = subscribed(&log, "");
    let tokens = ["reference", "contract"].map(token_with_id);
    assert!(tokens.iter().all(|token| sidecar.verdict(token) == "200"));

    log.add([MEMBER.revokes(1, "reference")]);
    sidecar.wait_for_verdict(&tokens[0], REVOKED);
    // At the very lamport that the cursor stands on.
    let envelope = json!({"payload": null, "issued_at": null, "wall_clock": "2026-06-09T10:13:20Z", "data": {"token_id": "contract"}});
    log.add([MEMBER.signed(merged(MEMBER.revokes(1, ""), &envelope))]);
    sidecar.wait_for_verdict(&tokens[1], REVOKED);

    wait_until("both to be saved", || sidecar.status()["unsaved_revocations"] == 0);
    log.clear();
    let sidecar = sidecar.crash().start();
    assert!(tokens.iter().all(|token| sidecar.verdict(token) == REVOKED));
}

#[test]
fn a_real_nodes_recorded_reply_revokes_the_real_token() {
    let protocol = vectors("hearthnet-protocol");
    let tokens = vectors("hearthnet");
    let pull_all = protocol["server"]["replies"][1].clone();
    let reply = pull_all["body_text"].as_str().unwrap().to_owned();
    let node = Server::answering(move |_| {
        Some(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{reply}", reply.len()))
    });
    let id = |key: &str| &protocol["keys"][key]["node_id"];
    let site = Site::serving(
        &node.url(),
        &format!(
            "[[route]]\npath = '/'\nscope = []\n[[issuer]]\nname = 'home'\nformat = 'hearthnet'\n\
             audience = {}\nkeys = [{}]\nrevocations_from = ['{}']",
            id("community_root"),
            id("issuer"),
            node.url()
        ),
    );
    let explain = || {
        site.explain(
            tokens["cases"][0]["token"].as_str().unwrap(),
            &["--path", "/", "--at", "1781000000"],
        )
    };
    assert_eq!(explain()["allow"], true);
    let sidecar = site.start();
    assert_eq!(node.seen()[0].json(), pull_all["request_body"]);
    assert_eq!(sidecar.status()["feeds"][0]["events"], json!({"applied": 1, "unrelated": 2}));
    assert_eq!(explain()["reason"], "token_revoked");
}

#[test]
fn only_those_whom_m16_allows_can_revoke() {
    let log = EventLog::new();
    let unsigned = event(ROOT, 1, "auth.token.revoked", json!({"token_id": "unsigned"}));
    let elsewhere = merged(ROOT.revokes(1, "elsewhere"), &json!({"community_id": STRANGER.id()}));
    log.add([
        MEMBER.revokes(1, "own"),
        ROOT.revokes(1, "by-root"),
        REVOKER.revokes(1, "by-revoker"),
        OTHER_MEMBER.revokes(1, "by-other-member"),
        STRANGER.revokes(1, "by-stranger"),
        STRANGER.signed(ROOT.revokes(1, "forged")),
        ROOT.signed(elsewhere),
        unsigned,
        OTHER_MEMBER.expels(1, MEMBER),
        json!({"lamport": 1, "event_type": "auth.token.revoked", "payload": 7}),
    ]);
    let away =
        format!("[[issuer]]\nname = 'away'\nformat = 'hearthnet'\naudience = '{}'", STRANGER.id());
    let sidecar = subscribed(&log, &away);
    for id in ["own", "by-root", "by-revoker"] {
        assert_eq!(sidecar.verdict(&token_with_id(id)), REVOKED, "{id}");
    }
    for id in ["by-other-member", "by-stranger", "forged", "elsewhere", "unsigned"] {
        assert_eq!(sidecar.verdict(&token_with_id(id)), "200", "{id}");
    }
    let another_communitys = STRANGER.token(json!({"jti": "by-root", "aud": STRANGER.id()}));
    assert_eq!(sidecar.verdict(&another_communitys), "200");
    assert_eq!(
        sidecar.status()["feeds"][0]["events"],
        json!({"applied": 4, "bad_signature": 1, "malformed": 1, "not_permitted": 2, "other_community": 1, "unsigned": 1})
    );
}

#[test]
fn an_expelled_member_loses_its_tokens_and_its_say() {
    let log = EventLog::new();
    log.add([REVOKER.revokes(1, "before"), ROOT.expels(2, REVOKER), REVOKER.revokes(3, "after")]);
    let sidecar = subscribed(&log, "");
    assert_eq!(sidecar.verdict(&REVOKER.token(json!({}))), "403 token_issuer_revoked");
    assert_eq!(sidecar.verdict(&MEMBER.token(json!({"sub": REVOKER.id()}))), REVOKED);
    assert_eq!(sidecar.verdict(&token_with_id("before")), REVOKED);
    assert_eq!(sidecar.verdict(&token_with_id("after")), "200");
}

#[test]
fn nothing_is_lost_at_a_pages_edge_or_behind_a_crowded_lamport() {
    let log = EventLog::new();
    log.add(filler(1..=1000).chain([MEMBER.revokes(1000, "edge")]));
    log.add(filler(std::iter::repeat_n(1001, 1200)).chain([MEMBER.revokes(1002, "beyond")]));
    let sidecar = subscribed(&log, "");
    assert_eq!(["edge", "beyond"].map(|id| sidecar.verdict(&token_with_id(id))), [REVOKED; 2]);
    assert_eq!(
        sidecar.status()["feeds"][0]["events"],
        json!({"applied": 2, "crowded_lamport": 1, "unrelated": 2000})
    );
}

#[test]
fn a_late_event_is_found_by_the_reread() {
    let log = EventLog::new();
    log.add(filler(1..=50));
    let sidecar = subscribed(&log, "reread_interval = '200ms'");
    log.add([MEMBER.revokes(3, "late")]);
    sidecar.wait_for_verdict(&token_with_id("late"), REVOKED);
}

#[test]
fn a_log_that_starts_again_is_followed_without_waiting_for_the_reread() {
    let log = EventLog::new();
    log.add(filler(1..=50));
    let sidecar = subscribed(&log, "");
    log.clear();
    log.add([MEMBER.revokes(1, "fresh")]);
    sidecar.wait_for_verdict(&token_with_id("fresh"), REVOKED);
}

#[test]
fn traffic_and_readiness_wait_for_the_first_catch_up() {
    let log = EventLog::new();
    log.add([MEMBER.revokes(1, "t-1")]);
    log.set_broken(Some(json_reply(500, &json!({}))));
    let site = Setup { top: "catch_up_timeout = '1h'", issuer: &log.subscription(), routes: "" }
        .site(&Server::ok().url());
    let sidecar = site.launch();
    let mut early = sidecar.get("/notes").token(&token_with_id("t-1")).open();
    wait_until("a few retries", || log.server.seen().len() > 3);
    assert!(!sidecar.is_ready());

    log.set_broken(None);
    assert_eq!(early.message().unwrap().verdict(), REVOKED);
    assert!(sidecar.is_ready());
}

#[test]
fn a_dead_feed_is_reported_and_retried_while_the_sidecar_serves() {
    let log = EventLog::new();
    log.set_broken(Some(json_reply(200, &json!({"error": "not a page"}))));
    let setup =
        Setup { top: "catch_up_timeout = '100ms'", issuer: &log.subscription(), routes: "" };
    let sidecar = setup.start(&Server::ok());
    assert_eq!(sidecar.verdict(&token_with_id("t-1")), "200");
    sidecar.process.wait_for_log("revocation feed is failing");
    assert_contains(&sidecar.cli(&["status"]).ok(), "FAILING: the reply is not a page");
    assert_contains(
        &sidecar.metrics(),
        &format!(r#"capgate_feed_up{{issuer="home",feed="{}"}} 0"#, log.server.url()),
    );

    log.add([MEMBER.revokes(1, "t-1")]);
    log.set_broken(None);
    sidecar.wait_for_verdict(&token_with_id("t-1"), REVOKED);
    sidecar.process.wait_for_log("revocation feed is back");
}

#[test]
fn publishing_to_a_node_that_refuses_the_event_says_what_to_do() {
    let node = Server::answering(|request| {
        let offered = request.json()["events"].as_array().unwrap().len();
        let reasons = vec![json!({"reason": "Unknown event_type: 'auth.token.revoked'"}); offered];
        Some(json_reply(200, &json!({"new_head": 41, "events": [], "rejected_reasons": reasons})))
    });
    let site = Setup::default().site(&node.url());
    site.write("member.key", MEMBER.seed());
    let error =
        site.run(&["revoke", "t-1", "--publish", &node.url(), "--key", "member.key"]).fails(1);
    assert_contains(&error, "Unknown event_type");
    assert_contains(&error, "without --publish");

    let offered = node.last().json()["events"][0].clone();
    assert_eq!(offered["lamport"], 42);
    assert_eq!(offered["signature"], MEMBER.signed(offered.clone())["signature"]);
}
