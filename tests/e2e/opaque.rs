//! Opaque tokens, judged by asking their issuer.

use crate::support::*;

const ROUTE: &str = "[[route]]\npath = '/{*rest}'\nscope = 'read'\n";
const TOKEN: &str = "Kz~8mXK1EalYznwH-LC-1fBAo.4Ljp~zsPE_NeO.gxU";

fn site(provider: &Introspection, upstream: &Server, settings: &str) -> Site {
    let site =
        jwt_site(&upstream.url(), "", &format!("{}{settings}\n{ROUTE}", provider.issuer("op")));
    site.write("client.secret", CLIENT_SECRET);
    site
}

fn start(settings: &str) -> (Introspection, Sidecar) {
    let provider = Introspection::start();
    provider.issue(TOKEN, json!({}));
    let sidecar = site(&provider, &Server::ok(), settings).start();
    (provider, sidecar)
}

#[test]
fn an_answer_is_judged_as_a_tokens_claims_are() {
    let (provider, sidecar) =
        start(&format!("iss = '{ISS}'\nbudget_claims = {{ total = '/calls' }}"));
    for (changes, verdict) in [
        (json!({"token_type": "Bearer", "iss": ISS}), "200"),
        (
            json!({"exp": null, "token_type": "urn:ietf:params:oauth:token-type:access_token"}),
            "200",
        ),
        (json!({"active": false}), "401 token_invalid"),
        (json!({"token_type": "refresh_token"}), "401 token_invalid"),
        (json!({"token_type": "Bearer", "token_use": "refresh_token"}), "401 token_invalid"),
        (json!({"typ": "ID"}), "401 token_invalid"),
        (json!({"iss": "https://other.example"}), "401 token_invalid"),
        (json!({"cnf": {"jkt": "a"}}), "401 token_invalid"),
        (json!({"aud": "other"}), "401 token_audience_mismatch"),
        (json!({"exp": now() - 60}), "401 token_expired"),
        (json!({"calls": 0}), "401 token_spent"),
        (json!({"scope": "other"}), "403 token_scope_insufficient"),
        (json!({"active": "true"}), "503 unavailable"),
    ] {
        let token = fresh_id();
        provider.issue(&token, changes.clone());
        assert_eq!(sidecar.verdict(&token), verdict, "{changes}");
    }
    assert_eq!(sidecar.site.explain(TOKEN, &["--path", "/"])["subject"], "alice");
}

#[test]
fn concurrent_requests_share_one_question_and_its_answer_lasts_for_cache_for() {
    let (provider, sidecar) = start("");
    assert_eq!(at_once(16, |_| sidecar.get("/").bearer(TOKEN).passes(3)), [3; 16]);
    assert_eq!(at_once(16, |_| sidecar.get("/").bearer("junk").passes(3)), [0; 16]);
    assert_eq!(provider.asked_about(), [TOKEN, "junk"]);

    let (provider, sidecar) = start("cache_for = '200ms'");
    assert_eq!(sidecar.verdict(TOKEN), "200");
    provider.issue(TOKEN, json!({"active": false}));
    sidecar.wait_for_verdict(TOKEN, "401 token_invalid");
}

#[test]
fn a_flood_of_junk_does_not_reach_the_provider_or_stop_tokens_in_use() {
    let (provider, sidecar) = start("cache_for = '100ms'");
    assert_eq!(sidecar.verdict(TOKEN), "200");
    let began = std::time::Instant::now();
    let verdicts = at_once(8, |_| {
        let junk: Vec<_> = (0..60).map(|_| sidecar.verdict(&fresh_id())).collect();
        assert_eq!(sidecar.verdict(TOKEN), "200");
        junk
    });
    assert!(verdicts.concat().contains(&"429 rate_limited".into()));
    let asked = provider.asked_about().iter().filter(|token| *token != TOKEN).count();
    let allowed = 20 + 8 + 5 * (began.elapsed().as_secs() as usize + 1);
    assert!(asked <= allowed, "{asked} of 480");
    provider.issue("new", json!({}));
    sidecar.wait_for_verdict("new", "200");
}

