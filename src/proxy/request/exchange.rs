//! What is known of one request, and how that reaches the log, the audit, the metrics and a trace.

use std::cell::OnceCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use http::StatusCode;
use http::header::HOST;
use http::request::Parts;
use tokio::time::Instant;
use tracing::{info, warn};

use super::client::Client;
use super::resource_metadata::Asked;
use super::settings::Settings;
use super::shared::Proxy;
use super::worker::LocalSettings;
use crate::audit::{self, Event, EventClass, Kind};
use crate::denial::TokenRecord;
use crate::denial::{Denial, Reason};
use crate::policy::Findings;
use crate::proxy::transfer::open_requests::OpenRequest;
use crate::proxy::transfer::progress::{Progress, Timeouts};
use crate::support::text::{shortened, shortened_path};
use crate::telemetry::metrics::Outcome;
use crate::telemetry::trace::{Parent, Span};

/// Reports when dropped, so that a request counts even if its client does not wait for the reply.
pub struct Exchange<'c> {
    pub client: &'c Rc<Client>,
    pub config: &'c Settings,
    /// Where a configuration that arrives during the decision is kept.
    newer_config: &'c OnceCell<LocalSettings>,
    pub head: &'c mut Parts,
    pub open: Rc<OpenRequest>,
    pub address: IpAddr,
    pub findings: Findings<'c>,
    pub status: Option<StatusCode>,
    /// The reply may hold an MCP list.
    pub may_get_list: bool,
    outcome: Option<Outcome>,
    began: Instant,
    forwarded: Option<Instant>,
    span: Option<Box<Span>>,
}

impl<'c> Exchange<'c> {
    pub fn begin(
        client: &'c Rc<Client>,
        config: &'c Settings,
        newer_config: &'c OnceCell<LocalSettings>,
        head: &'c mut Parts,
        began: Instant,
    ) -> Self {
        let id = client.worker.request_ids.of(&head.headers);
        let progress = Progress::new(Timeouts::new(&config.limits), began);
        Self {
            client,
            config,
            newer_config,
            open: client.worker.open_requests.open(Rc::clone(&client.connection), id, progress),
            address: config.trusted_proxies.client(client.peer, &head.headers),
            findings: Findings::default(),
            status: None,
            may_get_list: false,
            outcome: None,
            began,
            forwarded: None,
            span: config.traces.as_ref().and_then(|traces| traces.begin(&mut head.headers)),
            head,
        }
    }

    pub fn id(&self) -> &str {
        self.open.id.to_str().unwrap_or_default()
    }

