//! Revocations that end or are restored, and what the commands say about them.

use crate::support::*;

const OPERATOR: Key = Key(9);

fn start(upstream: &Server, top: &str) -> Sidecar {
    let top = format!("reload_on_change = false\n{top}");
    let site = Setup { top: &top, issuer: &jwt_issuer(), routes: "" }.site(&upstream.url());
    site.write("restore.key", OPERATOR.seed());
    site.start()
}

fn restore_keys() -> String {
    format!("restore_keys = ['{}']", OPERATOR.id())
}

fn listed(sidecar: &Sidecar, filters: &[&str]) -> Vec<Value> {
    let lines = sidecar.cli(&[&["revocations", "--json"], filters].concat()).ok();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Returns the revocation's id.
fn revoke(sidecar: &Sidecar, request: Value) -> String {
    let reply = sidecar.try_revoke(&request);
    assert_eq!(reply.status(), 200, "{}", reply.text());
    reply.json()["id"].as_str().unwrap().to_owned()
}

fn restore(sidecar: &Sidecar, id: &str) -> Output {
    sidecar.cli(&["restore", id, "--key", "restore.key"])
}

#[test]
fn a_suspension_ends_by_itself_and_outlasts_a_restart_until_then() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, "");
    let (alice, bob) = (token(), MEMBER.token(json!({"sub": "bob"})));
    sidecar.cli(&words("revoke --level agent alice --for 1h")).ok();
    assert_contains(&sidecar.cli(&words("revoke --level agent bob --for 2s")).ok(), ", until 20");
    let until = listed(&sidecar, &["--target", "alice"])[0]["until"].as_i64().unwrap();
    assert!((3540..=3601).contains(&(until - now())), "{until}");

    let sidecar = sidecar.crash().start();
    sidecar.wait_for_verdict(&bob, "200");
    assert_eq!(sidecar.verdict(&alice), "401 token_revoked");
    assert_eq!(listed(&sidecar, &[]).len(), 1);
    assert_eq!(sidecar.status()["revocations"], 1);
}

#[test]
fn a_suspension_does_not_shorten_a_ban() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, "");
    sidecar.revoke("agent", "alice");
    sidecar.cli(&words("revoke --level agent alice --for 1s")).ok();
    wait_until("the suspension ends", || listed(&sidecar, &[]).len() == 1);
    assert_eq!(sidecar.verdict(&token()), "401 token_revoked");
}

#[test]
fn issued_before_ends_present_tokens_and_lets_the_subject_log_in_again() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, "");
    let (this_second, undated) = (jwt(json!({"iat": now()})), jwt(json!({})));
    sidecar.cli(&words("revoke --level agent alice --issued-before now")).ok();
    assert_eq!(sidecar.verdict(&jwt(json!({"iat": now()}))), "200");
    assert_eq!(sidecar.verdict(&this_second), "401 token_revoked");
    assert_eq!(sidecar.verdict(&undated), "401 token_revoked");
    let by_token =
        |token| sidecar.cli(&["revoke", "--level", "agent", token, "--issued-before", "now"]);
    assert_contains(&by_token(&undated).stderr, "states no issue time");
    let ahead = jwt(json!({"iat": now() + 600}));
    assert_contains(&by_token(&ahead).fails(2), "would stay valid");
}

#[test]
fn a_session_is_revoked_by_its_sid_or_by_one_of_its_tokens() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, "");
    let of = |sid: &str| jwt(json!({"sid": sid}));
    sidecar.cli(&words("revoke --level session laptop")).ok();
    sidecar.cli(&["revoke", "--level", "session", &of("phone")]).ok();
    assert_eq!(sidecar.verdict(&of("laptop")), "401 token_revoked");
    assert_eq!(sidecar.verdict(&of("phone")), "401 token_revoked");
    assert_eq!(sidecar.verdict(&of("tablet")), "200");
    let error = sidecar.cli(&["revoke", "--level", "session", &jwt(json!({}))]).fails(2);
    assert_contains(&error, "no session");
}

