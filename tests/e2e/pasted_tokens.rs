//! Commands take a token as people paste it, and never report a revocation that ends nothing.

use crate::formats::{AGENTID, AGENTWRIT, JOY, all_formats};
use crate::support::*;

const CONTINUITY: &str =
    "--format continuity --secret-file new.secret --subject session-0123456789";

/// A new token of each format, and of both spellings of AgentID.
fn tokens(site: &Site) -> [String; 7] {
    [
        token(),
        jwt(json!({"jti": null, "nonce": fresh_id()})),
        site.mint(AGENTWRIT),
        site.mint(AGENTID),
        site.mint(&format!("{AGENTID} --base64")),
        site.mint(JOY),
        site.mint(&format!("{CONTINUITY}-{}", fresh_id())),
    ]
}

fn wrapped(token: &str, line_break: &str) -> String {
    let lines = token.as_bytes().chunks(76).map(|line| str::from_utf8(line).unwrap());
    lines.collect::<Vec<_>>().join(line_break)
}

fn pastes(token: &str) -> Vec<String> {
    vec![
        wrapped(token, "\n"),
        format!("\u{feff}{}\r\n\r\n", wrapped(token, " \r\n")),
        format!("> > {}\n> >\n", wrapped(token, "\n> > ")),
        format!("\u{201c}{}\u{201d}.", wrapped(token, "\u{200b}\u{ad}")),
        format!("bearer\u{a0}{token}"),
        format!("> Authorization: AgentID\r\n> {}", wrapped(token, "\r\n> ")),
        format!("-H 'X-HearthNet-Token:{token}' \\"),
        format!("export TOKEN=\"{}\"", wrapped(token, "\\\n")),
        json!({"access_token": wrapped(token, "\n")}).to_string(),
        format!("```\n{token}\n```"),
        token.replace(':', "%3A").replace('/', "%2F").replace('=', "%3D"),
    ]
}

fn introspect(sidecar: &Sidecar, token: &str) -> Value {
    sidecar.admin("POST", "/v1/introspect").json(&json!({"token": token})).send().json()
}

#[track_caller]
fn assert_gives_away_none(text: &str, tokens: &[String]) {
    for token in tokens {
        let end = &token[token.len() - 30..token.len() - 10];
        assert!(!text.contains(end), "part of {token} is in:\n{text}");
    }
}

fn all_that_is_kept(sidecar: Sidecar) -> String {
    let log = sidecar.process.log();
    log + &all_text_under(&sidecar.stop().path("state"))
}

#[test]
fn a_pasted_token_is_revoked_and_only_its_id_is_kept() {
    let sidecar = all_formats(&Server::ok().url(), "").start();
    let mut revoked = Vec::new();
    for (way, style) in ["argument", "file", "input", "port"].into_iter().zip([0, 5, 2, 3]) {
        for token in tokens(&sidecar.site) {
            assert_eq!(introspect(&sidecar, &token)["active"], true);
            let paste = &pastes(&token)[style];
            match way {
                "argument" => drop(sidecar.cli(&["revoke", "--token", paste]).ok()),
                "file" => {
                    sidecar.site.write("leaked.txt", paste);
                    sidecar.cli(&["revoke", "@leaked.txt"]).ok();
                }
                "input" => {
                    let arguments = ["revoke", "-", "--admin", &sidecar.admin_address.to_string()];
                    finish(sidecar.site.command(BINARY).args(arguments), paste).ok();
                }
                _ => sidecar.revoke("token", paste),
            }
            assert_eq!(introspect(&sidecar, &token)["reason"], "token_revoked", "{paste}");
            revoked.push(token);
        }
    }
    assert_gives_away_none(&all_that_is_kept(sidecar), &revoked);
}