    pub fn for_metadata(&self) -> Asked<'_> {
        Asked { head: self.head, policy: &self.config.policy, is_secure: self.client.is_secure }
    }

    /// True if there has been a reload since the request began, and so it must be judged afresh.
    pub fn adopt_newer_config(&mut self) -> bool {
        let current = self.client.worker.config();
        if current.policy.serial == self.config.policy.serial {
            return false;
        }
        self.config = self.newer_config.get_or_init(|| current);
        self.findings = Findings::default();
        true
    }

    pub async fn while_allowed<T>(
        &self,
        work: impl Future<Output = T> + Unpin,
    ) -> Result<T, Denial> {
        self.client.worker.while_allowed(&self.open, work).await
    }

    pub fn note_allowed(&mut self) {
        self.outcome = Some(Outcome::Allowed);
        if self.config.audits_allowed {
            let event = self
                .event(Kind::RequestAllowed, audit::Outcome::Allowed)
                .token(self.token().as_ref());
            self.client.worker.proxy.audit.record_request(event);
        }
    }

    pub fn note_forwarded(&mut self) -> Instant {
        *self.forwarded.insert(Instant::now())
    }

    pub fn note_waived(&mut self, denial: &Denial) {
        self.outcome = Some(Outcome::Waived(denial.reason));
        self.record("would be refused", audit::Outcome::Shadow, denial);
    }

    pub fn note_refused(&mut self, denial: &Denial) {
        if !matches!(self.outcome, Some(Outcome::Waived(_))) {
            self.outcome = Some(Outcome::Refused(denial.reason));
        }
        self.record("refused", audit::Outcome::Denied, denial);
    }

    #[cold]
    fn record(&self, what: &str, outcome: audit::Outcome, denial: &Denial) {
        let proxy = &self.client.worker.proxy;
        let token = self.token();
        let token = token.as_ref().or(denial.token.as_ref());
        let (kind, outcome) = match denial.reason {
            Reason::UpstreamUnreachable | Reason::UpstreamTimeout => {
                (Kind::UpstreamFailed, audit::Outcome::Failure)
            }
            Reason::RateLimited | Reason::TokenSpent => (Kind::BudgetExhausted, outcome),
            _ => (Kind::RequestRefused, outcome),
        };
        let class = match token {
            _ if kind == Kind::UpstreamFailed => EventClass::UpstreamFailures,
            Some(token) => EventClass::Caller(&token.subject),
            None => EventClass::Unauthenticated,
        };
        let event = || self.event(kind, outcome).token(token).denial(denial);
        if self.config.audits_allowed && outcome == audit::Outcome::Shadow {
            // It was forwarded, so it belongs in a record of all that was.
            proxy.audit.record_request(event());
        } else {
            proxy.audit.record_or_count(class, (kind, denial.reason.name()), event);
        }
        if !proxy.refusals.admits() {
            return;
        }
        macro_rules! log {
            ($level:ident) => {
                $level!(
                    reason = denial.reason.name(),
                    detail = &*denial.message,
                    cause = denial.for_operator(),
                    route = self.route(),
                    tool = self.tool(),
                    issuer = token.map(|token| &*token.issuer),
                    subject = token.map(|token| &*token.subject),
                    token_id = token.map(|token| &*token.id),
                    client = %self.address,
                    request_id = self.id(),
                    trace_id = self.trace_id(),
                    "{what}"
                )
            };
        }
        if denial.cause.is_some() { log!(warn) } else { log!(info) }
    }

    #[inline(never)]
    fn event(&self, kind: Kind, outcome: audit::Outcome) -> Event {
        let client = if self.address == self.client.peer {
            self.client.peer_text.to_str().unwrap_or_default().into()
        } else {
            std::borrow::Cow::from(self.address.to_string())
        };
        let is_trial = outcome == audit::Outcome::Shadow
            || self.findings.route.is_some_and(|it| it.rule.shadow);
        let path = self.head.uri.path();
        let event = Event::new(kind, outcome)
            .text("request_id", self.id())
            .text("client", &*client)
            .text("method", &*shortened(self.head.method.as_str()))
            .text("path", &*if is_trial { shortened_path(path).into() } else { shortened(path) })
            .text("route", self.route())
            .text("mcp_method", self.mcp_method())
            .text("tool", self.tool());
        if is_trial { self.with_facts_to_judge_again(event) } else { event }
    }

    /// What `capgate suggest` needs to try another policy on this request.
    #[cold]
    fn with_facts_to_judge_again(&self, event: Event) -> Event {
        let host = self.head.headers.get(HOST).and_then(|host| host.to_str().ok());
        let host = host.filter(|host| !host.contains('@'));
        let scopes = self.findings.caller.as_ref().map(|caller| caller.claims().scopes.join(" "));
        event
            .text("host", host.map(shortened).as_deref())
            .text("scopes", scopes.as_deref())
            .text("token_refusal", self.findings.token_refusal.map(Reason::name))
    }

    fn mcp_method(&self) -> Option<&str> {
        self.findings.mcp.as_ref()?.method.as_deref()
    }

    fn tool(&self) -> Option<&str> {
        self.findings.mcp.as_ref()?.tool.as_deref()
    }

    fn token(&self) -> Option<TokenRecord> {
        self.findings.caller.as_ref().map(|caller| caller.record())
    }

    fn route(&self) -> Option<&str> {
        self.findings.route.map(|route| &*route.name)
    }

    fn trace_id(&self) -> Option<String> {
        let passed_on = || Parent::of(&self.head.headers).map(|parent| parent.trace_id);
        self.span.as_ref().map(|span| span.trace_id).or_else(passed_on).map(hex::encode)
    }

    #[cold]
    fn log_and_trace(&self, ended: Instant) {
        let token = self.token();
        let token = token.as_ref();
        let status = self.status.map(u16::from);
        let method = shortened(self.head.method.as_str());
        let path = shortened(self.head.uri.path());
        let issuer = token.map(|token| &*token.issuer);
        let subject = token.map(|token| &*token.subject);
        let token_id = token.map(|token| &*token.id);
        let reason = self.outcome.map(Outcome::name);
        if self.config.access_log {
            info!(
                method = &*method,
                path = &*path,
                status,
                reason,
                milliseconds = (ended - self.began).as_micros() as f64 / 1e3,
                route = self.route(),
                mcp_method = self.mcp_method(),
                tool = self.tool(),
                issuer,
                subject,
                token_id,
                client = %self.address,
                request_id = self.id(),
                trace_id = self.trace_id(),
                "request"
            );
        }
        if let Some((span, traces)) = self.span.as_ref().zip(self.config.traces.as_ref()) {
            let attributes = [
                ("http.request.method", Some(&*method)),
                ("http.route", self.findings.route.map(|route| &*route.path)),
                ("url.path", Some(&*path)),
                ("client.address", Some(&*self.address.to_string())),
                ("mcp.method.name", self.mcp_method()),
                ("gen_ai.tool.name", self.tool()),
                ("capgate.request_id", Some(self.id())),
                ("capgate.reason", reason),
                ("capgate.issuer", issuer),
                ("capgate.subject", subject),
                ("capgate.token_id", token_id),
            ];
            traces.end(span, self.route().unwrap_or("no route"), status, &attributes);
        }
    }
}

