//! Reloading and draining.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;

use crate::support::*;

const BY_HAND: Setup = Setup { top: "reload_on_change = false", issuer: "", routes: "" };

fn reload(sidecar: &Sidecar) -> Message {
    sidecar.admin("POST", "/v1/reload").send()
}

#[test]
fn budgets_outlast_a_reload() {
    let routes = "[[route]]\npath = '/search'\nscope = []\nrate_limit = { per_minute = 1 }";
    let sidecar = Setup { routes, ..BY_HAND }.start(&Server::ok());
    let requests = [
        sidecar.get("/notes").token(&token_with_scope(json!({"rate_limit_per_minute": 1}))),
        sidecar.get("/search").token(&token()),
    ];
    assert!(requests.iter().all(|request| request.passes(2) == 1));
    sidecar.site.edit("[[route]]", "[[route]]\npath = '/new'\npublic = true\n[[route]]");
    sidecar.process.signal(Signal::HUP);
    wait_until("the new route", || sidecar.get("/new").verdict() == "200");
    assert!(requests.iter().all(|request| request.verdict() == "429 rate_limited"));
}

#[test]
fn a_removed_keys_tokens_end_and_no_other_connection_does() {
    let upstream = Puppet::new();
    let sidecar = BY_HAND.start(&upstream.server);
    let removed = OTHER_MEMBER.token(json!({}));
    let mut doomed = upstream.websocket(sidecar.get("/ws").token(&removed));
    let mut kept = upstream.websocket(sidecar.get("/ws").token(&token()));
    let mut idle = sidecar.get("/no-token").open();
    idle.message().unwrap();

    sidecar.site.edit(&format!(", '{}'", OTHER_MEMBER.hex()), "");
    assert_eq!(reload(&sidecar).json(), json!({"reloaded": true, "needs_restart": []}));
    assert_eq!(
        idle.send(sidecar.get("/notes").token(&removed).bytes()).message().unwrap().verdict(),
        "401 token_invalid"
    );
    assert!(doomed.0.closes() && doomed.1.closes());
    kept.0.send("ping");
    assert_eq!(kept.1.bytes(4).unwrap(), b"ping");
}

#[test]
fn reloads_under_load_fail_no_request() {
    let sidecar = BY_HAND.start(&Server::ok());
    let request = sidecar.request("POST", "/notes").token(&token()).body("x").bytes();
    let done = AtomicBool::new(false);
    at_once(4, |thread| {
        let mut wire = Wire::connect(sidecar.address);
        while thread > 0 && !done.load(SeqCst) {
            assert_eq!(wire.send(&request).message().unwrap().status(), 200);
        }
        let all_applied = thread > 0 || (0..30).all(|_| reload(&sidecar).status() == 200);
        done.store(true, SeqCst);
        assert!(all_applied);
    });
}

#[test]
fn a_broken_file_is_reported_and_a_fixed_setting_waits_for_a_restart() {
    let sidecar = BY_HAND.start(&Server::ok());
    sidecar.site.edit("public = true", "pubilc = true");
    let refusal = reload(&sidecar);
    assert_eq!(refusal.status(), 400);
    assert_contains(&refusal.text(), "the nearest known key is `public`");
    assert_contains(&sidecar.cli(&["status"]).ok(), "FAILED, so the old configuration stays");
    assert_eq!(sidecar.get("/public").verdict(), "200");

    sidecar.site.edit("pubilc = true", "scope = []");
    sidecar.site.edit("reload_on_change", "workers = 7\nreload_on_change");
    assert_eq!(reload(&sidecar).json()["needs_restart"], json!(["workers"]));
    assert_eq!(
        (sidecar.get("/public").verdict().as_str(), &sidecar.status()["reload_error"]),
        ("401 token_missing", &Value::Null)
    );
}

