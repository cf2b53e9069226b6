//! Conditions on claims, and the other ways in which an issuer's tokens can differ.

use crate::support::*;

fn start(issuer: &str, routes: &str) -> Sidecar {
    let routes = format!("{issuer}\n[[route]]\npath = '/notes'\nscope = 'read'\n{routes}");
    jwt_site(&Server::ok().url(), "", &routes).start()
}

#[test]
fn every_condition_of_a_route_must_hold_for_one_of_the_claims_values() {
    let sidecar = start(
        "",
        r#"[[route]]
        path = "/orgs/{org}"
        scope = []
        claims = { "/groups" = ["admins", "ops"], "/ref" = "refs/tags/*", "/org" = "{org}", "/a.b/verified" = true, "/level" = 2 }"#,
    );
    let good = json!({"groups": ["dev", "ops"], "ref": "refs/tags/v1", "org": "acme", "a.b": {"verified": true}, "level": 2});
    for (path, changes, is_allowed) in [
        ("/orgs/acme", json!({}), true),
        ("/orgs/acme", json!({"groups": "admins"}), true),
        ("/orgs/acme", json!({"groups": {"ops": {"id": 1}}}), true),
        ("/orgs/7", json!({"org": 7}), true),
        ("/orgs/acme", json!({"groups": "ops admins"}), false),
        ("/orgs/acme", json!({"groups": [["ops"]]}), false),
        ("/orgs/acme", json!({"groups": null}), false),
        ("/orgs/acme", json!({"groups": "*"}), false),
        ("/orgs/acme", json!({"ref": "refs/heads/main"}), false),
        ("/orgs/acme", json!({"a.b": {"verified": "true"}}), false),
        ("/orgs/acme", json!({"level": "2"}), false),
        ("/orgs/other", json!({}), false),
        ("/orgs/ac*", json!({}), false),
    ] {
        let verdict = sidecar.get(path).bearer(&jwt(merged(good.clone(), &changes))).verdict();
        let expected = if is_allowed { "200" } else { "403 token_scope_insufficient" };
        assert_eq!(verdict, expected, "{path} {changes}");
    }
}

#[test]
fn the_operator_sees_both_values_and_the_caller_neither() {
    let route =
        "[[route]]\npath = '/deploy'\nscope = []\nclaims = { '/environment' = 'secret-name' }";
    let sidecar = start("claims = { '/owner' = 'hidden-org' }", route);
    for (changes, verdict, told) in [
        (
            json!({"owner": "hidden-org", "environment": "dev"}),
            "403 token_scope_insufficient",
            "/environment must be 'secret-name', and is 'dev'",
        ),
        (json!({}), "401 token_invalid", "/owner must be 'hidden-org', and is absent"),
        (
            json!({"iss": format!("{ISS}/")}),
            "401 token_invalid",
            "iss is 'https://id.example/', and the nearest that is configured is 'https://id.example'",
        ),
        (json!({"aud": "other"}), "401 token_audience_mismatch", "must be 'api', and is 'other'"),
    ] {
        let token = jwt(changes);
        let reply = sidecar.get("/deploy").bearer(&token).send();
        assert_eq!(reply.verdict(), verdict);
        assert!(["secret-name", "hidden-org", ISS].iter().all(|it| !reply.text().contains(it)));
        sidecar.process.wait_for_log(told);
        assert_contains(
            &sidecar.site.run(&["explain", "--token", &token, "--path", "/deploy"]).stdout,
            told,
        );
    }
}

#[test]
fn a_reload_that_adds_a_condition_cuts_the_streams_that_miss_it() {
    let upstream = Puppet::new();
    let sidecar = jwt_site(&upstream.server.url(), "", "[[route]]\npath = '/'\nscope = []").start();
    let (mut client, _server) = upstream.event_stream(sidecar.get("/").bearer(&jwt(json!({}))));
    sidecar.site.edit("scope = []", "scope = []\nclaims = { '/org' = 'acme' }");
    assert!(client.is_reset());
}

#[test]
fn a_jwt_carries_its_own_budgets() {
    let sidecar = start("budget_claims = { per_minute = '/rpm', total = '/limits/calls' }", "");
    let passes = |claims| sidecar.get("/notes").bearer(&jwt(claims)).passes(6);
    assert_eq!(passes(json!({"rpm": 2})), 2);
    assert_eq!(passes(json!({"limits": {"calls": "3"}, "jti": null})), 3);
    assert_eq!(passes(json!({"rpm": 0})), 0);
    assert_eq!(passes(json!({})), 6);
    for unreadable in [json!(-1), json!(1.5), json!("many"), json!([1])] {
        assert_eq!(sidecar.verdict(&jwt(json!({"rpm": unreadable}))), "401 token_invalid");
    }
}

