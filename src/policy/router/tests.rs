use percent_encoding::percent_decode;
use proptest::prelude::*;

use super::*;
use crate::config::Config;

fn config(routes: &[(&str, &str)]) -> Config {
    let tables = routes.iter().map(|(path, rule)| format!("[[route]]\npath = '{path}'\n{rule}\n"));
    Config::for_test(&tables.collect::<String>())
}

fn resolve<'r, 'p>(
    config: &'r Config,
    host: &str,
    method: &str,
    path: &'p str,
) -> Result<Matched<'r, 'p>, Denial> {
    let headers = [(HOST, host.as_bytes().try_into().unwrap())].into_iter().collect();
    config.policy().router.for_host(&headers)?.resolve(&method.parse().unwrap(), path.as_bytes())
}

fn outcome(config: &Config, method: &str, path: &str) -> String {
    outcome_on(config, "localhost", method, path)
}

fn outcome_on(config: &Config, host: &str, method: &str, path: &str) -> String {
    match resolve(config, host, method, path) {
        Ok(matched) => matched.route.name.to_string(),
        Err(denial) => denial.reason.name().to_owned(),
    }
}

const PUBLIC: &str = "public = true";

#[test]
fn the_most_specific_path_wins_in_any_order() {
    let mut routes = [
        ("/{*all}", "scope = 'a'"),
        ("/notes/{*rest}", "scope = 'b'"),
        ("/notes/{id}", "scope = 'c'"),
        ("/notes/new", "scope = 'd'"),
        ("/notes/{id}/tags", "scope = 'e'"),
        ("/", PUBLIC),
    ];
    for _ in 0..2 {
        let config = config(&routes);
        for (path, route) in [
            ("/", "/"),
            ("/other", "/{*all}"),
            ("/notes", "/notes/{*rest}"),
            ("/notes/", "/notes/{*rest}"),
            ("/notes/7", "/notes/{id}"),
            ("/notes/new", "/notes/new"),
            ("/notes/%6Eew", "/notes/new"),
            ("/notes/new/tags", "/notes/{id}/tags"),
            ("/notes/7/8", "/notes/{*rest}"),
        ] {
            assert_eq!(outcome(&config, "GET", path), route, "{path}");
        }
        routes.reverse();
    }
}

#[test]
fn methods_choose_among_routes_and_head_follows_get() {
    let config = config(&[
        ("/docs/{*page}", "public = true\nmethods = ['GET']"),
        ("/docs/{*page}", "scope = 'edit'"),
        ("/call", "scope = 'call'\nmethods = ['POST']"),
    ]);
    assert_eq!(outcome(&config, "HEAD", "/docs/a"), "GET /docs/{*page}");
    assert_eq!(outcome(&config, "PUT", "/docs/a"), "/docs/{*page}");
    assert_eq!(outcome(&config, "GET", "/call"), "no_route");
}

#[test]
fn no_spelling_of_a_guarded_path_falls_to_the_public_route() {
    let config = config(&[
        ("/{*all}", PUBLIC),
        ("/admin/{*rest}", "scope = 'admin'"),
        ("/a/keys", "scope = 'keys'"),
        ("/Reports/", "scope = 'reports'"),
    ]);
    for path in [
        "/public/../admin",
        "/public/%2e%2E/admin",
        "/public/..;/admin",
        "/public/..%2fadmin",
        "/public/%252e%252e/admin",
        "/public/..%20/admin",
        "/./admin",
        "//admin",
        "/%2Fadmin",
        "/admin%2Fusers",
        "/admin%5Cusers",
        "/admin\\users",
        "/admin;v=1/users",
        "/;/admin",
        "/admin%3Bv/users",
        "/ADMIN/users",
        "/%41dmin",
        "/%2561dmin",
        "/admin./users",
        "/admin%20/users",
        "/admin%00",
        "/admin%0a",
        "/admin%3Fx",
        "/admin%23x",
        "/%c0%afadmin",
        "/%u0061dmin",
        "/adm%C4%B1n",
        "/a//keys",
        "/a/keys/",
        "/a/keys//",
        "/a/%E2%84%AAeys",
        "/a;x%2Fy/keys",
        "/reports",
        "/Reports",
        "*",
    ] {
        assert_eq!(outcome(&config, "GET", path), "bad_request", "{path}");
    }
    for path in ["/vhosts/%2F/x", "/a//b", "/x;y=1", "/50%25", "/caf%E9", "/A/B/", "/.well-known/a"]
    {
        assert_eq!(outcome(&config, "GET", path), "/{*all}", "{path}");
    }
}

