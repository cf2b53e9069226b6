//! Revocations across a fleet of real sidecars.

use std::io::Read;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rustix::process::Signal;

use crate::support::*;

const REVOKED: &str = "401 token_revoked";
const SECRET: &str = "hex:1111111111111111111111111111111111111111111111111111111111111111\n";
const NEW_SECRET: &str = "hex:2222222222222222222222222222222222222222222222222222222222222222\n";

/// Reconciles only when a link comes up, so that a test cannot pass by the periodic round.
const QUIET: &str = "sync_interval = '1h'";
const FIRST: &str = "sync_interval = '1h'\njoin_timeout = '0s'";
const PATIENT: &str = "sync_interval = '1h'\njoin_timeout = '1h'";

fn site(peers: &[&str], gossip: &str, issuer: &str) -> Site {
    let away = format!(
        "{issuer}\n[[issuer]]\nname = 'away'\nformat = 'hearthnet'\naudience = '{}'",
        STRANGER.id()
    );
    let table = format!(
        "[gossip]\nlisten = '127.0.0.1:0'\nsecret_file = 'secret'\npeers = {peers:?}\n{gossip}"
    );
    let site =
        Setup { top: "workers = 1", issuer: &away, routes: &table }.site(&Server::ok().url());
    site.write("secret", SECRET);
    site
}

fn address(sidecar: &Sidecar) -> &str {
    sidecar.gossip_address.as_deref().unwrap()
}

fn first() -> Sidecar {
    site(&[], FIRST, "").start()
}

fn joining(seed: &Sidecar) -> Sidecar {
    site(&[address(seed)], PATIENT, "").start()
}

#[test]
fn a_revocation_at_one_sidecar_reaches_all_and_keeps_its_issuer() {
    let seed = first();
    let fleet = [joining(&seed), joining(&seed), seed];
    let home = token_with_id("same");
    let away = STRANGER.token(json!({"jti": "same", "aud": STRANGER.id()}));
    assert!(fleet.iter().all(|sidecar| sidecar.verdict(&home) == "200"));
    wait_until("a full mesh", || fleet.iter().all(|sidecar| sidecar.peers() == 2));

    fleet[0].cli(&["revoke", "same", "--issuer", "home"]).ok();
    for sidecar in &fleet {
        sidecar.wait_for_verdict(&home, REVOKED);
        assert_eq!(sidecar.verdict(&away), "200");
    }
    fleet[1].process.wait_for_log("learnt by gossip");
    assert_contains(
        &fleet[0].cli(&["status"]).ok(),
        &format!("peer         {}: in step", address(&fleet[2])),
    );
}

#[test]
fn neither_a_restarted_sidecar_nor_an_empty_one_ever_allows_the_token() {
    let seed = first();
    let away_for_a_while = joining(&seed).crash();
    seed.revoke("token", "t");
    for site in [away_for_a_while, site(&[address(&seed)], PATIENT, "")] {
        seed.process.signal(Signal::STOP);
        let sidecar = site.launch();
        let mut early = sidecar.get("/notes").token(&token_with_id("t")).open();
        assert!(!sidecar.is_ready());
        seed.process.signal(Signal::CONT);
        assert_eq!(early.message().unwrap().verdict(), REVOKED);
    }
}

#[test]
fn a_revocation_made_alone_applies_at_once_and_spreads_on_connecting() {
    let ports = Ports::reserve();
    let later = format!("localhost:{}", ports.nth(0));
    let alone = site(&[&later], "sync_interval = '1h'\njoin_timeout = '50ms'", "").start();
    alone.process.wait_for_log("no gossip peer answered");
    alone.revoke("token", "mine");
    assert_eq!(alone.verdict(&token_with_id("mine")), REVOKED);

    let other = first();
    other.revoke("token", "theirs");
    let site = site(&[address(&other)], QUIET, "");
    site.edit("[gossip]\nlisten = '127.0.0.1:0'", &format!("[gossip]\nlisten = '{later}'"));
    for sidecar in [&site.start(), &other, &alone] {
        sidecar.wait_for_verdict(&token_with_id("mine"), REVOKED);
        sidecar.wait_for_verdict(&token_with_id("theirs"), REVOKED);
    }
}