#[test]
fn no_token_of_another_format_or_issuer_is_sent_to_the_provider() {
    let [ours, theirs, apart] = [(); 3].map(|()| Introspection::start());
    let more = format!(
        "{}token_prefix = 'b_'\n{}[[route]]\npath = '/b'\nscope = []\nissuers = 'b'\n\
         [[route]]\npath = '/c'\nscope = []\nissuers = 'c'",
        theirs.issuer("b"),
        apart.issuer("c")
    );
    let site = site(&ours, &Server::ok(), &more);
    assert_contains(&site.run(&["check"]).fails(2), "distinct `token_prefix`");
    site.edit("scope = 'read'", "scope = 'read'\nissuers = ['op', 'idp']");
    let sidecar = site.start();
    let foreign = STRANGER.jwt(json!({}), json!({"iss": "https://other.example"}));
    let cut_short = foreign.rsplit_once('.').unwrap().0.to_owned();
    for token in [foreign, cut_short, token(), "joy_t_x".into(), "b_1".into()] {
        assert_ne!(sidecar.verdict(&token), "200");
    }
    ours.issue("a_1", json!({}));
    assert_eq!(sidecar.verdict("a_1"), "200");
    for (path, token) in [("/b", "b_2"), ("/b", "x"), ("/c", "a_1"), ("/c", "c_1")] {
        assert_eq!(sidecar.get(path).bearer(token).send().status(), 401);
    }
    assert_eq!([ours, theirs, apart].map(|it| it.asked_about()), [["a_1"], ["b_2"], ["c_1"]]);
}

#[test]
fn an_outage_is_a_503_with_its_cause_in_the_log() {
    let (provider, sidecar) = start("cache_for = '100ms'");
    assert_eq!(sidecar.verdict(TOKEN), "200");
    provider.reply(TOKEN, json_reply(500, &json!({"active": true})));
    sidecar.wait_for_verdict(TOKEN, "503 unavailable");
    assert_contains(sidecar.status()["key_sources"][0]["error"].as_str().unwrap(), "500");
    assert_eq!(sidecar.verdict(&jwt(json!({}))), "200");
    provider.issue(TOKEN, json!({}));
    sidecar.wait_for_verdict(TOKEN, "200");
    assert!(!sidecar.process.log().contains(TOKEN));
}

#[test]
fn an_open_stream_is_asked_about_again() {
    let provider = Introspection::start();
    let upstream = Puppet::new();
    let sidecar = site(&provider, &upstream.server, "cache_for = '100ms'").start();
    let mut streams = ["kept", "ended", "narrowed", "unanswered"].map(|token| {
        provider.issue(token, json!({}));
        upstream.event_stream(sidecar.get("/").bearer(token))
    });
    provider.issue("ended", json!({"active": false}));
    provider.issue("narrowed", json!({"scope": "other"}));
    provider.reply("unanswered", json_reply(503, &json!({})));
    let [(kept, server), cut @ ..] = &mut streams;
    assert!(cut.iter_mut().all(|(client, _)| client.is_reset()));
    server.send_chunk("still here");
    assert_eq!(kept.chunk().unwrap(), b"still here");
}

#[test]
fn revoke_ends_an_opaque_token_and_keeps_only_its_hash() {
    let (provider, sidecar) = start("");
    let long = base64url((0..150).map(|n: u32| (n * n * 7 + n) as u8).collect::<Vec<_>>());
    let mut said = String::new();
    for (token, pasted, is_in_use) in [
        ("first-9fJ2kQ", "first-9fJ2kQ".to_owned(), true),
        ("second9fJ2kQ==", "second9fJ2kQ==".into(), false),
        ("third-9fJ2kQ", "Authorization: Bearer \"third-9fJ2kQ\"\r\n".into(), false),
        (&long, long.clone(), false),
        ("id=9fJ2kQ", "id=9fJ2kQ".into(), true),
        ("v1:9fJ2kQ.", "Bearer v1:9fJ2kQ.".into(), false),
        ("a%2B9fJ2kQ", "'a%2B9fJ2kQ'".into(), false),
        ("AB4C9FJ=", "\"AB4C9FJ=\"".into(), false),
        ("sixth-9fJ2kQ", "ACCESS_TOKEN=sixth-9fJ2kQ".into(), false),
    ] {
        provider.issue(token, json!({"jti": token}));
        assert!(!is_in_use || sidecar.verdict(token) == "200");
        said += &sidecar.cli(&["revoke", &pasted]).ok();
        assert_eq!(sidecar.verdict(token), "401 token_revoked", "{pasted}");
    }
    provider.issue("fourth-9fJ2kQ", json!({"sub": "bo"}));
    said += &sidecar.cli(&["revoke", "--level", "agent", "fourth-9fJ2kQ"]).ok();
    assert_eq!(sidecar.verdict(&jwt(json!({"sub": "bo"}))), "401 token_revoked");
    provider.issue("fifth-9fJ2kQ", json!({}));
    sidecar.revoke("token", "fifth-9fJ2kQ");
    assert_eq!(sidecar.verdict("fifth-9fJ2kQ"), "401 token_revoked");

    assert_eq!(sidecar.verdict(TOKEN), "200");
    assert_contains(&sidecar.cli(&["revoke", "--exact", TOKEN]).stderr, "stay valid");
    let reason = format!("leaked: {TOKEN}");
    assert_contains(
        &sidecar.cli(&["revoke", "x", "--reason", &reason]).stderr,
        "reason looks like",
    );
    let kept = said + &all_text_under(&sidecar.site.path("state")) + &sidecar.process.log();
    assert!(["9fJ2kQ", &long, TOKEN].iter().all(|text| !kept.contains(text)), "{kept}");
}

