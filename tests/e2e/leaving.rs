//! How a sidecar moves its clients to other replicas: before a pod stops, and once its app has gone.
//! Whenever it means to close a connection, the reply says so.

use crate::support::*;

const REQUEST: &str = "GET /open HTTP/1.1\r\nHost: a\r\n\r\n";

fn start(upstream: &str, top: &str) -> Sidecar {
    let site = Site::serving(upstream, "[[route]]\npath = '/open'\npublic = true");
    site.write("capgate.toml", format!("{top}\n{}", site.read("capgate.toml")));
    site.start()
}

#[test]
fn a_connection_ends_once_the_app_cannot_be_reached() {
    let dead = DeadPort::new();
    let sidecar = start(&dead.url(), "");
    let mut client = Wire::connect(sidecar.address);
    let reply = client.send(REQUEST).message().unwrap();
    assert_eq!((reply.status(), reply.header("connection")), (502, Some("close")));
    assert!(client.closes());

    let mut client = Http2Client::connect(sidecar.address);
    assert_eq!(client.get("/open", &[]).status(), 502);
    wait_until("a GOAWAY", || client.is_closed());
    assert_eq!(sidecar.admin("GET", "/prestop").send().status(), 404);
}

#[test]
fn during_the_pre_stop_hook_each_reply_ends_its_connection() {
    let upstream = Server::ok();
    let sidecar = start(&upstream.url(), "pre_stop_delay = '10m'");
    let mut client = Wire::connect(sidecar.address);
    assert_eq!(client.send(REQUEST).message().unwrap().header("connection"), None);
    let _hook = sidecar.admin("GET", "/prestop").open();
    wait_until("the last reply", || {
        let reply = client.send(REQUEST).message().unwrap();
        assert_eq!(reply.status(), 200);
        reply.header("connection") == Some("close")
    });
    assert!(client.closes());
}

#[test]
fn quiet_connections_are_closed_as_the_hook_ends_and_new_ones_are_kept_again() {
    let upstream = Server::ok();
    let sidecar = start(&upstream.url(), "pre_stop_delay = '10ms'");
    let mut quiet = Wire::connect(sidecar.address);
    quiet.send(REQUEST).message().unwrap();
    assert_eq!(sidecar.admin("GET", "/prestop").send().status(), 200);
    assert!(quiet.closes());
    wait_until("a connection to be kept", || {
        let mut client = Wire::connect(sidecar.address);
        (0..2).all(|_| client.try_send(REQUEST).is_ok() && client.message().is_some())
    });
}

#[test]
fn a_refusal_says_that_the_connection_ends_if_the_body_has_not_come() {
    let dead = DeadPort::new();
    let sidecar = start(&dead.url(), "");
    let mut client = Wire::connect(sidecar.address);
    let head = "POST /closed HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n";
    assert_eq!(client.send(format!("{head}{{}}")).message().unwrap().header("connection"), None);
    assert_eq!(client.send(head).message().unwrap().header("connection"), Some("close"));
    assert!(client.closes());
}
