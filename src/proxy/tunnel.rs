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

use super::activity::Timer;
use super::connection::Client;
use super::headers;
use super::pool::Borrowed;
use super::progress::Reply;
use super::response_body::Content;
use super::upstream::Duplex;
use super::watchlist::OpenRequest;

pub struct Tunnel {
    upstream: Borrowed,
    request: Rc<OpenRequest>,
}

/// Leaves a tunnel with the client, and returns the 101 for it. `None` if the upstream has switched
/// to something that was not offered.
#[inline(never)]
pub fn open(
    client: &Client,
    offered: &HeaderValue,
    mut response: Response<Incoming>,
    upstream: Borrowed,
    request: &Rc<OpenRequest>,
) -> Option<Response<Content>> {
    let is_offered = |chosen: &HeaderValue| {
        let mut protocols = offered.as_bytes().split(|&byte| byte == b',');
        protocols.any(|protocol| protocol.trim_ascii().eq_ignore_ascii_case(chosen.as_bytes()))
    };
    let chosen = response.headers().get(UPGRADE).cloned().filter(is_offered)?;
    headers::clean_response(response.headers_mut());
    response
        .headers_mut()
        .extend([(UPGRADE, chosen), (CONNECTION, HeaderValue::from_static("Upgrade"))]);
    client.activity.begin_tunnel();
    request.progress().set_reply(Reply::Tunnel, Instant::now());
    client.tunnel.set(Some(Box::new(Tunnel { upstream, request: Rc::clone(request) })));
    Some(response.map(|_| Content::Ours(Bytes::new())))
}

impl Tunnel {
    /// `from_client` is what hyper has read past the request.
    pub async fn run(
        self,
        client: &Client,
        near: impl Duplex,
        from_client: Bytes,
        mut timer: Timer<'_>,
    ) {
        let far_socket = self.upstream.socket();
        let relay = async {
            let Some((far, from_upstream)) = self.upstream.take_over().await else { return };
            let (near_reader, near_writer) = split(near);
            let (far_reader, far_writer) = split(far);
            let mut up = pin!(pass_on(from_client, near_reader, far_writer));
            let mut down = pin!(pass_on(from_upstream, far_reader, near_writer));
            // A side that takes no more may have sent last words, such as a close frame. Those
            // are still passed on, unless the side that they are for has gone too.
            tokio::select! {
                passed = &mut up => {
                    if passed.is_ok() || client.activity.socket.is_connected() {
                        _ = down.await;
                    }
                }
                passed = &mut down => {
                    if passed.is_ok() || !client.activity.socket.is_connected() {
                        _ = up.await;
                    }
                }
            }
        };
        tokio::select! {
            biased;
            _ = self.request.cut() => {}
            () = relay => return,
            _ = timer.expired() => {}
        }
        client.activity.socket.reset();
        if let Some(socket) = far_socket {
            socket.reset();
        }
    }
}

/// Copies until `reader` ends or either side fails, and then ends the writer's stream.
async fn pass_on(
    unread: Bytes,
    reader: impl AsyncRead + Unpin,
    mut writer: impl AsyncWrite + Unpin,
) -> std::io::Result<()> {
    // A copy, or the tunnel would keep all of hyper's buffer for life.
    let mut reader = Cursor::new(unread.to_vec()).chain(reader);
    drop(unread);
    let copied = copy(&mut reader, &mut writer).await;
    copied.and(writer.shutdown().await)
}
