//! Headers from claims, and the service's own credential.

use crate::support::*;

const SECRET: &str = "s3cret-of-the-service";

const HEADERS: &str = r#"
upstream_basic = { user = "svc", password_file = "secret" }

[upstream_headers]
X-WEBAUTH-USER = "{claim:/email}"
X-Groups = "{claim:/groups}"
X-Who = "{issuer}/{subject} {{1}}"
X-Api-Key = "key {file:secret}"
"#;

const ROUTES: &str = r#"
[[route]]
path = "/{*rest}"
scope = "read"

[[route]]
path = "/public"
public = true

[[route]]
path = "/optional"
scope = "read"
optional = true

[[route]]
path = "/status"
public = true
upstream_headers = { X-Status-Key = "{file:secret}" }

[[route]]
path = "/trial"
scope = "read"
mode = "shadow"

[[route]]
path = "/plain"
scope = "read"
upstream_headers = { x-api-key = "", X-Groups = "{claim:/a~1b/1}" }
"#;

fn site(upstream: &Server, top: &str, more_routes: &str) -> Site {
    let site =
        jwt_site(&upstream.url(), &format!("{top}\n{HEADERS}"), &format!("{ROUTES}{more_routes}"));
    site.write("secret", format!("{SECRET}\r\n"));
    site
}

fn ana() -> String {
    jwt(json!({"email": "ana@example.org", "groups": ["ops", 7, true], "a/b": ["x", "y"]}))
}

fn has_a_secret(message: &Message) -> bool {
    ["authorization", "x-api-key", "x-status-key"].iter().any(|name| message.header(name).is_some())
}

#[test]
fn the_service_gets_the_claims_and_its_own_password_and_no_copy_of_the_clients() {
    let upstream = Server::ok();
    let sidecar = site(&upstream, "", "").start();
    let forging = |path| {
        let request =
            sidecar.get(path).header("X-WEBAUTH-USER", "root").header("x_webauth.user", "root");
        request
            .header("X-Api-Key", "mine")
            .header("X-Status-Key", "mine")
            .header("Connection", "X-Who")
    };
    assert_eq!(forging("/a").bearer(&ana()).verdict(), "200");
    let seen = upstream.last();
    assert_eq!(seen.all("x-webauth-user"), ["ana@example.org"]);
    assert_eq!(seen.all("x-groups"), ["ops,7,true"]);
    assert_eq!(seen.all("x-who"), ["idp/alice {1}"]);
    assert_eq!(seen.all("x-api-key"), [format!("key {SECRET}")]);
    assert_eq!(seen.all("authorization"), [basic("svc", SECRET)]);
    assert_eq!([seen.header("x_webauth.user"), seen.header("x-status-key")], [None; 2]);

    for request in [forging("/a").bearer(&jwt(json!({}))), forging("/public"), forging("/optional")]
    {
        assert_eq!(request.verdict(), "200");
        let seen = upstream.last();
        assert_eq!([seen.header("x-webauth-user"), seen.header("x_webauth.user")], [None; 2]);
    }
    forging("/plain").bearer(&ana()).send();
    assert_eq!(
        [upstream.last().header("x-api-key"), upstream.last().header("x-groups")],
        [None, Some("y")]
    );
}

#[test]
fn a_claim_cannot_end_a_line_or_add_a_list_item() {
    let upstream = Server::ok();
    let sidecar = site(&upstream, "", "").start();
    for (claim, sent) in [
        (json!("a\r\nX-Admin: 1"), Some("a%0D%0AX-Admin: 1")),
        (json!("ops,admins"), Some("ops%2Cadmins")),
        (json!(["a;b", "", "\"c", ["d"]]), Some("a%3Bb,%22c")),
        (json!(" admins "), Some("%20admins%20")),
        (json!("50% Zoë"), Some("50%25 Zo%C3%AB")),
        (json!({"admin": {"org": "1"}, "viewer": {}}), Some("admin,viewer")),
        (json!([]), None),
        (json!(""), None),
    ] {
        assert_eq!(sidecar.verdict(&jwt(json!({"groups": claim}))), "200");
        assert_eq!(upstream.last().header("x-groups"), sent);
    }
}

