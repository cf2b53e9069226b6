//! A thread with its own runtime and upstream pool. A connection stays on one worker for life.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use super::connection;
use super::pool::Pool;
use super::watchlist::{Holder, SWEEP_INTERVAL, Watchlist};
use crate::denial::Denial;
use crate::sidecar::Sidecar;
use crate::telemetry::metrics::Counters;

pub type Accepted = (std::net::TcpStream, SocketAddr);

pub struct Worker {
    pub sidecar: Arc<Sidecar>,
    pub pool: Rc<Pool>,
    pub counters: Counters,
    pub watchlist: Rc<Watchlist>,
}

/// Serves connections until no more can come, then lets open requests finish.
pub async fn run(sidecar: Arc<Sidecar>, mut inbox: mpsc::Receiver<Accepted>) {
    let pool = Pool::new(sidecar.config.limits.upstream_idle_timeout);
    let worker =
        Rc::new(Worker { sidecar, pool, counters: Counters::default(), watchlist: Rc::default() });
    // Each connection holds a receiver, so the channel also counts them.
    let (drain, _) = watch::channel(());
    spawn_local(Rc::clone(&worker).keep_watch());
    while let Some((stream, peer)) = inbox.recv().await {
        let serving = connection::serve(Rc::clone(&worker), stream, peer, drain.subscribe());
        worker.watchlist.spawn(async move {
            if let Err(error) = serving.await {
                debug!(%peer, error = format!("{error:#}"), "connection ended badly");
            }
        });
    }
    drain.send_replace(());
    if timeout(worker.sidecar.config.drain_timeout, drain.closed()).await.is_err() {
        warn!(
            connections = drain.receiver_count(),
            "drain_timeout has passed; closing what is still open"
        );
    }
}

impl Worker {
    async fn keep_watch(self: Rc<Self>) {
        let mut reported = 0;
        loop {
            sleep(SWEEP_INTERVAL).await;
            self.pool.close_stale();
            self.watchlist.sweep(|holder| self.check(holder));
            let open = self.watchlist.len() as i64;
            self.sidecar.metrics.open.inc_by(open - std::mem::replace(&mut reported, open));
        }
    }

    fn check(&self, Holder { caller, outlives_expiry }: &mut Holder) -> Result<(), Denial> {
        let judge = self.sidecar.judge(&self.sidecar.config);
        let verdict = if *outlives_expiry {
            judge.check_not_withdrawn(caller)
        } else {
            judge.check_still_good(caller)
        };
        verdict.inspect_err(|denial| {
            self.sidecar.metrics.count_cut(denial.reason);
            let (issuer, claims) = (&*caller.issuer().name, caller.claims());
            info!(
                reason = denial.reason.name(),
                issuer,
                subject = claims.subject,
                token_id = claims.id,
                "cut an open request"
            );
        })
    }
}
