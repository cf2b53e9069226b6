//! Headers that make a service act on a second path: WebDAV's `Destination`, and S3's copy source.

use crate::support::*;

const OUT_OF_SCOPE: &str = "403 token_scope_insufficient";
const BAD: &str = "400 bad_request";

const ROUTES: &str = r#"
[[route]]
path = "/dav/{dir}/{*rest}"
scope = "write:{dir}"

[[route]]
path = "/home/{user}/{*rest}"
scope = []
subject = "{user}"

[[route]]
path = "/corpora/{corpus}/{*rest}"
scope = []

[[route]]
path = "/staff/{*rest}"
scope = []
issuers = "idp"

[[route]]
path = "/library/{*rest}"
methods = ["GET", "COPY"]
scope = []

[[route]]
path = "/library/{*rest}"
scope = "librarian"

[[route]]
path = "/trial/{*rest}"
scope = "trial"
mode = "shadow"

[[route]]
path = "/inbox/{*rest}"
scope = []
token_cookie = "session"
"#;

fn site(upstream: &str) -> Site {
    Setup { issuer: &jwt_issuer(), routes: ROUTES, ..Setup::default() }.site(upstream)
}

fn writer() -> String {
    token_with_scope(
        json!({"capabilities": ["write:mine"], "params_constraints": {"corpus": ["a"]}}),
    )
}

fn moving(sidecar: &Sidecar, from: &str, to: &str) -> Request {
    sidecar.request("MOVE", from).header("Destination", to)
}

#[test]
fn the_token_must_cover_the_destination() {
    let upstream = Server::ok();
    let sidecar = site(&upstream.url()).start();
    for method in ["MOVE", "COPY", "BMOVE", "BCOPY"] {
        for (destination, verdict) in [
            ("/dav/mine/b%20c", "200"),
            ("HTTPS://app.test:8443/dav/mine/b", "200"),
            ("/public/b", "200"),
            ("/home/alice/b", "200"),
            ("/corpora/a/b", "200"),
            ("/dav/theirs/b", OUT_OF_SCOPE),
            ("/dav/%74heirs/b", OUT_OF_SCOPE),
            ("http://app.test/dav/theirs/b", OUT_OF_SCOPE),
            ("http://elsewhere.test/dav/theirs/b", OUT_OF_SCOPE),
            ("/home/bob/b", OUT_OF_SCOPE),
            ("/corpora/c/b", OUT_OF_SCOPE),
            ("/library/b", OUT_OF_SCOPE),
            ("/staff/b", "401 token_invalid"),
        ] {
            let request = sidecar.request(method, "/dav/mine/a").header("Destination", destination);
            assert_eq!(request.token(&writer()).verdict(), verdict, "{method} {destination}");
        }
    }
    let copy = sidecar.request("COPY", "/library/a").header("Destination", "/dav/mine/a");
    assert_eq!(copy.token(&writer()).verdict(), "200");
    assert_eq!(upstream.last().header("destination"), Some("/dav/mine/a"));
    let unrelated = sidecar.request("POST", "/dav/mine/a").header("Destination", "a queue");
    assert_eq!(unrelated.token(&writer()).verdict(), "200");
}

#[test]
fn a_destination_that_reads_two_ways_is_refused() {
    let upstream = Server::ok();
    let sidecar = site(&upstream.url()).start();
    for destination in [
        "",
        "b",
        "../theirs/b",
        "/dav/mine/../theirs/b",
        "/dav/mine/%2e%2E/theirs/b",
        "/dav/mine/..%2Ftheirs/b",
        "/dav/mine/b?/../../theirs/b",
        "/dav/mine/b#/../../theirs/b",
        "/dav%2Ftheirs/b",
        "/DAV/theirs/b",
        "//app.test/dav/theirs/b",
        "/\\app.test/dav/theirs/b",
        "/%2Fapp.test/dav/theirs/b",
        "http://app.test?/dav/mine/b",
        "http://app.test%2Fdav%2Ftheirs/dav/mine/b",
        "http://app.test\\dav\\theirs/dav/mine/b",
        "http:///dav/mine/b",
        "file:///dav/mine/b",
    ] {
        let request = moving(&sidecar, "/dav/mine/a", destination).token(&writer());
        assert_eq!(request.verdict(), BAD, "{destination}");
    }
    for second in ["/dav/theirs/b", "/dav/mine/b"] {
        let request = moving(&sidecar, "/dav/mine/a", "/dav/mine/b").header("Destination", second);
        assert_eq!(request.token(&writer()).verdict(), BAD);
    }
    assert!(upstream.seen().is_empty());
}

#[test]
fn a_method_override_brings_the_destination_into_the_decision() {
    let upstream = Server::ok();
    let sidecar = site(&upstream.url()).start();
    for request in [
        sidecar.request("POST", "/dav/mine/a").header("X-HTTP-Method-Override", "move"),
        sidecar.request("POST", "/dav/mine/a?_method=COPY"),
    ] {
        let to = |path| request.clone().header("Destination", path).token(&writer()).verdict();
        assert_eq!([to("/dav/mine/b"), to("/dav/theirs/b")], ["200", OUT_OF_SCOPE]);
    }
}

