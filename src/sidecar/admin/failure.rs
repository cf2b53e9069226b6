//! The admin port's error replies.

use bytes::Bytes;
use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, Response, StatusCode};
use serde_json::json;

use crate::support::net::json_reply;
use crate::support::store::StoreError;

pub struct Failure {
    status: StatusCode,
    error: &'static str,
    message: String,
}

pub type Outcome = Result<Response<Bytes>, Failure>;

impl Failure {
    pub fn new(status: StatusCode, error: &'static str, message: impl std::fmt::Display) -> Self {
        Self { status, error, message: format!("{message:#}") }
    }

    pub fn bad_request(message: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }

    pub fn not_found(message: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", message)
    }

    pub fn unavailable(message: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", message)
    }

    pub fn into_response(self) -> Response<Bytes> {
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
