//! Routes by host, and services that live under another path or name than their callers use.

use crate::support::*;

/// Redirects to whatever the request's `X-Go` holds, with `UPSTREAM` standing for its `Host`.
fn redirecting() -> Server {
    Server::answering(|request| {
        let to = request.header("x-go").unwrap_or("/").replace("UPSTREAM", request.header("host")?);
        Some(format!(
            "HTTP/1.1 302 Found\r\nLocation: {to}\r\nSet-Cookie: a=1; Path=/app; Secure\r\n\
             Set-Cookie: b=2; Path=/\r\nContent-Length: 0\r\n\r\n"
        ))
    })
}

const WIKI: &str = "[[route]]\npath = '/wiki/{*rest}'\nstrip_prefix = '/wiki'\npublic = true\n";

#[test]
fn a_prefix_gives_way_to_the_base_path_and_the_host_to_the_upstreams() {
    let upstream = Server::ok();
    let routes =
        format!("{WIKI}[[route]]\npath = '/named'\npublic = true\nrewrite_host = 'app.internal'");
    let sidecar =
        jwt_site(&format!("{}/app/", upstream.url()), "rewrite_host = true", &routes).start();
    for (asked, got) in [
        ("/wiki", "/app"),
        ("/wiki/", "/app/"),
        ("/wiki?", "/app?"),
        ("/w%69ki/a%2Fb?c=/wiki&&d", "/app/a%2Fb?c=/wiki&&d"),
    ] {
        let request =
            sidecar.get(asked).host("public.example").header("X-Forwarded-Prefix", "/forged");
        assert_eq!(request.header("X-Original-URL", asked).verdict(), "200");
        let seen = upstream.last();
        assert_eq!(seen.target(), got);
        assert_eq!(seen.all("host"), [upstream.address.to_string()]);
        assert_eq!(seen.all("x-forwarded-host"), ["public.example"]);
        assert_eq!(seen.all("x-forwarded-prefix"), ["/wiki"]);
        assert_eq!(seen.header("x-original-url"), None);
    }
    sidecar.get("/named").send();
    assert_eq!(
        (upstream.last().target(), upstream.last().all("host")),
        ("/app/named", vec!["app.internal"])
    );
}

#[test]
fn a_location_that_points_at_the_upstream_is_mapped_back() {
    let upstream = redirecting();
    let routes = format!(
        "{WIKI}rewrite_host = true\n[[route]]\npath = '/{{*rest}}'\npublic = true\n\
         [[route]]\npath = '/prom/{{*rest}}'\npublic = true\nstrip_prefix = '/prom'\nupstream = '{}'",
        upstream.url()
    );
    let sidecar = jwt_site(&format!("{}/app", upstream.url()), "", &routes).start();
    for (path, given, mapped) in [
        ("/wiki/a", "/app/login?next=/app#x", "/wiki/login?next=/app#x"),
        ("/wiki/a", "http://UPSTREAM/app/", "/wiki/"),
        ("/wiki/a", "//UPSTREAM/app?a", "/wiki?a"),
        ("/wiki/a", "https://public.example/app/b", "https://public.example/wiki/b"),
        ("/wiki/a", "https://id.example/app/b", "https://id.example/app/b"),
        ("/wiki/a", "/application", "/application"),
        ("/wiki/a", "b/c", "b/c"),
        ("/a", "/app", "/"),
        ("/a", "/app//elsewhere.example", "/.//elsewhere.example"),
        ("/prom/", "/graph", "/prom/graph"),
        ("/prom/", "/prom/graph", "/prom/graph"),
        ("/prom/prom/a", "/prom/b", "/prom/prom/b"),
    ] {
        let reply = sidecar.get(path).host("public.example").header("X-Go", given).send();
        assert_eq!(reply.header("location"), Some(mapped), "{path} {given}");
    }
    let as_nginx = format!("http://public.example:{}/app/d/", upstream.address.port());
    let reply = sidecar.get("/d").host("public.example:8080").header("X-Go", as_nginx).send();
    assert_eq!(reply.header("location"), Some("/d/"));
    let reply = sidecar.get("/wiki/a").send();
    assert_eq!(reply.all("set-cookie"), ["a=1; Path=/wiki; Secure", "b=2; Path=/"]);
}

#[test]
fn no_path_leaves_the_base_path_even_in_shadow_mode() {
    let upstream = Server::ok();
    let route = WIKI.replace("public = true", "scope = 'read'");
    let sidecar = jwt_site(&format!("{}/app", upstream.url()), "mode = 'shadow'", &route).start();
    for path in
        ["/wiki/../x", "/wiki/%2e%2e/x", "/wiki/..;/x", "/%252e%252e/x", "/wiki/a\\..\\..\\x"]
    {
        assert_eq!(sidecar.get(path).verdict(), "400 bad_request", "{path}");
    }
    let moving = sidecar.request("MOVE", "/wiki/a").header("Destination", "/wiki/../x");
    assert_eq!(moving.verdict(), "400 bad_request");
    assert!(upstream.seen().is_empty());
    assert_eq!(sidecar.get("/unrouted").verdict(), "200");
    assert_eq!(upstream.last().target(), "/app/unrouted");
}

