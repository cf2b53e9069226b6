//! What happens to a fleet: orders from operators, and things that go wrong.

use std::rc::Rc;
use std::time::Duration;

use super::Checked;
use super::fact::Fact;
use super::fleet::{Fleet, SECOND};
use super::model::SUBJECTS;
use super::old_fault::Fault;
use crate::support::time::Moment;

const MOST_HOSTS: usize = 6;
const DAY: Duration = Duration::from_hours(24);

/// Within the clock skew, within the margin, and beyond it.
const CLOCK_ERRORS: [i64; 7] = [-2000, -400, -40, 3, 40, 400, 2000];

pub struct Scenario {
    pub fleet: Fleet,
    facts: Vec<Rc<Fact>>,
    /// Whether a sidecar's very first start may be under a clock that is ahead. The model can then
    /// demand less, so most runs go without.
    has_wrong_first_starts: bool,
}

impl Scenario {
    /// One ready sidecar, which holds this many records.
    pub fn new(seed: u64, fault: Option<Fault>, records: usize) -> Checked<Self> {
        let fleet = Fleet::new(seed, fault);
        let mut scenario = Self { fleet, facts: Vec::new(), has_wrong_first_starts: false };
        scenario.join(Vec::new())?;
        scenario.fleet.run_until(Fleet::check_all_are_ready)?;
        for _ in 0..records {
            scenario.order(0)?;
        }
        Ok(scenario)
    }

    /// Three spells of trouble, and then the end of every record that has one.
    pub fn random(seed: u64, fault: Option<Fault>) -> Checked<Fleet> {
        let mut scenario = Self::new(seed, fault, 8)?;
        scenario.has_wrong_first_starts = seed.is_multiple_of(4);
        scenario.fleet.rules.require_peer = seed.is_multiple_of(3);
        scenario.join_anywhere()?;
        for _ in 0..3 {
            let seconds = scenario.fleet.rng.u32(5..40);
            scenario.trouble(seconds, 1)?;
            scenario.settle()?;
        }
        scenario.outlive_the_records()?;
        Ok(scenario.fleet)
    }

    pub fn join(&mut self, dials: Vec<(usize, Duration)>) -> Checked<usize> {
        let host = self.fleet.add_host(dials);
        self.fleet.start(host).map(|()| host)
    }

    /// An operator revokes, suspends or restores at this host, if it is running.
    pub fn order(&mut self, host: usize) -> Checked {
        let number = self.facts.len() as u64 + 1;
        let now = Moment::from_seconds(self.fleet.true_time().seconds());
        let rng = &mut self.fleet.rng;
        let later = now + SECOND * rng.u32(1..600);
        let subject = SUBJECTS[rng.usize(..SUBJECTS.len())];
        let fact = match rng.u8(..10) {
            0 => Some(Fact::subject(number, subject, None)),
            1 | 2 => Some(Fact::subject(number, subject, Some(later))),
            3..=5 => {
                rng.choice(&self.facts).and_then(|it| Fact::restore(number, it, rng.u8(..4) > 0))
            }
            _ => None,
        };
        // The same restore signed twice is one record.
        let fact = fact.filter(|new| self.facts.iter().all(|old| old.key != new.key));
        let fact = fact.unwrap_or_else(|| Fact::token(number, later, now));
        if self.fleet.hosts[host].sidecar.is_some() {
            self.fleet.publish(host, &fact, None)?;
            self.facts.push(fact);
        }
        Ok(())
    }

    pub fn trouble(&mut self, seconds: u32, events_per_second: usize) -> Checked {
        let Fleet { network, rng, .. } = &mut self.fleet;
        network.push_loss_percent = [0, 30, 100][rng.usize(..3)];
        network.exchange_loss_percent = [0, 3, 20][rng.usize(..3)];
        for _ in 0..seconds {
            for _ in 0..events_per_second {
                self.random_event()?;
            }
            self.fleet.run_for(SECOND)?;
        }
        self.fleet.check_all_verdicts()
    }

    fn random_event(&mut self) -> Checked {
        let fleet = &mut self.fleet;
        let count = fleet.hosts.len();
        let host = fleet.rng.usize(..count);
        match fleet.rng.u8(..32) {
            0..=7 => self.order(host)?,
            8 | 9 => {
                for _ in 0..fleet.rng.usize(1..=3).min(MOST_HOSTS.saturating_sub(count)) {
                    self.join_anywhere()?;
                }
            }
            10 | 11 => fleet.crash(host),
            12 | 13 => {
                fleet.destroy(host);
                let error = CLOCK_ERRORS[fleet.rng.usize(..CLOCK_ERRORS.len())];
                fleet.set_clock(host, if self.has_wrong_first_starts { error } else { 0 })?;
                fleet.start(host)?;
            }
            14..=17 => fleet.start(host)?,
            18 => fleet.network.cut_off = (0..count).filter(|_| fleet.rng.bool()).collect(),
            19 => fleet.network.cut_off.clear(),
            20..=22 => {
                let error = CLOCK_ERRORS[fleet.rng.usize(..CLOCK_ERRORS.len())];
                fleet.set_clock(host, error)?;
            }
            23 => fleet.set_clock(host, 0)?,
            24 | 25 if count <= MOST_HOSTS => {
                let span = SECOND * fleet.rng.u32(30..500);
                fleet.skip(span);
            }
            _ => {}
        }
        Ok(())
    }

    /// It dials one or two of the hosts before it, which may be joiners too. Some links are slow.
    fn join_anywhere(&mut self) -> Checked {
        let Fleet { rng, hosts, .. } = &mut self.fleet;
        let count = rng.usize(1..=2);
        let dial =
            |_| (rng.usize(..hosts.len()), Duration::from_millis([2, 40, 300][rng.usize(..3)]));
        let dials = (0..count).map(dial).collect();
        self.join(dials).map(drop)
    }

    /// Mends everything, and returns how long it then takes until all are ready and agree.
    pub fn mend(&mut self) -> Checked<Duration> {
        let fleet = &mut self.fleet;
        fleet.network.cut_off.clear();
        fleet.network.push_loss_percent = 0;
        fleet.network.exchange_loss_percent = 0;
        for host in 0..fleet.hosts.len() {
            fleet.set_clock(host, 0)?;
            fleet.start(host)?;
        }
        Ok(fleet.run_until(Fleet::check_all_are_ready)?
            + fleet.run_until(Fleet::check_sets_agree)?)
    }

    /// As [`Self::mend`], and then makes the checks that hold of a fleet at rest.
    pub fn settle(&mut self) -> Checked {
        self.mend()?;
        let fleet = &mut self.fleet;
        if !self.has_wrong_first_starts {
            fleet.run_until(Fleet::check_all_say_in_step)?;
        }
        fleet.check_all_verdicts()
    }

    /// After a day only bans and their restores are left. Then every clock goes back to when all
    /// the tokens were in date, and every sidecar restarts.
    pub fn outlive_the_records(&mut self) -> Checked {
        let fleet = &mut self.fleet;
        fleet.skip(DAY);
        fleet.run_for(fleet.rules.sync_interval)?;
        fleet.run_until(Fleet::check_all_say_in_step)?;
        fleet.check_only_lasting_records_are_left()?;
        for host in fleet.running() {
            fleet.set_clock(host, -(fleet.elapsed.as_secs() as i64))?;
            fleet.crash(host);
            fleet.start(host)?;
        }
        Ok(())
    }
}
