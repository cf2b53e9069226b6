//! Notes whether an HTTP/1 request head states a `Content-Length`.
//!
//! hyper lets `Transfer-Encoding` win and hides that there were both. That is safe for us, but a
//! proxy in front of us may have chosen the other way, so such a request is refused.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::activity::Activity;

const NAME: &[u8] = b"content-length:";

#[derive(Default)]
pub struct HeadScan {
    /// The start of the line that the last read ended in.
    line: SmallVec<[u8; NAME.len()]>,
    has_begun: bool,
    has_ended: bool,
    pub states_length: bool,
}

impl HeadScan {
    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !self.has_ended {
            let end = memchr::memchr(b'\n', bytes);
            let room = NAME.len() - self.line.len();
            self.line.extend_from_slice(&bytes[..end.unwrap_or(bytes.len()).min(room)]);
            let Some(end) = end else { return };
            let is_blank = matches!(self.line.as_slice(), b"" | b"\r");
            self.has_ended = is_blank && self.has_begun;
            self.has_begun |= !is_blank;
            self.states_length |= self.line.eq_ignore_ascii_case(NAME);
            self.line.clear();
            bytes = &bytes[end + 1..];
        }
    }
}

/// Also gives back the bytes that were read to tell HTTP/2 from HTTP/1.
pub struct HeadTap<Io> {
    pub io: Io,
    pub unread: SmallVec<[u8; 4]>,
    pub activity: Arc<Activity>,
}

impl<Io: AsyncRead + Unpin> AsyncRead for HeadTap<Io> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        if self.unread.is_empty() {
            ready!(Pin::new(&mut self.io).poll_read(cx, buf))?;
        } else {
            let count = self.unread.len().min(buf.remaining());
            self.unread.drain(..count).for_each(|byte| buf.put_slice(&[byte]));
        }
        self.activity.state().scan_head(&buf.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl<Io: AsyncWrite + Unpin> AsyncWrite for HeadTap<Io> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_header_counts_however_the_bytes_arrive() {
        for (head, expected) in [
            ("\r\nPUT / HTTP/1.1\r\nCONTENT-Length: 4\r\nA: b\r\n\r\n", true),
            ("PUT / HTTP/1.1\nContent-Length:4\n\n", true),
            ("PUT / HTTP/1.1\r\nX-Content-Length: 4\r\n\r\nContent-Length: 4\r\n", false),
        ] {
            for size in 1..head.len() {
                let mut scan = HeadScan::default();
                head.as_bytes().chunks(size).for_each(|piece| scan.feed(piece));
                assert_eq!(scan.states_length, expected, "{head:?} in pieces of {size}");
            }
        }
    }
}
