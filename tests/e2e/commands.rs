//! The command line.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn the_demo_tours_every_outcome() {
    let tour = Site::empty().run(&["demo", "--once"]).ok();
    for outcome in
        ["200 allowed", "403 token_scope_insufficient", "429 rate_limited", "401 token_revoked"]
    {
        assert_contains(&tour, outcome);
    }
}

#[test]
fn the_demo_stays_up_with_a_token_that_works() {
    let site = Site::empty();
    let mut demo = Process::spawn(site.command(BINARY).arg("demo"));
    demo.wait_for_log("Ctrl-C");
    let log = demo.log();
    let after = |mark: &str| log.split_once(mark).unwrap().1.split_whitespace().next().unwrap();
    let call = Request::new(after("capgate at http://").parse().unwrap(), "POST", "/bus/v1/call");
    assert_eq!(call.token(after("TOKEN=")).body(after("-d ").trim_matches('\'')).verdict(), "200");
    demo.signal(Signal::INT);
    assert_eq!(demo.exit_code(), Some(0));
}

#[test]
fn init_writes_a_working_start_and_overwrites_nothing() {
    let site = Site::empty();
    site.run(&["init"]).ok();
    assert_contains(&site.run(&["check"]).ok(), "1 issuer, 5 routes");
    assert_eq!(site.path("issuer.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let token = site.run(&words("token mint --key issuer.key --subject alice --scope read")).ok();
    assert_eq!(site.explain(&token, &["--path", "/x"])["allow"], true);
    assert_eq!(site.explain(&token, &["--path", "/x", "--method", "PUT"])["status"], 403);
    assert!(!site.path("state").exists());

    let key = site.read("issuer.key");
    std::fs::remove_file(site.path("capgate.toml")).unwrap();
    assert_contains(&site.run(&["init"]).fails(1), "already exists");
    assert_contains(&site.run(&["key", "new", "issuer.key"]).fails(1), "already exists");
    assert_eq!(site.read("issuer.key"), key);
    assert!(!site.path("capgate.toml").exists());
}

#[test]
fn a_key_is_trusted_in_every_form_and_however_it_was_saved() {
    let site = Setup::default().site("http://127.0.0.1:1");
    let node_id = site.run(&["key", "new", "new.key"]).ok();
    let token = site.run(&words("token mint --key new.key --subject a --scope read")).ok();
    let allowed = || site.explain(&token, &["--path", "/"])["allow"] == true;
    assert!(!allowed());

    site.edit(&MEMBER.id(), "trusted");
    let public = |form| site.run(&["key", "public", "new.key", "--format", form]).ok();
    assert_eq!(public("node-id"), node_id);
    let jwks = format!(r#"{{"keys": [{{"kty": "RSA"}}, {}]}}"#, public("jwk"));
    for text in [node_id, public("hex"), public("pem"), public("jwk"), jwks] {
        let windows = format!("\u{feff}{}\r\n\r\n", text.replace('\n', " \r\n"));
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [text.as_bytes(), windows.as_bytes(), &utf16] {
            site.write("trusted", saved);
            assert!(allowed(), "{text}");
        }
    }
    site.write("trusted", site.read("new.key"));
    assert_contains(&site.run(&["check"]).fails(2), "a sidecar must not hold");
}

#[test]
fn inspect_says_that_it_has_not_verified() {
    let site = Site::empty();
    let token = STRANGER.token(
        json!({"sub": "eve\u{1b}[2J", "scope": {"params_constraints": {"corpus": ["a", "b"]}}}),
    );
    let text =
        finish(site.command(BINARY).args(["token", "inspect", "-"]), &format!("{token}\r\n")).ok();
    for part in ["UNVERIFIED", "eve\\u{1b}[2J", "corpus = a or b", &STRANGER.id()] {
        assert_contains(&text, part);
    }
    site.write("token.txt", format!("\u{feff}{token}\n"));
    assert_eq!(site.run(&words("token inspect @token.txt --json")).json()["verified"], false);
    assert_contains(&site.run(&["token", "inspect", &token[..90]]).fails(1), "token_malformed");
}

#[test]
fn explain_shows_each_step_and_spends_nothing() {
    let sidecar = Setup::default().start(&Server::ok());
    let token = MEMBER.token(json!({"jti": "t-1", "scope": {"max_uses": 1}}));
    let header = format!("X-HearthNet-Token: {token}");
    let explain = |body| {
        sidecar.site.run(&[
            "explain",
            "--header",
            &header,
            "--method",
            "POST",
            "--path",
            "/bus/v1/call",
            "--body",
            body,
            "--json",
        ])
    };
    let allowed = explain(r#"{"capability": "rag.query"}"#);
    let steps: Vec<_> = allowed.json()["steps"]
        .as_array()
        .unwrap()
        .iter()
        .map(|step| step["step"].clone())
        .collect();
    assert_eq!(steps, ["route", "signature", "validity", "revocation", "scope", "budget"]);
    let upstream = allowed.json()["upstream"].take();
    assert_eq!([&upstream["method"], &upstream["target"]], ["POST", "/bus/v1/call"]);
    assert_eq!(
        merged(allowed.json(), &json!({"steps": null, "upstream": null})),
        json!({"allow": true, "reason": null, "status": 200, "route": "/bus/v1/call", "issuer": "home", "subject": "alice", "token_id": "t-1"})
    );
    let refused = explain(r#"{"capability": "llm.chat"}"#);
    assert_eq!((allowed.code, refused.code, &refused.json()["status"]), (0, 1, &json!(403)));

    assert_eq!(sidecar.verdict(&token), "200");
    assert_eq!(explain(r#"{"capability": "rag.query"}"#).json()["reason"], "token_spent");
}

#[test]
fn revoke_takes_an_id_a_tokens_text_or_a_key() {
    let sidecar = Setup::default().start(&Server::ok());
    let tokens = ["by-id", "by-text", "by-file"].map(token_with_id);
    sidecar.site.write("token.txt", &tokens[2]);
    assert_contains(&sidecar.cli(&["revoke", "token.txt"]).fails(2), "write @token.txt");
    for (target, token) in ["by-id", &tokens[1], "@token.txt"].into_iter().zip(&tokens) {
        assert_contains(
            &sidecar.cli(&["revoke", target, "--reason", "leaked"]).ok(),
            "Revoked token by-",
        );
        assert_eq!(sidecar.verdict(token), "401 token_revoked");
    }
    sidecar.site.write(
        "member.pem",
        sidecar.site.run(&["key", "public", &MEMBER.id(), "--format", "pem"]).ok(),
    );
    sidecar.site.edit("scope = \"read\"", "scpoe = 'a mistake that must not get in the way'");
    sidecar.cli(&["revoke", "--level", "issuer", "member.pem"]).ok();
    assert_eq!(sidecar.verdict(&token()), "403 token_issuer_revoked");
    assert_eq!(sidecar.cli(&["status", "--json"]).json()["revocations"], 4);

    let dead = DeadPort::new();
    assert_contains(
        &sidecar.site.run(&["revoke", "x", "--admin", &dead.url()]).fails(1),
        "is the sidecar running?",
    );
}

#[test]
fn bad_configuration_exits_2_and_a_taken_port_exits_1() {
    assert_contains(&Site::empty().run(&["run"]).fails(2), "capgate init");
    let taken = Server::ok();
    let site = Setup::default().site(&taken.url());
    let run = |name, value: &str| finish(site.command(BINARY).arg("run").env(name, value), "");
    assert_contains(
        &run("CAPGATE_ADMIN__LISTEN", &taken.address.to_string()).fails(1),
        "under [admin]",
    );
    assert_contains(&run("CAPGATE_CLOCK_SKEW", "soon").fails(2), "CAPGATE_CLOCK_SKEW");
}

#[test]
fn check_warns_of_risky_settings_and_strict_fails_on_them() {
    let site = Setup::default().site("http://127.0.0.1:1");
    assert_eq!(site.run(&["check", "--strict"]).ok().lines().count(), 1);
    let risky = Setup {
        top: "forward_token = true\ntrusted_proxies = '0.0.0.0/0'\nclock_skew = '1h'",
        issuer: &format!(
            "revocations_from = 'http://node.internal'\nallow_missing_audience = true\nmax_ttl = 'off'\n{}algorithms = 'RS256'",
            jwt_issuer()
        ),
        routes: "[[route]]\npath = '/{*all}'\nmethods = 'GET'\npublic = true\n\
                 [[route]]\npath = '/a'\nscope = 'read write'\ntoken_query = 't'",
    };
    let site = risky.site("http://app.internal");
    site.edit("admin.listen = '127.0.0.1", "admin.listen = '0.0.0.0");
    site.edit("listen = '127.0.0.1", "listen = '0.0.0.0");
    site.run(&["check"]).ok();
    let warnings = site.run(&["check", "--strict"]).fails(1);
    for risk in [
        "without [tls]",
        "admin port",
        "another host",
        "trusted_proxies",
        "forward_token",
        "clock_skew",
        "allow_missing_audience",
        "max_ttl",
        "algorithms",
        "can be withheld",
        "catches all",
        "token_query",
        "with a space",
    ] {
        assert_contains(&warnings, risk);
    }
}

#[test]
fn a_table_of_cases_passes_fails_or_is_wrong_each_with_its_own_status() {
    let site = Setup::default().site("http://127.0.0.1:1");
    std::fs::create_dir(site.path("ci")).unwrap();
    site.write("ci/test.key", MEMBER.seed());
    site.write("ci/old.txt", token() + "\r\n");
    let table = format!(
        "[tokens]\nreader = {{ mint = \"--key test.key --subject 'a b' --scope read\" }}\nold.file = 'old.txt'\n\
         [[case]]\npath = '/notes'\ntoken = 'reader'\nexpect = 'allow'\nsubject = 'a b'\nroute = '/{{*rest}}'\n\
         [[case]]\npath = '/notes'\nexpect = 'deny'\nstatus = 401\n\
         [[case]]\npath = '/notes'\ntoken = 'old'\nat = 2100-01-01T00:00:00Z\nexpect = 'token_expired'\n\
         [[case]]\nname = 'a call'\nmethod = 'POST'\npath = '/bus/v1/call'\nbody = '{}'\n\
         headers.X-HearthNet-Token = '{}'\nexpect = 'allow'\n",
        query("open"),
        token()
    );
    let run = |from: &str, to: &str| {
        site.write("ci/cases.toml", table.replacen(from, to, 1));
        site.run(&["test", "ci/cases.toml"])
    };
    assert_contains(&run("", "").ok(), "4 passed, 0 failed");
    for (from, to, fault) in [
        ("--scope read", "--scope write", "expected allow, got token_scope_insufficient"),
        ("status = 401", "status = 403", "expected status 403, got 401"),
        ("'token_expired'", "'token_revoked'", "ci/cases.toml:18"),
    ] {
        let output = run(from, to);
        assert_contains(&output.stdout, fault);
        assert_contains(&output.stdout, "3 passed, 1 failed");
        output.fails(1);
    }
    for (from, to, remedy) in [
        ("'deny'", "'denied'", "cases.toml:12: `expect` is"),
        ("token = 'old'", "token = 'olde'", "[tokens]"),
        ("status =", "staus =", "`status`"),
        ("--subject", "--subjet", "--subjet"),
        (&table, "", "no [[case]]"),
    ] {
        assert_contains(&run(from, to).fails(2), remedy);
    }
}

#[test]
#[ignore = "needs bash"]
fn bash_completes_commands_and_options() {
    let site = Site::empty();
    site.write("script", site.run(&["completions", "bash"]).ok());
    let ask = "source ./script; COMP_WORDS=(capgate audit query --request); COMP_CWORD=3\n\
               _capgate capgate --request query; echo $COMPREPLY";
    assert_eq!(finish(site.command("bash").args(["-c", ask]), "").ok(), "--request-id");
}
