//! A client's socket, reporting to its [`ConnectionState`].

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::proxy::transfer::connection_state::ConnectionState;
use crate::proxy::transfer::socket::Socket;

pub struct ClientStream {
    stream: Socket,
    connection: Rc<ConnectionState>,
}

impl ClientStream {
    pub fn new(stream: Socket, connection: Rc<ConnectionState>) -> Self {
        Self { stream, connection }
    }
}

impl AsyncRead for ClientStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
        Poll::Ready(self.connection.note_read(buf.filled().len() - before))
    }
}

impl AsyncWrite for ClientStream {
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
        match written {
            Poll::Ready(_) => self.connection.state().note_write(),
            Poll::Pending => self.connection.note_blocked_write(),
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// Also detects a client that has left. With `half_close`, hyper does not read while a reply is
    /// due, but it flushes on every poll. The check makes no system call until a client does leave.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.connection.state();
        if state.needs_watching_for_end_of_input()
            && let Poll::Ready(0) =
                self.stream.stream().poll_peek(cx, &mut ReadBuf::new(&mut [0]))?
        {
            state.note_end_of_input();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let shut = Pin::new(&mut self.stream).poll_shutdown(cx);
        match shut {
            Poll::Ready(_) => self.connection.state().note_shutdown(),
            Poll::Pending => self.connection.note_blocked_write(),
        }
        shut
    }
}