#[test]
fn shadow_mode_opens_no_second_way_to_an_enforced_route() {
    for route in
        ["path = '/wiki/admin'\nstrip_prefix = '/wiki'", "path = '/admin'\nhost = 'a.example'"]
    {
        let route = format!("[[route]]\nscope = 'admin'\nmode = 'enforce'\n{route}");
        let sidecar = jwt_site(&Server::ok().url(), "mode = 'shadow'", &route).start();
        assert_eq!(sidecar.get("/admin").verdict(), "404 no_route");
    }
}

#[test]
fn a_destination_in_shadow_mode_cannot_be_mapped_onto_an_enforced_route() {
    let routes = "[[route]]\npath = '/admin/{*rest}'\nscope = 'admin'\nmode = 'enforce'\n\
                  [[route]]\npath = '/w/files/{*rest}'\nscope = []\nstrip_prefix = '/w'";
    let sidecar = jwt_site(&Server::ok().url(), "mode = 'shadow'", routes).start();
    let moving = sidecar.request("MOVE", "/w/files/a").header("Destination", "/w/admin/x");
    assert_eq!(moving.verdict(), "400 bad_request");
}

#[test]
fn what_follows_a_prefix_cannot_name_a_host() {
    let sidecar = jwt_site(&Server::ok().url(), "", WIKI).start();
    for path in ["/wiki//host/admin", "/wiki/%2Fhost/admin", "/wiki/\\host/admin"] {
        assert_eq!(sidecar.get(path).verdict(), "400 bad_request", "{path}");
    }
}

#[test]
fn a_destination_is_mapped_as_the_path_is() {
    let upstream = Server::ok();
    let routes = format!("{WIKI}host = 'a.example'\n[[route]]\npath = '/other'\npublic = true");
    let sidecar =
        jwt_site(&format!("{}/app", upstream.url()), "rewrite_host = 'dav'", &routes).start();
    let moving =
        |to| sidecar.request("MOVE", "/wiki/a").host("a.example").header("Destination", to);
    for (to, mapped) in
        [("/wiki/b", "/app/b"), ("https://A.example:8443/wiki/b", "http://dav/app/b")]
    {
        assert_eq!(moving(to).verdict(), "200");
        assert_eq!(upstream.last().header("destination"), Some(mapped));
    }
    sidecar.request("POST", "/other").header("Destination", "Paris").send();
    assert_eq!(upstream.last().header("destination"), Some("Paris"));
    for to in ["/other", "http://b.example/wiki/b"] {
        assert_eq!(moving(to).verdict(), "400 bad_request");
    }
}

fn two_hosts(wiki: &Server, top: &str) -> Site {
    let routes = format!(
        "[[route]]\nhost = ['wiki.example', '*.wiki.example']\npath = '/{{*rest}}'\nscope = 'read'\n\
         upstream = '{}'\n[[route]]\npath = '/{{*rest}}'\npublic = true",
        wiki.url()
    );
    jwt_site(&Server::ok().url(), top, &routes)
}

#[test]
fn two_services_are_told_apart_by_host_however_it_is_sent() {
    let wiki = Server::ok();
    let sidecar = two_hosts(&wiki, "").start();
    for (host, verdict) in [
        ("wiki.example", "401 token_missing"),
        ("A.Wiki.Example.:8080", "401 token_missing"),
        ("other.example", "200"),
        ("wiki.example..", "400 bad_request"),
        ("other.example, wiki.example", "400 bad_request"),
    ] {
        assert_eq!(sidecar.get("/").host(host).verdict(), verdict, "{host}");
    }
    let absolute = sidecar.get("http://wiki.example/a").host("other.example");
    assert_eq!(absolute.verdict(), "401 token_missing");
    assert_eq!(absolute.bearer(&jwt(json!({}))).verdict(), "200");
    assert_eq!(wiki.last().all("host"), ["wiki.example"]);
    let mut bare = Wire::connect(sidecar.address);
    assert_eq!(bare.send("GET / HTTP/1.0\r\n\r\n").message().unwrap().status(), 400);
}

#[test]
fn a_reload_judges_an_open_request_by_its_host() {
    let upstream = Puppet::new();
    let sidecar = two_hosts(&upstream.server, "").start();
    let open = |host, scope| {
        upstream.event_stream(sidecar.get("/").host(host).bearer(&jwt(json!({"scope": scope}))))
    };
    let (mut kept, mut kept_server) = open("wiki.example", "read more");
    let (mut cut, _server) = open("a.wiki.example", "read");
    sidecar.site.edit("scope = 'read'", "scope = 'more'");
    assert!(cut.is_reset());
    kept_server.send_chunk("still here");
    assert_eq!(kept.chunk().unwrap(), b"still here");
}

