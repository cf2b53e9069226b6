//! The admin port: health, metrics, revocation, introspection and status.

pub mod revoke_request;

use std::sync::Arc;

use bytes::Bytes;
use http::header::{ALLOW, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::spawn_blocking;
use tracing::{error, info};

use self::revoke_request::RevokeRequest;
use super::Sidecar;
use super::gauges;
use crate::audit::query::Query;
use crate::audit::{self, Event, EventClass, Kind};
use crate::budget::Demand;
use crate::policy::Findings;
use crate::probe::{self, Prober};
use crate::proxy::Phase;
use crate::support::net::{self, Ends, json_reply, reply};
use crate::support::store::StoreError;
use crate::support::text::shortened;
use crate::support::time::Moment;
use crate::telemetry::metrics;
use crate::token::pasted;

const LARGEST_PAGE: u32 = 1000;

struct Failure {
    status: StatusCode,
    error: &'static str,
    message: String,
}

type Outcome = Result<Response<Bytes>, Failure>;

pub async fn serve(sidecar: Arc<Sidecar>, listener: TcpListener) {
    net::serve(listener, move |request| {
        let sidecar = Arc::clone(&sidecar);
        async move { answer(&sidecar, request).await.unwrap_or_else(Failure::into_response) }
    })
    .await;
}

async fn answer(sidecar: &Arc<Sidecar>, request: Request<Incoming>) -> Outcome {
    let (head, body) = request.into_parts();
    let path = head.uri.path();
    if path.starts_with("/v1/") && !sidecar.admin_token.lock().is_presented(&head.headers) {
        sidecar.service.audit.record_or_count(
            EventClass::AdminPort,
            (Kind::AdminRefused, "unauthorized"),
            || {
                let event = Event::new(Kind::AdminRefused, audit::Outcome::Denied);
                event.value("client", Ends::of(&head).client).text("path", &*shortened(path))
            },
        );
        let message = "send the admin token as Authorization: Bearer";
        return Err(Failure::new(StatusCode::UNAUTHORIZED, "unauthorized", message));
    }
    let takes = match path {
        "/v1/revoke" | "/v1/introspect" | "/v1/reload" => Method::POST,
        _ => Method::GET,
    };
    if head.method != takes && (head.method != Method::HEAD || takes != Method::GET) {
        let message = format!("use {takes} here");
        let mut response =
            Failure::new(StatusCode::METHOD_NOT_ALLOWED, "bad_request", message).into_response();
        if let Ok(allowed) = HeaderValue::from_str(takes.as_str()) {
            response.headers_mut().insert(ALLOW, allowed);
        }
        return Ok(response);
    }
    let text = |status, text: &'static str| reply(status, "text/plain", text);
    let config = Arc::clone(&sidecar.config());
    let is_asked = |prober: &&Prober| path.strip_prefix(probe::PATH) == Some(&prober.probe.name);
    if let Some(prober) = config.probes.iter().find(is_asked) {
        return Ok(if prober.passes(Ends::of(&head).server).await {
            text(StatusCode::OK, "ok\n")
        } else {
            text(StatusCode::SERVICE_UNAVAILABLE, "failing\n")
        });
    }
    Ok(match path {
        "/healthz" => text(StatusCode::OK, "ok\n"),
        "/readyz" | "/startupz" => match sidecar.phase() {
            Phase::CatchingUp => text(StatusCode::SERVICE_UNAVAILABLE, "catching up\n"),
            Phase::Ready if path == "/readyz" && sidecar.service.revocations.set().is_stale() => {
                text(StatusCode::SERVICE_UNAVAILABLE, "stale\n")
            }
            Phase::Ready => text(StatusCode::OK, "ready\n"),
            Phase::Draining => text(StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
        },
        "/metrics" => {
            metrics::reply(&gauges::registry(&sidecar.metrics, &sidecar.status()), &head.headers)
        }
        "/v1/status" => json_reply(StatusCode::OK, &sidecar.status()),
        "/v1/revoke" => revoke(sidecar, read(body).await?).await?,
        "/v1/reload" => {
            let reloaded = sidecar.reload().await;
            json_reply(
                StatusCode::OK,
                &json!({"reloaded": true, "needs_restart": reloaded.map_err(Failure::bad_request)?}),
            )
        }
        "/v1/revocations" => list(sidecar, head.uri.query().unwrap_or_default()).await?,
        "/v1/audit/events" => search_audit(sidecar, head.uri.query().unwrap_or_default()).await?,
        "/v1/introspect" => introspect(sidecar, read(body).await?).await?,
        _ => {
            return Err(Failure::new(
                StatusCode::NOT_FOUND,
                "not_found",
                "the admin port has no such route",
            ));
        }
    })
}

async fn revoke(sidecar: &Sidecar, request: RevokeRequest) -> Outcome {
    let revocation = request.revocation(sidecar, Moment::now()).map_err(Failure::bad_request)?;
    let level = revocation.level;
    let target = revocation.target.clone();
    let reach = revocation.reach.clone();
    let is_new = sidecar.service.revocations.apply(revocation);
    if let Err(error) = sidecar.service.revocations.save().await {
        error!(%error, kind = level.name(), revoked = target, "a revocation is in force but not on disk");
        let message =
            format!("the revocation is in force, but a restart now would lose it: {error}");
        return Err(Failure { message, ..error.into() });
    }
    if is_new {
        sidecar.service.audit.flush().await;
        info!(kind = level.name(), revoked = target, %reach, "revoked on the admin port");
    }
    let is_audited = sidecar.service.audit.report().error.is_none();
    let body = json!({"revoked": true, "new": is_new, "audited": is_audited, "level": level, "target": target, "reach": reach});
    Ok(json_reply(StatusCode::OK, &body))
}

async fn list(sidecar: &Sidecar, query: &str) -> Outcome {
    let mut after = 0;
    let mut limit = 100;
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=').map(|(name, value)| (name, value.parse::<u32>())) {
            Some(("after", Ok(position))) => after = position.into(),
            Some(("limit", Ok(count @ 1..))) => limit = count.min(LARGEST_PAGE),
            _ => {
                return Err(Failure::bad_request(
                    "the parameters are `after` and `limit`, both whole numbers",
                ));
            }
        }
    }
    let mut rows = sidecar.service.revocations.page(after, limit + 1).await?;
    let has_more = rows.len() > limit as usize;
    rows.truncate(limit as usize);
    let next = rows.last().map(|(position, _)| *position).filter(|_| has_more);
    let revocations: Vec<_> = rows.into_iter().map(|(_, revocation)| revocation).collect();
    Ok(json_reply(StatusCode::OK, &json!({"revocations": revocations, "next": next})))
}

