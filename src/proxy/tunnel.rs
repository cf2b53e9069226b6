//! WebSocket and other upgrades: after a 101, bytes pass both ways unread.

use std::io::Cursor;

use bytes::Bytes;
use http::header::{CONNECTION, UPGRADE};
use http::{HeaderValue, Response};
use hyper::body::Incoming;
use tokio::io::{AsyncReadExt, copy_bidirectional, join, split};

use super::activity::Busy;
use super::connection::Client;
use super::headers;
use super::pool::Borrowed;
use super::response_body::Content;
use super::upstream::Duplex;
use super::watchlist::Watch;

pub struct Tunnel {
    upstream: Borrowed,
    watch: Watch,
    _busy: Busy,
}

/// Leaves a tunnel with the client, and returns the 101 for it. `None` if the upstream has switched
/// to something that was not offered.
#[inline(never)]
pub fn open(
    client: &Client,
    offered: &HeaderValue,
    mut response: Response<Incoming>,
    upstream: Borrowed,
    watch: Watch,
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
    let _busy = client.activity.begin_tunnel();
    client.tunnel.set(Some(Box::new(Tunnel { upstream, watch, _busy })));
    Some(response.map(|_| Content::Ours(Bytes::new())))
}

impl Tunnel {
    /// `from_client` is what hyper has read past the request.
    pub async fn run(self, client: &Client, near: impl Duplex, from_client: Bytes) {
        let relay = async {
            let (far, from_upstream) = self.upstream.take_over().await?;
            let (mut near, mut far) = (after(from_client, near), after(from_upstream, far));
            copy_bidirectional(&mut near, &mut far).await.ok()
        };
        tokio::select! {
            biased;
            _ = self.watch.cut() => {}
            _ = relay => {}
            () = client.activity.overdue(&client.limits) => {}
        }
    }
}

fn after(unread: Bytes, io: impl Duplex) -> impl Duplex {
    let (reader, writer) = split(io);
    // A copy, or the tunnel would keep all of hyper's buffer for life.
    join(Cursor::new(unread.to_vec()).chain(reader), writer)
}
