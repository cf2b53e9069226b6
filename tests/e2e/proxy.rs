//! Forwarding: headers, bodies, streams, the pool, timeouts and shutdown.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

use crate::support::*;

#[test]
fn the_request_arrives_as_sent_with_the_callers_identity() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    let token = MEMBER.token(
        json!({"sub": "Möwe 100%\r\n", "jti": "t-1", "scope": {"capabilities": ["read", "a b"]}}),
    );
    let request = sidecar.request("PUT", "/a%20b?x=1&x=%2F").bearer(&token);
    let reply = request.header("Cookie", "a=1").header("Cookie", "b=2").body("payload").send();
    assert_eq!((reply.status(), reply.text().as_str()), (200, "ok"));

    let seen = upstream.last();
    assert_eq!(seen.first_line, "PUT /a%20b?x=1&x=%2F HTTP/1.1");
    assert_eq!(seen.text(), "payload");
    assert_eq!(seen.all("cookie"), ["a=1", "b=2"]);
    assert_eq!(seen.header("host"), Some("app.test"));
    assert_eq!(seen.header("authorization"), None);
    assert_eq!(seen.all("x-capgate-subject"), ["M%C3%B6we%20100%25%0D%0A"]);
    assert_eq!(seen.all("x-capgate-issuer"), ["home"]);
    assert_eq!(seen.all("x-capgate-token-id"), ["t-1"]);
    assert_eq!(seen.all("x-capgate-scopes"), ["read a%20b"]);
}

#[test]
fn identity_and_forwarding_headers_cannot_be_spoofed_or_suppressed() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    for (path, subject) in [("/notes", Some("alice")), ("/public/page", None)] {
        let mut request = sidecar.request("POST", path).token(&token());
        for name in [
            "X-Capgate-Subject",
            "x_capgate_subject",
            "X-CAPGATE_Issuer",
            "x.capgate.scopes",
            "X-Capgate-New",
            "X-Forwarded-For",
            "X_Forwarded_For",
            "X-Forwarded-Proto",
            "X-Forwarded-Host",
            "Forwarded",
            "X-Real-IP",
        ] {
            request = request.header(name, "evil");
        }
        let request = request.header("Connection", "X-Capgate-Subject, X-Forwarded-For");
        let request = request
            .header("Transfer-Encoding", "chunked")
            .header("Trailer", "X-Capgate-Subject, Checksum");
        let mut wire = request.open();
        wire.send_chunk("body").send("0\r\nX-Capgate-Subject: evil\r\nChecksum: 7\r\n\r\n");
        assert_eq!(wire.message().unwrap().status(), 200);

        let seen = upstream.last();
        assert!(!format!("{seen:?}").contains("evil"), "{seen:?}");
        assert_eq!(seen.trailers.len(), 1);
        assert_eq!(seen.header("x-capgate-subject"), subject);
        assert_eq!(seen.header("x-hearthnet-token"), None);
        assert_eq!(seen.all("x-forwarded-for"), ["127.0.0.1"]);
        assert_eq!(seen.all("x-forwarded-proto"), ["http"]);
        assert_eq!(seen.all("x-forwarded-host"), ["app.test"]);
    }
}

#[test]
fn hop_by_hop_headers_stop_here_in_both_directions() {
    let upstream = Server::answering(|_| {
        Some("HTTP/1.1 200 OK\r\nConnection: x-hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\nX-End: 1\r\nContent-Length: 0\r\n\r\n".into())
    });
    let sidecar = Setup::default().start(&upstream);
    let hops = ["X-Hop", "Keep-Alive", "Proxy-Authorization", "Proxy-Connection", "TE", "Upgrade"];
    let request =
        hops.iter().fold(sidecar.get("/public"), |request, name| request.header(name, "1"));
    let reply = request.header("Connection", "x-hop").header("X-End", 1).send();
    for message in [upstream.last(), reply] {
        assert_eq!(message.header("x-end"), Some("1"));
        assert!(
            hops.iter().chain(&["Connection"]).all(|name| message.header(name).is_none()),
            "{message:?}"
        );
    }
}

