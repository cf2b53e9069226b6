//! The audit log: what it holds, and what becomes of it under crashes, floods and tampering.

use std::path::PathBuf;

use crate::support::*;

const ALL: Setup = Setup { top: "audit.allowed = true", issuer: "", routes: "" };

fn segments(site: &Site) -> Vec<PathBuf> {
    let files = std::fs::read_dir(site.path("state/audit")).unwrap().map(|it| it.unwrap().path());
    let mut segments: Vec<_> = files.filter(|path| path.extension().is_some()).collect();
    segments.sort();
    segments
}

/// A stopped sidecar's site, whose one segment has ten refusals.
fn site_with_a_log() -> (Site, PathBuf, Vec<String>) {
    let sidecar = Setup::default().start(&Server::ok());
    assert_eq!(sidecar.get("/notes").passes(10), 0);
    let site = sidecar.stop();
    let [path] = segments(&site).try_into().unwrap();
    let lines =
        std::fs::read_to_string(&path).unwrap().lines().map(|it| format!("{it}\n")).collect();
    (site, path, lines)
}

/// Hashes records again, as someone who covers their tracks would.
fn rechained(lines: &[String], from: usize, to: usize) -> Vec<String> {
    use sha2::Digest;
    let mut lines = lines.to_vec();
    for index in from..to {
        let previous = serde_json::from_str::<Value>(&lines[index - 1]).unwrap()["hash"].clone();
        let start = lines[index].split(",\"prev_hash\"").next().unwrap();
        let hashed = format!("{start},\"prev_hash\":{previous}");
        lines[index] =
            format!("{hashed},\"hash\":\"{}\"}}\n", hex::encode(sha2::Sha256::digest(&hashed)));
    }
    lines
}

#[test]
fn one_id_is_in_the_reply_the_upstream_request_the_log_and_the_audit() {
    let upstream = Server::ok();
    let sidecar = Setup { top: "audit.allowed = true\naccess_log = true", ..ALL }.start(&upstream);
    let token = token_with_id("t-1");
    let reply = sidecar.get("/notes?password=hunter2").bearer(&token).send();
    let id = reply.header("x-request-id").unwrap();
    assert_eq!(upstream.last().all("x-request-id"), [id]);
    let line = sidecar.process.wait_for_log(id);
    assert_eq!((&line["status"], &line["path"]), (&json!(200), &json!("/notes")));
    let [record] = sidecar.audit(&format!("request_id={id}")).try_into().unwrap();
    assert_eq!((&record["type"], &record["token_id"]), (&json!("request_allowed"), &json!("t-1")));

    let refusal = sidecar.get("/notes").header("X-Request-Id", "mine-1").send();
    assert_eq!(refusal.header("x-request-id"), refusal.json()["request_id"].as_str());
    assert_eq!(sidecar.audit("request_id=mine-1")[0]["reason"], "token_missing");

    // An id that is not fit for a log is left alone, and ours goes beside it.
    let reply = sidecar.get("/notes").bearer(&token).header("X-Request-Id", "a b").send();
    assert_eq!(upstream.last().all("x-request-id"), ["a b"]);
    assert_eq!(upstream.last().header("x-capgate-request-id"), reply.header("x-request-id"));

    let everything = sidecar.process.log() + &json!(sidecar.audit("")).to_string();
    assert!(!everything.contains(&token[20..]) && !everything.contains("hunter2"));
}