/// Records a request that hyper refused itself, because it could not parse the head.
#[cold]
pub fn note_unparsed(client: &Client, error: &hyper::Error) {
    let reason =
        if error.is_parse_too_large() { Reason::HeadersTooLarge } else { Reason::BadRequest };
    let worker = &client.worker;
    // hyper has no API for the kind of parse error, so match on its message.
    let denial = match error.to_string() {
        why if why == "invalid URI" => reason.because(
            "the request target has a character that must be percent-encoded, such as \", < or >",
        ),
        why => reason.because(why),
    };
    let Proxy { audit, metrics, refusals, .. } = &*worker.proxy;
    audit.record_or_count(
        EventClass::Unauthenticated,
        (Kind::RequestRefused, reason.name()),
        || {
            Event::new(Kind::RequestRefused, audit::Outcome::Denied)
                .value("client", client.peer)
                .denial(&denial)
        },
    );
    worker.counters.count(
        metrics,
        &Findings::default(),
        Outcome::Refused(reason),
        Duration::ZERO,
        None,
    );
    if refusals.admits() {
        info!(reason = reason.name(), detail = &*denial.message, client = %client.peer, "refused");
    }
}

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        let worker = &self.client.worker;
        let ended = Instant::now();
        if let Some(outcome) = self.outcome {
            let added = self.forwarded.unwrap_or(ended) - self.began;
            let upstream = self.forwarded.map(|forwarded| ended - forwarded);
            worker.counters.count(&worker.proxy.metrics, &self.findings, outcome, added, upstream);
        }
        if self.config.access_log || self.span.is_some() {
            self.log_and_trace(ended);
        }
        self.head.headers.clear();
        self.client.spare_headers.set(std::mem::take(&mut self.head.headers));
    }
}
