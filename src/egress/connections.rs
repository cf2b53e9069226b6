//! Connections to the one upstream, kept open between requests.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{Either, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use crate::proxy::Upstream;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Under the 5 s after which common servers close an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

pub type Body = Either<Full<Bytes>, Incoming>;

/// Empty once the connection has been taken again, or has been idle for too long.
type Idle = Rc<RefCell<Option<SendRequest<Body>>>>;

pub struct Connections {
    upstream: Arc<Upstream>,
    idle: Rc<RefCell<Vec<Idle>>>,
}

impl Connections {
    pub fn to(upstream: Arc<Upstream>) -> Self {
        Self { upstream, idle: Rc::default() }
    }

    /// A request that may have arrived is never sent again, since its id is good once.
    pub async fn send(&self, mut request: Request<Body>) -> anyhow::Result<Response<Incoming>> {
        loop {
            let reused = self.take_idle();
            let is_reused = reused.is_some();
            let mut sender = match reused {
                Some(sender) => sender,
                None => timeout(CONNECT_TIMEOUT, self.connect())
                    .await
                    .context("cannot connect within 5s")??,
            };
            match sender.try_send_request(request).await {
                Ok(response) => {
                    spawn_local(keep(sender, Rc::clone(&self.idle)));
                    return Ok(response);
                }
                Err(mut failure) => match failure.take_message().filter(|_| is_reused) {
                    Some(unsent) => request = unsent,
                    None => return Err(failure.into_error().into()),
                },
            }
        }
    }

    fn take_idle(&self) -> Option<SendRequest<Body>> {
        let mut idle = self.idle.borrow_mut();
        std::iter::from_fn(|| idle.pop())
            .find_map(|place| place.take().filter(SendRequest::is_ready))
    }

    async fn connect(&self) -> anyhow::Result<SendRequest<Body>> {
        let (sender, connection) =
            http1::handshake(TokioIo::new(self.upstream.connect_http1().await?)).await?;
        spawn_local(connection.with_upgrades());
        Ok(sender)
    }
}

/// Offers the connection for reuse once its reply has ended.
async fn keep(mut sender: SendRequest<Body>, idle: Rc<RefCell<Vec<Idle>>>) {
    if sender.ready().await.is_ok() {
        let place = Rc::new(RefCell::new(Some(sender)));
        idle.borrow_mut().push(Rc::clone(&place));
        sleep(IDLE_TIMEOUT).await;
        drop(place.take());
        idle.borrow_mut().retain(|place| place.borrow().is_some());
    }
}
