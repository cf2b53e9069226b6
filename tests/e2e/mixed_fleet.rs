//! This build beside the released binary, which `.ci/build-released` builds.

use crate::gossip::{
    FIRST, OFTEN, PATIENT, REVOKED, address, allow_restores, listed, peer_states, restore, site,
};
use crate::inject::{sidecar_site, start_as_in_pod};
use crate::support::*;

fn released_binary() -> String {
    std::env::var("CAPGATE_RELEASED_BINARY")
        .expect("set CAPGATE_RELEASED_BINARY to the path that .ci/build-released prints")
}

fn start_old(site: &Site) -> Sidecar {
    site.spawn(site.command(&released_binary()).arg("run")).ready()
}

fn old_cli(sidecar: &Sidecar, line: &str) -> Output {
    let line = format!("{line} --admin {}", sidecar.admin_address);
    finish(sidecar.site.command(&released_binary()).args(words(&line)), "")
}

fn start_new(peers: &[&str], gossip: &str) -> Sidecar {
    let site = site(peers, gossip, "");
    allow_restores(&site);
    site.start()
}

/// A new sidecar and an old one, which compare their sets several times a second.
fn new_and_old() -> (Sidecar, Sidecar) {
    let new = start_new(&[], &format!("{OFTEN}\njoin_timeout = '0s'"));
    let old = start_old(&site(&[address(&new)], OFTEN, ""));
    wait_until("the two to be in step", || peer_states(&new) == ["in_step"]);
    (new, old)
}

fn token_of(subject: &str) -> String {
    MEMBER.token(json!({"sub": subject}))
}

#[test]
#[ignore = "needs CAPGATE_RELEASED_BINARY"]
fn old_and_new_exchange_revocations_by_catching_up_and_by_pushing() {
    for (is_old_first, is_signed) in [(true, false), (false, false), (true, true), (false, true)] {
        let (operators, key) = match is_signed {
            true => (format!("operator_keys = ['{}']", REVOKER.id()), "--key operator.key"),
            false => (String::new(), ""),
        };
        let start = |is_old, peers: &[&str], gossip: &str| {
            let site = site(peers, &format!("{gossip}\n{operators}"), "");
            site.write("operator.key", REVOKER.seed());
            if is_old { start_old(&site) } else { site.start() }
        };
        let revoke = |is_old, sidecar: &Sidecar, target: &str| {
            let line = format!("revoke {target} {key}");
            if is_old { old_cli(sidecar, &line).ok() } else { sidecar.cli(&words(&line)).ok() }
        };
        let seed = start(is_old_first, &[], FIRST);
        revoke(is_old_first, &seed, "before");
        revoke(is_old_first, &seed, "before-at-home --issuer home");
        let joiner = start(!is_old_first, &[address(&seed)], PATIENT);
        for id in ["before", "before-at-home"] {
            assert_eq!(joiner.verdict(&token_with_id(id)), REVOKED);
        }

        wait_until("each to have compared", || seed.peers() == 1 && joiner.peers() == 1);
        revoke(is_old_first, &seed, "from-seed");
        revoke(!is_old_first, &joiner, "from-joiner");
        joiner.wait_for_verdict(&token_with_id("from-seed"), REVOKED);
        seed.wait_for_verdict(&token_with_id("from-joiner"), REVOKED);
        for sidecar in [&seed, &joiner] {
            sidecar.process.wait_for_log("learnt by gossip");
            assert_eq!(sidecar.status()["revocations"], 4);
            assert_eq!(sidecar.status()["gossip"]["refused"], 0);
        }
    }
}

#[test]
#[ignore = "needs CAPGATE_RELEASED_BINARY"]
fn an_old_peer_gets_only_what_it_can_express_and_is_named_for_the_rest() {
    let (new, old) = new_and_old();
    for line in [
        "revoke --level agent suspended --for 1h",
        "revoke --level agent logged-out --issued-before now",
        "revoke --level session s-1",
    ] {
        let output = new.cli(&words(line));
        assert_contains(&output.stderr, &format!("peer {} runs an older release", address(&old)));
        output.ok();
    }
    let one_token = token_with_id("shared");
    assert_eq!(new.cli(&["revoke", &one_token]).stderr, "");
    old.wait_for_verdict(&one_token, REVOKED);

    let old_joiner = start_old(&site(&[address(&new)], OFTEN, ""));
    for old in [&old, &old_joiner] {
        assert_eq!(old.verdict(&one_token), REVOKED);
        assert_eq!(old.verdict(&OTHER_MEMBER.token(json!({"jti": "shared"}))), "200");
        assert_eq!(["suspended", "logged-out"].map(|it| old.verdict(&token_of(it))), ["200"; 2]);
        assert_eq!(old.status()["revocations"], 1);
        assert_eq!(old.status()["gossip"]["refused"], 0);
    }
    wait_until("both to be in step", || peer_states(&new) == ["in_step"; 2]);
    let status = new.cli(&["status"]).ok();
    assert_contains(&status, &format!("{}: in step", address(&old)));
    assert_contains(&status, "runs an older release, and CANNOT TAKE 3 of our records");
    assert_contains(&old_cli(&old, "status").ok(), &format!("{}: in step", address(&new)));
}

