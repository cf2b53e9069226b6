//! One worker's connections to the upstream. No other thread sees them, so there is no lock.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Context;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::task::{AbortHandle, spawn_local};
use tokio::time::{Instant, timeout};

use super::request_body::RequestBody;
use super::watchlist::Watch;
use super::{BUFFER, Upstream};
use crate::config::Limits;

pub struct Pool {
    /// Oldest first. The newest is reused first, so that spare ones age out.
    idle: RefCell<VecDeque<(Instant, Connection)>>,
    idle_timeout: Duration,
}

struct Connection {
    sender: SendRequest<RequestBody>,
    driver: AbortHandle,
}

/// A connection in use. Dropping it without [`Borrowed::release`] closes it.
pub struct Borrowed {
    connection: Connection,
    pool: Rc<Pool>,
}

impl Pool {
    pub fn new(idle_timeout: Duration) -> Rc<Self> {
        Rc::new(Self { idle: RefCell::default(), idle_timeout })
    }

    pub fn reuse(self: &Rc<Self>) -> Option<Borrowed> {
        let mut idle = self.idle.borrow_mut();
        let (_, connection) =
            std::iter::from_fn(|| idle.pop_back()).find(|(since, connection)| {
                connection.sender.is_ready() && since.elapsed() < self.idle_timeout
            })?;
        Some(Borrowed { connection, pool: Rc::clone(self) })
    }

    pub async fn connect(
        self: &Rc<Self>,
        upstream: &Upstream,
        limits: &Limits,
    ) -> anyhow::Result<Borrowed> {
        let stream = timeout(limits.connect_timeout, upstream.connect()).await;
        let stream = stream.ok().context("connecting timed out")??;
        let (sender, driver) = http1::Builder::new()
            // Copying head and body together costs less than `writev`'s way through the kernel.
            .writev(false)
            .max_buf_size(limits.headers.max(BUFFER))
            .handshake(TokioIo::new(stream))
            .await?;
        let driver = spawn_local(driver.with_upgrades()).abort_handle();
        Ok(Borrowed { connection: Connection { sender, driver }, pool: Rc::clone(self) })
    }

    pub fn close_stale(&self) {
        let mut idle = self.idle.borrow_mut();
        while idle.pop_front_if(|(since, _)| since.elapsed() >= self.idle_timeout).is_some() {}
    }
}

impl Borrowed {
    pub fn sender(&mut self) -> &mut SendRequest<RequestBody> {
        &mut self.connection.sender
    }

    /// Returns the connection once its reply has been read to the end.
    pub fn release(self, watch: Watch) {
        let Self { mut connection, pool } = self;
        if connection.sender.is_ready() {
            pool.idle.borrow_mut().push_back((Instant::now(), connection));
        } else if !connection.sender.is_closed() {
            // The upstream may have answered before the upload was over.
            Rc::clone(watch.list()).spawn(async move {
                tokio::select! {
                    ready = connection.sender.ready() => if ready.is_ok() {
                        pool.idle.borrow_mut().push_back((Instant::now(), connection));
                    },
                    _ = watch.cut() => {}
                }
            });
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // Left alone, hyper would notice only when the upstream next sends something.
        self.driver.abort();
    }
}
