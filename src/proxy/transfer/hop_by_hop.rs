//! The headers that stop at the proxy: those about one connection, and those that only it may set.

use http::header::{
    CONNECTION, CONTENT_LENGTH, FORWARDED, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE,
    TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderMap, HeaderName};

use crate::policy::upstream_headers::ReservedHeaders;
use crate::support::headers::{folds_to, folds_to_prefix, has};

pub fn clean_trailers(trailers: &mut HeaderMap, reserved: Option<&ReservedHeaders>) {
    let is_reserved = |name: &HeaderName| reserved.is_some_and(|it| it.find(name).is_some());
    retain(trailers, |name| !is_ours_to_set(name) && !is_hop_by_hop(name) && !is_reserved(name));
}

pub fn clean_response(headers: &mut HeaderMap) {
    let named = connection_options(headers).unwrap_or_default();
    let has_coding = has(headers, &TRANSFER_ENCODING);
    retain(headers, |name| match *name {
        CONTENT_LENGTH => !has_coding,
        _ => !is_hop_by_hop(name) && !named.contains(name),
    });
}

pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        *name,
        CONNECTION | TRANSFER_ENCODING | TE | UPGRADE | PROXY_AUTHORIZATION | PROXY_AUTHENTICATE
    ) || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}

/// Identity and forwarding headers, in any spelling that an upstream might fold into them.
pub fn is_ours_to_set(name: &HeaderName) -> bool {
    name == FORWARDED
        || folds_to_prefix(name, "x-capgate-")
        || folds_to_prefix(name, "x-forwarded-")
        || folds_to(name, "x-real-ip")
}

pub fn is_only_chunked(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(TRANSFER_ENCODING).into_iter();
    codings.next().is_some_and(|first| first.as_bytes().eq_ignore_ascii_case(b"chunked"))
        && codings.next().is_none()
}

/// The further headers that `Connection` makes hop-by-hop, if there are any.
pub fn connection_options(headers: &HeaderMap) -> Option<Vec<HeaderName>> {
    const USUAL: [&[u8]; 3] = [b"keep-alive", b"close", b"upgrade"];
    if !has(headers, &CONNECTION) {
        return None;
    }
    let values = headers.get_all(CONNECTION).into_iter().filter(|value| *value != "keep-alive");
    let options = values.flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
    let named: Vec<_> = options
        .map(<[u8]>::trim_ascii)
        .filter(|option| !USUAL.iter().any(|usual| option.eq_ignore_ascii_case(usual)))
        .filter_map(|option| HeaderName::from_bytes(option).ok())
        .collect();
    (!named.is_empty()).then_some(named)
}

/// Unlike `HeaderMap::remove` alone, this keeps the order of what stays.
pub fn retain(headers: &mut HeaderMap, keep: impl Fn(&HeaderName) -> bool) {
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