/// Makes a revocation that ends and two that are then restored, all of which reach `old`.
fn revoke_and_restore(new: &Sidecar, old: &Sidecar) {
    new.site.write("operator.key", REVOKER.seed());
    new.cli(&["revoke", &token_with_id("expiring")]).ok();
    new.cli(&words("revoke --level agent mistaken")).ok();
    new.cli(&words("revoke --level agent mistaken-signed --key operator.key")).ok();
    wait_until("the old peer to have all", || old.status()["revocations"] == 3);
    for subject in ["mistaken", "mistaken-signed"] {
        let warning = restore(new, subject).stderr;
        assert_contains(&warning, &format!("peer {} runs an older release", address(old)));
    }
}

#[track_caller]
fn assert_only_the_expiring_one_is_in_force(sidecar: &Sidecar) {
    for subject in ["mistaken", "mistaken-signed"] {
        assert_eq!(sidecar.verdict(&token_of(subject)), "200", "{subject}");
    }
    let expiring = listed(sidecar, "expiring");
    assert!(expiring.len() == 1 && expiring[0]["token_expires_at"].is_number(), "{expiring:?}");
}

#[test]
#[ignore = "needs CAPGATE_RELEASED_BINARY"]
fn an_old_peers_echo_revives_nothing_and_makes_nothing_permanent() {
    let (new, old) = new_and_old();
    revoke_and_restore(&new, &old);
    assert_eq!(old.verdict(&token_of("mistaken")), REVOKED);

    // This one hears of the three only from the old peer, and hands them on.
    let away = new.stop();
    let joiner = start_new(&[address(&old)], OFTEN);
    assert_eq!(joiner.verdict(&token_of("mistaken")), REVOKED);
    let new = away.start();
    joiner.wait_for_verdict(&token_of("mistaken"), "200");
    wait_until("all to have compared", || {
        [&new, &joiner]
            .iter()
            .all(|it| it.peers() == 2 && peer_states(it).contains(&"in_step".into()))
    });
    assert_only_the_expiring_one_is_in_force(&new);
    assert_only_the_expiring_one_is_in_force(&joiner);
}

#[test]
#[ignore = "needs CAPGATE_RELEASED_BINARY"]
fn a_sidecar_upgraded_in_place_takes_what_it_missed_and_revives_nothing() {
    let (new, old) = new_and_old();
    revoke_and_restore(&new, &old);
    new.cli(&words("revoke --level agent suspended --for 1h")).ok();
    old_cli(&old, "revoke its-own").ok();

    let site = old.stop();
    allow_restores(&site);
    for _ in 0..2 {
        let upgraded = site.start();
        wait_until("the two to agree", || {
            peer_states(&new) == ["in_step"] && peer_states(&upgraded) == ["in_step"]
        });
        for sidecar in [&new, &upgraded] {
            assert_only_the_expiring_one_is_in_force(sidecar);
            assert_eq!(sidecar.verdict(&token_of("suspended")), REVOKED);
            assert_eq!(sidecar.verdict(&token_with_id("its-own")), REVOKED);
            assert_eq!(sidecar.status()["peers"][0]["version"], 2);
        }
    }
    site.run(&["audit", "verify"]).ok();
}

#[test]
#[ignore = "needs CAPGATE_RELEASED_BINARY"]
fn a_ban_at_an_old_sidecar_wins_over_an_earlier_restore() {
    let first = start_old(&site(&[], FIRST, ""));
    old_cli(&first, "revoke --level agent mara").ok();
    let upgraded = first.stop();
    allow_restores(&upgraded);
    let new = upgraded.start();
    let restore_only_ban = || {
        restore(&new, "mara");
        assert_eq!(new.verdict(&token_of("mara")), "200");
    };
    restore_only_ban();
    let restored_at = now();
    let old = start_old(&site(&[address(&new)], OFTEN, ""));
    wait_until("the next second", || now() > restored_at);
    old_cli(&old, "revoke --level agent mara").ok();
    new.wait_for_verdict(&token_of("mara"), REVOKED);
    restore_only_ban();
    // The joiner hears of both bans from the old sidecar too.
    let joiner = start_new(&[address(&old), address(&new)], OFTEN);
    joiner.wait_for_verdict(&token_of("mara"), "200");
    assert_eq!(new.verdict(&token_of("mara")), "200");
}

