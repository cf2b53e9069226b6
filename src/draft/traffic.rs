//! A draft from audit records: routes, what each caller needs, and who would be refused.
//!
//! The records are read twice. The first pass finds the shapes of the paths, and the second counts by them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};

use serde_json::Value;

use super::paths::Paths;
use super::{Access, Route, cited, comment};
use crate::denial::Reason;
use crate::policy::Policy;
use crate::policy::forecast::{Forecast, Holder, Recorded};
use crate::policy::pattern::Pattern;

const MOST_ROUTES: usize = 5000;
const MOST_CALLERS: usize = 1000;
const MOST_OF_A_CALLER: usize = 50;
const READING: [&str; 3] = ["GET", "HEAD", "OPTIONS"];

/// The first pass.
pub struct Survey<'p> {
    policy: &'p Policy,
    paths: Paths,
}

/// The second pass.
pub struct Suggestion<'p> {
    survey: Survey<'p>,
    /// By path, and by whether they read.
    routes: BTreeMap<(String, bool), Traffic>,
    callers: BTreeMap<String, Caller>,
    pub requests: u64,
    without_room: u64,
    unrecorded: u64,
}

#[derive(Default)]
struct Traffic {
    methods: BTreeSet<String>,
    requests: u64,
    with_token: u64,
    with_final_slash: u64,
}

#[derive(Default)]
struct Caller {
    requests: u64,
    /// Each scope, and whether some token of the caller's lacked it.
    needs: BTreeMap<String, bool>,
    /// By reason and route.
    refusals: BTreeMap<(String, String), u64>,
}

fn request_in(record: &Value) -> Option<Recorded<'_>> {
    let text = |name: &str| record[name].as_str();
    // One that the upstream failed has been recorded as allowed too.
    ["request_allowed", "request_refused", "budget_exhausted"]
        .contains(&text("type")?)
        .then_some(())?;
    // With no route and no refusal, capgate answered it itself, as it does a preflight.
    text("route").or(text("reason"))?;
    let holder = text("issuer").zip(text("subject")).map(|(issuer, subject)| Holder {
        issuer,
        subject,
        scopes: text("scopes").unwrap_or_default().split(' ').collect(),
    });
    Some(Recorded {
        method: text("method")?.parse().ok()?,
        host: text("host"),
        path: text("path")?,
        holder,
    })
}

/// Only the start of its path is known, so its verdict at the time is better than a forecast.
fn was_routed_and_cut(record: &Value) -> bool {
    record["path"].as_str().is_some_and(|path| path.contains('…'))
        && record["reason"] != Reason::NoRoute.name()
}

/// A catch-all route says nothing of the service, so its traffic gets routes too.
fn needs_route(record: &Value, forecast: &Forecast) -> bool {
    forecast
        .route
        .map_or(forecast.refusal == Some(Reason::NoRoute) && !was_routed_and_cut(record), |route| {
            is_catch_all(&route.path)
        })
}

/// Named for the first segment that says something, as in `notes:read`.
fn scope_for(path: &str, reads: bool) -> String {
    let is_version = |it: &str| {
        it.strip_prefix('v').is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
    };
    let mut names = path
        .split('/')
        .filter(|it| !it.is_empty() && *it != "api" && !it.starts_with('{') && !is_version(it));
    let action = if reads { "read" } else { "write" };
    names.next().map_or(action.into(), |name| format!("{}:{action}", name.to_ascii_lowercase()))
}

/// The forecast's, unless the record shows one that no change of routes would lift.
fn refusal<'r>(record: &'r Value, forecast: &Forecast) -> Option<&'r str> {
    let then = record["token_refusal"].as_str().or(record["reason"].as_str());
    let is_judged_alike =
        forecast.route.is_some_and(|it| record["route"] == *it.name && it.rule.subject.is_none());
    if was_routed_and_cut(record) && !is_judged_alike {
        return then;
    }
    let Some(route) = forecast.route else { return forecast.refusal.map(Reason::name) };
    let is_same_route = record["route"] == *route.name;
    // Outside shadow mode a record has no scopes, so its own verdict is the best that there is.
    if record["subject"].is_string() && record["scopes"].is_null() {
        return then;
    }
    let of_routes =
        [Reason::NoRoute, Reason::TokenMissing, Reason::TokenScopeInsufficient, Reason::BadRequest]
            .map(Reason::name);
    let lasting = then
        .filter(|it| !of_routes.contains(it) && (route.rule.needs_token() || route.rule.optional));
    lasting
        .or(forecast.refusal.map(Reason::name))
        .or(then.filter(|_| forecast.is_partial && is_same_route))
}

