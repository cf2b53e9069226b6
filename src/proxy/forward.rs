//! Sends a permitted request upstream and waits for the head of the reply.

use std::rc::Rc;
use std::sync::Arc;

use http::request::Parts;
use http::{Request, Response, StatusCode, Version};
use hyper::body::Body;

use super::connection::Client;
use super::headers::{self, Hop};
use super::patience::Patience;
use super::pool::Borrowed;
use super::request_body::{self, RequestBody};
use super::response_body::Content;
use super::tunnel;
use super::watchlist::{Holder, Watch};
use crate::budget::Charge;
use crate::config::Config;
use crate::denial::{Denial, Reason};
use crate::fetch::root_cause;
use crate::policy::Permit;

pub async fn forward(
    client: &Rc<Client>,
    config: &Config,
    permit: &Permit<'_>,
    charge: &mut Option<Charge<'_>>,
    head: &mut Parts,
    mut body: RequestBody,
) -> Result<Response<Content>, Denial> {
    let pool = &client.worker.pool;
    let watch = client.worker.watchlist.watch(permit.caller().map(|caller| Holder {
        caller: Arc::clone(caller),
        outlives_expiry: !permit.route().cut_at_expiry || caller.issuer().format.resumes_session,
    }));
    let patience = Patience {
        upstream: permit.route().timeout,
        client: config.limits.body_timeout,
        upload: body.progress(),
    };
    let mut set_delivered =
        |delivered| charge.iter_mut().for_each(|charge| charge.set_delivered(delivered));
    // An idle connection can fail in a way that leaves delivery in doubt. A token with one call
    // can afford neither to lose it nor to have it repeated.
    let is_one_shot = permit.caller().is_some_and(|caller| caller.claims().total == Some(1));
    let mut reused = if is_one_shot { None } else { pool.reuse() };
    let mut may_have_arrived = false;
    loop {
        let is_reused = reused.is_some();
        let mut connection = match reused.take() {
            Some(connection) => connection,
            None => Box::pin(connect(client, config, &watch)).await?,
        };
        let replay = if is_reused && head.method.is_safe() { body.replay() } else { None };
        let request = upstream_request(client, config, permit, head, body);
        set_delivered(true);
        let mut failure =
            match patience.wait(&watch, connection.sender().try_send_request(request)).await? {
                Ok(response) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
                    let asked = permit.upgrade().zip(head.extensions.remove());
                    let opened = asked
                        .and_then(|asked| tunnel::open(client, asked, response, connection, watch));
                    return opened.ok_or_else(|| {
                        unreachable("it switched to a protocol that was not offered")
                    });
                }
                Ok(mut response) => {
                    *response.version_mut() = Version::HTTP_11;
                    headers::clean_response(response.headers_mut());
                    return Ok(response.map(|incoming| Content::Upstream {
                        incoming,
                        hold: Some((connection, watch)),
                    }));
                }
                Err(failure) => failure,
            };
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

async fn connect(client: &Client, config: &Config, watch: &Watch) -> Result<Borrowed, Denial> {
    tokio::select! {
        connection = client.worker.pool.connect(&config.upstream, &config.limits) => connection.map_err(unreachable),
        denial = watch.cut() => Err(denial),
    }
}

fn upstream_request(
    client: &Client,
    config: &Config,
    permit: &Permit,
    head: &Parts,
    body: RequestBody,
) -> Request<RequestBody> {
    let hop = Hop {
        client: &client.address_text,
        default_host: &config.upstream.host_header,
        chunked: body.size_hint().exact().is_none(),
    };
    let mut request = Request::new(body);
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = headers::target_for_upstream(&head.uri, permit);
    *request.headers_mut() = client.spare_headers.take();
    headers::for_upstream(request.headers_mut(), &head.headers, permit, &hop);
    request
}

fn unreachable(cause: impl std::fmt::Display) -> Denial {
    Reason::UpstreamUnreachable.because("the upstream gave no answer").caused_by(cause)
}
