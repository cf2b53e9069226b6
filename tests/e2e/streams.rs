//! Upgrades, and open requests that end with their token.

use crate::support::*;

fn assert_carries((client, server): &mut (Wire, Wire)) {
    client.send("ping");
    assert_eq!(server.bytes(4).unwrap(), b"ping");
    server.send("pong");
    assert_eq!(client.bytes(4).unwrap(), b"pong");
}

fn assert_ends((mut client, mut server): (Wire, Wire)) {
    assert!(client.closes() && server.closes());
}

#[test]
fn a_websocket_carries_bytes_until_either_side_closes() {
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    let mut ends = upstream.websocket(sidecar.get("/ws").token(&token()));
    assert_carries(&mut ends);
    drop(ends.0);
    assert!(ends.1.closes());

    let (mut client, server) = upstream.websocket(sidecar.get("/public/ws"));
    drop(server);
    assert!(client.closes());
    assert_eq!(
        sidecar.get("/ws").header("Connection", "Upgrade").header("Upgrade", "websocket").verdict(),
        "401 token_missing"
    );
}

#[test]
fn what_either_side_sends_with_its_head_opens_the_tunnel() {
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    let mut client = Wire::connect(sidecar.address);
    client.send(
        "GET /public HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nearly",
    );
    let mut server = upstream.accept();
    server.head().unwrap();
    server.send(format!("{SWITCHING}hello"));
    assert_eq!(client.head().unwrap().status(), 101);
    assert_eq!(client.bytes(5).unwrap(), b"hello");
    assert_eq!(server.bytes(5).unwrap(), b"early");
    assert_carries(&mut (client, server));
}

#[test]
fn no_upgrade_opens_a_way_around_the_rules() {
    let upstream = Server::answering(|_| Some(SWITCHING.into()));
    let sidecar = Setup::default().start(&upstream);
    let upgrading = |request: Request, protocol| {
        request.header("Connection", "Upgrade").header("Upgrade", protocol)
    };
    for request in [
        upgrading(sidecar.get("/public"), "h2c"),
        upgrading(sidecar.get("/public"), "websocket, HTTP/2.0"),
        upgrading(sidecar.call(&token()), "websocket").json(&json!({"capability": "rag.query"})),
        sidecar.get("/public").header("Upgrade", "websocket"),
    ] {
        assert_eq!(request.send().json()["reason"], "upstream_unreachable");
        assert_eq!(upstream.last().header("upgrade"), None);
    }
    assert_eq!(upgrading(sidecar.get("/public"), "irc").verdict(), "502 upstream_unreachable");
}

#[test]
fn a_capability_call_can_be_a_websocket_unless_parameters_are_constrained() {
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    let call = |token: String, capability| {
        sidecar.get("/bus/v1/call").token(&token).header("X-HearthNet-Capability", capability)
    };
    assert_carries(&mut upstream.websocket(call(token(), "rag.query")));
    for refused in [
        call(token(), "llm.chat"),
        call(token_with_scope(json!({"params_constraints": {"room": ["a"]}})), "rag.query"),
    ] {
        assert_eq!(
            refused.header("Connection", "Upgrade").header("Upgrade", "websocket").verdict(),
            "403 token_scope_insufficient"
        );
    }
}

#[test]
fn a_revocation_ends_idle_streams_on_both_sides_and_no_others() {
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    let request = |id| sidecar.get("/stream").token(&token_with_id(id));
    let socket = upstream.websocket(request("doomed"));
    let mut events = upstream.event_stream(request("doomed"));
    let mut unanswered = (request("doomed").open(), upstream.asked());
    let mut other_socket = upstream.websocket(request("other"));
    let mut other_events = upstream.event_stream(request("other"));

    sidecar.revoke("token", "doomed");
    assert_ends(socket);
    assert!(events.0.chunk().is_none(), "the stream must not look complete");
    assert_ends(events);
    assert_eq!(unanswered.0.message().unwrap().verdict(), "401 token_revoked");
    assert!(unanswered.1.closes());

    assert_carries(&mut other_socket);
    other_events.1.send_chunk("more");
    assert_eq!(other_events.0.chunk().unwrap(), b"more");
    assert_contains(&sidecar.metrics(), r#"capgate_streams_cut_total{reason="token_revoked"} 3"#);
}

#[test]
fn a_download_that_the_client_has_stopped_reading_is_cut_too() {
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    let (mut client, mut server) =
        upstream.event_stream(sidecar.get("/big").token(&token_with_id("t")));
    let block = format!("{:x}\r\n{}\r\n", 1 << 16, "x".repeat(1 << 16));
    server.0.get_ref().set_write_timeout(Some(std::time::Duration::from_millis(300))).unwrap();
    assert!(
        (0..10_000).any(|_| server.try_send(&block).is_err()),
        "every buffer on the way is full"
    );

    sidecar.revoke("token", "t");
    assert!(server.closes());
    wait_until("the request to be gone", || sidecar.status()["open_requests"] == 0);
    let ending = std::io::copy(&mut client.0, &mut std::io::sink()).unwrap_err();
    assert_eq!(ending.kind(), std::io::ErrorKind::ConnectionReset);
}

#[test]
fn an_upload_that_outlasts_its_reply_is_cut_too() {
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    let mut client = sidecar
        .request("PUT", "/big")
        .token(&token_with_id("t"))
        .header("Content-Length", 1000)
        .open();
    let mut server = upstream.accept();
    server.head().unwrap();
    server.send(OK);
    client.message().unwrap();
    client.send("more");
    assert_eq!(server.bytes(4).unwrap(), b"more");
    sidecar.revoke("token", "t");
    assert!(server.closes());
}

#[test]
fn expiry_ends_a_stream_unless_the_route_or_the_format_says_not_to() {
    let upstream = Puppet::new();
    let issuer = "[[issuer]]\nname = 'axon'\nformat = 'continuity'\nsecret_files = ['secret']";
    let routes = "[[route]]\npath = '/lasting'\nscope = []\ncut_at_expiry = false\n[[route]]\npath = '/resume'\nscope = []\nissuers = ['axon']";
    let site = Setup { top: "clock_skew = '0s'", issuer, routes }.site(&upstream.server.url());
    site.run(&words("key new --secret secret")).ok();
    let sidecar = site.start();
    let resume = site.mint("--format continuity --secret-file secret --subject s --ttl 3s");
    let token = MEMBER.token(json!({"jti": "t", "exp": now() + 4}));
    let mut resumed = upstream.websocket(sidecar.get("/resume").bearer(&resume));
    let mut lasting = upstream.websocket(sidecar.get("/lasting").token(&token));

    assert_ends(upstream.websocket(sidecar.get("/ws").token(&token)));
    assert_eq!(sidecar.verdict(&token), "410 token_expired");
    assert_carries(&mut resumed);
    assert_carries(&mut lasting);
    sidecar.revoke("token", "t");
    sidecar.revoke("agent", "s");
    assert_ends(lasting);
    assert_ends(resumed);
}