#[test]
fn a_client_cannot_send_one_of_our_headers_as_a_trailer() {
    let upstream = Puppet::new();
    let sidecar = site(&upstream.server, "", "").start();
    let request =
        sidecar.request("POST", "/a").bearer(&ana()).header("Transfer-Encoding", "chunked");
    let mut client = request.header("Trailer", "X-Webauth-User, X-Sum").open();
    client.send_chunk("a").send("0\r\nX-Webauth-User: root\r\nX-Sum: 1\r\n\r\n");
    let mut server = upstream.accept();
    server.head().unwrap();
    let lines = std::io::BufRead::lines(&mut server.0).map(|line| line.unwrap().to_lowercase());
    let trailers: Vec<_> = lines.take_while(|line| !line.is_empty()).skip(3).collect();
    assert_eq!(trailers, ["x-sum: 1"]);
}

#[test]
fn a_secret_goes_only_with_an_admitted_token_or_where_a_public_route_states_it() {
    let upstream = Server::ok();
    let other = Server::ok();
    let route = format!("[[route]]\npath = '/other'\nscope = 'read'\nupstream = '{}'", other.url());
    let sidecar = site(&upstream, "", &route).start();
    let token = ana();
    for request in [
        sidecar.get("/public"),
        sidecar.get("/optional"),
        sidecar.get("/trial"),
        sidecar.request("TRACE", "/a").bearer(&token),
        sidecar.request("TRACK", "/a").bearer(&token),
        sidecar.request("TRACE", "/status"),
        sidecar.request("POST", "/a").bearer(&token).header("X-HTTP-Method-Override", "trace"),
        sidecar.request("POST", "/a?_method=TRACE").bearer(&token),
    ] {
        assert_eq!(request.verdict(), "200");
        assert!(!has_a_secret(&upstream.last()), "{}", upstream.last().target());
    }
    sidecar.get("/status").send();
    assert_eq!(upstream.last().header("x-status-key"), Some(SECRET));
    assert_eq!(upstream.last().header("x-api-key"), None);

    assert_eq!(sidecar.get("/other").bearer(&token).verdict(), "200");
    assert!(!has_a_secret(&other.last()));
    assert_eq!(other.last().header("x-webauth-user"), Some("ana@example.org"));
    // Another spelling must not fetch the path with the catch-all's secret.
    assert_eq!(sidecar.get("/PLAIN").bearer(&token).verdict(), "400 bad_request");
}

#[test]
fn in_shadow_mode_a_client_keeps_the_services_password_and_cannot_name_a_user() {
    let upstream = Server::ok();
    let sidecar = site(&upstream, "token_basic = true\ntoken_header = 'X-Api-Key'", "").start();
    let request = sidecar.get("/trial").basic("svc", "old").header("X-Api-Key", "old");
    assert_eq!(request.header("X-WEBAUTH-USER", "root").verdict(), "200");
    let seen = upstream.last();
    assert_eq!(seen.all("authorization"), [basic("svc", "old")]);
    assert_eq!((seen.all("x-api-key"), seen.header("x-webauth-user")), (vec!["old"], None));
}

#[test]
fn a_secret_reloads_and_shows_nowhere() {
    let upstream = Server::ok();
    let site = site(&upstream, "access_log = true\naudit.allowed = true", "");
    let sidecar = site.start();
    let token = ana();
    sidecar.verdict(&token);
    site.write("secret", format!("{SECRET}\nand a second line"));
    sidecar.process.wait_for_log("more than one line");
    site.write("secret", "next");
    wait_until("the new secret", || {
        sidecar.verdict(&token);
        upstream.last().header("x-api-key") == Some("key next")
    });
    site.write("secret", SECRET);

    let explained = site.run(&["explain", "--token", &token, "--path", "/a"]).ok();
    for line in ["GET /a", "x-webauth-user: ana@example.org", "x-api-key: key <secret>"] {
        assert_contains(&explained, line);
    }
    site.write(
        "cases.toml",
        format!(
            "[[case]]\npath = '/a'\ntoken = '{token}'\nexpect = 'allow'\nupstream_target = '/a'\n\
             upstream_headers = {{ X-Groups = 'ops,7,true', X-Status-Key = '' }}\n\
             [[case]]\npath = '/public'\nexpect = 'allow'\nupstream_headers = {{ X-Groups = 'ops' }}"
        ),
    );
    let tested = site.run(&["test", "cases.toml"]).stdout;
    for line in ["authorization: Basic <secret>", "X-Groups to be \"ops\"", "1 passed, 1 failed"] {
        assert_contains(&tested, line);
    }
    let json = site.explain(&token, &["--path", "/a"]).to_string();
    let records = all_text_under(&site.path("state")) + &sidecar.status().to_string();
    for text in [explained, tested, json, records, sidecar.process.log()] {
        assert!(!text.contains(SECRET) && !text.contains(&basic("svc", SECRET)[6..]), "{text}");
    }
}

