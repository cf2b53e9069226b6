//! Finds a request's route, and refuses a path that could be read as another route's.
//!
//! The tree is our own because a lookup must fall back by method, let `{*rest}` be empty, and
//! also run with case ignored.

use std::borrow::Cow;

use foldhash::HashMap;
use http::Method;
use percent_encoding::percent_decode;

use super::pattern::Segment;
use super::route::Route;
use super::spelling;
use crate::denial::{Denial, Reason};
use crate::support::json::fold_case;
use crate::support::text::quoted;

pub struct Router {
    routes: Vec<Route>,
    exact: Node,
    /// The same routes, as seen by servers that ignore case and a trailing slash.
    loose: Node,
    trees_differ: bool,
}

/// Two routes, by position, between which a request could not choose.
#[derive(Debug)]
pub struct Clash {
    pub earlier: usize,
    pub later: usize,
}

pub struct Matched<'r, 'p> {
    pub route: &'r Route,
    path: &'p [u8],
    other_readings: Vec<(&'r Route, Vec<u8>)>,
}

#[derive(Default)]
struct Node {
    literals: HashMap<Vec<u8>, Node>,
    one: Option<Box<Node>>,
    ends_here: Vec<usize>,
    takes_rest: Vec<usize>,
}

impl Router {
    pub fn new(routes: Vec<Route>) -> Result<Self, Clash> {
        let mut exact = Node::default();
        let mut loose = Node::default();
        for (later, route) in routes.iter().enumerate() {
            let twins = exact.place_for(&route.pattern.0);
            let alike = loose.place_for(&loosen(&route.pattern.0));
            let clashes = |&&earlier: &&usize| {
                let other = &routes[earlier];
                other.competes_with(route) && (twins.contains(&earlier) || other.rule != route.rule)
            };
            if let Some(&earlier) = alike.iter().find(clashes) {
                return Err(Clash { earlier, later });
            }
            twins.push(later);
            alike.push(later);
        }
        let trees_differ = routes.iter().any(|route| loosen(&route.pattern.0) != route.pattern.0);
        Ok(Self { routes, exact, loose, trees_differ })
    }

    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    pub fn resolve<'p>(&self, method: &Method, path: &'p [u8]) -> Result<Matched<'_, 'p>, Denial> {
        let readings = spelling::other_readings(path)?;
        let route = self.find(&self.exact, method, path).ok_or_else(|| no_route(method, path))?;
        let mut other_readings = Vec::new();
        other_readings.extend(self.found_loosely(route, method, path));
        for reading in readings {
            let other = self.find(&self.exact, method, &reading).ok_or_else(|| {
                Reason::BadRequest.because("the path could be read as one that no route takes")
            })?;
            other_readings.extend(self.found_loosely(other, method, &reading));
            other_readings.push((other, reading));
        }
        if other_readings.iter().any(|(other, _)| other.rule != route.rule) {
            return Err(Reason::BadRequest
                .because("the path could be read as one that falls under another rule"));
        }
        Ok(Matched { route, path, other_readings })
    }

    /// Where a server that ignores case and a trailing slash takes the path, if not to `route`.
    fn found_loosely(
        &self,
        route: &Route,
        method: &Method,
        path: &[u8],
    ) -> Option<(&Route, Vec<u8>)> {
        let trimmed = path.strip_suffix(b"/").unwrap_or(path);
        let loosened = without_case(trimmed);
        if !self.trees_differ && loosened == path {
            return None;
        }
        let other = self
            .find(&self.loose, method, &loosened)
            .filter(|other| !std::ptr::eq(*other, route))?;
        Some((other, trimmed.to_vec()))
    }

    fn find(&self, tree: &Node, method: &Method, path: &[u8]) -> Option<&Route> {
        let best = |candidates: &[usize]| {
            let routes = candidates.iter().map(|&index| &self.routes[index]);
            let fitting = routes.filter_map(|route| Some((route.fit(method)?, route)));
            fitting.max_by_key(|(fit, _)| *fit).map(|(_, route)| route)
        };
        tree.find(path.split(|&byte| byte == b'/').skip(1), &best)
    }
}

impl Node {
    fn place_for(&mut self, segments: &[Segment]) -> &mut Vec<usize> {
        match segments {
            [] => &mut self.ends_here,
            [Segment::Rest(_), ..] => &mut self.takes_rest,
            [Segment::One(_), rest @ ..] => self.one.get_or_insert_default().place_for(rest),
            [Segment::Literal(text), rest @ ..] => {
                self.literals.entry(text.clone()).or_default().place_for(rest)
            }
        }
    }

