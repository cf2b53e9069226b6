//! Sends a permitted request upstream and waits for the head of the reply.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use http::request::Parts;
use http::{Request, Response, StatusCode, Version};
use hyper::body::Body;
use tokio::time::{Instant, timeout_at};

use super::connection::Client;
use super::headers::{self, Hop};
use super::request_body::{self, Progress, RequestBody};
use super::response_body::Content;
use crate::budget::Charge;
use crate::config::Config;
use crate::denial::{Denial, Reason};
use crate::fetch::root_cause;
use crate::policy::Permit;
use crate::time;

pub async fn forward(
    client: &Client,
    config: &Config,
    permit: &Permit<'_>,
    mut charge: Option<Charge<'_>>,
    head: &Parts,
    mut body: RequestBody,
) -> Result<Response<Content>, Denial> {
    let pool = &client.worker.pool;
    let patience = Patience {
        upstream: permit.route().timeout,
        client: config.limits.body_timeout,
        upload: body.progress(),
    };
    let mut set_delivered =
        |delivered| charge.iter_mut().for_each(|charge| charge.delivered = delivered);
    // An idle connection can fail in a way that leaves delivery in doubt. A token with one call
    // can afford neither to lose it nor to have it repeated.
    let is_one_shot = permit.caller().is_some_and(|caller| caller.claims().total == Some(1));
    let mut reused = if is_one_shot { None } else { pool.reuse() };
    let mut may_have_arrived = false;
    loop {
        let is_reused = reused.is_some();
        let mut connection = match reused.take() {
            Some(connection) => connection,
            None => Box::pin(pool.connect(&config.upstream, &config.limits))
                .await
                .map_err(unreachable)?,
        };
        let replay = if is_reused && head.method.is_safe() { body.replay() } else { None };
        let request = upstream_request(client, config, permit, head, body);
        set_delivered(true);
        let mut failure = match patience.wait(connection.sender().try_send_request(request)).await?
        {
            Ok(response) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
                return Err(unreachable("it switched protocols unasked"));
            }
            Ok(mut response) => {
                *response.version_mut() = Version::HTTP_11;
                headers::clean_response(response.headers_mut());
                return Ok(response
                    .map(|incoming| Content::Upstream { incoming, connection: Some(connection) }));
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

/// The route's timeout runs only while the upstream is the one being waited for, so a long upload
/// does not use it up.
struct Patience {
    upstream: Duration,
    client: Duration,
    upload: Option<Rc<Cell<Progress>>>,
}

impl Patience {
    async fn wait<T>(&self, reply: impl Future<Output = T>) -> Result<T, Denial> {
        let mut reply = pin!(reply);
        let sent = Instant::now();
        let mut now = sent;
        loop {
            let upload = self.upload.as_ref().map(|progress| progress.get());
            let deadline = match upload {
                Some(Progress { at, awaits_client: true }) => at + self.client,
                Some(Progress { at, .. }) => at.max(sent) + self.upstream,
                None => sent + self.upstream,
            };
            if deadline <= now {
                return Err(match upload {
                    Some(Progress { awaits_client: true, .. }) => request_body::stalled(),
                    _ => Reason::UpstreamTimeout.because(format!(
                        "the upstream did not answer within {}",
                        time::span(self.upstream)
                    )),
                });
            }
            let look_again = deadline.min(now + self.upstream.min(self.client));
            if let Ok(reply) = timeout_at(look_again, &mut reply).await {
                return Ok(reply);
            }
            now = Instant::now();
        }
    }
}

fn unreachable(cause: impl std::fmt::Display) -> Denial {
    Reason::UpstreamUnreachable.because("the upstream gave no answer").caused_by(cause)
}