#[test]
fn an_encoded_slash_does_not_reach_a_path_that_has_no_route() {
    let config = config(&[("/users/{id}", PUBLIC)]);
    assert_eq!(outcome(&config, "GET", "/users/7%2Fsecrets"), "bad_request");
}

#[test]
fn a_parameter_counts_only_if_all_readings_agree() {
    let config = config(&[("/t/{tenant}/{*rest}", PUBLIC)]);
    let param = |path: &str, name| {
        let matched = resolve(&config, "localhost", "GET", path).unwrap();
        matched.param(name).ok().flatten().map(Cow::into_owned)
    };
    assert_eq!(param("/t/a%20b/c/d", "tenant").as_deref(), Some("a b"));
    assert_eq!(param("/t/a/c%2Fd", "rest").as_deref(), Some("c/d"));
    assert_eq!(param("/t/a", "rest").as_deref(), Some(""));
    for path in ["/t/a%2Fb/c", "/t/a;b/c", "/t/a./c", "/t/%2561/c", "/t/%FF/c"] {
        assert_eq!(param(path, "tenant"), None, "{path}");
    }
}

/// A deliberately lenient server: where does it think the path leads?
fn as_served(path: &str, decodings: usize) -> Vec<String> {
    let mut path = path.to_owned();
    for _ in 0..decodings {
        path = percent_decode(path.as_bytes()).decode_utf8_lossy().into_owned();
    }
    let mut stack = Vec::new();
    for segment in path.split(['/', '\\']).map(|part| part.split(';').next().unwrap()) {
        match segment {
            "" | "." => {}
            ".." => drop(stack.pop()),
            name => stack.push(name.to_lowercase()),
        }
    }
    stack
}

#[test]
fn whatever_a_lenient_server_takes_for_admin_is_never_public() {
    let config = config(&[("/{*all}", PUBLIC), ("/admin/{*rest}", "scope = 'admin'")]);
    let pieces =
        &["/", "/", "admin", "ADMIN", "%61dmin", "x", "..", ".", "%2e", "%2F", "%252F", "\\", ";"];
    let paths = prop::collection::vec(prop::sample::select(pieces), 1..7);
    crate::support::seeded::check(4000, paths, |pieces| {
        let path = format!("/{}", pieces.concat());
        let is_admin = (0..3).any(|n| as_served(&path, n).starts_with(&["admin".into()]));
        assert!(!is_admin || outcome(&config, "GET", &path) != "/{*all}", "{path}");
    });
}

#[test]
fn a_suffix_narrows_a_named_segment() {
    let config = config(&[
        ("/{name}/{*rest}", PUBLIC),
        ("/{repo}.git/{*rest}", "scope = 'git'"),
        ("/{repo}.wiki.git/{*rest}", "scope = 'wiki'"),
        ("/own.git/{*rest}", "scope = 'own'"),
    ]);
    for (path, route, repo) in [
        ("/a.b.git/HEAD", "/{repo}.git/{*rest}", Some("a.b")),
        ("/a%2Egit", "/{repo}.git/{*rest}", Some("a")),
        ("/a.wiki.git/HEAD", "/{repo}.wiki.git/{*rest}", Some("a")),
        ("/own.git/HEAD", "/own.git/{*rest}", None),
        ("/.git/HEAD", "/{name}/{*rest}", None),
        ("/agit", "/{name}/{*rest}", None),
    ] {
        let matched = resolve(&config, "localhost", "GET", path).unwrap();
        assert_eq!(&*matched.route.name, route);
        assert_eq!(matched.param("repo").unwrap().as_deref(), repo);
    }
    for path in ["/a.GIT/x", "/a.git./x", "/a.git;v/x", "/a%252Egit/x", "/a.git%20", "/a;.git/x"] {
        assert_eq!(outcome(&config, "GET", path), "bad_request", "{path}");
    }
}