#[test]
fn only_a_verified_token_gives_its_revocation_an_end_and_only_for_its_own_signer() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, "");
    let ends = |id: &str| listed(&sidecar, &["--target", id])[0]["token_expires_at"].clone();
    let expiry = now() + 60;

    let genuine = MEMBER.token(json!({"jti": "genuine", "exp": expiry}));
    sidecar.cli(&["revoke", &genuine]).ok();
    assert_eq!(ends("genuine"), expiry);
    assert_eq!(sidecar.verdict(&genuine), "401 token_revoked");
    // A member who signs a short-lived token with another's id must not shorten that one's ban.
    sidecar.revoke("token", "genuine");
    assert_eq!(listed(&sidecar, &["--target", "genuine"]).len(), 2);
    assert_eq!(
        sidecar.verdict(&OTHER_MEMBER.token(json!({"jti": "genuine"}))),
        "401 token_revoked"
    );

    sidecar.cli(&["revoke", &STRANGER.token(json!({"jti": "unknown", "exp": expiry}))]).ok();
    assert_eq!(ends("unknown"), Value::Null);
    assert_eq!(sidecar.verdict(&token_with_id("unknown")), "401 token_revoked");

    let [short, long] =
        [0, 900].map(|more| MEMBER.token(json!({"jti": "twice", "exp": expiry + more})));
    assert_eq!(sidecar.verdict(&long), "200");
    sidecar.cli(&["revoke", &short]).ok();
    assert_eq!(ends("twice"), expiry + 900);
    assert_contains(&sidecar.cli(&["revoke", "--dry-run", &short]).ok(), "Already revoked");

    let expired = now() - 50;
    sidecar.cli(&["revoke", &MEMBER.token(json!({"jti": "expired", "exp": expired}))]).ok();
    assert_eq!(ends("expired"), expired);
    assert!(!all_text_under(&sidecar.site.path("state")).contains("hntoken://"));
}

#[test]
fn a_restore_lifts_one_revocation_and_is_audited_and_a_later_one_wins() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, &restore_keys());
    let ban = json!({"level": "agent", "target": "alice"});
    let id = revoke(&sidecar, ban.clone());
    assert_eq!(revoke(&sidecar, ban.clone()), id);
    assert_eq!(sidecar.verdict(&token()), "401 token_revoked");
    assert_eq!(sidecar.audit("type=request_refused")[0]["revocation_id"], id);

    assert_contains(&restore(&sidecar, &id).ok(), "Restored agent alice");
    assert_eq!(sidecar.verdict(&token()), "200");
    assert_contains(&restore(&sidecar, &id).ok(), "Already restored");
    let records = sidecar.audit("type=restore");
    assert_eq!(records.len(), 1);
    assert_eq!(records[0]["lifts"], json!([id]));
    assert_eq!(records[0]["signed_by"], OPERATOR.id());

    let sidecar = sidecar.crash().start();
    assert_eq!(sidecar.verdict(&token()), "200");
    assert_eq!(sidecar.site.explain(&token(), &["--path", "/"])["allow"], true);
    assert!(listed(&sidecar, &[]).is_empty());
    let again = revoke(&sidecar, ban);
    assert_ne!(again, id);
    assert_contains(&restore(&sidecar, &id).stderr, &again);
    assert_eq!(sidecar.verdict(&token()), "401 token_revoked");

    let other = revoke(&sidecar, json!({"level": "agent", "target": "alice", "issuer": "home"}));
    assert_contains(&restore(&sidecar, &again).stderr, &other);
    assert_eq!(sidecar.verdict(&token()), "401 token_revoked");
    assert_eq!(sidecar.verdict(&jwt(json!({}))), "200");
}

#[test]
fn a_restore_key_can_be_added_after_the_mistake_and_its_restores_end_with_it() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, "restore_keys = []");
    let reload = || assert_eq!(sidecar.admin("POST", "/v1/reload").send().status(), 200);
    let id = revoke(&sidecar, json!({"level": "issuer", "target": MEMBER.id()}));
    assert_contains(&restore(&sidecar, &id).fails(1), "restore_keys");
    assert_eq!(sidecar.verdict(&token()), "403 token_issuer_revoked");

    sidecar.site.edit("restore_keys = []", &restore_keys());
    reload();
    restore(&sidecar, &id).ok();
    assert_eq!(sidecar.verdict(&token()), "200");

    sidecar.site.edit(&restore_keys(), "");
    reload();
    assert_eq!(sidecar.verdict(&token()), "403 token_issuer_revoked");
}

