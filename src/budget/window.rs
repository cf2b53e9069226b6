//! The sliding window of HearthNet's token specification (M16): the whole budget may be spent at
//! once, but no 60 seconds ever hold more.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

pub const MINUTE: Duration = Duration::from_secs(60);

const MINUTE_MS: u32 = MINUTE.as_millis() as u32;

/// Calls within one such stretch share a slot, which bounds a window at 61 slots for any limit.
const SLOT_MS: u32 = 1000;

pub struct Window {
    origin: Instant,
    /// Stored inline, apart from the older slots, so that most calls touch no other memory.
    newest: Slot,
    older: VecDeque<Slot>,
    calls: u64,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    /// Milliseconds from the origin to the last call, wrapping. A slot ages from its last call,
    /// so sharing one only ever errs towards refusing.
    last: u32,
    calls: u32,
}

impl Slot {
    fn time_left(self, now: u32) -> u32 {
        // Add a millisecond, because `last` was rounded down.
        (MINUTE_MS + 1).saturating_sub(now.wrapping_sub(self.last))
    }

    fn shares_with(self, stamp: u32) -> bool {
        self.last / SLOT_MS == stamp / SLOT_MS
    }
}

impl Window {
    pub fn new(origin: Instant) -> Self {
        Self { origin, newest: Slot::default(), older: VecDeque::new(), calls: 0 }
    }

    fn stamp(&self, at: Instant) -> u32 {
        (at - self.origin).as_millis() as u32
    }

    pub fn calls(&mut self, now: Instant) -> u64 {
        let now = self.stamp(now);
        while let Some(slot) = self.older.pop_front_if(|slot| slot.time_left(now) == 0) {
            self.calls -= u64::from(slot.calls);
        }
        if self.newest.time_left(now) == 0 {
            self.calls -= u64::from(std::mem::take(&mut self.newest.calls));
        }
        self.calls
    }

    /// How long until one more call fits under `limit`. `None` if it fits now.
    pub fn wait(&mut self, limit: u64, now: Instant) -> Option<Duration> {
        if self.calls < limit || self.calls(now) < limit {
            return None;
        }
        let mut calls = self.calls;
        let freeing = self.older.iter().chain([&self.newest]).find(|slot| {
            calls -= u64::from(slot.calls);
            calls < limit
        });
        let left = freeing.map_or(MINUTE_MS, |slot| slot.time_left(self.stamp(now)));
        Some(Duration::from_millis(left.min(MINUTE_MS).into()))
    }

    pub fn record(&mut self, now: Instant) {
        let stamp = self.stamp(now);
        if !self.newest.shares_with(stamp) && self.calls(now) > 0 {
            self.older.push_back(std::mem::take(&mut self.newest));
        }
        self.newest = Slot { last: stamp, calls: self.newest.calls + 1 };
        self.calls += 1;
    }

    /// Takes back the call recorded at `then`, unless it has aged out.
    pub fn cancel(&mut self, then: Instant) {
        let stamp = self.stamp(then);
        let mut slots = self.older.iter_mut().chain([&mut self.newest]);
        if let Some(slot) = slots.find(|slot| slot.shares_with(stamp) && slot.calls > 0) {
            slot.calls -= 1;
            self.calls -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn no_minute_holds_more_than_the_limit_and_little_is_withheld() {
        let gaps = prop::collection::vec(prop_oneof![0..300u64, 0..30_000u64], 1..200);
        crate::support::seeded::check(200, (1..12u64, gaps), |(limit, gaps)| {
            let mut window = Window::new(Instant::now());
            let mut now = Instant::now();
            let mut admitted: Vec<Instant> = Vec::new();
            for gap in gaps {
                now += Duration::from_millis(gap);
                let within = |span| admitted.iter().filter(|at| now - **at < span).count() as u64;
                if window.wait(limit, now).is_some() {
                    assert!(within(MINUTE + Duration::from_millis(1002)) >= limit);
                } else {
                    assert!(within(MINUTE) < limit);
                    window.record(now);
                    admitted.push(now);
                }
            }
        });
    }

    #[test]
    fn the_stated_wait_is_exactly_long_enough() {
        let start = Instant::now();
        let mut window = Window::new(start);
        window.record(start);
        window.record(start + Duration::from_secs(10));
        let now = start + Duration::from_secs(20);
        let wait = window.wait(2, now).unwrap();
        assert_eq!(wait.as_secs(), 40);
        assert!(window.wait(2, now + wait - Duration::from_millis(1)).is_some());
        assert_eq!(window.wait(2, now + wait), None);
    }
}