#[test]
fn a_secret_can_come_from_the_environment() {
    let upstream = Server::ok();
    let site = site(&upstream, "", "");
    site.edit("key {file:secret}", "{env:SERVICE_KEY}");
    assert_contains(&site.run(&["check"]).fails(2), "SERVICE_KEY is not set");
    let sidecar = site.spawn(site.command(BINARY).arg("run").env("SERVICE_KEY", "abc")).ready();
    sidecar.verdict(&ana());
    assert_eq!(upstream.last().header("x-api-key"), Some("abc"));
}

#[test]
fn every_format_has_claims_to_point_at() {
    let upstream = Server::ok();
    let top = "[upstream_headers]\nX-Scopes = '{claim:/scope/capabilities}'";
    Setup { top, ..Setup::default() }.start(&upstream).verdict(&token());
    assert_eq!(upstream.last().header("x-scopes"), Some("read,rag.query@1.2"));

    let issuer = format!(
        "[[issuer]]\nname = 'a'\nformat = 'agentid'\naudience = 'p'\nkeys = '{}'",
        MEMBER.id()
    );
    let top = "[upstream_headers]\nX-Project = '{claim:/audiences}'";
    let sidecar = Setup { top, issuer: &issuer, ..Setup::default() }.start(&upstream);
    sidecar.site.write("key", MEMBER.seed());
    sidecar.verdict(
        &sidecar.site.mint("--format agentid --key key --subject bo --audience p --scope read"),
    );
    assert_eq!(upstream.last().header("x-project"), Some("p"));
}

#[test]
fn forward_auth_returns_every_claim_header_and_no_secret() {
    let site =
        site(&Server::ok(), "forward_auth = { listen = '127.0.0.1:0', proxy = 'envoy' }", "");
    let sidecar = site.start();
    let port = sidecar.process.wait_for_log("\"listening\"")["forward_auth"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    let ask = |path| Request::new(port, "GET", path);
    for (request, user) in [
        (ask("/a").bearer(&ana()), "ana@example.org"),
        (ask("/a").bearer(&jwt(json!({}))), ""),
        (ask("/status").header("X-WEBAUTH-USER", "root"), ""),
    ] {
        let reply = request.send();
        assert_eq!((reply.status(), reply.all("x-webauth-user")), (200, vec![user]));
        assert!(!has_a_secret(&reply));
    }
    assert_eq!(ask("/public").header("X_WEBAUTH_USER", "root").verdict(), "400 bad_request");
    assert_contains(&site.run(&["check"]).stderr, "forward auth returns no secret");
}

#[test]
fn a_header_that_cannot_work_is_refused_with_its_cause() {
    for (header, cause) in [
        ("Host = 'a'", "rewrite_host"),
        ("Content-Length = '1'", "frames the body"),
        ("X-Capgate-Subject = 'a'", "sets X-Capgate-Subject itself"),
        ("A = '{claim:email}'", "JSON Pointer"),
        ("A = '{email}'", "{claim:/pointer}"),
        ("A = '{file:absent}'", "cannot read"),
        ("A = \"a\\r\\nB: c\"", "line break"),
        ("A-B = 'a'\nA_B = 'b'", "the same header"),
    ] {
        let top = format!("[upstream_headers]\n{header}");
        let site = jwt_site("http://127.0.0.1:1", &top, "[[route]]\npath = '/'\nscope = []");
        assert_contains(&site.run(&["check"]).fails(2), cause);
    }
}
