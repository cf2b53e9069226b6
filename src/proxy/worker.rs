//! A thread with its own runtime and upstream pool. A connection stays on one worker for life.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, info, warn};

use super::listener::Accepted;
use super::pool::Pools;
use super::progress::Reply;
use super::request_id::RequestIds;
use super::watchlist::{OpenRequest, SWEEP_INTERVAL, Watchlist};
use super::{connection, socket};
use crate::audit::{Event, Flood, Kind, Outcome};
use crate::config::Config;
use crate::denial::Denial;
use crate::policy::Admission;
use crate::sidecar::Sidecar;
use crate::telemetry::metrics::Counters;

const SWEEPS_PER_TRIM: u32 = 25;

/// Behind a count of this thread's own, so that workers do not contend for the shared one.
#[allow(clippy::redundant_allocation)]
pub type LocalConfig = Rc<Arc<Config>>;

pub struct Worker {
    pub sidecar: Arc<Sidecar>,
    config: RefCell<LocalConfig>,
    pub pools: Pools,
    pub counters: Counters,
    pub is_draining: Cell<bool>,
    pub request_ids: RequestIds,
    pub watchlist: Rc<Watchlist>,
}

/// Serves connections until no more can come, then lets open requests finish.
pub async fn run(sidecar: Arc<Sidecar>, mut inbox: mpsc::Receiver<Accepted>) {
    let config = RefCell::new(Rc::new(Arc::clone(&sidecar.config())));
    let worker = Rc::new(Worker {
        sidecar,
        config,
        pools: Pools::default(),
        counters: Counters::default(),
        is_draining: Cell::new(false),
        request_ids: RequestIds::default(),
        watchlist: Rc::default(),
    });
    // Each connection holds a receiver, so the channel also counts them.
    let (drain, _) = watch::channel(());
    spawn_local(Rc::clone(&worker).keep_watch());
    spawn_local(socket::send_held());
    while let Some(accepted) = inbox.recv().await {
        let peer = accepted.peer;
        let serving = connection::serve(Rc::clone(&worker), accepted, drain.subscribe());
        worker.watchlist.spawn(async move {
            if let Err(error) = serving.await {
                debug!(%peer, error = format!("{error:#}"), "connection ended badly");
            }
        });
    }
    worker.is_draining.set(true);
    drain.send_replace(());
    let finish = async {
        drain.closed().await;
        // An upload that was answered early can outlast its client's connection, and an HTTP/2
        // connection to the upstream may still hold the end of one.
        while worker.watchlist.has_tasks() {
            worker.pools.clear();
            sleep(Duration::from_millis(10)).await;
        }
    };
    if timeout(worker.config().drain_timeout, finish).await.is_err() {
        warn!(
            connections = drain.receiver_count(),
            "drain_timeout has passed; closing what is still open"
        );
    }
}

impl Worker {
    pub fn config(&self) -> LocalConfig {
        let (current, mut ours) = (self.sidecar.config(), self.config.borrow_mut());
        if !Arc::ptr_eq(&current, &ours) {
            *ours = Rc::new(Arc::clone(&current));
            self.counters.forget();
        }
        Rc::clone(&ours)
    }

    async fn keep_watch(self: Rc<Self>) {
        let mut reported = 0;
        for sweep in (0..SWEEPS_PER_TRIM).cycle() {
            sleep(SWEEP_INTERVAL).await;
            if sweep == 0 {
                crate::memory::give_back();
            }
            let config = self.config();
            let now = Instant::now();
            self.pools.sweep(SWEEP_INTERVAL, config.limits.upstream_idle_timeout);
            self.watchlist.sweep(|request| {
                self.review(&config, request)?;
                self.check_progress(request, now)
            });
            let open = self.watchlist.len() as i64;
            self.sidecar.metrics.open.inc_by(open - std::mem::replace(&mut reported, open));
        }
    }

    /// Waits for `work`, unless the request is cut first. If it did have to wait, the request's
    /// grounds are reviewed before it goes on.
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

    fn review(&self, config: &Config, request: &OpenRequest) -> Result<(), Denial> {
        let mut admission = request.admission.borrow_mut();
        let Some(admission) = &mut *admission else { return Ok(()) };
        let verdict = self.sidecar.judge(config).review(admission);
        verdict.inspect_err(|denial| self.record_cut(request, admission, denial))
    }

    fn record_cut(&self, request: &OpenRequest, admission: &Admission, denial: &Denial) {
        self.sidecar.metrics.count_cut(denial.reason);
        let request_id = request.id.to_str().ok();
        let token = admission.caller().map(|caller| caller.on_record());
        let counted_as = (Kind::StreamCut, denial.reason.name());
        self.sidecar.audit.record_or_count(Flood::Cuts, counted_as, || {
            let event = Event::new(Kind::StreamCut, Outcome::Denied).text("request_id", request_id);
            event.token(token).denial(denial)
        });
        info!(
            reason = denial.reason.name(),
            issuer = token.map(|(issuer, _)| issuer),
            subject = token.map(|(_, claims)| &*claims.subject),
            token_id = token.map(|(_, claims)| &*claims.id),
            request_id,
            "cut an open request"
        );
    }

    fn check_progress(&self, request: &OpenRequest, now: Instant) -> Result<(), Denial> {
        let stall = request.deadline(now).filter(|(deadline, _)| *deadline <= now);
        let Some((_, stall)) = stall else { return Ok(()) };
        let denial = Denial::from(stall);
        // Before the reply has begun, the refusal is logged instead.
        if request.progress().reply() != Reply::AwaitsHead && self.sidecar.refusals.admits() {
            let request_id = request.id.to_str().ok();
            info!(detail = &*denial.message, request_id, "dropped a stalled request");
        }
        Err(denial)
    }
}