#[test]
fn authorization_is_the_services_own_unless_it_carried_the_token() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    sidecar.get("/notes").token(&token()).header("Authorization", "Basic YTpi").send();
    assert_eq!(upstream.last().header("authorization"), Some("Basic YTpi"));
    sidecar.get("/public").bearer("the-services-own").send();
    assert_eq!(upstream.last().header("authorization"), Some("Bearer the-services-own"));

    let keeping = Setup { top: "forward_token = true", ..Setup::default() }.start(&upstream);
    let token = token();
    keeping.get("/notes").token(&token).send();
    assert_eq!(upstream.last().header("x-hearthnet-token"), Some(&*token));
}

#[test]
fn connections_to_the_upstream_are_reused() {
    let upstream = Server::ok();
    let top = "workers = 1\nlimits.upstream_idle_timeout = '1m'";
    let sidecar = Setup { top, ..Setup::default() }.start(&upstream);
    assert_eq!(sidecar.get("/notes").token(&token()).passes(10), 10);
    assert_eq!(sidecar.request("POST", "/public").body("text").passes(10), 10);
    assert_eq!(upstream.connections(), 1);
}

#[test]
fn events_arrive_one_by_one_and_outlast_the_timeout() {
    let upstream = Puppet::new();
    let sidecar = Setup { top: "timeout = '2s'", ..Setup::default() }.start(&upstream.server);
    let mut client = sidecar.get("/events").token(&token()).open();
    let mut server = upstream.asked();
    server.send(EVENT_STREAM);
    assert_eq!(client.head().unwrap().header("content-type"), Some("text/event-stream"));
    let mut pass_events = |numbers: std::ops::Range<u8>| {
        for event in numbers.map(|number| format!("data: {number}\n\n")) {
            server.send_chunk(&event);
            assert_eq!(client.chunk().unwrap(), event.as_bytes());
        }
    };
    pass_events(0..5);
    // A later request timing out proves that the stream's timeout has passed too.
    assert_eq!(sidecar.get("/public/slow").verdict(), "504 upstream_timeout");
    pass_events(5..10);

    drop(client);
    assert!(server.closes(), "an idle upstream learns that the client has left");
}

#[test]
fn an_upload_streams_through() {
    const BLOCK: usize = 1 << 20;
    const BLOCKS: u8 = 200;
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    let request = sidecar.request("PUT", "/files/big").token(&token());
    let mut client = request.header("Content-Length", BLOCK * BLOCKS as usize).open();
    let mut server = upstream.accept();
    server.head().unwrap();
    // Each block must come out before the next goes in, so none can be held back.
    let (arrived, next) = std::sync::mpsc::channel();
    let reader = std::thread::spawn(move || {
        while let Some(block) = server.bytes(BLOCK) {
            arrived.send(Sha256::digest(&block)).unwrap();
            if block[0] == BLOCKS - 1 {
                server.send(OK);
                return;
            }
        }
    });
    for block in (0..BLOCKS).map(|number| vec![number; BLOCK]) {
        client.send(&block);
        assert_eq!(next.recv().unwrap(), Sha256::digest(&block));
    }
    reader.join().unwrap();
    assert_eq!(client.message().unwrap().status(), 200);
}

#[test]
fn the_identity_never_lands_in_an_upload_that_the_upstream_answered_without_reading() {
    let puppet = Puppet::new();
    let sidecar = Setup { top: "workers = 1", ..Setup::default() }.start(&puppet.server);
    let body = "x\r\n\r\n".repeat(4 << 20);
    let upload = sidecar.request("PUT", "/notes").bearer(&token()).body(&body);
    let uploading = std::thread::spawn(move || upload.try_send());
    let mut first = puppet.accept();
    assert_eq!(first.head().unwrap().header("x-capgate-subject"), Some("alice"));
    first.send(OK);

    let _client = sidecar.get("/notes").bearer(&MEMBER.token(json!({"sub": "bob"}))).open();
    assert_eq!(puppet.accept().head().unwrap().header("x-capgate-subject"), Some("bob"));
    assert!(first.bytes(body.len()).unwrap() == body.as_bytes());
    uploading.join().unwrap();
}

