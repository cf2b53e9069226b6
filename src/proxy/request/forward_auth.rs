//! The port on which another proxy asks whether a request may pass.

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use super::exchange::Exchange;
use super::{framing, refusal};
use crate::denial::{Denial, Reason};
use crate::policy::body::MayBeWithheld;
use crate::policy::question::{Body, Proxy};
use crate::policy::upstream_headers::{ReservedHeaders, Secrets};
use crate::policy::{Permit, Policy};
use crate::proxy::transfer::request_body::RequestBody;
use crate::proxy::wire::HeaderLines;
use crate::support::headers::folds_to_prefix;
use crate::trust::identity;

/// Set by nginx, which passes on no status but 401 and 403.
const ONLY_403: &str = "x-capgate-only-403";

pub async fn answer(
    exchange: &mut Exchange<'_>,
    mut body: RequestBody,
) -> Result<Response<Bytes>, Denial> {
    let settings = exchange.config.asking_proxy;
    let policy = &exchange.config.policy;
    check_identity_not_disguised(&exchange.head.headers, &policy.reserved_headers)?;
    // A proxy may pass on its client's `Connection`, which must not hide a header from the decision.
    exchange.head.headers.remove(CONNECTION);
    // We cannot see whether the proxy will really upgrade, so judge this as an ordinary request.
    exchange.head.headers.remove(UPGRADE);
    let mut adopted = settings.adopt_request(exchange.head);
    if policy.router.goes_by_host() {
        adopted = adopted.and_then(|()| settings.adopt_host(exchange.head));
    }
    if let Err(denial) = adopted {
        return waive(exchange, denial);
    }
    framing::normalise(exchange.head)?;
    let given = settings.body(&exchange.head.headers);
    if given != Body::Whole {
        exchange.head.extensions.insert(MayBeWithheld);
    }
    if given == Body::Withheld {
        body = RequestBody::default();
    }
    let (permit, charge) = exchange.authorize(&mut body).await?;
    if let Some(mut charge) = charge {
        charge.set_delivered(true);
    }
    Ok(allow(&permit, &exchange.config.policy))
}

/// Builds the refusal. It never takes gRPC's form, whose status 200 would tell the proxy to allow.
pub fn refuse(exchange: &Exchange<'_>, denial: &Denial) -> Response<Bytes> {
    let mut response = refusal::over_http(exchange, denial);
    if let Some(status) = status_for_nginx(exchange, denial, response.status()) {
        adapt_refusal(&mut response, status);
    }
    response
}

/// Allows a question that names no usable request, if every route is in shadow mode anyway.
fn waive(exchange: &mut Exchange<'_>, denial: Denial) -> Result<Response<Bytes>, Denial> {
    let judge = exchange.client.worker.proxy.judge(exchange.config);
    let Some(permit) = judge.waive(exchange.head, &exchange.findings) else { return Err(denial) };
    exchange.note_waived(&denial);
    Ok(allow(&permit, &exchange.config.policy))
}

/// Refuses variant spellings of our identity headers. The asking proxy overwrites only the exact
/// names, so it would pass a forged variant on to the service.
fn check_identity_not_disguised(
    headers: &HeaderMap,
    reserved: &ReservedHeaders,
) -> Result<(), Denial> {
    let is_disguised = |name: &HeaderName| {
        folds_to_prefix(name, "x-capgate-")
            && name.as_str().contains(|c: char| c != '-' && !c.is_ascii_alphanumeric())
    };
    if headers.keys().any(is_disguised) {
        return Err(Reason::BadRequest.because("a header could be read as one of X-Capgate-*"));
    }
    for name in headers.keys() {
        if let Some(ours) = reserved.find(name).filter(|it| it.name != name && !it.is_only_secret())
        {
            return Err(
                Reason::BadRequest.because(format!("a header could be read as {}", ours.name))
            );
        }
    }
    Ok(())
}

/// Every identity and claim header, empty if it has no value, so that a client's own are overwritten.
fn allow(permit: &Permit, policy: &Policy) -> Response<Bytes> {
    let mut response = Response::new(Bytes::new());
    let mut lines = HeaderLines::default();
    if let Some(caller) = permit.caller() {
        lines.add_text(&caller.identity);
    }
    permit.write_upstream_headers(lines.text_mut(), Secrets::Withheld);
    lines.append_to(response.headers_mut());
    let reserved = policy.reserved_headers.all().iter().filter(|it| !it.is_only_secret());
    for name in identity::NAMES.into_iter().chain(reserved.map(|it| it.name.as_str())) {
        if let Ok(entry) = response.headers_mut().try_entry(name) {
            entry.or_insert(HeaderValue::from_static(""));
        }
    }
    response
}

/// The status to answer with instead, if nginx is asking. It turns any but 401 and 403 into 500.
fn status_for_nginx(
    exchange: &Exchange<'_>,
    denial: &Denial,
    real: StatusCode,
) -> Option<StatusCode> {
    let wants_only_403 = exchange.head.headers.contains_key(ONLY_403);
    match exchange.config.asking_proxy.proxy {
        None | Some(Proxy::Nginx) if wants_only_403 => Some(StatusCode::FORBIDDEN),
        Some(Proxy::Nginx | Proxy::IngressNginx) if real.is_client_error() => {
            if denial.reason.wire().standard_status == 401 {
                Some(StatusCode::UNAUTHORIZED)
            } else {
                Some(StatusCode::FORBIDDEN)
            }
        }
        _ => None,
    }
}

/// Repeats a refusal in headers, from which nginx can put it together again.
fn adapt_refusal(refusal: &mut Response<Bytes>, for_nginx: StatusCode) {
    let body = crate::support::json::canonical::ascii_only(
        String::from_utf8_lossy(refusal.body()).trim_end(),
    );
    let status = std::mem::replace(refusal.status_mut(), for_nginx);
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
