//! Client addresses, CORS, shadow mode and limits.

use crate::support::*;

const LOGIN: &str = "[[route]]\npath = '/login'\npublic = true\nrate_limit = { per_minute = 1 }";

#[test]
fn forwarding_headers_are_believed_only_from_a_trusted_proxy() {
    let upstream = Server::ok();
    let from = |sidecar: &Sidecar, hops| {
        sidecar
            .get("/login")
            .header("X-Forwarded-For", hops)
            .header("X-Forwarded-Proto", "https")
            .header("X_Forwarded_Host", "evil")
    };
    let wary = Setup { top: "trusted_proxies = ['192.0.2.0/24']", issuer: "", routes: LOGIN }
        .start(&upstream);
    assert_eq!(
        ["198.51.100.1", "198.51.100.2"].map(|hops| from(&wary, hops).send().status()),
        [200, 429]
    );

    let trusting =
        Setup { top: "trusted_proxies = ['127.0.0.1', '192.0.2.0/24']", issuer: "", routes: LOGIN }
            .start(&upstream);
    let hops =
        ["198.51.100.1", "made-up, 198.51.100.1:4711, 192.0.2.9", "198.51.100.1, 198.51.100.2"];
    assert_eq!(hops.map(|hops| from(&trusting, hops).send().status()), [200, 429, 200]);
    let seen = upstream.last();
    assert_eq!(
        [seen.all("x-forwarded-for"), seen.all("x-forwarded-proto")],
        [["198.51.100.1, 198.51.100.2, 127.0.0.1"], ["https"]]
    );
    assert_eq!(seen.header("x_forwarded_host"), None);
    assert_eq!(trusting.process.wait_for_log("rate_limited")["client"], "198.51.100.1");
}

#[test]
fn a_preflight_needs_no_token_and_a_refusal_can_be_read() {
    const PAGE: &str = "https://app.example";
    let upstream = Server::ok();
    let routes =
        format!("[cors]\norigins = ['{PAGE}']\nallow_credentials = true\n{}", jwt_issuer());
    let sidecar = Setup { routes: &routes, ..Setup::default() }.start(&upstream);
    let preflight = |origin| {
        let request = sidecar
            .request("OPTIONS", "/notes")
            .header("Origin", origin)
            .header("Access-Control-Request-Method", "PUT");
        request.header("Access-Control-Request-Headers", "authorization").send()
    };
    let allowed = preflight(PAGE);
    assert_eq!(allowed.status(), 204);
    assert_eq!(
        ["methods", "headers", "origin", "credentials"]
            .map(|name| allowed.header(&format!("access-control-allow-{name}"))),
        ["PUT", "authorization", PAGE, "true"].map(Some)
    );
    let other = preflight("https://app.example.evil.test");
    assert_eq!((other.status(), other.header("access-control-allow-origin")), (401, None));
    assert!(upstream.seen().is_empty());

    for (token, status) in [(jwt(json!({"exp": now() - 60})), 401), (jwt(json!({})), 200)] {
        let reply = sidecar.get("/notes").header("Origin", PAGE).bearer(&token).send();
        assert_eq!(
            (reply.status(), reply.header("access-control-allow-origin"), reply.header("vary")),
            (status, Some(PAGE), Some("Origin"))
        );
        assert_contains(reply.header("access-control-expose-headers").unwrap(), "WWW-Authenticate");
    }
}

#[test]
fn shadow_mode_judges_counts_and_logs_but_forwards() {
    let upstream = Server::ok();
    let sidecar =
        Setup { top: "mode = 'shadow'\nlimits.inspected_body = '1KiB'", ..Setup::default() }
            .start(&upstream);
    let one_shot = token_with_scope(json!({"max_uses": 1}));
    let large = "x".repeat(300_000);
    for (request, subject) in [
        (sidecar.get("/notes").token(&one_shot), Some("alice")),
        (sidecar.get("/notes").token(&one_shot), None),
        (sidecar.get("/a/../notes").token(&token()), None),
        (sidecar.call(&token()).json(&json!({"capability": "llm.chat"})), None),
        (sidecar.get("/notes").header("Authorization", "Bearer the-services-own"), None),
    ] {
        assert_eq!(request.header("X-Capgate-Subject", "evil").verdict(), "200");
        assert_eq!(upstream.last().header("x-capgate-subject"), subject);
    }
    assert_eq!(upstream.last().header("authorization"), Some("Bearer the-services-own"));

    let mut chunked = sidecar.call(&token()).header("Transfer-Encoding", "chunked").open();
    assert_eq!(chunked.send_chunk(&large).send_chunk("").message().unwrap().status(), 200);
    assert_eq!(upstream.last().text(), large);
    assert_eq!(sidecar.process.wait_for_log("token_spent")["message"], "would be refused");
    assert_contains(
        &sidecar.metrics(),
        r#"capgate_shadow_refusals_total{route="/{*rest}",issuer="home",reason="token_spent"} 1"#,
    );
}