#[test]
fn a_public_source_needs_a_token_for_a_guarded_destination() {
    let upstream = Server::ok();
    let sidecar = site(&upstream.url()).start();
    assert_eq!(moving(&sidecar, "/public/a", "/public/b").verdict(), "200");
    let request = moving(&sidecar, "/public/a", "/inbox/b");
    assert_eq!(request.verdict(), "401 token_missing");

    let once = token_with_scope(json!({"max_calls_total": 1}));
    assert_eq!(request.header("Cookie", format!("session={once}")).passes(2), 1);
    assert_eq!(upstream.last().header("x-capgate-subject"), Some("alice"));
    assert_eq!(upstream.last().header("cookie"), None);
}

#[test]
fn shadow_mode_opens_no_way_into_an_enforced_destination() {
    let upstream = Server::ok();
    let sidecar = site(&upstream.url()).start();
    let on_trial = token_with_scope(json!({"capabilities": ["trial", "write:mine"]}));
    for (request, verdict) in [
        (moving(&sidecar, "/trial/a", "/trial/b"), "200"),
        (moving(&sidecar, "/trial/a", "/public/b"), "200"),
        (moving(&sidecar, "/trial/a", "/dav/mine/b"), "401 token_missing"),
        (moving(&sidecar, "/trial/a", "/dav/mine/b").token(&on_trial), "200"),
        (moving(&sidecar, "/trial/a", "/dav/theirs/b").token(&on_trial), OUT_OF_SCOPE),
        (moving(&sidecar, "/trial/a", "/trial/../dav/theirs/b"), BAD),
        (moving(&sidecar, "/dav/mine/a", "/trial/b").token(&writer()), "200"),
        (moving(&sidecar, "/dav/theirs/a", "/trial/b").token(&writer()), OUT_OF_SCOPE),
    ] {
        assert_eq!(request.verdict(), verdict, "{}", String::from_utf8_lossy(&request.bytes()));
    }
}

#[test]
fn explain_and_test_judge_the_destination() {
    let site = site("http://127.0.0.1:9");
    let line = "--method MOVE --path /dav/mine/a -HDestination:/dav/theirs/b";
    let explained = site.explain(&writer(), &words(line));
    assert_eq!(explained["reason"], "token_scope_insufficient");
    assert_contains(&explained.to_string(), "in the destination header");

    let case = "method = 'COPY'\npath = '/public/a'\nheaders.Destination = '/dav/mine/b'";
    site.write("cases.toml", format!("[[case]]\n{case}\nexpect = 'token_missing'"));
    assert_contains(&site.run(&["test", "cases.toml"]).ok(), "1 passed");
}

#[test]
fn the_token_must_cover_the_source_of_an_s3_copy() {
    let upstream = Server::ok();
    let sidecar = site(&upstream.url()).start();
    for (source, verdict) in [
        ("/dav/mine/a?versionId=1", "200"),
        ("library/a", "200"),
        ("/dav/theirs/a", OUT_OF_SCOPE),
        ("dav/theirs/a", OUT_OF_SCOPE),
        ("dav/mine/../theirs/a", BAD),
    ] {
        let request = sidecar.request("PUT", "/dav/mine/b").header("X-Amz-Copy-Source", source);
        assert_eq!(request.token(&writer()).verdict(), verdict, "{source}");
    }
}

#[test]
#[ignore = "needs nginx"]
fn a_real_webdav_server_writes_only_where_the_token_may() {
    let ports = Ports::reserve();
    let address = format!("127.0.0.1:{}", ports.nth(0));
    let site = site(&format!("http://{address}"));
    for folder in ["mine", "theirs"] {
        std::fs::create_dir_all(site.path(&format!("files/dav/{folder}"))).unwrap();
        site.write(&format!("files/dav/{folder}/a"), folder);
    }
    let server = format!("server {{ listen {address}; root files; dav_methods PUT COPY MOVE; }}");
    let start = "daemon off; master_process off; pid pid; events {}";
    site.write("dav.conf", format!("{start} http {{ access_log off; {server} }}"));
    let mut nginx = site.command("nginx");
    let _nginx = Process::spawn(nginx.args(words("-e stderr -c dav.conf -p")).arg(site.path("")));
    wait_until("nginx", || std::net::TcpStream::connect(&address).is_ok());

    let sidecar = site.start();
    let send = |method, destination| {
        let request = sidecar.request(method, "/dav/mine/a").header("Destination", destination);
        request.token(&writer()).send().status()
    };
    for method in ["COPY", "MOVE"] {
        for destination in [
            "/dav/theirs/a",
            "/dav/%74heirs/a",
            "/dav//theirs/a",
            "/dav%2Ftheirs%2Fa",
            "http://app.test/dav/theirs/a",
            "http://app.test?/dav/theirs/a",
        ] {
            assert!(matches!(send(method, destination), 400 | 403), "{method} {destination}");
            assert_eq!(site.read("files/dav/theirs/a"), "theirs");
        }
    }
    assert_eq!(send("COPY", "/dav/mine/b"), 204);
    assert_eq!(send("MOVE", "http://app.test/dav/mine/c"), 204);
    assert_eq!([site.read("files/dav/mine/b"), site.read("files/dav/mine/c")], ["mine"; 2]);
}
