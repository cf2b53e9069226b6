//! Clients that cannot send `Authorization: Bearer`, and routes on which a token is optional.

use crate::support::*;

const ROUTES: &str = "
[[route]]
path = '/{*rest}'
scope = 'read'

[[route]]
path = '/public'
public = true
";

#[test]
fn a_token_may_be_the_password_or_a_user_name_that_has_none() {
    let upstream = Server::ok();
    let sidecar = Setup { top: "token_basic = true", issuer: &jwt_issuer(), ..Setup::default() }
        .start(&upstream);
    for token in [jwt(json!({})), token()] {
        for (user, password) in [("x", &*token), ("", &token), (&token, "")] {
            assert_eq!(sidecar.get("/a").basic(user, password).verdict(), "200");
            assert_eq!(upstream.last().header("authorization"), None);
        }
        assert_eq!(sidecar.verdict(&token), "200");
    }
    let expired = MEMBER.token(json!({"iat": now() - 200, "exp": now() - 100}));
    for (request, verdict) in [
        (sidecar.get("/a"), "401 token_missing"),
        (sidecar.get("/a").basic("", ""), "401 token_missing"),
        (sidecar.get("/a").basic("x", "hunter2"), "401 token_malformed"),
        (sidecar.get("/a").header("Authorization", "Basic !"), "401 token_malformed"),
        (sidecar.get("/a").basic("x", &expired), "401 token_expired"),
    ] {
        let reply = request.send();
        assert_eq!(reply.verdict(), verdict);
        let schemes: Vec<_> = reply.all("www-authenticate").iter().map(|it| words(it)[0]).collect();
        assert_eq!(schemes, ["Basic", "Bearer"]);
    }
    let forbidden = sidecar.get("/a").basic("x", &jwt(json!({"scope": "other"}))).send();
    assert_eq!((forbidden.status(), forbidden.all("www-authenticate").len()), (403, 1));

    assert_eq!(sidecar.get("/public/a").basic("x", &jwt(json!({}))).verdict(), "200");
    assert_eq!(upstream.last().header("authorization"), None);
}

#[test]
fn a_route_takes_the_schemes_and_the_header_that_it_or_the_top_level_names() {
    let upstream = Server::ok();
    let top = "token_scheme = ['token', 'Key']\ntoken_header = 'Cf-Access-Jwt-Assertion'";
    let routes = format!(
        "{ROUTES}[[route]]\npath = '/raw'\nscope = 'read'\ntoken_scheme = []\n\
         token_header = 'Authorization'"
    );
    let sidecar = jwt_site(&upstream.url(), top, &routes).start();
    let token = jwt(json!({}));
    for (path, value, verdict) in [
        ("/a", format!("token {token}"), "200"),
        ("/a", format!("KEY {token}"), "200"),
        ("/a", basic("x", &token), "401 token_missing"),
        ("/a", token.clone(), "401 token_missing"),
        ("/raw", token.clone(), "200"),
        ("/raw", format!("Bearer {token}"), "200"),
        ("/raw", format!("token {token}"), "401 token_malformed"),
    ] {
        assert_eq!(sidecar.get(path).header("Authorization", &value).verdict(), verdict, "{value}");
        assert_eq!(upstream.last().header("authorization"), None);
    }
    for path in ["/a", "/public"] {
        let request = sidecar.get(path).header("cf-access-jwt-assertion", &token);
        let request = request.header("Cf_Access_Jwt_Assertion", "forged").bearer("the service's");
        assert_eq!(request.verdict(), "200");
        let seen = upstream.last();
        assert_eq!(seen.header("cf-access-jwt-assertion"), None);
        assert_eq!(seen.header("cf_access_jwt_assertion"), None);
        assert_eq!(seen.header("authorization"), Some("Bearer the service's"));
    }
    for value in [format!("Bearer {token}"), "token other".into()] {
        let request = sidecar.get("/a").header("Cf-Access-Jwt-Assertion", &token);
        assert_eq!(request.header("Authorization", value).verdict(), "200");
        assert_eq!(upstream.last().header("authorization"), None);
    }
    sidecar.get("/raw").bearer(&token).header("Cf-Access-Jwt-Assertion", &token).send();
    assert_eq!(upstream.last().header("cf-access-jwt-assertion"), None);
    sidecar.get("/raw").token(&token).header("Authorization", "the service's").send();
    assert_eq!(upstream.last().header("authorization"), Some("the service's"));
    let twice = sidecar.get("/a").header("Cf-Access-Jwt-Assertion", &token);
    assert_eq!(twice.header("Cf-Access-Jwt-Assertion", "other").verdict(), "400 bad_request");
}