#[test]
fn every_way_of_pasting_reads_as_the_same_token() {
    let sidecar = all_formats(&Server::ok().url(), "").start();
    for token in tokens(&sidecar.site) {
        let report = introspect(&sidecar, &token);
        for paste in pastes(&token) {
            assert_eq!(introspect(&sidecar, &paste), report, "{paste}");
        }
        for paste in pastes(&token) {
            let reply = sidecar.try_revoke(&json!({"level": "token", "target": paste})).json();
            assert_eq!(reply["target"], report["claims"]["token_id"], "{paste}");
        }
    }
}

#[test]
fn inspect_explain_and_audit_query_take_a_pasted_token() {
    let sidecar = all_formats(&Server::ok().url(), "").start();
    let site = &sidecar.site;
    for token in tokens(site) {
        let id = introspect(&sidecar, &token)["claims"]["token_id"].clone();
        let paste = &pastes(&token)[5];
        let inspected = site.run(&["token", "inspect", "--json", paste]).json();
        assert_eq!(inspected["claims"]["token_id"], id);
        let verdict = site.explain(paste, &["--path", "/any"]);
        assert_eq!(verdict, site.explain(&token, &["--path", "/any"]));
        sidecar.revoke("token", &token);
        assert_eq!(site.run(&["audit", "query", "--json", "--token", paste]).json()["target"], id);
    }
    sidecar.revoke("agent", "alice");
    let by_subject = site.run(&["audit", "query", "--json", "--subject", &token()]);
    assert_eq!(by_subject.json()["target"], "alice");
}

#[test]
fn a_pasted_token_is_published_as_its_id() {
    let served = std::sync::Mutex::new(json!([]));
    let node = Server::answering(move |request| {
        let mut served = served.lock().unwrap();
        if request.json()["events"] != json!([]) {
            *served = request.json()["events"].take();
        }
        Some(json_reply(200, &json!({"events": *served})))
    });
    let site = all_formats(&Server::ok().url(), "");
    let publish = |arguments: &[&str]| {
        site.run(&[&["revoke", "--publish", &node.url(), "--key", "key"], arguments].concat())
    };
    let token = token_with_id("t-1 ");
    publish(&["t-2", "--reason", &token]).fails(2);
    publish(&[&token[20..]]).fails(2);
    assert!(node.seen().is_empty());
    publish(&[&pastes(&token)[2]]).ok();
    assert_eq!(node.seen()[1].json()["events"][0]["payload"]["token_id"], "t-1 ");
    assert_contains(&publish(&[&jwt(json!({}))]).stderr, "without --publish");
}

#[test]
fn a_damaged_token_is_refused_and_appears_nowhere() {
    let sidecar = all_formats(&Server::ok().url(), "").start();
    let tokens = tokens(&sidecar.site);
    let mut shown = String::new();
    for token in &tokens {
        let middle = token.len() / 2;
        let damaged = [
            token[..76].to_owned(),
            token[..token.len() - 8].to_owned(),
            token[17..].to_owned(),
            wrapped(&token[17..], " "),
            format!("{}…{}", &token[..middle], &token[middle + 1..]),
            format!("{token}\n{token}"),
            format!("please revoke {token} today"),
            format!("https://notes.example/?a=1&access_token={token}&b=2"),
        ];
        for text in &damaged {
            for order in [
                json!({"level": "token", "target": text}),
                json!({"level": "agent", "target": text}),
                json!({"level": "issuer", "target": text}),
                json!({"level": "token", "target": "t-1", "reason": text}),
            ] {
                let reply = sidecar.try_revoke(&order);
                assert_eq!(reply.status(), 400, "{order}");
                shown += &reply.text();
            }
        }
        for arguments in [
            &["revoke", &damaged[1]][..],
            &["revoke", &damaged[3]],
            &["revoke", "Bearer", token],
            &["revoke", &format!("@{token}")],
            &["revoke", "t-1", "--level", token],
        ] {
            shown += &sidecar.cli(arguments).fails(2);
        }
        shown += &sidecar.site.run(&["audit", "query", "--token", &damaged[2]]).fails(2);
    }
    assert_eq!(sidecar.status()["revocations"], 0);
    assert_gives_away_none(&(shown + &all_that_is_kept(sidecar)), &tokens);
}

