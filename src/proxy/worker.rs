//! A thread with its own runtime and upstream pool. A connection stays on one worker for life.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use super::listener::Accepted;
use super::pool::Pools;
use super::request_id::RequestIds;
use super::watchlist::{Holder, SWEEP_INTERVAL, Watchlist};
use super::{connection, socket};
use crate::audit::{Event, Flood, Kind, Outcome};
use crate::config::Config;
use crate::denial::Denial;
use crate::sidecar::Sidecar;
use crate::telemetry::metrics::Counters;
use crate::time::Moment;

const SWEEPS_PER_TRIM: u32 = 25;

/// Behind a count of this thread's own, so that workers do not contend for the shared one.
#[allow(clippy::redundant_allocation)]
type LocalConfig = Rc<Arc<Config>>;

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
    if timeout(worker.config().drain_timeout, drain.closed()).await.is_err() {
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
            self.pools.sweep(SWEEP_INTERVAL, config.limits.upstream_idle_timeout);
            self.watchlist.sweep(|holder| self.check(&config, holder));
            let open = self.watchlist.len() as i64;
            self.sidecar.metrics.open.inc_by(open - std::mem::replace(&mut reported, open));
        }
    }

    fn check(&self, config: &Config, holder: &mut Holder) -> Result<(), Denial> {
        let judge = self.sidecar.judge(config);
        let verdict = verify_anew(config, holder).and_then(|()| match holder.outlives_expiry {
            true => judge.check_not_withdrawn(&holder.caller),
            false => judge.check_still_good(&holder.caller),
        });
        verdict.inspect_err(|denial| {
            self.sidecar.metrics.count_cut(denial.reason);
            let (counted_as, request_id) =
                ((Kind::StreamCut, denial.reason.name()), holder.request_id.to_str().ok());
            self.sidecar.audit.record_or_count(Flood::Cuts, counted_as, || {
                let event =
                    Event::new(Kind::StreamCut, Outcome::Denied).text("request_id", request_id);
                event.token(Some(holder.caller.on_record())).denial(denial)
            });
            let (issuer, claims) = (&*holder.caller.issuer().name, holder.caller.claims());
            info!(
                reason = denial.reason.name(),
                issuer,
                subject = claims.subject,
                token_id = claims.id,
                request_id,
                "cut an open request"
            );
        })
    }
}

/// After a reload or a new manifest, a token counts only if the new trust admits it too.
fn verify_anew(config: &Config, holder: &mut Holder) -> Result<(), Denial> {
    if std::mem::replace(&mut holder.verified_under, config.serial) != config.serial
        || !holder.caller.key_still_counts()
    {
        // Whether expiry ends the request is not decided here.
        let last_moment =
            holder.caller.claims().expires_at.map(|end| end - Duration::from_nanos(1));
        let at = last_moment.into_iter().fold(Moment::now(), Moment::min);
        holder.caller = config.trust.verify(holder.caller.token(), |_| true, at)?;
    }
    Ok(())
}
