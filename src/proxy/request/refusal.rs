//! A denial as the caller receives it, in HearthNet's dialect or the standard one.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderValue, Response, StatusCode};
use serde::Serialize;

use super::grpc;
use crate::denial::{Denial, Reason};
use crate::policy::credential::{Places, has_dpop_scheme};
use crate::policy::dpop;
use crate::policy::route::{Access, Route};

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    HearthNet,
    /// RFC 9457 with RFC 6750.
    Standard,
}

#[derive(Serialize)]
struct Body<'a> {
    error: &'a str,
    reason: &'a str,
    request_id: &'a str,
    #[serde(flatten)]
    rest: Rest<'a>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Rest<'a> {
    HearthNet {
        message: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        retry_after_ms: Option<u64>,
    },
    Standard {
        r#type: &'a str,
        title: Option<&'a str>,
        status: u16,
        detail: &'a str,
    },
}

impl Dialect {
    pub fn of(head: &Parts, route: Option<&Route>) -> Self {
        let is_call =
            route.is_some_and(|route| matches!(route.rule.access, Access::CapabilityCall));
        let usual = Places::default();
        if is_call || route.map_or(&usual, |route| &route.rule.places).has_hearthnet_token(head) {
            Self::HearthNet
        } else {
            Self::Standard
        }
    }

    pub fn status(self, reason: Reason) -> StatusCode {
        let status = match self {
            Self::HearthNet => reason.wire().hearthnet_status,
            Self::Standard => reason.wire().standard_status,
        };
        StatusCode::from_u16(status).unwrap_or(StatusCode::FORBIDDEN)
    }

    fn respond(self, denial: &Denial, request_id: &str) -> Response<Bytes> {
        let wire = denial.reason.wire();
        let status = self.status(denial.reason);
        let wait_ms = denial.retry_after.map(|wait| wait.as_micros().div_ceil(1000).max(1) as u64);
        let (content_type, rest) = match self {
            Self::HearthNet => (
                "application/json",
                Rest::HearthNet { message: &denial.message, retry_after_ms: wait_ms },
            ),
            Self::Standard => {
                let title = status.canonical_reason();
                let status = status.as_u16();
                let detail = &denial.message;
                (
                    "application/problem+json",
                    Rest::Standard { r#type: "about:blank", title, status, detail },
                )
            }
        };
        let mut text = Vec::with_capacity(256);
        let body = Body { error: wire.error, reason: wire.reason, request_id, rest };
        _ = serde_json::to_writer(&mut text, &body);
        text.push(b'\n');
        let mut response = Response::new(Bytes::from(text));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        // Caches may keep a 404 or 410 unasked, and would serve it to callers with good tokens.
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.extend(wait_ms.map(|wait_ms| (RETRY_AFTER, wait_ms.div_ceil(1000).into())));
        response
    }
}

/// A refusal over plain HTTP, with a challenge for each way in which the route takes a token.
pub fn over_http(
    head: &Parts,
    route: Option<&Route>,
    denial: &Denial,
    request_id: &str,
) -> Response<Bytes> {
    let mut response = Dialect::of(head, route).respond(denial, request_id);
    let asks_for_password = response.status() == StatusCode::UNAUTHORIZED
        && route.is_some_and(|route| route.rule.places.basic);
    // Basic comes first, since the clients that need it may read only one challenge.
    let basic = asks_for_password.then_some(r#"Basic realm="capgate", charset="UTF-8""#);
    let wants_dpop = denial.wants_dpop || has_dpop_scheme(&head.headers);
    let challenges =
        basic.map(HeaderValue::from_static).into_iter().chain(challenge(denial, wants_dpop));
    response.headers_mut().extend(challenges.map(|value| (WWW_AUTHENTICATE, value)));
    response
}

/// A refusal in the form that this client can read.
pub fn for_client(
    head: &Parts,
    route: Option<&Route>,
    denial: &Denial,
    request_id: &str,
) -> Response<Bytes> {
    if !grpc::is_call(&head.headers) {
        return over_http(head, route, denial, request_id);
    }
    let mut response = Response::new(Bytes::new());
    *response.headers_mut() = grpc::status(denial);
    response
        .headers_mut()
        .extend(head.headers.get(CONTENT_TYPE).map(|kind| (CONTENT_TYPE, kind.clone())));
    response
}

fn challenge(denial: &Denial, wants_dpop: bool) -> Option<HeaderValue> {
    let error = match denial.reason {
        Reason::TokenMissing => None,
        Reason::TokenScopeInsufficient => Some("insufficient_scope"),
        Reason::BadRequest => Some("invalid_request"),
        Reason::InvalidSignature if denial.wants_dpop => Some("invalid_dpop_proof"),
        reason if reason.wire().standard_status == 401 => Some("invalid_token"),
        _ => return None,
    };
    let mut text = format!(r#"{} realm="capgate""#, if wants_dpop { "DPoP" } else { "Bearer" });
    for (name, value) in [("error", error), ("algs", wants_dpop.then_some(dpop::ALGORITHMS))] {
        if let Some(value) = value {
            text.extend([", ", name, "=\"", value, "\""]);
        }
    }
    text.try_into().ok()
}
