//! The way of one request: decide, charge, and forward or answer.

use std::convert::Infallible;
use std::rc::Rc;

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;

use super::connection::Client;
use super::exchange::Exchange;
use super::forward::forward;
use super::head::Seen;
use super::listener::Port;
use super::request_body::RequestBody;
use super::response_body::{Content, ResponseBody};
use super::{forward_auth, framing, refusal, request_id};
use crate::budget::{Charge, network_of};
use crate::denial::{Denial, Reason};
use crate::policy::{Judge, Permit};

pub async fn answer(
    client: Rc<Client>,
    request: Request<Incoming>,
) -> Result<Response<ResponseBody>, Infallible> {
    let (busy, began) = client.activity.begin_request();
    let config = client.worker.config();
    let (mut head, incoming) = request.into_parts();
    let body = RequestBody::new(incoming, &client);
    let mut exchange = Exchange::begin(&client, &config, &mut head, began);

    let result = exchange.pass(body, client.activity.heads.take_seen()).await;
    let mut response = result.unwrap_or_else(|denial| exchange.refuse(&denial).map(Content::Ours));
    exchange.status = Some(response.status());
    request_id::add_to_reply(response.headers_mut(), &exchange.id);
    if let Some(cors) = &config.cors {
        cors.mark(&exchange.head.headers, response.headers_mut());
    }
    Ok(response.map(|content| ResponseBody::new(content, busy)))
}

impl<'c> Exchange<'c> {
    async fn pass(
        &mut self,
        mut body: RequestBody,
        seen: Seen,
    ) -> Result<Response<Content>, Denial> {
        let (client, config) = (self.client, self.config);
        if !client.place.is_within_limit() {
            return Err(Reason::Unavailable
                .because("there are too many connections")
                .caused_by("limits.connections is reached"));
        }
        framing::check(self.head, seen.is_framed_twice, &config.limits)?;
        if client.port == Port::ForwardAuth {
            return Ok(Box::pin(forward_auth::answer(self, body)).await?.map(Content::Ours));
        }
        framing::normalise(self.head)?;
        if let Some(response) = config.cors.as_ref().and_then(|cors| cors.preflight(self.head)) {
            self.note_allowed();
            return Ok(response.map(|()| Content::Ours(Bytes::new())));
        }
        let (permit, mut charge) = self.authorize(&mut body).await?;
        let result = forward(self, &permit, &mut charge, body, seen.spellings).await;
        if let (Err(_), Some(charge)) = (&result, charge) {
            charge.settle().await;
        }
        result
    }

    /// Decides and charges. In shadow mode, a refused request gets a permit all the same.
    pub async fn authorize(
        &mut self,
        body: &mut RequestBody,
    ) -> Result<(Permit<'c>, Option<Charge<'c>>), Denial> {
        self.admit(body).await.or_else(|denial| self.waive(denial))
    }

    async fn admit(
        &mut self,
        body: &mut RequestBody,
    ) -> Result<(Permit<'c>, Option<Charge<'c>>), Denial> {
        let (sidecar, config) = (&self.client.worker.sidecar, self.config);
        let failures = config.limits.failed_verifications;
        let throttled_for =
            failures.and_then(|quota| sidecar.throttle.wait(network_of(self.address), quota));
        let judge = Judge { throttled_for, ..sidecar.judge(config) };
        let mut verdict = judge.decide(self.head, body, &mut self.findings).await;
        if verdict.is_err() && Box::pin(config.trust.has_newer_keys(&verdict)).await {
            verdict = Box::pin(judge.decide(self.head, body, &mut self.findings)).await;
        }
        if let Some(quota) = failures.filter(|_| verdict.is_err() && self.findings.failed_to_verify)
        {
            sidecar.throttle.note_failure(network_of(self.address), quota);
        }
        let permit = verdict?;
        let charge = sidecar.budgets.charge_for(&permit, self.address).await?;
        self.note_allowed();
        Ok((permit, charge))
    }

    #[cold]
    fn waive(&mut self, denial: Denial) -> Result<(Permit<'c>, Option<Charge<'c>>), Denial> {
        let sidecar = &self.client.worker.sidecar;
        let Some(permit) = sidecar.judge(self.config).waive(self.head, &self.findings) else {
            return Err(denial);
        };
        self.note_waived(&denial);
        Ok((permit, None))
    }

    #[cold]
    fn refuse(&mut self, denial: &Denial) -> Response<Bytes> {
        self.note_refused(denial);
        let (head, route) = (&*self.head, self.findings.route);
        if self.client.port == Port::Traffic {
            return refusal::for_client(head, route, denial, self.id());
        }
        forward_auth::refuse(self, denial)
    }
}
