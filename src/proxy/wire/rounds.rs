//! Small writes that wait until the worker's other ready tasks have run.
//!
//! The writes of one round then enter the kernel back to back, which keeps its code in the
//! processor's caches and wakes a peer once for all of them. A lone request waits for nothing.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use rustix::net::{self, SendFlags};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedWriteHalf;
use tokio::task::spawn_local;
use tokio::time::timeout;

/// Larger writes go out at once: copying them would cost more than it saves.
const MOST_HELD: usize = 2048;

/// How long held bytes wait for a peer that reads nothing, once the socket's owner has gone.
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
    writes: Vec<(Rc<BatchedWriter>, Range<usize>)>,
    sender: Option<Waker>,
}

/// A socket's sending side, whose small writes join the worker's round.
pub struct BatchedWriter {
    half: OwnedWriteHalf,
    /// Whether it has bytes in the round or in `left_over`.
    is_holding: Cell<bool>,
    /// What the socket did not take of its write in a round.
    left_over: RefCell<Vec<u8>>,
    was_reset: Cell<bool>,
    /// `MORE` while a shutdown is about to follow.
    flags: Cell<SendFlags>,
}

/// Sends what the sockets of this thread hold. Each worker runs it as a task.
pub async fn send_rounds() {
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
    fn add(&mut self, writer: Rc<BatchedWriter>, pieces: &[IoSlice<'_>]) {
        if self.bytes.len() + MOST_HELD > LARGEST_ROUND {
            self.send();
        }
        writer.is_holding.set(true);
        let start = self.bytes.len();
        for piece in pieces {
            self.bytes.extend_from_slice(piece);
        }
        self.writes.push((writer, start..self.bytes.len()));
        if let Some(sender) = self.sender.take() {
            sender.wake();
        }
    }

    #[inline(never)]
    fn send(&mut self) {
        for (writer, range) in self.writes.drain(..) {
            let bytes = &self.bytes[range];
            // This goes past tokio and libc, whose bookkeeping between sends costs 3% of a request.
            let sent = net::send(writer.stream(), bytes, SendFlags::NOSIGNAL | writer.flags.get());
            let unsent = &bytes[writer.note_reset(sent.map_err(Into::into)).unwrap_or(0)..];
            writer.is_holding.set(!unsent.is_empty());
            if !unsent.is_empty() {
                std::hint::cold_path();
                writer.left_over.borrow_mut().extend_from_slice(unsent);
                spawn_local(writer.send_when_there_is_room());
            }
        }
        self.bytes.clear();
    }
}

fn is_full(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::WouldBlock
}

impl BatchedWriter {
    pub fn new(half: OwnedWriteHalf) -> Rc<Self> {
        Rc::new(Self {
            half,
            is_holding: Cell::new(false),
            left_over: RefCell::default(),
            was_reset: Cell::new(false),
            flags: Cell::new(SendFlags::empty()),
        })
    }

    pub fn stream(&self) -> &TcpStream {
        self.half.as_ref()
    }

    /// The kernel reports a reset only once. If a write got that report, reads see a clean end.
    pub fn was_reset(&self) -> bool {
        self.was_reset.get()
    }

    /// Offers the kernel what is held, and returns how many bytes it has not taken.
    pub fn flush_now(&self) -> usize {
        if self.is_holding.get() {
            ROUND.with_borrow_mut(Round::send);
        }
        self.left_over.borrow().len()
    }

    pub fn poll_write(
        self: &Rc<Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let size = pieces.iter().map(|piece| piece.len()).sum();
        if size == 0 || size > MOST_HELD || self.is_holding.get() {
            return self.poll_send(cx, pieces);
        }
        ROUND.with_borrow_mut(|round| round.add(Rc::clone(self), pieces));
        Poll::Ready(Ok(size))
    }

    /// Ready once the kernel has all that was written. The caller must then shut the socket down,
    /// for the kernel keeps the last bytes back, to send them in one packet with the FIN.
    pub fn poll_flush_last(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.is_holding.get() {
            self.flags.set(SendFlags::MORE);
            ready!(self.poll_send(cx, &[]))?;
        }
        Poll::Ready(Ok(()))
    }

    /// Sends what is held, and then as much of `more` as fits.
    #[inline(never)]
    fn poll_send(&self, cx: &mut Context<'_>, more: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        self.flush_now();
        loop {
            ready!(self.stream().poll_write_ready(cx))?;
            let sent = self.send_left_over().and_then(|()| {
                if more.is_empty() { Ok(0) } else { self.stream().try_write_vectored(more) }
            });
            if !sent.as_ref().is_err_and(is_full) {
                return Poll::Ready(self.note_reset(sent));
            }
        }
    }

    fn send_left_over(&self) -> io::Result<()> {
        let mut left_over = self.left_over.borrow_mut();
        while !left_over.is_empty() {
            let taken = self.note_reset(self.half.try_write(&left_over))?;
            left_over.drain(..taken);
            self.is_holding.set(!left_over.is_empty());
        }
        Ok(())
    }

    /// Gives up on any error but a full socket. Whoever reads from it learns that it is broken.
    async fn send_when_there_is_room(self: Rc<Self>) {
        loop {
            let has_owner = Rc::strong_count(&self) > 1;
            match timeout(LONGEST_HOLD, self.half.writable()).await {
                Ok(Ok(())) if self.send_left_over().is_err_and(|error| is_full(&error)) => {}
                Err(_) if has_owner => {}
                _ => return,
            }
        }
    }

    fn note_reset<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        if outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionReset) {
            self.was_reset.set(true);
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;
    use tokio::net::TcpListener;
    use tokio::task::{LocalSet, yield_now};

    use super::*;

    /// Each writer fills its socket, so that a round leaves bytes over, before anything is read.
    #[tokio::test]
    async fn bytes_arrive_whole_and_in_order_through_full_rounds_and_full_sockets() {
        const SOCKETS: u32 = 2 * (LARGEST_ROUND / MOST_HELD) as u32;
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let tasks = LocalSet::new();
        net::sockopt::set_socket_recv_buffer_size(&listener, 4096).unwrap();
        tasks.spawn_local(send_rounds());
        let mut ends = Vec::new();
        for number in 0..SOCKETS {
            let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            let near = BatchedWriter::new(stream.into_split().1);
            net::sockopt::set_socket_send_buffer_size(near.stream(), 4096).unwrap();
            let bytes: Vec<_> =
                (0..20_000).flat_map(|at| (at * SOCKETS + number).to_le_bytes()).collect();
            let writer = Rc::downgrade(&near);
            let expected = bytes.clone();
            tasks.spawn_local(async move {
                for mut piece in bytes.chunks(MOST_HELD - 1) {
                    while !piece.is_empty() {
                        let write = poll_fn(|cx| near.poll_write(cx, &[IoSlice::new(piece)]));
                        let taken = write.await.unwrap();
                        piece = &piece[taken..];
                    }
                    yield_now().await;
                }
            });
            ends.push((writer, listener.accept().await.unwrap().0, expected));
        }
        let read_all = async {
            for (writer, mut far, expected) in ends {
                while writer.upgrade().unwrap().left_over.borrow().is_empty() {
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
