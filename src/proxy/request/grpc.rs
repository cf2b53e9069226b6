//! Denials as gRPC statuses.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::denial::Denial;

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// hyper sends only announced trailers over HTTP/1.1, and an HTTP/2 server announces none.
pub const TRAILERS: HeaderValue =
    HeaderValue::from_static("grpc-status, grpc-message, grpc-status-details-bin");

/// Whether this is a gRPC call. It also matches gRPC-Web, whose content types have the same prefix.
pub fn is_call(headers: &HeaderMap) -> bool {
    crate::support::headers::first(headers, &CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

pub fn status(denial: &Denial) -> HeaderMap {
    const INVALID_ARGUMENT: u16 = 3;
    const DEADLINE_EXCEEDED: u16 = 4;
    const PERMISSION_DENIED: u16 = 7;
    const RESOURCE_EXHAUSTED: u16 = 8;
    const UNIMPLEMENTED: u16 = 12;
    const UNAVAILABLE: u16 = 14;
    const UNAUTHENTICATED: u16 = 16;
    let code = match denial.reason.wire().standard_status {
        400 => INVALID_ARGUMENT,
        401 => UNAUTHENTICATED,
        403 => PERMISSION_DENIED,
        404 => UNIMPLEMENTED,
        413 | 429 | 431 => RESOURCE_EXHAUSTED,
        504 => DEADLINE_EXCEEDED,
        _ => UNAVAILABLE,
    };
    let mut status = HeaderMap::new();
    status.insert("grpc-status", code.into());
    if let Ok(message) = utf8_percent_encode(&denial.to_string(), ESCAPED).to_string().try_into() {
        status.insert("grpc-message", message);
    }
    status
}
