//! How connections end: a whole reply is not cut, and a cut one does not look whole.

use std::io::Read;
use std::net::Shutdown;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::*;

/// More than the client's kernel takes unread, and less than both kernels do.
const LARGE: usize = 1_000_000;

fn reply_of(size: usize) -> String {
    format!("HTTP/1.1 200 OK\r\nContent-Length: {size}\r\n\r\n{}", "x".repeat(size))
}

/// Reads the reply's body slowly enough for the sidecar to be done long before, and sends a line
/// break after each piece.
fn read_while_sending(client: &mut Wire) -> usize {
    client.head().unwrap();
    let mut count = 0;
    while let Ok(read @ 1..) = client.0.read(&mut [0; 1 << 15]) {
        count += read;
        _ = client.try_send("\r\n");
        std::thread::sleep(Duration::from_millis(2));
    }
    count
}

#[test]
fn input_after_the_last_request_does_not_cost_the_end_of_its_reply() {
    let sidecar = Setup::default().start(&Server::answering(|_| Some(reply_of(LARGE))));
    let mut client = sidecar.get("/public").header("Connection", "close").open();
    assert_eq!(read_while_sending(&mut client), LARGE);
}

#[test]
fn a_drain_waits_until_the_client_has_its_reply() {
    let upstream = Puppet::new();
    let mut sidecar = Setup::default().start(&upstream.server);
    let mut client = sidecar.get("/public").open();
    let mut server = upstream.asked();
    sidecar.process.signal(Signal::TERM);
    sidecar.process.wait_for_log("draining");
    std::thread::spawn(move || server.try_send(reply_of(LARGE)));
    assert_eq!(read_while_sending(&mut client), LARGE);
    drop(client);
    assert_eq!(sidecar.process.exit_code(), Some(0));
}

#[test]
fn a_drain_waits_for_an_upload_that_has_been_answered() {
    let half = "x".repeat(40_000);
    for connection in ["close", "keep-alive"] {
        let upstream = Puppet::new();
        let mut sidecar =
            Setup { top: "drain_timeout = '5m'", ..Setup::default() }.start(&upstream.server);
        let upload = sidecar.request("PUT", "/public").header("Connection", connection);
        let mut client = upload.header("Content-Length", 2 * half.len()).open();
        client.send(&half);
        let mut server = upstream.accept();
        server.head().unwrap();
        server.send("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok");
        assert_eq!(client.message().unwrap().text(), "ok");
        let mut idle = Wire::connect(sidecar.address);
        idle.send("GET /a HTTP/1.1\r\nHost: a\r\n\r\n").message().unwrap();
        sidecar.process.signal(Signal::TERM);
        assert!(idle.closes());
        client.send(&half);
        assert!(server.bytes(2 * half.len()).is_some(), "{connection}");
        assert!(client.closes());
        drop((client, idle));
        assert_eq!(sidecar.process.exit_code(), Some(0));
    }
}

#[test]
fn a_reply_that_ends_by_closing_is_reset_however_it_is_cut() {
    let upstream = Puppet::new();
    let setup = Setup { top: "drain_timeout = '100ms'", ..Setup::default() };
    let begin = |sidecar: &Sidecar, id| {
        let mut client = Wire::connect(sidecar.address);
        client.send(format!("GET /a HTTP/1.0\r\nX-HearthNet-Token: {}\r\n\r\n", token_with_id(id)));
        let mut server = upstream.asked();
        server.send(EVENT_STREAM).send_chunk("row");
        assert_eq!(client.head().unwrap().status(), 200);
        (client, server)
    };
    let sidecar = setup.start(&upstream.server);
    let (mut client, server) = begin(&sidecar, "a");
    drop(server);
    assert!(client.is_reset(), "the upstream broke off");

    let (mut client, _server) = begin(&sidecar, "b");
    sidecar.revoke("token", "b");
    assert!(client.is_reset(), "the token was revoked");

    let (mut client, _server) = begin(&sidecar, "c");
    let sidecar = sidecar.stop().start();
    assert!(client.is_reset(), "the drain reached its deadline");

    let (mut client, _server) = begin(&sidecar, "d");
    sidecar.crash();
    assert!(client.is_reset(), "the sidecar was killed");
}

