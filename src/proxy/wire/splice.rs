//! The stream that hyper reads and writes. It scans incoming heads and edits outgoing ones.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::scan::Scan;
use super::{HeaderCase, HeaderLines, ScannedHead};

/// A body up to this size leaves together with a head that has been changed.
const LARGEST_INLINE_BODY: usize = 4096;

thread_local! {
    /// Where a head is changed. One buffer for all connections stays in the processor's cache.
    static CHANGED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// The heads of one connection.
#[derive(Clone, Default)]
pub struct Splicer(Rc<RefCell<State>>);

#[derive(Default)]
struct State {
    scan: Scan,
    /// The lines to add to the next head written.
    lines: HeaderLines,
    /// The letter case to restore in that head.
    header_case: HeaderCase,
    /// hyper holds bytes that the socket has not taken. It offers all that it has, after each turn.
    is_behind: bool,
    /// Bytes that hyper has handed over wait on their way to the socket.
    is_flushing: bool,
    skip: Skip,
}

/// hyper tries to read on through a body that nobody wants, in order to keep the connection.
#[derive(Clone, Copy, Default, PartialEq)]
enum Skip {
    #[default]
    None,
    UnderWay,
    /// The reply is over, so the scan resumes as soon as the skipping does.
    HoldsUpScan,
}

impl State {
    fn has_changes(&self) -> bool {
        !self.lines.0.is_empty() || !self.header_case.is_empty()
    }

    /// Puts the head, which hyper has whole in the first piece, into `changed`. Returns how many
    /// bytes of the pieces that took.
    fn change(&mut self, pieces: &[IoSlice<'_>], changed: &mut Vec<u8>) -> Option<usize> {
        let (first, others) = pieces.split_first()?;
        let (head, after_head) = first.split_at(end_of_headers(first)?);
        changed.clear();
        changed.extend_from_slice(head);
        if !self.header_case.is_empty() {
            std::mem::take(&mut self.header_case).restore(changed);
        }
        changed.append(&mut self.lines.0);
        let mut room = LARGEST_INLINE_BODY;
        for piece in [after_head].into_iter().chain(others.iter().map(|piece| &**piece)) {
            let count = piece.len().min(room);
            changed.extend_from_slice(&piece[..count]);
            room -= count;
        }
        Some(head.len() + LARGEST_INLINE_BODY - room)
    }
}

impl Splicer {
    /// Whether the next bytes written will be the start of the next message. They are not if the
    /// upstream has answered before reading all of an upload; such a connection is not reused.
    pub fn is_clear(&self) -> bool {
        let state = self.0.borrow_mut();
        !state.is_behind && !state.is_flushing && !state.has_changes()
    }

    /// Sets the edits for the next request head. Call it only if [`Self::is_clear`].
    pub fn prepare_request(&self, header_case: HeaderCase, add: impl FnOnce(&mut HeaderLines)) {
        let mut state = self.0.borrow_mut();
        state.scan = Scan::default();
        state.header_case = header_case;
        add(&mut state.lines);
    }

    /// Sets the header case for the next reply. One that queues behind an unread reply keeps
    /// Title-Case.
    pub fn prepare_reply(&self, header_case: HeaderCase) {
        let mut state = self.0.borrow_mut();
        if !state.is_behind {
            state.header_case = header_case;
        }
    }

    pub fn take_scanned(&self) -> ScannedHead {
        let mut state = self.0.borrow_mut();
        state.skip = Skip::None;
        state.scan.take()
    }

    /// The rest of a request's body is left to hyper.
    pub fn skip_body(&self) {
        self.0.borrow_mut().skip = Skip::UnderWay;
    }

    /// A request and its reply are over.
    pub fn resume_scan(&self) {
        let mut state = self.0.borrow_mut();
        match state.skip {
            Skip::None => state.scan.resume(),
            _ => state.skip = Skip::HoldsUpScan,
        }
    }

    pub fn stop_scan(&self) {
        self.0.borrow_mut().scan.is_off = true;
    }
}

pub struct Spliced<Io> {
    io: Io,
    splicer: Splicer,
    /// The bytes that were read to tell HTTP/2 from HTTP/1.
    unread: Vec<u8>,
    /// What the socket has yet to take of a changed head.
    rest: Vec<u8>,
    was_flushing: bool,
}

impl<Io: AsyncWrite + Unpin> Spliced<Io> {
    pub fn new(io: Io, splicer: Splicer, unread: Vec<u8>) -> Self {
        Self { io, splicer, unread, rest: Vec::new(), was_flushing: false }
    }

    pub fn into_inner(self) -> Io {
        self.io
    }

    #[inline]
    fn poll_rest(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.rest.is_empty() { Poll::Ready(Ok(())) } else { self.poll_send_rest(cx) }
    }

    #[cold]
    fn poll_send_rest(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.rest.is_empty() {
            match ready!(Pin::new(&mut self.io).poll_write(cx, &self.rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                taken => drop(self.rest.drain(..taken)),
            }
        }
        Poll::Ready(Ok(()))
    }
}

/// Where the blank line after a head begins.
fn end_of_headers(bytes: &[u8]) -> Option<usize> {
    memchr::memchr_iter(b'\n', bytes).map(|at| at + 1).find(|&at| bytes[at..].starts_with(b"\r\n"))
}

impl<Io: AsyncWrite + Unpin> AsyncWrite for Spliced<Io> {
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
        let this = self.get_mut();
        let is_ready = this.poll_rest(cx)?.is_ready();
        let mut state = this.splicer.0.borrow_mut();
        let taken = if !is_ready {
            Poll::Pending
        } else if !state.has_changes() {
            Pin::new(&mut this.io).poll_write_vectored(cx, pieces)?
        } else {
            Poll::Ready(CHANGED.with_borrow_mut(|changed| {
                let taken = state.change(pieces, changed).ok_or(io::ErrorKind::InvalidData)?;
                match Pin::new(&mut this.io).poll_write(cx, changed)? {
                    Poll::Ready(sent) if sent == changed.len() => {}
                    Poll::Ready(sent) => this.rest.extend_from_slice(&changed[sent..]),
                    Poll::Pending => this.rest.extend_from_slice(changed),
                }
                io::Result::Ok(taken)
            })?)
        };
        let is_behind = taken != Poll::Ready(pieces.iter().map(|piece| piece.len()).sum());
        if std::mem::replace(&mut state.is_behind, is_behind) && !is_behind {
            // hyper starts no message while part of the last body is queued, and does not look
            // again.
            cx.waker().wake_by_ref();
        }
        if state.skip == Skip::HoldsUpScan && !is_behind {
            // If hyper already had the whole skipped body, it would not read again until the next
            // head is there. The scan resumes only on a read that finds nothing, so ask for one.
            cx.waker().wake_by_ref();
        }
        taken.map(Ok)
    }

    /// Always true, because hyper would otherwise copy each body into a buffer of its own.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let is_flushing =
            self.poll_rest(cx)?.is_pending() || Pin::new(&mut self.io).poll_flush(cx)?.is_pending();
        if std::mem::replace(&mut self.was_flushing, is_flushing) != is_flushing {
            self.splicer.0.borrow_mut().is_flushing = is_flushing;
        }
        if is_flushing { Poll::Pending } else { Poll::Ready(Ok(())) }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_rest(cx))?;
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

impl<Io: AsyncRead + Unpin> AsyncRead for Spliced<Io> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        if self.unread.is_empty() {
            if Pin::new(&mut self.io).poll_read(cx, buf)?.is_pending() {
                // With nothing to read, hyper has either got through a skipped body or gives up.
                let mut state = self.splicer.0.borrow_mut();
                if std::mem::take(&mut state.skip) == Skip::HoldsUpScan {
                    state.scan.resume();
                }
                return Poll::Pending;
            }
        } else {
            let count = self.unread.len().min(buf.remaining());
            buf.put_slice(&self.unread[..count]);
            self.unread = self.unread[count..].to_vec();
            // Read on, because after a read of a few bytes hyper would double its buffer permanently.
            if buf.remaining() > 0 {
                _ = Pin::new(&mut self.io).poll_read(cx, buf)?;
            }
        }
        self.splicer.0.borrow_mut().scan.feed(&buf.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use bytes::Buf;
    use futures_util::FutureExt;
    use hyper_util::rt::TokioIo;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
    use tokio::task::LocalSet;
    use tokio::time::timeout;

    use super::*;

    const HEAD: &str = "PUT / HTTP/1.1\r\nHost: a\r\n";

    #[tokio::test]
    async fn lines_join_the_head_and_never_the_body_however_slow_the_socket() {
        for (room, body) in
            [(1, "\r\n\r\n".into()), (7, "x\r\n\r\n".repeat(2000)), (1 << 20, String::new())]
        {
            let (near, mut far) = duplex(room);
            let splicer = Splicer::default();
            let mut seen = String::new();
            let mut spliced = Spliced::new(near, splicer.clone(), Vec::new());
            let send = async {
                for _ in 0..2 {
                    assert!(splicer.is_clear());
                    splicer.prepare_request(HeaderCase::default(), |lines| {
                        lines.add("Ours", &7.into())
                    });
                    spliced.write_all(format!("{HEAD}\r\n{body}").as_bytes()).await.unwrap();
                }
                spliced.shutdown().await.unwrap();
            };
            tokio::join!(send, far.read_to_string(&mut seen)).1.unwrap();
            assert_eq!(seen, format!("{HEAD}Ours: 7\r\n\r\n{body}").repeat(2));
        }
    }

    #[tokio::test]
    async fn a_body_in_pieces_follows_its_changed_head_whole() {
        for size in [
            0,
            1,
            LARGEST_INLINE_BODY / 2 - 1,
            LARGEST_INLINE_BODY / 2,
            LARGEST_INLINE_BODY,
            3 * LARGEST_INLINE_BODY,
        ] {
            let (near, mut far) = duplex(1 << 20);
            let splicer = Splicer::default();
            let mut spliced = Spliced::new(near, splicer.clone(), Vec::new());
            splicer.prepare_request(HeaderCase::default(), |lines| lines.add("Ours", &7.into()));
            let [a, b, c] = ["a", "b", "c"].map(|letter| letter.repeat(size));
            let head = format!("{HEAD}\r\n{a}");
            let mut seen = String::new();
            let mut pieces = Buf::chain(head.as_bytes(), Buf::chain(b.as_bytes(), c.as_bytes()));
            spliced.write_all_buf(&mut pieces).await.unwrap();
            assert!(splicer.is_clear());
            drop(spliced);
            far.read_to_string(&mut seen).await.unwrap();
            assert_eq!(seen, format!("{HEAD}Ours: 7\r\n\r\n{a}{b}{c}"));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn hyper_is_ready_again_once_a_body_that_was_answered_early_has_left() {
        let (near, mut far) = duplex(64);
        let spliced = TokioIo::new(Spliced::new(near, Splicer::default(), Vec::new()));
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(spliced).await.unwrap();
        let tasks = LocalSet::new();
        tasks.spawn_local(connection);
        let exchange = async {
            let reply = sender.send_request(http::Request::new("x".repeat(1000) + "!"));
            far.read_u8().await.unwrap();
            far.write_all(b"HTTP/1.1 204 x\r\n\r\n").await.unwrap();
            reply.await.unwrap();
            while far.read_u8().await.unwrap() != b'!' {}
            sender.ready().await.unwrap();
        };
        timeout(Duration::from_secs(1), tasks.run_until(exchange)).await.unwrap();
    }

    #[tokio::test]
    async fn a_connection_with_part_of_a_body_unsent_is_not_clear() {
        let (near, _far) = duplex(8);
        let splicer = Splicer::default();
        let mut spliced = Spliced::new(near, splicer.clone(), Vec::new());
        assert!(spliced.write_all(b"more than eight bytes").now_or_never().is_none());
        assert!(!splicer.is_clear());
    }

    #[tokio::test]
    async fn a_connection_is_not_clear_until_what_it_has_taken_has_left() {
        let (near, mut far) = duplex(8);
        let splicer = Splicer::default();
        let mut spliced = Spliced::new(near, splicer.clone(), Vec::new());
        splicer.prepare_request(HeaderCase::default(), |lines| lines.add("Ours", &7.into()));
        spliced.write_all(format!("{HEAD}\r\nbody").as_bytes()).await.unwrap();
        while spliced.flush().now_or_never().is_none() {
            assert!(!splicer.is_clear());
            far.read_exact(&mut [0]).await.unwrap();
        }
        assert!(splicer.is_clear());
    }
}
