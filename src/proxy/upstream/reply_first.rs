//! An upstream's stream on which a failed write does not hide the reply.
//!
//! A server that refuses a large upload often answers and closes at once. Our next write then
//! fails, and hyper would report that without reading the answer. Here such a write waits for ever
//! instead, and the pool closes the connection once the reply has been read.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub struct ReplyFirst<Io> {
    io: Io,
    has_failed: Rc<Cell<bool>>,
}

impl<Io: Unpin> ReplyFirst<Io> {
    pub fn new(io: Io, has_failed: Rc<Cell<bool>>) -> Self {
        Self { io, has_failed }
    }

    pub fn into_inner(self) -> Io {
        self.io
    }

    fn poll_writing<T>(
        &mut self,
        write: impl FnOnce(Pin<&mut Io>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if self.has_failed.get() {
            return Poll::Pending;
        }
        match write(Pin::new(&mut self.io)) {
            Poll::Ready(Err(error)) if is_closed_by_peer(&error) => {
                self.has_failed.set(true);
                Poll::Pending
            }
            outcome => outcome,
        }
    }
}

fn is_closed_by_peer(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset)
}

impl<Io: AsyncRead + Unpin> AsyncRead for ReplyFirst<Io> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl<Io: AsyncWrite + Unpin> AsyncWrite for ReplyFirst<Io> {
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
        self.poll_writing(|io| io.poll_write_vectored(cx, pieces))
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_writing(|io| io.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
