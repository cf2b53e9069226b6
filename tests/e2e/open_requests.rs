//! From its first byte, a request is subject to revocation, expiry and reload, and takes no more
//! than its caller's share.

use crate::support::*;

const BY_HAND: Setup = Setup { top: "reload_on_change = false", issuer: "", routes: "" };
const CALL: &str = r#"{"capability":"rag.query"}"#;

fn reload(sidecar: &Sidecar) {
    assert_eq!(sidecar.admin("POST", "/v1/reload").send().status(), 200);
}

/// A capability call whose body the sidecar has begun to wait for.
fn unfinished_call(sidecar: &Sidecar, token: &str) -> Wire {
    let call = sidecar.call(token).header("Expect", "100-continue");
    let mut client = call.header("Content-Length", CALL.len()).open();
    assert_eq!(client.head().unwrap().status(), 100);
    client
}

#[test]
fn a_judged_body_is_refused_while_it_arrives_once_its_token_has_ended() {
    let upstream = Server::ok();
    let top = "reload_on_change = false\nclock_skew = '0s'";
    let sidecar = Setup { top, ..BY_HAND }.start(&upstream);
    let mut expiring = unfinished_call(&sidecar, &MEMBER.token(json!({"exp": now() + 3})));
    let mut revoked = unfinished_call(&sidecar, &token_with_id("t"));
    let mut removed = unfinished_call(&sidecar, &OTHER_MEMBER.token(json!({})));
    let mut kept = unfinished_call(&sidecar, &token());

    sidecar.revoke("token", "t");
    assert_eq!(revoked.message().unwrap().verdict(), "401 token_revoked");
    sidecar.site.edit(&format!(", '{}'", OTHER_MEMBER.hex()), "");
    reload(&sidecar);
    assert_eq!(removed.message().unwrap().verdict(), "401 token_invalid");
    assert_eq!(expiring.message().unwrap().verdict(), "410 token_expired");
    assert_eq!(kept.send(CALL).message().unwrap().verdict(), "200");
    assert_eq!(upstream.seen().len(), 1);
}

#[test]
fn a_body_that_ends_just_after_a_reload_is_judged_by_the_new_rules() {
    let upstream = Server::ok();
    let sidecar = BY_HAND.start(&upstream);
    let mut client = unfinished_call(&sidecar, &token());
    sidecar.site.edit("capability_call = true", "scope = 'run:{body:/capability}'");
    reload(&sidecar);
    assert_eq!(client.send(CALL).message().unwrap().verdict(), "403 token_scope_insufficient");
    assert!(upstream.seen().is_empty());
}

#[test]
fn a_stream_stays_under_the_issuer_that_admitted_it_across_a_reload() {
    let upstream = Puppet::new();
    let second = format!(
        "[[issuer]]\nname = 'second'\nformat = 'hearthnet'\naudience = '{}'\nkeys = ['{}']",
        ROOT.id(),
        MEMBER.id()
    );
    let routes = "[[route]]\npath = '/events'\nscope = []\nissuers = ['second']";
    let sidecar = Setup { issuer: &second, routes, ..BY_HAND }.start(&upstream.server);
    let stream = |token: &str| upstream.event_stream(sidecar.get("/events").token(token));
    let (mut client, _server) = stream(&token_with_id("t"));
    let mut marker = upstream.event_stream(sidecar.get("/a").token(&OTHER_MEMBER.token(json!({}))));
    sidecar.site.edit(&format!(", '{}'", OTHER_MEMBER.hex()), "");
    reload(&sidecar);
    assert!(marker.0.closes(), "open requests have been judged again");

    let order = json!({"level": "token", "target": "t", "issuer": "second"});
    assert_eq!(sidecar.try_revoke(&order).status(), 200);
    assert!(client.closes());
}

#[test]
fn a_reload_ends_the_streams_that_its_routes_would_refuse() {
    let upstream = Puppet::new();
    let routes = "[[route]]\npath = '/tightened'\nscope = []\n\
                  [[route]]\npath = '/closed'\npublic = true\n\
                  [[route]]\npath = '/enforced'\nscope = 'read'\nmode = 'shadow'";
    let sidecar = Setup { routes, ..BY_HAND }.start(&upstream.server);
    let stream = |path, id| upstream.event_stream(sidecar.get(path).token(&token_with_id(id)));
    let mut ended = [stream("/tightened", "a"), stream("/closed", "b"), stream("/enforced", "c")];
    let mut kept = [stream("/enforced", "d"), stream("/public/a", "e"), stream("/a", "f")];
    sidecar.revoke("token", "c");

    sidecar.site.edit("'/tightened'\nscope = []", "'/tightened'\nscope = 'admin'");
    sidecar.site.edit("'/closed'\npublic = true", "'/closed'\nscope = 'admin'");
    sidecar.site.edit("mode = 'shadow'", "");
    reload(&sidecar);
    assert!(ended.iter_mut().all(|(client, _)| client.closes()));
    for (client, server) in &mut kept {
        server.send_chunk("more");
        assert_eq!(client.chunk().unwrap(), b"more");
    }
}

#[test]
fn a_token_that_is_spent_or_over_its_rate_is_refused_before_its_body_is_asked_for() {
    let sidecar = Setup::default().start(&Server::ok());
    for (budget, status) in [("max_uses", 410), ("rate_limit_per_minute", 429)] {
        let call = sidecar.call(&token_with_scope(json!({budget: 1})));
        assert_eq!(call.clone().body(CALL).verdict(), "200");
        let call = call.header("Expect", "100-continue").header("Content-Length", CALL.len());
        assert_eq!(call.open().head().unwrap().status(), status);
    }
}

#[test]
fn one_subjects_unfinished_bodies_leave_room_for_other_subjects() {
    let top = "limits = { inspected_body = '16KiB', inspected_total = '160KiB' }";
    let sidecar = Setup { top, ..Setup::default() }.start(&Server::ok());
    let call = sidecar.call(&token()).header("Content-Length", 1025);
    let _unfinished: Vec<_> = (0..200)
        .map(|_| {
            let mut client = call.open();
            client.send([b' '; 1024]);
            client
        })
        .collect();
    sidecar.process.wait_for_log("inspected_total");

    let body = json!({"capability": "rag.query", "input": {"q": "x".repeat(2000)}});
    assert_eq!(sidecar.call(&MEMBER.token(json!({"sub": "bob"}))).json(&body).verdict(), "200");
}

#[test]
fn a_reload_applies_the_scopes_that_need_no_body_to_a_stream_whose_body_was_judged() {
    let upstream = Puppet::new();
    let routes = "[[route]]\npath = '/run'\nscope = ['{body:/scope}']";
    let sidecar = Setup { routes, ..BY_HAND }.start(&upstream.server);
    let request = sidecar.request("POST", "/run").token(&token()).json(&json!({"scope": "read"}));
    let (mut client, _server) = upstream.event_stream(request);
    sidecar.site.edit("['{body:/scope}']", "['{body:/scope}', 'admin']");
    reload(&sidecar);
    assert!(client.closes());
}

#[test]
fn a_revoked_upload_does_not_reach_the_upstream_out_of_the_kernels_buffer() {
    const SIZE: usize = 1_000_000;
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    let upload = sidecar.request("PUT", "/file").token(&token_with_id("t")).body(vec![0; SIZE]);
    let mut client = upload.open();
    let mut server = upstream.accept();
    server.head().unwrap();
    sidecar.revoke("token", "t");
    assert_eq!(client.message().unwrap().verdict(), "401 token_revoked");
    assert!(server.bytes(SIZE).is_none());
}
