//! Finds a request's route, and refuses a host or path that could be read as another route's.

#[cfg(test)]
mod tests;
mod tree;

use std::borrow::Cow;

use foldhash::HashMap;
use http::header::HOST;
use http::{HeaderMap, Method};
use smallvec::SmallVec;

use self::tree::{Node, loosen, without_case};
use super::host::{self, HostPattern};
use super::route::Route;
use super::spelling;
use crate::denial::{Denial, Reason};
use crate::support::text::quoted;

#[derive(Default)]
pub struct Router {
    routes: Vec<Route>,
    of_any_host: Trees,
    of_host: HashMap<String, Trees>,
    of_subdomains: HashMap<String, Trees>,
    trees_differ: bool,
}

#[derive(Default)]
struct Trees {
    exact: Node,
    /// The same routes, as seen by servers that ignore case and a trailing slash.
    loose: Node,
}

/// Two routes, by position, between which a request could not choose.
#[derive(Debug)]
pub struct Clash {
    pub earlier: usize,
    pub later: usize,
}

/// The routes that take one request's host.
pub struct HostRoutes<'r> {
    router: &'r Router,
    /// `None` unless routes go by host.
    host: Option<String>,
    /// Those that name the host, most closely first.
    named: SmallVec<[&'r Trees; 2]>,
}

pub struct Matched<'r, 'p> {
    pub route: &'r Route,
    path: &'p [u8],
    other_readings: Vec<(&'r Route, Vec<u8>)>,
}

impl Router {
    pub fn new(routes: Vec<Route>) -> Result<Self, Clash> {
        let mut router = Self::default();
        for (position, route) in routes.iter().enumerate() {
            if route.hosts.is_empty() {
                router.of_any_host.add(&routes, position)?;
            }
            for host in &route.hosts {
                let trees = match host {
                    HostPattern::Exactly(host) => router.of_host.entry(host.clone()),
                    HostPattern::Under(host) => router.of_subdomains.entry(host.clone()),
                };
                trees.or_default().add(&routes, position)?;
            }
        }
        let trees_differ = routes.iter().any(|route| loosen(&route.pattern.0) != route.pattern.0);
        Ok(Self { routes, trees_differ, ..router })
    }

    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    pub fn goes_by_host(&self) -> bool {
        !self.of_host.is_empty() || !self.of_subdomains.is_empty()
    }

    pub fn for_host(&self, headers: &HeaderMap) -> Result<HostRoutes<'_>, Denial> {
        if !self.goes_by_host() {
            return Ok(HostRoutes { router: self, host: None, named: SmallVec::new() });
        }
        // The upstream would get its own name for a host, which may well be a route's.
        let missing = || Reason::BadRequest.because("routes go by host, so send a Host header");
        let host = host::of_request(headers.get(HOST).ok_or_else(missing)?.as_bytes())?;
        let parents = host.match_indices('.').map(|(dot, _)| &host[dot + 1..]);
        let wildcards = parents.filter_map(|parent| self.of_subdomains.get(parent));
        let named = self.of_host.get(&host).into_iter().chain(wildcards).collect();
        Ok(HostRoutes { router: self, host: Some(host), named })
    }
}

impl Trees {
    fn add(&mut self, routes: &[Route], later: usize) -> Result<(), Clash> {
        let route = &routes[later];
        let twins = self.exact.place_for(&route.pattern.0);
        let alike = self.loose.place_for(&loosen(&route.pattern.0));
        let clashes = |&&earlier: &&usize| {
            let other = &routes[earlier];
            earlier != later
                && other.competes_with(route)
                && (twins.contains(&earlier) || other.rule != route.rule)
        };
        if let Some(&earlier) = alike.iter().find(clashes) {
            return Err(Clash { earlier, later });
        }
        twins.push(later);
        alike.push(later);
        Ok(())
    }
}

impl<'r> HostRoutes<'r> {
    pub fn host(&self) -> Option<&str> {
        self.host.as_deref()
    }

