//! What the requests of one worker thread share, and the review of those that stay open.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::request_id::RequestIds;
use super::settings::Settings;
use super::shared::Proxy;
use crate::audit::{Event, EventClass, Kind, Outcome};
use crate::denial::{Denial, Reason};
use crate::policy::Admission;
use crate::proxy::transfer::memory_guard::{MemoryGuard, Pressure};
use crate::proxy::transfer::open_requests::{OpenRequest, OpenRequests, SWEEP_INTERVAL};
use crate::proxy::transfer::progress::Reply;
use crate::proxy::upstream::pool::Pools;
use crate::telemetry::metrics::Counters;

const SWEEPS_PER_TRIM: u32 = 25;
const NEW_FOR: Duration = Duration::from_secs(1);

/// The settings behind a per-thread `Rc`, so that workers do not contend for the `Arc`'s count.
#[allow(clippy::redundant_allocation)]
pub type LocalSettings = Rc<Arc<Settings>>;

pub struct Worker {
    pub proxy: Arc<Proxy>,
    config: RefCell<LocalSettings>,
    pub pools: Pools,
    pub counters: Counters,
    pub is_draining: Cell<bool>,
    pub request_ids: RequestIds,
    pub open_requests: Rc<OpenRequests>,
    pub memory: Rc<MemoryGuard>,
    /// How many of the open requests were streams at the last sweep that found memory short.
    streams: Cell<usize>,
}

impl Worker {
    pub fn new(proxy: Arc<Proxy>, workers: usize) -> Self {
        Self {
            config: RefCell::new(Rc::new(Arc::clone(&proxy.config()))),
            memory: MemoryGuard::new(proxy.config().limits.memory, workers),
            streams: Cell::new(0),
            proxy,
            pools: Pools::default(),
            counters: Counters::default(),
            is_draining: Cell::new(false),
            request_ids: RequestIds::default(),
            open_requests: Rc::default(),
        }
    }

    pub fn config(&self) -> LocalSettings {
        let current = self.proxy.config();
        let mut ours = self.config.borrow_mut();
        if !Arc::ptr_eq(&current, &ours) {
            *ours = Rc::new(Arc::clone(&current));
            self.counters.forget();
            self.memory.set_limit(current.limits.memory);
        }
        Rc::clone(&ours)
    }

    /// Sweeps the pools and the open requests for as long as the worker runs.
    pub async fn sweep_forever(self: Rc<Self>) {
        let mut reported = 0;
        let mut short_since = None;
        for sweep in (0..SWEEPS_PER_TRIM).cycle() {
            sleep(SWEEP_INTERVAL).await;
            if sweep == 0 || self.memory.pressure() > Pressure::Low {
                crate::support::memory::give_back();
            }
            let config = self.config();
            self.relieve_memory(&mut short_since);
            let now = Instant::now();
            self.pools.sweep(SWEEP_INTERVAL, config.limits.upstream_idle_timeout);
            self.open_requests.sweep(|request| {
                self.review(&config, request)?;
                self.check_progress(request, now)
            });
            let open = self.open_requests.len() as i64;
            self.proxy.metrics.open.inc_by(open - std::mem::replace(&mut reported, open));
        }
    }

    fn relieve_memory(&self, short_since: &mut Option<Instant>) {
        self.memory.measure();
        let now = Instant::now();
        if self.memory.pressure() > Pressure::Low {
            let since = *short_since.get_or_insert_with(|| {
                warn!("limits.memory is nearly reached; closing idle connections and refusing requests");
                self.pools.clear();
                now
            });
            // An idle connection keeps the buffers of the largest body that it has carried. A new
            // one is given time for its request.
            let cutoff = now.checked_sub(NEW_FOR).min(Some(since));
            self.proxy.close_connections.send_if_modified(|told| {
                let is_later = *told < cutoff;
                *told = cutoff.max(*told);
                is_later
            });
            self.streams.set(self.open_requests.streams());
        } else if short_since.take().is_some() {
            self.streams.set(0);
            info!("there is enough memory again");
        }
        if let connections @ 1.. = self.memory.take_resets() {
            self.proxy.metrics.memory_resets.inc_by(connections);
            warn!(connections, "reset connections to stay under limits.memory");
        }
    }

    pub fn check_has_memory(&self) -> Result<(), Denial> {
        if self
            .memory
            .pressure()
            .admits(self.open_requests.len().saturating_sub(self.streams.get()))
        {
            return Ok(());
        }
        Err(Reason::Unavailable
            .because("the sidecar is short of memory; try again shortly")
            .caused_by("limits.memory is nearly reached")
            .retry_after(Duration::from_secs(1)))
    }

    /// Waits for `work`, unless the request is cut first. If it did have to wait, the request's
    /// admission is checked again before it goes on.
    pub async fn while_allowed<T>(
        &self,
        request: &OpenRequest,
        mut work: impl Future<Output = T> + Unpin,
    ) -> Result<T, Denial> {
        let mut has_waited = false;
        let outcome = poll_fn(|cx| {
            if has_waited && let Poll::Ready(denial) = request.poll_cut(cx) {
                return Poll::Ready(Err(denial));
            }
            if let Poll::Ready(outcome) = Pin::new(&mut work).poll(cx) {
                return Poll::Ready(Ok(outcome));
            }
            has_waited = true;
            request.poll_cut(cx).map(Err)
        });
        let outcome = outcome.await?;
        if has_waited && let Err(denial) = self.review(&self.config(), request) {
            request.cut_with(denial.clone());
            return Err(denial);
        }
        Ok(outcome)
    }

    fn review(&self, config: &Settings, request: &OpenRequest) -> Result<(), Denial> {
        let mut admission = request.admission.borrow_mut();
        let Some(admission) = &mut *admission else { return Ok(()) };
        let verdict = self.proxy.judge(config).review(admission);
        let to_introspect =
            verdict.inspect_err(|denial| self.record_cut(request, admission, denial))?;
        if let Some(token) = to_introspect {
            config.key_sources.ask_again(&token);
        }
        Ok(())
    }

    fn record_cut(&self, request: &OpenRequest, admission: &Admission, denial: &Denial) {
        self.proxy.metrics.count_cut(denial.reason);
        let request_id = request.id.to_str().ok();
        let token = admission.caller().map(|caller| caller.record());
        let token = token.as_ref();
        let counted_as = (Kind::StreamCut, denial.reason.name());
        self.proxy.audit.record_or_count(EventClass::Cuts, counted_as, || {
            let event = Event::new(Kind::StreamCut, Outcome::Denied).text("request_id", request_id);
            event.token(token).denial(denial)
        });
        info!(
            reason = denial.reason.name(),
            issuer = token.map(|token| &*token.issuer),
            subject = token.map(|token| &*token.subject),
            token_id = token.map(|token| &*token.id),
            request_id,
            "cut an open request"
        );
    }

    fn check_progress(&self, request: &OpenRequest, now: Instant) -> Result<(), Denial> {
        let stall = request.deadline(now).filter(|(deadline, _)| *deadline <= now);
        let Some((_, stall)) = stall else { return Ok(()) };
        let denial = Denial::from(stall);
        // Before the reply has begun, the refusal is logged instead.
        if request.progress().reply() != Reply::AwaitsHead && self.proxy.refusals.admits() {
            let request_id = request.id.to_str().ok();
            info!(detail = &*denial.message, request_id, "dropped a stalled request");
        }
        Err(denial)
    }
}
