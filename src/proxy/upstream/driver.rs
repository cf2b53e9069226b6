//! The task in which hyper runs an HTTP/1 connection to the upstream.
//!
//! It holds one device for speed: the task that forwards a reply runs the connection too, when it
//! wants more. Left to their own tasks, all connections would read a piece before any wrote one,
//! and by then the pieces would have left the processor's cache.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::task::{JoinHandle, spawn_local};

use super::Stream;
use super::reply_first::ReplyFirst;
use crate::proxy::transfer::request_body::RequestBody;
use crate::proxy::wire::Spliced;

/// A stream, and what hyper has read of it and not used.
pub type Upgraded = (Stream, Bytes);

pub type NextFrame = Option<hyper::Result<Frame<Bytes>>>;

type Io = TokioIo<Spliced<ReplyFirst<Stream>>>;

pub struct Driver {
    task: JoinHandle<Option<Upgraded>>,
    /// The task owns it, so that the connection closes when hyper is done with it.
    running: Weak<RefCell<Running>>,
}

struct Running {
    connection: http1::Connection<Io, RequestBody>,
    /// The driver's own, whichever task polls. So the connection never depends on a reply's task.
    waker: Waker,
    has_ended_well: Option<bool>,
}

impl Running {
    fn poll(&mut self) -> Poll<bool> {
        if self.has_ended_well.is_none()
            && let Poll::Ready(outcome) =
                Pin::new(&mut self.connection).poll(&mut Context::from_waker(&self.waker))
        {
            self.has_ended_well = Some(outcome.is_ok());
        }
        self.has_ended_well.map_or(Poll::Pending, Poll::Ready)
    }
}

impl Driver {
    pub fn spawn(connection: http1::Connection<Io, RequestBody>) -> Self {
        let running = Running { connection, waker: Waker::noop().clone(), has_ended_well: None };
        let running = Rc::new(RefCell::new(running));
        Self { running: Rc::downgrade(&running), task: spawn_local(run(running)) }
    }

    /// `body` is that of the reply which this connection is reading.
    pub fn poll_frame(&self, body: &mut Incoming, cx: &mut Context<'_>) -> Poll<NextFrame> {
        if let Poll::Ready(frame) = Pin::new(&mut *body).poll_frame(cx) {
            return Poll::Ready(frame);
        }
        if let Some(running) = self.running.upgrade() {
            let mut running = running.borrow_mut();
            if running.poll().is_ready() {
                running.waker.wake_by_ref();
            }
        }
        Pin::new(body).poll_frame(cx)
    }

    /// Takes the stream back from hyper after a 101 response.
    pub async fn into_upgraded(mut self) -> Option<Upgraded> {
        (&mut self.task).await.ok()?
    }
}

async fn run(running: Rc<RefCell<Running>>) -> Option<Upgraded> {
    let has_ended_well = poll_fn(|cx| {
        let mut running = running.borrow_mut();
        running.waker.clone_from(cx.waker());
        running.poll()
    });
    has_ended_well.await.then_some(())?;
    let http1::Parts { io, read_buf, .. } =
        Rc::into_inner(running)?.into_inner().connection.into_parts();
    Some((io.into_inner().into_inner().into_inner(), read_buf))
}

impl Drop for Driver {
    fn drop(&mut self) {
        // Abort the task, or hyper would keep the connection until the upstream next sends
        // something.
        self.task.abort();
    }
}
