//! Sends a permitted request upstream and waits for the head of the reply.

use std::hint::cold_path;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use http::header::{CONNECTION, HOST, TE, TRAILER, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode, Uri, Version};
use hyper::body::{Body, Incoming};
use tokio::time::Instant;

use super::connection::Client;
use super::exchange::Exchange;
use super::head::Spellings;
use super::patience::Patience;
use super::pool::{Borrowed, Pool};
use super::request_body::{self, RequestBody};
use super::response_body::Content;
use super::upstream::Protocol;
use super::watchlist::{Holder, Watch};
use super::{Upstream, grpc, headers, request_id, tunnel};
use crate::budget::Charge;
use crate::config::Config;
use crate::denial::{Denial, Reason};
use crate::fetch::root_cause;
use crate::headers::has;
use crate::policy::Permit;
use crate::prefetch::prefetch;

pub async fn forward(
    exchange: &mut Exchange<'_>,
    permit: &Permit<'_>,
    charge: &mut Option<Charge<'_>>,
    mut body: RequestBody,
    spellings: Spellings,
) -> Result<Response<Content>, Denial> {
    let mut sent = exchange.note_forwarded();
    let (client, config, head, id) =
        (exchange.client, exchange.config, &*exchange.head, &exchange.id);
    let upstream = permit.route().upstream.as_ref().or(config.upstream.as_ref());
    let upstream = upstream.ok_or_else(|| unreachable("no upstream is configured"))?;
    let (pool, is_grpc) =
        (client.worker.pools.of(upstream, client.destination), grpc::is_call(&head.headers));
    // Over TLS, any browser speaks HTTP/2. Without it, only a client that knows that the app does.
    let mirrors_http2 = head.version == Version::HTTP_2 && (is_grpc || !client.is_secure);
    let protocol = upstream.protocol_for(is_grpc, permit.upgrade().is_some(), mirrors_http2);
    let watch = client.worker.watchlist.watch(holder(config, permit, id));
    let patience = Patience::new(config, permit.route(), is_grpc, &body);

    let mut set_delivered =
        |delivered| charge.iter_mut().for_each(|charge| charge.set_delivered(delivered));
    // An idle connection can fail in a way that leaves delivery in doubt. A token with one call
    // can afford neither to lose it nor to have it repeated.
    let is_one_shot = permit.caller().is_some_and(|caller| caller.claims().total == Some(1));
    let mut reused = if is_one_shot { None } else { pool.reuse(protocol) };
    let mut may_have_arrived = false;
    loop {
        let is_reused = reused.is_some();
        let mut connection = match reused.take() {
            Some(connection) => connection,
            None => {
                let connection = Box::pin(connect(&pool, protocol, client, config, &watch)).await?;
                sent = Instant::now();
                connection
            }
        };
        let replay = if is_reused && head.method.is_safe() { body.replay() } else { None };
        let mut request = Request::new(body);
        fill(&mut request, client, config, permit, head);
        address(&mut request, upstream, connection.is_http2());
        set_delivered(true);
        let reply = connection.send(request, &spellings, |passed, lines| {
            headers::add_ours(lines, passed, head, permit, client);
            request_id::name_beside(passed, id).into_iter().for_each(|name| lines.add(name, id));
        });
        let pass_spellings = |connection: &Borrowed| {
            if head.version != Version::HTTP_2 {
                connection.pass_spellings_to(&client.activity.heads);
            }
        };
        let mut failure = match patience.wait(sent, &watch, pin!(reply)).await? {
            Ok(response) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
                pass_spellings(&connection);
                let opened = permit
                    .upgrade()
                    .and_then(|offered| tunnel::open(client, offered, response, connection, watch));
                return opened
                    .ok_or_else(|| unreachable("it switched to a protocol that was not offered"));
            }
            Ok(response) => {
                permit.caller().into_iter().for_each(|caller| prefetch(&**caller));
                pass_spellings(&connection);
                return Ok(relay(response, head.version, is_grpc, (connection, watch)));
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
            _ if error.is_user() => return Err(request_body::broken()),
            _ => return Err(unreachable(root_cause(&error))),
        };
    }
}

/// Shadow mode ends no request.
fn holder(config: &Config, permit: &Permit, id: &HeaderValue) -> Option<Holder> {
    permit.caller().filter(|_| !permit.route().rule.shadow).map(|caller| Holder {
        caller: Arc::clone(caller),
        outlives_expiry: !permit.route().cut_at_expiry || caller.issuer().format.resumes_session,
        request_id: id.clone(),
        verified_under: config.serial,
    })
}

async fn connect(
    pool: &Rc<Pool>,
    protocol: Protocol,
    client: &Client,
    config: &Config,
    watch: &Watch,
) -> Result<Borrowed, Denial> {
    tokio::select! {
        connection = pool.connect(protocol, &config.limits, client.worker.watchlist.spawner()) => connection.map_err(unreachable),
        denial = watch.cut() => Err(denial),
    }
}

fn fill(
    request: &mut Request<RequestBody>,
    client: &Client,
    config: &Config,
    permit: &Permit,
    head: &Parts,
) {
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = headers::target_for_upstream(&head.uri, permit);
    *request.headers_mut() = client.spare_headers.take();
    headers::for_upstream(request.headers_mut(), head, permit, client, config);
}

/// Names the host, and the body's framing, as the connection's protocol wants them.
fn address(request: &mut Request<RequestBody>, upstream: &Upstream, is_http2: bool) {
    if is_http2 {
        cold_path();
        let host =
            request.headers_mut().remove(HOST).and_then(|host| host.as_bytes().try_into().ok());
        let mut parts = request.uri().clone().into_parts();
        (parts.scheme, parts.authority) =
            (Some(upstream.scheme()), host.or_else(|| Some(upstream.authority.clone())));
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
    mut response: Response<Incoming>,
    client_speaks: Version,
    is_grpc: bool,
    hold: (Borrowed, Watch),
) -> Response<Content> {
    *response.version_mut() = Version::HTTP_11;
    headers::clean_response(response.headers_mut());
    if is_grpc && client_speaks == Version::HTTP_11 {
        response.headers_mut().entry(TRAILER).or_insert(grpc::TRAILERS);
    }
    // Only there are trailers sure to arrive.
    let is_grpc = is_grpc && client_speaks == Version::HTTP_2;
    response.map(|incoming| Content::Upstream { incoming, hold: Some(hold), is_grpc })
}

#[cold]
fn unreachable(cause: impl std::fmt::Display) -> Denial {
    Reason::UpstreamUnreachable.because("the upstream gave no answer").caused_by(cause)
}