#[test]
fn every_kind_of_event_is_recorded_and_allowed_requests_only_if_asked() {
    let puppet = Puppet::new();
    let sidecar = Setup::default().start(&puppet.server);
    let once = MEMBER.token(json!({"jti": "once", "scope": {"max_calls_total": 1}}));
    let (mut client, _server) = puppet.event_stream(sidecar.get("/notes").bearer(&once));
    assert_eq!(sidecar.verdict(&once), "410 token_spent");
    assert_eq!(
        sidecar.verdict(&MEMBER.token(json!({"jti": "once", "scope": {"capabilities": []}}))),
        "403 token_scope_insufficient"
    );
    sidecar.revoke("token", "once");
    assert!(client.closes());
    let types = |query| {
        Vec::from_iter(
            sidecar.audit(query).iter().map(|it| it["type"].as_str().unwrap().to_owned()),
        )
    };
    assert_eq!(
        types("token_id=once"),
        ["budget_exhausted", "request_refused", "revocation", "stream_cut"]
    );

    sidecar.site.edit(&OTHER_MEMBER.hex(), &STRANGER.hex());
    let change = wait_for("the key change", || sidecar.audit("type=keys_changed").get(1).cloned());
    assert_eq!(
        (&change["added"], &change["removed"]),
        (&json!([STRANGER.id()]), &json!([OTHER_MEMBER.id()]))
    );
    sidecar.site.edit("[[issuer]]", "[[isuer]]");
    let failed =
        wait_for("the failed reload", || sidecar.audit("type=reload&outcome=failure").pop());
    assert_contains(failed["detail"].as_str().unwrap(), "isuer");
    assert_eq!(types("type=reload&outcome=success").len(), 1);

    Request::new(sidecar.admin_address, "GET", "/v1/audit/events").send();
    assert_eq!(sidecar.audit("type=admin_refused")[0]["client"], "127.0.0.1");
}

#[test]
fn a_published_key_and_a_shared_secret_that_change_are_recorded() {
    let keys = std::sync::Arc::new(std::sync::Mutex::new(MEMBER.jwk("a")));
    let published = keys.clone();
    let provider = Server::answering(move |_| {
        Some(json_reply(200, &json!({"keys": [*published.lock().unwrap()]})))
    });
    let issuer = format!(
        "[[issuer]]\nname = 'idp'\nformat = 'jwt'\niss = '{ISS}'\naudience = 'api'\njwks_url = '{}'\n\
         jwks_refresh_interval = '50ms'\nsecret_files = 'secret'",
        provider.url()
    );
    let site = Setup { issuer: &issuer, ..Setup::default() }.site(&Server::ok().url());
    site.write("secret", "a".repeat(32));
    let sidecar = site.start();
    let has = |member: &str, part: &str| {
        sidecar.audit("issuer=idp").iter().any(|it| it[member].to_string().contains(part))
    };
    wait_until("the first key", || has("added", &MEMBER.id()));
    *keys.lock().unwrap() = STRANGER.jwk("b");
    wait_until("its removal", || has("removed", &MEMBER.id()));
    assert!(!has("removed", "secret:"));
    site.write("secret", "b".repeat(32));
    wait_until("the new secret", || has("removed", "secret:"));
}

#[test]
fn filters_and_pages_give_the_same_on_the_port_and_the_command_line() {
    let sidecar = Setup { issuer: &jwt_issuer(), ..ALL }.start(&Server::ok());
    let bobs = jwt(json!({"sub": "bob ü", "task_id": "job-1"}));
    // A subject that spells out another's member must not be found as that one.
    let sly = jwt(json!({"sub": "x\",\"task_id\":\"job-1"}));
    for token in [&bobs, &token(), &sly, &bobs, &bobs] {
        assert_eq!(sidecar.verdict(token), "200");
    }
    let all = sidecar.audit("subject=bob+%C3%BC");
    assert_eq!((all.len(), sidecar.audit("task_id=job-1")), (3, all.clone()));
    let page = |query: &str| sidecar.admin("GET", &format!("/v1/audit/events?{query}")).send();
    let first = page("task_id=job-1&limit=2").json();
    let second = page(&format!("task_id=job-1&limit=2&after={}", first["next"])).json();
    assert_eq!(
        (&first["events"], &second),
        (&json!(all[..2]), &json!({"events": all[2..], "next": null}))
    );

    let time = all[1]["time"].as_str().unwrap();
    assert!(sidecar.audit(&format!("since={time}&until={time}")).contains(&all[1]));
    assert!(
        sidecar.audit("until=1h").is_empty()
            && sidecar.audit(&format!("since={}", now() + 5)).is_empty()
    );
    for bad in ["since=yesterday", "subjet=bob", "outcome=fine", "limit=0"] {
        assert_contains(&page(bad).text(), bad.split('=').next().unwrap());
        assert_eq!(page(bad).status(), 400);
    }
    let printed = sidecar.site.run(&["audit", "query", "--json", "--token", &bobs]).ok();
    assert_eq!(
        Vec::from_iter(printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap())),
        all
    );
}