async fn search_audit(sidecar: &Sidecar, query: &str) -> Outcome {
    let query = Query::from_url(query).map_err(Failure::bad_request)?;
    sidecar.service.audit.flush().await;
    let folder = sidecar.service.audit.folder().clone();
    let page = spawn_blocking(move || query.page(&folder)).await.map_err(Failure::unavailable)?;
    Ok(json_reply(StatusCode::OK, &page.map_err(Failure::unavailable)?))
}

#[derive(Deserialize)]
struct Introspection {
    token: String,
}

async fn introspect(sidecar: &Sidecar, Introspection { token }: Introspection) -> Outcome {
    let token = pasted::token_text(&token);
    let mut findings = Findings::default();
    let config = Arc::clone(&sidecar.config());
    let judge = sidecar.proxy.judge(&config.proxy);
    let mut identify = || judge.identify(token.as_bytes(), |_| true, &mut findings).map(drop);
    let mut verdict = identify();
    if config.proxy.key_sources.has_newer_keys(&verdict).await {
        verdict = identify();
    }
    let mut body = json!({"active": false});
    if let Some(caller) = &findings.caller {
        let demand = Demand::of_token(caller);
        let used = sidecar.budgets.used(&demand).await.map_err(Failure::unavailable)?;
        verdict = verdict.and_then(|()| demand.check_possible(used.total));
        body["issuer"] = json!(caller.issuer().name);
        body["format"] = caller.issuer().format.name.into();
        body["signer"] = json!(caller.signer());
        body["claims"] = json!(caller.claims());
        body["remaining"] = json!({
            "calls_this_minute": demand.per_minute.map(|limit| limit.saturating_sub(used.this_minute)),
            "calls_total": demand.total.map(|total| total.saturating_sub(used.total)),
        });
    }
    body["active"] = verdict.is_ok().into();
    body["reason"] =
        verdict.as_ref().err().map_or(Value::Null, |denial| denial.reason.name().into());
    body["message"] = verdict.err().map_or(Value::Null, |denial| json!(denial.message));
    Ok(json_reply(StatusCode::OK, &body))
}

async fn read<T: DeserializeOwned>(body: Incoming) -> Result<T, Failure> {
    let body = net::read_body(body, net::USUAL_BODY).await.map_err(Failure::bad_request)?;
    net::parse_json(&body).map_err(Failure::bad_request)
}

impl Failure {
    fn new(status: StatusCode, error: &'static str, message: impl std::fmt::Display) -> Self {
        Self { status, error, message: format!("{message:#}") }
    }

    fn bad_request(message: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }

    fn unavailable(message: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", message)
    }

    fn into_response(self) -> Response<Bytes> {
        let mut response =
            json_reply(self.status, &json!({"error": self.error, "message": self.message}));
        if self.status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::unavailable(error)
    }
}
