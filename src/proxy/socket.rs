//! A TCP socket whose small writes wait until the worker's other ready tasks have run.
//!
//! The writes of one round then enter the kernel back to back, which keeps its code in the
//! processor's caches and wakes a peer once for all of them. A lone request waits for nothing.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use rustix::net::{self, SendFlags};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpStream, ToSocketAddrs};
use tokio::task::spawn_local;
use tokio::time::timeout;

/// Larger writes go out at once: copying them would cost more than it saves.
const MOST_HELD: usize = 2048;

/// How long held bytes wait for a peer that reads nothing, once nobody else is writing to it.
const LONGEST_HOLD: Duration = Duration::from_secs(60);

/// A round that has grown so large is sent without waiting for its end.
const LARGEST_ROUND: usize = 128 << 10;

thread_local! {
    static ROUND: RefCell<Round> =
        const { RefCell::new(Round { bytes: Vec::new(), writes: Vec::new(), sender: None }) };
}

/// The writes that wait, at most one a socket. In one buffer, they stay in the processor's cache.
struct Round {
    bytes: Vec<u8>,
    writes: Vec<(Rc<Outlet>, Range<usize>)>,
    sender: Option<Waker>,
}

pub struct Socket {
    reader: OwnedReadHalf,
    outlet: Rc<Outlet>,
}

struct Outlet {
    writer: OwnedWriteHalf,
    /// Whether it has bytes in the round or in `left_over`.
    is_holding: Cell<bool>,
    /// What the socket did not take of its write in a round.
    left_over: RefCell<Vec<u8>>,
    has_outlived_socket: Cell<bool>,
    end: Cell<End>,
    /// The kernel reports a reset once. If a write got the report, reads see a clean end.
    was_reset_by_peer: Cell<bool>,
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

/// Reaches a socket that hyper owns, and keeps it open once hyper has let go of it.
#[derive(Clone)]
pub struct SocketHandle(Rc<Outlet>);

/// Sends what the sockets of this thread hold. Each worker runs it as a task.
pub async fn send_held() {
    poll_fn(|cx| {
        ROUND.with_borrow_mut(|round| {
            round.send();
            round.sender = Some(cx.waker().clone());
        });
        Poll::Pending
    })
    .await
}

impl Round {
    fn add(&mut self, outlet: Rc<Outlet>, pieces: &[IoSlice<'_>]) {
        if self.bytes.len() + MOST_HELD > LARGEST_ROUND {
            self.send();
        }
        outlet.is_holding.set(true);
        let start = self.bytes.len();
        pieces.iter().for_each(|piece| self.bytes.extend_from_slice(piece));
        self.writes.push((outlet, start..self.bytes.len()));
        self.sender.take().into_iter().for_each(Waker::wake);
    }

    #[inline(never)]
    fn send(&mut self) {
        for (outlet, range) in self.writes.drain(..) {
            let bytes = &self.bytes[range];
            // Past tokio and libc, whose bookkeeping between two sends costs 3% of a request.
            let sent = net::send(outlet.stream(), bytes, SendFlags::NOSIGNAL);
            let unsent = &bytes[outlet.note_reset(sent.map_err(Into::into)).unwrap_or(0)..];
            outlet.is_holding.set(!unsent.is_empty());
            if !unsent.is_empty() {
                std::hint::cold_path();
                outlet.left_over.borrow_mut().extend_from_slice(unsent);
                spawn_local(outlet.send_when_there_is_room());
            }
        }
        self.bytes.clear();
    }
}

/// After any other error, whoever reads from the socket learns that it is broken.
fn is_full(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::WouldBlock
}

impl Outlet {
    fn stream(&self) -> &TcpStream {
        self.writer.as_ref()
    }

    fn note_reset<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        if outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionReset) {
            self.was_reset_by_peer.set(true);
        }
        outcome
    }