#[test]
fn init_makes_a_key_that_restores() {
    let site = Site::empty();
    site.run(&["init"]).ok();
    site.edit("127.0.0.1:8080", "127.0.0.1:0");
    site.edit(":9901", ":0");
    let sidecar = site.start();
    let id = revoke(&sidecar, json!({"level": "agent", "target": "alice"}));
    restore(&sidecar, &id).ok();
    assert!(listed(&sidecar, &[]).is_empty());
}

#[test]
fn the_admin_token_alone_restores_nothing() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, &restore_keys());
    let id = revoke(&sidecar, json!({"level": "agent", "target": "alice"}));
    let found = sidecar.admin("GET", &format!("/v1/revocations/{id}")).send().json();
    let text = json!(["capgate restore 1", "agent", "alice", [id], null]).to_string();
    let signed_by = |signer: Key| {
        let signature = format!("ed25519:{}", signer.sign(&text));
        let request = json!({"id": id, "repeats": found["repeats"], "key": OPERATOR.id(), "signature": signature});
        sidecar.admin("POST", "/v1/restore").json(&request).send()
    };
    assert_contains(&signed_by(STRANGER).text(), "signature is wrong");
    assert_eq!(sidecar.verdict(&token()), "401 token_revoked");
    assert_eq!(signed_by(OPERATOR).status(), 200);
    assert_eq!(sidecar.verdict(&token()), "200");

    let misplaced = token();
    assert!(!sidecar.cli(&["restore", &id, "--key", &misplaced]).fails(2).contains(&misplaced));
    assert_contains(&restore(&sidecar, "alice").fails(2), "32 hex digits");
    assert_contains(&restore(&sidecar, &"0".repeat(32)).fails(1), "no revocation here");
}

#[test]
fn restore_signs_nothing_for_a_sidecar_that_describes_another_revocation() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, &restore_keys());
    let typo = revoke(&sidecar, json!({"level": "agent", "target": "alcie"}));
    let thief = revoke(&sidecar, json!({"level": "agent", "target": "mallory"}));
    let mut found = sidecar.admin("GET", &format!("/v1/revocations/{thief}")).send().json();
    found["id"] = json!(typo);
    let liar = Server::answering(move |_| Some(json_reply(200, &found)));
    let command = ["restore", &typo, "--key", "restore.key", "--admin", &liar.url()];
    assert_contains(&sidecar.site.run(&command).fails(1), "nothing was signed");
    assert_eq!(liar.seen().len(), 1);
}

#[test]
fn a_proof_cannot_be_used_again_after_a_restore() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, &restore_keys());
    sidecar.cli(&words("revoke --level agent alice --key restore.key")).ok();
    let revocation = listed(&sidecar, &[]).remove(0);
    let id = revocation["id"].as_str().unwrap();
    let nonce =
        sidecar.admin("GET", &format!("/v1/revocations/{id}")).send().json()["nonce"].clone();
    restore(&sidecar, id).ok();
    for (nonce, why) in [
        (nonce, "a restore has lifted"),
        (json!(0), "a restore has lifted"),
        (json!(7), "signature is wrong"),
    ] {
        let proof = merged(revocation["proof"].clone(), &json!({"nonce": nonce}));
        let reply =
            sidecar.try_revoke(&json!({"level": "agent", "target": "alice", "proof": proof}));
        assert_contains(&reply.text(), why);
        assert_eq!(sidecar.verdict(&token()), "200");
    }
    sidecar.cli(&words("revoke --level agent alice --key restore.key")).ok();
    assert_eq!(sidecar.verdict(&token()), "401 token_revoked");
}