/// Half is kept for callers with a valid token.
fn room(most: usize, request: &Recorded) -> usize {
    if request.holder.is_some() { most } else { most / 2 }
}

/// `None` if the key is new and the map is full.
fn entry<K: Ord, V: Default>(map: &mut BTreeMap<K, V>, key: K, most: usize) -> Option<&mut V> {
    (map.len() < most || map.contains_key(&key)).then(|| map.entry(key).or_default())
}

impl<'p> Survey<'p> {
    pub fn new(policy: &'p Policy) -> Self {
        Self { policy, paths: Paths::default() }
    }

    pub fn add(&mut self, record: &Value) {
        if let Some(request) =
            request_in(record).filter(|it| needs_route(record, &self.policy.forecast(it)))
        {
            self.paths.add(request.path, request.holder.is_some());
        }
    }

    pub fn finish(self) -> Suggestion<'p> {
        Suggestion {
            survey: self,
            routes: BTreeMap::new(),
            callers: BTreeMap::new(),
            requests: 0,
            without_room: 0,
            unrecorded: 0,
        }
    }
}

impl Suggestion<'_> {
    pub fn add(&mut self, record: &Value) {
        if record["type"] == "summary" || record["type"] == "loss" {
            self.unrecorded = self.unrecorded.saturating_add(record["count"].as_u64().unwrap_or(0));
        }
        let Some(request) = request_in(record) else { return };
        self.requests += 1;
        let forecast = self.survey.policy.forecast(&request);
        let refusal = refusal(record, &forecast);
        let mut place = forecast.route.map(|route| route.name.to_string());
        let mut needs = Vec::from_iter(
            forecast
                .needs
                .iter()
                .map(|it| (it.clone(), refusal == Some(Reason::TokenScopeInsufficient.name()))),
        );
        if needs_route(record, &forecast) {
            match self.count_on_route(&request) {
                Some((path, scope)) => {
                    place = Some(format!("{} {path}", request.method));
                    let is_held =
                        request.holder.as_ref().is_some_and(|it| it.scopes.contains(&&*scope));
                    needs = vec![(scope, !is_held)];
                }
                None => self.without_room += 1,
            }
        }
        let name = match &request.holder {
            Some(holder) => format!("{} of {}", cited(holder.subject), cited(holder.issuer)),
            None => format!(
                "no valid token, from {}",
                cited(record["client"].as_str().unwrap_or_default())
            ),
        };
        let is_listed =
            self.callers.len() < room(MOST_CALLERS, &request) || self.callers.contains_key(&name);
        let caller =
            self.callers.entry(if is_listed { name } else { "other callers".into() }).or_default();
        caller.requests += 1;
        for (scope, is_lacking) in needs {
            if let Some(lacks) = entry(&mut caller.needs, scope, MOST_OF_A_CALLER) {
                *lacks |= is_lacking;
            }
        }
        if let Some(reason) = refusal {
            let key = (reason.to_owned(), place.unwrap_or_default());
            let is_listed =
                caller.refusals.len() < MOST_OF_A_CALLER || caller.refusals.contains_key(&key);
            *caller
                .refusals
                .entry(if is_listed { key } else { ("other reasons".into(), String::new()) })
                .or_default() += 1;
        }
    }

    /// The path and the scope of the drafted route.
    fn count_on_route(&mut self, request: &Recorded) -> Option<(String, String)> {
        let method = request.method.as_str();
        let is_usual =
            method.len() <= 16 && method.bytes().all(|it| it.is_ascii_uppercase() || it == b'-');
        let path = self.survey.paths.shape_of(request.path).filter(|_| is_usual)?;
        let reads = READING.contains(&method);
        let traffic = entry(&mut self.routes, (path.clone(), reads), room(MOST_ROUTES, request))?;
        if traffic.methods.len() < 16 {
            traffic.methods.insert(method.into());
        }
        traffic.requests += 1;
        traffic.with_token += u64::from(request.holder.is_some());
        traffic.with_final_slash += u64::from(request.path.ends_with('/'));
        let scope = scope_for(&path, reads);
        Some((if path.is_empty() { "/".into() } else { path }, scope))
    }
}

