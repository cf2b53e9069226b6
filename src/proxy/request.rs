//! The way of one request: decide, charge, forward.

use std::convert::Infallible;
use std::rc::Rc;

use http::request::Parts;
use http::{Request, Response};
use hyper::body::Incoming;

use super::connection::Client;
use super::forward::forward;
use super::headers;
use super::refusal::{self, Dialect};
use super::request_body::RequestBody;
use super::response_body::{Content, ResponseBody};
use crate::budget::Demand;
use crate::config::Config;
use crate::denial::Denial;
use crate::policy::Findings;

pub async fn answer(
    client: Rc<Client>,
    request: Request<Incoming>,
) -> Result<Response<ResponseBody>, Infallible> {
    let busy = client.activity.begin_request();
    let sidecar = &client.worker.sidecar;
    let config = &sidecar.config;
    let (mut head, incoming) = request.into_parts();
    let body = RequestBody::new(incoming, &client.activity, config.limits.body_timeout);
    let mut findings = Findings::default();

    let outcome = pass(&client, config, &mut head, body, &mut findings).await;
    client.worker.counters.count(
        &sidecar.metrics,
        &findings,
        outcome.as_ref().err().map(|denial| denial.reason),
    );
    let response = outcome.unwrap_or_else(|denial| {
        let request_id = refusal::request_id(&head.headers);
        sidecar.refusals.record(&denial, &findings, client.address, &request_id);
        Dialect::of(&head, findings.route).respond(&denial, &request_id).map(Content::Ours)
    });
    head.headers.clear();
    client.spare_headers.set(head.headers);
    Ok(response.map(|content| ResponseBody::new(content, busy)))
}

async fn pass<'c>(
    client: &'c Rc<Client>,
    config: &'c Config,
    head: &mut Parts,
    mut body: RequestBody,
    findings: &mut Findings<'c>,
) -> Result<Response<Content>, Denial> {
    let sidecar = &client.worker.sidecar;
    headers::normalise(head)?;
    let judge = sidecar.judge(config);
    let mut verdict = judge.decide(head, &mut body, findings).await;
    if verdict.is_err() && Box::pin(config.trust.has_newer_keys(&verdict)).await {
        verdict = judge.decide(head, &mut body, findings).await;
    }
    let permit = verdict?;
    let mut charge = match Demand::of(&permit, client.address) {
        Some(demand) => Some(sidecar.budgets.charge(demand).await?),
        None => None,
    };
    let outcome = forward(client, config, &permit, &mut charge, head, body).await;
    if let (Err(_), Some(charge)) = (&outcome, charge) {
        charge.settle().await;
    }
    outcome
}