#[test]
fn forward_auth_takes_the_host_from_the_proxy_that_asks() {
    let site = two_hosts(&Server::ok(), "forward_auth = { listen = '127.0.0.1:0' }");
    assert_contains(&site.run(&["check"]).fails(2), "set `proxy`");
    site.edit(":0' }", ":0', proxy = 'caddy' }");
    let sidecar = site.start();
    let port = sidecar.process.wait_for_log("\"listening\"")["forward_auth"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    let ask = || {
        Request::new(port, "GET", "/")
            .header("X-Forwarded-Method", "GET")
            .header("X-Forwarded-Uri", "/")
    };
    assert_eq!(ask().verdict(), "400 bad_request");
    assert_eq!(ask().header("X-Forwarded-Host", "wiki.example").verdict(), "401 token_missing");
    assert_eq!(ask().host("wiki.example").header("X-Forwarded-Host", "b.example").verdict(), "200");
}

#[test]
fn check_notes_two_rules_for_one_path_of_an_upstream() {
    let guarded = "[[route]]\npath = '/admin/{*rest}'\nscope = 'admin'\n";
    for (second, is_noted) in [
        ("path = '/admin/users'\nhost = 'a.example'", true),
        ("path = '/open/{*rest}'\nstrip_prefix = '/open'", true),
        ("path = '/{*rest}'\nupstream = 'http://localhost:1/admin'", true),
        ("path = '/docs'\nhost = 'a.example'", false),
        ("path = '/admin/users'\nhost = 'a.example'\nupstream = 'http://127.0.0.1:2'", false),
        ("path = '/admin/users'", false),
    ] {
        let site = jwt_site(
            "http://127.0.0.1:1",
            "",
            &format!("{guarded}[[route]]\nscope = []\n{second}"),
        );
        let output = site.run(&["check", "--strict"]);
        assert_eq!(
            (output.code, output.stderr.contains("the same path")),
            (0, is_noted),
            "{second}"
        );
    }
}

#[test]
fn a_host_or_prefix_that_cannot_work_is_refused_with_its_cause() {
    for (route, cause) in [
        ("path = '/'\nhost = 'https://a.example'", "no scheme or port"),
        ("path = '/'\nhost = 'a.example:80'", "no scheme or port"),
        ("path = '/{*rest}'\nstrip_prefix = '/wiki'", "does not start with \"/wiki\""),
        ("path = '/'\nupstream = 'http://127.0.0.1:1/a/../b'", "base path"),
        ("path = '/'\nupstream = 'http://127.0.0.1:1/a?b'", "no query"),
        ("path = '/'\nrewrite_host = 7", "true, false, or a host"),
        ("path = '/{*rest}.git'", "nothing can follow"),
        ("path = '/v{n}'", "at its start"),
    ] {
        let site = jwt_site("http://127.0.0.1:1", "", &format!("[[route]]\nscope = []\n{route}"));
        assert_contains(&site.run(&["check"]).fails(2), cause);
    }
}

#[test]
fn a_value_with_colons_can_end_a_scope_in_every_format() {
    let issuers = ["agentid", "agentwrit", "hearthnet"].map(|format| {
        let audience = if format == "hearthnet" { ROOT.id() } else { "p".into() };
        format!("[[issuer]]\nname = '{format}'\nformat = '{format}'\naudience = '{audience}'\nkeys = '{}'\n", MEMBER.id())
    });
    let route = "[[route]]\npath = '/chat'\nscope = 'model:{*body:/model}'";
    let site = jwt_site("http://127.0.0.1:1", "", &(issuers.concat() + route));
    site.write("key", MEMBER.seed());
    let allows = |token: &str, model: &str| {
        let body = json!({"model": model}).to_string();
        site.explain(token, &["--method", "POST", "--path", "/chat", "--body", &body])["allow"]
            == true
    };
    let mint = |format: &str, scope: &str| {
        let iss = if format == "jwt" { format!("--iss {ISS}") } else { String::new() };
        site.mint(&format!("--format {format} {iss} --key key --subject bo --scope {scope}"))
    };
    for format in ["jwt", "agentid", "agentwrit", "hearthnet"] {
        let token = mint(format, "model:llama3:8b");
        assert!(allows(&token, "llama3:8b"), "{format}");
        for other in ["llama3:70b", "llama3", "llama3:*", "*", "llama3:8b:x", "llama3:8b@1.0"] {
            assert!(!allows(&token, other), "{format} {other}");
        }
    }
    assert!(allows(&mint("agentid", "model:*"), "llama3:8b"));
    site.edit("{*body:/model}", "{*body:/model}:use");
    assert_contains(&site.run(&["check"]).fails(2), "must come last");
}
