//! Which request a forward-auth question is about, and whether its body came with it.
//!
//! A proxy passes its client's headers on in the question. So a header is believed only if the
//! proxy is known to overwrite it.

use http::header::HOST;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, Uri};
use serde::Deserialize;

use super::credential::one_value;
use super::url;
use crate::denial::{Denial, Reason};

const FORWARDED_METHOD: HeaderName = HeaderName::from_static("x-forwarded-method");
const FORWARDED_URI: HeaderName = HeaderName::from_static("x-forwarded-uri");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const ORIGINAL_METHOD: HeaderName = HeaderName::from_static("x-original-method");
const ORIGINAL_URL: HeaderName = HeaderName::from_static("x-original-url");
const ORIGINAL_URI: &str = "x-original-uri";
const PARTIAL_BODY: &str = "x-envoy-auth-partial-body";

/// Headers in which proxies are commonly set up to name a request, and that are not read unless
/// `proxy` says so.
const OTHER_NAMING_HEADERS: [&str; 11] = [
    ORIGINAL_URI,
    "x-original-url",
    "x-original-path",
    "x-original-method",
    "x-original-request-uri",
    "x-original-request-method",
    "x-request-uri",
    "x-request-method",
    "x-rewrite-url",
    "x-forwarded-url",
    "x-forwarded-path",
];
/// Usually names the request's target, but may name any page to return to after a login.
const REDIRECT_HEADER: &str = "x-auth-request-redirect";

const SET_PROXY: &str = "set `proxy` under [forward_auth], or have the proxy name the request in \
                         X-Forwarded-Method and X-Forwarded-Uri and in no other header";
const NGINX_REMEDY: &str = "in nginx's auth_request location, set X-Forwarded-Method to \
                            $request_method, X-Forwarded-Uri to $request_uri and X-Original-URI to \"\"";
const CHECK_PROXY: &str = "check that `proxy` under [forward_auth] names the proxy that asks";

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub enum Proxy {
    Nginx,
    IngressNginx,
    Caddy,
    Traefik,
    Envoy,
}

impl Proxy {
    pub fn can_send_body(self) -> bool {
        matches!(self, Self::Traefik | Self::Envoy)
    }
}

/// What the operator has said about the proxy that asks.
#[derive(Clone, Copy, Default)]
pub struct Settings {
    pub proxy: Option<Proxy>,
    /// The proxy sends every body, so a question without one is about a request without one.
    pub sends_body: bool,
}

/// What the body of a question says about the body of the request.
#[derive(Clone, Copy, PartialEq)]
pub enum Body {
    Whole,
    /// An empty body may stand for one that the proxy kept back.
    WholeUnlessEmpty,
    /// The proxy kept it back, or cut it short.
    Withheld,
}

impl Settings {
    /// Gives `head` the method and target of the request that is asked about.
    pub fn adopt_request(self, head: &mut Parts) -> Result<(), Denial> {
        match self.proxy {
            None => adopt_from_any_proxy(head),
            // Envoy sends the original method and target as the question's own request line.
            Some(Proxy::Envoy) => Ok(()),
            // nginx's manual sets only this header. A proxy set up that way lets the client choose
            // `X-Forwarded-Method` and `X-Forwarded-Uri`, which are what we read.
            Some(Proxy::Nginx) if head.headers.contains_key(ORIGINAL_URI) => {
                Err(not_read(ORIGINAL_URI).caused_by(NGINX_REMEDY))
            }
            Some(Proxy::Nginx) => adopt(head, &FORWARDED_METHOD, &FORWARDED_URI, NGINX_REMEDY),
            Some(Proxy::Caddy | Proxy::Traefik) => {
                adopt(head, &FORWARDED_METHOD, &FORWARDED_URI, CHECK_PROXY)
            }
            Some(Proxy::IngressNginx) => {
                adopt(head, &ORIGINAL_METHOD, &ORIGINAL_URL, CHECK_PROXY)?;
                // The proxy set this header, so it must not be judged as a client's path override.
                head.headers.remove(ORIGINAL_URL);
                Ok(())
            }
        }
    }

    /// Gives `head` the host of the request that is asked about, for routes that go by host.
    pub fn adopt_host(self, head: &mut Parts) -> Result<(), Denial> {
        if self.proxy == Some(Proxy::Envoy) {
            return Ok(());
        }
        let host = one_value(&head.headers, &FORWARDED_HOST)?.cloned().ok_or_else(|| {
            Reason::BadRequest
                .because("the proxy did not send x-forwarded-host")
                .caused_by("routes go by host; in nginx, set X-Forwarded-Host to $host")
        })?;
        head.headers.insert(HOST, host);
        Ok(())
    }

    pub fn body(self, headers: &HeaderMap) -> Body {
        let partial = headers.get_all(PARTIAL_BODY);
        let is_cut = partial.iter().any(|value| value != "false");
        let is_withheld = match self.proxy {
            Some(proxy) if !proxy.can_send_body() => true,
            // Traefik refuses a body that it cannot send whole.
            Some(Proxy::Traefik) => false,
            _ => is_cut,
        };
        if is_withheld {
            Body::Withheld
        } else if self.sends_body {
            Body::Whole
        } else {
            Body::WholeUnlessEmpty
        }
    }
}

/// Reads `X-Forwarded-Method` and `X-Forwarded-Uri` when `proxy` is not set. If any other header
/// names the request, the proxy may have let its client forge those two, so the question is refused
/// even if they all agree.
fn adopt_from_any_proxy(head: &mut Parts) -> Result<(), Denial> {
    let has = |name: &str| head.headers.contains_key(name);
    if let Some(name) = OTHER_NAMING_HEADERS.into_iter().find(|name| has(name)) {
        return Err(not_read(name).caused_by(SET_PROXY));
    }
    if has(FORWARDED_METHOD.as_str()) || has(FORWARDED_URI.as_str()) {
        return adopt(head, &FORWARDED_METHOD, &FORWARDED_URI, SET_PROXY);
    }
    if has(REDIRECT_HEADER) {
        return Err(not_read(REDIRECT_HEADER).caused_by(SET_PROXY));
    }
    Ok(())
}

fn adopt(
    head: &mut Parts,
    method_header: &HeaderName,
    target_header: &HeaderName,
    remedy: &str,
) -> Result<(), Denial> {
    let required = |name: &HeaderName| {
        one_value(&head.headers, name)?.ok_or_else(|| {
            Reason::BadRequest.because(format!("the proxy did not send {name}")).caused_by(remedy)
        })
    };
    let method = Method::from_bytes(required(method_header)?.as_bytes())
        .map_err(|_| Reason::BadRequest.because(format!("{method_header} is not a method")))?;
    let target = parse_target(required(target_header)?.as_bytes()).ok_or_else(|| {
        Reason::BadRequest.because(format!("{target_header} is not a request target"))
    })?;
    head.method = method;
    head.uri = target;
    Ok(())
}

fn parse_target(value: &[u8]) -> Option<Uri> {
    // A server that does not cut at `#` would read more of the target than we do.
    if value.contains(&b'#') {
        return None;
    }
    // ingress-nginx builds its URL from the client's `Host`, in which nginx allows a `?`.
    let target = if value == b"*" { value } else { url::without_origin(value)? };
    target.try_into().ok()
}

fn not_read(name: &str) -> Denial {
    Reason::BadRequest.because(format!("the request is named in {name}, which is not read"))
}