#[test]
fn what_a_communitys_event_revoked_cannot_be_restored() {
    let (upstream, log) = (Server::ok(), EventLog::new());
    let issuer = log.subscription();
    let sidecar = Setup { top: &restore_keys(), issuer: &issuer, routes: "" }.start(&upstream);
    sidecar.site.write("restore.key", OPERATOR.seed());
    log.add([ROOT.revokes(1, "t")]);
    sidecar.wait_for_verdict(&token_with_id("t"), "401 token_revoked");
    let revocation = wait_for("it is listed", || listed(&sidecar, &["--source", "event"]).pop());
    let error = restore(&sidecar, revocation["id"].as_str().unwrap()).fails(1);
    assert_contains(&error, "cannot be restored");
    assert_eq!(sidecar.verdict(&token_with_id("t")), "401 token_revoked");
}

#[test]
fn revoke_says_how_many_tokens_it_ends_and_a_dry_run_changes_nothing() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, "");
    let tokens = [token(), token(), jwt(json!({})), MEMBER.token(json!({"sub": "bob"}))];
    tokens.iter().for_each(|token| assert_eq!(sidecar.verdict(token), "200"));
    let dry_run = |line: &str| sidecar.cli(&words(&format!("revoke --dry-run {line}")));

    let said = dry_run("--level agent alice").ok();
    assert_contains(&said, "Would revoke agent alice for all issuers.\nIt ends 3 tokens");
    assert_contains(&dry_run("--level agent alice --issuer idp").ok(), "It ends 1 token in");
    assert_contains(&dry_run(&tokens[0]).ok(), "It ends 1 token in");
    assert_contains(&dry_run(&token()).ok(), "It ends none");
    let wrong_level = dry_run("alice");
    assert_contains(&wrong_level.stderr, "with --level agent, the target would match 3 tokens");
    assert_contains(&wrong_level.ok(), "It ends none");
    assert_contains(&dry_run("carol@example.org").stderr, "needs --level agent");
    assert_contains(&dry_run(&OTHER_MEMBER.id()).stderr, "needs --level issuer");
    assert_eq!(sidecar.status()["revocation_records"], 0);
    assert!(sidecar.audit("type=revocation").is_empty());

    let reply =
        sidecar.try_revoke(&json!({"level": "issuer", "target": MEMBER.id(), "issuer": "home"}));
    assert_eq!(reply.json()["matched"], 3);
}

#[test]
fn a_dry_run_sends_no_proof() {
    let upstream = Server::ok();
    let site = start(&upstream, "").stop();
    let port = Server::answering(|_| Some(json_reply(200, &json!({}))));
    let line =
        format!("revoke --level agent alice --dry-run --key restore.key --admin {}", port.url());
    assert_contains(&site.run(&words(&line)).ok(), "Would revoke");
    let proofs: Vec<_> = port.seen().iter().map(|request| request.json()["proof"].take()).collect();
    assert_eq!(proofs, [Value::Null, Value::Null, Value::Null]);
}

#[test]
fn times_that_would_revoke_nothing_or_are_in_milliseconds_are_refused() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, "");
    for (field, time) in [
        ("until", now() - 1),
        ("until", 7200),
        ("until", now() * 1000),
        ("until", i64::MAX),
        ("issued_before", now() * 1000),
        ("issued_before", i64::MIN),
    ] {
        let reply = sidecar.try_revoke(&json!({"level": "agent", "target": "alice", field: time}));
        assert_eq!(reply.status(), 400, "{field} {time}");
        assert_contains(&reply.text(), field);
    }
    for flags in [
        "--for 0s",
        "--for 2",
        "--for 99999years",
        "--issued-before tomorrow",
        "--issued-before 2026",
    ] {
        sidecar.cli(&words(&format!("revoke alice {flags}"))).fails(2);
    }
    assert_eq!(sidecar.status()["revocation_records"], 0);
}

