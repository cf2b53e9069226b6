//! Which headers cross the proxy, and which it sets itself.

use http::header::{
    CONNECTION, CONTENT_LENGTH, COOKIE, EXPECT, FORWARDED, HOST, PROXY_AUTHENTICATE,
    PROXY_AUTHORIZATION, TE, TRANSFER_ENCODING, UPGRADE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Uri, Version};

use crate::denial::{Denial, Reason};
use crate::headers::{folds_to, folds_to_prefix};
use crate::policy::Permit;
use crate::policy::credential::value_if_named;

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Refuses what two servers could frame or address differently, and removes the headers that
/// `Connection` names. That comes before the decision, so that it judges what the upstream gets.
pub fn normalise(head: &mut Parts) -> Result<(), Denial> {
    let refuse = |why| Err(Reason::BadRequest.because(why));
    let headers = &mut head.headers;
    match headers.get_all(HOST).iter().count() {
        1 => {}
        0 if head.version != Version::HTTP_11 => {}
        _ => return refuse("a request needs exactly one Host header"),
    }
    if headers.contains_key(TRANSFER_ENCODING) && !is_only_chunked(headers) {
        return refuse("the only Transfer-Encoding understood is chunked");
    }
    if let Some(named) = connection_options(headers) {
        retain(headers, |name| !named.contains(name) || name == HOST);
    }
    // RFC 9112 3.2.2: an absolute target outranks Host.
    if let Some(authority) = head.uri.authority() {
        let host = authority.as_str().rsplit('@').next().and_then(|host| host.parse().ok());
        headers.extend(host.map(|host: HeaderValue| (HOST, host)));
    }
    Ok(())
}

/// What the proxy knows of a request beyond its head.
pub struct Hop<'a> {
    pub client: &'a HeaderValue,
    pub default_host: &'a HeaderValue,
    pub chunked: bool,
}

pub fn for_upstream(headers: &mut HeaderMap, received: &HeaderMap, permit: &Permit, hop: &Hop) {
    let host = received.get(HOST);
    if host.is_none() {
        headers.append(HOST, hop.default_host.clone());
    }
    for (name, value) in received {
        // hyper answers Expect itself, once the upstream is ready for the body.
        let dropped = permit.withholds(name, value) || is_hop_by_hop(name) || name == EXPECT;
        if dropped || is_ours_to_set(name) {
            continue;
        }
        match permit.withheld_cookie().filter(|_| name == COOKIE) {
            Some(cookie) => {
                _ = without_cookie(value, cookie).map(|rest| headers.append(name, rest))
            }
            None => _ = headers.append(name, value.clone()),
        }
    }
    if let Some(protocols) = permit.upgrade() {
        headers.append(UPGRADE, protocols.clone());
        headers.append(CONNECTION, HeaderValue::from_static("Upgrade"));
    }
    if hop.chunked {
        headers.append(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    headers.append(FORWARDED_FOR, hop.client.clone());
    headers.append(FORWARDED_PROTO, HeaderValue::from_static("http"));
    if let Some(host) = host {
        headers.append(FORWARDED_HOST, host.clone());
    }
    if let Some(caller) = permit.caller() {
        caller.identity.add_to(headers);
    }
}

/// The request target in origin form, without the parameter that holds the token.
pub fn target_for_upstream(received: &Uri, permit: &Permit) -> Uri {
    let Some((name, query)) = permit.withheld_parameter().zip(received.query()) else {
        return received.path_and_query().cloned().map(Uri::from).unwrap_or_default();
    };
    let kept: Vec<_> =
        query.split('&').filter(|pair| value_if_named(pair.as_bytes(), name).is_none()).collect();
    let mark = if kept.is_empty() { "" } else { "?" };
    // What is left of a valid target is valid.
    format!("{}{mark}{}", received.path(), kept.join("&")).parse().unwrap_or_default()
}

fn without_cookie(header: &HeaderValue, name: &str) -> Option<HeaderValue> {
    let pairs = header.as_bytes().split(|&byte| byte == b';');
    let kept =
        pairs.filter(|pair| value_if_named(pair, name).is_none()).collect::<Vec<_>>().join(&b';');
    HeaderValue::from_bytes(kept.trim_ascii()).ok().filter(|rest| !rest.is_empty())
}

pub fn clean_trailers(trailers: &mut HeaderMap) {
    retain(trailers, |name| !is_ours_to_set(name) && !is_hop_by_hop(name));
}

pub fn clean_response(headers: &mut HeaderMap) {
    let named = connection_options(headers).unwrap_or_default();
    let has_coding = headers.contains_key(TRANSFER_ENCODING);
    // hyper undoes chunking only; any other coding is still on the body.
    let keeps_coding = has_coding && !is_only_chunked(headers);
    retain(headers, |name| match *name {
        TRANSFER_ENCODING => keeps_coding,
        CONTENT_LENGTH => !has_coding,
        _ => !is_hop_by_hop(name) && !named.contains(name),
    });
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        *name,
        CONNECTION | TRANSFER_ENCODING | TE | UPGRADE | PROXY_AUTHORIZATION | PROXY_AUTHENTICATE
    ) || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}

/// Identity and forwarding headers, in any spelling that an upstream might fold into them.
fn is_ours_to_set(name: &HeaderName) -> bool {
    name == FORWARDED
        || folds_to_prefix(name, "x-capgate-")
        || folds_to_prefix(name, "x-forwarded-")
        || folds_to(name, "x-real-ip")
}

fn is_only_chunked(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(TRANSFER_ENCODING).into_iter();
    codings.next().is_some_and(|first| first.as_bytes().eq_ignore_ascii_case(b"chunked"))
        && codings.next().is_none()
}

/// The further headers that `Connection` makes hop-by-hop, if there are any.
fn connection_options(headers: &HeaderMap) -> Option<Vec<HeaderName>> {
    const USUAL: [&[u8]; 3] = [b"keep-alive", b"close", b"upgrade"];
    let values = headers.get_all(CONNECTION).into_iter();
    let options = values.flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
    let named: Vec<_> = options
        .map(<[u8]>::trim_ascii)
        .filter(|option| !USUAL.iter().any(|usual| option.eq_ignore_ascii_case(usual)))
        .filter_map(|option| HeaderName::from_bytes(option).ok())
        .collect();
    (!named.is_empty()).then_some(named)
}

/// Unlike `HeaderMap::remove` alone, this keeps the order of what stays.
fn retain(headers: &mut HeaderMap, keep: impl Fn(&HeaderName) -> bool) {
    let mut unwanted = headers.keys().enumerate().filter(|(_, name)| !keep(name));
    let Some((position, name)) = unwanted.next() else { return };
    if position + 1 == headers.keys_len() {
        let last = name.clone();
        headers.remove(last);
        return;
    }
    let mut kept = HeaderMap::with_capacity(headers.len());
    for (name, value) in headers.iter().filter(|(name, _)| keep(name)) {
        kept.append(name, value.clone());
    }
    *headers = kept;
}
