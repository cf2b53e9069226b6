//! Which addresses to dial and which links to keep. No I/O; the time is an argument.
//!
//! A sidecar keeps links to its seeds and to a few peers picked at random, so that the fleet stays
//! connected without every pair being linked. A link that it loses is retried however many others
//! it has, which is what heals a partition.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::Instant;

const MOST_SEED_LINKS: usize = 16;
const RANDOM_LINKS: usize = 6;
const MOST_DIALS_AT_ONCE: usize = 16;
const MOST_ADDRESSES: usize = 4096;

/// Shorter than a joining sidecar waits by default, so that a seed that restarts with no state is
/// reached before it starts serving.
const SLOWEST_SEED_RETRY: Duration = Duration::from_secs(2);
const SLOWEST_RETRY: Duration = Duration::from_secs(10);
const GIVE_UP_AFTER: Duration = Duration::from_hours(1);

/// For an address that never had a link, or that a seed's name no longer has. Most are pods that
/// are gone.
const GIVE_UP_SOONER: Duration = Duration::from_mins(1);

/// Peers keep passing on the addresses that they have links to, so one not heard of is gone.
const FORGET_SPARE_AFTER: Duration = Duration::from_mins(10);

/// A pod's own address is among its seeds, and leads back to it every time.
const SLOWEST_RETRY_OF_OURSELVES: Duration = Duration::from_secs(30);

/// Long enough for both ends to have caught up.
const SHORTEST_LINK: Duration = Duration::from_secs(20);

#[derive(Default)]
pub struct Roster {
    known: HashMap<SocketAddr, Entry>,
    /// This sidecar's own random order of addresses.
    order: RandomState,
    has_resolved_seeds: bool,
}

struct Entry {
    is_seed: bool,
    state: State,
    error: Option<String>,
    /// When a peer or a name last gave it.
    heard_at: Instant,
    /// How long it is retried, unless it is a seed.
    retry_for: Duration,
    /// The last dial reached this very sidecar, as one through a balancer can.
    led_to_ourselves: bool,
}

impl Entry {
    fn new(state: State, now: Instant) -> Self {
        Self {
            is_seed: false,
            state,
            error: None,
            heard_at: now,
            retry_for: GIVE_UP_SOONER,
            led_to_ourselves: false,
        }
    }

    /// The longer it has been failing, the longer the wait.
    fn retry(&mut self, slowest: Duration, now: Instant) {
        if let State::Dialling { failing_since } = self.state {
            self.state =
                State::Wanted { at: now + ((now - failing_since) / 4).min(slowest), failing_since };
        }
    }