#[test]
fn an_altered_token_is_found_out_with_its_issuers_published_keys() {
    let keys = Server::answering(|_| Some(json_reply(200, &json!({"keys": [MEMBER.jwk("k")]}))));
    let issuer = format!(
        "[[issuer]]\nname = 'idp'\nformat = 'jwt'\niss = '{ISS}'\naudience = 'api'\njwks_url = '{}'",
        keys.url()
    );
    let sidecar = Setup { issuer: &issuer, ..Setup::default() }.start(&Server::ok());
    let genuine = jwt(json!({"jti": "t-1"}));
    let other = jwt(json!({"jti": "t-l"}));
    let altered = format!("{}{}", &other[..other.len() - 86], &genuine[genuine.len() - 86..]);
    assert_contains(&sidecar.cli(&["revoke", &altered]).fails(2), "signature is wrong");

    let dead = DeadPort::new();
    sidecar
        .site
        .write("down.toml", sidecar.site.read("capgate.toml").replace(&keys.url(), &dead.url()));
    sidecar.cli(&["revoke", &genuine, "--config", "down.toml"]).ok();
    assert_eq!(sidecar.verdict(&genuine), "401 token_revoked");
}

#[test]
fn a_feeds_revocation_applies_without_the_token_in_its_reason() {
    let node = EventLog::new();
    let leaked = token_with_id("t-1");
    let payload = json!({"token_id": "t-1", "reason": format!("found {leaked}")});
    node.add([ROOT.signed(event(ROOT, 1, "auth.token.revoked", payload))]);
    let sidecar = Setup { issuer: &node.subscription(), ..Setup::default() }.start(&Server::ok());
    sidecar.wait_for_verdict(&leaked, "401 token_revoked");
    assert!(!all_that_is_kept(sidecar).contains(&leaked[100..200]));
}

#[test]
fn ordinary_ids_subjects_and_reasons_are_kept_as_they_are() {
    let sidecar = Setup::default().start(&Server::ok());
    let uuid = "3f2b8c1e-9d4a-4e6f-8a7b-5c0d1e2f3a4b";
    let ulid = "01KTNXS4G0A7B2C9D4E6F8G1H3";
    for name in [
        ulid,
        uuid,
        &"a91d01f7".repeat(8),
        &"a91d01f7".repeat(16),
        &"x".repeat(2048),
        "ewa.o'neil+100%25@example.org",
        "joy_t_smith@example.org",
        "auth0|5f7c8ec7c33c6c004bbafe82",
        "CN=Ana Lopez,OU=Ops,DC=example",
        "repo:acme/shop:ref:refs/heads/main",
        "AAAAAAAAAAAAAAAAAAAAAIkzqFVrSaSaFHy782bbtaQ",
        &MEMBER.id(),
        &format!("spiffe://example.org/agent/{uuid}/task/{uuid}/{ulid}/{}", MEMBER.hex()),
        &format!("https://id.example/tenants/{uuid}/groups/{uuid}/users/{uuid}?v=2"),
    ] {
        let reason = "Bearer token found in the CI log of build 4711 (see INC-2041); ask Ana";
        let order = json!({"level": "agent", "target": name, "reason": reason});
        assert_eq!(sidecar.try_revoke(&order).json()["target"], name);
    }
}

