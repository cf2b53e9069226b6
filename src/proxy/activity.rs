//! Every deadline of a client connection, on one timer that requests never have to touch.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep, sleep_until};

use crate::config::Limits;

/// How long to go on reading from a client that is still sending when we close. Closing at once
/// would reset the connection, and the client would never see the refusal.
const LINGER: Duration = Duration::from_secs(5);

pub struct Activity(Mutex<State>);

struct State {
    open_requests: usize,
    /// Since when we have waited for the rest of a request head.
    head_began: Option<Instant>,
    last_transfer: Instant,
    write_blocked: bool,
    left_input_unread: bool,
}

/// Counts as an open request until dropped.
pub struct Busy(Arc<Activity>);

impl Activity {
    pub fn new() -> Arc<Self> {
        let now = Instant::now();
        Arc::new(Self(Mutex::new(State {
            open_requests: 0,
            head_began: Some(now),
            last_transfer: now,
            write_blocked: false,
            left_input_unread: false,
        })))
    }

    pub fn begin_request(self: &Arc<Self>) -> Busy {
        let mut state = self.0.lock();
        state.open_requests += 1;
        state.head_began = None;
        state.left_input_unread = false;
        Busy(Arc::clone(self))
    }

    pub fn leave_input_unread(&self) {
        self.0.lock().left_input_unread = true;
    }

    /// Completes when the connection has overstayed a limit.
    pub async fn overdue(&self, limits: &Limits) {
        // No new deadline is nearer than this, so looking this often misses none.
        let shortest = limits.header_timeout.min(limits.body_timeout).min(limits.idle_timeout);
        let shortest = shortest.min(limits.stream_idle_timeout);
        loop {
            let (now, deadline) = (Instant::now(), self.0.lock().deadline(limits));
            if deadline <= now {
                return;
            }
            sleep_until(deadline.min(now + shortest)).await;
        }
    }
}

impl State {
    fn deadline(&self, limits: &Limits) -> Instant {
        match self.head_began {
            _ if self.write_blocked => self.last_transfer + limits.body_timeout,
            _ if self.open_requests > 0 => self.last_transfer + limits.stream_idle_timeout,
            Some(began) => began + limits.header_timeout,
            None => self.last_transfer + limits.idle_timeout,
        }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.0.lock().open_requests -= 1;
    }
}

/// A client's socket, reporting to its [`Activity`].
pub struct Watched<Io> {
    io: Io,
    activity: Arc<Activity>,
    lingering: Option<Pin<Box<Sleep>>>,
}

impl<Io> Watched<Io> {
    pub fn new(io: Io, activity: Arc<Activity>) -> Self {
        Self { io, activity, lingering: None }
    }

    fn note_write(&self, result: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        let mut state = self.activity.0.lock();
        if result.is_ready() || !state.write_blocked {
            state.last_transfer = Instant::now();
        }
        state.write_blocked = result.is_pending();
        result
    }
}

impl<Io: AsyncRead + Unpin> AsyncRead for Watched<Io> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.io).poll_read(cx, buf))?;
        let mut state = self.activity.0.lock();
        let now = Instant::now();
        if !state.write_blocked {
            state.last_transfer = now;
        }
        if state.open_requests == 0 && !state.left_input_unread {
            state.head_began.get_or_insert(now);
        }
        Poll::Ready(Ok(()))
    }
}

impl<Io: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Watched<Io> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.io).poll_write(cx, buf);
        self.note_write(result)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.io).poll_write_vectored(cx, bufs);
        self.note_write(result)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { io, activity, lingering } = &mut *self;
        let limit = match lingering {
            Some(limit) => limit,
            None => {
                ready!(Pin::new(&mut *io).poll_shutdown(cx))?;
                let state = activity.0.lock();
                // We answered a head that was never finished, as with a 431.
                let head_was_refused =
                    state.head_began.is_some_and(|began| began < state.last_transfer);
                if !state.left_input_unread && !head_was_refused {
                    return Poll::Ready(Ok(()));
                }
                lingering.insert(Box::pin(sleep(LINGER)))
            }
        };
        let mut discard = [0; 16 << 10];
        while limit.as_mut().poll(cx).is_pending() {
            let mut unread = ReadBuf::new(&mut discard);
            if ready!(Pin::new(&mut *io).poll_read(cx, &mut unread)).is_err()
                || unread.filled().is_empty()
            {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
