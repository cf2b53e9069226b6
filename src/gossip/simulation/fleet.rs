//! Runs the sidecars: passes time, carries messages as `gossip::mesh` does, and tells the model.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::Instant;

use super::fact::Fact;
use super::model::{Clocks, Model};
use super::network::{Delivery, Message, Network};
use super::old_fault::Fault;
use super::sidecar::{Disk, Sidecar};
use super::{Checked, PeerId, Rule, Violation};
use crate::gossip::reconciler::{Ask, PageOutcome, Question, Relation, Rules};
use crate::revocation::examples;
use crate::support::time::Moment;

pub const SECOND: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(250);

/// The defaults of `[gossip]`.
pub const RULES: Rules = Rules {
    join_timeout: Duration::from_secs(5),
    sync_interval: Duration::from_secs(5),
    require_peer: false,
};

/// How long a fleet may take to settle once nothing more goes wrong.
const SETTLES_WITHIN: Duration = Duration::from_secs(120);

pub struct Host {
    pub sidecar: Option<Sidecar>,
    /// The hosts that it dials, and how long a message takes on each link.
    pub dials: Vec<(usize, Duration)>,
    model: Model,
    /// `None` until the first start, and while the sidecar has it.
    disk: Option<Disk>,
    runs: u32,
    clock_error: i64,
    error_at_start: i64,
    /// The furthest that its clock was ahead at any start.
    lead_at_starts: i64,
    /// The latest that its clock has shown, leaving out jumps ahead while it ran.
    latest_wall: Moment,
}

pub struct Fleet {
    pub rng: Rng,
    pub hosts: Vec<Host>,
    pub network: Network,
    pub rules: Rules,
    pub elapsed: Duration,
    /// How often a joiner turned ready with a loss to report.
    pub losses: u64,
    fault: Option<Fault>,
    started: Instant,
    /// The most by which a clock was ahead at a sidecar's very first start.
    first_start_lead: Duration,
}

/// What a scenario can do.
impl Fleet {
    pub fn new(seed: u64, fault: Option<Fault>) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            hosts: Vec::new(),
            network: Network::default(),
            rules: RULES,
            elapsed: Duration::ZERO,
            losses: 0,
            fault,
            started: Instant::now(),
            first_start_lead: Duration::ZERO,
        }
    }

    /// Its sidecar is not running yet.
    pub fn add_host(&mut self, dials: Vec<(usize, Duration)>) -> usize {
        self.hosts.push(Host {
            sidecar: None,
            dials,
            model: Model::default(),
            disk: None,
            runs: 0,
            clock_error: 0,
            error_at_start: 0,
            lead_at_starts: 0,
            latest_wall: examples::at(0),
        });
        self.hosts.len() - 1
    }

    pub fn start(&mut self, index: usize) -> Checked {
        let now = self.now();
        let host = &mut self.hosts[index];
        if host.sidecar.is_some() {
            return Ok(());
        }
        if host.disk.is_none() {
            let lead = SECOND * host.clock_error.max(0) as u32;
            self.first_start_lead = self.first_start_lead.max(lead);
        }
        host.error_at_start = host.clock_error;
        host.lead_at_starts = host.lead_at_starts.max(host.clock_error);
        host.runs += 1;
        let id = PeerId { host: index, run: host.runs };
        let disk = host.disk.take().unwrap_or_default();
        host.sidecar = Some(Sidecar::start(id, disk, self.rules, self.fault, now));
        self.read_clocks(index);
        self.check_verdicts(index)
    }

    pub fn crash(&mut self, index: usize) {
        for other in self.network.neighbours(index) {
            self.unlink(index, other);
        }
        let host = &mut self.hosts[index];
        if let Some(sidecar) = host.sidecar.take() {
            host.disk = Some(sidecar.disk);
            host.model.crashed();
        }
    }

    /// As when a pod is replaced: what only it held is gone for good.
    pub fn destroy(&mut self, index: usize) {
        self.crash(index);
        self.hosts[index].disk = None;
        self.hosts[index].model = Model::default();
    }

    /// Sets the host's wall clock this many seconds from the true time.
    pub fn set_clock(&mut self, index: usize, error: i64) -> Checked {
        self.hosts[index].clock_error = error;
        self.read_clocks(index);
        self.check_verdicts(index)
    }

    /// Gives a record to a running sidecar, which pushes it on if it is new there.
    pub fn publish(&mut self, index: usize, fact: &Rc<Fact>, source: Option<usize>) -> Checked {
        if self.apply(index, fact)? {
            for other in self.network.neighbours(index) {
                if Some(other) != source {
                    self.send(index, other, Message::Push(Rc::clone(fact)));
                }
            }
        }
        Ok(())
    }

    pub fn run_for(&mut self, span: Duration) -> Checked {
        for _ in 0..span.as_millis() / TICK.as_millis() {
            self.tick()?;
        }
        Ok(())
    }

    /// Time passes while every sidecar is stalled, which costs the simulation nothing.
    pub fn skip(&mut self, span: Duration) {
        self.elapsed += span;
        for index in self.running() {
            self.read_clocks(index);
        }
    }

    pub fn running(&self) -> Vec<usize> {
        (0..self.hosts.len()).filter(|index| self.hosts[*index].sidecar.is_some()).collect()
    }

    pub fn true_time(&self) -> Moment {
        examples::at(0) + self.elapsed
    }

    pub fn sidecar(&self, index: usize) -> &Sidecar {
        self.hosts[index].sidecar.as_ref().unwrap()
    }
}