#[test]
fn a_callers_text_stays_text() {
    let sidecar =
        Setup { top: "audit.allowed = true\naccess_log = true", ..ALL }.start(&Server::ok());
    let subject = "a\n{\"seq\":1}\u{1b}[2J\u{9b}2J\u{202e}\u{7f}";
    assert_eq!(sidecar.verdict(&MEMBER.token(json!({"sub": subject}))), "200");
    assert_eq!(sidecar.audit("outcome=allowed")[0]["subject"], subject);
    assert_eq!(sidecar.process.wait_for_log("\"request\"")["subject"], subject);
    let file = std::fs::read_to_string(&segments(&sidecar.site)[0]).unwrap();
    let printed =
        |more| sidecar.site.run(&words(&format!("audit query --outcome allowed {more}"))).ok();
    assert_eq!(printed("").lines().count(), 1);
    for text in [file, sidecar.process.log(), printed(""), printed("--json")] {
        assert!(text.bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\n')), "{text:?}");
    }
}

#[test]
fn verify_names_the_first_record_that_was_edited_removed_or_reordered() {
    let (site, path, lines) = site_with_a_log();
    assert_contains(&site.run(&["audit", "verify"]).ok(), &format!("records 1 to {}", lines.len()));
    let edit = |lines: &mut Vec<String>| lines[4] = lines[4].replace("127.0.0.1", "10.0.0.1");
    let last = lines.len();
    type Change<'a> = &'a dyn Fn(&mut Vec<String>);
    let cases: [(Change, String); 9] = [
        (&edit, "record 5 was edited".into()),
        (&|lines| lines[4] = lines[4].replacen(',', ", ", 1), "record 5 was edited".into()),
        (
            &|lines| {
                edit(lines);
                *lines = rechained(lines, 4, 5)
            },
            "record 5 was edited and hashed again".into(),
        ),
        (&|lines| drop(lines.remove(4)), "record 5 was removed".into()),
        (&|lines| drop(lines.remove(0)), "record 1 was removed".into()),
        (&|lines| drop(lines.pop()), format!("record {last} was removed")),
        (&|lines| lines.swap(4, 7), "record 5 was reordered".into()),
        (&|lines| lines.insert(6, lines[2].clone()), "record 3 was reordered or repeated".into()),
        (&|lines| lines[4] = lines[4].replace("\"v\":1", "\"v\":2"), "format version 2".into()),
    ];
    for (tamper, finding) in cases {
        let mut changed = lines.clone();
        tamper(&mut changed);
        std::fs::write(&path, changed.concat()).unwrap();
        assert_contains(&site.run(&["audit", "verify"]).fails(1), &finding);
    }
}

#[test]
fn an_exported_head_shows_a_log_that_was_cut_short_or_rewritten() {
    let (site, path, mut lines) = site_with_a_log();
    site.write("head.txt", site.run(&["audit", "head"]).ok());
    let verify = || site.run(&words("audit verify --head @head.txt"));
    verify().ok();
    std::fs::remove_file(site.path("state/audit/head")).unwrap();

    std::fs::write(&path, lines[..6].concat()).unwrap();
    site.run(&["audit", "verify"]).ok();
    assert_contains(&verify().fails(1), "record 7 was removed");

    lines[4] = lines[4].replace("127.0.0.1", "10.0.0.1");
    std::fs::write(&path, rechained(&lines, 4, lines.len()).concat()).unwrap();
    site.run(&["audit", "verify"]).ok();
    assert_contains(&verify().fails(1), "rewritten");
}

#[test]
fn a_restart_does_not_hide_a_cut_and_refuses_a_newer_format() {
    let (site, path, lines) = site_with_a_log();
    std::fs::write(&path, lines[..6].concat()).unwrap();
    let sidecar = site.start();
    assert_contains(sidecar.audit("type=loss")[0]["detail"].as_str().unwrap(), "had reached");
    assert_contains(&sidecar.cli(&["status"]).ok(), "LOST");
    sidecar.crash();
    assert_contains(&site.run(&["audit", "verify"]).fails(1), "record 7 was removed");
    std::fs::write(&path, "{\"v\":2}\n").unwrap();
    assert_contains(&site.run(&["run"]).fails(1), "format version 2");
}

#[test]
fn the_chain_survives_restarts_and_crashes_and_admits_to_the_crash() {
    let (site, path, _) = site_with_a_log();
    let sidecar = site.start();
    assert!(sidecar.audit("type=loss").is_empty());
    sidecar.revoke("agent", "mallory");
    sidecar.crash();
    let torn = std::fs::read_to_string(&path).unwrap() + "{\"v\":1,\"seq\":";
    std::fs::write(&path, torn).unwrap();
    site.run(&["audit", "verify"]).ok();

    let sidecar = site.start();
    assert_eq!((sidecar.audit("subject=mallory").len(), sidecar.audit("type=loss").len()), (1, 1));
    assert_contains(&site.run(&["audit", "verify"]).ok(), "admits to missing events");
}

#[test]
fn the_log_stays_within_its_size_and_pruning_is_told_from_removal() {
    let sidecar =
        Setup { top: "audit = { allowed = true, max_size = '64KiB' }", ..ALL }.start(&Server::ok());
    sidecar.audit("");
    let early = sidecar.site.run(&["audit", "head"]).ok();
    assert_eq!(sidecar.get("/notes").bearer(&token()).passes(400), 400);
    let site = sidecar.stop().start().stop();
    let size: u64 = segments(&site).iter().map(|path| path.metadata().unwrap().len()).sum();
    assert!((48 << 10..=64 << 10).contains(&size), "{size}");
    assert!(!site.run(&["audit", "verify"]).ok().contains("records 1 to"));
    assert_contains(&site.run(&["audit", "verify", "--head", &early]).fails(1), "pruned");
    std::fs::remove_file(&segments(&site)[0]).unwrap();
    assert_contains(&site.run(&["audit", "verify"]).fails(1), "was removed");
}

#[test]
fn a_flood_is_summarised_to_the_last_refusal_and_hides_no_known_caller() {
    let sidecar = Setup::default().start(&Server::ok());
    let mut wire = Wire::connect(sidecar.address);
    let request = sidecar.get("/notes").bytes();
    for _ in 0..2000 {
        assert_eq!(wire.send(&request).message().unwrap().status(), 401);
    }
    sidecar.verdict(&MEMBER.token(json!({"sub": "eve", "scope": {"capabilities": []}})));
    assert_eq!(sidecar.audit("subject=eve").len(), 1);
    let singly = sidecar.audit("reason=token_missing").len() as u64;
    let count =
        |summary: &Value| summary["counts"]["request_refused"]["token_missing"].as_u64().unwrap();
    let summarised: u64 = sidecar.audit("type=summary").iter().map(count).sum();
    assert!(summarised > 0);
    assert_eq!(singly + summarised, 2000);
}

#[test]
fn a_log_that_cannot_be_written_stops_no_request_and_records_its_loss_later() {
    let sidecar = ALL.start(&Server::ok());
    sidecar.audit("");
    let folder = sidecar.site.path("state/audit");
    let aside = sidecar.site.path("aside");
    std::fs::rename(&folder, &aside).unwrap();
    let long = "x".repeat(2000);
    let request =
        sidecar.get("/notes").bearer(&MEMBER.token(json!({"sub": long, "jti": long}))).bytes();
    let mut wire = Wire::connect(sidecar.address);
    let mut sent = 0;
    while sidecar.status()["audit"]["lost"] == 0 {
        assert!(sent < 5000);
        for _ in 0..100 {
            assert_eq!(wire.send(&request).message().unwrap().status(), 200);
        }
        sent += 100;
    }
    assert_contains(&sidecar.metrics(), "capgate_audit_up 0");
    assert_contains(&sidecar.cli(&["status"]).ok(), "LOST");
    assert_contains(
        &sidecar.cli(&words("revoke --level agent mallory")).stderr,
        "audit log is failing",
    );

    std::fs::rename(&aside, &folder).unwrap();
    let loss = wait_for("the record of the loss", || sidecar.audit("type=loss").pop());
    assert_eq!(sidecar.audit("subject=mallory").len(), 1);
    let kept = sidecar.site.run(&words("audit query --outcome allowed")).ok().lines().count();
    assert_eq!(kept as u64 + loss["count"].as_u64().unwrap(), sent);
    sidecar.site.run(&["audit", "verify"]).ok();
}

#[test]
fn a_noisy_caller_hides_neither_the_others_nor_the_use_of_an_expired_token() {
    let sidecar = Setup::default().start(&Server::ok());
    let scopeless = |name: &str| MEMBER.token(json!({"sub": name, "scope": {"capabilities": []}}));
    let mut wire = Wire::connect(sidecar.address);
    let noise = sidecar.get("/notes").bearer(&scopeless("noisy")).bytes();
    for _ in 0..800 {
        assert_eq!(wire.send(&noise).message().unwrap().status(), 403);
    }
    // One in 64 subjects shares the noisy one's allowance.
    let expired = (0..30).map(|n| MEMBER.token(json!({"sub": format!("s{n}"), "exp": now() - 60})));
    let expired: Vec<_> = expired.inspect(|token| drop(sidecar.verdict(token))).collect();
    let is_found = |token: &&String| !sidecar.audit(&format!("token={token}")).is_empty();
    assert!(expired.iter().filter(is_found).count() >= 22);
    assert!(!sidecar.audit("type=summary").is_empty());
}

#[test]
fn a_head_that_does_not_parse_is_recorded_and_counted() {
    let sidecar = Setup::default().start(&Server::ok());
    assert_eq!(sidecar.get("/").header("A b", "c").send().status(), 400);
    let record =
        wait_for("its record", || sidecar.audit("reason=bad_request&since=2020-01-01").pop());
    assert_eq!(record["client"], "127.0.0.1");
    assert_contains(&sidecar.metrics(), r#"reason="bad_request"} 1"#);
    for (filter, near) in
        [("--reason revoked", "token_revoked"), ("--type revocations", "revocation")]
    {
        let error = sidecar.site.run(&words(&format!("audit query {filter}"))).fails(2);
        assert_contains(&error, &format!("the nearest is {near}"));
    }
}

#[test]
fn an_archive_is_verified_from_its_start_and_no_unchecked_line_is_shown() {
    let (site, path, lines) = site_with_a_log();
    let unfinished = lines[4].replace("127.0.0.1", "10.0.0.1");
    std::fs::write(&path, lines[3..].concat() + unfinished.trim_end()).unwrap();
    site.run(&words("audit verify --from 4")).ok();
    assert_contains(&site.run(&words("audit verify --from 3")).fails(1), "record 3 was removed");
    assert!(!site.run(&words("audit query")).ok().contains("10.0.0.1"));
    let third: Value = serde_json::from_str(&lines[2]).unwrap();
    let line = format!("audit verify --from 4 --head 3:{}", third["hash"].as_str().unwrap());
    assert_contains(&site.run(&words(&line)).fails(1), "proves nothing");
}
