//! Sends a permitted request upstream and waits for the head of the reply.

use std::future::poll_fn;
use std::hint::cold_path;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use http::header::{CONNECTION, HOST, SEC_WEBSOCKET_PROTOCOL, TE, TRAILER, TRANSFER_ENCODING};
use http::{HeaderValue, Request, Response, StatusCode, Uri, Version};
use hyper::body::{Body, Incoming};
use tokio::time::{Instant, Sleep, sleep_until};

use super::exchange::Exchange;
use super::headers::{FORWARDED_HOST, Forwarding};
use super::location::Mapping;
use super::response_body::Content;
use super::settings::Settings;
use super::{framing, grpc, request_id, tunnel};
use crate::budget::network_of;
use crate::budget::share::Owner;
use crate::budget_store::Charge;
use crate::denial::{Denial, Reason};
use crate::policy::Permit;
use crate::policy::route::Route;
use crate::policy::upstream_headers::Secrets;
use crate::proxy::transfer::hop_by_hop;
use crate::proxy::transfer::open_requests::{OpenRequest, SWEEP_INTERVAL};
use crate::proxy::transfer::progress::{Reply, Upload};
use crate::proxy::transfer::request_body::{self, RequestBody};
use crate::proxy::upstream::Protocol;
use crate::proxy::upstream::Upstream;
use crate::proxy::upstream::pool::PooledConnection;
use crate::proxy::wire::HeaderCase;
use crate::support::headers::has;
use crate::support::http_client::root_cause;

pub async fn forward(
    exchange: &mut Exchange<'_>,
    permit: &Permit<'_>,
    charge: &mut Option<Charge<'_>>,
    mut body: RequestBody,
    header_case: HeaderCase,
) -> Result<Response<Content>, Denial> {
    let mut sent = exchange.note_forwarded();
    let exchange = &*exchange;
    let Exchange { client, config, head, open, .. } = exchange;
    let upstream = config.upstream_of(permit.route());
    let upstream = upstream.ok_or_else(|| unreachable("no upstream is configured"))?;
    let forwarding = Forwarding {
        head,
        permit,
        config,
        peer: client.peer,
        peer_text: &client.peer_text,
        is_secure: client.is_secure,
    };
    body.withhold_trailers(&config.policy.reserved_headers);
    let pool = client.worker.pools.of(upstream, client.destination);
    let is_grpc = grpc::is_call(&head.headers);
    // Over TLS every browser speaks HTTP/2, which says nothing about the app. A client that speaks
    // it in cleartext must know that the app does too.
    let mirrors_http2 = head.version == Version::HTTP_2 && (is_grpc || !client.is_secure);
    let protocol = upstream.protocol_for(is_grpc, permit.upgrade().is_some(), mirrors_http2);
    set_timeouts(open, config, permit.route(), is_grpc);

    let mut needs_chunks = protocol == Protocol::Http1 && body.size_hint().exact().is_none();
    if needs_chunks && pool.speaks_http10() {
        Box::pin(measure(exchange, permit, &mut body)).await?;
        needs_chunks = false;
        sent = Instant::now();
    }

    let mut set_delivered = |delivered| {
        if let Some(charge) = charge {
            charge.set_delivered(delivered);
        }
    };
    // When a reused connection fails, we may not know whether the request arrived. A single-use
    // token can afford neither a loss nor a repeat, so it gets a new connection.
    let is_one_shot = permit.caller().is_some_and(|caller| caller.claims().total == Some(1));
    let mut reused = if is_one_shot { None } else { pool.reuse(protocol, &body) };
    let mut may_have_arrived = false;
    loop {
        let target = forwarding.target()?;
        let is_reused = reused.is_some();
        let mut connection = match reused.take() {
            Some(connection) => connection,
            None => {
                open.progress().set_reply(Reply::AwaitsDecision, sent);
                let spawner = client.worker.open_requests.spawner();
                let connecting = Box::pin(pool.connect(
                    protocol,
                    &config.limits,
                    spawner,
                    &client.worker.memory,
                ));
                let connection = exchange.while_allowed(connecting).await?.map_err(|cause| {
                    client.connection.state().take_no_more_requests();
                    unreachable(cause)
                })?;
                sent = Instant::now();
                connection
            }
        };
        open.progress().set_reply(Reply::AwaitsHead, sent);
        if !body.is_end_stream() {
            open.progress().set_upload(Upload::AwaitsUpstream, sent);
            connection.follow_upload(open, is_grpc);
        }
        let replay = if is_reused && head.method.is_safe() { body.replay() } else { None };
        let mut request = Request::new(body);
        *request.method_mut() = head.method.clone();
        *request.uri_mut() = target;
        *request.headers_mut() = client.spare_headers.take();
        forwarding.pass_headers(request.headers_mut());
        address(&mut request, upstream, connection.is_http2());
        set_delivered(true);
        let reply = connection.send(request, &header_case, |passed, lines| {
            forwarding.add_ours(lines, passed, Secrets::Sent);
            if let Some(name) = request_id::name_beside(passed, &open.id) {
                lines.add(name, &open.id);
            }
        });
        let mut failure = match wait_for_head(open, pin!(reply)).await? {
            Ok(response) => {
                connection.note_reply(&response, needs_chunks);
                if needs_chunks {
                    check_chunks_were_understood(&response)?;
                }
                return relay(exchange, permit, upstream, response, connection);
            }
            Err(failure) => failure,
        };
        cold_path();
        let unsent = failure.take_message().map(Request::into_body);
        may_have_arrived |= unsent.is_none();
        set_delivered(may_have_arrived);
        let error = failure.into_error();
        body = match unsent.or(replay) {
            Some(body) if is_reused && !error.is_parse() => body,
            _ if open.progress().upload() == Upload::Broken => return Err(request_body::broken()),
            _ if error.is_parse() => return Err(unusable_reply(root_cause(&error))),
            _ => return Err(unreachable(root_cause(&error))),
        };
    }
}