#[test]
fn a_configmap_is_followed_through_a_broken_version() {
    let site = Setup { top: "state_dir = 'state'", ..Setup::default() }.site(&Server::ok().url());
    let usual = site.read("capgate.toml");
    // As the kubelet does it: a new folder, and one rename of the link to it.
    let publish = |version: &str, rule: &str| {
        std::fs::create_dir(site.path(version)).unwrap();
        site.write(
            &format!("{version}/capgate.toml"),
            format!("{usual}\n[[route]]\npath = '/{version}'\n{rule}"),
        );
        std::os::unix::fs::symlink(version, site.path("..data_tmp")).unwrap();
        std::fs::rename(site.path("..data_tmp"), site.path("..data")).unwrap();
    };
    publish("zeroth", "public = true");
    std::fs::remove_file(site.path("capgate.toml")).unwrap();
    std::os::unix::fs::symlink("..data/capgate.toml", site.path("capgate.toml")).unwrap();
    let sidecar = site.start();
    let is_open = |path| sidecar.get(path).verdict() == "200";

    publish("first", "public = true");
    wait_until("the first", || is_open("/first"));
    publish("second", "public = yes");
    assert_contains(
        sidecar.process.wait_for_log("is ignored")["error"].as_str().unwrap(),
        "capgate.toml:",
    );
    assert!(is_open("/first") && !is_open("/second"));
    publish("third", "public = true");
    wait_until("the third", || is_open("/third") && !is_open("/first"));
}

#[test]
fn fetched_keys_outlast_a_reload_during_an_outage() {
    let is_up = std::sync::Arc::new(AtomicBool::new(true));
    let switch = is_up.clone();
    let provider = Server::answering(move |_| {
        switch.load(SeqCst).then(|| json_reply(200, &json!({"keys": [STRANGER.jwk("k")]})))
    });
    let issuer = format!("{}jwks_url = '{}'", jwt_issuer(), provider.url());
    let sidecar = Setup { issuer: &issuer, ..BY_HAND }.start(&Server::ok());
    let token = STRANGER.jwt(json!({"kid": "k"}), json!({}));
    assert_eq!(sidecar.verdict(&token), "200");
    is_up.store(false, SeqCst);
    assert_eq!(reload(&sidecar).status(), 200);
    assert_eq!(sidecar.verdict(&token), "200");
}

#[test]
fn a_newly_trusted_key_counts_only_with_its_revocations() {
    let log = EventLog::new();
    log.add([STRANGER.revokes(1, "t")]);
    let sidecar = Setup { issuer: &log.subscription(), ..BY_HAND }.start(&Server::ok());
    sidecar.site.edit("keys = [", &format!("keys = ['{}', ", STRANGER.id()));
    reload(&sidecar);
    assert_eq!(sidecar.verdict(&STRANGER.token(json!({"jti": "t"}))), "401 token_revoked");
}

#[test]
fn sigterm_lets_a_request_finish_and_closes_a_websocket_at_the_deadline() {
    let upstream = Puppet::new();
    let mut sidecar =
        Setup { top: "drain_timeout = '3s'", ..Setup::default() }.start(&upstream.server);
    let mut idle = sidecar.get("/no-token").open();
    idle.message().unwrap();
    let (mut socket, mut socket_upstream) = upstream.websocket(sidecar.get("/public/ws"));
    let mut client = sidecar.get("/public").open();
    let mut server = upstream.asked();

    sidecar.process.signal(Signal::TERM);
    wait_until("readiness to fail", || !sidecar.is_ready());
    assert!(idle.closes());
    server.send(OK);
    assert_eq!(client.message().unwrap().text(), "ok");
    socket.send("ping");
    assert_eq!(socket_upstream.bytes(4).unwrap(), b"ping");
    assert!(socket.closes());
    assert_eq!(sidecar.process.exit_code(), Some(0));
}

#[test]
fn a_reload_that_is_overtaken_by_a_drain_cuts_no_request() {
    let upstream = Puppet::new();
    let feed = Puppet::new();
    let top = "reload_on_change = false\ncatch_up_timeout = '1m'\ndrain_timeout = '1m'";
    let issuer = "# feed";
    let mut sidecar = Setup { top, issuer, routes: "" }.start(&upstream.server);
    let removed = OTHER_MEMBER.token(json!({}));
    let (mut client, mut server) = upstream.event_stream(sidecar.get("/events").token(&removed));

    sidecar.site.edit(&format!(", '{}'", OTHER_MEMBER.hex()), "");
    sidecar.site.edit(issuer, &format!("revocations_from = ['{}']", feed.server.url()));
    sidecar.process.signal(Signal::HUP);
    let mut slow_feed = feed.asked();
    sidecar.process.signal(Signal::TERM);
    sidecar.process.wait_for_log("draining");
    slow_feed.send(json_reply(200, &json!({"new_head": 0, "events": []})));
    let outcome = sidecar.process.wait_for_log("configuration");
    assert_eq!(outcome["error"], "the sidecar is draining", "{outcome}");

    server.send_chunk("last").send_chunk("");
    assert_eq!(client.chunk().unwrap(), b"last");
    drop(client);
    assert_eq!(sidecar.process.exit_code(), Some(0));
}