#[test]
fn an_id_that_looks_like_a_token_is_revoked_by_its_token_or_as_exact() {
    let sidecar = Setup::default().start(&Server::ok());
    let inner = token_with_id("inner");
    let outer = token_with_id(&inner);
    sidecar.cli(&["revoke", &outer]).ok();
    assert_eq!([sidecar.verdict(&outer), sidecar.verdict(&inner)], ["401 token_revoked", "200"]);

    let id = base64url(r#"{"tenant":"acme","serial":7}"#);
    assert_contains(&sidecar.cli(&["revoke", &id]).fails(2), "--exact");
    for id in [&id, "@ana:example.org", "two\nlines"] {
        sidecar.cli(&["revoke", "--exact", id]).ok();
        assert_eq!(sidecar.verdict(&token_with_id(id)), "401 token_revoked");
        let records = sidecar.site.run(&["audit", "query", "--exact", "--token", id]).ok();
        assert_contains(&records, "revocation");
    }
}

#[test]
fn white_space_in_a_claim_is_part_of_it() {
    let sidecar = Setup::default().start(&Server::ok());
    for (level, claim) in [("token", "jti"), ("agent", "sub")] {
        let with = |value: &str| MEMBER.token(json!({claim: value}));
        sidecar.cli(&["revoke", "--level", level, &with("a\n")]).ok();
        sidecar.cli(&["revoke", "--level", level, &with(" ")]).ok();
        sidecar.revoke(level, " a");
        assert_contains(&sidecar.cli(&["revoke", "--level", level, "a "]).stderr, "white space");
        for value in ["a\n", " ", " a", "a "] {
            assert_eq!(sidecar.verdict(&with(value)), "401 token_revoked", "{level} {value:?}");
        }
        assert_eq!(sidecar.verdict(&with("a")), "200");
    }
    sidecar.site.write("id.txt", "\u{feff}from-a-file\r\n");
    sidecar.cli(&["revoke", "@id.txt"]).ok();
    assert_eq!(sidecar.verdict(&token_with_id("from-a-file")), "401 token_revoked");
}

#[test]
fn a_revocation_that_would_miss_its_token_is_refused_with_the_remedy() {
    let sidecar = Setup { issuer: &jwt_issuer(), ..Setup::default() }.start(&Server::ok());
    let bearer = MEMBER.token(json!({"sub": "*"}));
    sidecar.site.write("token.txt", token());
    sidecar.site.write("ids.txt", "t-1\nt-2\n");
    for (arguments, remedy) in [
        (&["--level", "agent", &bearer][..], "--level token"),
        (&["--level", "agent", &jwt(json!({"sub": null}))], "no subject"),
        (&["--level", "agent", "token.txt"], "write @token.txt"),
        (&["--issuer", "idp", &token()], "of issuer 'home'"),
        (&["@ids.txt"], "one at a time"),
        (&["Bearer "], "no format"),
    ] {
        assert_contains(&sidecar.cli(&[&["revoke"], arguments].concat()).fails(2), remedy);
    }
    for order in [
        json!({"level": "agent", "target": bearer}),
        json!({"level": "token", "target": token(), "issuer": "idp"}),
    ] {
        assert_eq!(sidecar.try_revoke(&order).status(), 400);
    }
    assert_eq!(sidecar.status()["revocations"], 0);
}

#[test]
fn a_search_that_could_find_nothing_is_refused_and_a_long_id_is_found() {
    let sidecar = Setup::default().start(&Server::ok());
    let query = |line: &str| sidecar.site.run(&words(&format!("audit query {line}")));
    sidecar.site.write("token.txt", token());
    assert_contains(&query("--token token.txt").fails(2), "write @token.txt");
    assert_contains(&query("--since 1h --until 2h").fails(2), "later than");
    let long = token_with_id(&"x".repeat(2048));
    sidecar.revoke("token", &long);
    assert_contains(&query(&format!("--token {long}")).ok(), "revocation");
}

#[test]
fn a_token_of_another_issuer_than_the_one_named_is_refused_at_every_level() {
    let sidecar = all_formats(&Server::ok().url(), "").start();
    let token = sidecar.site.mint(&format!("{AGENTWRIT} --task t-1"));
    for level in ["token", "agent", "task"] {
        let refusal = sidecar.cli(&["revoke", &token, "--level", level, "--issuer", "home"]);
        assert_contains(&refusal.fails(2), "would leave it valid");
        let order = json!({"level": level, "target": token, "issuer": "home"});
        assert_contains(&sidecar.try_revoke(&order).text(), "would leave it valid");
    }
    assert_eq!(sidecar.status()["revocations"], 0);
}

#[test]
fn a_whole_token_is_refused_even_as_exact() {
    let sidecar = all_formats(&Server::ok().url(), "").start();
    let tokens = tokens(&sidecar.site);
    let mut shown = String::new();
    for token in &tokens {
        shown += &sidecar.cli(&["revoke", "--exact", token]).fails(2);
        for target in [token, &pastes(token)[4]] {
            let reply =
                sidecar.try_revoke(&json!({"level": "agent", "target": target, "exact": true}));
            assert_eq!(reply.status(), 400);
            shown += &reply.text();
        }
    }
    assert_eq!(sidecar.status()["revocations"], 0);
    assert_gives_away_none(&(shown + &all_that_is_kept(sidecar)), &tokens);
}

#[test]
fn line_ends_around_an_id_are_dropped_unless_it_is_exact() {
    let sidecar = Setup::default().start(&Server::ok());
    sidecar.revoke("token", "\nt-1\r\n");
    sidecar.cli(&["revoke", "t-2\r"]).ok();
    sidecar.revoke("token", "two\nlines\n");
    sidecar.try_revoke(&json!({"level": "token", "target": "t-3\n", "exact": true}));
    for id in ["t-1", "t-2", "two\nlines", "t-3\n"] {
        assert_eq!(sidecar.verdict(&token_with_id(id)), "401 token_revoked", "{id:?}");
    }
    assert_eq!(sidecar.verdict(&token_with_id("t-3")), "200");
}

#[test]
fn a_dump_of_claims_is_not_an_id() {
    let sidecar = Setup::default().start(&Server::ok());
    let dump = r#"{"jti": "t-1", "sub": "alice"}"#;
    assert_contains(&sidecar.cli(&["revoke", dump]).fails(2), "looks like JSON");
    assert_eq!(sidecar.status()["revocations"], 0);
    sidecar.cli(&["revoke", "--exact", dump]).ok();
    assert_eq!(sidecar.verdict(&token_with_id(dump)), "401 token_revoked");
}

#[test]
fn a_braced_guid_is_revoked_as_an_id() {
    let sidecar = Setup::default().start(&Server::ok());
    let guid = "{3F2504E0-4F89-11D3-9A0C-0305E82C3301}";
    assert_eq!(sidecar.verdict(&token_with_id(guid)), "200");
    sidecar.cli(&["revoke", guid]).ok();
    assert_eq!(sidecar.verdict(&token_with_id(guid)), "401 token_revoked");
}

#[test]
fn a_token_given_as_the_issuer_is_refused_and_not_echoed() {
    let sidecar = all_formats(&Server::ok().url(), "").start();
    for token in tokens(&sidecar.site) {
        let reply = sidecar.try_revoke(&json!({"level": "token", "target": "x", "issuer": token}));
        assert_eq!(reply.status(), 400);
        for error in [sidecar.cli(&["revoke", "x", "--issuer", &token]).fails(2), reply.text()] {
            assert_contains(&error, "the issuer looks like a token");
            assert!(!error.contains(&token[..16]), "{error}");
        }
    }
    assert_eq!(sidecar.status()["revocations"], 0);
}

#[test]
fn a_search_reads_a_subject_or_a_task_from_a_file_or_standard_input() {
    let sidecar = all_formats(&Server::ok().url(), "").start();
    let site = &sidecar.site;
    let token = site.mint(&format!("{AGENTWRIT} --task t-1"));
    site.write("token.txt", &token);
    for (level, filter) in [("agent", "--subject"), ("task", "--task")] {
        sidecar.revoke(level, &token);
        assert_contains(&site.run(&["audit", "query", filter, "@token.txt"]).ok(), "revocation");
        let piped = finish(site.command(BINARY).args(["audit", "query", filter, "-"]), &token);
        assert_contains(&piped.ok(), "revocation");
    }
    sidecar.revoke("agent", "@ana:example.org");
    assert_contains(&site.run(&words("audit query --subject @ana:example.org")).ok(), "revocation");
    assert_contains(&site.run(&words("audit query --subject - --task -")).fails(2), "only one");
}
