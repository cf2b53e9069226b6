//! A denial as the caller receives it, in HearthNet's dialect, MCP's or the standard one.

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderValue, Response, StatusCode};
use serde::Serialize;
use serde_json::{Value, json};

use super::exchange::Exchange;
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
    /// As `Standard`, with a JSON-RPC error as the body.
    Mcp,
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
        if route.is_some_and(Route::is_mcp) {
            return Self::Mcp;
        }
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
            Self::Standard | Self::Mcp => reason.wire().standard_status,
        };
        StatusCode::from_u16(status).unwrap_or(StatusCode::FORBIDDEN)
    }

    fn body(self, exchange: &Exchange, denial: &Denial) -> (&'static str, Vec<u8>) {
        let wire = denial.reason.wire();
        let (content_type, rest) = match self {
            Self::HearthNet => (
                "application/json",
                Rest::HearthNet { message: &denial.message, retry_after_ms: wait_ms(denial) },
            ),
            Self::Standard => {
                let status = self.status(denial.reason);
                let (title, status) = (status.canonical_reason(), status.as_u16());
                let detail = &denial.message;
                (
                    "application/problem+json",
                    Rest::Standard { r#type: "about:blank", title, status, detail },
                )
            }
            Self::Mcp => {
                let id = exchange.findings.mcp.as_ref().map_or(&Value::Null, |it| &it.id);
                return (
                    "application/json",
                    rpc_error(id, denial, exchange.id()).to_string().into(),
                );
            }
        };
        let mut text = Vec::with_capacity(256);
        let body = Body { error: wire.error, reason: wire.reason, request_id: exchange.id(), rest };
        _ = serde_json::to_writer(&mut text, &body);
        (content_type, text)
    }
}

fn wait_ms(denial: &Denial) -> Option<u64> {
    denial.retry_after.map(|wait| wait.as_micros().div_ceil(1000).max(1) as u64)
}

/// Where JSON-RPC has no code for the cause, the HTTP status stands for it.
pub fn rpc_error(id: &Value, denial: &Denial, request_id: &str) -> Value {
    const INVALID_REQUEST: i32 = -32600;
    let usual = match denial.reason {
        Reason::BadRequest => INVALID_REQUEST,
        reason => reason.wire().standard_status.into(),
    };
    let mut data = json!({"reason": denial.reason.name(), "request_id": request_id});
    if let Some(wait_ms) = wait_ms(denial) {
        data["retry_after_ms"] = wait_ms.into();
    }
    let error = json!({"code": denial.rpc_code.unwrap_or(usual), "message": denial.to_string(), "data": data});
    json!({"jsonrpc": "2.0", "id": id, "error": error})
}

/// A refusal over plain HTTP, with a challenge for each way in which the route takes a token.
pub fn over_http(exchange: &Exchange, denial: &Denial) -> Response<Bytes> {
    let route = exchange.findings.route;
    let dialect = Dialect::of(exchange.head, route);
    let status = dialect.status(denial.reason);
    let (content_type, mut text) = dialect.body(exchange, denial);
    text.push(b'\n');
    let mut response = Response::new(Bytes::from(text));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    // Caches may keep a 404 or 410 unasked, and would serve it to callers with good tokens.
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.extend(wait_ms(denial).map(|wait_ms| (RETRY_AFTER, wait_ms.div_ceil(1000).into())));
    if denial.reason == Reason::MethodNotAllowed {
        headers.insert(ALLOW, HeaderValue::from_static("POST, GET, DELETE"));
    }
    let asks_for_password =
        status == StatusCode::UNAUTHORIZED && route.is_some_and(|route| route.rule.places.basic);
    // Basic comes first, since the clients that need it may read only one challenge.
    let basic = asks_for_password.then_some(r#"Basic realm="capgate", charset="UTF-8""#);
    let challenges =
        basic.map(HeaderValue::from_static).into_iter().chain(challenge(exchange, denial));
    headers.extend(challenges.map(|value| (WWW_AUTHENTICATE, value)));
    response
}

/// A refusal in the form that this client can read.
pub fn for_client(exchange: &Exchange, denial: &Denial) -> Response<Bytes> {
    let headers = &exchange.head.headers;
    if !grpc::is_call(headers) || exchange.findings.route.is_some_and(Route::is_mcp) {
        return over_http(exchange, denial);
    }
    let mut response = Response::new(Bytes::new());
    *response.headers_mut() = grpc::status(denial);
    response
        .headers_mut()
        .extend(headers.get(CONTENT_TYPE).map(|kind| (CONTENT_TYPE, kind.clone())));
    response
}

fn challenge(exchange: &Exchange, denial: &Denial) -> Option<HeaderValue> {
    let route = exchange.findings.route;
    let metadata = route.and_then(|route| route.metadata.as_ref());
    let names_scopes = metadata.is_some() || route.is_some_and(Route::is_mcp);
    let usual_scopes = metadata.map_or(&[][..], |metadata| &metadata.scopes);
    let (error, scopes) = match denial.reason {
        Reason::TokenMissing => (None, usual_scopes),
        // Such a client would log in again for nothing, since no scope would help.
        Reason::TokenScopeInsufficient if names_scopes && denial.wanted_scopes.is_empty() => {
            return None;
        }
        Reason::TokenScopeInsufficient => (Some("insufficient_scope"), &denial.wanted_scopes[..]),
        Reason::BadRequest => (Some("invalid_request"), &[][..]),
        Reason::InvalidSignature if denial.wants_dpop => (Some("invalid_dpop_proof"), &[][..]),
        reason if reason.wire().standard_status == 401 => (Some("invalid_token"), usual_scopes),
        _ => return None,
    };
    let scope = (names_scopes && !scopes.is_empty() && scopes.iter().all(|it| is_scope_token(it)))
        .then(|| scopes.join(" "));
    let metadata_url = route.and_then(|route| exchange.for_metadata().url_for(route));
    let wants_dpop = denial.wants_dpop || has_dpop_scheme(&exchange.head.headers);
    let mut text = format!(r#"{} realm="capgate""#, if wants_dpop { "DPoP" } else { "Bearer" });
    for (name, value) in [
        ("error", error),
        ("algs", wants_dpop.then_some(dpop::ALGORITHMS)),
        ("scope", scope.as_deref()),
        ("resource_metadata", metadata_url.as_deref()),
    ] {
        if let Some(value) = value {
            text.extend([", ", name, "=\"", value, "\""]);
        }
    }
    text.try_into().ok()
}

/// RFC 6749, section 3.3. Part of a scope may come from the request.
fn is_scope_token(scope: &str) -> bool {
    const LONGEST: usize = 1024;
    scope.len() <= LONGEST
        && scope.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte))
}