#[test]
fn revocations_lists_by_filter() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, "");
    let id =
        revoke(&sidecar, json!({"level": "agent", "target": "alice", "reason": "left\u{1b}[2J"}));
    revoke(&sidecar, json!({"level": "token", "target": "t", "issuer": "home"}));
    revoke(&sidecar, json!({"level": "task", "target": "t"}));
    for (filters, count) in [
        ("--source admin".to_owned(), 3),
        ("--source event".into(), 0),
        ("--target t".into(), 2),
        ("--target t --level task".into(), 1),
        ("--issuer home".into(), 1),
        (format!("--target {}", token_with_id("t")), 2),
    ] {
        assert_eq!(listed(&sidecar, &words(&filters)).len(), count, "{filters}");
    }
    let line = sidecar.cli(&words("revocations --level agent")).ok();
    assert!(line.starts_with(&id), "{line}");
    assert_contains(&line, r"agent alice for all issuers  (admin: left\u{1b}[2J)");
}

#[test]
fn a_revocation_for_one_issuer_follows_it_when_its_name_goes_to_another() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, "");
    revoke(&sidecar, json!({"level": "agent", "target": "alice", "issuer": "idp"}));
    let site = sidecar.stop();
    site.edit("name = 'idp'", "name = 'login'");
    site.edit("name = 'home'", "name = 'idp'");
    let sidecar = site.start();
    assert_eq!(sidecar.verdict(&jwt(json!({}))), "401 token_revoked");
    assert_eq!(sidecar.verdict(&jwt(json!({"sub": "bob"}))), "200");
}

#[test]
fn a_setting_that_waits_for_a_restart_shows_until_it_is_changed_back() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, "limits.tracked_budgets = 5000");
    for (from, to, count) in [("5000", "6000", 1), ("6000", "5000", 0)] {
        sidecar.site.edit(&format!("budgets = {from}"), &format!("budgets = {to}"));
        assert_eq!(sidecar.admin("POST", "/v1/reload").send().status(), 200);
        assert_contains(&sidecar.metrics(), &format!("capgate_config_needs_restart {count}\n"));
        let status = sidecar.cli(&["status"]).ok();
        assert_eq!(status.matches("tracked_budgets").count(), count, "{status}");
    }
}

#[test]
#[ignore = "needs `script`, from util-linux, for a terminal"]
fn on_a_terminal_revoke_asks_before_a_permanent_ban() {
    let upstream = Server::ok();
    let sidecar = start(&upstream, "");
    let on_terminal = |arguments: &str, answer: &str| {
        let line = format!("{BINARY} revoke {arguments} --admin {}", sidecar.admin_address);
        finish(sidecar.site.command("script").args(["-qec", &line, "/dev/null"]), answer).stdout
    };
    assert_contains(&on_terminal("--level agent alice", "\n"), "nothing was revoked");
    assert_eq!(sidecar.verdict(&token()), "200");
    for arguments in ["t", "--level agent bob --for 1h", "--level agent bob --issued-before now"] {
        let said = on_terminal(arguments, "");
        assert!(said.contains("Revoked") && !said.contains("Go on?"), "{said}");
    }
    let publish =
        format!("{BINARY} revoke --level agent bob --key restore.key --publish {}", upstream.url());
    let said = finish(sidecar.site.command("script").args(["-qec", &publish, "/dev/null"]), "n\n");
    assert!(
        said.stdout.contains("cannot be undone") && said.stdout.contains("nothing was revoked")
    );
    assert_contains(&on_terminal("--level agent alice", "y\n"), "Go on?");
    assert_eq!(sidecar.verdict(&token()), "401 token_revoked");
}

#[test]
fn a_members_many_expiries_for_one_id_make_two_records() {
    let log = EventLog::new();
    let revokes = |lamport| {
        let payload = json!({"token_id": "t", "token_expires_at": now() + 600 + lamport});
        MEMBER.signed(event(MEMBER, lamport, "auth.token.revoked", payload))
    };
    log.add((1..=20).map(revokes));
    let sidecar = Setup { issuer: &log.subscription(), ..Setup::default() }.start(&Server::ok());
    assert_eq!(sidecar.verdict(&token_with_id("t")), "401 token_revoked");
    assert_eq!(sidecar.status()["revocation_records"], 2);
}