fn requests(count: u64) -> String {
    format!("{count} request{}", if count == 1 { "" } else { "s" })
}

impl Traffic {
    fn route(&self, path: &str, reads: bool) -> Route {
        let mut remarks =
            vec![format!("{}, {} with a valid token.", requests(self.requests), self.with_token)];
        if self.with_token == 0 {
            remarks.push(
                "If this is meant for anyone, write `public = true` in place of the scope.".into(),
            );
        }
        if (1..self.requests).contains(&self.with_final_slash) {
            remarks.push(
                "It was asked for both with and without a final slash, and a route takes only one."
                    .into(),
            );
        }
        let slash = if 2 * self.with_final_slash > self.requests { "/" } else { "" };
        let access = Access::all_of(vec![scope_for(path, reads)]);
        Route {
            path: format!("{path}{slash}"),
            methods: self.methods.iter().cloned().collect(),
            access,
            remarks,
        }
    }
}

impl Display for Suggestion<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut say = |text: &str| f.write_str(&comment(text));
        say(&format!(
            "A draft from {}. Read it before you add it to the configuration:",
            requests(self.requests)
        ))?;
        say("callers chose these paths, and a scanner's are among them if one came by.")?;
        if self.unrecorded > 0 {
            say(&format!(
                "{} events were counted and not recorded, so rare paths may be missing.",
                self.unrecorded
            ))?;
        }
        if self.without_room > 0 {
            say(&format!(
                "{} got no route: their paths were malformed, or too many.",
                requests(self.without_room)
            ))?;
        }
        if self.survey.policy.trust.issuers().is_empty() {
            say("A route with a scope needs an [[issuer]], and the configuration has none.")?;
        }
        say("")?;
        say("The scopes that each caller would need:")?;
        for (name, caller) in self.callers.iter().filter(|(_, caller)| !caller.needs.is_empty()) {
            let needs = caller.needs.iter().map(|(scope, lacks)| {
                format!("{}{}", cited(scope), if *lacks { " (lacking)" } else { "" })
            });
            say(&format!(
                "  {name}, {}: {}",
                requests(caller.requests),
                needs.collect::<Vec<_>>().join(", ")
            ))?;
        }
        say("")?;
        let is_any = self.callers.values().any(|caller| !caller.refusals.is_empty());
        say(if is_any {
            "If the present policy were enforced now, it would refuse:"
        } else {
            "If the present policy were enforced now, it would refuse none of them."
        })?;
        for (name, caller) in &self.callers {
            for ((reason, place), count) in &caller.refusals {
                let place = if place.is_empty() { String::new() } else { format!(" to {place}") };
                say(&format!("  {name}: {}{place}, as {reason}", requests(*count)))?;
            }
        }
        say(
            "This leaves out the budgets and the proofs of bound tokens, where a request had no route.",
        )?;
        for ((path, reads), traffic) in &self.routes {
            write_beside(f, traffic.route(path, *reads), self.survey.policy)?;
        }
        Ok(())
    }
}

/// Writes a route, but as a comment if it would take requests from a route that is no catch-all.
fn write_beside(f: &mut fmt::Formatter, mut route: Route, policy: &Policy) -> fmt::Result {
    let pattern = |path: &str| Pattern::parse(&path.to_lowercase()).ok();
    let mut is_in_the_way = false;
    for known in policy.router.routes().iter().filter(|known| known.is_configured()) {
        let shares_method = |ours: &String| {
            known.methods.is_empty()
                || known
                    .methods
                    .iter()
                    .any(|it| it == ours.as_str() || it == "GET" && ours == "HEAD")
        };
        let wins = pattern(&route.path).zip(pattern(&known.path)).is_some_and(|(ours, theirs)| {
            ours.overlaps(&theirs) && ours.generality() <= theirs.generality()
        });
        if !wins || !route.methods.iter().any(shares_method) {
            continue;
        }
        is_in_the_way |= !is_catch_all(&known.path);
        route.remarks.push(format!(
            "It takes requests from {}. Copy any of that route's settings that must still hold.",
            cited(&known.name)
        ));
    }
    let table = route.to_string();
    if !is_in_the_way {
        return f.write_str(&table);
    }
    writeln!(f)?;
    table.lines().skip(1).try_for_each(|line| f.write_str(&comment(line.trim_start_matches("# "))))
}

fn is_catch_all(path: &str) -> bool {
    path.starts_with("/{*")
}
