//! Protected resource metadata (RFC 9728), which tells a client with no token where to get one.

use bytes::Bytes;
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, HOST,
};
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode, Uri};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Value, json};

use crate::policy::public_url::origin_of;
use crate::policy::route::Route;
use crate::policy::{Policy, dpop, host};
use crate::support::net::json_reply;
use crate::token::iss::TENANT;

const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";

/// What a quoted string in a header cannot hold.
const UNQUOTABLE: &AsciiSet = &CONTROLS.add(b'"').add(b'\\').add(b' ');

pub struct Asked<'a> {
    pub head: &'a Parts,
    pub policy: &'a Policy,
    pub is_secure: bool,
}

impl<'a> Asked<'a> {
    /// Where the metadata is for the route that this request took.
    pub fn url_for(&self, route: &Route) -> Option<String> {
        route.metadata.as_ref()?;
        let path = if route.is_mcp() { self.head.uri.path() } else { fixed_start(route) };
        let path = utf8_percent_encode(path.trim_end_matches('/'), UNQUOTABLE);
        Some(format!("{}{WELL_KNOWN}{path}", self.base_url(route)?))
    }

    /// `None` unless the request asks for the metadata of a route.
    pub fn answer(&self) -> Option<Response<Bytes>> {
        let rest = self.head.uri.path().strip_prefix(WELL_KNOWN)?;
        if ![Method::GET, Method::HEAD, Method::OPTIONS].contains(&self.head.method) {
            return None;
        }
        let outer = self.policy.public_url.as_ref().map_or("", |url| &url.path);
        let (route, path) =
            self.resource_at(rest).or_else(|| self.resource_at(rest.strip_prefix(outer)?))?;
        let resource = format!("{}{path}", self.base_url(route)?);
        let mut response = json_reply(StatusCode::OK, &self.document(route, resource));
        let headers = response.headers_mut();
        for name in [ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_ALLOW_HEADERS] {
            headers.insert(name, HeaderValue::from_static("*"));
        }
        // It may follow from the request's host, which a cache must not pass on to others.
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Some(response)
    }

    /// The route, and the path that names it as a resource. No path at all means the first route.
    fn resource_at(&self, path: &'a str) -> Option<(&'a Route, &'a str)> {
        let router = &self.policy.router;
        let routes = router.for_host(&self.head.headers).ok()?;
        let takes_host = |route: &&Route| {
            route.hosts.is_empty()
                || routes.host().is_some_and(|host| route.hosts.iter().any(|it| it.takes(host)))
        };
        let published =
            || router.routes().iter().filter(|it| it.metadata.is_some()).filter(takes_host);
        let at_endpoint = |path: &str| {
            let route = routes.resolve(&Method::POST, path.as_bytes()).ok()?.route;
            (route.is_mcp() && route.metadata.is_some()).then_some(route)
        };
        if let Some(route) = Some(path).filter(|path| path.starts_with('/')).and_then(at_endpoint) {
            return Some((route, path));
        }
        let path = path.trim_end_matches('/');
        let named = published().find(|route| fixed_start(route).trim_end_matches('/') == path);
        let route = named.or_else(|| published().next().filter(|_| path.is_empty()))?;
        Some((
            route,
            if route.path.contains('{') {
                fixed_start(route).trim_end_matches('/')
            } else {
                &route.path
            },
        ))
    }

    /// Without `public_url`, the request's own host is all that is known.
    fn base_url(&self, route: &Route) -> Option<String> {
        let host = self.head.headers.get(HOST).and_then(|host| host.to_str().ok());
        let Some(public) = &self.policy.public_url else {
            let scheme = if self.is_secure { "https" } else { "http" };
            return origin_of(&format!("{scheme}://{}", host?).parse::<Uri>().ok()?);
        };
        let own =
            host.filter(|_| !route.hosts.is_empty()).and_then(|it| host::canonical(it.as_bytes()));
        let origin = own.and_then(|host| public.origin_at(&host));
        Some(origin.unwrap_or_else(|| public.origin.clone()) + &public.path)
    }

    fn document(&self, route: &Route, resource: String) -> Value {
        let issuers = self.policy.trust.issuers().iter().filter(|it| route.rule.accepts(it));
        let providers: Vec<_> = issuers.filter_map(|issuer| issuer.oauth.as_ref()).collect();
        let is_url = |iss: &&String| iss.starts_with("http") && !iss.contains(TENANT);
        let mut servers: Vec<_> =
            providers.iter().filter_map(|it| it.iss.0.iter().find(is_url)).collect();
        servers.dedup();
        let mut document = json!({"resource": resource, "bearer_methods_supported": ["header"]});
        let scopes = route.metadata.iter().flat_map(|metadata| &metadata.scopes).collect();
        for (name, list) in [("authorization_servers", servers), ("scopes_supported", scopes)] {
            if !list.is_empty() {
                document[name] = json!(list);
            }
        }
        if self.policy.public_url.is_some() && !providers.is_empty() {
            document["dpop_signing_alg_values_supported"] = dpop::ALGORITHMS.split(' ').collect();
        }
        document
    }
}

/// The route's path up to the segment with its first `{name}`.
fn fixed_start(route: &Route) -> &str {
    route.path.split("/{").next().unwrap_or_default()
}
