//! Routes from an OpenAPI description of version 2, 3.0 or 3.1.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, bail, ensure};
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::{Access, Route, cited};
use crate::policy::pattern::Pattern;
use crate::support::json::{fold_case, items};
use crate::support::yaml::{Merging, Node};

const TOO_WIDE: &str = "a route cannot match just this path";
const NO_TARGET: &str = "its $ref leads out of this file, or nowhere";

const ANY_METHOD: &str = "x-amazon-apigateway-any-method";
const METHODS: [&str; 8] = ["get", "head", "post", "put", "patch", "delete", "options", "trace"];

pub struct Draft {
    pub routes: Vec<Route>,
    /// What the reader must look into, each a sentence.
    pub warnings: Vec<String>,
}

struct Description(Value);

/// By the requests that they take, since two routes must not take the same.
type Routes = BTreeMap<(String, String), Route>;

/// A rule, with remarks on what it leaves out. An error says why there is none.
type Rule = Result<(Access, Vec<String>), String>;

/// `mcp_path` gets no route, since one would take the MCP route's requests past its checks.
pub fn draft(text: &str, mcp_path: Option<&str>) -> anyhow::Result<Draft> {
    let description = Description::parse(text)?;
    let mut warnings = BTreeSet::new();
    let mut routes = Routes::new();
    let mut paths = Vec::from_iter(description.0["paths"].as_object().into_iter().flatten());
    paths.sort_by_key(|(path, _)| path.contains(['?', '#']));
    for (path, stated) in paths.into_iter().filter(|(path, _)| !path.starts_with("x-")) {
        for method in METHODS {
            let Some((base, rule)) = description.operation(stated, method, &mut warnings) else {
                continue;
            };
            let mut route = route(&base, path, method, rule);
            // With a query, it is a variant of an operation, and can share that one's route.
            if path.contains(['?', '#']) && !routes.contains_key(&requests_of(&route)) {
                route = self::route(&base, path, method, Err(TOO_WIDE.into()));
            }
            if mcp_path.is_some_and(|mcp| shape(mcp) == shape(&route.path)) {
                warnings.insert(format!("{} is left to the MCP route.", cited(&route.path)));
            } else {
                add(&mut routes, route, &mut warnings);
            }
        }
    }
    ensure!(!routes.is_empty() || !warnings.is_empty(), "it describes no operation under `paths`");
    close_ways_around(&mut routes);
    let closed =
        routes.values().filter(|route| route.is_closed()).flat_map(|route| route.remarks.clone());
    let warnings = warnings.into_iter().chain(closed).collect();
    Ok(Draft { routes: merged(routes.into_values()), warnings })
}

fn route(base: &str, path: &str, method: &str, rule: Rule) -> Route {
    let (pattern, is_exact) = pattern(&format!("{base}/{}", path.trim_start_matches('/')));
    let method = method.to_uppercase();
    let rule = if is_exact { rule } else { Err(TOO_WIDE.into()) };
    let closed =
        |why| (Access::Closed, vec![format!("{method} {} is left closed: {why}.", cited(path))]);
    let (access, remarks) = rule.unwrap_or_else(closed);
    Route { path: pattern, methods: vec![method], access, remarks }
}

/// A route such as `/{id}.pdf` wins over the closed one that stands for `/report-{id}.{kind}`.
fn close_ways_around(routes: &mut Routes) {
    let parsed = |route: &Route| {
        Some((route.methods.clone(), Pattern::parse(&route.path.to_lowercase()).ok()?))
    };
    let is_too_wide = |route: &&Route| route.remarks.iter().any(|it| it.contains(TOO_WIDE));
    let wide = Vec::from_iter(routes.values().filter(is_too_wide).filter_map(parsed));
    for route in routes.values_mut().filter(|route| !route.is_closed() && route.path.contains('}'))
    {
        let Some((methods, ours)) = parsed(route) else { continue };
        if wide
            .iter()
            .any(|(theirs, pattern)| *theirs == methods && ours.wins_by_suffix_over(pattern))
        {
            route.access = Access::Closed;
            let name = format!("{} {}", methods.concat(), cited(&route.path));
            route
                .remarks
                .push(format!("{name} is left closed: it would also take a closed operation."));
        }
    }
}

