//! Paths besides its own that a request acts on: WebDAV's `Destination`, and S3's copy source.

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::overrides::{self, may_name_second_path};
use super::rewrite::Rewrite;
use super::route::{Access, Route};
use super::router::{HostRoutes, Matched};
use super::{host, url};
use crate::denial::{Denial, Reason};
use crate::support::headers::folds_to;

const DESTINATION: &str = "destination";
const COPY_SOURCE: &str = "x-amz-copy-source";

/// A path that a header names, and what the service would do there.
pub(super) struct OtherPath {
    header: &'static str,
    method: Method,
    /// A query stays on it, since some servers take `?` for part of a file's name.
    path: Vec<u8>,
    /// The host and port, if the header holds a whole URL.
    authority: Option<Vec<u8>>,
}

/// A route that guards one of those paths, so the token must cover it too.
pub(super) struct OtherRoute<'r, 'p> {
    other: &'p OtherPath,
    pub matched: Matched<'r, 'p>,
}

/// The header in which a request with this method may name a second path.
fn header_of(method: &Method) -> Option<&'static str> {
    may_name_second_path(method).then_some(if method == Method::PUT {
        COPY_SOURCE
    } else {
        DESTINATION
    })
}

/// Whether the service may take this header of the request for a path.
fn names_path(head: &Parts, name: &HeaderName) -> bool {
    (folds_to(name, DESTINATION) || folds_to(name, COPY_SOURCE))
        && overrides::methods(head).filter_map(|it| header_of(&it)).any(|it| folds_to(name, it))
}

/// Empty for an ordinary request. `overrides` are the methods that the service may run instead.
pub(super) fn named_by(head: &Parts, overrides: &[Method]) -> Result<Vec<OtherPath>, Denial> {
    let mut paths = Vec::new();
    for method in overrides.iter().chain([&head.method]) {
        paths.extend(match header_of(method) {
            Some(COPY_SOURCE) => copy_source(&head.headers)?,
            Some(_) => destination(&head.headers, method)?,
            None => None,
        });
    }
    Ok(paths)
}

fn destination(headers: &HeaderMap, method: &Method) -> Result<Option<OtherPath>, Denial> {
    let Some(value) = only_value(headers, DESTINATION)? else { return Ok(None) };
    // A URL parser takes what follows two slashes for a host, and a file server for a folder.
    let path = url::without_origin(value.as_bytes())
        .filter(|path| !matches!(path, [b'/', b'/' | b'\\', ..]))
        .filter(|path| !starts_with_encoded_slash(path))
        .ok_or_else(|| {
            Reason::BadRequest
                .because("destination must be a path with one / at its start, or a plain http URL")
        })?;
    let authority = url::authority(value.as_bytes()).map(<[u8]>::to_vec);
    Ok(Some(OtherPath {
        header: DESTINATION,
        method: method.clone(),
        path: path.to_vec(),
        authority,
    }))
}

/// Some servers decode the header before they parse it, and so find two slashes in `/%2F`.
fn starts_with_encoded_slash(path: &[u8]) -> bool {
    path.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"/%2f"))
}

/// S3 reads the object at `/bucket/key`. The first slash is optional.
fn copy_source(headers: &HeaderMap) -> Result<Option<OtherPath>, Denial> {
    let Some(value) = only_value(headers, COPY_SOURCE)? else { return Ok(None) };
    let value = value.as_bytes();
    let authority = url::authority(value).map(<[u8]>::to_vec);
    Ok(Some(OtherPath {
        header: COPY_SOURCE,
        method: Method::GET,
        path: path_in(value),
        authority,
    }))
}

fn path_in(value: &[u8]) -> Vec<u8> {
    url::without_origin(value).map_or_else(|| [b"/", value].concat(), <[u8]>::to_vec)
}