/// The checks of the fleet as a whole.
impl Fleet {
    /// Runs until `check` passes, and returns how long that took.
    pub fn run_until(&mut self, check: impl Fn(&Self) -> Checked) -> Checked<Duration> {
        let began = self.elapsed;
        loop {
            match check(self) {
                Ok(()) => return Ok(self.elapsed - began),
                Err(violation) if self.elapsed - began >= SETTLES_WITHIN => return Err(violation),
                Err(_) => self.tick()?,
            }
        }
    }

    pub fn check_all_are_ready(&self) -> Checked {
        let unready = self.running().into_iter().find(|index| !self.sidecar(*index).is_ready());
        Rule::JoinersTurnReady.require(unready.is_none(), || format!("{unready:?} is not ready"))
    }

    pub fn check_sets_agree(&self) -> Checked {
        let sidecars = || self.hosts.iter().filter_map(|host| host.sidecar.as_ref());
        let now = self.true_time();
        let rows = sidecars().flat_map(|it| it.disk.rows.values());
        let in_force: BTreeMap<_, _> =
            rows.filter(|it| it.outlasts(now)).map(|it| (it.number, it)).collect();
        for sidecar in sidecars() {
            let lacking = in_force.values().find(|fact| !sidecar.holds(fact));
            Rule::SetsConverge.require(lacking.is_none(), || {
                format!("{:?} lacks {:?}", sidecar.id, lacking.map(|it| &it.meaning))
            })?;
        }
        Ok(())
    }

    /// What `status` shows once the sets agree.
    pub fn check_all_say_in_step(&self) -> Checked {
        for index in self.running() {
            for other in self.network.neighbours(index) {
                let state = self.sidecar(index).reconciler.peer(self.sidecar(other).id);
                let relation = state.map(|it| it.relation);
                // One that started under a slow clock doubts the correction for an hour, and meanwhile
                // keeps ended records that its peers have dropped.
                let may_differ =
                    [index, other].iter().any(|host| self.hosts[*host].error_at_start < 0);
                let is_right = relation == Some(Relation::InStep)
                    || may_differ && relation == Some(Relation::PeerBehind);
                Rule::SetsConverge.require(is_right, || {
                    format!("host {index} says {relation:?} of host {other}")
                })?;
            }
        }
        Ok(())
    }

    pub fn check_all_verdicts(&self) -> Checked {
        self.running().into_iter().try_for_each(|index| self.check_verdicts(index))
    }

    pub fn check_only_lasting_records_are_left(&self) -> Checked {
        self.running().into_iter().try_for_each(|index| {
            let model = &self.hosts[index].model;
            self.at_host(index, model.check_only_lasting_records_are_left(self.sidecar(index)))
        })
    }

    fn check_verdicts(&self, index: usize) -> Checked {
        let Host { sidecar: Some(sidecar), model, .. } = &self.hosts[index] else { return Ok(()) };
        self.at_host(index, model.check_verdicts(sidecar, self.clocks(index)))
    }

    fn at_host<T>(&self, index: usize, checked: Checked<T>) -> Checked<T> {
        checked.map_err(|Violation { rule, detail }| Violation {
            rule,
            detail: format!("host {index} after {:?}: {detail}", self.elapsed),
        })
    }
}

/// The event loop.
impl Fleet {
    fn tick(&mut self) -> Checked {
        let end = self.elapsed + TICK;
        while let Some((at, delivery)) = self.network.next_by(end) {
            self.elapsed = self.elapsed.max(at);
            self.deliver(delivery)?;
        }
        self.elapsed = end;
        for index in self.running() {
            if end.subsec_millis() == 0 {
                self.read_clocks(index);
                self.dial(index);
            }
            self.poll(index)?;
        }
        Ok(())
    }

