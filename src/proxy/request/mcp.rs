//! What the proxy does around an MCP request: it checks and seals the session, and filters lists.

use std::borrow::Cow;
use std::pin::pin;

use http::header::{ACCEPT_ENCODING, CACHE_CONTROL, RANGE};
use http::{HeaderValue, Method, Response};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use serde_json::Value;

use super::client::Port;
use super::exchange::Exchange;
use super::list_reply::ListReply;
use super::mcp_session::{self, SessionKeys};
use super::refusal;
use super::response_body::{Content, FilteredEvents};
use crate::denial::{Denial, Reason};
use crate::policy::mcp::SESSION_ID;
use crate::policy::{McpPermit, Permit};
use crate::proxy::transfer::connection_state::ConnectionState;
use crate::support::fingerprint::Fingerprint;

const OF_UNFILTERED_BODY: [&str; 7] = [
    "content-length",
    "content-encoding",
    "content-digest",
    "repr-digest",
    "etag",
    "cdn-cache-control",
    "surrogate-control",
];

/// Checks the session's owner, and gives the request the server's own id for it.
pub async fn open_session(exchange: &mut Exchange<'_>, permit: &Permit<'_>) -> Result<(), Denial> {
    if exchange.client.port == Port::ForwardAuth {
        return Err(Reason::BadRequest
            .because("an MCP route works only on the traffic port, where lists can be filtered"));
    }
    let (Some(mcp), Some(caller)) = (enforced(permit), permit.caller()) else { return Ok(()) };
    exchange.may_get_list = mcp.terms.asks_for_list || exchange.head.method == Method::GET;
    let Some(sealed) = exchange.head.headers.get(&SESSION_ID) else {
        // A session that could not be sealed would be left open at the server.
        if exchange.findings.mcp.as_ref().is_some_and(|it| it.method_label == Some("initialize")) {
            session_keys(exchange).await?;
        }
        return Ok(());
    };
    let session = session_keys(exchange).await?.open(sealed, caller)?;
    let id = request_id(exchange);
    if !id.is_null() {
        // Some servers take 1 and "1" for one id.
        let id = id.as_str().map_or_else(|| id.to_string(), str::to_owned);
        let key = Fingerprint::of(&[session.to_str().unwrap_or_default(), &id]);
        let unfiltered =
            exchange.client.worker.proxy.list_requests.begin(key, mcp.terms.asks_for_list)?;
        exchange.may_get_list = unfiltered.is_none();
        exchange.open.hold(unfiltered);
    }
    exchange.head.headers.insert(&SESSION_ID, session);
    Ok(())
}

/// `None` in shadow mode, which changes no reply.
fn enforced<'p, 'c>(permit: &'p Permit<'c>) -> Option<&'p McpPermit<'c>> {
    permit.mcp().filter(|_| !permit.route().rule.shadow)
}

async fn session_keys<'e>(exchange: &'e Exchange<'_>) -> Result<Cow<'e, SessionKeys>, Denial> {
    let proxy = &exchange.client.worker.proxy;
    let Some(redis) = proxy.budgets.redis.as_ref().filter(|_| proxy.session_keys.is_none()) else {
        return proxy
            .session_keys
            .as_ref()
            .map(Cow::Borrowed)
            .ok_or_else(|| no_secret("there is none"));
    };
    let secret = Box::pin(redis.shared_secret()).await.map_err(no_secret)?;
    Ok(Cow::Owned(SessionKeys::derived_from(&[secret])))
}

fn no_secret(cause: impl std::fmt::Display) -> Denial {
    Reason::Unavailable.because("the secret for MCP sessions cannot be read").caused_by(cause)
}

/// Adapts the head for the server.
pub fn prepare(exchange: &mut Exchange<'_>, permit: &Permit<'_>) {
    // From the revision 2026-07-28 on, a client cancels a call by hanging up.
    exchange.client.connection.state().rule_out_half_close();
    let headers = &mut exchange.head.headers;
    if enforced(permit).is_none()
        && let Some(id) = headers.get(&SESSION_ID).and_then(mcp_session::unsealed)
    {
        headers.insert(&SESSION_ID, id);
    }
    if exchange.may_get_list {
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        headers.remove(RANGE);
    }
}

fn request_id<'e>(exchange: &'e Exchange<'_>) -> &'e Value {
    exchange.findings.mcp.as_ref().map_or(&Value::Null, |summary| &summary.id)
}

pub async fn relay(
    exchange: &Exchange<'_>,
    permit: &Permit<'_>,
    mut response: Response<Content>,
) -> Result<Response<Content>, Denial> {
    let (Some(mcp), Some(caller)) = (enforced(permit), permit.caller()) else {
        return Ok(response);
    };
    if let Some(id) = response.headers().get(&SESSION_ID) {
        let sealed = session_keys(exchange).await?.seal(id, caller);
        response.headers_mut().remove(&SESSION_ID);
        response.headers_mut().extend(sealed.map(|sealed| (SESSION_ID.clone(), sealed)));
    }
    if exchange.may_get_list {
        return Box::pin(filter(exchange, mcp, response)).await;
    }
    Ok(response)
}

async fn filter(
    exchange: &Exchange<'_>,
    mcp: &McpPermit<'_>,
    response: Response<Content>,
) -> Result<Response<Content>, Denial> {
    let (mut head, mut content) = response.into_parts();
    let Content::Upstream { incoming, connection, events, .. } = &mut content else {
        return Ok(Response::from_parts(head, content));
    };
    if incoming.is_end_stream() {
        return Ok(Response::from_parts(head, content));
    }
    let mut reply = ListReply::new(
        &head.headers,
        mcp.lists.clone(),
        mcp.terms.asks_for_list && head.status.is_success(),
    )
    .map_err(unreadable)?;
    for name in OF_UNFILTERED_BODY {
        head.headers.remove(name);
    }
    head.headers.insert(CACHE_CONTROL, HeaderValue::from_static("private, no-cache, no-transform"));
    if reply.is_event_stream() {
        let error = refusal::rpc_error(request_id(exchange), &unreadable(""), exchange.id());
        let on_failure = format!("event: message\ndata: {error}\n\n").into();
        *events = Some(Box::new(FilteredEvents { reply, on_failure }));
        return Ok(Response::from_parts(head, content));
    }
    let filtered = exchange
        .while_allowed(pin!(read_whole(incoming, &mut reply, &exchange.open.connection)))
        .await?
        .map_err(unreadable)?;
    if let Some(connection) = connection.take() {
        connection.release(&exchange.open);
    }
    Ok(Response::from_parts(head, Content::Ours(filtered.into())))
}

async fn read_whole(
    incoming: &mut Incoming,
    reply: &mut ListReply,
    client: &ConnectionState,
) -> anyhow::Result<Vec<u8>> {
    let mut filtered = Vec::new();
    while let Some(frame) = incoming.frame().await {
        let data = frame?.into_data().unwrap_or_default();
        client.note_reply_piece(data.len());
        reply.feed(&data, &mut filtered)?;
    }
    reply.finish(&mut filtered)?;
    Ok(filtered)
}

fn unreadable(cause: impl std::fmt::Display) -> Denial {
    Reason::UpstreamUnreachable
        .because("the MCP server's reply cannot be read, so it cannot be filtered")
        .caused_by(cause)
}
