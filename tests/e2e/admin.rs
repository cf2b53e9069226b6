//! The admin port, and revocations made there.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[test]
fn v1_needs_the_admin_token_and_health_does_not() {
    let sidecar = Setup::default().start(&Server::ok());
    let open = |method, path| Request::new(sidecar.admin_address, method, path);
    for path in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!(open("GET", path).send().status(), 200);
    }
    let order = json!({"level": "token", "target": "t"});
    for request in [
        open("GET", "/v1/status"),
        open("GET", "/v1/unknown"),
        open("POST", "/v1/revoke").json(&order),
    ] {
        assert_eq!(request.send().status(), 401);
        assert_eq!(request.bearer("guess").send().status(), 401);
    }
    assert_eq!(sidecar.status()["revocations"], 0);
    let mode = sidecar.site.path("state/admin.token").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
}

#[test]
fn each_level_ends_its_tokens_at_once_and_after_a_crash() {
    let sidecar = Setup::default().start(&Server::ok());
    let cases = [
        ("token", "t-1".to_owned(), token_with_id("t-1"), "401 token_revoked"),
        ("agent", "mallory".into(), MEMBER.token(json!({"sub": "mallory"})), "401 token_revoked"),
        ("issuer", OTHER_MEMBER.hex(), OTHER_MEMBER.token(json!({})), "403 token_issuer_revoked"),
    ];
    for (level, target, token, verdict) in &cases {
        assert_eq!(sidecar.verdict(token), "200");
        sidecar.revoke(level, target);
        assert_eq!(sidecar.verdict(token), *verdict);
    }
    sidecar.revoke("task", "alice");
    sidecar.revoke("chain", "alice");

    let sidecar = sidecar.crash().start();
    for (_, _, token, verdict) in &cases {
        assert_eq!(sidecar.verdict(token), *verdict);
    }
    assert_eq!(sidecar.status()["revocations"], 5);
    assert_eq!(sidecar.verdict(&token()), "200", "a target counts only at its own level");
}

#[test]
fn a_revocation_can_be_limited_to_one_issuer() {
    let issuer =
        format!("[[issuer]]\nname = 'away'\nformat = 'hearthnet'\naudience = '{}'", STRANGER.id());
    let sidecar = Setup { issuer: &issuer, ..Setup::default() }.start(&Server::ok());
    let home = token_with_id("same");
    let away = STRANGER.token(json!({"jti": "same", "aud": STRANGER.id()}));
    let order = |issuer| json!({"level": "token", "target": "same", "issuer": issuer});
    assert_eq!(sidecar.try_revoke(&order("home")).status(), 200);
    assert_eq!([sidecar.verdict(&home), sidecar.verdict(&away)], ["401 token_revoked", "200"]);
    sidecar.revoke("token", "same");
    assert_eq!(sidecar.verdict(&away), "401 token_revoked");
}

#[test]
fn an_order_that_would_revoke_nothing_is_an_error() {
    let sidecar = Setup::default().start(&Server::ok());
    let token = token();
    for (order, cause) in [
        (json!({"level": "token"}), "target"),
        (json!({"level": "token", "target": " "}), "target"),
        (json!({"level": "user", "target": "t"}), "agent"),
        (json!({"level": token, "target": "t"}), "agent"),
        (json!({"level": "token", "target": "t", "issuer": "hoem"}), "no issuer is named 'hoem'"),
        (json!({"level": "token", "target": "t", "isuer": "home"}), "isuer"),
        (json!({"level": "issuer", "target": "home"}), "public key"),
        (json!({"level": "token", "target": token[..200]}), "looks like a token"),
        (
            json!({"level": "token", "target": format!("Bearer {}", &jwt(json!({}))[..100])}),
            "looks like a token",
        ),
    ] {
        let reply = sidecar.try_revoke(&order);
        assert_eq!(reply.status(), 400, "{order}");
        assert_contains(&reply.text(), cause);
        assert!(!reply.text().contains(&token[100..200]));
    }
    assert_eq!(sidecar.status()["revocations"], 0);
}

