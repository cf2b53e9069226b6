//! A client's socket, reporting to its [`Activity`].

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep};

use super::activity::Activity;
use super::socket::Socket;

/// How long to go on reading from a client that is still sending when we close. Closing at once
/// would reset the connection, and the client would never see the refusal.
const LINGER: Duration = Duration::from_secs(5);

pub struct Watched {
    stream: Socket,
    activity: Rc<Activity>,
    lingering: Option<Pin<Box<Sleep>>>,
}

impl Watched {
    pub fn new(stream: Socket, activity: Rc<Activity>) -> Self {
        Self { stream, activity, lingering: None }
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(cx, buf)?;
        match read {
            Poll::Ready(()) => self.activity.state().note_read(),
            Poll::Pending => self.activity.note_no_input(),
        }
        read.map(Ok)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, pieces);
        self.activity.state().note_write(written.is_pending());
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes at every turn, and with `half_close` it does not read while a reply is due.
    /// So this is where we notice a client leaving. It costs no system call until one does.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.activity.state();
        if state.awaits_reply()
            && let Poll::Ready(0) =
                self.stream.stream().poll_peek(cx, &mut ReadBuf::new(&mut [0]))?
        {
            state.note_end_of_input();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, activity, lingering } = &mut *self;
        let limit = match lingering {
            Some(limit) => limit,
            None => {
                ready!(Pin::new(&mut *stream).poll_shutdown(cx))?;
                if !activity.state().may_still_be_sending() {
                    return Poll::Ready(Ok(()));
                }
                lingering.insert(Box::pin(sleep(LINGER)))
            }
        };
        let mut discard = [0; 16 << 10];
        while limit.as_mut().poll(cx).is_pending() {
            let mut unread = ReadBuf::new(&mut discard);
            if ready!(Pin::new(&mut *stream).poll_read(cx, &mut unread)).is_err()
                || unread.filled().is_empty()
            {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        // Or the kernel would go on feeding a slow client megabytes of a stream that was cut.
        if self.activity.state().is_write_blocked() {
            self.stream.abandon();
        }
    }
}
