//! WebSocket and other upgrades: after a 101, bytes pass both ways unread.

use std::io::Cursor;
use std::pin::pin;
use std::rc::Rc;

use bytes::Bytes;
use http::header::{CONNECTION, UPGRADE};
use http::{HeaderValue, Response};
use hyper::body::Incoming;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy, split};
use tokio::time::Instant;

use super::response_body::Content;
use crate::proxy::transfer::connection_state::Timer;
use crate::proxy::transfer::hop_by_hop;
use crate::proxy::transfer::open_requests::OpenRequest;
use crate::proxy::transfer::progress::Reply;
use crate::proxy::transfer::socket::SocketHandle;
use crate::proxy::upstream::Duplex;
use crate::proxy::upstream::pool::PooledConnection;

pub struct Tunnel {
    upstream: PooledConnection,
    request: Rc<OpenRequest>,
}

/// A tunnel, and the 101 that must be sent before it runs. `None` if the upstream has switched to
/// something that was not offered.
#[inline(never)]
pub fn open(
    offered: &HeaderValue,
    mut response: Response<Incoming>,
    upstream: PooledConnection,
    request: &Rc<OpenRequest>,
) -> Option<(Box<Tunnel>, Response<Content>)> {
    let is_offered = |chosen: &HeaderValue| {
        let mut protocols = offered.as_bytes().split(|&byte| byte == b',');
        protocols.any(|protocol| protocol.trim_ascii().eq_ignore_ascii_case(chosen.as_bytes()))
    };
    let chosen = response.headers().get(UPGRADE).cloned().filter(is_offered)?;
    hop_by_hop::clean_response(response.headers_mut());
    response
        .headers_mut()
        .extend([(UPGRADE, chosen), (CONNECTION, HeaderValue::from_static("Upgrade"))]);
    request.connection.begin_tunnel();
    request.progress().set_reply(Reply::Tunnel, Instant::now());
    let tunnel = Box::new(Tunnel { upstream, request: Rc::clone(request) });
    Some((tunnel, response.map(|_| Content::Ours(Bytes::new()))))
}

impl Tunnel {
    /// `from_client` is what hyper has read past the request.
    pub async fn run(self, near: impl Duplex, from_client: Bytes, mut timer: Timer<'_>) {
        let near_socket = &self.request.connection.socket;
        let far_socket = self.upstream.socket();
        let relay = async {
            let Some((far, from_upstream)) = self.upstream.take_over().await else { return };
            let (near_reader, near_writer) = split(near);
            let (far_reader, far_writer) = split(far);
            let mut up = pin!(pass_on(from_client, near_reader, far_writer, far_socket.as_ref()));
            let mut down = pin!(pass_on(from_upstream, far_reader, near_writer, Some(near_socket)));
            // A side that has stopped reading may still have sent final data, such as a close
            // frame. Pass that on, unless the other side has gone too.
            tokio::select! {
                passed = &mut up => {
                    if passed.is_ok() || near_socket.is_connected() {
                        _ = down.await;
                    }
                }
                passed = &mut down => {
                    if passed.is_ok() || !near_socket.is_connected() {
                        _ = up.await;
                    }
                }
            }
        };
        let reset_both = || {
            near_socket.reset();
            if let Some(socket) = &far_socket {
                socket.reset();
            }
        };
        tokio::select! {
            biased;
            _ = self.request.cut() => reset_both(),
            () = relay => {}
            _ = timer.expired() => reset_both(),
        }
    }
}

/// Copies until `reader` ends, and then ends the writer's stream. If either side fails, the
/// writer's socket is reset instead, so that its peer does not take the part for the whole.
async fn pass_on(
    unread: Bytes,
    reader: impl AsyncRead + Unpin,
    mut writer: impl AsyncWrite + Unpin,
    writers_socket: Option<&SocketHandle>,
) -> std::io::Result<()> {
    // Copy the bytes, so that the tunnel does not keep hyper's whole buffer alive.
    let mut reader = Cursor::new(unread.to_vec()).chain(reader);
    drop(unread);
    let Err(error) = copy(&mut reader, &mut writer).await else { return writer.shutdown().await };
    match writers_socket {
        // Do not reset a socket that has failed: it may still hold input for the other direction.
        Some(socket) if !socket.is_connected() => {}
        // Many peers close without a TLS `close_notify`, so that counts as a clean end.
        Some(socket) if error.kind() != std::io::ErrorKind::UnexpectedEof => {
            _ = writer.flush().await;
            socket.reset_once_delivered().await;
        }
        _ => _ = writer.shutdown().await,
    }
    Err(error)
}