#[test]
fn a_body_that_must_be_read_is_limited() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    let call = |size: usize| {
        format!(r#"{{"capability":"rag.query","input":{{"q":"{}"}}}}"#, "x".repeat(size - 43))
    };
    assert_eq!(sidecar.call(&token()).body(call(1 << 20)).verdict(), "200");
    assert_eq!(upstream.last().body.len(), 1 << 20);
    assert_eq!(sidecar.call(&token()).body(call((1 << 20) + 1)).verdict(), "413 body_too_large");
    // Far more than the socket holds: the client must get to finish and read the refusal.
    assert_eq!(sidecar.call(&token()).body(call(20 << 20)).verdict(), "413 body_too_large");

    let mut chunked = sidecar.call(&token()).header("Transfer-Encoding", "chunked").open();
    chunked.send_chunk(&call(2 << 20)).send_chunk("");
    assert_eq!(chunked.message().unwrap().verdict(), "413 body_too_large");
    assert_eq!(upstream.seen().len(), 1);
}

/// An upstream that reads its second request and closes without a word.
fn closing_on_second_request() -> (Server, Sidecar) {
    let count = AtomicUsize::new(0);
    let upstream = Server::answering(move |_| (count.fetch_add(1, SeqCst) != 1).then(|| OK.into()));
    let top = "workers = 1\nlimits.upstream_idle_timeout = '1m'";
    let sidecar = Setup { top, ..Setup::default() }.start(&upstream);
    assert_eq!(sidecar.get("/public").verdict(), "200");
    (upstream, sidecar)
}

#[test]
fn a_get_is_retried_when_a_reused_connection_closes() {
    let (upstream, sidecar) = closing_on_second_request();
    assert_eq!(sidecar.get("/public").verdict(), "200");
    assert_eq!(upstream.connections(), 2);
}

#[test]
fn a_post_is_delivered_once() {
    let (upstream, sidecar) = closing_on_second_request();
    assert_eq!(
        sidecar.request("POST", "/public").body("pay").verdict(),
        "502 upstream_unreachable"
    );
    assert_eq!(upstream.seen().iter().filter(|request| request.text() == "pay").count(), 1);
}

#[test]
fn odd_paths_arrive_unchanged_or_not_at_all() {
    let upstream = Server::ok();
    let routes = "[[route]]\npath = '/admin/{*rest}'\nscope = 'admin'";
    let sidecar = Setup { routes, ..Setup::default() }.start(&upstream);
    for path in ["/vhosts/%2F/x", "/a//b", "/a;v=1/b.", "/x?next=/public/../admin"] {
        assert_eq!(sidecar.get(path).token(&token()).verdict(), "200");
        assert_eq!(upstream.last().target(), path);
    }
    for path in [
        "/public/../admin",
        "/public/%2e%2e/admin",
        "/public/..;/admin",
        "//admin",
        "/Admin",
        "/admin%2Fx",
    ] {
        assert_eq!(sidecar.get(path).token(&token()).verdict(), "400 bad_request", "{path}");
    }
    for path in ["/%61dmin", "http://app.test/admin"] {
        assert_eq!(
            sidecar.get(path).token(&token()).verdict(),
            "403 token_scope_insufficient",
            "{path}"
        );
    }
    assert_eq!(
        sidecar.get("/public").header("X-Original-URL", "/admin").verdict(),
        "400 bad_request"
    );
    assert_eq!(
        sidecar.request("CONNECT", "app.test:80").token(&token()).verdict(),
        "400 bad_request"
    );
    assert_eq!(upstream.seen().len(), 4);
}

