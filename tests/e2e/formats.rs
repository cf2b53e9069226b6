//! All formats side by side, and what is particular to AgentID, Joy, continuity and AgentWrit.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ed25519_dalek::Signer;
use sha2::{Digest, Sha256};

use crate::support::*;

/// The issuer settings under which a vector is to be judged.
fn settings_for(format: &str, vectors: &Value, case: &Value, site: &Site) -> String {
    let key = |role: &str| &vectors["keys"][case[role].as_str().unwrap()];
    let public = &key("key")["public_hex"];
    let or =
        |value: &Value, usual: &str| if value.is_string() { value.clone() } else { json!(usual) };
    let claims = &case["claims"];
    match format {
        "hearthnet" => {
            let root = &vectors["keys"]["community_root"]["node_id"];
            format!("audience = {root}\nkeys = [{public}]\nallow_missing_audience = true")
        }
        "agentid" => format!(
            "audience = {}\nkeys = [{public}]\nallow_derived_keys = true",
            or(&claims["project"], "harbour-lab")
        ),
        "agentwrit" => format!(
            "audience = 'harbour-api'\nkeys = [{public}]\niss = {}\nallow_missing_audience = true",
            case["issuer"]
        ),
        "joy" => format!(
            "audience = {}\ndelegations = [{{ delegated_by = {}, ai_member = {}, delegator_key = {public}, binding_key = {} }}]",
            case["project_id"],
            claims["delegated_by"],
            claims["ai_member"],
            key("binding_key")["public_hex"]
        ),
        _ => {
            site.write("secret", format!("hex:{}", key("key")["seed_hex"].as_str().unwrap()));
            "secret_files = ['secret']".into()
        }
    }
}

#[test]
fn every_vector_gets_its_verdict() {
    for (format, count, id, subject) in [
        ("hearthnet", 15, "jti", "sub"),
        ("agentid", 15, "token_id_hex", "name"),
        ("joy", 15, "token_id", "ai_member"),
        ("continuity", 13, "", "session_id"),
        ("agentwrit", 15, "jti", "sub"),
    ] {
        let vectors = vectors(format);
        let cases = vectors["cases"].as_array().unwrap();
        assert_eq!(cases.len(), count);
        for case in cases {
            let site = Site::serving(
                "http://127.0.0.1:1",
                &format!(
                    "clock_skew = '0s'\n[[route]]\npath = '/'\nscope = []\nissuers = ['it']\n[[issuer]]\nname = 'it'\nformat = '{format}'\nmax_ttl = 'off'\n#"
                ),
            );
            site.edit("#", &settings_for(format, &vectors, case, &site));
            let expected = if case["name"] == "other_project" {
                json!("token_audience_mismatch")
            } else {
                case["expect"].clone()
            };
            let base64 = case["token_base64"].as_str();
            let base64url =
                base64.map(|text| text.replace('+', "-").replace('/', "_").replace('=', ""));
            for token in
                [case["token"].as_str(), base64, base64url.as_deref()].into_iter().flatten()
            {
                let verdict =
                    site.explain(token, &["--path", "/", "--at", &case["at"].to_string()]);
                assert_eq!(
                    verdict["reason"].as_str().unwrap_or("valid"),
                    expected,
                    "{format} {}",
                    case["name"]
                );
                if verdict["allow"] == true {
                    let claims = &case["claims"];
                    assert_eq!(
                        verdict["subject"],
                        claims[if claims[subject] == "*" { "iss" } else { subject }]
                    );
                    assert!(id.is_empty() || verdict["token_id"] == claims[id]);
                }
            }
        }
    }
}

