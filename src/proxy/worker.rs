//! A thread with its own runtime and upstream pool. A connection stays on one worker for life.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;
use tokio::time::{interval, timeout};
use tracing::{debug, warn};

use super::connection;
use super::pool::Pool;
use crate::sidecar::Sidecar;
use crate::telemetry::metrics::Counters;

pub type Accepted = (std::net::TcpStream, SocketAddr);

pub struct Worker {
    pub sidecar: Arc<Sidecar>,
    pub pool: Rc<Pool>,
    pub counters: Counters,
}

/// Serves connections until no more can come, then lets open requests finish.
pub async fn run(sidecar: Arc<Sidecar>, mut inbox: mpsc::Receiver<Accepted>) {
    let pool = Pool::new(sidecar.config.limits.upstream_idle_timeout);
    let worker = Rc::new(Worker { sidecar, pool, counters: Counters::default() });
    // Each connection holds a receiver, so the channel also counts them.
    let (drain, _) = watch::channel(());
    let mut tick = interval(Duration::from_secs(1));
    loop {
        tokio::select! {
            accepted = inbox.recv() => {
                let Some((stream, peer)) = accepted else { break };
                let serving = connection::serve(Rc::clone(&worker), stream, peer, drain.subscribe());
                spawn_local(async move {
                    if let Err(error) = serving.await {
                        debug!(%peer, error = format!("{error:#}"), "connection ended badly");
                    }
                });
            }
            _ = tick.tick() => worker.pool.close_stale(),
        }
    }
    drain.send_replace(());
    if timeout(worker.sidecar.config.drain_timeout, drain.closed()).await.is_err() {
        warn!(
            connections = drain.receiver_count(),
            "drain_timeout has passed; closing what is still open"
        );
    }
}
