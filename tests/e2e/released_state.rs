//! State that the released binary wrote. tests/released/README.md says how it was made.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use rusqlite::{Connection, OpenFlags};
use sha2::{Digest, Sha256};

use crate::support::*;

const STORE: &str = "state/capgate.db";
const STORE_LOG: &str = "state/capgate.db-wal";

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &target);
        } else {
            fs::write(target, fs::read(entry.path()).unwrap()).unwrap();
        }
    }
}

/// A copy of a folder in tests/released, and what the released binary said about it.
fn released(name: &str) -> (Site, Value) {
    let site = Site::empty();
    copy_folder(&repository(&format!("tests/released/{name}")), &site.path(""));
    let facts = serde_json::from_str(&site.read("facts.json")).unwrap();
    (site, facts)
}

fn released_sidecar(upstream: &Server) -> (Site, Value) {
    let (site, facts) = released("sidecar");
    site.edit("UPSTREAM", &upstream.url());
    (site, facts)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// Each is a name, a token, and the released binary's answer to it.
fn verdicts(facts: &Value) -> impl Iterator<Item = (&String, &str, &str)> {
    let all = facts["verdicts"].as_object().unwrap();
    all.iter().map(|(name, case)| (name, text(&case[0]), text(&case[1])))
}

fn number_in_store(site: &Site, query: &str) -> i64 {
    let store = Connection::open_with_flags(site.path(STORE), OpenFlags::SQLITE_OPEN_READ_ONLY);
    store.unwrap().query_row(query, [], |row| row.get(0)).unwrap()
}

fn schema_version(site: &Site) -> i64 {
    number_in_store(site, "PRAGMA user_version")
}

#[track_caller]
fn assert_audit_log_has_grown_from(site: &Site, released_head: &str) {
    site.run(&["audit", "verify", "--head", released_head]).ok();
    let position = |head: &str| head.split_once(':').unwrap().0.parse::<u64>().unwrap();
    assert!(position(&site.run(&["audit", "head"]).ok()) > position(released_head));
}

#[test]
fn a_sidecars_revocations_budgets_and_audit_log_carry_over() {
    let upstream = Server::ok();
    let (site, facts) = released_sidecar(&upstream);
    for calls_left in [2, 0] {
        let sidecar = site.start();
        for (name, token, verdict) in verdicts(&facts) {
            assert_eq!(sidecar.verdict(token), verdict, "{name}");
        }
        let partly_spent = sidecar.get("/notes").token(text(&facts["two_calls_left"]));
        assert_eq!(partly_spent.passes(4), calls_left);

        let mut listed = sidecar.admin("GET", "/v1/revocations").send().json();
        for revocation in listed["revocations"].as_array_mut().unwrap() {
            revocation.as_object_mut().unwrap().remove("id").unwrap();
            if let Some(Value::Object(proof)) = revocation.get_mut("proof") {
                proof.remove("nonce_signature");
            }
        }
        assert_eq!(listed["revocations"], facts["revocations"]);
        sidecar.stop();
    }
    assert_eq!(schema_version(&site), 2);
    assert_audit_log_has_grown_from(&site, text(&facts["audit_head"]));
}

#[test]
fn a_revocation_that_the_release_made_can_be_restored() {
    let upstream = Server::ok();
    let (site, facts) = released_sidecar(&upstream);
    site.edit("upstream =", &format!("restore_keys = ['{}']\nupstream =", ROOT.id()));
    site.write("restore.key", ROOT.seed());
    let sidecar = site.start();
    for target in ["for-all", "signed"] {
        let listed = sidecar.cli(&["revocations", "--json", "--target", target]).json();
        sidecar.cli(&["restore", text(&listed["id"]), "--key", "restore.key"]).ok();
    }
    let sidecar = sidecar.crash().start();
    for name in ["for-all, of a member", "signed, of a member"] {
        assert_eq!(sidecar.verdict(text(&facts["verdicts"][name][0])), "200", "{name}");
    }
}

#[test]
fn commands_that_only_read_work_before_the_migration_and_change_nothing() {
    let (site, facts) = released_sidecar(&Server::ok());
    let stored = || [STORE, STORE_LOG].map(|name| fs::read(site.path(name)).unwrap());
    let before = stored();
    for (name, token, verdict) in verdicts(&facts) {
        let explained = site.run(&["explain", "--path", "/notes", "--token", token]);
        match verdict.split_once(' ') {
            Some((_, reason)) => assert_contains(&explained.stdout, reason),
            None => assert_eq!(explained.code, 0, "{name}: {explained:?}"),
        }
    }
    site.run(&["check"]).ok();
    site.run(&["audit", "verify"]).ok();
    assert_eq!(site.run(&["audit", "head"]).ok(), text(&facts["audit_head"]));
    let revocations = site.run(&["audit", "query", "--type", "revocation", "--json"]).ok();
    assert_eq!(revocations.lines().count(), facts["revocations"].as_array().unwrap().len());
    assert!(stored() == before);
    assert_eq!(schema_version(&site), 1);
}

#[test]
fn a_token_services_apps_agents_revocations_and_history_carry_over() {
    let (site, facts) = released("token-service");
    site.write("admin.secret", ADMIN_SECRET);
    site.write("authority.key", ROOT.seed());
    let service = TokenService::start_in(site).crash_and_restart();
    for token in facts["revoked"].as_array().unwrap() {
        assert!(!service.is_valid(text(token)));
    }
    let renewed = service.renew(text(&facts["valid"])).field("access_token");
    assert!(service.is_valid(&renewed) && !service.is_valid(text(&facts["valid"])));
    let session = service.post("/v1/app/auth", "", facts["login"].clone()).field("access_token");
    assert!(service.is_valid(&service.agent(&session, MEMBER).token));

    let history = service.get("/v1/audit/events", &service.admin()).json();
    let history = history["events"].as_array().unwrap();
    let released_history = facts["history"].as_array().unwrap();
    assert_eq!(history[..released_history.len()], released_history[..]);
    assert!(history.windows(2).all(|pair| pair[1]["prev_hash"] == pair[0]["hash"]));
    assert_audit_log_has_grown_from(&service.crash(), text(&facts["audit_head"]));
}

/// Adds a token's revocation as the released binary stores it.
fn add_row(store: &Connection, target: &str, reach: &str, source: &str) {
    let mut id = Sha256::new();
    for part in ["token", target, reach, ""] {
        id.update((part.len() as u32).to_be_bytes());
        id.update(part);
    }
    let insert = "INSERT INTO revocations (id, level, target, reach, source, revoked_at)
                  VALUES (?, 'token', ?, ?, ?, 0)";
    let row = (&id.finalize()[..16], target, reach, source);
    store.prepare_cached(insert).unwrap().execute(row).unwrap();
}

#[test]
fn what_the_release_kept_for_a_newer_peer_gets_its_end_back() {
    let upstream = Server::ok();
    let (site, _) = released_sidecar(&upstream);
    let store = Connection::open(site.path(STORE)).unwrap();
    let expires_at = now() + 3600;
    for (target, expiry) in [("in-date", expires_at), ("long-expired", now() - 3600)] {
        // The nonce, the issuer's id, the two times, the nonce's signature, and "is narrowed".
        let tag = (7_u64, None::<()>, Some((expiry, expiry + 300)), None::<()>, true);
        let tag = base64url(postcard::to_stdvec(&tag).unwrap());
        let signer = MEMBER.id();
        add_row(&store, target, &format!("signer:{signer}"), &format!("admin #2:{tag}:{signer}"));
    }
    drop(store);
    let token = token_with_id("in-date");
    assert_eq!(site.explain(&token, &["--path", "/notes"])["reason"], "token_revoked");
    for _ in 0..2 {
        let sidecar = site.start();
        assert_eq!(sidecar.verdict(&token), "401 token_revoked");
        let listed = sidecar.cli(&["revocations", "--json", "--target", "in-date"]).json();
        assert_eq!(listed["token_expires_at"], expires_at);
        assert_eq!([&listed["reach"], &listed["source"]], ["all", "admin"]);
        let expired_rows = "SELECT count(*) FROM revocations WHERE target = 'long-expired'";
        wait_until("the ended one to go", || number_in_store(&site, expired_rows) == 0);
    }
}

fn fill_store(site: &Site, count: usize) {
    let mut store = Connection::open(site.path(STORE)).unwrap();
    let transaction = store.transaction().unwrap();
    for number in 0..count {
        add_row(&transaction, &format!("filler-{number}"), "all", &"x".repeat(250));
    }
    transaction.commit().unwrap();
}

/// Asks the kernel about SQLite's write lock, which does not disturb its holder.
#[cfg(target_os = "linux")]
fn is_being_written(site: &Site) -> bool {
    use rustix::process::{Flock, FlockType, fcntl_getlk};

    const WRITE_LOCK_BYTE: u64 = 120;
    let lock = Flock { start: WRITE_LOCK_BYTE, length: 1, ..FlockType::WriteLock.into() };
    fs::File::open(site.path("state/capgate.db-shm"))
        .is_ok_and(|index| fcntl_getlk(index, &lock).unwrap().is_some())
}

/// Starts a sidecar, and kills it once its first write has lasted for `limit`, or has ended.
/// Returns how long that write had lasted.
#[cfg(target_os = "linux")]
fn kill_during_migration(site: &Site, limit: Duration) -> Duration {
    let _killed_on_return = Process::spawn(site.command(BINARY).arg("run"));
    let deadline = Instant::now() + WAIT_TIMEOUT;
    let has_committed = || fs::metadata(site.path(STORE_LOG)).is_ok_and(|log| log.len() > 0);
    let mut began = None;
    loop {
        assert!(Instant::now() < deadline, "gave up waiting for the migration");
        let lasted = began.map_or(Duration::ZERO, |began: Instant| began.elapsed());
        if is_being_written(site) {
            if began.is_some() && lasted >= limit {
                return lasted;
            }
            began.get_or_insert_with(Instant::now);
        } else if has_committed() {
            return lasted;
        } else {
            // SQLite also takes the lock for a moment when it opens the file.
            began = None;
        }
        std::thread::yield_now();
    }
}

#[cfg(target_os = "linux")]
#[test]
fn the_migration_survives_kill_9_at_any_point() {
    const FILLERS: usize = 10_000;
    const POINTS: u32 = 10;
    let upstream = Server::ok();
    let (original, facts) = released_sidecar(&upstream);
    fill_store(&original, FILLERS);
    let copy_of = |site: &Site| {
        let copy = Site::empty();
        copy_folder(&site.path(""), &copy.path(""));
        copy
    };
    // Returns the version that the kill left. The sidecar gets the files before anything else does.
    let recover = |site: &Site| {
        let left = copy_of(site);
        let sidecar = site.start();
        let released_count = facts["revocations"].as_array().unwrap().len();
        assert_eq!(sidecar.status()["revocations"], FILLERS + released_count);
        for (name, token, verdict) in verdicts(&facts) {
            assert_eq!(sidecar.verdict(token), verdict, "{name}");
        }
        sidecar.revoke("token", "after-the-migration");
        schema_version(&left)
    };

    let migrated = copy_of(&original);
    let duration = kill_during_migration(&migrated, Duration::MAX);
    let mut interrupted = 0;
    for point in 0..POINTS {
        let site = copy_of(&original);
        kill_during_migration(&site, duration * point / POINTS);
        interrupted += u32::from(recover(&site) == 1);
    }
    assert!(interrupted > 0, "no kill fell within the migration");

    // The commit is too short to hit by timing, so this cuts the log as a kill there would.
    let log = fs::read(migrated.path(STORE_LOG)).unwrap();
    for length in [20, 3000, 6000, 10_000] {
        let site = copy_of(&migrated);
        site.write(STORE_LOG, &log[..length]);
        assert_eq!(recover(&site), 1);
    }
    assert_eq!(recover(&migrated), 2);
}