#[test]
fn the_closest_host_wins_and_falls_back_to_the_others() {
    let config = config(&[
        ("/open", PUBLIC),
        ("/{*all}", "scope = 'a'\nhost = ['Wiki.example', '[::1]']"),
        ("/notes", "scope = 'b'\nhost = '*.example'"),
        ("/notes", "scope = 'c'\nhost = '*.wiki.example'"),
    ]);
    let wiki = "wiki.example,[::1]/{*all}";
    for (host, path, route) in [
        ("wiki.example", "/open", wiki),
        ("WIKI.example.:8080", "/notes", wiki),
        ("[0:0::1]:80", "/notes", wiki),
        ("a.b.wiki.example", "/notes", "*.wiki.example/notes"),
        ("xwiki.example", "/notes", "*.example/notes"),
        ("a.wiki.example", "/open", "/open"),
        ("example", "/notes", "no_route"),
    ] {
        assert_eq!(outcome_on(&config, host, "GET", path), route, "{host}");
    }
}

/// The hosts that lenient servers find in a `Host` header.
fn hosts_as_served(value: &str) -> Vec<String> {
    let decoded = percent_decode(value.as_bytes()).decode_utf8_lossy().replace('。', ".");
    let parts = decoded.split(['@', ',', ' ', '/', '\\', ':', ';', '#', '?']);
    parts.map(|part| part.trim_matches('.').to_lowercase()).collect()
}

#[test]
fn whatever_a_lenient_server_takes_for_a_guarded_host_is_never_public() {
    let config = config(&[
        ("/{*all}", PUBLIC),
        ("/{*all}", "scope = 'admin'\nhost = ['admin.example', '127.0.0.1']"),
    ]);
    let pieces = &[
        "admin.example",
        "ADMIN.example",
        "admin%2Eexample",
        "admin。example",
        "x",
        ".",
        ":",
        "80",
        "@",
        ",",
        " ",
        "/",
        "\\",
        ";",
        "#",
        "[",
        "]",
    ];
    let hosts = prop::collection::vec(prop::sample::select(pieces), 1..5);
    crate::support::seeded::check(4000, hosts, |pieces| {
        let host = pieces.concat();
        let is_guarded = hosts_as_served(&host).iter().any(|it| it == "admin.example");
        assert!(!is_guarded || outcome_on(&config, &host, "GET", "/") != "/{*all}", "{host}");
    });
    for host in ["127.1", "0x7f.0.0.1", "2130706433", "127.0.0.01", "0x7f000001", ""] {
        assert_eq!(outcome_on(&config, host, "GET", "/"), "bad_request", "{host}");
    }
}

#[test]
fn no_path_that_is_forwarded_leaves_its_base_path() {
    let config = config(&[(
        "/wiki/{*rest}",
        "public = true\nstrip_prefix = '/wiki'\nupstream = 'http://127.0.0.1:1/app'",
    )]);
    let pieces =
        &["/", "/", "x", "..", ".", "%2e", "%252e", "%2F", "%252F", "\\", "%5C", ";", "%20"];
    let paths = prop::collection::vec(prop::sample::select(pieces), 0..7);
    let forwarded = std::cell::Cell::new(0);
    crate::support::seeded::check(4000, paths, |pieces| {
        let path = format!("/w%69ki{}", pieces.concat());
        let Ok(matched) = resolve(&config, "localhost", "GET", &path) else { return };
        let sent = matched.route.rewrite.as_ref().unwrap().to_upstream(path.as_bytes());
        let sent = String::from_utf8(sent).unwrap();
        assert!((0..3).all(|n| as_served(&sent, n).starts_with(&["app".into()])), "{path}");
        forwarded.set(forwarded.get() + 1);
    });
    assert!(forwarded.get() > 100);
}
