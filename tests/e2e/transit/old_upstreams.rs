//! Servers that speak HTTP/1.0, or write their replies carelessly.

use crate::support::*;

fn put_in_chunks(sidecar: &Sidecar, body: &str) -> Message {
    let mut client =
        sidecar.request("PUT", "/public").header("Transfer-Encoding", "chunked").open();
    client.send_chunk(body).send_chunk("").message().unwrap()
}

/// Keeps connections, knows no chunks, and answers with the body that it read.
fn http10_echo() -> Server {
    Server::raw(|mut wire| {
        while let Some(head) = wire.head() {
            let length = head.header("content-length").map_or(0, |text| text.parse().unwrap());
            let body = wire.bytes(length).unwrap();
            let head = "HTTP/1.0 200 OK\r\nConnection: keep-alive\r\nContent-Length";
            wire.send(format!("{head}: {length}\r\n\r\n")).send(body);
        }
    })
}

#[test]
fn a_chunked_body_reaches_an_http_1_0_upstream_with_a_length() {
    let top = "workers = 1\nlimits.inspected_body = '1KiB'";
    let sidecar = Setup { top, ..Setup::default() }.start(&http10_echo());
    assert_eq!(sidecar.get("/public").verdict(), "200");
    assert_eq!(put_in_chunks(&sidecar, "payload").text(), "payload");

    let too_large = put_in_chunks(&sidecar, &"x".repeat(2000));
    assert_eq!(too_large.verdict(), "413 body_too_large");
    assert_contains(&too_large.text(), "needs a Content-Length");
}

#[test]
fn chunks_sent_before_the_upstreams_version_is_known_are_not_reported_as_delivered() {
    let sidecar = Setup::default().start(&http10_echo());
    assert_eq!(put_in_chunks(&sidecar, "payload").verdict(), "502 upstream_unreachable");
    assert_eq!(put_in_chunks(&sidecar, "payload").text(), "payload");
}

#[test]
#[ignore = "needs python3"]
fn pythons_wsgi_server_gets_a_chunked_body() {
    let script = "from wsgiref.simple_server import make_server
def echo(request, start):
    start('200 OK', [])
    return [request['wsgi.input'].read(int(request.get('CONTENT_LENGTH') or 0))]
server = make_server('127.0.0.1', 0, echo)
print('{\"port\": %d}' % server.server_port, flush=True)
server.serve_forever()";
    let server = Process::spawn(Site::empty().command("python3").args(["-c", script]));
    let url = format!("http://127.0.0.1:{}", server.wait_for_log("port")["port"]);
    let sidecar = Setup::default().site(&url).start();
    assert_eq!(sidecar.get("/public").verdict(), "200");
    assert_eq!(put_in_chunks(&sidecar, "payload").text(), "payload");
}

#[test]
fn a_reply_is_framed_once_however_often_the_upstream_says_how() {
    let chunks = "2\r\nok\r\n0\r\n\r\n";
    for (framing, body, coding, length) in [
        (
            "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
            chunks,
            vec!["chunked"],
            vec![],
        ),
        ("Transfer-Encoding: Chunked, chunked", chunks, vec!["chunked"], vec![]),
        ("Transfer-Encoding: identity, chunked", chunks, vec!["chunked"], vec![]),
        ("Transfer-Encoding: gzip, chunked", chunks, vec!["gzip, chunked"], vec![]),
        ("Content-Length: 2\r\nContent-Length: 2", "ok", vec![], vec!["2"]),
        ("Content-Length: 2, 2", "ok", vec![], vec!["2"]),
    ] {
        let upstream =
            Server::answering(move |_| Some(format!("HTTP/1.1 200 OK\r\n{framing}\r\n\r\n{body}")));
        let reply = Setup::default().start(&upstream).get("/public").send();
        assert_eq!(reply.all("transfer-encoding"), coding, "{framing}");
        assert_eq!(reply.all("content-length"), length, "{framing}");
        assert_eq!(reply.text(), "ok");
    }
}

#[test]
fn a_transfer_coding_that_the_client_cannot_be_told_of_is_an_error() {
    let reply = "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n2\r\nzz\r\n0\r\n\r\n";
    let sidecar = Setup::default().start(&Server::answering(|_| Some(reply.into())));
    let reply = Http2Client::connect(sidecar.address).get("/public", &[]);
    assert_eq!(reply.verdict(), "502 upstream_unreachable");
    sidecar.process.wait_for_log("Transfer-Encoding");
}

#[test]
fn a_line_of_a_reply_that_is_no_header_is_dropped() {
    let reply =
        "HTTP/1.1 200 OK\r\nX Odd: 1\r\nno colon\r\nX-Good: 2\r\nContent-Length: 2\r\n\r\nok";
    let upstream = Server::answering(|_| Some(reply.into()));
    let reply = Setup::default().start(&upstream).get("/public").send();
    assert_eq!((reply.header("x odd"), reply.header("x-good")), (None, Some("2")));
    assert_eq!(reply.text(), "ok");
}

#[test]
fn the_log_says_what_is_wrong_with_a_reply_or_a_target() {
    let sidecar = Setup::default().start(&Server::answering(|_| Some("ICY 200 OK\r\n\r\n".into())));
    assert_contains(&sidecar.get("/public").send().text(), "reply cannot be passed on");
    sidecar.process.wait_for_log("invalid HTTP version");

    assert_eq!(sidecar.get("/public?q=\"a\"").send().status(), 400);
    sidecar.process.wait_for_log("must be percent-encoded");
}

#[test]
fn one_path_that_answers_in_http_1_0_does_not_limit_the_others() {
    let upstream = Server::answering(|request| match request.target() {
        "/public/cgi" => Some(OK.replace("1.1", "1.0")),
        _ => Some(OK.into()),
    });
    let top = "limits.inspected_body = '1KiB'";
    let sidecar = Setup { top, ..Setup::default() }.start(&upstream);
    assert_eq!(["/public", "/public/cgi"].map(|path| sidecar.get(path).verdict()), ["200"; 2]);
    assert_eq!(put_in_chunks(&sidecar, &"x".repeat(2000)).verdict(), "200");
}