    /// From the left, a literal beats `{name}`, which beats `{*rest}`.
    fn find<'r, 'p>(
        &self,
        mut segments: impl Iterator<Item = &'p [u8]> + Clone,
        best: &impl Fn(&[usize]) -> Option<&'r Route>,
    ) -> Option<&'r Route> {
        let specific = match segments.next() {
            None => best(&self.ends_here),
            Some(segment) => {
                let literal = if segment.contains(&b'%') {
                    self.literals.get(&*Cow::from(percent_decode(segment)))
                } else {
                    self.literals.get(segment)
                };
                let one = self.one.as_deref().filter(|_| !segment.is_empty());
                literal.into_iter().chain(one).find_map(|node| node.find(segments.clone(), best))
            }
        };
        specific.or_else(|| best(&self.takes_rest))
    }
}

impl<'p> Matched<'_, 'p> {
    /// The decoded value of the route's `{name}`, if every reading of the path agrees on it.
    pub fn param(&self, name: &str) -> Result<Option<Cow<'p, str>>, Denial> {
        let encoded = self.route.pattern.capture(name, self.path);
        let decoded = |encoded| Cow::from(percent_decode(encoded));
        let agrees = |(route, reading): &(&Route, Vec<u8>)| {
            route.pattern.capture(name, reading).map(|other| percent_decode(other).into())
                == encoded.map(decoded)
        };
        match encoded.map(|encoded| percent_decode(encoded).decode_utf8()).transpose() {
            Ok(value) if self.other_readings.iter().all(agrees) => Ok(value),
            _ => Err(Reason::BadRequest
                .because(format!("servers read the path's {} in different ways", quoted(name)))),
        }
    }
}

#[inline(never)]
pub(super) fn no_route(method: &Method, path: &[u8]) -> Denial {
    let method = method.as_str();
    let path = String::from_utf8_lossy(path);
    Reason::NoRoute.because(format!("no route takes {} {}", quoted(method), quoted(&path)))
}

fn loosen(segments: &[Segment]) -> Vec<Segment> {
    let loosened = segments.iter().filter_map(|segment| match segment {
        Segment::Literal(text) if text.is_empty() => None,
        Segment::Literal(text) => Some(Segment::Literal(without_case(text).into_owned())),
        other => Some(other.clone()),
    });
    loosened.collect()
}

