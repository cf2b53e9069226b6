//! WebSocket and other upgrades: after a 101, bytes pass both ways unread.

use std::rc::Rc;

use http::header::{CONNECTION, UPGRADE};
use http::{HeaderValue, Response};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::copy_bidirectional;

use super::connection::Client;
use super::headers;
use super::pool::Borrowed;
use super::response_body::Content;
use super::watchlist::Watch;

/// Starts the tunnel, and returns the 101 for the client. `None` if the upstream has switched to
/// something that was not offered.
#[inline(never)]
pub fn open(
    client: &Rc<Client>,
    (offered, from_client): (&HeaderValue, OnUpgrade),
    mut response: Response<Incoming>,
    connection: Borrowed,
    watch: Watch,
) -> Option<Response<Content>> {
    let is_offered = |chosen: &HeaderValue| {
        let mut protocols = offered.as_bytes().split(|&byte| byte == b',');
        protocols.any(|protocol| protocol.trim_ascii().eq_ignore_ascii_case(chosen.as_bytes()))
    };
    let chosen = response.headers().get(UPGRADE).cloned().filter(is_offered)?;
    let from_upstream = hyper::upgrade::on(&mut response);
    headers::clean_response(response.headers_mut());
    response
        .headers_mut()
        .extend([(UPGRADE, chosen), (CONNECTION, HeaderValue::from_static("Upgrade"))]);

    let (client, busy) = (Rc::clone(client), client.activity.begin_tunnel());
    watch.go_on_with(async move {
        let relay = async {
            let (near, far) = tokio::try_join!(from_client, from_upstream).ok()?;
            copy_bidirectional(&mut TokioIo::new(near), &mut TokioIo::new(far)).await.ok()
        };
        tokio::select! {
            biased;
            _ = relay => {}
            () = client.activity.overdue(&client.limits) => {}
        }
        drop((busy, connection));
    });
    Some(response.map(|_| Content::Ours(bytes::Bytes::new())))
}
