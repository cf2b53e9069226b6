//! When records are dropped, whatever the wall clock does.

use std::time::Duration;

use tokio::time::Instant;

use crate::revocation::RevocationSet;
use crate::revocation::examples::*;

const YEAR: i64 = 365 * 86_400;

/// The token expires at 60. Then come the margin of 300 s, the skew of 5 s and the slack of 30 s.
const DROPPED_AT: i64 = 395;

struct Running {
    set: RevocationSet,
    started: Instant,
}

impl Running {
    /// It holds the revocation of one token, and has yet to read the clocks.
    fn new() -> Self {
        let set = empty_set();
        set.insert(&token_revocation("t", at(60), at(0)).into());
        Self { set, started: Instant::now() }
    }

    fn started() -> Self {
        let running = Self::new();
        running.read_clocks(0, 0);
        running
    }

    /// Returns how many records are left.
    fn read_clocks(&self, wall: i64, monotonic: i64) -> usize {
        self.set.drop_ended(at(wall), self.started + Duration::from_secs(monotonic as u64));
        self.set.records()
    }

    fn horizon(&self) -> Option<i64> {
        self.set.dropped().horizon.map(|it| it - START)
    }
}

#[test]
fn a_record_is_dropped_once_the_margin_has_passed_and_no_sooner() {
    let running = Running::started();
    assert_eq!(running.read_clocks(DROPPED_AT - 1, DROPPED_AT - 1), 1);
    assert_eq!(running.read_clocks(DROPPED_AT, DROPPED_AT), 0);
}

#[test]
fn a_ban_is_never_dropped() {
    let running = Running::started();
    running.set.insert(&ban("mara", 1).into());
    assert_eq!(running.read_clocks(YEAR, YEAR), 1);
    assert!(!admits(&running.set, &token_of("mara"), at(YEAR)));
}

#[test]
fn the_horizon_advances_no_faster_than_monotonic_time() {
    let running = Running::started();
    assert_eq!(running.read_clocks(YEAR, 10), 1);
    assert_eq!(running.horizon(), Some(10));
    running.read_clocks(20, 20);
    assert!(admits(&running.set, &token("other", at(30)), at(20)));
}

#[test]
fn the_horizon_waits_for_a_clock_that_has_gone_back() {
    let running = Running::started();
    assert_eq!(running.read_clocks(-1000, 1000), 1);
    assert_eq!(running.horizon(), Some(0));
}

#[test]
fn a_clock_that_goes_back_revives_no_token_whose_revocation_was_dropped() {
    let running = Running::started();
    assert_eq!(running.read_clocks(DROPPED_AT, DROPPED_AT), 0);
    running.read_clocks(0, DROPPED_AT + 1);
    assert!(!admits(&running.set, &token("t", at(60)), at(0)));
    assert!(admits(&running.set, &token("later", at(61)), at(0)));
}

#[test]
fn what_was_dropped_is_not_taken_again() {
    let running = Running::started();
    running.read_clocks(DROPPED_AT, DROPPED_AT);
    assert!(!running.set.insert(&token_revocation("t", at(60), at(0)).into()));
}

#[test]
fn a_restart_keeps_the_mark() {
    let before = Running::started();
    before.read_clocks(DROPPED_AT, DROPPED_AT);
    let after = empty_set();
    after.resume(before.set.dropped());
    assert!(!admits(&after, &token("t", at(60)), at(0)));
}

#[test]
fn a_restart_does_not_let_the_horizon_jump() {
    let after = Running::new();
    after.set.resume(Running::started().set.dropped());
    assert_eq!(after.read_clocks(YEAR, 0), 1);
    assert_eq!(after.set.lag(), Duration::from_secs(YEAR as u64));
}

#[test]
fn a_clock_that_was_never_set_gives_no_horizon() {
    let running = Running::new();
    running.read_clocks(-START, 0);
    assert_eq!(running.horizon(), None);
    running.read_clocks(7, 1);
    assert_eq!(running.horizon(), Some(7));
}

#[test]
fn a_peer_makes_up_for_downtime_at_once_and_for_a_jump_of_the_clock_after_an_hour() {
    let running = Running::new();
    running.set.resume(Running::started().set.dropped());
    running.read_clocks(100, 0);
    running.read_clocks(YEAR, 1);
    running.set.adopt_dropped(Some(START + YEAR), i64::MIN);
    assert_eq!(running.horizon(), Some(101));

    running.read_clocks(YEAR + 3600, 3601);
    running.set.adopt_dropped(Some(START + YEAR), i64::MIN);
    assert_eq!(running.horizon(), Some(YEAR));
}

#[test]
fn a_peer_makes_up_at_once_for_a_clock_that_went_back_and_was_put_right() {
    let running = Running::started();
    running.read_clocks(-1000, 100);
    running.read_clocks(101, 101);
    running.set.adopt_dropped(Some(START + 101), i64::MIN);
    assert_eq!(running.horizon(), Some(101));
}

#[test]
fn a_peers_mark_is_adopted_only_as_far_as_it_lies_in_the_past() {
    let running = Running::started();
    assert!(!running.set.adopt_dropped(None, START + YEAR));
    assert!(admits(&running.set, &token("in date", at(1)), at(0)));
    assert!(!admits(&running.set, &token("old", at(-100)), at(-200)));
    assert!(running.set.adopt_dropped(None, START - 10));
    assert!(!admits(&running.set, &token("old", at(-10)), at(-200)));
}

#[test]
fn what_was_dropped_under_a_wrong_first_clock_is_taken_and_handed_over_again() {
    let running = Running::new();
    assert_eq!(running.read_clocks(YEAR, 0), 0);
    running.read_clocks(1, 1);
    assert!(running.set.insert(&token_revocation("t", at(60), at(0)).into()));
    let withheld = running.set.withheld(i64::MIN);
    assert!(withheld.through < START);
    assert_eq!(withheld.horizon, Some(START + 1));
}
