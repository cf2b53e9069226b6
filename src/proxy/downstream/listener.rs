//! Accepts connections, counts them, and hands them to the workers.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use rustix::net::{SocketFlags, acceptfrom_with};
use tokio::io::Interest;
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

/// tokio's listener registers each socket with this thread, and undoing that for the sake of a worker
/// takes two system calls. Its stream type can wait for any socket, so that stands in for it.
pub struct Listener(tokio::net::TcpStream);

impl Listener {
    pub fn new(listener: TcpListener) -> io::Result<Self> {
        tokio::net::TcpStream::from_std(OwnedFd::from(listener).into()).map(Self)
    }

    async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let accept = || Ok(acceptfrom_with(&self.0, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)?);
        let (socket, peer) = self.0.async_io(Interest::READABLE, accept).await?;
        Ok((socket.into(), peer.ok_or(io::ErrorKind::ConnectionAborted)?.try_into()?))
    }
}

pub struct Accepted {
    pub stream: TcpStream,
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
    listeners: Vec<(Port, Listener)>,
    workers: Vec<mpsc::Sender<Accepted>>,
) {
    let reached = async |wanted| _ = phase.clone().wait_for(|now| *now >= wanted).await;
    let accept_on = async |(port, listener): &(Port, Listener)| {
        reached(Phase::Ready).await;
        for worker in workers.iter().cycle() {
            let (stream, peer) = net::accept(|| listener.accept()).await;
            if let Some(slot) = ConnectionSlot::take(&proxy) {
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
