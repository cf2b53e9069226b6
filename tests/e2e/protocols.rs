//! Old and new HTTP, in any pairing, with nothing changed on the way.

use sha2::{Digest, Sha256};

use crate::support::*;

const GRPC: (&str, &str) = ("content-type", "application/grpc");

#[test]
fn an_http_1_0_client_needs_no_host_and_gets_no_chunks() {
    let upstream = Server::answering(|_| Some(format!("{EVENT_STREAM}2\r\nok\r\n0\r\n\r\n")));
    let sidecar = Setup::default().start(&upstream);
    let mut client = Wire::connect(sidecar.address);
    let head = client.send("GET /public HTTP/1.0\r\n\r\n").head().unwrap();
    assert_eq!(
        (head.first_line.as_str(), head.header("transfer-encoding")),
        ("HTTP/1.0 200 OK", None)
    );
    assert_eq!(std::io::read_to_string(client.0).unwrap(), "ok");
    assert_eq!(upstream.last().header("host"), Some(&*upstream.address.to_string()));
}

#[test]
fn an_old_servers_reply_is_repaired_and_keeps_its_words() {
    let upstream = Server::raw(|mut wire| {
        wire.message();
        wire.send(
            "HTTP/1.0 200 Fine Thanks\r\nX-Spaced : a\r\nX-Folded: b\r\n c\r\n\r\nuntil the end",
        );
    });
    let reply = Setup::default().start(&upstream).get("/public").send();
    assert_eq!(
        (reply.first_line.as_str(), reply.text().as_str()),
        ("HTTP/1.1 200 Fine Thanks", "until the end")
    );
    assert_eq!((reply.header("x-spaced"), reply.header("x-folded")), (Some("a"), Some("b c")));
}

#[test]
fn header_case_and_order_are_kept() {
    let upstream = Server::answering(|_| {
        Some("HTTP/1.1 200 OK\r\nX-LEGACY-Id: 1\r\nConnection: keep-alive\r\nzz: 2\r\nAA: 3\r\nDate: then\r\ncontent-length: 0\r\n\r\n".into())
    });
    let sidecar = Setup::default().start(&upstream);
    let request = sidecar
        .request("POST", "/soap")
        .header("SOAPAction", "x")
        .token(&token())
        .header("zz", 1)
        .header("AA", 2);
    let names =
        |message: Message| message.headers.into_iter().map(|(name, _)| name).collect::<Vec<_>>();
    assert_eq!(
        names(request.body("<x/>").send()),
        ["X-LEGACY-Id", "zz", "AA", "Date", "X-Request-Id", "content-length"]
    );
    assert_eq!(
        names(upstream.last())[..6],
        ["Host", "SOAPAction", "zz", "AA", "Content-Length", "X-Forwarded-For"]
    );
}

#[test]
fn each_message_on_a_connection_keeps_its_own_case() {
    let upstream = Server::answering(|request| {
        let (name, _) =
            request.headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("x-abc"))?;
        Some(format!("HTTP/1.1 200 OK\r\n{name}: 1\r\nContent-Length: 10\r\n\r\nX-Abc: 2\r\n"))
    });
    let sidecar = Setup::default().start(&upstream);
    let mut wire = Wire::connect(sidecar.address);
    for (name, body) in
        [("x-ABC", ""), ("X-Abc", "x-abc: 3\r\n\r\n"), ("X-Abc", ""), ("x-abc", "a"), ("X-ABC", "")]
    {
        let request = sidecar.request("POST", "/public").header(name, 1);
        let reply = wire
            .send(if body.is_empty() { request } else { request.body(body) }.bytes())
            .message()
            .unwrap();
        assert_eq!(
            (&*reply.headers[0].0, &*reply.text(), &*upstream.last().text()),
            (name, "X-Abc: 2\r\n", body)
        );
    }
    let pipelined = sidecar.get("/public").header("x-ABC", 1).bytes().repeat(2);
    assert_eq!(wire.send(pipelined).message().unwrap().headers[0].0, "x-ABC");
    assert_eq!(wire.message().unwrap().headers[0].0, "x-ABC");
}

#[test]
fn replies_without_a_body_and_pipelined_requests_keep_their_framing() {
    let upstream = Server::answering(|request| {
        let status = if request.target() == "/public/same" { "304 Not Modified" } else { "200 OK" };
        let body =
            if request.first_line.starts_with("HEAD") || status != "200 OK" { "" } else { "hello" };
        Some(format!("HTTP/1.1 {status}\r\nContent-Length: 5\r\n\r\n{body}"))
    });
    let routes = "[[route]]\npath = '/'\nmethods = ['OPTIONS']\npublic = true";
    let sidecar = Setup { routes, ..Setup::default() }.start(&upstream);
    let requests = [
        sidecar.request("HEAD", "/public"),
        sidecar.get("/public/same"),
        sidecar.request("OPTIONS", "*"),
    ];
    let mut client = Wire::connect(sidecar.address);
    client.send(requests.map(|request| request.bytes()).concat());
    assert_eq!(client.head().unwrap().header("content-length"), Some("5"));
    assert_eq!(client.head().unwrap().status(), 304);
    assert_eq!(client.message().unwrap().text(), "hello");
    assert_eq!(upstream.last().first_line, "OPTIONS * HTTP/1.1");
}