#[test]
#[ignore = "needs nginx and curl"]
fn curl_behind_stock_nginx_sees_that_a_reply_was_cut() {
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    let ports = Ports::reserve();
    let front = format!("127.0.0.1:{}", ports.nth(0));
    let site = &sidecar.site;
    site.write(
        "nginx.conf",
        format!(
            "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; \
             server {{ listen {front}; location / {{ proxy_pass http://{}; }} }} }}",
            sidecar.address
        ),
    );
    let mut nginx = site.command("nginx");
    let _nginx = Process::spawn(nginx.args(words("-e stderr -c nginx.conf -p")).arg(site.path("")));
    wait_until("nginx", || std::net::TcpStream::connect(&front).is_ok());
    let url = format!("http://{front}/public");
    let mut curl = Process::spawn(site.command("curl").args(words("-sf --noproxy *")).arg(url));
    upstream.asked().send(EVENT_STREAM).send_chunk("half");
    assert_ne!(curl.exit_code(), Some(0));
}

#[test]
fn an_early_refusal_arrives_though_the_upstream_closes_on_the_upload() {
    let upstream = Server::raw(|mut wire| {
        wire.head();
        // Some servers add a line break that the length does not count.
        wire.send("HTTP/1.1 413 Too Large\r\nContent-Length: 3\r\n\r\nbig\r\n");
    });
    let sidecar = Setup::default().start(&upstream);
    let upload = sidecar.request("PUT", "/public").body(vec![b'x'; 4 << 20]);
    for _ in 0..40 {
        assert_eq!(upload.send().text(), "big");
    }
}

#[test]
fn shadow_mode_does_not_complete_a_judged_upload_that_broke_off() {
    let upstream = Server::ok();
    let sidecar = Setup { top: "mode = 'shadow'", ..Setup::default() }.start(&upstream);
    let begin = || {
        let mut client = sidecar.call(&token()).header("Transfer-Encoding", "chunked").open();
        client.send_chunk("first");
        client
    };
    assert_eq!(begin().send("ZZ\r\n").message().unwrap().verdict(), "400 bad_request");
    let mut client = begin();
    client.0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.message().unwrap().verdict(), "400 bad_request");
    assert_eq!(upstream.connections(), 0);
}

#[test]
fn a_client_that_has_shut_its_side_gets_a_reply_that_pauses() {
    let upstream = Puppet::new();
    let top = "limits.header_timeout = '2500ms'";
    let sidecar = Setup { top, ..Setup::default() }.start(&upstream.server);
    let request = sidecar.request("PUT", "/public").header("Expect", "100-continue");
    let mut client = request.header("Content-Length", 1).open();
    assert_eq!(client.head().unwrap().status(), 100);
    client.send("x").0.get_ref().shutdown(Shutdown::Write).unwrap();
    let mut server = upstream.asked();
    server.send(EVENT_STREAM).send_chunk("one");
    // Longer than it takes to find that a client has left.
    assert!(Wire::connect(sidecar.address).closes());
    server.send_chunk("two").send_chunk("");
    assert_eq!(client.message().unwrap().text(), "onetwo");
}

#[test]
fn a_client_that_left_before_its_reply_began_frees_the_upstream() {
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    drop(sidecar.get("/public").open());
    let mut server = upstream.asked();
    server.send(EVENT_STREAM);
    assert!(server.closes());
}

#[test]
fn a_tunnel_delivers_the_last_words_of_an_upstream_that_has_closed() {
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    let (mut client, mut server) = upstream.websocket(sidecar.get("/public/ws"));
    server.send(reply_of(LARGE));
    drop(server);
    wait_until("the tunnel to end", || {
        // Sooner, and the upstream's own kernel would answer with a reset and drop the rest.
        std::thread::sleep(Duration::from_millis(100));
        _ = client.try_send("ping");
        sidecar.status()["open_requests"] == 0
    });
    assert_eq!(read_while_sending(&mut client), LARGE);
}

#[test]
fn a_tunnel_that_one_side_resets_is_reset_at_the_other() {
    let upstream = Puppet::new();
    let sidecar = Setup::default().start(&upstream.server);
    let (mut client, mut server) = upstream.websocket(sidecar.get("/public/ws"));
    server.send("part");
    assert_eq!(client.bytes(4).unwrap(), b"part");
    rustix::net::connect_unspec(server.0.get_ref()).unwrap();
    assert!(client.is_reset());
}

#[test]
fn a_tunnel_that_times_out_is_reset_at_both_ends() {
    let upstream = Puppet::new();
    let top = "limits.stream_idle_timeout = '500ms'";
    let sidecar = Setup { top, ..Setup::default() }.start(&upstream.server);
    let (mut client, mut server) = upstream.websocket(sidecar.get("/public/ws"));
    assert!(client.is_reset(), "the client's end");
    assert!(server.is_reset(), "the upstream's end");
}