#[test]
fn revocations_are_listed_in_pages_and_a_tokens_text_is_never_kept() {
    let sidecar = Setup::default().start(&Server::ok());
    for target in ["a", "b", "a", &token_with_id("c"), "d", "e"] {
        sidecar.revoke("token", target);
    }
    let mut targets = Vec::new();
    let mut after = json!(0);
    while !after.is_null() {
        let page =
            sidecar.admin("GET", &format!("/v1/revocations?limit=2&after={after}")).send().json();
        targets.push(
            page["revocations"]
                .as_array()
                .unwrap()
                .iter()
                .map(|row| row["target"].clone())
                .collect(),
        );
        after = page["next"].clone();
    }
    assert_eq!(Value::Array(targets), json!([["a", "b"], ["c", "d"], ["e"]]));
}

#[test]
fn introspection_reports_what_is_left_and_spends_nothing() {
    let sidecar = Setup::default().start(&Server::ok());
    let introspect = |token: &str| {
        sidecar.admin("POST", "/v1/introspect").json(&json!({"token": token})).send().json()
    };
    let token = token_with_scope(json!({"max_calls_total": 2, "rate_limit_per_minute": 10}));
    assert_eq!(introspect(&token)["remaining"], json!({"calls_this_minute": 10, "calls_total": 2}));
    sidecar.verdict(&token);
    let report = introspect(&token);
    assert_eq!((&report["active"], &report["claims"]["subject"]), (&json!(true), &json!("alice")));
    assert_eq!(report["remaining"], json!({"calls_this_minute": 9, "calls_total": 1}));
    sidecar.verdict(&token);
    assert_eq!(introspect(&token)["reason"], "token_spent");

    let forged = introspect(&STRANGER.token(json!({"iss": MEMBER.id()})));
    assert_eq!((&forged["active"], &forged["claims"]), (&json!(false), &Value::Null));
}

#[test]
fn metrics_count_decisions_under_labels_that_callers_cannot_choose() {
    let sidecar = Setup::default().start(&Server::ok());
    for capability in ["rag.query", "rag.query", "made.up"] {
        sidecar.call(&token()).json(&json!({"capability": capability})).send();
    }
    sidecar.get("/made-up").token(&STRANGER.token(json!({}))).send();
    let metrics = sidecar.metrics();
    for line in [
        r#"hearthnet_token_calls_total{issuer="home",scope_match="true"} 2"#,
        r#"hearthnet_token_calls_total{issuer="home",scope_match="false"} 1"#,
        r#"capgate_requests_total{route="/bus/v1/call",issuer="home",reason="allowed"} 2"#,
        r#"capgate_requests_total{route="/{*rest}",issuer="",reason="token_invalid"} 1"#,
    ] {
        assert_contains(&metrics, line);
    }
    assert!(!metrics.contains("made"));
}

#[test]
fn a_call_that_its_budget_refuses_still_counts_as_a_token_call() {
    let sidecar = Setup::default().start(&Server::ok());
    for (budget, refusal) in [("rate_limit_per_minute", 429), ("max_calls_total", 410)] {
        let token = token_with_scope(json!({budget: 4}));
        let call = sidecar.call(&token).json(&json!({"capability": "rag.query"}));
        assert_eq!([(); 5].map(|()| call.send().status()), [200, 200, 200, 200, refusal]);
    }
    let line = r#"hearthnet_token_calls_total{issuer="home",scope_match="true"} 10"#;
    assert_contains(&sidecar.metrics(), line);
}

#[test]
fn a_token_is_revoked_however_its_text_id_or_subject_is_spelled() {
    let sidecar = Setup { issuer: &jwt_issuer(), ..Setup::default() }.start(&Server::ok());
    let long_id = jwt(json!({"jti": "x".repeat(128)}));
    let padded = MEMBER.token(json!({"sub": format!("{}=", STRANGER.id())}));
    sidecar.cli(&["revoke", &format!("\"{long_id}\"")]).ok();
    sidecar.revoke("agent", &STRANGER.id());
    assert_eq!([sidecar.verdict(&long_id), sidecar.verdict(&padded)], ["401 token_revoked"; 2]);

    sidecar.site.write("member.hex", MEMBER.hex());
    assert_contains(
        &sidecar.cli(&words("revoke --level issuer member.hex")).fails(2),
        "write @member.hex",
    );
    sidecar.cli(&words("revoke --level issuer @member.hex")).ok();
    assert_eq!(sidecar.verdict(&token()), "403 token_issuer_revoked");
}