    fn is_kept(&self, now: Instant) -> bool {
        match self.state {
            _ if self.is_seed => true,
            State::Wanted { failing_since, .. } => now - failing_since < self.retry_for,
            State::Spare => now - self.heard_at < FORGET_SPARE_AFTER,
            State::Dialling { .. } | State::Linked { .. } | State::Ourselves => true,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// Dialled only if we are short of links.
    Spare,
    Wanted {
        at: Instant,
        failing_since: Instant,
    },
    Dialling {
        failing_since: Instant,
    },
    Linked {
        since: Instant,
    },
    Ourselves,
}

impl Roster {
    /// Every new address is dialled at least once.
    pub fn set_seeds(&mut self, seeds: &[SocketAddr], now: Instant) {
        self.has_resolved_seeds = true;
        for (address, entry) in &mut self.known {
            if entry.is_seed && !seeds.contains(address) {
                entry.is_seed = false;
                entry.retry_for = GIVE_UP_SOONER;
            }
        }
        for &address in seeds {
            let state = State::Wanted { at: now, failing_since: now };
            let entry = self.known.entry(address).or_insert(Entry::new(state, now));
            entry.is_seed = true;
            entry.heard_at = now;
        }
    }

    /// Whether a seed may be someone else. `None` until their names have been resolved.
    pub fn has_other_seeds(&self) -> Option<bool> {
        let is_other = |entry: &Entry| {
            entry.is_seed && entry.state != State::Ourselves && !entry.led_to_ourselves
        };
        self.has_resolved_seeds.then(|| self.known.values().any(is_other))
    }

    pub fn learn(&mut self, address: SocketAddr, now: Instant) {
        if self.known.len() < MOST_ADDRESSES || self.known.contains_key(&address) {
            self.known.entry(address).or_insert(Entry::new(State::Spare, now)).heard_at = now;
        }
    }

    fn in_order(&self, chosen: impl Fn(&SocketAddr, &Entry) -> bool) -> Vec<SocketAddr> {
        let mut addresses: Vec<_> = self
            .known
            .iter()
            .filter(|(address, entry)| chosen(address, entry))
            .map(|(address, _)| *address)
            .collect();
        addresses.sort_by_cached_key(|address| self.order.hash_one(address));
        addresses
    }

    fn kept_seeds(&self) -> Vec<SocketAddr> {
        let mut seeds = self.in_order(|_, entry| entry.is_seed && entry.state != State::Ourselves);
        seeds.truncate(MOST_SEED_LINKS);
        seeds
    }

    /// The addresses to dial now. `has_link` tells of peers that have dialled us.
    pub fn dials(
        &mut self,
        has_link: impl Fn(&SocketAddr) -> bool,
        now: Instant,
    ) -> Vec<SocketAddr> {
        self.known.retain(|_, entry| entry.is_kept(now));
        let seeds = self.kept_seeds();
        let count = |chosen: fn(State) -> bool, among_seeds: bool| {
            let counts = |(address, entry): &(&SocketAddr, &Entry)| {
                chosen(entry.state) && (among_seeds || !seeds.contains(address))
            };
            self.known.iter().filter(counts).count()
        };
        let dialling = count(|state| matches!(state, State::Dialling { .. }), true);
        let random_links = count(|state| matches!(state, State::Linked { .. }), false);
        let mut due = self.in_order(|address, entry| match entry.state {
            State::Wanted { at, .. } => at <= now && !has_link(address),
            State::Spare => seeds.contains(address) && !has_link(address),
            _ => false,
        });
        // Dead addresses must not keep the seeds waiting.
        due.sort_by_key(|address| !seeds.contains(address));
        let spare = self.in_order(|address, entry| {
            entry.state == State::Spare && !has_link(address) && !due.contains(address)
        });
        let spare = spare
            .into_iter()
            .take(RANDOM_LINKS.saturating_sub(random_links + dialling.min(RANDOM_LINKS - 1)));
        let mut chosen: Vec<_> =
            due.into_iter().take(MOST_DIALS_AT_ONCE.saturating_sub(dialling)).collect();
        chosen.extend(spare);
        for address in &chosen {
            self.change(*address, |state| match state {
                State::Wanted { failing_since, .. } => State::Dialling { failing_since },
                _ => State::Dialling { failing_since: now },
            });
        }
        chosen
    }

    /// Links that we made and no longer need. They count as closed from now on.
    pub fn surplus(&mut self, now: Instant) -> Vec<SocketAddr> {
        let seeds = self.kept_seeds();
        let links = self.in_order(|address, entry| {
            matches!(entry.state, State::Linked { .. }) && !seeds.contains(address)
        });
        let is_settled = |address: &SocketAddr| matches!(self.known.get(address), Some(Entry { state: State::Linked { since }, .. }) if now - *since >= SHORTEST_LINK);
        let surplus: Vec<_> = links.into_iter().skip(RANDOM_LINKS).filter(is_settled).collect();
        for address in surplus.iter() {
            self.change(*address, |_| State::Spare);
        }
        surplus
    }

    pub fn linked(&mut self, address: SocketAddr, now: Instant) {
        self.change(address, |_| State::Linked { since: now });
        self.known.entry(address).and_modify(|entry| {
            entry.error = None;
            entry.retry_for = GIVE_UP_AFTER;
            entry.led_to_ourselves = false;
        });
    }

    /// For the address that we advertise, which is never dialled.
    pub fn is_ourselves(&mut self, address: SocketAddr, now: Instant) {
        self.known.insert(address, Entry::new(State::Ourselves, now));
    }

    /// Records a dial that reached this sidecar. The next one may reach another.
    pub fn led_to_ourselves(&mut self, address: SocketAddr, now: Instant) {
        if let Some(entry) = self.known.get_mut(&address) {
            entry.retry(SLOWEST_RETRY_OF_OURSELVES, now);
            entry.led_to_ourselves = true;
            entry.error = None;
        }
    }

    pub fn closed(&mut self, address: SocketAddr, now: Instant) {
        self.change(address, |state| match state {
            State::Linked { .. } => State::Wanted { at: now, failing_since: now },
            other => other,
        });
    }

    /// Records a failed dial. True if the error differs from the last one, and so is worth logging.
    pub fn failed(&mut self, address: SocketAddr, error: &str, now: Instant) -> bool {
        let Some(entry) = self.known.get_mut(&address) else { return false };
        entry.retry(if entry.is_seed { SLOWEST_SEED_RETRY } else { SLOWEST_RETRY }, now);
        entry.error.replace(error.to_owned()).as_deref() != Some(error)
    }

    pub fn errors(&self) -> impl Iterator<Item = (SocketAddr, &str)> {
        self.known.iter().filter_map(|(address, entry)| Some((*address, entry.error.as_deref()?)))
    }

    fn change(&mut self, address: SocketAddr, change: impl FnOnce(State) -> State) {
        self.known.entry(address).and_modify(|entry| entry.state = change(entry.state));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(ports: std::ops::Range<u16>) -> Vec<SocketAddr> {
        ports.map(|port| ([127, 0, 0, 1], port).into()).collect()
    }

    /// Dials until nothing more is due, with every dial succeeding.
    fn settle(roster: &mut Roster, now: Instant) -> Vec<SocketAddr> {
        let mut dialled = Vec::new();
        while let due @ [_, ..] = roster.dials(|_| false, now).as_slice() {
            for address in due.iter() {
                roster.linked(*address, now);
            }
            dialled.extend(due);
        }
        dialled
    }

    #[test]
    fn every_address_behind_a_name_is_dialled_and_only_some_links_are_kept() {
        let mut roster = Roster::default();
        let now = Instant::now();
        roster.set_seeds(&addresses(1..201), now);
        assert_eq!(settle(&mut roster, now).len(), 200);
        assert!(roster.surplus(now).is_empty());
        assert_eq!(roster.surplus(now + SHORTEST_LINK).len(), 200 - MOST_SEED_LINKS - RANDOM_LINKS);

        roster.set_seeds(&addresses(1..202), now);
        assert_eq!(settle(&mut roster, now + SHORTEST_LINK), addresses(201..202));
    }

    #[test]
    fn a_lost_link_is_replaced_and_still_retried_for_an_hour() {
        let mut roster = Roster::default();
        let mut now = Instant::now();
        for address in addresses(1..9) {
            roster.learn(address, now);
        }
        let links = settle(&mut roster, now);
        assert_eq!(links.len(), RANDOM_LINKS);

        let lost = links[0];
        let mut tries = 0;
        let mut others = 0;
        roster.closed(lost, now);
        for _ in 0..2 * 3600 / 5 {
            for address in roster.dials(|_| false, now) {
                if address == lost {
                    tries += 1;
                    roster.failed(lost, "refused", now);
                } else {
                    others += 1;
                    roster.linked(address, now);
                }
            }
            now += Duration::from_secs(5);
        }
        assert_eq!(others, 1);
        assert!((360..400).contains(&tries), "{tries}");
    }

    /// Fails every dial for two hours, and returns when the last one was made.
    fn last_dial(roster: &mut Roster, start: Instant) -> Option<Duration> {
        let mut last = None;
        for elapsed in (0..7200).map(Duration::from_secs) {
            for address in roster.dials(|_| false, start + elapsed) {
                roster.failed(address, "refused", start + elapsed);
                last = Some(elapsed);
            }
        }
        last
    }

    #[test]
    fn the_address_of_a_pod_that_has_left_its_service_is_given_up_within_a_minute() {
        let mut roster = Roster::default();
        let now = Instant::now();
        roster.set_seeds(&addresses(1..2), now);
        let gone = settle(&mut roster, now)[0];
        roster.closed(gone, now);
        roster.set_seeds(&[], now);
        assert!(last_dial(&mut roster, now).unwrap() < GIVE_UP_SOONER);
        assert!(roster.known.is_empty());
    }

    #[test]
    fn an_address_that_never_answered_is_given_up_unless_it_is_a_seed() {
        let mut roster = Roster::default();
        let now = Instant::now();
        roster.learn(addresses(1..2)[0], now);
        assert!(last_dial(&mut roster, now).unwrap() < GIVE_UP_SOONER);
        assert_eq!(roster.errors().count(), 0);

        roster.set_seeds(&addresses(1..2), now);
        assert!(last_dial(&mut roster, now).unwrap() > GIVE_UP_AFTER);
    }

    #[test]
    fn a_spare_address_is_forgotten_once_peers_stop_passing_it_on() {
        let mut roster = Roster::default();
        let now = Instant::now();
        let all = addresses(1..101);
        for address in &all {
            roster.learn(*address, now);
        }
        roster.learn(all[0], now + FORGET_SPARE_AFTER / 2);
        roster.dials(|_| true, now + FORGET_SPARE_AFTER);
        assert_eq!(roster.known.keys().collect::<Vec<_>>(), [&all[0]]);
    }
}
