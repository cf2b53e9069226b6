//! What a request knows of the connection that it came on.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use http::{HeaderMap, HeaderValue};
use tokio::sync::watch;
use tokio::time::Instant;

use super::tunnel::Tunnel;
use super::worker::Worker;
use crate::policy::binding::ClientCertificate;
use crate::proxy::transfer::connection_state::ConnectionState;
use crate::proxy::transfer::limits::Limits;

#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    Traffic,
    ForwardAuth,
}

pub struct Client {
    pub worker: Rc<Worker>,
    pub port: Port,
    /// False if the connection is kept only to be told that there are too many.
    pub is_within_limit: bool,
    pub peer: IpAddr,
    pub peer_text: HeaderValue,
    pub is_secure: bool,
    /// Set by the TLS handshake, if the client showed one.
    pub certificate: Cell<Option<ClientCertificate>>,
    /// The connection's original destination, if it was redirected and an upstream is chosen by
    /// that.
    pub destination: Option<SocketAddr>,
    pub connection: Rc<ConnectionState>,
    /// The limits that were in force when the connection began.
    pub limits: Limits,
    /// The last request's map, emptied. Allocating one each time fragments the heap.
    pub spare_headers: Cell<HeaderMap>,
    /// A tunnel that takes over the connection once its 101 response has been sent.
    pub tunnel: Cell<Option<Box<Tunnel>>>,
    /// Held by whatever carries this client's requests, so that draining waits for it.
    pub draining: Draining,
}

/// Tells a connection when it should close.
#[derive(Clone)]
pub struct Draining {
    pub accepted_at: Instant,
    /// The connections accepted up to this time are to close.
    pub cutoff: watch::Receiver<Option<Instant>>,
}

impl Draining {
    pub async fn begins(mut self) {
        _ = self.cutoff.wait_for(|cutoff| Some(self.accepted_at) <= *cutoff).await;
    }
}
