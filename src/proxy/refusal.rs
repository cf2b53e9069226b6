//! A denial as the caller receives it, in HearthNet's dialect or the standard one.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use serde_json::json;

use super::grpc;
use crate::denial::{Denial, Reason};
use crate::policy::credential;
use crate::policy::route::{Access, Route};

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    HearthNet,
    /// RFC 9457 with RFC 6750.
    Standard,
}

impl Dialect {
    pub fn of(head: &Parts, route: Option<&Route>) -> Self {
        let is_call =
            route.is_some_and(|route| matches!(route.rule.access, Access::CapabilityCall));
        if is_call || credential::carries_hearthnet_token(head, route) {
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

    pub fn respond(self, denial: &Denial, request_id: &str) -> Response<Bytes> {
        let (wire, status) = (denial.reason.wire(), self.status(denial.reason));
        let wait_ms = denial.retry_after.map(|wait| wait.as_micros().div_ceil(1000).max(1) as u64);
        let mut body =
            json!({"error": wire.error, "reason": wire.reason, "request_id": request_id});
        let content_type = match self {
            Self::HearthNet => {
                body["message"] = json!(denial.message);
                if let Some(wait_ms) = wait_ms {
                    body["retry_after_ms"] = wait_ms.into();
                }
                "application/json"
            }
            Self::Standard => {
                body["type"] = "about:blank".into();
                body["title"] = status.canonical_reason().into();
                body["status"] = status.as_u16().into();
                body["detail"] = json!(denial.message);
                "application/problem+json"
            }
        };
        let mut response = Response::new(Bytes::from(format!("{body}\n")));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        // Caches may keep a 404 or 410 unasked, and would serve it to callers with good tokens.
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.extend(wait_ms.map(|wait_ms| (RETRY_AFTER, wait_ms.div_ceil(1000).into())));
        headers.extend(
            challenge(denial.reason).map(|text| (WWW_AUTHENTICATE, HeaderValue::from_static(text))),
        );
        response
    }
}

/// A refusal in the form that this client can read.
pub fn for_client(
    head: &Parts,
    route: Option<&Route>,
    denial: &Denial,
    request_id: &str,
) -> Response<Bytes> {
    if !grpc::is_call(&head.headers) {
        return Dialect::of(head, route).respond(denial, request_id);
    }
    let mut response = Response::new(Bytes::new());
    *response.headers_mut() = grpc::status(denial);
    response
        .headers_mut()
        .extend(head.headers.get(CONTENT_TYPE).map(|kind| (CONTENT_TYPE, kind.clone())));
    response
}

fn challenge(reason: Reason) -> Option<&'static str> {
    Some(match reason {
        Reason::TokenMissing => r#"Bearer realm="capgate""#,
        Reason::TokenScopeInsufficient => r#"Bearer realm="capgate", error="insufficient_scope""#,
        Reason::BadRequest => r#"Bearer realm="capgate", error="invalid_request""#,
        _ if reason.wire().standard_status == 401 => {
            r#"Bearer realm="capgate", error="invalid_token""#
        }
        _ => return None,
    })
}

/// The caller's own id if it is short and plain, or else a new one.
pub fn request_id(headers: &HeaderMap) -> String {
    static NEXT: LazyLock<AtomicU64> =
        LazyLock::new(|| u64::from_ne_bytes(crate::random::bytes().unwrap_or_default()).into());
    let is_plain = |id: &&str| {
        (1..=64).contains(&id.len())
            && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b))
    };
    let theirs = ["x-hearthnet-request-id", "x-request-id"]
        .into_iter()
        .find_map(|name| headers.get(name)?.to_str().ok().filter(is_plain));
    theirs.map_or_else(|| format!("{:016x}", NEXT.fetch_add(1, Relaxed)), str::to_owned)
}
