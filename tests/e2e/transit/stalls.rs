//! A request is dropped when it stalls, and not while it is merely slow.

use std::io::Read;
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::client::SendRequest;

use crate::support::*;

const ENDLESS: &str = "HTTP/1.1 200 OK\r\nContent-Length: 100000000000\r\n\r\n";

/// Replies until it is closed.
fn reply_without_end(mut server: Wire) {
    server.send(ENDLESS);
    let block = vec![0; 1 << 16];
    while server.try_send(&block).is_ok() {}
}

/// Reads for three times the timeout of 2 s, at a rate that frees too little of the kernel's send
/// buffer in 2 s for it to report room.
fn read_slowly(wire: &mut Wire) -> usize {
    let began = Instant::now();
    let mut count = 0;
    while began.elapsed() < Duration::from_secs(6) {
        wire.0.read_exact(&mut [0; 1 << 14]).expect("a connection that is kept");
        count += 1 << 14;
        std::thread::sleep(Duration::from_millis(50));
    }
    count
}

fn http2(sidecar: &Sidecar) -> SendRequest<Bytes> {
    in_time(async {
        let stream = tokio::net::TcpStream::connect(sidecar.address).await.unwrap();
        let (sender, connection) = h2::client::handshake(stream).await.unwrap();
        tokio::spawn(connection);
        sender
    })
}

fn head(method: &str, path: &str) -> http::Request<()> {
    http::Request::builder().method(method).uri(format!("http://app.test{path}")).body(()).unwrap()
}

#[test]
fn a_client_that_reads_slowly_is_kept() {
    let upstream = Puppet::new();
    let top = "limits.body_timeout = '2s'";
    let sidecar = Setup { top, ..Setup::default() }.start(&upstream.server);
    let mut client = sidecar.get("/public").open();
    let server = upstream.asked();
    std::thread::spawn(|| reply_without_end(server));
    read_slowly(&mut client);
    assert_eq!(sidecar.status()["open_requests"], 1);
}

#[test]
fn an_upstream_that_reads_slowly_is_waited_for() {
    const SIZE: usize = 12 << 20;
    let upstream = Puppet::new();
    let sidecar = Setup { top: "timeout = '2s'", ..Setup::default() }.start(&upstream.server);
    let upload = sidecar.request("PUT", "/public").body(vec![0; SIZE]);
    let client = std::thread::spawn(move || upload.verdict());
    let mut server = upstream.accept();
    server.head().unwrap();
    let count = read_slowly(&mut server);
    server.bytes(SIZE - count).unwrap();
    server.send(OK);
    assert_eq!(client.join().unwrap(), "200");
}

#[test]
fn an_http_2_stream_that_is_not_read_is_dropped_and_its_connection_goes_on() {
    let upstream = Puppet::new();
    let top = "limits.body_timeout = '500ms'";
    let sidecar = Setup { top, ..Setup::default() }.start(&upstream.server);
    let mut client = http2(&sidecar);
    let _unread = client.send_request(head("GET", "/public"), true).unwrap();
    let server = upstream.asked();
    let replying = std::thread::spawn(|| reply_without_end(server));
    wait_until("the upstream to be freed", || replying.is_finished());
    sidecar.process.wait_for_log("the client stopped reading");

    let (reply, _) = client.send_request(head("HEAD", "/public"), true).unwrap();
    upstream.asked().send("HTTP/1.1 200 OK\r\n\r\n");
    assert_eq!(in_time(reply).unwrap().status(), 200);
}

#[test]
fn an_upload_that_stalls_after_an_early_reply_is_dropped() {
    let upstream = Puppet::new();
    let top = "limits.body_timeout = '1s'";
    let sidecar = Setup { top, ..Setup::default() }.start(&upstream.server);
    for reply in [OK, EVENT_STREAM] {
        let mut client = sidecar.request("PUT", "/public").header("Content-Length", 100).open();
        let mut server = upstream.accept();
        server.head().unwrap();
        server.send(reply);
        assert!(server.closes() && client.closes());
    }
}

#[test]
fn a_silent_http_2_stream_ends_though_its_connection_is_busy() {
    let upstream = Puppet::new();
    let top = "limits.stream_idle_timeout = '500ms'";
    let sidecar = Setup { top, ..Setup::default() }.start(&upstream.server);
    let mut client = http2(&sidecar);
    let _silent = client.send_request(head("GET", "/public"), true).unwrap();
    let mut server = upstream.asked();
    server.send(EVENT_STREAM);
    let waiting = std::thread::spawn(move || server.closes());
    wait_until("the stream to end", || {
        in_time(client.send_request(head("HEAD", "/no-token"), true).unwrap().0).unwrap();
        waiting.is_finished()
    });
    assert!(waiting.join().unwrap());
}

#[test]
fn uploads_that_the_upstream_is_not_reading_hold_up_no_other_on_their_connection() {
    let upstream = Server::raw(|mut wire| match wire.head() {
        Some(head) if head.target() == "/public/slow" => std::thread::sleep(2 * WAIT_TIMEOUT),
        head => {
            if head.and_then(|head| wire.with_body(head)).is_some() {
                _ = wire.try_send(OK);
            }
        }
    });
    let sidecar = Setup::default().start(&upstream);
    let mut client = http2(&sidecar);
    let block = Bytes::from(vec![0; 1 << 16]);
    let mut slow = Vec::new();
    for _ in 0..12 {
        let (reply, mut body) = client.send_request(head("PUT", "/public/slow"), false).unwrap();
        // Sends until the sidecar has given no more room for a while.
        in_time(async {
            loop {
                body.reserve_capacity(block.len());
                let room = std::future::poll_fn(|cx| body.poll_capacity(cx));
                let Ok(room) = tokio::time::timeout(Duration::from_millis(200), room).await else {
                    break;
                };
                body.send_data(block.slice(..room.unwrap().unwrap()), false).unwrap();
            }
        });
        body.reserve_capacity(0);
        slow.push((reply, body));
    }
    let (reply, mut body) = client.send_request(head("PUT", "/public/fast"), false).unwrap();
    body.send_data(block, true).unwrap();
    assert_eq!(in_time(reply).unwrap().status(), 200);
}

#[test]
fn an_upload_that_an_http_2_upstream_is_not_reading_holds_up_no_other_callers() {
    let listener = in_time(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("h2c://{}", listener.local_addr().unwrap());
    BACKGROUND.spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(answer_all_but_slow_uploads(stream));
        }
    });
    let top = "workers = 1\ntimeout = '1s'";
    let routes = "[[route]]\npath = '/slow'\npublic = true\ntimeout = '1h'";
    let sidecar = Setup { top, routes, ..Setup::default() }.site(&url).start();
    let _slow = sidecar.request("PUT", "/slow").body(vec![0; 100_000]).open();
    // It is counted at a sweep, which is also when its connection is found congested.
    wait_until("the upload to be counted", || sidecar.status()["open_requests"] == 1);
    wait_until("another upload to pass", || {
        sidecar.request("PUT", "/public").body("x").verdict() == "200"
    });
}

/// Its windows are the smallest, so that one unread upload fills the connection's.
async fn answer_all_but_slow_uploads(stream: tokio::net::TcpStream) -> Option<()> {
    let mut connection = h2::server::handshake(stream).await.ok()?;
    let mut unread = Vec::new();
    loop {
        let (mut request, mut respond) = connection.accept().await?.ok()?;
        if request.uri().path() == "/slow" {
            unread.push((request, respond));
            continue;
        }
        tokio::spawn(async move {
            request.body_mut().data().await?.ok()?;
            respond.send_response(http::Response::new(()), true).ok()
        });
    }
}