#[test]
fn shadow_mode_opens_no_way_to_an_enforced_route() {
    let upstream = Server::ok();
    let routes = |usual: &str, special: &str| {
        let issuer =
            format!("[[issuer]]\nname = 'home'\nformat = 'hearthnet'\naudience = '{}'", ROOT.id());
        format!(
            "mode = '{usual}'\n{issuer}\n[[route]]\npath = '/special'\nmethods = ['GET']\nscope = 'read'\nmode = '{special}'"
        )
    };
    let mostly_shadow = Site::serving(&upstream.url(), &routes("shadow", "enforce")).start();
    assert_eq!(
        ["/other", "/special", "/Special/", "//special"]
            .map(|path| mostly_shadow.get(path).send().status()),
        [200, 401, 400, 400]
    );
    assert_eq!(
        mostly_shadow.request("POST", "/special").header("X-HTTP-Method", "GET").verdict(),
        "400 bad_request"
    );

    let mostly_enforced = Site::serving(&upstream.url(), &routes("enforce", "shadow")).start();
    assert_eq!(
        ["/other", "/special", "/special/../other"]
            .map(|path| mostly_enforced.get(path).send().status()),
        [404, 200, 400]
    );
}

#[test]
fn past_the_connection_limit_a_caller_is_told_so() {
    let sidecar = Setup { top: "limits.connections = 3", ..Setup::default() }.start(&Server::ok());
    let mut held: Vec<_> = (0..3).map(|_| sidecar.get("/public").open()).collect();
    let mut extra = sidecar.get("/public").open();
    assert_eq!(extra.message().unwrap().verdict(), "503 unavailable");
    assert!(extra.closes());
    assert!(held.iter_mut().all(|wire| wire.message().unwrap().status() == 200));
    held.pop();
    wait_until("the place to be free", || sidecar.get("/public").verdict() == "200");
}

#[test]
fn bodies_held_for_a_decision_share_one_limit() {
    let top = "limits = { inspected_body = '100KiB', inspected_total = '150KiB' }";
    let sidecar = Setup { top, ..Setup::default() }.start(&Server::ok());
    let body = json!({"capability": "rag.query", "input": {"q": "x".repeat(90_000)}}).to_string();
    let call = sidecar.call(&token());
    assert_eq!(call.clone().body(&body).passes(5), 5);

    // Of two that stop just short of the end, there is room for one.
    let stalled = [(); 2].map(|()| {
        let mut wire = call.clone().header("Content-Length", body.len()).open();
        wire.send(&body[..body.len() - 1]);
        wire
    });
    assert_eq!(sidecar.process.wait_for_log("inspected_total")["reason"], "unavailable");
    drop(stalled);
    wait_until("the memory to be free", || call.clone().body(&body).verdict() == "200");
}

#[test]
fn a_flood_of_bad_tokens_is_throttled_and_good_callers_are_not() {
    let top = "trusted_proxies = ['127.0.0.1']\nlimits.failed_verifications = { per_minute = 1, burst = 5 }";
    let sidecar = Setup { top, ..Setup::default() }.start(&Server::ok());
    let from = |address, token: &str| {
        sidecar.get("/notes").header("X-Forwarded-For", address).token(token).verdict()
    };
    let known = token();
    assert!(
        (0..20).all(|_| from("192.0.2.1", &token()) == "200") && from("192.0.2.1", &known) == "200"
    );

    let verdicts: Vec<_> =
        (0..8).map(|_| from("192.0.2.1", &STRANGER.token(json!({"iss": MEMBER.id()})))).collect();
    assert_eq!(
        verdicts,
        [vec!["401 token_signature_bad"; 5], vec!["429 rate_limited"; 3]].concat()
    );
    assert_eq!([from("192.0.2.1", &known), from("192.0.2.2", &token())], ["200"; 2]);
}

#[cfg(target_os = "linux")]
#[test]
fn running_out_of_file_descriptors_does_not_end_the_process() {
    use rustix::process::{Resource, Rlimit, prlimit};

    let sidecar = Setup { top: "workers = 1", ..Setup::default() }.start(&Server::ok());
    prlimit(
        Some(sidecar.process.pid()),
        Resource::Nofile,
        Rlimit { current: Some(50), maximum: Some(50) },
    )
    .unwrap();
    let flood: Vec<_> = (0..80).map(|_| Wire::connect(sidecar.address)).collect();
    sidecar.process.wait_for_log("cannot accept connections");
    drop(flood);
    sidecar.wait_for_verdict(&token(), "200");
}
