//! Which records are old enough to drop, by a clock that may be wrong.
//!
//! Two rules make dropping safe. No token is admitted that expires at or before the latest expiry
//! that was dropped, so a clock that is set back revives nothing. And dropping goes by a horizon
//! that advances no faster than monotonic time, so a clock that jumps ahead cannot push that mark
//! into the future, where it would lock everyone out. Only a peer can move the horizon on faster.

use std::time::Duration;

use tokio::time::Instant;

use crate::support::time::Moment;

/// A wall clock that shows an earlier time than 2025 has not been set yet.
const EARLIEST_SET_CLOCK: i64 = 1_735_689_600;

/// A record is kept this long after peers stop comparing it, so that those whose clocks differ by
/// less than this can compare one digest.
const SLACK: i64 = 30;

/// A clock that has jumped ahead is believed after this long, if a peer agrees with it.
const JUMP_DOUBTED_FOR: Duration = Duration::from_hours(1);
const SMALLEST_JUMP: Duration = Duration::from_secs(5);

/// What must outlast a restart. All are Unix seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Dropped {
    /// A time that has surely passed.
    pub horizon: Option<i64>,
    /// Every record that ended by then may be gone.
    pub through: i64,
    /// The latest expiry of a token whose revocation is gone.
    pub latest_expiry: i64,
}

impl Default for Dropped {
    fn default() -> Self {
        Self { horizon: None, through: i64::MIN, latest_expiry: i64::MIN }
    }
}

#[derive(Default)]
pub struct Retention {
    horizon: Option<Moment>,
    /// The wall clock without its recent jumps. No peer moves the horizon past it.
    steady: Option<Moment>,
    jumped_at: Option<Instant>,
    /// The two clocks, when they were last read.
    last_read: Option<(Moment, Instant)>,
    /// The longest that any issuer here admits a token past its expiry.
    pub clock_skew: Duration,
}

impl Retention {
    pub fn horizon(&self) -> Option<i64> {
        self.horizon.map(Moment::seconds)
    }

    /// Time in which the program was not running does not count, since nothing measured it.
    pub fn resume(&mut self, horizon: Option<i64>) {
        self.horizon = horizon.map(Moment::from_seconds);
    }

    pub fn advance(&mut self, wall: Moment, now: Instant) {
        let last_read = self.last_read.replace((wall, now));
        let elapsed = last_read.map_or(Duration::ZERO, |(_, then)| now - then);
        let if_set = Some(wall).filter(|wall| wall.seconds() >= EARLIEST_SET_CLOCK);
        self.horizon = self.horizon.map(|it| (it + elapsed).min(wall).max(it)).or(if_set);
        let expected = last_read.map_or(wall, |(then, _)| then + elapsed);
        if wall.since(expected).max(expected.since(wall)) > SMALLEST_JUMP {
            self.jumped_at = Some(now);
        }
        self.jumped_at.take_if(|at| now >= *at + JUMP_DOUBTED_FOR);
        self.steady = self.jumped_at.and(self.steady).map(|it| it + elapsed).or(if_set);
    }

    /// Makes up for downtime: takes a time for past if a peer is sure of it, and our own clock agrees.
    /// A recent jump of that clock does not count, since the peer may have started under the same jump.
    pub fn confirm(&mut self, peers_horizon: i64) {
        if let Some(((wall, _), steady)) = self.last_read.zip(self.steady) {
            let agreed = Moment::from_seconds(peers_horizon).min(wall).min(steady);
            self.horizon = self.horizon.max(Some(agreed));
        }
    }

    /// The horizon, unless the clock has since been set back behind it. Then one of the two is
    /// wrong, and only the earlier time is sure.
    pub fn surely_past(&self) -> Option<Moment> {
        Option::zip(self.horizon, self.last_read).map(|(horizon, (wall, _))| horizon.min(wall))
    }

    pub fn wall(&self) -> Option<i64> {
        self.last_read.map(|(wall, _)| wall.seconds())
    }

    /// Records that end by this time cover nothing that could be admitted here.
    pub fn cutoff(&self) -> i64 {
        self.surely_past().map_or(i64::MIN, |time| (time - self.clock_skew).seconds())
    }

    pub fn droppable_through(&self) -> i64 {
        self.cutoff().saturating_sub(SLACK)
    }

    /// How much longer than needed records are being kept.
    pub fn lag(&self) -> Duration {
        Option::zip(self.last_read, self.horizon)
            .map_or(Duration::ZERO, |((wall, _), horizon)| wall.since(horizon))
    }
}
