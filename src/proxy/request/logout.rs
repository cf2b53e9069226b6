//! The paths of the traffic port at which a provider reports that sessions have ended.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Method, Response, StatusCode};
use serde_json::json;
use tokio::time::sleep;
use tracing::{info, warn};

use super::exchange::Exchange;
use super::settings::EventReceiver;
use crate::budget::network_of;
use crate::budget::share::Owner;
use crate::denial::{Denial, Reason};
use crate::proxy::transfer::request_body::RequestBody;
use crate::revocation::logout::{Event, Kind};
use crate::revocation::{Level, Reach, Revocation};
use crate::support::time::Moment;
use crate::token::{Issuer, OTHER_ISS};

const LARGEST_BODY: usize = 32 << 10;

/// Answers as OpenID Connect Back-Channel Logout or RFC 8935 has it.
pub async fn answer(exchange: &mut Exchange<'_>, kind: Kind, body: RequestBody) -> Response<Bytes> {
    let mut response = Response::new(Bytes::new());
    match receive(exchange, kind, body).await {
        Ok(()) => {
            exchange.note_allowed();
            if kind == Kind::SecurityEvent {
                *response.status_mut() = StatusCode::ACCEPTED;
            }
        }
        Err(denial) => {
            exchange.open.begin_refusal();
            exchange.note_refused(&denial);
            response = refusal(kind, &denial);
        }
    }
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

async fn receive(exchange: &Exchange<'_>, kind: Kind, mut body: RequestBody) -> Result<(), Denial> {
    if exchange.head.method != Method::POST {
        return Err(Reason::BadRequest.because("send the event by POST"));
    }
    let proxy = &exchange.client.worker.proxy;
    let memory = proxy.inspected.begin(Owner::address(network_of(exchange.address)), LARGEST_BODY);
    let body =
        exchange.while_allowed(pin!(body.read_whole(memory, &exchange.config.limits))).await??;
    let text = text_in(&body, kind)?;
    let event = Event::parse(&text)?;

    let mut verdict = verify(exchange, kind, &event);
    if let Some(denial) = verdict.as_ref().err().filter(|it| !it.unknown_key_of.is_empty()) {
        let is_fetched = exchange.config.key_sources.fetch_for_event(denial).await;
        verdict = verify(exchange, kind, &event);
        if verdict.is_err() && !is_fetched {
            return Err(Reason::Unavailable.because("the issuer's keys could not be fetched"));
        }
    }
    verdict?;
    let issuers = exchange.config.policy.trust.issuers().iter().filter(|it| event.is_of(it));
    let life = issuers.filter_map(|it| Some(it.max_ttl? + it.clock_skew)).max().unwrap_or_default();
    for revocation in Revocation::all_of(&event, life, Moment::now()) {
        if revocation.proof.is_none() {
            warn!(
                "an event is too long to pass on as a proof, so with operator_keys it ends tokens at this sidecar alone"
            );
        }
        let (kind, revoked) = (revocation.level.name(), revocation.target.clone());
        if proxy.revocations.apply(revocation) {
            info!(kind, revoked, iss = event.iss, "revoked by its provider");
        }
    }
    let unsaved =
        |error| Reason::Unavailable.because("the event could not be stored").caused_by(error);
    proxy.revocations.save().await.map_err(unsaved)?;
    // Wait out the rest of the event's second, so that a login right after it is spared.
    if !event.targets.is_empty() {
        let rest = Moment::from_seconds(event.issued_before()).since(Moment::now());
        sleep(rest.min(Duration::from_secs(1))).await;
    }
    Ok(())
}

fn text_in(body: &[u8], kind: Kind) -> Result<String, Denial> {
    if kind == Kind::SecurityEvent {
        return Ok(String::from_utf8_lossy(body.trim_ascii()).into_owned());
    }
    let mut tokens = form_urlencoded::parse(body).filter(|(name, _)| name == "logout_token");
    match (tokens.next(), tokens.next()) {
        (Some((_, token)), None) => Ok(token.trim().to_owned()),
        _ => Err(Reason::BadRequest.because("send a form with one logout_token")),
    }
}

/// Issuers may share a path. The one that the event names explains a refusal.
fn verify(exchange: &Exchange<'_>, kind: Kind, event: &Event) -> Result<(), Denial> {
    let mut refusal = Reason::BadRequest.because("this path takes the other kind of event");
    let here = exchange.config.event_receivers.iter().filter(|receiver| {
        receiver.path == exchange.head.uri.path() && [receiver.kind, event.kind] == [kind; 2]
    });
    let mut here: Vec<&EventReceiver> = here.collect();
    here.sort_by_key(|receiver| event.is_of(&receiver.issuer));
    for EventReceiver { issuer, audience, .. } in here {
        let checked = event.check_signature(issuer).and_then(|signer| {
            check_not_revoked(exchange, issuer, &signer)?;
            event.check_delivery(issuer, audience, Moment::now())
        });
        match checked {
            Ok(()) => return Ok(()),
            Err(mut denial) => {
                denial.unknown_key_of.append(&mut refusal.unknown_key_of);
                refusal = denial;
            }
        }
    }
    Err(refusal)
}

/// A key is revoked because someone else has it, and they must not be able to log everyone out.
fn check_not_revoked(
    exchange: &Exchange<'_>,
    issuer: &Arc<Issuer>,
    signer: &str,
) -> Result<(), Denial> {
    let counts =
        |reach: &Reach| *reach == Reach::All || *reach == Reach::Issuer(issuer.name.clone());
    if exchange.client.worker.proxy.revocations.set().holds(
        Level::Issuer,
        signer,
        Moment::now(),
        counts,
    ) {
        return Err(Reason::TokenIssuerRevoked.because("the event's signer has been revoked"));
    }
    Ok(())
}

fn refusal(kind: Kind, denial: &Denial) -> Response<Bytes> {
    let code = match denial.reason {
        Reason::TokenAudienceMismatch => "invalid_audience",
        Reason::TokenInvalid if denial.message == OTHER_ISS => "invalid_issuer",
        Reason::TokenInvalid | Reason::TokenSignatureBad | Reason::TokenIssuerRevoked => {
            "invalid_key"
        }
        _ => "invalid_request",
    };
    let body = match kind {
        Kind::Logout => json!({"error": "invalid_request", "error_description": denial.message}),
        Kind::SecurityEvent => json!({"err": code, "description": denial.message}),
    };
    let mut response = Response::new(Bytes::from(format!("{body}\n")));
    // A provider sends an event again after a 503, and never after a 400.
    let is_passing = denial.reason == Reason::Unavailable;
    *response.status_mut() =
        if is_passing { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::BAD_REQUEST };
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}
