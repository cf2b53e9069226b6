//! Which headers cross the proxy, and which it sets itself.

use http::header::{
    CONNECTION, CONTENT_LENGTH, COOKIE, EXPECT, FORWARDED, HOST, PROXY_AUTHENTICATE,
    PROXY_AUTHORIZATION, TE, TRANSFER_ENCODING, UPGRADE, VIA,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Uri, Version};

use super::connection::Client;
use super::head::Lines;
use crate::config::Config;
use crate::headers::{folds_to, folds_to_prefix, has};
use crate::policy::Permit;
use crate::policy::credential::value_if_named;

pub const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// The end-to-end headers of a request, and those of this hop.
pub fn for_upstream(
    headers: &mut HeaderMap,
    head: &Parts,
    permit: &Permit,
    client: &Client,
    config: &Config,
) {
    let is_believed = config.trusted_proxies.include(client.peer);
    let mut wants_trailers = false;
    for (name, value) in &head.headers {
        wants_trailers |= name == TE
            && value
                .as_bytes()
                .split(|&byte| byte == b',')
                .any(|it| it.trim_ascii().eq_ignore_ascii_case(b"trailers"));
        // hyper answers Expect itself, once the upstream is there to take the body.
        let is_dropped = permit.withholds(name, value) || is_hop_by_hop(name) || name == EXPECT;
        if is_dropped || is_ours_to_set(name) && !(is_believed && is_plain_forwarding(name)) {
            continue;
        }
        match permit.withheld_cookie().filter(|_| name == COOKIE) {
            Some(cookie) => {
                _ = without_cookie(value, cookie).map(|rest| headers.append(name, rest))
            }
            None => _ = headers.append(name, value.clone()),
        }
    }
    if head.version == Version::HTTP_2 {
        join(headers, COOKIE, b"; ", None);
    }
    if wants_trailers {
        headers.append(TE, HeaderValue::from_static("trailers"));
    }
    if let Some(protocols) = permit.upgrade() {
        headers.append(UPGRADE, protocols.clone());
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    }
    if is_believed {
        join(headers, FORWARDED_FOR, b", ", Some(&client.peer_text));
    }
    if config.via {
        headers.append(VIA, via(head.version));
    }
}

/// `passed` is what [`for_upstream`] gave, which has forwarding headers only from a trusted proxy.
pub fn add_ours(
    lines: &mut Lines,
    passed: &HeaderMap,
    head: &Parts,
    permit: &Permit,
    client: &Client,
) {
    static SCHEMES: [HeaderValue; 2] =
        [HeaderValue::from_static("http"), HeaderValue::from_static("https")];
    if !has(passed, &FORWARDED_FOR) {
        lines.add("X-Forwarded-For", &client.peer_text);
    }
    if !has(passed, &FORWARDED_PROTO) {
        lines.add("X-Forwarded-Proto", &SCHEMES[usize::from(client.is_secure)]);
    }
    if let Some(host) = head.headers.get(HOST).filter(|_| !has(passed, &FORWARDED_HOST)) {
        lines.add("X-Forwarded-Host", host);
    }
    if let Some(caller) = permit.caller() {
        lines.add_identity(caller);
    }
}

fn via(version: Version) -> HeaderValue {
    HeaderValue::from_static(match version {
        Version::HTTP_10 => "1.0 capgate",
        Version::HTTP_2 => "2 capgate",
        _ => "1.1 capgate",
    })
}

/// Makes a header's values, and `more`, into one line.
#[inline(never)]
fn join(headers: &mut HeaderMap, name: HeaderName, separator: &[u8], more: Option<&HeaderValue>) {
    let values: Vec<_> =
        headers.get_all(&name).iter().chain(more).map(HeaderValue::as_bytes).collect();
    if let (Ok(line), false) = (HeaderValue::from_bytes(&values.join(separator)), values.is_empty())
    {
        headers.insert(name, line);
    }
}

/// A forwarding header in the one spelling that a proxy would have cleaned.
fn is_plain_forwarding(name: &HeaderName) -> bool {
    let name = name.as_str();
    name == "forwarded"
        || name == "x-real-ip"
        || name.starts_with("x-forwarded-") && !name.contains(['_', '.'])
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

#[cold]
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
    let has_coding = has(headers, &TRANSFER_ENCODING);
    retain(headers, |name| match *name {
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
