//! Accepts connections, counts them, and hands them to the workers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, watch};

use crate::proxy::request::{Port, Proxy};
use crate::support::net;

/// How many connections past the limit are accepted just to be told that the sidecar is full.
const MOST_OVER_LIMIT: usize = 256;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Phase {
    CatchingUp,
    Ready,
    Draining,
}

pub struct Accepted {
    pub stream: std::net::TcpStream,
    pub peer: SocketAddr,
    pub port: Port,
    pub slot: ConnectionSlot,
}

/// Counts as an open connection until dropped.
pub struct ConnectionSlot {
    proxy: Arc<Proxy>,
    is_within_limit: bool,
}

impl ConnectionSlot {
    fn take(proxy: &Arc<Proxy>) -> Option<Self> {
        let others = proxy.connections.fetch_add(1, Relaxed);
        let limit = proxy.config().limits.connections;
        let slot = Self { proxy: Arc::clone(proxy), is_within_limit: others < limit };
        (others < limit + MOST_OVER_LIMIT).then_some(slot)
    }

    pub fn is_within_limit(&self) -> bool {
        self.is_within_limit
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.proxy.connections.fetch_sub(1, Relaxed);
    }
}

/// Hands connections to the workers in turn. If workers accepted from one socket, one of them would
/// take most. With `SO_REUSEPORT`, a second capgate could share the port unnoticed.
pub async fn accept_all(
    proxy: Arc<Proxy>,
    phase: watch::Receiver<Phase>,
    listeners: Vec<(Port, TcpListener)>,
    workers: Vec<mpsc::Sender<Accepted>>,
) {
    let reached = async |wanted| _ = phase.clone().wait_for(|now| *now >= wanted).await;
    let accept_on = async |(port, listener): &(Port, TcpListener)| {
        reached(Phase::Ready).await;
        for worker in workers.iter().cycle() {
            let (stream, peer) = net::accept(listener).await;
            if let (Ok(stream), Some(slot)) = (stream.into_std(), ConnectionSlot::take(&proxy)) {
                _ = worker.send(Accepted { stream, peer, port: *port, slot }).await;
            }
        }
    };
    tokio::select! {
        biased;
        () = reached(Phase::Draining) => {}
        _ = join_all(listeners.iter().map(accept_on)) => {}
    }
}