/// One issuer of each format. All trust `MEMBER`, so that only the format tells them apart.
pub fn all_formats(upstream: &str, top: &str) -> Site {
    let member = MEMBER.id();
    let binding = OTHER_MEMBER.id();
    let issuer = format!(
        "{}[[issuer]]\nname = 'agents'\nformat = 'agentid'\naudience = 'lab'\nkeys = ['{member}']\n\
         [[issuer]]\nname = 'broker'\nformat = 'agentwrit'\naudience = 'api'\nkeys = ['{member}']\n\
         [[issuer]]\nname = 'axon'\nformat = 'continuity'\nsecret_files = ['new.secret', 'old.secret']\n\
         [[issuer]]\nname = 'joy'\nformat = 'joy'\naudience = 'HRB'\n\
         delegations = [{{ delegated_by = 'mara', ai_member = 'quill', delegator_key = '{member}', binding_key = '{binding}' }}]",
        jwt_issuer()
    );
    let routes = "[[route]]\npath = '/notes/{id}'\nscope = 'read:notes:{id}'\n[[route]]\npath = '/any'\nscope = []\n\
                  [[route]]\npath = '/sessions/{session}'\nscope = []\nissuers = ['axon']\nsubject = '{session}'\n\
                  token_query = 'resume'\ntoken_cookie = 'resume'";
    let site = Setup { top, issuer: &issuer, routes }.site(upstream);
    site.write("key", MEMBER.seed());
    site.write("binding.key", OTHER_MEMBER.seed());
    for name in ["new.secret", "old.secret", "other.secret"] {
        site.run(&["key", "new", "--secret", name]).ok();
    }
    site
}

pub const AGENTID: &str = "--format agentid --key key --subject bot --scope read:notes:7";
pub const AGENTWRIT: &str =
    "--format agentwrit --key key --subject spiffe://a --scope read:notes:7";
pub const JOY: &str = "--format joy --key key --binding-key binding.key --embed-binding-key --delegated-by mara --subject quill --scope read:notes:7";

#[test]
fn inspect_shows_the_fingerprint_that_agentids_own_tools_do() {
    // The key of "research-bot" in "phd-lab", whose fingerprint AgentID's documentation prints.
    let site = Site::empty();
    site.write("key", "6f078b30fef15a9f6043a6cf38d5d648aeb98e55a4249ab6ffbd0c3cff315a07");
    let token = site.mint(&format!("{AGENTID} --audience lab"));
    assert_contains(&site.run(&["token", "inspect", &token]).ok(), "ag:sha256:022a6b577d76ae03");
}

#[test]
fn one_sidecar_takes_every_format_under_one_policy() {
    let upstream = Server::ok();
    let sidecar = all_formats(&upstream.url(), "").start();
    let jwt = format!("--format jwt --key key --iss {ISS} --subject alice --scope read:notes:7");
    for (issuer, arguments) in [
        ("home", "--key key --subject alice --scope read:notes:7"),
        ("agents", AGENTID),
        ("joy", JOY),
        ("broker", AGENTWRIT),
        ("idp", &jwt),
    ] {
        let token = sidecar.site.mint(arguments);
        let verdict = |path| sidecar.get(path).bearer(&token).verdict();
        assert_eq!(verdict("/notes/7"), "200");
        assert_eq!(upstream.last().header("x-capgate-issuer"), Some(issuer));
        assert_eq!(upstream.last().header("authorization"), None);
        for path in ["/notes/8", "/notes/*", "/notes/7:x"] {
            assert_eq!(verdict(path), "403 token_scope_insufficient", "{issuer} {path}");
        }
        assert_eq!(verdict("/sessions/alice"), "401 token_invalid");

        let format =
            sidecar.site.run(&["token", "inspect", "--json", &token]).json()["format"].clone();
        assert!(issuer == "home" || arguments.contains(format.as_str().unwrap()), "{format}");
        sidecar.cli(&["revoke", &token]).ok();
        assert_eq!(verdict("/notes/7"), "401 token_revoked");
    }
}

