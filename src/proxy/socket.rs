//! A TCP socket whose small writes wait until the worker's other ready tasks have run.
//!
//! The writes of one round then enter the kernel back to back, which keeps its code in the
//! processor's caches and wakes a peer once for all of them. A lone request waits for nothing.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpStream, ToSocketAddrs};
use tokio::time::timeout;

/// Larger writes go out at once: copying them would cost more than it saves.
const MOST_HELD: usize = 2048;

/// How long held bytes wait for a peer that reads nothing, once nobody else is writing to it.
const LONGEST_HOLD: Duration = Duration::from_secs(60);

thread_local! {
    static DUE: RefCell<(Vec<Arc<Outlet>>, Option<Waker>)> = const { RefCell::new((Vec::new(), None)) };
}

pub struct Socket {
    reader: OwnedReadHalf,
    outlet: Arc<Outlet>,
}

struct Outlet {
    /// `None` only while it is dropped.
    writer: Option<OwnedWriteHalf>,
    held: Mutex<Vec<u8>>,
    has_outlived_socket: AtomicBool,
}

/// Sends what the sockets of this thread hold. Each worker runs it as a task.
pub async fn send_held() {
    let mut round = Vec::new();
    poll_fn(|cx| {
        DUE.with_borrow_mut(|(due, waker)| {
            std::mem::swap(due, &mut round);
            *waker = Some(cx.waker().clone());
        });
        for outlet in round.drain(..).filter(|outlet| !outlet.send_or_drop()) {
            tokio::spawn(outlet.send_when_there_is_room());
        }
        Poll::Pending
    })
    .await
}

impl Outlet {
    async fn send_when_there_is_room(self: Arc<Self>) {
        while let Some(writer) = &self.writer {
            let is_last_try = self.has_outlived_socket.load(Relaxed);
            match timeout(LONGEST_HOLD, writer.writable()).await {
                Ok(Ok(())) if !self.send_or_drop() => {}
                Err(_) if !is_last_try => {}
                _ => return,
            }
        }
    }

    fn send(&self, held: &mut Vec<u8>) -> io::Result<()> {
        while let Some(writer) = self.writer.as_ref().filter(|_| !held.is_empty()) {
            let taken = writer.try_write(held)?;
            held.drain(..taken);
        }
        Ok(())
    }

    /// False if the socket is full. Whoever reads from a broken one learns of that anyway.
    fn send_or_drop(&self) -> bool {
        !self
            .send(&mut self.held.lock())
            .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }
}

impl Drop for Outlet {
    fn drop(&mut self) {
        // Or it would shut the socket down, with a system call that closing makes needless.
        self.writer.take().into_iter().for_each(OwnedWriteHalf::forget);
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.outlet.has_outlived_socket.store(true, Relaxed);
    }
}

impl Socket {
    pub fn new(stream: TcpStream, peer: IpAddr) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        if peer.is_loopback() {
            // There is no congestion to model here, and BBR's pacing costs each packet.
            _ = rustix::net::sockopt::set_tcp_congestion(&stream, "reno");
        }
        let (reader, writer) = stream.into_split();
        Ok(Self {
            reader,
            outlet: Arc::new(Outlet {
                writer: Some(writer),
                held: Mutex::default(),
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

    /// Makes the close a reset, which throws away all that is unsent.
    pub fn abandon(&self) {
        self.outlet.held.lock().clear();
        _ = self.stream().set_zero_linger();
        // Ends the wait of a task that holds the socket open for those bytes.
        _ = rustix::net::shutdown(self.stream(), rustix::net::Shutdown::Write);
    }

    /// Sends what is held, and then as much of `more` as fits.
    #[inline(never)]
    fn poll_send(&self, cx: &mut Context<'_>, more: &[u8]) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.stream().poll_write_ready(cx))?;
            let sent = self.outlet.send(&mut self.outlet.held.lock());
            match sent
                .and_then(|()| if more.is_empty() { Ok(0) } else { self.stream().try_write(more) })
            {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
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
        Pin::new(&mut self.reader).poll_read(cx, buf)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut held = self.outlet.held.lock();
        if buf.len() > MOST_HELD || !held.is_empty() {
            drop(held);
            return self.poll_send(cx, buf);
        }
        held.extend_from_slice(buf);
        DUE.with_borrow_mut(|(due, waker)| {
            due.push(Arc::clone(&self.outlet));
            waker.take().into_iter().for_each(Waker::wake);
        });
        Poll::Ready(Ok(buf.len()))
    }

    /// What is held is as good as sent: it goes before the worker next waits.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.outlet.held.lock().is_empty() {
            ready!(self.poll_send(cx, &[]))?;
        }
        // As in tokio, a peer that has gone is no error.
        Poll::Ready(match rustix::net::shutdown(self.stream(), rustix::net::Shutdown::Write) {
            Err(rustix::io::Errno::NOTCONN) => Ok(()),
            outcome => outcome.map_err(Into::into),
        })
    }
}
