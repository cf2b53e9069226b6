//! The authority's errors, in each protocol's form. The detail goes to the caller, so it must hold
//! no secret.

use std::fmt::Display;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};
use serde_json::json;

use crate::denial::{Denial, Reason};
use crate::support::net::{Unread, json_reply};
use crate::support::store::StoreError;

#[derive(Debug)]
pub struct Problem {
    pub status: StatusCode,
    pub code: &'static str,
    pub detail: String,
    retry_after_seconds: Option<u32>,
    /// Set if the transaction must not be committed.
    pub failure: Option<rusqlite::Error>,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, detail: impl Display) -> Self {
        Self {
            status,
            code,
            detail: format!("{detail:#}"),
            retry_after_seconds: None,
            failure: None,
        }
    }

    pub fn invalid(detail: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid_request", detail)
    }

    pub fn unauthorized(detail: impl Display) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "unauthorized", detail)
    }

    pub fn forbidden(code: &'static str, detail: impl Display) -> Self {
        Self::new(StatusCode::FORBIDDEN, code, detail)
    }

    pub fn not_found(detail: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", detail)
    }

    pub fn rate_limited(retry_after_seconds: u32, detail: &str) -> Self {
        let problem = Self::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", detail);
        Self { retry_after_seconds: Some(retry_after_seconds), ..problem }
    }

    pub fn unavailable(detail: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
    }

    /// AgentWrit's form of RFC 9457.
    pub fn for_broker(&self, path: &str, request_id: &str) -> Response<Bytes> {
        let body = json!({
            "type": format!("urn:agentwrit:error:{}", self.code),
            "title": self.status.canonical_reason(),
            "status": self.status.as_u16(),
            "detail": self.detail,
            "instance": path,
            "error_code": self.code,
            "request_id": request_id,
        });
        let mut response = json_reply(self.status, &body);
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        if let Some(seconds) = self.retry_after_seconds {
            headers.insert(RETRY_AFTER, seconds.into());
        }
        if self.status == StatusCode::UNAUTHORIZED {
            headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }

    pub fn for_hearthnet(&self, request_id: &str) -> Response<Bytes> {
        let error = match self.code {
            "invalid_request" | "payload_too_large" => "bad_request",
            "unavailable" => "partition",
            code => code,
        };
        json_reply(
            self.status,
            &json!({"error": error, "message": self.detail, "request_id": request_id}),
        )
    }
}

impl From<rusqlite::Error> for Problem {
    fn from(error: rusqlite::Error) -> Self {
        Self { failure: Some(error), ..Self::unavailable("the state store failed") }
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        Self::unavailable(error)
    }
}

impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal_error", error)
    }
}

impl From<Unread> for Problem {
    fn from(unread: Unread) -> Self {
        match unread {
            Unread::TooLarge(_) => {
                Self::new(StatusCode::PAYLOAD_TOO_LARGE, "payload_too_large", unread)
            }
            Unread::Incomplete => Self::invalid(unread),
        }
    }
}

impl From<Denial> for Problem {
    fn from(denial: Denial) -> Self {
        match denial.reason {
            Reason::BadRequest => Self::invalid(&denial.message),
            Reason::Unavailable => Self::unavailable(&denial.message),
            Reason::InvalidSignature => {
                Self::new(StatusCode::UNAUTHORIZED, "invalid_signature", &denial.message)
            }
            _ => Self::unauthorized(&denial.message),
        }
    }
}
