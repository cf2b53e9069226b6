//! The way of one request: decide, charge, and forward or answer.

use std::convert::Infallible;
use std::net::IpAddr;
use std::rc::Rc;

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use hyper::body::Incoming;

use super::connection::Client;
use super::forward::forward;
use super::listener::Port;
use super::refusal::{self, Dialect};
use super::request_body::RequestBody;
use super::response_body::{Content, ResponseBody};
use super::{forward_auth, framing};
use crate::budget::Charge;
use crate::config::Config;
use crate::denial::{Denial, Reason};
use crate::policy::{Findings, Judge, Permit};
use crate::telemetry::metrics::Outcome;

struct Exchange<'c> {
    client: &'c Rc<Client>,
    config: &'c Config,
    head: Parts,
    address: IpAddr,
    findings: Findings<'c>,
    /// The refusal that shadow mode set aside.
    waived: Option<Reason>,
}

pub async fn answer(
    client: Rc<Client>,
    request: Request<Incoming>,
) -> Result<Response<ResponseBody>, Infallible> {
    let (busy, states_length) = client.activity.begin_request();
    let config = client.worker.config();
    let (head, incoming) = request.into_parts();
    let body = RequestBody::new(incoming, &client);
    let address = config.trusted_proxies.client(client.peer, &head.headers);
    let mut exchange = Exchange {
        client: &client,
        config: &config,
        head,
        address,
        findings: Findings::default(),
        waived: None,
    };

    let result = exchange.pass(body, states_length).await;
    let outcome = match (&result, exchange.waived) {
        (_, Some(reason)) => Outcome::Waived(reason),
        (Err(denial), None) => Outcome::Refused(denial.reason),
        (Ok(_), None) => Outcome::Allowed,
    };
    client.worker.counters.count(&client.worker.sidecar.metrics, &exchange.findings, outcome);
    let mut response = result.unwrap_or_else(|denial| exchange.refuse(&denial).map(Content::Ours));

    let mut headers = exchange.head.headers;
    if let Some(cors) = &config.cors {
        cors.mark(&headers, response.headers_mut());
    }
    headers.clear();
    client.spare_headers.set(headers);
    Ok(response.map(|content| ResponseBody::new(content, busy)))
}

impl<'c> Exchange<'c> {
    async fn pass(
        &mut self,
        mut body: RequestBody,
        states_length: bool,
    ) -> Result<Response<Content>, Denial> {
        let (client, config) = (self.client, self.config);
        if !client.place.is_within_limit() {
            return Err(Reason::Unavailable
                .because("there are too many connections")
                .caused_by("limits.connections is reached"));
        }
        framing::check(&self.head, states_length, &config.limits)?;
        framing::normalise(&mut self.head)?;
        if client.port == Port::ForwardAuth {
            return Box::pin(self.tell_other_proxy(body)).await;
        }
        if let Some(response) = config.cors.as_ref().and_then(|cors| cors.preflight(&self.head)) {
            return Ok(response.map(|()| Content::Ours(Bytes::new())));
        }
        let (permit, mut charge) =
            self.admit(&mut body).await.or_else(|denial| self.waive(denial))?;
        let result = forward(client, config, &permit, &mut charge, &mut self.head, body).await;
        if let (Err(_), Some(charge)) = (&result, charge) {
            charge.settle().await;
        }
        result
    }

    async fn tell_other_proxy(
        &mut self,
        mut body: RequestBody,
    ) -> Result<Response<Content>, Denial> {
        if !forward_auth::adopt(&mut self.head)? {
            body = RequestBody::Whole(Bytes::new());
        }
        let (permit, mut charge) =
            self.admit(&mut body).await.or_else(|denial| self.waive(denial))?;
        charge.iter_mut().for_each(|charge| charge.set_delivered(true));
        Ok(forward_auth::allow(&permit).map(Content::Ours))
    }

    async fn admit(
        &mut self,
        body: &mut RequestBody,
    ) -> Result<(Permit<'c>, Option<Charge<'c>>), Denial> {
        let (sidecar, config) = (&self.client.worker.sidecar, self.config);
        let failures = config.limits.failed_verifications;
        let throttled_for = failures.and_then(|quota| sidecar.throttle.wait(self.address, quota));
        let judge = Judge { throttled_for, ..sidecar.judge(config) };
        let mut verdict = judge.decide(&self.head, body, &mut self.findings).await;
        if verdict.is_err() && Box::pin(config.trust.has_newer_keys(&verdict)).await {
            verdict = Box::pin(judge.decide(&self.head, body, &mut self.findings)).await;
        }
        if let Some(quota) = failures.filter(|_| verdict.is_err() && self.findings.failed_to_verify)
        {
            sidecar.throttle.note_failure(self.address, quota);
        }
        let permit = verdict?;
        let charge = sidecar.budgets.charge_for(&permit, self.address).await?;
        Ok((permit, charge))
    }

    fn waive(&mut self, denial: Denial) -> Result<(Permit<'c>, Option<Charge<'c>>), Denial> {
        let sidecar = &self.client.worker.sidecar;
        let Some(permit) = sidecar.judge(self.config).waive(&self.head, &self.findings) else {
            return Err(denial);
        };
        let request_id = refusal::request_id(&self.head.headers);
        sidecar.refusals.record(
            "would be refused",
            &denial,
            &self.findings,
            self.address,
            &request_id,
        );
        self.waived = Some(denial.reason);
        Ok((permit, None))
    }

    fn refuse(&self, denial: &Denial) -> Response<Bytes> {
        let (head, route) = (&self.head, self.findings.route);
        let request_id = refusal::request_id(&head.headers);
        self.client.worker.sidecar.refusals.record(
            "refused",
            denial,
            &self.findings,
            self.address,
            &request_id,
        );
        if self.client.port == Port::Traffic {
            return refusal::for_client(head, route, denial, &request_id);
        }
        // Never gRPC's form: its 200 would tell the other proxy to go ahead.
        let mut response = Dialect::of(head, route).respond(denial, &request_id);
        forward_auth::adapt_refusal(&head.headers, &mut response);
        response
    }
}
