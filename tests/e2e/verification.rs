//! Tokens and calls at the traffic port, and the refusals they get.

use crate::support::*;

#[test]
fn the_m16_error_table() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    sidecar.revoke("token", "gone");
    sidecar.revoke("issuer", &OTHER_MEMBER.id());
    let with = |changes| MEMBER.token(changes);
    for (token, reason, error, status) in [
        (String::new(), "token_missing", "unauthorized", 401),
        ("hntoken://v1/a.b".into(), "token_malformed", "bad_request", 400),
        (with(json!({"exp": null})), "token_malformed", "bad_request", 400),
        (with(json!({"jti": ""})), "token_malformed", "bad_request", 400),
        (with(json!({"scope": {"max_uses": -1}})), "token_malformed", "bad_request", 400),
        (STRANGER.token(json!({})), "token_invalid", "token_invalid", 401),
        (with(json!({"exp": now() + 86_400})), "token_invalid", "token_invalid", 401),
        (
            with(json!({"iat": now() + 900_000, "exp": now() + 900_060})),
            "token_invalid",
            "token_invalid",
            401,
        ),
        (STRANGER.token(json!({"iss": MEMBER.id()})), "token_signature_bad", "token_invalid", 401),
        (with(json!({"exp": now() - 60})), "token_expired", "token_expired", 410),
        (with(json!({"nbf": now() + 600})), "token_not_yet_valid", "token_expired", 410),
        (with(json!({"scope": {"max_calls_total": 0}})), "token_spent", "token_expired", 410),
        (with(json!({"aud": STRANGER.id()})), "token_audience_mismatch", "unauthorized", 401),
        (with(json!({"aud": ""})), "token_audience_mismatch", "unauthorized", 401),
        (token_with_id("gone"), "token_revoked", "token_revoked", 401),
        (OTHER_MEMBER.token(json!({})), "token_issuer_revoked", "revoked", 403),
        (
            with(json!({"scope": {"capabilities": []}})),
            "token_scope_insufficient",
            "token_scope_insufficient",
            403,
        ),
        (with(json!({"scope": {"rate_limit_per_minute": 0}})), "rate_limited", "rate_limited", 429),
    ] {
        let reply = sidecar.call(&token).json(&json!({"capability": "rag.query"})).send();
        let body = reply.json();
        assert_eq!(
            (reply.status(), &body["reason"], &body["error"]),
            (status, &json!(reason), &json!(error))
        );
        assert_eq!(reply.header("content-type"), Some("application/json"));
        assert!(body["message"].is_string() && body["request_id"].is_string());
    }
    assert!(upstream.seen().is_empty());
}