fn without_case(text: &[u8]) -> Cow<'_, [u8]> {
    if text.iter().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        return Cow::Borrowed(text);
    }
    let folded: String = String::from_utf8_lossy(text).chars().flat_map(fold_case).collect();
    Cow::Owned(folded.into_bytes())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::config::Config;

    fn config(routes: &[(&str, &str)]) -> Config {
        let tables =
            routes.iter().map(|(path, rule)| format!("[[route]]\npath = '{path}'\n{rule}\n"));
        Config::for_test(&tables.collect::<String>())
    }

    fn outcome(config: &Config, method: &str, path: &str) -> String {
        match config.policy().router.resolve(&method.parse().unwrap(), path.as_bytes()) {
            Ok(matched) => matched.route.name.to_string(),
            Err(denial) => denial.reason.name().to_owned(),
        }
    }

    const PUBLIC: &str = "public = true";

    #[test]
    fn the_most_specific_path_wins_in_any_order() {
        let mut routes = [
            ("/{*all}", "scope = 'a'"),
            ("/notes/{*rest}", "scope = 'b'"),
            ("/notes/{id}", "scope = 'c'"),
            ("/notes/new", "scope = 'd'"),
            ("/notes/{id}/tags", "scope = 'e'"),
            ("/", PUBLIC),
        ];
        for _ in 0..2 {
            let config = config(&routes);
            for (path, route) in [
                ("/", "/"),
                ("/other", "/{*all}"),
                ("/notes", "/notes/{*rest}"),
                ("/notes/", "/notes/{*rest}"),
                ("/notes/7", "/notes/{id}"),
                ("/notes/new", "/notes/new"),
                ("/notes/%6Eew", "/notes/new"),
                ("/notes/new/tags", "/notes/{id}/tags"),
                ("/notes/7/8", "/notes/{*rest}"),
            ] {
                assert_eq!(outcome(&config, "GET", path), route, "{path}");
            }
            routes.reverse();
        }
    }

    #[test]
    fn methods_choose_among_routes_and_head_follows_get() {
        let config = config(&[
            ("/docs/{*page}", "public = true\nmethods = ['GET']"),
            ("/docs/{*page}", "scope = 'edit'"),
            ("/call", "scope = 'call'\nmethods = ['POST']"),
        ]);
        assert_eq!(outcome(&config, "HEAD", "/docs/a"), "GET /docs/{*page}");
        assert_eq!(outcome(&config, "PUT", "/docs/a"), "/docs/{*page}");
        assert_eq!(outcome(&config, "GET", "/call"), "no_route");
    }

    #[test]
    fn no_spelling_of_a_guarded_path_falls_to_the_public_route() {
        let config = config(&[
            ("/{*all}", PUBLIC),
            ("/admin/{*rest}", "scope = 'admin'"),
            ("/a/keys", "scope = 'keys'"),
            ("/Reports/", "scope = 'reports'"),
        ]);
        for path in [
            "/public/../admin",
            "/public/%2e%2E/admin",
            "/public/..;/admin",
            "/public/..%2fadmin",
            "/public/%252e%252e/admin",
            "/public/..%20/admin",
            "/./admin",
            "//admin",
            "/%2Fadmin",
            "/admin%2Fusers",
            "/admin%5Cusers",
            "/admin\\users",
            "/admin;v=1/users",
            "/;/admin",
            "/admin%3Bv/users",
            "/ADMIN/users",
            "/%41dmin",
            "/%2561dmin",
            "/admin./users",
            "/admin%20/users",
            "/admin%00",
            "/admin%0a",
            "/admin%3Fx",
            "/admin%23x",
            "/%c0%afadmin",
            "/%u0061dmin",
            "/adm%C4%B1n",
            "/a//keys",
            "/a/keys/",
            "/a/keys//",
            "/a/%E2%84%AAeys",
            "/a;x%2Fy/keys",
            "/reports",
            "/Reports",
            "*",
        ] {
            assert_eq!(outcome(&config, "GET", path), "bad_request", "{path}");
        }
        for path in
            ["/vhosts/%2F/x", "/a//b", "/x;y=1", "/50%25", "/caf%E9", "/A/B/", "/.well-known/a"]
        {
            assert_eq!(outcome(&config, "GET", path), "/{*all}", "{path}");
        }
    }

    #[test]
    fn an_encoded_slash_does_not_reach_a_path_that_has_no_route() {
        let config = config(&[("/users/{id}", PUBLIC)]);
        assert_eq!(outcome(&config, "GET", "/users/7%2Fsecrets"), "bad_request");
    }

    #[test]
    fn a_parameter_counts_only_if_all_readings_agree() {
        let config = config(&[("/t/{tenant}/{*rest}", PUBLIC)]);
        let param = |path: &str, name| {
            let matched = config.policy().router.resolve(&Method::GET, path.as_bytes()).unwrap();
            matched.param(name).ok().flatten().map(Cow::into_owned)
        };
        assert_eq!(param("/t/a%20b/c/d", "tenant").as_deref(), Some("a b"));
        assert_eq!(param("/t/a/c%2Fd", "rest").as_deref(), Some("c/d"));
        assert_eq!(param("/t/a", "rest").as_deref(), Some(""));
        for path in ["/t/a%2Fb/c", "/t/a;b/c", "/t/a./c", "/t/%2561/c", "/t/%FF/c"] {
            assert_eq!(param(path, "tenant"), None, "{path}");
        }
    }

    /// A deliberately lenient server: where does it think the path leads?
    fn first_segment_as_served(path: &str, decodings: usize) -> Option<String> {
        let mut path = path.to_owned();
        for _ in 0..decodings {
            path = percent_decode(path.as_bytes()).decode_utf8_lossy().into_owned();
        }
        let mut stack = Vec::new();
        for segment in path.split(['/', '\\']).map(|part| part.split(';').next().unwrap()) {
            match segment {
                "" | "." => {}
                ".." => drop(stack.pop()),
                name => stack.push(name.to_lowercase()),
            }
        }
        stack.into_iter().next()
    }

    #[test]
    fn whatever_a_lenient_server_takes_for_admin_is_never_public() {
        let config = config(&[("/{*all}", PUBLIC), ("/admin/{*rest}", "scope = 'admin'")]);
        let pieces = &[
            "/", "/", "admin", "ADMIN", "%61dmin", "x", "..", ".", "%2e", "%2F", "%252F", "\\", ";",
        ];
        let paths = prop::collection::vec(prop::sample::select(pieces), 1..7);
        crate::support::seeded::check(4000, paths, |pieces| {
            let path = format!("/{}", pieces.concat());
            let is_admin =
                (0..3).any(|n| first_segment_as_served(&path, n).as_deref() == Some("admin"));
            assert!(!is_admin || outcome(&config, "GET", &path) != "/{*all}", "{path}");
        });
    }
}