/// The same for paths that the router does not tell apart.
fn shape(path: &str) -> String {
    let of_segment = |segment: &str| {
        let (kind, text) = match segment.split_once('}') {
            Some((name, suffix)) => (if name.starts_with("{*") { "{*}" } else { "{}" }, suffix),
            None => ("", segment),
        };
        let text = percent_decode_str(text).decode_utf8_lossy();
        kind.chars().chain(text.chars().flat_map(fold_case)).collect::<String>()
    };
    path.trim_end_matches('/').split('/').map(of_segment).collect::<Vec<_>>().join("/")
}

fn requests_of(route: &Route) -> (String, String) {
    (shape(&route.path), route.methods.concat())
}

fn add(routes: &mut Routes, route: Route, warnings: &mut BTreeSet<String>) {
    let key = requests_of(&route);
    let Some(known) = routes.get_mut(&key) else { return drop(routes.insert(key, route)) };
    let (method, kept, other) = (key.1, cited(&known.path), cited(&route.path));
    if known.access != route.access {
        known.access = Access::Closed;
        known.remarks.push(format!(
            "{method} {kept} is left closed: it would take two operations whose rules differ."
        ));
    } else if known.path.ends_with('/') != route.path.ends_with('/')
        || known.path != route.path && !route.path.contains('{')
    {
        warnings
            .insert(format!("{method} {other} gets no route, as one cannot stand beside {kept}."));
    }
    known.remarks.extend(route.remarks);
}

/// One table for the methods of a path that have the same rule.
fn merged(routes: impl Iterator<Item = Route>) -> Vec<Route> {
    let mut merged = Vec::<Route>::new();
    for route in routes {
        let mut of_path = merged.iter_mut().rev().take_while(|known| known.path == route.path);
        match of_path.find(|known| known.access == route.access && known.remarks == route.remarks) {
            Some(known) => known.methods.extend(route.methods),
            None => merged.push(route),
        }
    }
    merged
}

/// The route's path, and whether it matches no more than the described one does.
fn pattern(described: &str) -> (String, bool) {
    let path = described.split(['?', '#']).next().unwrap_or_default();
    let mut is_exact = !path.contains("//");
    let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
    let mut pattern = String::new();
    for (index, segment) in segments.iter().enumerate() {
        let parameter = segment.strip_prefix('{').and_then(|rest| rest.split_once('}'));
        let plain = |c: char| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' };
        let mut name: String =
            parameter.map_or("any", |it| it.0.trim_end_matches('+')).chars().map(plain).collect();
        if name.is_empty() || pattern.contains(&format!("{{{name}}}")) {
            name += &format!("_{index}");
        }
        let written = match parameter {
            // As API Gateway writes the rest of a path.
            Some((stated, "")) if stated.ends_with('+') && index + 1 == segments.len() => {
                format!("/{{*{name}}}")
            }
            Some((_, suffix)) => format!("/{{{name}}}{suffix}"),
            None => format!("/{segment}"),
        };
        let fits = Pattern::parse(&written).is_ok();
        is_exact &= fits;
        // It keeps the segment's ending, or a route with that ending would win over it.
        let ending = segment.rsplit_once('}').map_or("", |it| it.1);
        let choices = [written, format!("/{{{name}}}{ending}")];
        pattern += &choices
            .into_iter()
            .find(|it| Pattern::parse(it).is_ok())
            .unwrap_or(format!("/{{{name}}}"));
    }
    if path.ends_with('/') {
        pattern.push('/');
    }
    (pattern, is_exact)
}

impl Description {
    fn parse(text: &str) -> anyhow::Result<Self> {
        let root = match serde_json::from_str(text) {
            Ok(root) => root,
            Err(error) => match Node::parse(text, 1, Merging::StatedKeyWins) {
                Ok(node) => node.map_or(Value::Null, |node| node.to_json()),
                Err(_) if text.trim_start().starts_with('{') => {
                    bail!("it is not valid JSON: {error}")
                }
                Err(error) => return Err(error.context("it is not valid YAML")),
            },
        };
        let version = root.get("openapi").or(root.get("swagger"));
        let version = version
            .context("it has no `openapi` or `swagger` field, so it is no OpenAPI description")?;
        let version = version.as_str().map_or_else(|| version.to_string(), str::to_owned);
        ensure!(
            ["2", "3.0", "3.1"].iter().any(|known| version.starts_with(known)),
            "its version is {}, and 2, 3.0 and 3.1 are known",
            cited(&version)
        );
        Ok(Self(root))
    }