#[test]
fn a_revocation_that_would_leave_an_opaque_token_valid_or_store_it_is_refused() {
    let (provider, sidecar) = start("");
    let (token, refresh) = ("unused-9fJ2kQ", "refresh-9fJ2kQ");
    provider.issue(token, json!({"iat": now()}));
    provider.issue(refresh, json!({"token_type": "refresh_token"}));
    let json = json!({"access_token": token, "expires_in": 60}).to_string();
    let curl = format!("curl -H 'Authorization: Bearer {}' http://x", jwt(json!({})));
    let (two, url) = (format!("{token}\n{refresh}"), format!("at /?access_token={token}"));
    for (arguments, why) in [
        (&[json.as_str()][..], "JSON"),
        (&[&curl], "looks like a token"),
        (&[&two], "several lines"),
        (&["--exact", token], "stay valid"),
        (&["--token", "mistyped"], "no token"),
        (&[token, "--issuer", "idp"], "leave it valid"),
        (&[token, "--issued-before", "1700000000"], "stay valid"),
        (&[token, "--reason", &url], "reason looks like"),
        (&["--level", "agent", token, "--reason", &url], "reason looks like"),
        (&["--level", "agent", refresh], "refused here"),
    ] {
        assert_contains(&sidecar.cli(&[&["revoke"], arguments].concat()).stderr, why);
    }
    assert_eq!(sidecar.cli(&["revocations"]).ok(), "");
    sidecar.cli(&["revoke", token]).ok();
    assert_contains(&sidecar.cli(&["revocations", "--target", token]).ok(), "token sha256:");
}

#[test]
fn a_jwt_among_other_text_is_not_sent_to_the_provider() {
    let (provider, sidecar) = start("");
    let jwt = jwt(json!({}));
    for text in
        [format!("\"{jwt}\""), format!("token={jwt}"), format!("{jwt}.a.b"), jwt[1..].into()]
    {
        assert_eq!(sidecar.get("/").bearer(&text).send().status(), 401);
    }
    assert_eq!(provider.server.connections(), 0);
}

#[test]
fn ids_and_names_can_still_be_revoked_beside_an_opaque_issuer() {
    let (provider, sidecar) = start("");
    provider.issue("with-an-id", json!({"jti": "j-2"}));
    for (level, target, token) in [
        ("token", "j-1", jwt(json!({"jti": "j-1"}))),
        ("token", "id=5", jwt(json!({"jti": "id=5"}))),
        ("token", "j-2", "with-an-id".into()),
        ("agent", "bo", jwt(json!({"sub": "bo"}))),
    ] {
        sidecar.cli(&["revoke", "--level", level, target]).ok();
        assert_eq!(sidecar.verdict(&token), "401 token_revoked", "{target}");
    }
    provider.reply("cy", json_reply(503, &json!({})));
    assert_contains(&sidecar.cli(&["revoke", "--level", "agent", "cy"]).stderr, "--exact");
    sidecar.cli(&["revoke", "--level", "agent", "--exact", "cy"]).ok();
    assert_eq!(sidecar.verdict(&jwt(json!({"sub": "cy"}))), "401 token_revoked");
}