/// If this header names a second path, the value that leads there at the upstream. `scheme` is the
/// upstream's.
pub fn rewritten(
    head: &Parts,
    name: &HeaderName,
    value: &HeaderValue,
    rewrite: &Rewrite,
    scheme: &str,
) -> Option<HeaderValue> {
    if !names_path(head, name) {
        return None;
    }
    let value = value.as_bytes();
    let origin = url::without_origin(value).map_or(&[][..], |it| &value[..value.len() - it.len()]);
    let origin = match &rewrite.host {
        Some(host) if !origin.is_empty() => [scheme.as_bytes(), b"://", host.as_bytes()].concat(),
        _ => origin.to_vec(),
    };
    HeaderValue::from_bytes(&[origin, rewrite.to_upstream(&path_in(value))].concat()).ok()
}

/// Whether the paths that the request's headers name stay under the base path.
pub(super) fn stay_within(head: &Parts, rewrite: &Rewrite) -> bool {
    let mut named = head.headers.iter().filter(|(name, _)| names_path(head, name));
    named.all(|(_, value)| rewrite.check(&path_in(value.as_bytes())).is_ok())
}

/// The header's one value. Even identical repeats are refused, since a server may join them.
fn only_value<'h>(headers: &'h HeaderMap, name: &str) -> Result<Option<&'h HeaderValue>, Denial> {
    let mut lines = headers.iter().filter(|(key, _)| folds_to(key, name));
    let first = lines.next();
    if lines.next().is_some() {
        return Err(Reason::BadRequest.because(format!("the {name} header is given twice")));
    }
    Ok(first.map(|(_, value)| value))
}

/// The routes of `paths` that are not public. `own` is the route that forwards the request.
pub(super) fn guarding_routes<'r, 'p>(
    host_routes: &HostRoutes<'r>,
    own: &Route,
    paths: &'p [OtherPath],
) -> Result<Vec<OtherRoute<'r, 'p>>, Denial> {
    let mut routes = Vec::new();
    for other in paths {
        let resolve =
            |method| other.resolve(host_routes, own, method).map_err(|it| other.blame(it));
        routes.push(OtherRoute { other, matched: resolve(&other.method)? });
        if other.header != DESTINATION {
            continue;
        }
        // A route may grant COPY to readers, but the destination is written as PUT would write it.
        match resolve(&Method::PUT) {
            Ok(matched) if matched.route.is_configured() => {
                routes.push(OtherRoute { other, matched });
            }
            Err(denial) if denial.reason != Reason::NoRoute => return Err(denial),
            _ => {}
        }
    }
    routes.retain(|other| other.route().rule.access != Access::Public);
    routes.dedup_by(|later, earlier| {
        std::ptr::eq(later.other, earlier.other) && std::ptr::eq(later.route(), earlier.route())
    });
    Ok(routes)
}

impl OtherPath {
    /// Many servers ignore the host of such a URL, so the path is judged on the request's own.
    fn resolve<'r>(
        &self,
        routes: &HostRoutes<'r>,
        own: &Route,
        method: &Method,
    ) -> Result<Matched<'r, '_>, Denial> {
        if let (Some(ours), Some(theirs)) = (routes.host(), &self.authority)
            && host::canonical(theirs).as_deref() != Some(ours)
        {
            return Err(Reason::BadRequest.because("the URL is on another host"));
        }
        let matched = routes.resolve(method, &self.path)?;
        if matched.route.rewrite != own.rewrite {
            return Err(Reason::BadRequest.because("the path is under another prefix or base path"));
        }
        Ok(matched)
    }

    fn blame(&self, mut denial: Denial) -> Denial {
        denial.message = format!("in the {} header: {}", self.header, denial.message).into();
        denial
    }
}

impl<'r> OtherRoute<'r, '_> {
    pub fn route(&self) -> &'r Route {
        self.matched.route
    }

    /// Refuses a path that matches no configured route, but only shadow mode's catch-all.
    pub fn check_configured(&self, routes: &HostRoutes) -> Result<(), Denial> {
        if self.route().is_configured() {
            return Ok(());
        }
        Err(self.blame(routes.no_route(&self.other.method, &self.other.path)))
    }

    /// Adds to a refusal which header it is about.
    pub fn blame(&self, denial: Denial) -> Denial {
        self.other.blame(denial)
    }

    pub fn describe(&self) -> String {
        format!("{}, for the {} header", self.route().name, self.other.header)
    }
}