    /// The base path and the rule, if the path item has this operation or may have it.
    fn operation(
        &self,
        stated: &Value,
        method: &str,
        warnings: &mut BTreeSet<String>,
    ) -> Option<(String, Rule)> {
        let (items, is_whole) = self.chain(stated);
        let named = |name: &str| {
            let mut members = items.iter().filter_map(|item| item.as_object()).flatten();
            members.find(|(key, value)| key.eq_ignore_ascii_case(name) && value.is_object())
        };
        let Some((_, stated)) = named(method).or(named(ANY_METHOD).filter(|_| is_whole)) else {
            return (!is_whole).then(|| (self.base_path(&items, warnings), Err(NO_TARGET.into())));
        };
        let (operation, is_whole) = self.chain(stated);
        let security_of =
            |owners: &[&'_ Value]| owners.iter().find_map(|it| it.get("security")).cloned();
        let security = security_of(&operation).or(self.0.get("security").cloned());
        let rule = if !is_whole {
            Err(NO_TARGET.into())
        } else if security_of(&operation).is_none()
            && security_of(&items).is_some_and(|it| Some(it) != security)
        {
            Err("its path states a `security`, which OpenAPI does not define there".into())
        } else {
            self.access(security.as_ref(), warnings)
        };
        Some((self.base_path(&[operation, items].concat(), warnings), rule))
    }

    /// A value and those that it refers to in turn, and whether all of them are in this file.
    fn chain<'v>(&'v self, value: &'v Value) -> (Vec<&'v Value>, bool) {
        let next = |value: &&Value| {
            let pointer = value["$ref"].as_str()?.strip_prefix('#')?;
            self.0.pointer(&percent_decode_str(pointer).decode_utf8().ok()?)
        };
        let chain = Vec::from_iter(std::iter::successors(Some(value), next).take(16));
        let is_whole = chain.last().is_some_and(|last| last.get("$ref").is_none());
        (chain, is_whole)
    }

    /// `owners` may name servers of their own, the nearest first.
    fn base_path(&self, owners: &[&Value], warnings: &mut BTreeSet<String>) -> String {
        let mut lists =
            owners.iter().copied().chain([&self.0]).map(|owner| items(&owner["servers"]));
        let servers = lists.find(|servers| !servers.is_empty()).unwrap_or_default();
        let path_of = |server: &Value| {
            let mut url = server["url"].as_str().unwrap_or_default().to_owned();
            for (name, variable) in server["variables"].as_object().into_iter().flatten() {
                let default = &variable["default"];
                url = url.replace(
                    &format!("{{{name}}}"),
                    &default.as_str().map_or_else(|| default.to_string(), str::to_owned),
                );
            }
            let starts_with_host = !url.starts_with('.')
                && url.split('/').next().is_some_and(|it| it.contains(['.', '{', ':']));
            match url.split_once("//").or(starts_with_host.then_some(("", &*url))) {
                Some((_, rest)) => {
                    rest.split_once('/').map_or("", |it| it.1).trim_matches('/').to_owned()
                }
                None => url.trim_start_matches('.').trim_matches('/').to_owned(),
            }
        };
        let mut paths = servers.iter().map(path_of);
        let base = paths.next().unwrap_or_else(|| {
            self.0["basePath"].as_str().unwrap_or_default().trim_matches('/').into()
        });
        if paths.any(|other| other != base) {
            warnings.insert(format!(
                "The servers have different paths. The routes use the first, {}.",
                cited(&format!("/{base}"))
            ));
        }
        if base.is_empty() { base } else { format!("/{base}") }
    }