/// A gRPC stream may rightly be silent for long in either direction, and has its own deadline.
fn set_timeouts(open: &OpenRequest, config: &Settings, route: &Route, is_grpc: bool) {
    let timeouts = &mut open.progress().timeouts;
    if is_grpc {
        timeouts.client = timeouts.stream_idle;
    }
    let usual = if is_grpc { timeouts.stream_idle } else { config.timeout };
    timeouts.reply_head = route.timeout.unwrap_or(usual);
}

/// HTTP/1.0 has no chunks, so a body of unknown length is read first and sent with its length.
async fn measure(
    exchange: &Exchange<'_>,
    permit: &Permit<'_>,
    body: &mut RequestBody,
) -> Result<(), Denial> {
    let limits = &exchange.config.limits;
    let owner = permit
        .caller()
        .map_or_else(|| Owner::address(network_of(exchange.address)), |caller| caller.owner());
    let memory = exchange.client.worker.proxy.inspected.begin(owner, limits.inspected_body);
    match exchange.while_allowed(pin!(body.read_whole(memory, limits))).await? {
        Err(denial) if denial.reason == Reason::BodyTooLarge => {
            Err(Reason::BodyTooLarge.because(format!(
                "the upstream speaks HTTP/1.0, so a body of more than {} bytes needs a Content-Length",
                limits.inspected_body
            )))
        }
        read => read.map(drop),
    }
}

/// A server that knows only HTTP/1.0 takes a chunked body for none, and may well report success.
fn check_chunks_were_understood(response: &Response<Incoming>) -> Result<(), Denial> {
    if response.version() != Version::HTTP_10 || response.status() >= StatusCode::BAD_REQUEST {
        return Ok(());
    }
    let why = "the upstream speaks HTTP/1.0 and may have ignored the body; send it again";
    let cause = "it answered a chunked request in HTTP/1.0; later bodies are sent with a length";
    Err(Reason::UpstreamUnreachable.because(why).caused_by(cause))
}

fn wait_for_head<T>(
    open: &OpenRequest,
    mut reply: impl Future<Output = T> + Unpin,
) -> impl Future<Output = Result<T, Denial>> {
    let mut timer = None;
    // Most replies come before the first sweep, and so never need a timer.
    let timeouts = open.progress().timeouts;
    let is_short = timeouts.reply_head.min(timeouts.client) < 2 * SWEEP_INTERVAL;
    poll_fn(move |cx| {
        if let Poll::Ready(denial) = open.poll_cut(cx) {
            return Poll::Ready(Err(denial));
        }
        if let Poll::Ready(reply) = Pin::new(&mut reply).poll(cx) {
            return Poll::Ready(Ok(reply));
        }
        if !is_short && !open.has_seen_a_sweep() {
            return Poll::Pending;
        }
        let timer = timer.get_or_insert_with(|| Box::pin(sleep_until(Instant::now())));
        poll_stall(open, timer, cx).map(Err)
    })
}

