//! Revocations across a fleet of real sidecars.

use std::io::Read;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rustix::process::Signal;

use crate::support::*;

pub const REVOKED: &str = "401 token_revoked";
const SECRET: &str = "hex:1111111111111111111111111111111111111111111111111111111111111111\n";
const NEW_SECRET: &str = "hex:2222222222222222222222222222222222222222222222222222222222222222\n";

/// Reconciles only when a link comes up, so that a test cannot pass by the periodic round.
const QUIET: &str = "sync_interval = '1h'";
pub const FIRST: &str = "sync_interval = '1h'\njoin_timeout = '0s'";
pub const PATIENT: &str = "sync_interval = '1h'\njoin_timeout = '1h'";

pub const OFTEN: &str = "sync_interval = '100ms'";

pub fn site(peers: &[&str], gossip: &str, issuer: &str) -> Site {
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

pub fn address(sidecar: &Sidecar) -> &str {
    sidecar.gossip_address.as_deref().unwrap()
}

fn first() -> Sidecar {
    site(&[], FIRST, "").start()
}

fn joining(seed: &Sidecar) -> Sidecar {
    site(&[address(seed)], PATIENT, "").start()
}

pub fn peer_states(sidecar: &Sidecar) -> Vec<String> {
    let state = |peer: &Value| peer["state"].as_str().unwrap().to_owned();
    sidecar.status()["peers"].as_array().unwrap().iter().map(state).collect()
}

pub fn allow_restores(site: &Site) {
    site.write("restore.key", ROOT.seed());
    site.edit("workers = 1", &format!("workers = 1\nrestore_keys = ['{}']", ROOT.id()));
}

/// The revocations of this target that are in force.
pub fn listed(sidecar: &Sidecar, target: &str) -> Vec<Value> {
    let lines = sidecar.cli(&["revocations", "--json", "--target", target]).ok();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn restore(sidecar: &Sidecar, target: &str) -> Output {
    let id = listed(sidecar, target)[0]["id"].take();
    let output = sidecar.cli(&["restore", id.as_str().unwrap(), "--key", "restore.key"]);
    assert_eq!(output.code, 0, "{output:?}");
    output
}

fn listen_on(site: &Site, address: &str) {
    site.edit("[gossip]\nlisten = '127.0.0.1:0'", &format!("[gossip]\nlisten = '{address}'"));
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
        relay(&near, &far, allowance.load(SeqCst));
    })
}

fn relay(mut near: &TcpStream, mut far: &TcpStream, most_from_far: u64) {
    std::thread::scope(|scope| {
        scope.spawn(move || std::io::copy(&mut near, &mut far));
        _ = std::io::copy(&mut far.take(most_from_far), &mut near);
        _ = far.shutdown(Shutdown::Both);
    });
}