#[test]
fn other_callers_are_refused_in_the_standard_dialect() {
    let sidecar = Setup::default().start(&Server::ok());
    let missing = sidecar.get("/notes").header("X-Request-Id", "r-1").send();
    assert_eq!(missing.verdict(), "401 token_missing");
    assert_eq!(missing.header("content-type"), Some("application/problem+json"));
    assert_eq!(missing.header("www-authenticate"), Some(r#"Bearer realm="capgate""#));
    assert_eq!(
        (&missing.json()["status"], &missing.json()["request_id"]),
        (&json!(401), &json!("r-1"))
    );

    let malformed = sidecar.get("/notes").bearer("not a token").send();
    assert_eq!(malformed.verdict(), "401 token_malformed");
    assert_contains(malformed.header("www-authenticate").unwrap(), r#"error="invalid_token""#);
}

#[test]
fn clock_skew_forgives_3_seconds_and_not_30() {
    let site = Setup { top: "clock_skew = '5s'", ..Setup::default() }.site("http://127.0.0.1:1");
    let token = MEMBER.token(json!({"iat": 1000, "nbf": 1000, "exp": 2000}));
    let reason = |at: &str| site.explain(&token, &["--path", "/", "--at", at])["reason"].clone();
    assert_eq!([reason("997"), reason("2003")], [Value::Null, Value::Null]);
    assert_eq!([reason("970"), reason("2030")], ["token_not_yet_valid", "token_expired"]);
}

#[test]
fn the_scheme_may_have_any_case_but_only_one_value() {
    let sidecar = Setup::default().start(&Server::ok());
    let one = token();
    for scheme in ["Bearer", "bearer", "BEARER", "AgentID"] {
        assert_eq!(
            sidecar.get("/notes").header("Authorization", format!("{scheme} {one}")).verdict(),
            "200"
        );
    }
    assert_eq!(sidecar.get("/notes").token(&one).token(&one).verdict(), "200");
    assert_eq!(sidecar.get("/notes").token(&one).token(&token()).verdict(), "400 bad_request");
    assert_eq!(sidecar.get("/notes").bearer(&one).bearer(&token()).verdict(), "400 bad_request");
}

#[test]
fn a_cached_token_vouches_for_nothing_else_and_still_expires() {
    let sidecar = Setup { top: "clock_skew = '0s'", ..Setup::default() }.start(&Server::ok());
    let good = MEMBER.token(json!({"exp": now() + 4}));
    assert_eq!(sidecar.verdict(&good), "200");
    assert_eq!(sidecar.status()["cached_tokens"], 1);

    let other = MEMBER.token(json!({"sub": "admin"}));
    let splice = |signed: &str, donor: &str| {
        format!("{}.{}", signed.rsplit_once('.').unwrap().0, donor.rsplit_once('.').unwrap().1)
    };
    assert_eq!(sidecar.verdict(&splice(&other, &good)), "401 token_signature_bad");
    assert_eq!(sidecar.verdict(&splice(&good, &other)), "401 token_signature_bad");
    sidecar.wait_for_verdict(&good, "410 token_expired");
}

#[test]
fn a_bearer_token_stands_for_its_issuer_unless_refused() {
    let upstream = Server::ok();
    let token = MEMBER.token(json!({"sub": "*"}));
    assert_eq!(Setup::default().start(&upstream).verdict(&token), "200");
    assert_eq!(upstream.last().header("x-capgate-subject"), Some(&*MEMBER.id()));
    let strict =
        Setup { issuer: "allow_bearer_tokens = false", ..Setup::default() }.start(&upstream);
    assert_eq!(strict.verdict(&token), "401 token_invalid");
}

#[test]
fn the_real_clients_call_and_the_contracts_both_pass_untouched() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    let allowing = |corpus| token_with_scope(json!({"params_constraints": {"corpus": [corpus]}}));
    for recorded in vectors("hearthnet-protocol")["requests"].as_array().unwrap() {
        let body = recorded["body_text"].as_str().unwrap();
        let call = |token: String| {
            let headers = recorded["headers"].as_object().unwrap().iter();
            let headers = headers.filter(|(name, _)| name.starts_with("X-HearthNet-Capability"));
            headers.fold(sidecar.call(&token), |call, (name, value)| {
                call.header(name, value.as_str().unwrap())
            })
        };
        assert_eq!(call(allowing("harbour-emergency")).body(body).verdict(), "200");
        assert_eq!(upstream.last().text(), body);
        assert_eq!(call(allowing("another")).body(body).verdict(), "403 token_scope_insufficient");
    }
}

#[test]
fn a_token_revoked_while_its_body_trickles_in_is_refused() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    let body = r#"{"capability":"rag.query"}"#;
    let call = sidecar.call(&token_with_id("slow")).header("Expect", "100-continue");
    let mut wire = call.header("Content-Length", body.len()).open();
    assert_eq!(wire.head().unwrap().status(), 100);
    sidecar.revoke("token", "slow");
    assert_eq!(wire.send(body).message().unwrap().verdict(), "401 token_revoked");
}

#[test]
fn a_header_that_would_not_reach_the_upstream_is_not_judged() {
    let sidecar = Setup::default().start(&Server::ok());
    let call = sidecar.call(&token_with_scope(json!({"capabilities": ["rag.query@2.0"]})));
    let call = call
        .header("X-HearthNet-Capability", "rag.query")
        .header("X-HearthNet-Capability-Version", "2.0");
    assert_eq!(call.clone().body("{}").verdict(), "200");
    let stripped = call.header("Connection", "X-HearthNet-Capability-Version");
    assert_eq!(stripped.body("{}").verdict(), "403 token_scope_insufficient");
}

#[test]
fn the_log_names_route_and_scope_and_never_the_token() {
    let routes = "[[route]]\npath = '/notes/{id}'\nmethods = ['PUT']\nscope = 'write'";
    let site = Setup { routes, ..Setup::default() }.site(&Server::ok().url());
    let sidecar = site.spawn(site.command(BINARY).arg("run").env("CAPGATE_LOG", "debug")).ready();
    let token = token();
    sidecar.get(&format!("/notes?token={token}")).verdict();
    let reply = sidecar.request("PUT", "/notes/7").token(&token).send();

    let line = sidecar.process.wait_for_log("token_scope_insufficient");
    assert_eq!((&line["route"], &line["subject"]), (&json!("PUT /notes/{id}"), &json!("alice")));
    assert_contains(line["detail"].as_str().unwrap(), "'write'");
    assert_eq!(line["request_id"], reply.json()["request_id"]);
    let everything = sidecar.process.log() + &sidecar.metrics() + &reply.text();
    assert!(token.split('.').skip(1).all(|part| !everything.contains(part)));
}

#[test]
fn among_many_issuers_a_token_is_judged_by_its_own() {
    let issuers = (20..25).map(|n| {
        let key = Key(n).id();
        format!(
            "[[issuer]]\nname = 'node-{n}'\nformat = 'hearthnet'\naudience = '{key}'\n\
             [[issuer]]\nname = 'idp-{n}'\nformat = 'jwt'\niss = 'iss-{n}'\naudience = 'api'\nkeys = ['{key}']\n"
        )
    });
    let upstream = Server::ok();
    let sidecar =
        Setup { issuer: &issuers.collect::<String>(), ..Setup::default() }.start(&upstream);
    let jwt = |signer, iss| Key(signer).jwt(json!({}), json!({"iss": iss}));
    for (token, issuer) in
        [(Key(23).token(json!({"aud": Key(23).id()})), "node-23"), (jwt(24, "iss-24"), "idp-24")]
    {
        assert_eq!(sidecar.verdict(&token), "200");
        assert_eq!(upstream.last().header("x-capgate-issuer"), Some(issuer));
    }
    assert_eq!(sidecar.verdict(&jwt(23, "iss-24")), "401 token_signature_bad");
    let unknown = sidecar.get("/notes").bearer(&jwt(24, "iss-25")).send();
    assert_contains(&unknown.text(), "iss is not a trusted issuer");
    assert_eq!(sidecar.verdict(&STRANGER.token(json!({}))), "401 token_invalid");
}
