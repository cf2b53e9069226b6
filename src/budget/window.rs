//! M16's sliding window: the whole budget may go at once, and no 60 seconds ever hold more.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

pub const MINUTE: Duration = Duration::from_secs(60);

/// Calls this close together share a slot, which bounds a window at 241 slots for any limit.
const SLOT_WIDTH: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Window {
    slots: VecDeque<Slot>,
    calls: u64,
}

struct Slot {
    opened: Instant,
    /// A slot ages from its last call, so sharing one only ever errs towards refusing.
    last: Instant,
    calls: u64,
}

impl Window {
    pub fn calls(&mut self, now: Instant) -> u64 {
        while let Some(slot) = self.slots.pop_front_if(|slot| slot.last + MINUTE <= now) {
            self.calls -= slot.calls;
        }
        self.calls
    }

    /// How long until one more call fits under `limit`. `None` if it fits now.
    pub fn wait(&mut self, limit: u64, now: Instant) -> Option<Duration> {
        let mut calls = self.calls(now);
        if calls < limit {
            return None;
        }
        let freeing = self.slots.iter().find(|slot| {
            calls -= slot.calls;
            calls < limit
        });
        Some(freeing.map_or(MINUTE, |slot| slot.last + MINUTE - now))
    }

    pub fn record(&mut self, now: Instant) {
        self.calls += 1;
        match self.slots.back_mut() {
            Some(slot) if now < slot.opened + SLOT_WIDTH => {
                slot.last = now;
                slot.calls += 1;
            }
            _ => {
                // Most tokens never need a second slot.
                self.slots.reserve_exact(usize::from(self.slots.is_empty()));
                self.slots.push_back(Slot { opened: now, last: now, calls: 1 });
            }
        }
    }

    /// Takes back the call recorded at `then`, unless it has aged out.
    pub fn cancel(&mut self, then: Instant) {
        let holds = |slot: &&mut Slot| (slot.opened..=slot.last).contains(&then) && slot.calls > 0;
        if let Some(slot) = self.slots.iter_mut().find(holds) {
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
        crate::seeded::check(200, (1..12u64, gaps), |(limit, gaps)| {
            let (mut window, mut now) = (Window::default(), Instant::now());
            let mut admitted: Vec<Instant> = Vec::new();
            for gap in gaps {
                now += Duration::from_millis(gap);
                let within = |span| admitted.iter().filter(|at| now - **at < span).count() as u64;
                if window.wait(limit, now).is_some() {
                    assert!(within(MINUTE + SLOT_WIDTH) >= limit);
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
        let (mut window, start) = (Window::default(), Instant::now());
        window.record(start);
        window.record(start + Duration::from_secs(10));
        assert_eq!(window.wait(2, start + Duration::from_secs(20)), Some(Duration::from_secs(40)));
        assert!(window.wait(2, start + MINUTE - Duration::from_millis(1)).is_some());
        assert_eq!(window.wait(2, start + MINUTE), None);
    }
}
