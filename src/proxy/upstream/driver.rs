//! The task in which hyper runs an HTTP/1 connection to the upstream.
//!
//! It holds one device for speed: the task that forwards a reply runs the connection too, when it
//! wants more. Left to their own tasks, all connections would read a piece before any wrote one,
//! and by then the pieces would have left the processor's cache.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::task::{JoinHandle, spawn_local, yield_now};

use super::Stream;
use super::reply_first::ReplyFirst;
use crate::proxy::transfer::request_body::RequestBody;
use crate::proxy::wire::Spliced;

/// A stream, and what hyper has read of it and not used.
pub type Upgraded = (Stream, Bytes);

pub type NextFrame = Option<hyper::Result<Frame<Bytes>>>;

type Io = TokioIo<Spliced<ReplyFirst<Stream>>>;

/// So many frames are read in the reply's task before the runtime has looked for other I/O. Without
/// a bound, one fast reply would keep its worker to itself.
const MOST_FRAMES_IN_A_TURN: u8 = 16;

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
    frames_in_this_turn: u8,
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
        let waker = Waker::noop().clone();
        let running = Running { connection, waker, has_ended_well: None, frames_in_this_turn: 0 };
        let running = Rc::new(RefCell::new(running));
        Self { running: Rc::downgrade(&running), task: spawn_local(run(running)) }
    }

    /// `body` is that of the reply which this connection is reading.
    pub fn poll_frame(&self, body: &mut Incoming, cx: &mut Context<'_>) -> Poll<NextFrame> {
        if let Poll::Ready(frame) = Pin::new(&mut *body).poll_frame(cx) {
            return Poll::Ready(frame);
        }
        let Some(running) = self.running.upgrade() else { return Poll::Pending };
        let mut running = running.borrow_mut();
        if running.frames_in_this_turn == MOST_FRAMES_IN_A_TURN {
            return Poll::Pending;
        }
        if running.poll().is_ready() {
            running.waker.wake_by_ref();
        }
        let frame = ready!(Pin::new(body).poll_frame(cx));
        running.frames_in_this_turn += 1;
        if running.frames_in_this_turn == 1 {
            spawn_local(end_turn(self.running.clone()));
        }
        Poll::Ready(frame)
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

/// A task that yields is not run again until the runtime has looked for I/O.
async fn end_turn(running: Weak<RefCell<Running>>) {
    yield_now().await;
    if let Some(running) = running.upgrade() {
        running.borrow_mut().frames_in_this_turn = 0;
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        // Abort the task, or hyper would keep the connection until the upstream next sends
        // something.
        self.task.abort();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
    use tokio::task::LocalSet;

    use super::*;
    use crate::proxy::wire::Splicer;

    #[tokio::test]
    async fn a_reply_that_is_all_there_is_read_a_few_frames_at_a_time() {
        const FRAMES: usize = 1000;
        let (near, mut far) = duplex(1 << 20);
        let stream = ReplyFirst::new(Stream::Right(Box::new(near)), Rc::default());
        let io = TokioIo::new(Spliced::new(stream, Splicer::default(), Vec::new()));
        let (mut sender, connection) = http1::handshake(io).await.unwrap();
        let exchange = async {
            let driver = Driver::spawn(connection);
            let reply = sender.send_request(http::Request::new(RequestBody::default()));
            far.read_u8().await.unwrap();
            let head = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
            let chunks = "1\r\nx\r\n".repeat(FRAMES);
            far.write_all(format!("{head}{chunks}0\r\n\r\n").as_bytes()).await.unwrap();
            let mut body = reply.await.unwrap().into_body();
            let mut runs = Vec::new();
            while poll_fn(|cx| driver.poll_frame(&mut body, cx)).await.is_some() {
                let ready = || poll_fn(|cx| driver.poll_frame(&mut body, cx)).now_or_never()?;
                runs.push(1 + std::iter::from_fn(ready).count());
            }
            runs
        };
        let runs = LocalSet::new().run_until(exchange).await;
        assert_eq!(runs.iter().sum::<usize>(), FRAMES);
        assert!((16..=18).contains(runs.iter().max().unwrap()), "{runs:?}");
    }
}
