//! `capgate egress`, in front of a real gateway.

use std::net::SocketAddr;

use crate::support::*;

struct Egress {
    address: SocketAddr,
    process: Process,
    site: Site,
}

impl Egress {
    fn start(upstream: impl std::fmt::Display, settings: &str, token: &str) -> Self {
        let site = Site::empty();
        site.write("caller.key", CALLER.seed());
        site.write("token.txt", token);
        site.write(
            "capgate.toml",
            format!("listen = '127.0.0.1:0'\nupstream = 'http://{upstream}'\n{settings}"),
        );
        let process = Process::spawn(site.command(BINARY).arg("egress"));
        let address =
            process.wait_for_log("\"listening\"")["listen"].as_str().unwrap().parse().unwrap();
        Self { address, process, site }
    }

    fn request(&self, method: &str, target: &str) -> Request {
        Request::new(self.address, method, target).host("localhost")
    }

    fn call(&self) -> Request {
        self.request("POST", "/bus/v1/call").json(&query("open"))
    }
}

const SIGNS: &str = "token_file = 'token.txt'\nkey_file = 'caller.key'";

fn token_named(id: &str) -> String {
    MEMBER.token(
        json!({"jti": id, "sub": CALLER.id(), "scope": {"capabilities": ["rag.query", "read"]}}),
    )
}

fn gateway(upstream: &Server) -> Sidecar {
    Setup { issuer: "require_signature = true", ..Setup::default() }.start(upstream)
}

#[test]
fn a_caller_that_knows_nothing_passes_a_gateway_that_wants_a_token_and_a_signature() {
    let upstream = Server::ok();
    let gateway = gateway(&upstream);
    let egress = Egress::start(gateway.address, SIGNS, &token_named("first"));
    let meddling = egress
        .call()
        .token("junk")
        .header("X-HearthNet-Signature", "junk")
        .header("Connection", "X-HearthNet-Token");
    for request in [egress.call(), meddling, egress.request("GET", "/notes?a=1")] {
        assert_eq!(request.verdict(), "200");
    }
    for (text, id) in [
        (format!("\u{feff}{}\r\n", token_named("second")), "second"),
        (String::new(), "second"),
        ("null".into(), "second"),
        (CALLER.seed(), "second"),
    ] {
        egress.site.write("token.txt", text);
        assert_eq!(egress.call().verdict(), "200");
        assert_eq!(upstream.last().header("x-capgate-token-id"), Some(id));
    }
    assert!(!egress.process.log().contains("hntoken://"));
}

#[test]
fn streams_and_websockets_pass_and_a_cut_shows() {
    let upstream = Puppet::new();
    let gateway = gateway(&upstream.server);
    let egress = Egress::start(gateway.address, SIGNS, &token_named("t"));
    let (mut socket, mut peer) = upstream.websocket(egress.request("GET", "/notes"));
    socket.send("ping");
    assert_eq!(peer.bytes(4).unwrap(), b"ping");
    let (mut client, mut server) = upstream.event_stream(egress.call());
    server.send_chunk("data: 1\n\n");
    assert_eq!(client.chunk().unwrap(), b"data: 1\n\n");
    gateway.revoke("token", "t");
    assert_eq!(client.chunk(), None);
}

#[test]
fn a_web_page_and_a_proxy_client_are_refused() {
    let upstream = Server::ok();
    let egress = Egress::start(
        format!("{}/base", upstream.address),
        "token_file = 'token.txt'",
        "opaque-1\n",
    );
    for (request, status) in [
        (egress.call().header("Origin", "https://evil.example"), 403),
        (egress.call().header("Sec-Fetch-Site", "cross-site"), 403),
        (egress.call().host("evil.example"), 403),
        (egress.request("GET", "http://localhost/"), 400),
        (egress.request("GET", "/../other"), 400),
        (egress.request("TRACE", "/"), 405),
    ] {
        assert_eq!(request.send().status(), status);
    }
    assert_eq!(upstream.connections(), 0);
    assert_eq!(egress.request("PUT", "/a").body("text").verdict(), "200");
    let seen = upstream.last();
    assert_eq!((seen.target(), seen.header("authorization")), ("/base/a", Some("Bearer opaque-1")));
}

#[test]
fn a_token_from_the_service_is_renewed_before_it_expires() {
    let service = TokenService::start(&format!(
        "[hearthnet]\ncommunity = '{}'\ncapabilities = ['rag.query']\nmembers = ['{}']\ndefault_ttl = '4s'",
        ROOT.id(),
        CALLER.id()
    ));
    let upstream = Server::ok();
    let site =
        Setup { issuer: "require_signature = true", ..Setup::default() }.site(&upstream.url());
    site.edit(&MEMBER.id(), service.site.run(&["key", "public", "authority.key"]).ok().trim());
    let gateway = site.start();
    let egress = Egress::start(
        gateway.address,
        &format!("authority = '{}'\nkey_file = 'caller.key'", service.url()),
        "",
    );
    let token_in_use = || {
        assert_eq!(egress.call().verdict(), "200");
        upstream.last().header("x-capgate-token-id").unwrap().to_owned()
    };
    let first = token_in_use();
    wait_until("a new token", || token_in_use() != first);
    drop(service);
    wait_until("the outage to show", || {
        egress.call().send().text().contains("the token service gave no token")
    });
}