    fn deliver(&mut self, Delivery { from, to, message, .. }: Delivery) -> Checked {
        let now = self.now();
        let clocks = self.clocks(to);
        let peer = self.sidecar(from).id;
        let is_asker_joining = !self.hosts[from].model.is_ready;
        let (sidecar, model) = self.parts(to);
        match message {
            Message::Push(fact) => return self.publish(to, &fact, Some(from)),
            Message::Hello(id, hello) => {
                let summary = hello.answer(&sidecar.set, sidecar.readiness());
                let testimony = is_asker_joining.then(|| model.testify(sidecar, clocks)).flatten();
                self.send(to, from, Message::Summary(id, summary, testimony));
                return Ok(());
            }
            Message::Pull(id, request) => {
                let page = sidecar.page(request);
                self.send(to, from, Message::Page(id, page));
                return Ok(());
            }
            Message::Nudge => sidecar.reconciler.compare_soon(peer, now),
            Message::Summary(id, summary, testimony) => {
                model.heard(peer, testimony, clocks);
                sidecar.reconciler.on_summary(peer, id, summary, &sidecar.set, now);
            }
            Message::Page(id, page) => {
                let mut outcome =
                    PageOutcome { through: page.through, learnt: 0, refused: Vec::new() };
                for fact in &page.facts {
                    outcome.learnt += usize::from(self.apply(to, fact)?);
                }
                let (sidecar, _) = self.parts(to);
                let is_good = sidecar.reconciler.on_page(peer, id, outcome, &sidecar.set, now);
                Rule::SetsConverge.require(is_good, || "an honest page was refused".into())?;
                if sidecar.reconciler.peer(peer).is_some_and(|it| it.covered_at == Some(now)) {
                    sidecar.old_flag.pull_ended(now);
                }
            }
            Message::Unanswered(id) if sidecar.reconciler.is_awaited(peer, id) => {
                self.unlink(from, to);
            }
            Message::Unanswered(_) => {}
        }
        self.poll(to)
    }

    fn poll(&mut self, index: usize) -> Checked {
        let now = self.now();
        let (sidecar, _) = self.parts(index);
        for Question { peer, id, ask } in sidecar.reconciler.poll(&sidecar.set, now) {
            let message = match ask {
                Ask::Summary(hello) => Message::Hello(id, hello),
                Ask::Nudge => Message::Nudge,
                Ask::Page { view, first, last } => {
                    let (sidecar, _) = self.parts(index);
                    sidecar.old_flag.pull_began();
                    Message::Pull(id, sidecar.page_request(view, first, last))
                }
            };
            self.send(index, peer.host, message);
        }
        let clocks = self.clocks(index);
        let (sidecar, model) = self.parts(index);
        if !model.is_ready && sidecar.is_ready() {
            sidecar.old_flag.turned_ready();
            let checked = model.check_turning_ready(sidecar, clocks);
            self.losses += self.at_host(index, checked)?;
        }
        Ok(())
    }

    fn apply(&mut self, index: usize, fact: &Rc<Fact>) -> Checked<bool> {
        let clocks = self.clocks(index);
        let (sidecar, model) = self.parts(index);
        let was_held = sidecar.holds(fact);
        let is_new = sidecar.apply(fact);
        let checked = if is_new {
            model.took(fact, clocks)
        } else {
            let is_right = was_held || !fact.outlasts(clocks.believable);
            Rule::NothingInForceIsLost.require(is_right, || format!("ignored {:?}", fact.meaning))
        };
        self.at_host(index, checked).map(|()| is_new)
    }

    fn dial(&mut self, index: usize) {
        for (other, delay) in self.hosts[index].dials.clone() {
            if other == index
                || self.hosts[other].sidecar.is_none()
                || self.network.is_linked(index, other)
                || !self.network.can_reach(index, other)
            {
                continue;
            }
            self.network.link(index, other, delay);
            let now = self.now();
            self.at_both_ends(index, other, |sidecar, model, peer, clocks| {
                model.linked(peer, clocks);
                sidecar.reconciler.linked(peer, now);
                sidecar.reconciler.compare_soon(peer, now);
            });
        }
    }

    fn unlink(&mut self, a: usize, b: usize) {
        self.network.unlink(a, b);
        let now = self.now();
        self.at_both_ends(a, b, |sidecar, model, peer, clocks| {
            model.unlinked(peer, clocks);
            sidecar.reconciler.unlinked(peer, now);
        });
    }

    fn at_both_ends(
        &mut self,
        a: usize,
        b: usize,
        tell: impl Fn(&mut Sidecar, &mut Model, PeerId, Clocks),
    ) {
        for (here, there) in [(a, b), (b, a)] {
            let peer = self.sidecar(there).id;
            let clocks = self.clocks(here);
            let (sidecar, model) = self.parts(here);
            tell(sidecar, model, peer, clocks);
        }
    }

    fn send(&mut self, from: usize, to: usize, message: Message) {
        self.network.send(from, to, message, self.elapsed, &mut self.rng);
    }

    fn read_clocks(&mut self, index: usize) {
        let wall = self.clocks(index).wall;
        let now = self.now();
        let host = &mut self.hosts[index];
        if let Some(sidecar) = &mut host.sidecar {
            let steady = examples::at(host.lead_at_starts) + self.elapsed;
            host.latest_wall = host.latest_wall.max(wall.min(steady));
            sidecar.drop_ended(wall, now);
        }
    }

    fn clocks(&self, index: usize) -> Clocks {
        let host = &self.hosts[index];
        Clocks {
            elapsed: self.elapsed,
            wall: examples::at(host.clock_error) + self.elapsed,
            believable: self
                .true_time()
                .max(host.latest_wall.min(self.true_time() + self.first_start_lead)),
        }
    }

    fn now(&self) -> Instant {
        self.started + self.elapsed
    }

    fn parts(&mut self, index: usize) -> (&mut Sidecar, &mut Model) {
        let host = &mut self.hosts[index];
        (host.sidecar.as_mut().unwrap(), &mut host.model)
    }
}
