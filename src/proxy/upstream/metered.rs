//! An HTTP/2 connection to the upstream, whose input counts towards the memory limit.
//!
//! h2 reads a window's worth for every stream, whether or not the client is taking it.

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, ReadBuf, join, split};

use super::Duplex;
use crate::proxy::transfer::memory_guard::{MemoryGuard, Pressure};

/// Once memory is exhausted, a read of this size ends the connection.
const LARGE_READ: usize = 4 << 10;

pub fn metered(stream: impl Duplex, guard: Rc<MemoryGuard>) -> impl Duplex {
    let (reader, writer) = split(stream);
    join(Metered { reader, guard }, writer)
}

struct Metered<Reader> {
    reader: Reader,
    guard: Rc<MemoryGuard>,
}

impl<Reader: AsyncRead + Unpin> AsyncRead for Metered<Reader> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        ready!(Pin::new(&mut self.reader).poll_read(cx, buf))?;
        let bytes = room - buf.remaining();
        self.guard.note_growth(bytes);
        if bytes >= LARGE_READ && self.guard.pressure() == Pressure::Exhausted {
            self.guard.count_resets(1);
            return Poll::Ready(Err(io::Error::other("it was closed to stay under limits.memory")));
        }
        Poll::Ready(Ok(()))
    }
}