#[test]
fn ambiguous_framing_is_refused_and_ends_the_connection() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    for framing in [
        "Content-Length: 5\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\ncontent-length: 5",
        "Content-Length: 5\r\nContent-Length: 6",
        "Content-Length: +5",
        "Transfer-Encoding: chunked, gzip",
        "Transfer-Encoding : chunked",
        "X: a\r\n Transfer-Encoding: chunked",
    ] {
        // After a request that did state a length, and after one that did not.
        let mut client = sidecar.request("POST", "/public/first").body("x").open();
        client.message().unwrap();
        client.send(
            "POST /public/first HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        );
        assert_eq!(client.message().unwrap().status(), 200);
        client.send(format!(
            "POST /public/smuggler HTTP/1.1\r\nHost: a\r\n{framing}\r\n\r\n0\r\n\r\n"
        ));
        assert_eq!(client.message().unwrap().status(), 400, "{framing}");
        assert!(client.closes());
    }
    assert!(upstream.seen().iter().all(|request| request.target() == "/public/first"));
}

#[test]
fn continue_is_sent_only_for_a_good_token() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    let body: Vec<u8> = (0..5_000_000u32).map(|number| (number % 251) as u8).collect();
    let put = |token: &str| {
        sidecar
            .request("PUT", "/file")
            .bearer(token)
            .header("Expect", "100-continue")
            .header("Content-Length", body.len())
            .open()
    };
    assert_eq!(put("bad").head().unwrap().status(), 401);

    let mut client = put(&token());
    assert_eq!(client.head().unwrap().status(), 100);
    assert_eq!(client.send(&body).message().unwrap().status(), 200);
    assert_eq!(Sha256::digest(upstream.last().body), Sha256::digest(body));
}

#[test]
fn a_large_token_passes_and_larger_headers_get_431() {
    let large = MEMBER.token(json!({"padding": "x".repeat(18 << 10)}));
    let too_much: String =
        (0..100 << 10).map(|at: usize| char::from(b'a' + (at * at % 26) as u8)).collect();
    for upstream in [Server::ok().url(), format!("h2c://{}", http2_mirror())] {
        let sidecar =
            Setup { top: "forward_token = true", ..Setup::default() }.site(&upstream).start();
        let mut http2 = Http2Client::connect(sidecar.address);
        assert_eq!(sidecar.get("/notes").header("X-Big", &too_much).send().status(), 431);
        assert_eq!(http2.get("/notes", &[("x-big", &too_much)]).status(), 431);
        assert_eq!(sidecar.verdict(&large), "200");
        assert_eq!(http2.get("/notes", &[("x-hearthnet-token", &large)]).status(), 200);
    }
}

#[test]
fn http_2_in_and_http_1_out() {
    let upstream = Server::ok();
    let sidecar = Setup { top: "via = true", ..Setup::default() }.start(&upstream);
    let headers = [
        ("x-hearthnet-token", &*token()),
        ("cookie", "a=1"),
        ("cookie", "b=2"),
        ("x-capgate-subject", "evil"),
    ];
    let mut client = Http2Client::connect(sidecar.address);
    assert_eq!(client.open("POST", "/notes?x=1", &headers, "hello").whole().unwrap().text(), "ok");
    let seen = upstream.last();
    assert_eq!(
        (seen.first_line.as_str(), seen.text().as_str()),
        ("POST /notes?x=1 HTTP/1.1", "hello")
    );
    assert_eq!(
        [seen.all("host"), seen.all("cookie"), seen.all("x-capgate-subject"), seen.all("via")],
        [["app.test"], ["a=1; b=2"], ["alice"], ["2 capgate"]]
    );
    assert_eq!(client.get("/public/../notes", &[]).verdict(), "400 bad_request");
}

#[test]
fn grpc_trailers_reach_either_kind_of_client() {
    let sidecar = Setup::default().site(&format!("h2c://{}", http2_mirror())).start();
    let headers = [GRPC, ("te", "trailers"), ("x-hearthnet-token", &token())];
    let over_http1 =
        headers.iter().fold(sidecar.request("POST", "/Echo/Fail"), |request, (name, value)| {
            request.header(name, value)
        });
    for reply in [
        Http2Client::connect(sidecar.address)
            .open("POST", "/Echo/Fail", &headers, "hello")
            .whole()
            .unwrap(),
        over_http1.body("hello").send(),
    ] {
        let seen = reply.json();
        assert_eq!(
            [&seen["uri"], &seen["body"], &seen["headers"]["te"]],
            ["http://app.test/Echo/Fail", "hello", "trailers"]
        );
        assert_eq!(
            reply.trailers.iter().map(|(_, value)| value.len()).collect::<Vec<_>>(),
            [1, 20 << 10]
        );
    }
}

