//! A thread with its own runtime and upstream pool. A connection stays on one worker for life.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, warn};

use super::connection;
use super::listener::Accepted;
use crate::proxy::request::{Draining, Proxy, Worker};
use crate::proxy::wire;

/// Serves connections until no more can come, then lets open requests finish.
pub async fn run(proxy: Arc<Proxy>, workers: usize, mut inbox: mpsc::Receiver<Accepted>) {
    let worker = Rc::new(Worker::new(proxy, workers));
    // Each connection holds a receiver, so the channel also counts them.
    let drain = watch::Sender::new(None);
    spawn_local(close_when_told(Rc::clone(&worker), drain.clone()));
    spawn_local(Rc::clone(&worker).sweep_forever());
    spawn_local(wire::send_rounds());
    while let Some(accepted) = inbox.recv().await {
        let peer = accepted.peer;
        let draining = Draining { accepted_at: Instant::now(), cutoff: drain.subscribe() };
        let serving = connection::serve(Rc::clone(&worker), accepted, draining);
        worker.open_requests.spawn(async move {
            if let Err(error) = serving.await {
                debug!(%peer, error = format!("{error:#}"), "connection ended badly");
            }
        });
    }
    worker.is_draining.set(true);
    drain.send_replace(Some(Instant::now()));
    let finish = async {
        drain.closed().await;
        // An upload that was answered early can outlast its client's connection, and an HTTP/2
        // connection to the upstream may still hold the end of one.
        while worker.open_requests.has_tasks() {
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

async fn close_when_told(worker: Rc<Worker>, drain: watch::Sender<Option<Instant>>) {
    let mut told = worker.proxy.close_connections.subscribe();
    while told.changed().await.is_ok() {
        worker.is_draining.set(true);
        drain.send_modify(|cutoff| *cutoff = (*cutoff).max(*told.borrow()));
    }
}