#[test]
#[ignore = "needs CAPGATE_RELEASED_BINARY"]
fn a_joiner_with_an_old_seed_waits_for_what_only_newer_peers_hold() {
    let (new, old) = new_and_old();
    new.cli(&words("revoke --level agent suspended --for 1h")).ok();
    let joiner = start_new(&[address(&old)], PATIENT);
    assert_eq!(joiner.verdict(&token_of("suspended")), REVOKED);
}

#[test]
#[ignore = "needs CAPGATE_RELEASED_BINARY"]
fn the_released_binary_refuses_a_migrated_store() {
    let site = start_old(&site(&[], FIRST, "")).stop().start().stop();
    let refusal = finish(site.command(&released_binary()).arg("run"), "").fails(1);
    assert_contains(&refusal, "has schema version 2");
    assert_contains(&refusal, "run the newer capgate");
}

#[test]
#[ignore = "needs CAPGATE_RELEASED_BINARY"]
fn each_releases_commands_work_against_the_others_sidecar() {
    let old = start_old(&site(&[], FIRST, ""));
    let new = start_new(&[], FIRST);
    let whole = token();
    for sidecar in [&old, &new] {
        sidecar.site.write("operator.key", REVOKER.seed());
    }
    for (arguments, token) in [
        ("plain", token_with_id("plain")),
        ("signed --key operator.key", token_with_id("signed")),
        ("--level agent bob --issuer home", token_of("bob")),
        (&whole, whole.clone()),
    ] {
        let line = format!("revoke {arguments}");
        assert_contains(&old.cli(&words(&line)).ok(), "Revoked");
        assert_contains(&old_cli(&new, &line).ok(), "Revoked");
        assert_eq!([old.verdict(&token), new.verdict(&token)], [REVOKED; 2], "{arguments}");
    }
    for option in ["--for 1h", "--issued-before now", "--dry-run", "--level session"] {
        let refusal = old.cli(&words(&format!("revoke other {option}"))).fails(1);
        assert_contains(&refusal, "older release");
    }
    assert_contains(&old.cli(&["status"]).ok(), "revocations  4");
    assert_contains(&old_cli(&new, "status").ok(), "revocations  4");
    assert_eq!(old.cli(&["revocations"]).ok().lines().count(), 4);
}

#[test]
#[ignore = "needs CAPGATE_RELEASED_BINARY"]
fn the_released_image_runs_in_a_pod_that_this_build_injected() {
    let ports = Ports::reserve();
    let (site, pod) = sidecar_site(&format!("127.0.0.1:{}", ports.nth(0)), json!({}));
    start_as_in_pod(&site, &released_binary(), &pod, ports.nth(0)).ready();
}

#[test]
#[ignore = "needs CAPGATE_RELEASED_BINARY and redis-server"]
fn old_and_new_spend_from_the_same_budgets_in_redis() {
    let ports = Ports::reserve();
    let folder = Site::empty();
    let arguments = format!("--bind 127.0.0.1 --port {}", ports.nth(0));
    let redis = Process::spawn(folder.command("redis-server").args(words(&arguments)));
    redis.wait_for_log("Ready to accept connections");
    let routes = format!(
        "[[route]]\npath = '/search'\nscope = []\nrate_limit = {{ per_minute = 1, burst = 5 }}\n\
         [[route]]\npath = '/login'\npublic = true\nrate_limit = {{ per_minute = 1, burst = 5 }}\n\
         [budgets]\nredis = 'redis://127.0.0.1:{}'\ntimeout = '2s'",
        ports.nth(0)
    );
    let upstream = Server::ok();
    let site = || Setup { routes: &routes, ..Setup::default() }.site(&upstream.url());
    let old = start_old(&site());
    let new = site().start();
    for (path, token) in [
        ("/notes", token_with_scope(json!({"max_calls_total": 5}))),
        ("/notes", token_with_scope(json!({"rate_limit_per_minute": 5}))),
        ("/search", token()),
        ("/login", token()),
    ] {
        let passed = [&old, &new, &old].map(|sidecar| sidecar.get(path).token(&token).passes(3));
        assert_eq!(passed, [3, 2, 0], "{path}");
    }
}