    async fn send_when_there_is_room(self: Rc<Self>) {
        loop {
            let is_last_try = self.has_outlived_socket.get();
            match timeout(LONGEST_HOLD, self.writer.writable()).await {
                Ok(Ok(())) if self.send_left_over().is_err_and(|error| is_full(&error)) => {}
                Err(_) if !is_last_try || Rc::strong_count(&self) > 1 => {}
                _ => return,
            }
        }
    }

    fn send_left_over(&self) -> io::Result<()> {
        let mut left_over = self.left_over.borrow_mut();
        while !left_over.is_empty() {
            let taken = self.note_reset(self.writer.try_write(&left_over))?;
            left_over.drain(..taken);
            self.is_holding.set(!left_over.is_empty());
        }
        Ok(())
    }

    fn shut_down(&self) -> io::Result<()> {
        match self.end.get() {
            End::ShutDown | End::Reset => return Ok(()),
            End::ResetOnClose => net::sockopt::set_socket_linger(self.stream(), None)?,
            End::Open => {}
        }
        self.end.set(End::ShutDown);
        // As in tokio, a peer that has gone is no error.
        match net::shutdown(self.stream(), net::Shutdown::Write) {
            Err(rustix::io::Errno::NOTCONN) => Ok(()),
            outcome => outcome.map_err(Into::into),
        }
    }
}

impl SocketHandle {
    /// From now until the socket is shut down, closing it shows the peer a reset and not an end.
    pub fn reset_unless_shut_down(&self) {
        if self.0.end.get() == End::Open {
            self.0.end.set(End::ResetOnClose);
            _ = self.0.stream().set_zero_linger();
        }
    }

    pub fn is_reset(&self) -> bool {
        self.0.end.get() == End::Reset
    }

    /// Throws away all that is unsent, and sends a reset.
    pub fn reset(&self) {
        self.0.end.set(End::Reset);
        self.0.left_over.borrow_mut().clear();
        _ = self.0.stream().set_zero_linger();
        // Disconnecting sends it at once, whoever else still holds the socket open.
        _ = net::connect_unspec(self.0.stream());
    }

    /// Does nothing while bytes are still held for this socket.
    pub fn shut_down_once_flushed(&self) {
        if !self.0.is_holding.get() {
            _ = self.0.shut_down();
        }
    }

    /// False once the peer has sent a reset, or both sides have closed.
    pub fn is_connected(&self) -> bool {
        self.0.stream().peer_addr().is_ok()
    }

    /// How many bytes we have written that the peer has not acknowledged.
    pub fn undelivered(&self) -> usize {
        if self.0.is_holding.get() {
            ROUND.with_borrow_mut(Round::send);
        }
        let mut queued: libc::c_int = 0;
        // SAFETY: SIOCOUTQ writes one int through the pointer, which is to a live local, and the
        // descriptor is ours and open. No crate wraps this request.
        #[allow(unsafe_code)]
        unsafe {
            libc::ioctl(self.0.stream().as_raw_fd(), libc::TIOCOUTQ, &raw mut queued);
        }
        usize::try_from(queued).unwrap_or(0) + self.0.left_over.borrow().len()
    }

    /// Reads once, and returns how many bytes it threw away.
    pub fn discard_input(&self) -> io::Result<usize> {
        self.0.stream().try_read(&mut [0; 16 << 10])
    }

    pub async fn readable(&self) -> io::Result<()> {
        // Waiting for readiness never yields by itself, so a fast sender could hold the worker.
        tokio::task::consume_budget().await;
        self.0.stream().readable().await
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.outlet.has_outlived_socket.set(true);
        if self.outlet.end.get() == End::ResetOnClose {
            self.handle().reset();
        }
    }
}