#[test]
fn token_types_limits_the_headers_typ_and_never_admits_a_logout() {
    let sidecar = start("token_types = ['at+jwt', 'logout+jwt']", "");
    for (typ, verdict) in [
        (json!("application/AT+JWT"), "200"),
        (json!("JWT"), "401 token_invalid"),
        (json!(null), "401 token_invalid"),
        (json!("logout+jwt"), "401 token_invalid"),
    ] {
        assert_eq!(sidecar.verdict(&MEMBER.jwt(json!({"typ": typ}), json!({}))), verdict, "{typ}");
    }
}

#[test]
fn a_key_in_the_header_is_allowed_and_never_used() {
    let sidecar = start("", "");
    let elsewhere = Server::ok();
    let header = json!({"jku": elsewhere.url(), "x5u": elsewhere.url(), "x5c": ["AA"], "jwk": STRANGER.jwk("a")});
    assert_eq!(sidecar.verdict(&MEMBER.jwt(header.clone(), json!({}))), "200");
    assert_eq!(sidecar.verdict(&STRANGER.jwt(header, json!({}))), "401 token_signature_bad");
    assert_eq!(elsewhere.connections(), 0);
}

#[test]
fn a_padded_token_verifies_as_it_was_sent_and_is_revoked_in_either_spelling() {
    use base64::Engine;
    let sidecar = start("", "");
    let padded = |text: &str| base64::prelude::BASE64_URL_SAFE.encode(text);
    let claims = json!({"iss": ISS, "aud": "api", "exp": now() + 600, "scope": "read"});
    let signed = format!("{}.{}", padded(r#"{"alg": "EdDSA"}"#), padded(&claims.to_string()));
    let token = format!("{signed}.{}==", MEMBER.sign(&signed));
    assert_eq!(sidecar.verdict(&token), "200");
    assert_eq!(sidecar.verdict(&token.replace('=', "")), "401 token_signature_bad");
    sidecar.cli(&["revoke", &token]).ok();
    for spelling in [&token, token.trim_end_matches('=')] {
        assert_eq!(sidecar.verdict(spelling), "401 token_revoked");
    }
}

#[test]
fn check_notes_an_issuer_that_an_earlier_one_always_beats() {
    let second = jwt_issuer().replace("'idp'", "'second'");
    for (first_adds, route_adds, is_noted) in [
        ("", "", true),
        ("claims = { '/org' = 'a' }\n", "", false),
        ("max_ttl = '1h'\n", "", false),
        ("", "issuers = 'second'", false),
    ] {
        let rest = format!(
            "{first_adds}{second}scope_claim = 'roles'\n[[route]]\npath = '/'\nscope = []\n{route_adds}"
        );
        let said = jwt_site("http://127.0.0.1:1", "", &rest).run(&["check"]).stderr;
        assert_eq!(said.contains("note: issuer 'second' is never used"), is_noted, "{said}");
    }
}

#[test]
fn a_condition_that_cannot_work_is_refused_with_its_cause() {
    for (issuer, route, cause) in [
        ("", "claims = { groups = 'a' }", "JSON Pointer"),
        ("", "claims = { '/a' = [] }", "has no values"),
        ("", "claims = { '/a' = 1.5 }", "whole number"),
        ("", "claims = { '/a' = '{org}' }", "not from a route's path"),
        ("claims = { '/a' = '{org}' }", "", "not from a route's path"),
        ("logout_path = '/out'\nlogout_audience = 'web'", "", "needs `max_ttl`"),
        ("logout_path = '/out'\nmax_ttl = '1h'", "", "set both"),
        ("cache_for = '1s'", "", "it is for opaque"),
    ] {
        let site = jwt_site(
            "http://127.0.0.1:1",
            "",
            &format!("{issuer}\n[[route]]\npath = '/'\nscope = []\n{route}"),
        );
        assert_contains(&site.run(&["check"]).fails(2), cause);
    }
    for limit in ["", "claims = { '/tid' = '*' }"] {
        let site = jwt_site(
            "http://127.0.0.1:1",
            "",
            &format!("{limit}\n[[route]]\npath = '/'\nscope = []"),
        );
        site.edit(ISS, "https://id.example/{tenantid}");
        assert_contains(&site.run(&["check"]).fails(2), "anyone can open a tenant");
    }
}