#[test]
fn losing_the_seed_splits_nothing_even_across_a_restart() {
    let seed = first();
    let one = joining(&seed);
    let two = joining(&seed);
    wait_until("the two to find each other", || one.peers() == 2 && two.peers() == 2);
    seed.crash();
    one.revoke("token", "first");
    two.wait_for_verdict(&token_with_id("first"), REVOKED);

    let site = two.stop();
    one.revoke("token", "second");
    assert_eq!(site.start().verdict(&token_with_id("second")), REVOKED);
}

#[test]
fn a_peer_with_the_wrong_secret_can_neither_read_nor_write() {
    let member = first();
    member.revoke("token", "members");
    let site = site(&[address(&member)], FIRST, "");
    site.write("secret", NEW_SECRET);
    let outsider = site.start();
    outsider.revoke("token", "outsiders");
    outsider.process.wait_for_log("share no fleet secret");
    wait_until("several tries", || member.status()["gossip"]["refused"].as_u64() > Some(3));

    assert_eq!(
        [member.verdict(&token_with_id("outsiders")), outsider.verdict(&token_with_id("members"))],
        ["200"; 2]
    );
    assert_eq!(member.status()["peers"], json!([]));
    assert_contains(
        &outsider.cli(&["status"]).ok(),
        "UNREACHABLE: the two sides share no fleet secret",
    );
}

