//! A TCP socket that can tell what its peer has received, and can end cleanly or with a reset.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::net;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::tcp::OwnedReadHalf;
use tokio::net::{TcpStream, ToSocketAddrs};
use tokio::time::sleep;

use super::memory_guard::CountedSocket;
use crate::proxy::wire::BatchedWriter;

pub struct Socket {
    reader: OwnedReadHalf,
    handle: SocketHandle,
}

/// Reaches a socket that hyper owns, and keeps it open once hyper has let go of it.
#[derive(Clone)]
pub struct SocketHandle {
    writer: Rc<BatchedWriter>,
    shared: Rc<Shared>,
}

struct Shared {
    end: Cell<End>,
    _counted: CountedSocket,
}

/// How the sending side has ended, or will.
#[derive(Clone, Copy, PartialEq)]
enum End {
    Open,
    /// Closing the socket now, even by the death of the process, would send a reset.
    ResetOnClose,
    ShutDown,
    Reset,
}

impl Socket {
    pub fn new(stream: TcpStream) -> Self {
        let (reader, writer) = stream.into_split();
        let shared = Rc::new(Shared { end: Cell::new(End::Open), _counted: CountedSocket::new() });
        Self { reader, handle: SocketHandle { writer: BatchedWriter::new(writer), shared } }
    }

    pub async fn connect(address: impl ToSocketAddrs) -> io::Result<Self> {
        let _connecting = CountedSocket::new();
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self::new(stream))
    }

    pub fn stream(&self) -> &TcpStream {
        self.reader.as_ref()
    }

    pub fn handle(&self) -> SocketHandle {
        self.handle.clone()
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // Dropping tokio's write half would send a FIN first, which passes for a clean end.
        if self.handle.shared.end.get() == End::ResetOnClose {
            self.handle.reset();
        }
    }
}

impl SocketHandle {
    fn stream(&self) -> &TcpStream {
        self.writer.stream()
    }

    /// From now until the socket is shut down, closing it shows the peer a reset and not an end.
    pub fn reset_unless_shut_down(&self) {
        if self.shared.end.get() == End::Open {
            self.shared.end.set(End::ResetOnClose);
            _ = self.stream().set_zero_linger();
        }
    }

    pub fn is_reset(&self) -> bool {
        self.shared.end.get() == End::Reset
    }

    /// Throws away all that is unsent, and sends a reset.
    pub fn reset(&self) {
        self.shared.end.set(End::Reset);
        _ = self.stream().set_zero_linger();
        // Disconnecting sends the reset at once, even if another handle keeps the socket open.
        _ = net::connect_unspec(self.stream());
    }

    pub async fn reset_once_delivered(&self) {
        while self.undelivered() > 0 && self.is_connected() {
            sleep(Duration::from_millis(20)).await;
        }
        self.reset();
    }

    /// Does nothing while the kernel has yet to take some of what was written.
    pub fn shut_down_once_flushed(&self) {
        if self.writer.flush_now() == 0 {
            _ = self.shut_down();
        }
    }

    fn shut_down(&self) -> io::Result<()> {
        match self.shared.end.get() {
            End::ShutDown | End::Reset => return Ok(()),
            End::ResetOnClose => net::sockopt::set_socket_linger(self.stream(), None)?,
            End::Open => {}
        }
        self.shared.end.set(End::ShutDown);
        // As in tokio, a peer that has gone is no error.
        match net::shutdown(self.stream(), net::Shutdown::Write) {
            Err(rustix::io::Errno::NOTCONN) => Ok(()),
            outcome => outcome.map_err(Into::into),
        }
    }

    /// False once the peer has sent a reset, or both sides have closed.
    pub fn is_connected(&self) -> bool {
        self.stream().peer_addr().is_ok()
    }

    /// How many bytes we have written that the peer has not acknowledged.
    pub fn undelivered(&self) -> usize {
        let held = self.writer.flush_now();
        let mut queued: libc::c_int = 0;
        // SAFETY: SIOCOUTQ writes one int through the pointer, which is to a live local, and the
        // descriptor is ours and open. No crate wraps this request.
        #[allow(unsafe_code)]
        unsafe {
            libc::ioctl(self.stream().as_raw_fd(), libc::TIOCOUTQ, &raw mut queued);
        }
        held + usize::try_from(queued).unwrap_or(0)
    }

    /// Reads once, and returns how many bytes it threw away.
    pub fn discard_input(&self) -> io::Result<usize> {
        self.stream().try_read_buf(&mut &mut [MaybeUninit::uninit(); 16 << 10][..])
    }

    pub async fn readable(&self) -> io::Result<()> {
        // Waiting for readiness never yields by itself, so a fast sender could hold the worker.
        tokio::task::consume_budget().await;
        self.stream().readable().await
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.reader).poll_read(cx, buf))?;
        if buf.filled().len() == before && self.handle.writer.was_reset() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.handle.writer.poll_write(cx, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// Does not wait for batched bytes, since they are sent before the worker next sleeps.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.handle.writer.poll_flush_last(cx))?;
        Poll::Ready(self.handle.shut_down())
    }
}
