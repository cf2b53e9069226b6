//! The port on which another proxy asks whether a request may pass.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};

use super::exchange::Exchange;
use super::framing;
use super::head::Lines;
use super::refusal::Dialect;
use super::request_body::RequestBody;
use crate::denial::{Denial, Reason};
use crate::headers::folds_to_prefix;
use crate::policy::Permit;
use crate::policy::credential::one_value;
use crate::trust::identity;

const METHOD: HeaderName = HeaderName::from_static("x-forwarded-method");
const URI: HeaderName = HeaderName::from_static("x-forwarded-uri");

/// Set by nginx, which passes on no status but 401 and 403.
const ONLY_403: &str = "x-capgate-only-403";

pub async fn answer(
    exchange: &mut Exchange<'_>,
    mut body: RequestBody,
) -> Result<Response<Bytes>, Denial> {
    framing::normalise(exchange.head)?;
    if !adopt(exchange.head)? {
        body = RequestBody::Whole(Bytes::new());
    }
    let (permit, charge) = exchange.authorize(&mut body).await?;
    if let Some(mut charge) = charge {
        charge.set_delivered(true);
    }
    Ok(allow(&permit))
}

/// Never in gRPC's form, whose 200 would tell the other proxy to go ahead.
pub fn refuse(exchange: &Exchange<'_>, denial: &Denial) -> Response<Bytes> {
    let dialect = Dialect::of(exchange.head, exchange.findings.route);
    let mut response = dialect.respond(denial, exchange.id());
    adapt_refusal(&exchange.head.headers, &mut response);
    response
}

/// Makes `head` the request that is asked about. True if the body is that request's whole body.
fn adopt(head: &mut Parts) -> Result<bool, Denial> {
    let bad = |why| Reason::BadRequest.because(why);
    if let Some(method) = one_value(&head.headers, &METHOD)? {
        head.method = Method::from_bytes(method.as_bytes())
            .map_err(|_| bad("X-Forwarded-Method is not a method"))?;
    }
    if let Some(uri) = one_value(&head.headers, &URI)? {
        // A server that does not cut at `#` would read more of the target than we do.
        let uri = uri.as_bytes().try_into().ok().filter(|_| !uri.as_bytes().contains(&b'#'));
        head.uri = uri.ok_or_else(|| bad("X-Forwarded-Uri is not a request target"))?;
    }
    // The other proxy replaces our headers by name, and would let these through beside them.
    let is_disguised = |name: &HeaderName| {
        folds_to_prefix(name, "x-capgate-")
            && name.as_str().contains(|c: char| c != '-' && !c.is_ascii_alphanumeric())
    };
    if head.headers.keys().any(is_disguised) {
        return Err(bad("a header could be read as one of X-Capgate-*"));
    }
    // Whether the request really is an upgrade, and so has no body, is not ours to see.
    head.headers.remove(UPGRADE);
    Ok(head.headers.get("x-envoy-auth-partial-body").is_none_or(|partial| partial == "false"))
}

/// Every identity header, empty if it has no value, so that a client's own are overwritten.
fn allow(permit: &Permit) -> Response<Bytes> {
    let mut response = Response::new(Bytes::new());
    let mut lines = Lines::default();
    permit.caller().into_iter().for_each(|caller| lines.add_identity(caller));
    lines.append_to(response.headers_mut());
    for name in identity::NAMES {
        if let Ok(entry) = response.headers_mut().try_entry(name) {
            entry.or_insert(HeaderValue::from_static(""));
        }
    }
    response
}

/// Repeats a refusal in headers, from which nginx can put it together again.
fn adapt_refusal(asked: &HeaderMap, refusal: &mut Response<Bytes>) {
    if !asked.contains_key(ONLY_403) {
        return;
    }
    let body =
        crate::json::canonical::ascii_only(String::from_utf8_lossy(refusal.body()).trim_end());
    let status = std::mem::replace(refusal.status_mut(), StatusCode::FORBIDDEN);
    let headers = refusal.headers_mut();
    headers.insert("x-capgate-status", status.as_u16().into());
    headers.extend(
        body.try_into()
            .ok()
            .map(|body: HeaderValue| (HeaderName::from_static("x-capgate-refusal"), body)),
    );
    // nginx does not read the body, and could not reuse the connection if there were one.
    headers.insert(CONTENT_LENGTH, 0.into());
    refusal.body_mut().clear();
}
