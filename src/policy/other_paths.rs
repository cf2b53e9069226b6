//! Paths besides its own that a request acts on: WebDAV's `Destination`, and S3's copy source.

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method};

use super::route::{Access, Route};
use super::router::{self, Matched, Router};
use super::url;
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
}

/// A route that guards one of those paths, so the token must cover it too.
pub(super) struct OtherRoute<'r, 'p> {
    other: &'p OtherPath,
    pub matched: Matched<'r, 'p>,
}

/// Whether a request with this method may name a second path.
pub(super) fn may_name_second_path(method: &Method) -> bool {
    matches!(method.as_str(), "MOVE" | "COPY" | "BMOVE" | "BCOPY" | "PUT")
}

/// Empty for an ordinary request. `overrides` are the methods that the service may run instead.
pub(super) fn named_by(head: &Parts, overrides: &[Method]) -> Result<Vec<OtherPath>, Denial> {
    let mut paths = Vec::new();
    for method in overrides.iter().chain([&head.method]) {
        if method == Method::PUT {
            paths.extend(copy_source(&head.headers)?);
        } else if may_name_second_path(method) {
            paths.extend(destination(&head.headers, method)?);
        }
    }
    Ok(paths)
}

/// The path in `Destination`. Its host is ignored, as it is by routes and by many servers.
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
    Ok(Some(OtherPath { header: DESTINATION, method: method.clone(), path: path.to_vec() }))
}

/// Some servers decode the header before they parse it, and so find two slashes in `/%2F`.
fn starts_with_encoded_slash(path: &[u8]) -> bool {
    path.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"/%2f"))
}

/// S3 reads the object at `/bucket/key`. The first slash is optional.
fn copy_source(headers: &HeaderMap) -> Result<Option<OtherPath>, Denial> {
    let Some(value) = only_value(headers, COPY_SOURCE)? else { return Ok(None) };
    let value = value.as_bytes();
    let path = url::without_origin(value).map_or_else(|| [b"/", value].concat(), <[u8]>::to_vec);
    Ok(Some(OtherPath { header: COPY_SOURCE, method: Method::GET, path }))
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

/// The routes of `paths` that are not public.
pub(super) fn guarding_routes<'r, 'p>(
    router: &'r Router,
    paths: &'p [OtherPath],
) -> Result<Vec<OtherRoute<'r, 'p>>, Denial> {
    let mut routes = Vec::new();
    for other in paths {
        let resolve = |method| router.resolve(method, &other.path).map_err(|it| other.blame(it));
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
    pub fn check_configured(&self) -> Result<(), Denial> {
        if self.route().is_configured() {
            return Ok(());
        }
        Err(self.blame(router::no_route(&self.other.method, &self.other.path)))
    }

    /// Adds to a refusal which header it is about.
    pub fn blame(&self, denial: Denial) -> Denial {
        self.other.blame(denial)
    }

    pub fn describe(&self) -> String {
        format!("{}, for the {} header", self.route().name, self.other.header)
    }
}
