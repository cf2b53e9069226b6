//! The target and the headers that the upstream gets.

use std::net::IpAddr;

use http::header::{
    CONNECTION, COOKIE, EXPECT, HOST, ORIGIN, SEC_WEBSOCKET_PROTOCOL, TE, UPGRADE, VIA,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Uri, Version};

use super::settings::Settings;
use super::trusted_proxies::FORWARDED_FOR;
use crate::denial::{Denial, Reason};
use crate::policy::credential::value_if_named;
use crate::policy::overrides::PATH_HEADERS;
use crate::policy::rewrite::Rewrite;
use crate::policy::upstream_headers::Secrets;
use crate::policy::{Permit, other_paths, path_to_route};
use crate::proxy::transfer::hop_by_hop::{is_hop_by_hop, is_ours_to_set, retain};
use crate::proxy::wire::HeaderLines;
use crate::support::headers::{folds_to, has, items};

static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");

/// A permitted request, and the connection that it came on.
pub struct Forwarding<'a> {
    pub head: &'a Parts,
    pub permit: &'a Permit<'a>,
    pub config: &'a Settings,
    pub peer: IpAddr,
    pub peer_text: &'a HeaderValue,
    pub is_secure: bool,
}

impl Forwarding<'_> {
    /// The request target in origin form, without the parameter that holds the token.
    pub fn target(&self) -> Result<Uri, Denial> {
        let received = &self.head.uri;
        let rewrite = self.permit.route().rewrite.as_ref();
        let withheld = self.permit.withheld_parameter().zip(received.query());
        if rewrite.is_none() && withheld.is_none() {
            return Ok(received.path_and_query().cloned().map(Uri::from).unwrap_or_default());
        }
        let mut target = match rewrite {
            Some(rewrite) => rewrite.to_upstream(path_to_route(self.head)),
            None => received.path().into(),
        };
        let pairs = received.query().into_iter().flat_map(|query| query.split('&'));
        let is_kept = |pair: &&str| {
            withheld.is_none_or(|(name, _)| value_if_named(pair.as_bytes(), name).is_none())
        };
        for (index, pair) in pairs.filter(is_kept).enumerate() {
            target.push(if index == 0 { b'?' } else { b'&' });
            target.extend_from_slice(pair.as_bytes());
        }
        Uri::try_from(target)
            .map_err(|_| Reason::BadRequest.because("with the base path, the target is too long"))
    }

    /// Copies the end-to-end headers of the request, and adds those of this hop.
    pub fn pass_headers(&self, headers: &mut HeaderMap) {
        let Self { head, permit, config, .. } = self;
        let is_believed = config.trusted_proxies.include(self.peer);
        let mut wants_trailers = false;
        for (name, value) in &head.headers {
            wants_trailers |=
                name == TE && items(value).any(|item| item.eq_ignore_ascii_case(b"trailers"));
            // hyper answers Expect itself, once the upstream is there to take the body.
            let is_dropped = permit.withholds(name, value) || is_hop_by_hop(name) || name == EXPECT;
            if is_dropped || is_ours_to_set(name) && !(is_believed && is_plain_forwarding(name)) {
                continue;
            }
            let passed = match (name, permit.withheld_cookie()) {
                (&COOKIE, Some(cookie)) => without_cookie(value, cookie),
                (&SEC_WEBSOCKET_PROTOCOL, _) => without_token_protocol(value, permit),
                _ => Some(value.clone()),
            };
            if let Some(value) = passed {
                headers.append(name, value);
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
            join(headers, FORWARDED_FOR, b", ", Some(self.peer_text));
        }
        if config.via {
            headers.append(VIA, via(head.version));
        }
        if let Some(rewrite) = &permit.route().rewrite {
            self.rewrite_headers(headers, rewrite);
        }
    }

    #[inline(never)]
    fn rewrite_headers(&self, headers: &mut HeaderMap, rewrite: &Rewrite) {
        // These repeat the client's path, which is not the upstream's.
        retain(headers, |name| !PATH_HEADERS.iter().any(|known| folds_to(name, known)));
        if let Some(upstream) = self.config.upstream_of(self.permit.route()) {
            let scheme = upstream.scheme();
            for (name, value) in headers.iter_mut() {
                if let Some(moved) =
                    other_paths::rewritten(self.head, name, value, rewrite, scheme.as_str())
                {
                    *value = moved;
                }
            }
        }
        if let Some(host) = &rewrite.host {
            headers.insert(HOST, host.clone());
            // An MCP server that wants its own name here wants it as the origin too, and we have
            // checked that.
            if self.permit.mcp().is_some() {
                headers.remove(ORIGIN);
            }
        }
        // A trusted proxy may have taken off a prefix of its own.
        let outer = headers.get(&FORWARDED_PREFIX).map_or(&[][..], HeaderValue::as_bytes);
        let prefix =
            [outer.strip_suffix(b"/").unwrap_or(outer), rewrite.prefix.as_str().as_bytes()];
        if let Ok(prefix) = HeaderValue::from_bytes(&prefix.concat())
            && !self.permit.route().rule.upstream_headers.sets(&FORWARDED_PREFIX)
        {
            headers.insert(&FORWARDED_PREFIX, prefix);
        }
    }

    /// `passed` is what [`Self::pass_headers`] gave, which has forwarding headers only from a
    /// trusted proxy.
    pub fn add_ours(&self, lines: &mut HeaderLines, passed: &HeaderMap, secrets: Secrets) {
        static SCHEMES: [HeaderValue; 2] =
            [HeaderValue::from_static("http"), HeaderValue::from_static("https")];
        let configured = &self.permit.route().rule.upstream_headers;
        let lacks = |name| !has(passed, name) && !configured.sets(name);
        if !has(passed, &FORWARDED_FOR) {
            lines.add("X-Forwarded-For", self.peer_text);
        }
        if lacks(&FORWARDED_PROTO) {
            lines.add("X-Forwarded-Proto", &SCHEMES[usize::from(self.is_secure)]);
        }
        if let Some(host) = self.head.headers.get(HOST).filter(|_| lacks(&FORWARDED_HOST)) {
            lines.add("X-Forwarded-Host", host);
        }
        if let Some(caller) = self.permit.caller() {
            lines.add_text(&caller.identity);
        }
        self.permit.write_upstream_headers(lines.text_mut(), secrets);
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

#[cold]
fn without_token_protocol(header: &HeaderValue, permit: &Permit) -> Option<HeaderValue> {
    if !items(header).any(|protocol| permit.withholds_subprotocol(protocol)) {
        return Some(header.clone());
    }
    let kept: Vec<_> = items(header).filter(|it| !permit.withholds_subprotocol(it)).collect();
    HeaderValue::from_bytes(&kept.join(&b", "[..])).ok().filter(|rest| !rest.is_empty())
}

#[cold]
fn without_cookie(header: &HeaderValue, name: &str) -> Option<HeaderValue> {
    let pairs = header.as_bytes().split(|&byte| byte == b';');
    let kept =
        pairs.filter(|pair| value_if_named(pair, name).is_none()).collect::<Vec<_>>().join(&b';');
    HeaderValue::from_bytes(kept.trim_ascii()).ok().filter(|rest| !rest.is_empty())
}
