//! Sending and receiving one body, the same way at both ends.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt,
};
use tokio::net::TcpStream;

use super::plan::{Body, Fault, Framing};

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// The socket under a stream, for ending it in ways that TLS would not.
pub struct Socket(std::net::TcpStream);

impl Socket {
    pub fn under(stream: &TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        // BBR would pace a small reply, and closing could then drop it before it has left.
        _ = rustix::net::sockopt::set_tcp_congestion(stream, "reno");
        Self(std::os::fd::AsFd::as_fd(stream).try_clone_to_owned().unwrap().into())
    }

    /// A stall needs nothing done.
    pub fn commit(&self, fault: Fault) {
        match fault {
            Fault::Close => _ = self.0.shutdown(Shutdown::Write),
            Fault::Reset => _ = rustix::net::connect_unspec(&self.0),
            Fault::Stall => {}
        }
    }
}

pub async fn pause() {
    tokio::time::sleep(Duration::from_millis(3)).await;
}

impl Body {
    /// All of it, or the half that comes before its fault.
    fn pieces(&self) -> impl Iterator<Item = Bytes> {
        let end = self.bytes.len() / if self.fault.is_some() { 2 } else { 1 };
        self.bytes[..end].chunks(self.piece).map(|piece| self.bytes.slice_ref(piece))
    }

    pub fn framing_header(&self) -> String {
        match self.framing {
            Framing::Length => format!("Content-Length: {}\r\n", self.bytes.len()),
            Framing::Chunks => "Transfer-Encoding: chunked\r\n".into(),
            Framing::UntilClose => "Connection: close\r\n".into(),
        }
    }

    pub async fn write(
        &self,
        to: &mut (impl AsyncWrite + Unpin),
        socket: &Socket,
    ) -> io::Result<()> {
        for piece in self.pieces() {
            if self.framing == Framing::Chunks {
                let size = format!("{:x}\r\n", piece.len());
                to.write_all(&[size.as_bytes(), &piece, b"\r\n"].concat()).await?;
            } else {
                to.write_all(&piece).await?;
            }
            to.flush().await?;
            if self.pauses {
                pause().await;
            }
        }
        match (self.fault, self.framing) {
            (Some(fault), _) => socket.commit(fault),
            (None, Framing::Length) => {}
            (None, Framing::Chunks) => to.write_all(b"0\r\n\r\n").await?,
            (None, Framing::UntilClose) => to.shutdown().await?,
        }
        to.flush().await
    }

    pub async fn send(&self, mut stream: h2::SendStream<Bytes>) {
        for piece in self.pieces() {
            _ = stream.send_data(piece, false);
            if self.pauses {
                pause().await;
            }
        }
        match self.fault {
            None => _ = stream.send_data(Bytes::new(), true),
            Some(Fault::Close) => stream.send_reset(h2::Reason::NO_ERROR),
            Some(Fault::Reset) => stream.send_reset(h2::Reason::INTERNAL_ERROR),
            Some(Fault::Stall) => _ = std::future::poll_fn(|cx| stream.poll_reset(cx)).await,
        }
    }
}

/// In lower case.
pub async fn read_head(from: &mut (impl AsyncBufRead + Unpin)) -> Option<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        from.read_line(&mut head).await.ok().filter(|read| *read > 0)?;
    }
    Some(head.to_lowercase())
}

pub fn stated_length(head: &str) -> Option<usize> {
    head.split_once("\r\ncontent-length: ")?.1.lines().next()?.parse().ok()
}

pub fn is_chunked(head: &str) -> bool {
    head.contains("\r\ntransfer-encoding: chunked\r\n")
}

/// The body, if it looks whole. With neither chunks nor a length, it runs until the close.
pub async fn read_body(
    from: &mut (impl AsyncBufRead + Unpin),
    head: &str,
    is_slow: bool,
) -> Option<Bytes> {
    let mut body = Vec::new();
    if is_chunked(head) {
        loop {
            let mut line = String::new();
            from.read_line(&mut line).await.ok()?;
            let size = usize::from_str_radix(line.strip_suffix("\r\n")?, 16).ok()?;
            read_exactly(from, size, &mut body, is_slow).await?;
            from.read_exact(&mut [0; 2]).await.ok()?;
            if size == 0 {
                return Some(body.into());
            }
        }
    }
    if let Some(length) = stated_length(head) {
        return read_exactly(from, length, &mut body, is_slow).await.map(|()| body.into());
    }
    match from.read_to_end(&mut body).await {
        // Many clients take a close without TLS's own goodbye for an end.
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => None,
        _ => Some(body.into()),
    }
}

async fn read_exactly(
    from: &mut (impl AsyncRead + Unpin),
    count: usize,
    body: &mut Vec<u8>,
    is_slow: bool,
) -> Option<()> {
    let start = body.len();
    body.resize(start + count, 0);
    for piece in body[start..].chunks_mut(1 << 15) {
        from.read_exact(piece).await.ok()?;
        if is_slow {
            pause().await;
        }
    }
    Some(())
}

/// The body, if it looks whole. Some libraries take a reset with `NO_ERROR` for an end.
pub async fn receive(mut stream: h2::RecvStream, is_slow: bool) -> Option<Bytes> {
    let mut body = Vec::new();
    while let Some(data) = stream.data().await {
        match data {
            Ok(data) => {
                body.extend_from_slice(&data);
                _ = stream.flow_control().release_capacity(data.len());
            }
            // h2 also reports this end's own reset here, which says nothing about the sidecar.
            Err(error)
                if error.is_reset()
                    && error.is_remote()
                    && error.reason() == Some(h2::Reason::NO_ERROR) =>
            {
                break;
            }
            Err(_) => return None,
        }
        if is_slow {
            pause().await;
        }
    }
    Some(body.into())
}
