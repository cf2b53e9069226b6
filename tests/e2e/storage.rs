//! The state on disk, when the disk or the file is not as it should be.

use crate::support::*;

fn site_with_a_revocation() -> Site {
    let sidecar = Setup::default().start(&Server::ok());
    sidecar.revoke("token", "needle-in-the-store");
    let site = sidecar.stop();
    database(&site).execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    site
}

fn database(site: &Site) -> rusqlite::Connection {
    rusqlite::Connection::open(site.path("state/capgate.db")).unwrap()
}

#[test]
fn a_corrupt_store_stops_the_start_and_is_left_alone() {
    let site = site_with_a_revocation();
    let sound = std::fs::read(site.path("state/capgate.db")).unwrap();
    let mut one_bit = sound.clone();
    one_bit[sound.windows(6).position(|bytes| bytes == b"needle").unwrap()] ^= 1;
    let overwritten = [&sound[..4096], &vec![0xaa; sound.len() - 4096]].concat();
    for damaged in
        [b"not a database".to_vec(), Vec::new(), sound[..5000].to_vec(), overwritten, one_bit]
    {
        site.write("state/capgate.db", &damaged);
        assert_contains(&site.run(&["run"]).fails(1), "capgate.db is corrupt");
        assert_contains(
            &site.run(&["explain", "--path", "/public"]).fails(1),
            "capgate.db is corrupt",
        );
        assert_eq!(std::fs::read(site.path("state/capgate.db")).unwrap(), damaged);
    }
    site.write("state/capgate.db", sound);
    assert_eq!(site.start().verdict(&token_with_id("needle-in-the-store")), "401 token_revoked");
}

#[test]
fn a_newer_schema_is_refused() {
    let site = site_with_a_revocation();
    database(&site).pragma_update(None, "user_version", 99).unwrap();
    assert_contains(&site.run(&["run"]).fails(1), "schema version 99");
}

#[test]
fn two_sidecars_cannot_share_a_state_dir() {
    let sidecar = Setup::default().start(&Server::ok());
    assert_contains(&sidecar.site.run(&["run"]).fails(1), "another capgate is using");
}

/// Past the limit on file size, the kernel fails writes just as on a full disk.
#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_an_error_that_allows_nothing_and_heals() {
    use rustix::process::{Resource, Rlimit, prlimit};

    let sidecar = Setup::default().start(&Server::ok());
    let limit_files = |current| {
        prlimit(Some(sidecar.process.pid()), Resource::Fsize, Rlimit { current, maximum: None })
            .unwrap();
    };
    let one_shot = token_with_scope(json!({"max_calls_total": 1}));
    limit_files(Some(0));
    for _ in 0..2 {
        let reply = sidecar.try_revoke(&json!({"level": "token", "target": "t-1"}));
        assert_eq!(reply.status(), 503);
        assert_contains(&reply.text(), "not full");
    }
    assert_eq!(sidecar.verdict(&token_with_id("t-1")), "401 token_revoked");
    assert_eq!(sidecar.verdict(&one_shot), "503 unavailable");
    assert_eq!(sidecar.verdict(&token()), "200");
    assert_contains(&sidecar.cli(&["status"]).ok(), "1 NOT ON DISK");

    limit_files(None);
    assert_eq!(sidecar.get("/notes").token(&one_shot).passes(2), 1);
    wait_until("the revocation to be saved", || sidecar.status()["unsaved_revocations"] == 0);
    assert_eq!(sidecar.crash().start().verdict(&token_with_id("t-1")), "401 token_revoked");
}