/// Keeps the route's timeout to the millisecond, where the sweep would be up to an interval late.
#[cold]
fn poll_stall(open: &OpenRequest, timer: &mut Pin<Box<Sleep>>, cx: &mut Context) -> Poll<Denial> {
    loop {
        ready!(timer.as_mut().poll(cx));
        let now = Instant::now();
        match open.deadline(now) {
            Some((deadline, stall)) if deadline <= now => return Poll::Ready(stall.into()),
            Some((deadline, _)) => timer.as_mut().reset(deadline),
            None => return Poll::Pending,
        }
    }
}

/// Names the host, and the body's framing, as the connection's protocol wants them.
fn address(request: &mut Request<RequestBody>, upstream: &Upstream, is_http2: bool) {
    if is_http2 {
        cold_path();
        let host =
            request.headers_mut().remove(HOST).and_then(|host| host.as_bytes().try_into().ok());
        let mut parts = request.uri().clone().into_parts();
        parts.scheme = Some(upstream.scheme());
        parts.authority = host.or_else(|| Some(upstream.authority.clone()));
        *request.uri_mut() = Uri::from_parts(parts).unwrap_or_default();
        *request.version_mut() = Version::HTTP_2;
        return;
    }
    if !has(request.headers(), &HOST) {
        cold_path();
        request
            .headers_mut()
            .extend(upstream.authority.as_str().parse().ok().map(|host: HeaderValue| (HOST, host)));
    }
    if has(request.headers(), &TE) {
        cold_path();
        request.headers_mut().append(CONNECTION, HeaderValue::from_static("TE"));
    }
    if request.body().size_hint().exact().is_none() {
        request.headers_mut().append(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

fn relay(
    exchange: &Exchange<'_>,
    permit: &Permit<'_>,
    upstream: &Upstream,
    mut response: Response<Incoming>,
    connection: PooledConnection,
) -> Result<Response<Content>, Denial> {
    let Exchange { client, head, open, .. } = exchange;
    let codings = if response.body().is_end_stream() {
        None
    } else {
        framing::remaining_codings(response.headers(), head.version).map_err(unusable_reply)?
    };
    if head.version != Version::HTTP_2 {
        connection.pass_header_case_to(&client.connection.splicer);
    }
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        // A browser that offered subprotocols hangs up unless the reply names one of them.
        if let Ok(Some(offered)) = permit.places().subprotocol_in(&head.headers)
            && let Ok(offered) = HeaderValue::from_bytes(offered)
        {
            response.headers_mut().entry(SEC_WEBSOCKET_PROTOCOL).or_insert(offered);
        }
        let opened =
            permit.upgrade().and_then(|offered| tunnel::open(offered, response, connection, open));
        let (tunnel, response) = opened
            .ok_or_else(|| unusable_reply("it switched to a protocol that was not offered"))?;
        client.tunnel.set(Some(tunnel));
        return Ok(response);
    }
    *response.version_mut() = Version::HTTP_11;
    let headers = response.headers_mut();
    hop_by_hop::clean_response(headers);
    framing::state_length_once(headers);
    if let Some(rewrite) = &permit.route().rewrite {
        let is_believed = exchange.config.trusted_proxies.include(client.peer);
        let mapping = Mapping {
            rewrite,
            upstream: &upstream.authority,
            host: head.headers.get(HOST),
            forwarded_host: head.headers.get(&FORWARDED_HOST).filter(|_| is_believed),
            path: head.uri.path().as_bytes(),
        };
        mapping.apply(headers);
    }
    if let Some(codings) = codings {
        headers.insert(TRANSFER_ENCODING, codings);
    }
    let is_grpc = grpc::is_call(&head.headers);
    if is_grpc && head.version == Version::HTTP_11 {
        headers.entry(TRAILER).or_insert(grpc::TRAILERS);
    }
    // A cut is reported in gRPC's trailers only over HTTP/2, where they are sure to arrive.
    let is_grpc = is_grpc && head.version == Version::HTTP_2;
    Ok(response.map(|incoming| Content::Upstream {
        incoming,
        connection: Some(connection),
        is_grpc,
        events: None,
    }))
}

#[cold]
fn unusable_reply(cause: impl std::fmt::Display) -> Denial {
    Reason::UpstreamUnreachable.because("the upstream's reply cannot be passed on").caused_by(cause)
}

#[cold]
fn unreachable(cause: impl std::fmt::Display) -> Denial {
    Reason::UpstreamUnreachable.because("the upstream gave no answer").caused_by(cause)
}