#[test]
fn a_grpc_call_is_refused_with_a_grpc_status() {
    let sidecar = Setup::default().start(&Server::ok());
    let mut client = Http2Client::connect(sidecar.address);
    for (token, code, reason) in [
        (String::new(), "16", "token_missing"),
        (MEMBER.token(json!({"exp": now() - 60})), "16", "token_expired"),
        (token_with_scope(json!({"capabilities": []})), "7", "token_scope_insufficient"),
        (token_with_scope(json!({"rate_limit_per_minute": 0})), "8", "rate_limited"),
    ] {
        let reply = client
            .open("POST", "/Echo/Who", &[GRPC, ("x-hearthnet-token", &token)], "")
            .whole()
            .unwrap();
        assert_eq!(
            (reply.status(), reply.header("grpc-status"), reply.header("content-type")),
            (200, Some(code), Some(GRPC.1))
        );
        assert!(reply.header("grpc-message").unwrap().starts_with(reason) && reply.body.is_empty());
    }
}

#[test]
fn one_stream_of_a_connection_is_cut_and_the_others_go_on() {
    let upstream = Server::raw(|mut wire| {
        wire.message();
        wire.send(EVENT_STREAM);
        while wire.try_send("1\r\nx\r\n").is_ok() {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    });
    let sidecar = Setup::default().start(&upstream);
    let mut client = Http2Client::connect(sidecar.address);
    let mut open = |id, kind| {
        client.open(
            "POST",
            "/stream",
            &[("x-hearthnet-token", &token_with_id(id)), ("content-type", kind)],
            "",
        )
    };
    let plain = open("doomed", "text/plain");
    let grpc = open("doomed", GRPC.1);
    let mut other = open("other", GRPC.1);
    sidecar.revoke("token", "doomed");
    assert!(plain.whole().is_none());
    assert_eq!(grpc.whole().unwrap().trailers[0], ("grpc-status".into(), "16".into()));
    wait_until("one stream to be left", || sidecar.status()["open_requests"] == 1);
    assert_eq!(other.next_data(), "x");
}

#[test]
fn a_route_can_have_its_own_upstream_on_a_unix_socket() {
    let usual = Server::ok();
    let behind_socket = Server::ok();
    let routes = "[[route]]\npath = '/local'\npublic = true\nupstream = 'unix:app.sock'";
    let site = Setup { routes, ..Setup::default() }.site(&usual.url());
    let path = site.path("app.sock");
    let plain = behind_socket.address;
    let listener = BACKGROUND.block_on(async { tokio::net::UnixListener::bind(path).unwrap() });
    BACKGROUND.spawn(async move {
        let mut near = listener.accept().await?.0;
        tokio::io::copy_bidirectional(&mut near, &mut tokio::net::TcpStream::connect(plain).await?)
            .await
    });
    let sidecar = site.start();
    assert_eq!(["/local", "/public"].map(|path| sidecar.get(path).verdict()), ["200"; 2]);
    assert_eq!([behind_socket.last().target(), usual.last().target()], ["/local", "/public"]);
}

#[test]
#[ignore = "needs root and unshare, to give the sidecar a hosts file of its own"]
fn steady_traffic_follows_the_upstreams_name() {
    let ports = Ports::reserve();
    let [old, new] =
        ["127.0.0.1", "127.0.0.2"].map(|ip| Server::ok_at(&format!("{ip}:{}", ports.nth(0))));
    let top = "workers = 1\nlimits = { upstream_max_age = '300ms', upstream_idle_timeout = '1h' }";
    let site = Setup { top, ..Setup::default() }.site(&format!("http://app.test:{}", ports.nth(0)));
    site.write("hosts", "127.0.0.1 app.test\n");
    let script = format!("mount --bind hosts /etc/hosts && exec {BINARY} run");
    let sidecar =
        site.spawn(site.command("unshare").args(["--mount", "sh", "-c", &script])).ready();
    assert_eq!(sidecar.get("/public").passes(3), old.seen().len());

    std::os::unix::fs::FileExt::write_at(
        &std::fs::File::options().write(true).open(site.path("hosts")).unwrap(),
        b"2",
        8,
    )
    .unwrap();
    wait_until("traffic at the new address", || {
        assert_eq!(sidecar.get("/public").verdict(), "200");
        !new.seen().is_empty()
    });
}

#[test]
fn an_upload_goes_on_after_an_early_reply_and_is_not_taken_for_a_head() {
    let puppet = Puppet::new();
    let sidecar =
        Setup { top: "limits.header_timeout = '200ms'", ..Setup::default() }.start(&puppet.server);
    let pieces = ["a line\n", "Content-Length: 5\n", "end"];
    let mut client =
        sidecar.request("POST", "/public/a").header("Content-Length", pieces.concat().len()).open();
    client.send(pieces[0]);
    let mut server = puppet.accept();
    server.head().unwrap();
    server.send("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(client.message().unwrap().status(), 200);
    client.send(pieces[1]);
    // A silent connection is closed once `header_timeout` has passed.
    assert!(Wire::connect(sidecar.address).closes() && Wire::connect(sidecar.address).closes());
    client.send(pieces[2]);
    assert_eq!(server.bytes(pieces.concat().len()).unwrap(), pieces.concat().as_bytes());

    client.send(sidecar.request("POST", "/notes").header("Transfer-Encoding", "chunked").bytes());
    assert_eq!(client.message().unwrap().verdict(), "401 token_missing");
}

/// More than the kernel buffers between two sockets.
const OVERSIZE: usize = 12 << 20;

/// Returns the upstream's end, with the body unread.
fn answer_early(sidecar: &Sidecar, puppet: &Puppet, client: &mut Wire) -> Wire {
    let mut server = puppet.accept();
    server.head().unwrap();
    wait_until("the request to be counted", || sidecar.status()["open_requests"] == 1);
    server.send("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(client.message().unwrap().status(), 200);
    server
}

#[test]
fn a_connection_is_reused_once_the_upstream_has_read_the_body_that_it_answered_early() {
    let puppet = Puppet::new();
    let top = "limits.inspected_body = '16MiB'";
    let sidecar = Setup { top, ..Setup::default() }.start(&puppet.server);
    let body = json!({"capability": "rag.query", "input": {"q": "x".repeat(OVERSIZE)}}).to_string();
    let mut client = sidecar.call(&token()).body(&body).open();
    let mut server = answer_early(&sidecar, &puppet, &mut client);
    assert!(server.bytes(body.len()).unwrap() == body.as_bytes());

    wait_until("the request to be over", || sidecar.status()["open_requests"] == 0);
    client.send(sidecar.get("/public/next").bytes());
    assert_eq!(server.head().unwrap().target(), "/public/next");
}

#[test]
fn an_upstream_that_answers_early_and_reads_no_more_is_dropped() {
    let puppet = Puppet::new();
    let sidecar =
        Setup { top: "limits.body_timeout = '2s'", ..Setup::default() }.start(&puppet.server);
    let mut client = sidecar.request("POST", "/public/a").header("Content-Length", OVERSIZE).open();
    let mut sender = Wire::new(client.0.get_ref().try_clone().unwrap());
    std::thread::spawn(move || sender.try_send(vec![b'x'; OVERSIZE]));
    let mut server = answer_early(&sidecar, &puppet, &mut client);

    wait_until("the request to be over", || sidecar.status()["open_requests"] == 0);
    assert!(server.bytes(OVERSIZE).is_none() && server.closes());
}

#[test]
fn after_a_refused_body_the_next_head_is_checked_and_timed_as_any_other() {
    let top = "limits = { header_timeout = '300ms', idle_timeout = '1h' }";
    let sidecar = Setup { top, ..Setup::default() }.start(&Server::ok());
    let refused = || {
        let mut wire = sidecar.request("POST", "/notes").body("hi").open();
        assert_eq!(wire.message().unwrap().status(), 401);
        wire
    };
    assert!(refused().send("GET / HT").closes());
    let twice = sidecar
        .request("POST", "/public/a")
        .header("Transfer-Encoding", "chunked")
        .body("0\r\n\r\n");
    assert_eq!(refused().send(twice.bytes()).message().unwrap().status(), 400);
}

#[test]
fn a_client_that_pipelines_and_shuts_its_side_gets_a_slow_second_reply() {
    let puppet = Puppet::new();
    let sidecar =
        Setup { top: "limits.header_timeout = '1500ms'", ..Setup::default() }.start(&puppet.server);
    let mut client = Wire::connect(sidecar.address);
    let reply = "HTTP/1.1 204 x\r\nConnection: close\r\n\r\n";
    client.send(sidecar.get("/public/a").bytes().repeat(2));
    client.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    puppet.asked().send(reply);
    let mut second = puppet.asked();
    // Longer than a client that has shut its side is given between two parts of a reply.
    assert!(Wire::connect(sidecar.address).closes());
    second.send(reply);
    assert_eq!([(); 2].map(|()| client.message().unwrap().status()), [204, 204]);
}
