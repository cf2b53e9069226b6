//! The admin port: health, metrics, revocation, introspection and status.

mod failure;
pub mod listing;
mod opaque_target;
pub mod restore_request;
mod revocations;
pub mod revoke_request;
mod tokens;

use std::sync::Arc;

use http::header::ALLOW;
use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::spawn_blocking;

use self::failure::{Failure, Outcome};
use super::Sidecar;
use super::gauges;
use crate::audit::query::Query;
use crate::audit::{self, Event, EventClass, Kind};
use crate::budget::Demand;
use crate::policy::Findings;
use crate::probe::{self, Prober};
use crate::proxy::Phase;
use crate::support::net::{self, Ends, json_reply, reply};
use crate::support::text::shortened;
use crate::telemetry::metrics;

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
        "/v1/revoke" | "/v1/restore" | "/v1/introspect" | "/v1/reload" => Method::POST,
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
        "/prestop" if !config.pre_stop_delay.is_zero() => {
            let proxy = Arc::clone(&sidecar.proxy);
            // A task of its own, so that it ends even if the caller does not wait.
            _ = tokio::spawn(async move { proxy.shed_connections(config.pre_stop_delay).await })
                .await;
            text(StatusCode::OK, "ok\n")
        }
        "/metrics" => {
            metrics::reply(&gauges::registry(&sidecar.metrics, &sidecar.status()), &head.headers)
        }
        "/v1/status" => json_reply(StatusCode::OK, &sidecar.status()),
        "/v1/revoke" => revocations::revoke(sidecar, read(body).await?).await?,
        "/v1/restore" => revocations::restore(sidecar, read(body).await?).await?,
        "/v1/reload" => {
            let reloaded = sidecar.reload().await;
            json_reply(
                StatusCode::OK,
                &json!({"reloaded": true, "needs_restart": reloaded.map_err(Failure::bad_request)?}),
            )
        }
        "/v1/revocations" => {
            revocations::list(sidecar, head.uri.query().unwrap_or_default()).await?
        }
        "/v1/tokens" => tokens::list(sidecar, head.uri.query().unwrap_or_default()).await?,
        "/v1/audit/events" => search_audit(sidecar, head.uri.query().unwrap_or_default()).await?,
        "/v1/introspect" => introspect(sidecar, read(body).await?).await?,
        _ => match path.strip_prefix("/v1/revocations/") {
            Some(id) => revocations::show(sidecar, id).await?,
            None => return Err(Failure::not_found("the admin port has no such route")),
        },
    })
}

async fn search_audit(sidecar: &Sidecar, query: &str) -> Outcome {
    let query = Query::from_url(query).map_err(Failure::bad_request)?;
    sidecar.service.audit.flush().await;
    let folder = sidecar.service.audit.folder().clone();
    let note = query.recording_off(sidecar.config().admin.audits_allowed);
    let page = spawn_blocking(move || query.page(&folder)).await.map_err(Failure::unavailable)?;
    Ok(json_reply(StatusCode::OK, &page.map_err(Failure::unavailable)?.noting_if_empty(note)))
}

#[derive(Deserialize)]
struct Introspection {
    token: String,
}

async fn introspect(sidecar: &Sidecar, Introspection { token }: Introspection) -> Outcome {
    let mut findings = Findings::default();
    let config = Arc::clone(&sidecar.config());
    let token = config.trust().pasted_token(&token);
    let mut verdict = sidecar
        .proxy
        .identify(&config.proxy, token.as_bytes(), |_| true, None, &mut findings)
        .await;
    let mut body = json!({"active": false});
    if let Some(caller) = &findings.caller {
        let demand = Demand::of_token(caller);
        let used = sidecar.budgets.used(&demand).await.map_err(Failure::unavailable)?;
        verdict = verdict.and_then(|()| demand.check_possible(used.total));
        body["issuer"] = json!(caller.issuer().name);
        body["format"] = caller.issuer().format.name.into();
        body["signer"] = json!(caller.signer());
        body["claims"] = json!(caller.claims());
        body["remaining"] = tokens::remaining(&demand, &used);
    }
    body["active"] = verdict.is_ok().into();
    body["reason"] =
        verdict.as_ref().err().map_or(Value::Null, |denial| denial.reason.name().into());
    body["message"] = verdict.err().map_or(Value::Null, |denial| json!(denial.in_full()));
    Ok(json_reply(StatusCode::OK, &body))
}

async fn read<T: DeserializeOwned>(body: Incoming) -> Result<T, Failure> {
    let body = net::read_body(body, net::USUAL_BODY).await.map_err(Failure::bad_request)?;
    net::parse_json(&body).map_err(Failure::bad_request)
}
