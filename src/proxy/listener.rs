//! Accepts connections, counts them, and hands them to the workers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use crate::net;
use crate::sidecar::{Phase, Sidecar};

/// Past the limit, so many more connections are kept just long enough to be told.
const TOLD_AT_ONCE: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    Traffic,
    ForwardAuth,
}

pub struct Accepted {
    pub stream: std::net::TcpStream,
    pub peer: SocketAddr,
    pub port: Port,
    pub place: Place,
}

/// Counts as an open connection until dropped.
pub struct Place {
    sidecar: Arc<Sidecar>,
    is_within_limit: bool,
}

impl Place {
    fn take(sidecar: &Arc<Sidecar>) -> Option<Self> {
        let (others, limit) =
            (sidecar.connections.fetch_add(1, Relaxed), sidecar.config().limits.connections);
        let place = Self { sidecar: Arc::clone(sidecar), is_within_limit: others < limit };
        (others < limit + TOLD_AT_ONCE).then_some(place)
    }

    pub fn is_within_limit(&self) -> bool {
        self.is_within_limit
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.sidecar.connections.fetch_sub(1, Relaxed);
    }
}

/// Hands connections out in turn. Left to accept for themselves, one worker would take most;
/// with `SO_REUSEPORT`, a second capgate could share the port unnoticed.
pub async fn deal(
    sidecar: Arc<Sidecar>,
    listeners: Vec<(Port, TcpListener)>,
    workers: Vec<mpsc::Sender<Accepted>>,
) {
    let accept_on = async |(port, listener): &(Port, TcpListener)| {
        sidecar.reached(Phase::Ready).await;
        for worker in workers.iter().cycle() {
            let (stream, peer) = net::accept(listener).await;
            if let (Ok(stream), Some(place)) = (stream.into_std(), Place::take(&sidecar)) {
                _ = worker.send(Accepted { stream, peer, port: *port, place }).await;
            }
        }
    };
    tokio::select! {
        biased;
        () = sidecar.reached(Phase::Draining) => {}
        _ = join_all(listeners.iter().map(accept_on)) => {}
    }
}
