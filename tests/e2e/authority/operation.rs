//! Keys, TLS, bounds and the store.

use crate::support::*;

#[test]
fn tokens_of_a_rotated_key_last_until_the_key_is_revoked() {
    let service = TokenService::start("");
    let upstream = Server::ok();
    let old = service.agent(&service.admin(), MEMBER).token;
    let sidecar = service.sidecar(&upstream);
    let old_key = service.site.run(&["key", "public", "authority.key"]).ok();
    let published =
        || service.get("/.well-known/jwks.json", "").json()["keys"].as_array().unwrap().len();
    assert_ne!(service.site.run(&["authority", "--rotate-key"]).ok(), old_key);
    wait_until("the new key", || published() == 2);

    let new = service.agent(&service.admin(), MEMBER).token;
    sidecar.wait_for_verdict(&new, "200");
    assert_eq!(sidecar.verdict(&old), "200");
    assert!(service.is_valid(&old));
    sidecar.revoke("issuer", &old_key);
    wait_until("the old key to go", || published() == 1);
    assert_eq!([service.is_valid(&old), service.is_valid(&new)], [false, true]);
    assert_eq!([sidecar.verdict(&old) == "200", sidecar.verdict(&new) == "200"], [false, true]);

    sidecar.revoke("issuer", &service.site.run(&["key", "public", "authority.key"]).ok());
    wait_until("ill health", || service.get("/v1/health", "").status() == 503);
}

#[test]
fn a_rotation_that_the_fleet_would_refuse_changes_nothing() {
    let site = TokenService::site("");
    site.edit("join_timeout", &format!("operator_keys = ['{}'], join_timeout", MEMBER.id()));
    site.write("authority.key", MEMBER.seed());
    assert_contains(&site.run(&["authority", "--rotate-key"]).fails(1), "operator_keys");
    assert_eq!(site.read("authority.key"), MEMBER.seed());
}

#[test]
fn it_serves_tls() {
    let site = TokenService::site("[tls]\ncert_file = 'crt'\nkey_file = 'key'");
    let authority = Authority::new();
    let leaf = authority.issue();
    site.write("crt", leaf.certificate);
    site.write("key", leaf.key);
    let service = TokenService::start_in(site);
    let open = "[upstream_tls]\nca_file = 'ca'\n[[route]]\npath = '/{*all}'\npublic = true";
    let client = Site::serving(&format!("https://{}", service.address), open);
    client.write("ca", authority.pem());
    let reply = client.start().get("/v1/health").send();
    assert_eq!(reply.field("status"), "ok");
    assert!(reply.header("strict-transport-security").is_some());
    assert!(service.request("GET", "/v1/health").try_send().is_none());
}

#[test]
fn bodies_and_tables_are_bounded() {
    let service = TokenService::start("max_rows = 3\nmax_revocations = 1");
    let admin = service.admin();
    let token = service.renew(&service.agent(&admin, MEMBER).token).field("access_token");
    assert_eq!(service.renew(&token).outcome(), "503 unavailable");
    assert!(service.is_valid(&token));
    let launches = [(); 4].map(|()| service.launch(&admin, json!({})).status());
    assert_eq!(launches, [201, 201, 201, 503]);
    for _ in 0..3 {
        assert_eq!(service.renew("junk").status(), 401);
    }
    assert_eq!(service.get("/v1/audit/events?outcome=success", &admin).json()["total"], 3);
    for name in ["aa", "bb", "cc", "dd"] {
        let place =
            format!("/v1/admin/apps/{}", service.app(&admin, name)["app_id"].as_str().unwrap());
        service.request("DELETE", &place).bearer(&admin).send();
    }

    let huge = service.request("POST", "/v1/register").header("Content-Length", (1 << 20) + 1);
    assert_eq!(huge.send().outcome(), "413 payload_too_large");
    assert_eq!(
        service.request("POST", "/v1/register").body("{").send().outcome(),
        "400 invalid_request"
    );
    assert_eq!(service.get("/v1/register", "").header("allow"), Some("POST"));
    assert_contains(
        &service.get("/v1/metrics", "").text(),
        r#"capgate_authority_requests_total{route="/v1/token/renew",status="503"} 1"#,
    );
}

#[test]
fn the_authority_keeps_no_secret_or_token_in_its_state_or_its_log() {
    let mut service = TokenService::start("");
    let admin = service.admin();
    let secret = service.app(&admin, "crew")["client_secret"].as_str().unwrap().to_owned();
    let launch_token = service.launch(&admin, json!({"single_use": false})).field("launch_token");
    let token =
        service.register(&service.registration(&launch_token, MEMBER)).field("access_token");
    service.renew(&token);
    let misplaced = json!({"agent_name": "x", "allowed_scope": ADMIN_SECRET});
    let errors = service.renew(&token).text() + &service.launch(&admin, misplaced).text();
    service.process.signal(rustix::process::Signal::TERM);
    assert_eq!(service.process.exit_code(), Some(0));

    let all = all_text_under(&service.site.path("state")) + &service.process.log() + &errors;
    assert_contains(&all, payload(&token)["jti"].as_str().unwrap());
    for secret in [ADMIN_SECRET, &secret, &launch_token, token.rsplit('.').next().unwrap()] {
        assert!(!all.contains(secret), "{secret}");
    }
    service.site.run(&["audit", "verify"]).ok();
}

#[test]
fn a_newer_schema_or_a_bad_setting_stops_it_with_the_cause() {
    let site = TokenService::start("").crash();
    let store = rusqlite::Connection::open(site.path("state/capgate.db")).unwrap();
    store.execute("UPDATE facts SET value = 3 WHERE name = 'authority schema'", []).unwrap();
    drop(store);
    assert_contains(&site.run(&["authority"]).fails(1), "schema version 3");
    for (setting, cause) in [
        ("max_tll = '1h'", "max_ttl"),
        ("default_ttl = '25h'", "no more than `max_ttl`"),
        ("trust_domain = 'Example'", "lower-case"),
    ] {
        assert_contains(&TokenService::site(setting).run(&["authority"]).fails(2), cause);
    }
}
