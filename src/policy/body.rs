//! A request body that a decision depends on.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::request::Parts;

use super::credential::one_value;
use super::route::Route;
use crate::denial::{Denial, Reason};
use crate::support::json::{self, JsonError, Object};
use crate::trust::Caller;

/// Hands over the body. It is asked once the token has been verified, or with no caller for a
/// member's signature, which covers the body.
pub trait BodySource {
    /// The whole body, or `body_too_large` if it is over the limit.
    async fn read(
        &mut self,
        limit: usize,
        route: &Route,
        caller: Option<&Arc<Caller>>,
    ) -> Result<Bytes, Denial>;
}

impl BodySource for Bytes {
    async fn read(
        &mut self,
        limit: usize,
        _: &Route,
        _: Option<&Arc<Caller>>,
    ) -> Result<Bytes, Denial> {
        if self.len() > limit { Err(too_large(limit, self.len() as u64)) } else { Ok(self.clone()) }
    }
}

/// A request extension for forward auth: the asking proxy may have left the body out, so an empty
/// body does not prove that the request has none.
#[derive(Clone, Copy)]
pub struct MayBeWithheld;

/// Refuses to judge a body that the service may get and we did not.
pub(super) fn check_not_withheld(head: &Parts, body: &[u8], is_signed: bool) -> Result<(), Denial> {
    if !body.is_empty() || head.extensions.get::<MayBeWithheld>().is_none() {
        return Ok(());
    }
    let denial = if is_signed {
        Reason::InvalidSignature
            .because("the signature covers the body, which the proxy did not pass on whole")
    } else {
        Reason::BadRequest
            .because("this route judges the body, which the proxy did not pass on whole")
    };
    Err(denial.caused_by(
        "only Envoy and Traefik can send a body, up to their own limit; if yours sends every body, \
         set `sends_body` under [forward_auth]",
    ))
}

pub fn too_large(limit: usize, at_least: u64) -> Denial {
    Reason::BodyTooLarge
        .because(format!("this route reads bodies of at most {limit} bytes"))
        .with_mismatch(format!("this one has {at_least} or more"))
}

/// The body as a JSON object, if the headers give the upstream no other way to read it.
#[inline(never)]
pub fn as_json<'b>(headers: &HeaderMap, body: &'b [u8]) -> Result<Object<'b>, Denial> {
    let refuse = |why| Err(Reason::BadRequest.because(why));
    if headers.get_all(CONTENT_ENCODING).iter().any(|coding| coding != "identity") {
        return refuse("this route reads the body, so it must not be compressed");
    }
    let content_type = one_value(headers, &CONTENT_TYPE)?.map(|value| value.as_bytes());
    let content_type = String::from_utf8_lossy(content_type.unwrap_or_default()).to_lowercase();
    let mut charsets = content_type
        .split("charset")
        .skip(1)
        .map(|rest| rest.split(';').next().unwrap_or_default().trim_matches([' ', '\t', '=', '"']));
    if charsets.any(|charset| !matches!(charset, "utf-8" | "utf8")) {
        return refuse("the body's charset must be UTF-8");
    }
    // curl labels every body as a form by default, so that type is refused only if the body has an
    // `=`, from which a form parser would read a field.
    if content_type.contains("multipart/")
        || content_type.contains("x-www-form-urlencoded") && body.contains(&b'=')
    {
        return refuse("the body could be read as a form; send Content-Type: application/json");
    }
    if body.is_empty() {
        return refuse("this route judges the body, and there is none");
    }
    Ok(json::parse_object(body)?)
}

impl From<JsonError> for Denial {
    fn from(error: JsonError) -> Self {
        Reason::BadRequest.because(format!("the body is not unambiguous JSON: {error}"))
    }
}
