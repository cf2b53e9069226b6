//! The runs. `CAPGATE_SEED` picks one seed, `CAPGATE_SEEDS` says how many to try, and
//! `CAPGATE_SIDECARS` is the size of the large fleet.

use std::ops::Range;
use std::panic::catch_unwind;
use std::time::Duration;

use serde_json::json;

use super::fleet::{Fleet, RULES, SECOND};
use super::old_fault::Fault;
use super::scenario::Scenario;
use super::{Checked, Rule, Violation};

const FAST: Duration = Duration::from_millis(2);
const SLOW: Duration = Duration::from_millis(300);

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap())
}

fn seeds() -> Range<u64> {
    match setting("CAPGATE_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..setting("CAPGATE_SEEDS").unwrap_or(24),
    }
}

fn broken_rule<T>(outcome: Checked<T>) -> Option<Rule> {
    outcome.err().map(|violation| violation.rule)
}

#[test]
fn every_rule_holds_through_random_trouble() {
    let failure = |seed| {
        let why = match catch_unwind(|| Scenario::random(seed, None).map(drop)) {
            Ok(Ok(())) => return None,
            Ok(Err(Violation { rule, detail })) => format!("{rule:?}: {detail}"),
            Err(_) => "panicked".into(),
        };
        Some(format!("CAPGATE_SEED={seed} {why}"))
    };
    let failures: Vec<_> = seeds().filter_map(failure).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn a_seed_gives_the_same_run_each_time() {
    let run = || Scenario::random(1, None).map(|it| (it.elapsed, it.network.traffic)).unwrap();
    assert_eq!(run(), run());
}

/// The second joiner meets the first one, and then a ready peer behind a slow link.
fn two_joiners(fault: Option<Fault>) -> Checked {
    let mut scenario = Scenario::new(1, fault, 60)?;
    let first = scenario.join(vec![(0, SLOW)])?;
    scenario.fleet.run_for(20 * SECOND)?;
    scenario.join(vec![(first, SLOW / 2), (0, SLOW)])?;
    scenario.settle()
}

/// The seed dies during the first pull, and its pod is replaced by one with an empty disk.
fn first_pull_breaks(fault: Option<Fault>) -> Checked<Fleet> {
    let mut scenario = Scenario::new(1, fault, 60)?;
    scenario.join(vec![(0, SLOW)])?;
    scenario.fleet.run_for(2 * SECOND)?;
    scenario.fleet.destroy(0);
    scenario.settle()?;
    Ok(scenario.fleet)
}

#[test]
fn a_joiner_that_is_ready_early_is_found() {
    two_joiners(None).unwrap();
    assert_eq!(broken_rule(two_joiners(Some(Fault::ReadyEarly))), Some(Rule::NotReadyEarly));
}

#[test]
fn a_joiner_that_is_never_ready_is_found() {
    assert_eq!(first_pull_breaks(None).unwrap().losses, 1);
    let outcome = first_pull_breaks(Some(Fault::NeverReady));
    assert_eq!(broken_rule(outcome), Some(Rule::JoinersTurnReady));
}

#[test]
fn random_trouble_finds_both_old_faults_unaided() {
    let cases =
        [(Fault::ReadyEarly, Rule::NotReadyEarly), (Fault::NeverReady, Rule::JoinersTurnReady)];
    for (fault, rule) in cases {
        let finds = |seed: &u64| broken_rule(Scenario::random(*seed, Some(fault))) == Some(rule);
        let seed = (0..200).find(finds).unwrap_or_else(|| panic!("no seed finds {fault:?}"));
        println!("seed {seed} finds {fault:?}");
    }
}

#[test]
fn a_joiner_waits_for_a_ready_peer_whose_link_keeps_breaking() {
    let mut scenario = Scenario::new(1, None, 60).unwrap();
    scenario.join(vec![(0, SLOW)]).unwrap();
    scenario.fleet.run_for(3 * SECOND).unwrap();
    scenario.fleet.network.exchange_loss_percent = 100;
    scenario.fleet.run_for(40 * SECOND).unwrap();
    scenario.settle().unwrap();
    assert_eq!(scenario.fleet.losses, 0);
}

#[test]
fn a_joiner_seeded_by_a_joiner_outwaits_a_short_break_in_their_link() {
    let mut scenario = Scenario::new(1, None, 60).unwrap();
    let first = scenario.join(vec![(0, SLOW)]).unwrap();
    scenario.fleet.run_for(3 * SECOND).unwrap();
    let second = scenario.join(vec![(first, FAST)]).unwrap();
    scenario.fleet.run_for(3 * SECOND).unwrap();
    scenario.fleet.network.cut_off = vec![second];
    scenario.fleet.run_for(8 * SECOND).unwrap();
    scenario.settle().unwrap();
}

fn report(stage: &str, fleet: &mut Fleet, took: Duration) {
    let figures = json!({
        "stage": stage,
        "sidecars": fleet.hosts.len(),
        "seconds": took.as_secs_f64(),
        "rounds": took.div_duration_f64(RULES.sync_interval).ceil(),
        "messages": std::mem::take(&mut fleet.network.traffic),
    });
    println!("figures: {figures}");
}

/// Each sidecar dials the one seed and six others, as `gossip::roster` comes to do.
fn large_fleet(seed: u64, size: usize) -> Checked {
    let mut scenario = Scenario::new(seed, None, 40)?;
    for _ in 1..size {
        let others = (0..6).map(|_| scenario.fleet.rng.usize(..size));
        let dials = others.chain([0]).map(|host| (host, FAST)).collect();
        scenario.join(dials)?;
    }
    let fleet = &mut scenario.fleet;
    let took =
        fleet.run_until(Fleet::check_all_are_ready)? + fleet.run_until(Fleet::check_sets_agree)?;
    report("all join at once", fleet, took);

    for (stage, loss) in [("one record is pushed", 0), ("one record, all pushes lost", 100)] {
        scenario.fleet.run_for(SECOND)?;
        scenario.fleet.network.traffic = Default::default();
        scenario.fleet.network.push_loss_percent = loss;
        scenario.order(size - 1)?;
        let took = scenario.fleet.run_until(Fleet::check_sets_agree)?;
        report(stage, &mut scenario.fleet, took);
    }

    scenario.trouble(10, size.div_ceil(50))?;
    scenario.fleet.network.traffic = Default::default();
    let took = scenario.mend()?;
    report("recovery from trouble", &mut scenario.fleet, took);
    // The seed takes one interval for every 32 links to compare with each peer again.
    scenario.fleet.skip(RULES.sync_interval * size.div_ceil(32) as u32);
    scenario.fleet.run_until(Fleet::check_all_say_in_step)?;
    scenario.outlive_the_records()
}

#[test]
fn a_large_fleet_converges() {
    let seed = seeds().start;
    if let Err(violation) = large_fleet(seed, setting("CAPGATE_SIDECARS").unwrap_or(12) as usize) {
        panic!("CAPGATE_SEED={seed} {violation:?}");
    }
}