#[test]
fn silent_and_stalled_connections_are_closed() {
    let upstream = Server::ok();
    let top = "limits = { header_timeout = '300ms', body_timeout = '300ms', idle_timeout = '1h' }";
    let sidecar = Setup { top, ..Setup::default() }.start(&upstream);
    let mut idle = sidecar.get("/public").open();
    idle.message().unwrap();

    let started = Instant::now();
    assert!(Wire::connect(sidecar.address).closes());
    assert!(started.elapsed() >= Duration::from_millis(300));
    assert!(Wire::connect(sidecar.address).send("GET / HTTP/1.1\r\nHost: a").closes());
    for request in [sidecar.call(&token()), sidecar.request("PUT", "/public")] {
        let mut stalled = request.header("Content-Length", 100).open();
        assert_eq!(stalled.send("{").message().unwrap().verdict(), "400 bad_request");
    }

    assert_eq!(idle.send(sidecar.get("/public").bytes()).message().unwrap().status(), 200);
    assert!(idle.send("GET /pub").closes(), "a later head has the same deadline as the first");
}

#[test]
fn idle_connections_and_clients_that_stop_reading_are_closed() {
    let upstream = Puppet::new();
    let top = "limits = { body_timeout = '300ms', idle_timeout = '300ms' }";
    let sidecar = Setup { top, ..Setup::default() }.start(&upstream.server);
    assert!(sidecar.get("/no-token").open().closes());

    let _not_reading = sidecar.get("/public").open();
    let mut server = upstream.asked();
    server.send("HTTP/1.1 200 OK\r\nContent-Length: 1000000000\r\n\r\n");
    assert!((0..1000).any(|_| server.try_send(vec![0; 1_000_000]).is_err()));
}

#[test]
fn oversized_and_ambiguous_heads_are_refused() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    assert_eq!(sidecar.get("/public").header("X-Big", "x".repeat(100 << 10)).send().status(), 431);
    assert_eq!(sidecar.get("/public").header("Host", "other.test").verdict(), "400 bad_request");
    assert_eq!(
        sidecar.get("/public").header("Transfer-Encoding", "gzip, chunked").verdict(),
        "400 bad_request"
    );
    assert!(upstream.seen().is_empty());
    assert_eq!(sidecar.get("/public").header("X-Big", "x".repeat(60 << 10)).verdict(), "200");
}

#[test]
fn a_dead_or_slow_upstream_is_reported_in_the_callers_dialect() {
    let dead = DeadPort::new();
    let sidecar = Setup::default().site(&dead.url()).start();
    assert_eq!(sidecar.get("/public").verdict(), "502 upstream_unreachable");
    assert_eq!(sidecar.get("/notes").token(&token()).send().json()["error"], "partition");
    assert_contains(
        sidecar.process.wait_for_log("upstream_unreachable")["cause"].as_str().unwrap(),
        "refused",
    );

    let silent = Puppet::new();
    let routes = "[[route]]\npath = '/slow'\nscope = []\ntimeout = '100ms'";
    let sidecar = Setup { routes, ..Setup::default() }.start(&silent.server);
    assert_eq!(sidecar.get("/slow").token(&token()).verdict(), "408 upstream_timeout");
    assert!(silent.accept().closes());
}

#[test]
fn a_reply_that_breaks_off_is_not_passed_off_as_whole() {
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    let mut client = sidecar.get("/public").open();
    upstream.asked().send(EVENT_STREAM).send_chunk("half");
    assert!(client.message().is_none());
}

#[test]
fn draining_ends_at_its_deadline() {
    let upstream = Puppet::new();
    let sidecar =
        Setup { top: "drain_timeout = '100ms'", ..Setup::default() }.start(&upstream.server);
    let mut client = sidecar.get("/public").open();
    let _never_answered = upstream.asked();
    sidecar.stop();
    assert!(client.closes());
}

#[test]
fn a_client_that_shuts_its_sending_side_still_gets_the_reply() {
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    let mut client = sidecar.get("/public").open();
    client.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    upstream.asked().send(OK);
    assert_eq!(client.message().unwrap().text(), "ok");
    assert!(client.closes());
}