#[test]
fn the_secret_rotates_in_a_running_fleet_and_the_old_one_is_shut_out() {
    let seed = first();
    let kept = joining(&seed);
    let left_behind = joining(&seed);
    for (secrets, count) in [(format!("{SECRET}{NEW_SECRET}"), 2), (NEW_SECRET.into(), 1)] {
        for sidecar in [&seed, &kept] {
            sidecar.site.write("secret", &secrets);
            sidecar.process.wait_for_log(&format!(r#"secrets have changed","count":{count}"#));
            seed.revoke("token", &format!("{secrets}{}", address(sidecar)));
            wait_until("the two to agree", || {
                kept.status()["revocations"] == seed.status()["revocations"]
            });
        }
    }
    left_behind.process.wait_for_log("share no fleet secret");
    wait_until("the old secret's links to end", || left_behind.status()["peers"] == json!([]));
}

#[test]
fn what_a_feed_teaches_one_sidecar_spreads_with_its_limits() {
    let log = EventLog::new();
    let subscriber = site(&[], FIRST, &log.subscription()).start();
    let other = site(&[address(&subscriber)], PATIENT, "");
    other.edit("name = 'home'", "name = 'called-otherwise'");
    let other = other.start();
    log.add([OTHER_MEMBER.revokes(1, "shared"), REVOKER.revokes(2, "any")]);
    other.wait_for_verdict(&token_with_id("any"), REVOKED);
    other.wait_for_verdict(&OTHER_MEMBER.token(json!({"jti": "shared"})), REVOKED);
    assert_eq!(other.verdict(&token_with_id("shared")), "200");
    assert_eq!(other.verdict(&STRANGER.token(json!({"jti": "any", "aud": STRANGER.id()}))), "200");
}

#[test]
fn with_operator_keys_a_peers_word_is_not_enough() {
    let lax = first();
    let operators = format!("{PATIENT}\noperator_keys = ['{}']", REVOKER.id());
    lax.site.write("operator.key", REVOKER.seed());
    lax.site.write("other.key", STRANGER.seed());
    let revoke_all_ways = |round: &str| {
        lax.cli(&["revoke", &format!("unsigned-{round}")]).ok();
        lax.cli(&["revoke", &format!("other-{round}"), "--key", "other.key"]).ok();
        lax.cli(&["revoke", &format!("signed-{round}")]).ok();
        lax.cli(&["revoke", &format!("signed-{round}"), "--key", "operator.key"]).ok();
    };
    revoke_all_ways("pulled");
    let strict = site(&[address(&lax)], &operators, "").start();
    revoke_all_ways("pushed");
    for round in ["pulled", "pushed"] {
        strict.wait_for_verdict(&token_with_id(&format!("signed-{round}")), REVOKED);
    }
    assert_eq!(strict.status()["revocations"], 2);
    assert_contains(&strict.cli(&["revoke", "x"]).fails(1), "--key FILE");

    let proof = &lax.admin("GET", "/v1/revocations").send().json()["revocations"][3]["proof"];
    assert_contains(
        &strict.try_revoke(&json!({"level": "token", "target": "another", "proof": proof})).text(),
        "signature is wrong",
    );
}

/// Passes a sidecar's gossip port on, but only so many bytes of its answers on each connection.
fn narrow_way_to(port: u16, allowance: &Arc<AtomicU64>) -> Server {
    let allowance = Arc::clone(allowance);
    Server::raw(move |Wire(near)| {
        let (Ok(far), near) = (TcpStream::connect(("127.0.0.1", port)), near.into_inner()) else {
            return;
        };
        std::thread::scope(|scope| {
            scope.spawn(|| std::io::copy(&mut &near, &mut &far));
            _ = std::io::copy(&mut (&far).take(allowance.load(SeqCst)), &mut &near);
            _ = far.shutdown(Shutdown::Both);
        });
    })
}

#[test]
fn a_crash_on_either_side_during_catch_up_loses_nothing_and_opens_nothing() {
    // A little over a page, of records that take some 120 bytes each.
    const COUNT: usize = 2600;
    let ports = Ports::reserve();
    let allowance = Arc::new(AtomicU64::new(270_000));
    let way = narrow_way_to(ports.nth(0), &allowance);
    let source_site = site(&[], &format!("{FIRST}\nadvertise = '{}'", way.address), "");
    source_site.edit(
        "[gossip]\nlisten = '127.0.0.1:0'",
        &format!("[gossip]\nlisten = '127.0.0.1:{}'", ports.nth(0)),
    );
    let source = source_site.start();
    at_once(20, |thread| {
        for number in (thread..COUNT).step_by(20) {
            source.revoke("token", &format!("{number:0100}"));
        }
    });

    let held = |sidecar: &Sidecar| sidecar.status()["revocations"].as_u64().unwrap() as usize;
    // The source must not learn the joiner's address, or it would dial around the narrow way.
    let site = site(
        &[&way.address.to_string()],
        &format!("join_timeout = '2s'\nadvertise = '127.0.0.1:{}'", ports.nth(1)),
        "",
    );
    let joiner = site.launch();
    wait_until("the first page", || held(&joiner) > 0);
    allowance.store(20_000, SeqCst);
    assert!(held(&joiner) < COUNT && !joiner.is_ready());

    let joiner = joiner.crash().launch();
    joiner.process.wait_for_log("still catching up");
    source.crash();
    allowance.store(u64::MAX, SeqCst);
    assert!(!joiner.is_ready());
    let _source = source_site.start();
    assert_eq!(held(&joiner.ready()), COUNT);
}

#[test]
fn past_max_staleness_tokens_are_refused_until_a_peer_answers() {
    let seed = first();
    let sidecar = site(&[address(&seed)], "max_staleness = '1s'", "").start();
    sidecar.wait_for_verdict(&token(), "200");
    seed.process.signal(Signal::STOP);
    sidecar.wait_for_verdict(&token(), "503 unavailable");
    assert!(!sidecar.is_ready());
    assert_eq!(sidecar.get("/public").verdict(), "200");
    seed.process.signal(Signal::CONT);
    sidecar.wait_for_verdict(&token(), "200");
}

#[test]
fn a_gossip_port_in_use_is_an_error() {
    let holder = first();
    let site = site(&[], FIRST, "");
    site.edit(
        "[gossip]\nlisten = '127.0.0.1:0'",
        &format!("[gossip]\nlisten = '{}'", address(&holder)),
    );
    assert_contains(&site.run(&["run"]).fails(1), "under [gossip]");
}