#[test]
fn a_crash_on_either_side_during_catch_up_loses_nothing_and_opens_nothing() {
    // A little over a page, of records that take some 135 bytes each.
    const COUNT: usize = 2600;
    let ports = Ports::reserve();
    let allowance = Arc::new(AtomicU64::new(300_000));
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

#[test]
fn a_sidecar_that_refuses_records_is_not_in_step_until_operator_keys_is_reloaded() {
    let lax = site(&[], &format!("{OFTEN}\njoin_timeout = '0s'"), "").start();
    let settings = format!("max_staleness = '1s'\noperator_keys = ['{}']", REVOKER.id());
    let strict = site(&[address(&lax)], &settings, "").start();
    wait_until("the two to be in step", || peer_states(&strict) == ["in_step"]);

    lax.site.write("next.key", STRANGER.seed());
    lax.cli(&["revoke", "t", "--key", "next.key"]).ok();
    wait_until("each to see the difference", || {
        peer_states(&strict) == ["refusing"] && peer_states(&lax) == ["peer_behind"]
    });
    strict.wait_for_verdict(&token_with_id("t"), "503 unavailable");
    assert_contains(&strict.cli(&["status"]).ok(), "REFUSED here");
    assert!([&lax, &strict].iter().all(|it| !it.cli(&["status"]).ok().contains("in step")));

    strict.site.edit("operator_keys = [", &format!("operator_keys = ['{}', ", STRANGER.id()));
    strict.wait_for_verdict(&token_with_id("t"), REVOKED);
    strict.wait_for_verdict(&token(), "200");
    wait_until("the two to be in step again", || {
        peer_states(&strict) == ["in_step"] && peer_states(&lax) == ["in_step"]
    });
    assert_eq!(strict.status()["needs_restart"], json!([]));
}

#[test]
fn dropping_operator_keys_fetches_unsigned_revocations_without_waiting_for_a_round() {
    let lax = first();
    lax.revoke("token", "t");
    let operators = format!("operator_keys = ['{}']", REVOKER.id());
    let strict = site(&[address(&lax)], &format!("{PATIENT}\n{operators}"), "").start();
    assert_eq!(strict.verdict(&token_with_id("t")), "200");
    strict.site.edit(&operators, "");
    strict.wait_for_verdict(&token_with_id("t"), REVOKED);
}

#[test]
fn with_require_peer_a_sidecar_waits_for_a_seed_unless_it_is_the_only_one() {
    const REQUIRED: &str = "join_timeout = '50ms'\nrequire_peer = true";
    let ports = Ports::reserve();
    let seed_address = format!("127.0.0.1:{}", ports.nth(0));
    let seed_site = site(&[&seed_address], REQUIRED, "");
    listen_on(&seed_site, &format!("0.0.0.0:{}", ports.nth(0)));
    seed_site.start().revoke("token", "t");

    let joiner = site(&[&seed_address], REQUIRED, "").launch();
    joiner.process.wait_for_log("staying unready because of require_peer");
    assert!(!joiner.is_ready());
    let _seed = seed_site.start();
    assert_eq!(joiner.ready().verdict(&token_with_id("t")), REVOKED);
}

#[test]
fn a_seed_behind_a_balancer_is_dialled_again_after_it_led_to_ourselves() {
    let other = first();
    other.revoke("token", "t");
    let ports = Ports::reserve();
    let own_address = format!("127.0.0.1:{}", ports.nth(0));
    let backends = [own_address.clone(), address(&other).to_owned()];
    let dials = AtomicU64::new(0);
    let balancer = Server::raw(move |Wire(near)| {
        let backend = &backends[usize::from(dials.fetch_add(1, SeqCst) >= 2)];
        let Ok(far) = TcpStream::connect(backend) else { return };
        relay(&near.into_inner(), &far, u64::MAX);
    });
    let site = site(&[&balancer.address.to_string()], PATIENT, "");
    listen_on(&site, &own_address);
    assert_eq!(site.start().verdict(&token_with_id("t")), REVOKED);
}

#[test]
fn the_unspecified_ipv6_address_takes_links_of_both_families() {
    let ports = Ports::reserve();
    let seed = site(&[], FIRST, "");
    listen_on(&seed, &format!("[::]:{}", ports.nth(0)));
    let seed = seed.start();
    seed.revoke("token", "t");
    for host in ["127.0.0.1", "[::1]"] {
        let joiner = site(&[&format!("{host}:{}", ports.nth(0))], PATIENT, "").start();
        assert_eq!(joiner.verdict(&token_with_id("t")), REVOKED, "{host}");
    }
}

#[test]
fn suspensions_and_restores_spread_and_reach_a_joiner_and_a_sidecar_that_was_away() {
    let start = |peers: &[&str], gossip| {
        let site = site(peers, gossip, "");
        allow_restores(&site);
        site.start()
    };
    let [mistaken, suspended] = ["bob", "carol"].map(|name| MEMBER.token(json!({"sub": name})));
    let seed = start(&[], FIRST);
    let [peer, away] = [(); 2].map(|()| start(&[address(&seed)], PATIENT));
    seed.cli(&words("revoke --level agent bob")).ok();
    for sidecar in [&peer, &away] {
        sidecar.wait_for_verdict(&mistaken, REVOKED);
    }
    wait_until("it to be on disk", || away.status()["unsaved_revocations"] == 0);
    let away = away.crash();

    restore(&peer, "bob");
    peer.cli(&words("revoke --level agent carol --for 1h")).ok();
    seed.wait_for_verdict(&mistaken, "200");
    seed.wait_for_verdict(&suspended, REVOKED);
    let suspension = listed(&peer, "carol");
    assert!(suspension[0]["until"].is_number());
    for sidecar in [&away.start(), &start(&[address(&seed)], PATIENT), &seed, &peer] {
        assert_eq!([sidecar.verdict(&mistaken), sidecar.verdict(&suspended)], ["200", REVOKED]);
        assert_eq!(listed(sidecar, "carol"), suspension);
    }
}