#[test]
fn a_token_never_passes_as_another_issuers() {
    let sidecar = all_formats(&Server::ok().url(), "").start();
    let verdict = |token: &str| sidecar.get("/any").bearer(token).verdict();
    let hearthnet = MEMBER.token(json!({"iss": ISS, "aud": "api", "scope": null}));
    assert_eq!(verdict(&hearthnet["hntoken://v1/".len()..]), "401 token_malformed");
    assert_eq!(
        verdict(&format!("hntoken://v1/{}", MEMBER.jwt(json!({}), MEMBER.claims(&json!({}))))),
        "400 token_malformed"
    );
    // The broker checks no iss, and would allow this one its last second and its wildcard.
    let jwt = jwt(json!({"scope": ["read:notes:*"]}));
    assert_eq!(sidecar.get("/notes/7").bearer(&jwt).verdict(), "403 token_scope_insufficient");
    sidecar.site.edit(
        &format!("audience = 'api'\nkeys = ['{}']", MEMBER.id()),
        &format!("audience = 'api'\nkeys = ['{}']", STRANGER.id()),
    );
    assert_eq!(sidecar.site.explain(&jwt, &["--path", "/any"])["reason"], "token_signature_bad");
}

#[test]
fn oversized_and_deeply_nested_tokens_are_malformed() {
    let sidecar = all_formats(&Server::ok().url(), "limits.headers = '256KiB'").start();
    let deep = format!(r#"{{"a":{}{}}}"#, "[".repeat(10_000), "]".repeat(10_000));
    let padding = json!({"padding": "x".repeat(70_000)});
    for token in [
        MEMBER.jws(r#"{"alg":"EdDSA"}"#, &deep),
        MEMBER.jws(&deep, "{}"),
        MEMBER.token_of(&deep),
        format!("joy_t_{}", BASE64_STANDARD.encode(&deep)),
        jwt(padding.clone()),
        MEMBER.token(padding),
        format!("a91d01{}", "ff".repeat(30_000)),
        "A".repeat(60_000),
    ] {
        assert_eq!(sidecar.get("/any").bearer(&token).send().json()["reason"], "token_malformed");
    }
}

#[test]
fn agentid_totals_are_durable_and_shared_by_all_spellings() {
    let sidecar = all_formats(&Server::ok().url(), "").start();
    let hex = sidecar.site.mint(&format!("{AGENTID} --max-calls 3"));
    let bytes = hex::decode(&hex).unwrap();
    let verdict = |sidecar: &Sidecar, token: &str| {
        sidecar.get("/any").header("Authorization", format!("AgentID {token}")).verdict()
    };
    assert_eq!([verdict(&sidecar, &hex), verdict(&sidecar, &hex.to_uppercase())], ["200", "200"]);
    let sidecar = sidecar.crash().start();
    assert_eq!(verdict(&sidecar, &BASE64_STANDARD.encode(&bytes)), "200");
    assert_eq!(verdict(&sidecar, &base64url(&bytes)), "401 token_spent");
    assert_eq!(
        verdict(&sidecar, &sidecar.site.mint(&format!("{AGENTID} --audience other"))),
        "401 token_audience_mismatch"
    );
}

#[test]
fn a_derivable_agentid_key_is_refused_under_any_name_once_seen() {
    let key = &vectors("agentid")["keys"]["derived_from_names"];
    let issuer = format!(
        "[[issuer]]\nname = 'agents'\nformat = 'agentid'\naudience = 'harbour-lab'\nkeys = [{}]",
        key["public_hex"]
    );
    let sidecar = Setup { issuer: &issuer, ..Setup::default() }.start(&Server::ok());
    sidecar.site.write("key", key["seed_hex"].as_str().unwrap());
    let named = |name| {
        sidecar.site.mint(&format!("--format agentid --key key --scope read --subject {name}"))
    };
    let renamed = named("impostor");
    assert_eq!(sidecar.verdict(&renamed), "200");

    let refusal = sidecar.get("/notes").bearer(&named("almanac-bot")).send();
    assert_eq!(refusal.verdict(), "401 token_invalid");
    assert_contains(&refusal.text(), "extra seed");
    assert_eq!(sidecar.verdict(&renamed), "401 token_invalid");
}

#[test]
fn joys_private_key_appears_nowhere() {
    let upstream = Server::ok();
    let site = all_formats(&upstream.url(), "forward_token = true");
    site.edit("audience = 'HRB'", "audience = 'HRB'\nsingle_use = true");
    let sidecar = site.spawn(site.command(BINARY).arg("run").env("CAPGATE_LOG", "debug")).ready();
    let token = site.mint(&format!("{JOY} --ttl off"));
    let json = String::from_utf8(BASE64_STANDARD.decode(&token[6..]).unwrap()).unwrap();
    assert_contains(&json, &OTHER_MEMBER.seed());
    let respelled = |json: String| format!("joy_t_{}", BASE64_STANDARD.encode(json));
    let mistyped = respelled(
        json.replace(r#""expires":null"#, &format!(r#""expires":"{}""#, OTHER_MEMBER.seed())),
    );

    let mut seen = String::new();
    for (token, verdict) in [
        (&token, "200"),
        (&respelled(format!(" {json}")), "401 token_spent"),
        (&mistyped, "401 token_malformed"),
    ] {
        let reply = sidecar.get("/any").bearer(token).send();
        assert_eq!(reply.verdict(), verdict);
        sidecar.get("/public").bearer(token).send();
        sidecar.get("/any").token(&crate::support::token()).bearer(token).send();
        seen += &format!(
            "{} {}",
            reply.text(),
            sidecar.admin("POST", "/v1/introspect").json(&json!({"token": token})).send().text()
        );
        for command in [
            &["token", "inspect", token][..],
            &["token", "inspect", "--json", token],
            &["explain", "--path", "/any", "--token", token],
        ] {
            seen += &format!("{:?}", site.run(command));
        }
    }
    for (token, status) in [(&token, 200), (&mistyped, 400)] {
        let reply = sidecar.try_revoke(&json!({"level": "token", "target": token}));
        assert_eq!(reply.status(), status);
        seen += &reply.text();
    }
    sidecar.process.wait_for_log("token_malformed");
    seen += &format!("{:?} {}", upstream.seen(), sidecar.process.log());
    seen += &all_text_under(&sidecar.stop().path("state"));
    assert!(!seen.contains(&OTHER_MEMBER.seed()) && !seen.contains(&token[token.len() - 60..]));
}

#[test]
fn joy_tokens_fall_with_their_delegator_or_their_binding_key() {
    for (level, target, verdict) in [
        ("chain", "mara".into(), "401 token_revoked"),
        ("issuer", OTHER_MEMBER.hex(), "401 token_issuer_revoked"),
    ] {
        let sidecar = all_formats(&Server::ok().url(), "").start();
        let request = sidecar.get("/any").bearer(&sidecar.site.mint(JOY));
        assert_eq!(request.passes(2), 2);
        sidecar.revoke(level, &target);
        assert_eq!(request.verdict(), verdict);
    }
}

fn resume_token(site: &Site, secret: &str, session: &str) -> String {
    site.mint(&format!("--format continuity --secret-file {secret}.secret --subject {session}"))
}

#[test]
fn a_continuity_token_reopens_its_own_session_once_and_is_not_forwarded() {
    let upstream = Server::ok();
    let sidecar = all_formats(&upstream.url(), "").start();
    let [new, old, other] = [("new", "s1"), ("old", "s2"), ("other", "s1")]
        .map(|(secret, session)| resume_token(&sidecar.site, secret, session));
    let resume = |sidecar: &Sidecar, session, token| {
        sidecar.get(&format!("/sessions/{session}?a=%20&resume={token}&z")).verdict()
    };
    assert_eq!(resume(&sidecar, "s2", &new), "403 token_scope_insufficient");
    assert_eq!(resume(&sidecar, "s1", &other), "401 token_signature_bad");
    assert_eq!(sidecar.get("/any").bearer(&new).verdict(), "401 token_invalid");
    assert_eq!(
        sidecar.get(&format!("/sessions/s1?resume={new}&resume={old}")).verdict(),
        "400 bad_request"
    );

    assert_eq!(resume(&sidecar, "s1", &new), "200");
    assert_eq!(upstream.last().target(), "/sessions/s1?a=%20&z");
    assert_eq!(
        sidecar.get("/sessions/s2").header("Cookie", format!("a=1; resume={old}; b=2")).verdict(),
        "200"
    );
    assert_eq!(upstream.last().header("cookie"), Some("a=1; b=2"));
    sidecar.process.wait_for_log("given twice");
    assert!(!sidecar.process.log().contains(&new[40..]));
    assert_eq!(resume(&sidecar.crash().start(), "s1", &new), "401 token_spent");
}

#[test]
fn a_reconnect_that_never_reached_the_upstream_keeps_its_token() {
    let dead = DeadPort::new();
    let upstream = Server::ok();
    let sidecar = all_formats(&dead.url(), "").start();
    let target = format!("/sessions/s1?resume={}", resume_token(&sidecar.site, "new", "s1"));
    assert_eq!(sidecar.get(&target).verdict(), "502 upstream_unreachable");
    let site = sidecar.stop();
    site.edit(&dead.url(), &upstream.url());
    assert_eq!(site.start().get(&target).passes(3), 1);
    assert_eq!(upstream.last().target(), "/sessions/s1");
}

fn record(signer: Key, agent: &str, scope: &str) -> Value {
    let signature =
        signer.private().sign(format!("{agent}|{scope}|2026-06-09T10:13:30Z").as_bytes());
    json!({"agent": agent, "scope": [scope], "delegated_at": "2026-06-09T10:13:30Z", "signature": hex::encode(signature.to_bytes())})
}

fn delegated(chain: &[Value], changes: Value) -> String {
    let hash = hex::encode(Sha256::digest(json!(chain).to_string()));
    let claims = json!({"iss": "", "sub": "child", "scope": ["read:notes:7"], "task_id": "task-1", "delegation_chain": chain, "chain_hash": hash});
    jwt(merged(claims, &changes))
}

#[test]
fn an_agentwrit_chain_is_checked_in_full() {
    let sidecar = all_formats(&Server::ok().url(), "").start();
    let verdict = |token: String| sidecar.get("/any").bearer(&token).verdict();
    let wide = record(MEMBER, "root", "read:notes:*");
    let narrow = record(MEMBER, "middle", "read:notes:7");
    assert_eq!(verdict(delegated(&[wide.clone(), narrow.clone()], json!({}))), "200");
    assert_eq!(verdict(delegated(&vec![wide.clone(); 5], json!({}))), "200");
    for token in [
        delegated(&vec![wide.clone(); 6], json!({})),
        delegated(&[narrow.clone(), wide.clone()], json!({})),
        delegated(&[wide.clone(), narrow.clone()], json!({"scope": ["read:notes:8"]})),
        delegated(&[record(STRANGER, "root", "read:notes:*")], json!({})),
        delegated(&[merged(wide.clone(), &json!({"agent": "another"}))], json!({})),
        delegated(&[wide], json!({"chain_hash": null})),
        delegated(&[narrow], json!({"chain_hash": "00", "iss": ISS})),
    ] {
        assert_eq!(verdict(token), "401 token_invalid");
    }
}

#[test]
fn agentwrit_tokens_are_revoked_by_agent_task_and_chain() {
    let sidecar = all_formats(&Server::ok().url(), "").start();
    let verdict = |token: &str| sidecar.get("/any").bearer(token).verdict();
    let child_of = |root, changes| {
        delegated(
            &[record(MEMBER, root, "read:notes:*"), record(MEMBER, "middle", "read:notes:7")],
            changes,
        )
    };
    sidecar.revoke("agent", "root");
    sidecar.revoke("chain", "middle");
    assert_eq!(verdict(&child_of("root", json!({}))), "200", "neither names this token");

    sidecar.revoke("chain", "lost-root");
    sidecar.revoke("task", "lost-task");
    for token in [
        child_of("root", json!({"sub": "root"})),
        child_of("lost-root", json!({})),
        child_of("root", json!({"task_id": "lost-task"})),
    ] {
        assert_eq!(verdict(&token), "401 token_revoked");
    }
    let roots_own = sidecar.site.mint("--format agentwrit --key key --subject lost-root");
    assert_eq!(verdict(&roots_own), "200");
}