#[test]
fn a_browsers_websocket_gets_a_handshake_that_names_a_protocol_it_offered() {
    let upstream = Puppet::new();
    let setup = Setup { top: "token_subprotocol = 'bearer.'", ..Setup::default() };
    let sidecar = setup.start(&upstream.server);
    let ours = format!("bearer.{}", token().replace(':', "%3A").replace('/', "%2F"));
    let offering = |protocols: &str| {
        let request = sidecar.get("/socket").header("Sec-WebSocket-Protocol", protocols);
        request.header("Connection", "Upgrade").header("Upgrade", "websocket")
    };
    for (offered, passed_on, chosen, answered) in [
        (ours.clone(), None, "", &*ours),
        (format!("chat, {ours}, v2"), Some("chat, v2"), "Sec-WebSocket-Protocol: v2\r\n", "v2"),
        (format!("{ours},chat"), Some("chat"), "", &ours),
    ] {
        let mut client = offering(&offered).open();
        let mut server = upstream.accept();
        assert_eq!(server.head().unwrap().header("sec-websocket-protocol"), passed_on);
        server.send(SWITCHING.replacen("Upgrade:", &format!("{chosen}Upgrade:"), 1));
        let reply = client.head().unwrap();
        assert_eq!((reply.status(), reply.all("sec-websocket-protocol")), (101, vec![answered]));
    }
    assert_eq!(offering("chat").verdict(), "401 token_missing");
    assert_eq!(offering(&format!("{ours}, bearer.other")).verdict(), "400 bad_request");
}

#[test]
fn an_optional_route_passes_no_token_as_nobody_and_refuses_a_bad_one() {
    let upstream = Server::ok();
    let routes = format!(
        "{ROUTES}[[route]]\npath = '/feed/{{*rest}}'\nscope = 'read'\noptional = true\n\
         rate_limit = {{ per_minute = 2, by = 'subject' }}"
    );
    let sidecar = jwt_site(&upstream.url(), "", &routes).start();
    assert_eq!(sidecar.get("/feed").header("X-Capgate-Subject", "root").verdict(), "200");
    assert_eq!(upstream.last().header("x-capgate-subject"), None);
    assert_eq!(sidecar.get("/feed").passes(3), 1);
    assert_eq!(sidecar.get("/feed").bearer(&jwt(json!({}))).verdict(), "200");
    assert_eq!(upstream.last().header("x-capgate-subject"), Some("alice"));
    for (token, verdict) in [
        (jwt(json!({"exp": now() - 100})), "401 token_expired"),
        (jwt(json!({"scope": "other"})), "403 token_scope_insufficient"),
        ("junk".into(), "401 token_malformed"),
    ] {
        assert_eq!(sidecar.get("/feed").bearer(&token).verdict(), verdict);
    }
    let hidden = sidecar.get("/feed").header("X-HearthNet-Token", "").bearer("junk");
    assert_eq!(hidden.verdict(), "400 token_malformed");
    let moving = sidecar.request("MOVE", "/feed/a").header("Destination", "/guarded");
    assert_eq!(moving.verdict(), "401 token_missing");
}

#[test]
fn a_place_that_cannot_work_is_refused_with_its_remedy() {
    for (top, route, remedy) in [
        ("token_scheme = 'Basic'", "scope = []", "token_basic"),
        ("token_header = 'Cookie'", "scope = []", "token_cookie"),
        ("token_header = 'X Y'", "scope = []", "not a header's name"),
        ("token_subprotocol = ''", "scope = []", "letters"),
        ("", "public = true\noptional = true", "looks at no token"),
        ("", "public = true\ntoken_basic = true", "looks at no token"),
    ] {
        let site = jwt_site("http://127.0.0.1:1", top, &format!("[[route]]\npath = '/'\n{route}"));
        assert_contains(&site.run(&["check"]).fails(2), remedy);
    }
}
