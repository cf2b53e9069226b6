//! Leads a request through its steps: decide, charge, and forward or refuse.

use std::cell::OnceCell;
use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::CONNECTION;
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::Incoming;

use super::client::{Client, Port};
use super::exchange::Exchange;
use super::forward::forward;
use super::response_body::{Content, ResponseBody};
use super::settings::Settings;
use super::worker::Worker;
use super::{forward_auth, framing, logout, mcp, refusal, request_id};
use crate::budget::network_of;
use crate::budget::share::Owner;
use crate::budget_store::Charge;
use crate::denial::{Denial, Reason};
use crate::policy::body::BodySource;
use crate::policy::route::Route;
use crate::policy::{Admission, Judge, Permit};
use crate::proxy::transfer::open_requests::OpenRequest;
use crate::proxy::transfer::request_body::RequestBody;
use crate::proxy::wire::ScannedHead;
use crate::token::Issuer;
use crate::trust::Caller;

pub async fn answer(
    client: Rc<Client>,
    request: Request<Incoming>,
) -> Result<Response<ResponseBody>, Infallible> {
    let (transfer, began) = client.connection.begin_request();
    let config = client.worker.config();
    let newer_config = OnceCell::new();
    let (mut head, incoming) = request.into_parts();
    let mut exchange = Exchange::begin(&client, &config, &newer_config, &mut head, began);
    let body = RequestBody::new(incoming, &exchange.open);

    let result = exchange.pass(body, client.connection.splicer.take_scanned()).await;
    let mut response = result.unwrap_or_else(|denial| exchange.refuse(&denial).map(Content::Ours));
    exchange.status = Some(response.status());
    request_id::add_to_reply(response.headers_mut(), &exchange.open.id);
    if let Some(cors) = &config.cors {
        cors.mark(&exchange.head.headers, response.headers_mut());
    }
    close_if_due(&client, &mut response);
    let open = Rc::clone(&exchange.open);
    Ok(response.map(|content| ResponseBody::new(content, exchange.head.version, open, transfer)))
}

fn close_if_due(client: &Client, response: &mut Response<Content>) {
    let mut connection = client.connection.state();
    if client.worker.proxy.is_shedding_connections() {
        connection.take_no_more_requests();
    }
    if connection.should_close_after_reply() && response.status() != StatusCode::SWITCHING_PROTOCOLS
    {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
}

/// A request's body, for a decision that asks for it.
struct JudgedBody<'a> {
    body: &'a mut RequestBody,
    head: &'a Parts,
    config: &'a Settings,
    worker: &'a Worker,
    open: &'a OpenRequest,
    address: IpAddr,
    /// The caller's budget refused the request, so the body was not read.
    is_refused_by_budget: bool,
}

impl BodySource for JudgedBody<'_> {
    async fn read(
        &mut self,
        limit: usize,
        route: &Route,
        caller: Option<&Arc<Caller>>,
    ) -> Result<Bytes, Denial> {
        let proxy = &self.worker.proxy;
        let admission =
            caller.map(|it| Admission::pending(&self.config.policy, self.head, route, it));
        self.open.admission.replace(admission);
        let owner =
            caller.map_or_else(|| Owner::address(network_of(self.address)), |it| it.owner());
        let reading = Box::pin(async {
            // An MCP message may be one that a spent token can still send.
            if let Some(caller) = caller.filter(|_| self.body.is_arriving() && !route.is_mcp()) {
                let available = proxy.budgets.check_available(route, caller).await;
                self.is_refused_by_budget = available.is_err();
                available?;
            }
            self.body.read_whole(proxy.inspected.begin(owner, limit), &self.config.limits).await
        });
        self.worker.while_allowed(self.open, reading).await?
    }
}

