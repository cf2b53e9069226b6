//! The headers that the upstream gets.

use http::header::{CONNECTION, COOKIE, EXPECT, HOST, TE, UPGRADE, VIA};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Uri, Version};

use super::client::Client;
use super::settings::Settings;
use super::trusted_proxies::FORWARDED_FOR;
use crate::policy::Permit;
use crate::policy::credential::value_if_named;
use crate::proxy::transfer::hop_by_hop::{is_hop_by_hop, is_ours_to_set};
use crate::proxy::wire::HeaderLines;
use crate::support::headers::has;

static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// The end-to-end headers of a request, and those of this hop.
pub fn for_upstream(
    headers: &mut HeaderMap,
    head: &Parts,
    permit: &Permit,
    client: &Client,
    config: &Settings,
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
                if let Some(rest) = without_cookie(value, cookie) {
                    headers.append(name, rest);
                }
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
    lines: &mut HeaderLines,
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
        lines.add_text(&caller.identity);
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

/// Whether this is a forwarding header in its standard spelling, the only one that a trusted proxy
/// would have sanitised.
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
    // Removing a parameter leaves a valid target, so the parse cannot fail.
    format!("{}{mark}{}", received.path(), kept.join("&")).parse().unwrap_or_default()
}

#[cold]
fn without_cookie(header: &HeaderValue, name: &str) -> Option<HeaderValue> {
    let pairs = header.as_bytes().split(|&byte| byte == b';');
    let kept =
        pairs.filter(|pair| value_if_named(pair, name).is_none()).collect::<Vec<_>>().join(&b';');
    HeaderValue::from_bytes(kept.trim_ascii()).ok().filter(|rest| !rest.is_empty())
}