    pub fn resolve<'p>(&self, method: &Method, path: &'p [u8]) -> Result<Matched<'r, 'p>, Denial> {
        let readings = spelling::other_readings(path)?;
        let find = |path: &[u8]| self.find(|trees| &trees.exact, method, path);
        let route = find(path).ok_or_else(|| self.no_route(method, path))?;
        let mut other_readings = Vec::new();
        other_readings.extend(self.found_loosely(route, method, path));
        for reading in readings {
            let other = find(&reading).ok_or_else(|| {
                Reason::BadRequest.because("the path could be read as one that no route takes")
            })?;
            other_readings.extend(self.found_loosely(other, method, &reading));
            other_readings.push((other, reading));
        }
        if other_readings.iter().any(|(other, _)| other.rule != route.rule) {
            return Err(Reason::BadRequest
                .because("the path could be read as one that falls under another rule"));
        }
        if let Some(rewrite) = &route.rewrite {
            rewrite.check(path)?;
        }
        Ok(Matched { route, path, other_readings })
    }

    #[inline(never)]
    pub(super) fn no_route(&self, method: &Method, path: &[u8]) -> Denial {
        let method = quoted(method.as_str());
        let path = quoted(&String::from_utf8_lossy(path));
        let host = self.host().map(|host| format!(" on {}", quoted(host))).unwrap_or_default();
        Reason::NoRoute.because(format!("no route takes {method} {path}{host}"))
    }

    /// Where a server that ignores case and a trailing slash takes the path, if not to `route`.
    fn found_loosely(
        &self,
        route: &Route,
        method: &Method,
        path: &[u8],
    ) -> Option<(&'r Route, Vec<u8>)> {
        let trimmed = path.strip_suffix(b"/").unwrap_or(path);
        let loosened = without_case(trimmed);
        if !self.router.trees_differ && loosened == path {
            return None;
        }
        let other = self
            .find(|trees| &trees.loose, method, &loosened)
            .filter(|other| !std::ptr::eq(*other, route))?;
        Some((other, trimmed.to_vec()))
    }

    fn find(
        &self,
        tree: impl Fn(&Trees) -> &Node,
        method: &Method,
        path: &[u8],
    ) -> Option<&'r Route> {
        let best = |candidates: &[usize]| {
            let routes = candidates.iter().map(|&index| &self.router.routes[index]);
            let fitting = routes.filter_map(|route| Some((route.fit(method)?, route)));
            fitting.max_by_key(|(fit, _)| *fit).map(|(_, route)| route)
        };
        let mut all = self.named.iter().copied().chain([&self.router.of_any_host]);
        all.find_map(|trees| tree(trees).find(path.split(|&byte| byte == b'/').skip(1), &best))
    }
}

impl<'p> Matched<'_, 'p> {
    /// Each `{name}` of the route, with its value.
    pub fn params(&self) -> Result<Vec<(String, String)>, Denial> {
        let pair =
            |name: &str| Ok((name.to_owned(), self.param(name)?.unwrap_or_default().into_owned()));
        self.route.pattern.names().map(pair).collect()
    }

    /// The decoded value of the route's `{name}`, if every reading of the path agrees on it.
    pub fn param(&self, name: &str) -> Result<Option<Cow<'p, str>>, Denial> {
        let value = self.route.pattern.capture(name, self.path);
        let agrees =
            |(route, reading): &(&Route, Vec<u8>)| route.pattern.capture(name, reading) == value;
        let is_agreed = self.other_readings.iter().all(agrees);
        let text = value.map(|value| match value {
            Cow::Borrowed(bytes) => str::from_utf8(bytes).ok().map(Cow::Borrowed),
            Cow::Owned(bytes) => String::from_utf8(bytes).ok().map(Cow::Owned),
        });
        match text {
            None if is_agreed => Ok(None),
            Some(Some(text)) if is_agreed => Ok(Some(text)),
            _ => Err(Reason::BadRequest
                .because(format!("servers read the path's {} in different ways", quoted(name)))),
        }
    }
}