impl<'c> Exchange<'c> {
    async fn pass(
        &mut self,
        mut body: RequestBody,
        seen: ScannedHead,
    ) -> Result<Response<Content>, Denial> {
        let client = self.client;
        let config = self.config;
        if !client.is_within_limit {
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
        if let Some(receiver) =
            config.event_receivers.iter().find(|it| it.path == self.head.uri.path())
        {
            return Ok(Box::pin(logout::answer(self, receiver.kind, body))
                .await
                .map(Content::Ours));
        }
        if let Some(response) = self.for_metadata().answer() {
            self.note_allowed();
            return Ok(response.map(Content::Ours));
        }
        if let Some(certificate) = client.certificate.get() {
            self.head.extensions.insert(certificate);
        }
        let (permit, mut charge) = self.authorize(&mut body).await?;
        let is_mcp = permit.route().is_mcp();
        if is_mcp {
            mcp::prepare(self, &permit);
        }
        let result = match forward(self, &permit, &mut charge, body, seen.header_case).await {
            Ok(response) if is_mcp => Box::pin(mcp::relay(self, &permit, response)).await,
            result => result,
        };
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
        if let Err(denial) = self.client.worker.check_has_memory() {
            self.client.connection.state().take_no_more_requests();
            return Err(denial);
        }
        match self.admit(body).await {
            // Shadow mode must not forward a truncated body: the upstream would take it for the
            // whole.
            Err(denial) if body.is_broken() || self.open.is_cut() => Err(denial),
            Err(denial) => self.waive(denial).await,
            admitted => admitted,
        }
    }

    async fn admit(
        &mut self,
        body: &mut RequestBody,
    ) -> Result<(Permit<'c>, Option<Charge<'c>>), Denial> {
        let proxy = &self.client.worker.proxy;
        let failures = self.config.limits.failed_verifications;
        let throttled_for =
            failures.and_then(|quota| proxy.throttle.wait(network_of(self.address), quota));
        let mut verdict = self.decide(body, throttled_for).await;
        if verdict.is_err() {
            verdict = Box::pin(self.ask_issuer(verdict, body, throttled_for)).await;
        }
        // A caller could send its body slowly to stay under old rules, so decide again after a
        // reload.
        if !self.open.is_cut() && self.adopt_newer_config() {
            verdict = Box::pin(self.decide(body, throttled_for)).await;
            verdict = Box::pin(self.ask_issuer(verdict, body, throttled_for)).await;
        }
        if let Some(quota) = failures.filter(|_| verdict.is_err() && self.findings.failed_to_verify)
        {
            proxy.throttle.note_failure(network_of(self.address), quota);
        }
        let permit = verdict?;
        self.keep_under_review(&permit);
        if permit.mcp().is_some() {
            Box::pin(mcp::open_session(self, &permit)).await?;
        }
        let charging = proxy.budgets.charge_for(&permit, self.address);
        let charge = self.while_allowed(pin!(charging)).await??;
        self.note_allowed();
        Ok((permit, charge))
    }

    /// Decides again if the token's issuer had a key or an answer that was missing.
    async fn ask_issuer(
        &mut self,
        mut verdict: Result<Permit<'c>, Denial>,
        body: &mut RequestBody,
        throttled_for: Option<Duration>,
    ) -> Result<Permit<'c>, Denial> {
        if self.config.key_sources.learn_more(&mut verdict, Some(network_of(self.address))).await {
            return self.decide(body, throttled_for).await;
        }
        verdict
    }

    async fn decide(
        &mut self,
        body: &mut RequestBody,
        throttled_for: Option<Duration>,
    ) -> Result<Permit<'c>, Denial> {
        let worker = &self.client.worker;
        let judge = Judge { throttled_for, ..worker.proxy.judge(self.config) };
        let mut body = JudgedBody {
            body,
            head: self.head,
            config: self.config,
            worker,
            open: &self.open,
            address: self.address,
            is_refused_by_budget: false,
        };
        let verdict = judge.decide(self.head, &mut body, &mut self.findings).await;
        if body.is_refused_by_budget {
            // Count it like any other call that a budget refuses, though its scope was not judged.
            self.findings.scope_match = Some(true);
        }
        verdict
    }

    fn keep_under_review(&self, permit: &Permit) {
        let admission = Admission::of(&self.config.policy, self.head, permit, &self.findings);
        self.open.admission.replace(Some(admission));
    }

    async fn waive(&mut self, denial: Denial) -> Result<(Permit<'c>, Option<Charge<'c>>), Denial> {
        let proxy = &self.client.worker.proxy;
        let Some(permit) = proxy.judge(self.config).waive(self.head, &self.findings) else {
            return Err(denial);
        };
        if denial.reason == Reason::NoRoute {
            Box::pin(self.learn_who_calls(permit.route())).await;
        }
        self.note_waived(&denial);
        self.keep_under_review(&permit);
        Ok((permit, None))
    }

    /// A request with no route is refused before its token is read, but a draft policy needs to know.
    async fn learn_who_calls(&mut self, route: &Route) {
        let Ok(Some(credential)) = route.rule.places.find(self.head) else { return };
        // A provider that is kept to certain routes must not be sent the tokens of other requests.
        let routes = self.config.policy.router.routes();
        let may_ask = |issuer: &Issuer| {
            !issuer.is_opaque()
                || !routes.iter().any(|it| it.rule.issuers.is_some() && it.rule.accepts(issuer))
        };
        let (proxy, client) = (&self.client.worker.proxy, Some(network_of(self.address)));
        let verdict = proxy
            .identify(self.config, &credential.token, may_ask, client, &mut self.findings)
            .await;
        self.findings.token_refusal = verdict.err().map(|denial| denial.reason);
    }

    #[cold]
    fn refuse(&mut self, denial: &Denial) -> Response<Bytes> {
        self.open.begin_refusal();
        self.note_refused(denial);
        if self.client.port == Port::Traffic {
            return refusal::for_client(self, denial);
        }
        forward_auth::refuse(self, denial)
    }
}