impl Socket {
    pub fn new(stream: TcpStream, peer: IpAddr) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        if peer.is_loopback() {
            // There is no congestion to model here, and BBR's pacing costs each packet.
            _ = net::sockopt::set_tcp_congestion(&stream, "reno");
        }
        let (reader, writer) = stream.into_split();
        Ok(Self {
            reader,
            outlet: Rc::new(Outlet {
                writer,
                end: End::Open.into(),
                was_reset_by_peer: false.into(),
                is_holding: false.into(),
                left_over: RefCell::default(),
                has_outlived_socket: false.into(),
            }),
        })
    }

    pub async fn connect(address: impl ToSocketAddrs) -> io::Result<Self> {
        let stream = TcpStream::connect(address).await?;
        let peer = stream.peer_addr()?.ip();
        Self::new(stream, peer)
    }

    pub fn stream(&self) -> &TcpStream {
        self.reader.as_ref()
    }

    pub fn handle(&self) -> SocketHandle {
        SocketHandle(Rc::clone(&self.outlet))
    }

    fn is_holding(&self) -> bool {
        self.outlet.is_holding.get()
    }

    /// Sends what is held, and then as much of `more` as fits.
    #[inline(never)]
    fn poll_send(&self, cx: &mut Context<'_>, more: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        if self.is_holding() {
            ROUND.with_borrow_mut(Round::send);
        }
        loop {
            ready!(self.stream().poll_write_ready(cx))?;
            let sent = self.outlet.send_left_over();
            match sent.and_then(|()| {
                if more.is_empty() { Ok(0) } else { self.stream().try_write_vectored(more) }
            }) {
                Err(error) if is_full(&error) => {}
                outcome => return Poll::Ready(self.outlet.note_reset(outcome)),
            }
        }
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
        if buf.filled().len() == before && self.outlet.was_reset_by_peer.get() {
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
        let size = pieces.iter().map(|piece| piece.len()).sum();
        if size == 0 || size > MOST_HELD || self.is_holding() {
            return self.poll_send(cx, pieces);
        }
        ROUND.with_borrow_mut(|round| round.add(Rc::clone(&self.outlet), pieces));
        Poll::Ready(Ok(size))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// What is held is as good as sent: it goes before the worker next waits.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.is_holding() {
            ready!(self.poll_send(cx, &[]))?;
        }
        Poll::Ready(self.outlet.shut_down())
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;
    use tokio::task::{LocalSet, yield_now};

    use super::*;

    /// Each writer fills its socket, so that a round leaves bytes over, before anything is read.
    #[tokio::test]
    async fn bytes_arrive_whole_and_in_order_through_full_rounds_and_full_sockets() {
        const SOCKETS: u32 = 2 * (LARGEST_ROUND / MOST_HELD) as u32;
        let (listener, tasks) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), LocalSet::new());
        net::sockopt::set_socket_recv_buffer_size(&listener, 4096).unwrap();
        tasks.spawn_local(send_held());
        let mut ends = Vec::new();
        for number in 0..SOCKETS {
            let mut near = Socket::connect(listener.local_addr().unwrap()).await.unwrap();
            net::sockopt::set_socket_send_buffer_size(near.stream(), 4096).unwrap();
            let bytes: Vec<_> =
                (0..20_000).flat_map(|at| (at * SOCKETS + number).to_le_bytes()).collect();
            let (outlet, expected) = (Rc::downgrade(&near.outlet), bytes.clone());
            tasks.spawn_local(async move {
                for piece in bytes.chunks(MOST_HELD - 1) {
                    near.write_all(piece).await.unwrap();
                    yield_now().await;
                }
            });
            ends.push((outlet, listener.accept().await.unwrap().0, expected));
        }
        let read_all = async {
            for (outlet, mut far, expected) in ends {
                while outlet.upgrade().unwrap().left_over.borrow().is_empty() {
                    yield_now().await;
                }
                let mut arrived = Vec::new();
                far.read_to_end(&mut arrived).await.unwrap();
                assert!(arrived == expected);
            }
        };
        timeout(LONGEST_HOLD, tasks.run_until(read_all)).await.unwrap();
    }
}