    fn access(&self, security: Option<&Value>, warnings: &mut BTreeSet<String>) -> Rule {
        let Some(stated) = security else {
            warnings.insert("Some operations state no security. Their routes take any valid token; make those public that should be.".into());
            return Ok((Access::all_of(Vec::new()), Vec::new()));
        };
        let requirements = stated.as_array().ok_or("its `security` is not a list")?;
        let is_anonymous =
            |requirement: &&Value| requirement.as_object().is_some_and(|it| it.is_empty());
        let (anonymous, named): (Vec<_>, Vec<_>) = requirements.iter().partition(is_anonymous);
        let (mut choices, mut left_out) = (Vec::new(), Vec::new());
        for requirement in named {
            match self.scopes(requirement) {
                Ok(scopes) => choices.push(scopes),
                Err(why) => left_out.push(why),
            }
        }
        let is_optional = !anonymous.is_empty() || requirements.is_empty();
        if choices.is_empty() {
            return if is_optional {
                Ok((Access::Public, Vec::new()))
            } else {
                Err(left_out.join("; "))
            };
        }
        // capgate cannot tell one scheme's tokens from another's, so one without scopes would undo the rest.
        let has_scopes = choices.iter().any(|scopes| !scopes.is_empty());
        if has_scopes && choices.extract_if(.., |scopes| scopes.is_empty()).count() > 0 {
            left_out.push("a token with none of these scopes".into());
        }
        choices.sort_by_key(BTreeSet::len);
        let first = choices.remove(0);
        let mut scopes = Vec::from_iter(first.iter().cloned());
        for other in choices.into_iter().filter(|other| !other.is_superset(&first)) {
            if first.len() == 1 && other.len() == 1 {
                scopes.extend(
                    other.into_iter().filter(|scope| !scopes.contains(scope)).collect::<Vec<_>>(),
                );
            } else if first.len() > 1 || !scopes.iter().any(|scope| other.contains(scope)) {
                left_out.push(format!("a token with {}", Vec::from_iter(other).join(" and ")));
            }
        }
        let access = Access::Token { needs_all: first.len() == scopes.len(), scopes, is_optional };
        if !left_out.is_empty() {
            warnings.insert("Some operations also take credentials that their routes do not. A comment above each names them.".into());
        }
        Ok((
            access,
            left_out.into_iter().map(|what| format!("Not admitted here: {what}.")).collect(),
        ))
    }

    fn scopes(&self, requirement: &Value) -> Result<BTreeSet<String>, String> {
        let schemes = Vec::from_iter(requirement.as_object().into_iter().flatten());
        let [(name, scopes)] = schemes[..] else {
            let names = schemes.iter().map(|(name, _)| cited(name)).collect::<Vec<_>>();
            return Err(format!(
                "{} together, since a route judges one token",
                names.join(" and ")
            ));
        };
        let scheme = self.0["components"]["securitySchemes"]
            .get(name)
            .or(self.0["securityDefinitions"].get(name));
        let scheme = scheme
            .map(|it| self.chain(it))
            .and_then(|(chain, is_whole)| chain.last().copied().filter(|_| is_whole))
            .ok_or_else(|| {
                format!("the scheme {}, which this file does not define", cited(name))
            })?;
        let is = |field: &str, text: &str| {
            scheme[field].as_str().is_some_and(|it| it.eq_ignore_ascii_case(text))
        };
        // Version 2 has no bearer scheme, so its files describe one as a key in this header.
        let is_token = is("type", "oauth2")
            || is("type", "openIdConnect")
            || is("scheme", "bearer")
            || is("in", "header") && is("name", "authorization");
        if !is_token {
            return Err(format!("the scheme {}, which is no bearer token", cited(name)));
        }
        let usable = |scope: &Value| {
            let text = scope.as_str().filter(|it| {
                !it.is_empty() && it.bytes().all(|it| it.is_ascii_graphic() && !b"{}".contains(&it))
            });
            text.map(str::to_owned)
                .ok_or_else(|| format!("the scope {scope}, which a route cannot name"))
        };
        if !scopes.is_array() && !scopes.is_null() {
            return Err(format!("the scheme {}, whose scopes are not a list", cited(name)));
        }
        items(scopes).iter().map(usable).collect()
    }
}
