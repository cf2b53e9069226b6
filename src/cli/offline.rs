//! A request judged without a sidecar, by the code that the proxy runs.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Request, Uri};
use rusqlite::Connection;

use super::note;
use crate::budget::Demand;
use crate::budget_store::ledger;
use crate::config::Config;
use crate::denial::Denial;
use crate::policy::binding::DPOP;
use crate::policy::credential::HEARTHNET_TOKEN;
use crate::policy::{Findings, Judge, Permit};
use crate::proxy::{self, Dialect, Preview};
use crate::revocation::RevocationSet;
use crate::revocation_store;
use crate::support::time::Moment;

/// Judges requests by a configuration and, if there is one, a sidecar's stored state.
pub struct Evaluator {
    pub config: Config,
    db: Option<Connection>,
    revoked: RevocationSet,
}

pub struct Verdict<'c> {
    pub findings: Findings<'c>,
    pub denial: Option<Denial>,
    pub status: u16,
    /// Shadow mode would forward the request all the same.
    pub is_waived: bool,
    /// What the upstream would get, if the request is forwarded.
    pub upstream: Option<Preview>,
}

pub fn head<'h>(
    method: &str,
    target: &str,
    headers: impl IntoIterator<Item = (&'h str, &'h str)>,
    token: Option<String>,
) -> Result<Parts, &'static str> {
    let (mut head, ()) = Request::new(()).into_parts();
    head.method = Method::from_bytes(method.to_uppercase().as_bytes())
        .map_err(|_| "the method is not an HTTP method")?;
    head.uri = (target.parse::<Uri>().ok().filter(|uri| uri.path().starts_with('/')))
        .ok_or("the path must start with / and be percent-encoded as on the wire")?;
    for (name, value) in headers {
        let header = name.trim().parse::<HeaderName>().ok().zip(value.trim().parse().ok());
        let (name, value) = header.ok_or("a header's name or value cannot be sent over HTTP")?;
        head.headers.append(name, value);
    }
    head.headers.entry(HOST).or_insert(HeaderValue::from_static("localhost"));
    if let Some(token) = token {
        let (name, value) = if head.headers.contains_key(AUTHORIZATION) {
            (HEARTHNET_TOKEN, token)
        } else {
            let scheme = if head.headers.contains_key(DPOP) { "DPoP" } else { "Bearer" };
            (AUTHORIZATION, format!("{scheme} {token}"))
        };
        head.headers.append(name, value.parse().map_err(|_| "the token must be one line of text")?);
    }
    Ok(head)
}

impl Evaluator {
    /// `state` is a sidecar's store, with its revocations and totals.
    pub async fn new(config: Config, state: Option<(Connection, PathBuf)>) -> anyhow::Result<Self> {
        let revoked =
            state.as_ref().map(|(db, path)| revocation_store::load(db, path)).transpose()?;
        let revoked = revoked.unwrap_or_default();
        crate::sidecar::revocation_settings(&config).apply_to(&revoked);
        for membership in &config.memberships {
            if let Some((db, _)) = &state {
                membership.recall(db)?;
            }
            if let Err(error) = membership.fetch_once().await {
                note(format_args!("{}: {error:#}", membership.health.url));
            }
        }
        Ok(Self { config, db: state.map(|(db, _)| db), revoked })
    }

    pub async fn judge(
        &self,
        mut head: Parts,
        mut body: Bytes,
        at: Moment,
    ) -> anyhow::Result<Verdict<'_>> {
        let config = &self.config;
        let judge = Judge {
            policy: config.policy(),
            revoked: &self.revoked,
            clock: || at,
            throttled_for: None,
        };
        let mut findings = Findings { steps: Some(Vec::new()), ..Findings::default() };
        let mut permit = match proxy::normalise(&mut head) {
            Ok(()) => judge.decide(&head, &mut body, &mut findings).await,
            Err(denial) => Err(denial),
        };
        if let Some(denial) = permit.as_ref().err().filter(|it| !it.unknown_key_of.is_empty()) {
            findings.steps = Some(Vec::new());
            for source in config.proxy.key_sources.sources_to_ask(denial) {
                let url = &source.health.url;
                match source.fetch_once().await {
                    Ok(()) => findings.passed("keys", || format!("fetched from {url}")),
                    Err(error) => note(format_args!("cannot fetch keys from {url}: {error:#}")),
                }
            }
            permit = judge.decide(&head, &mut body, &mut findings).await;
        }
        if permit.as_ref().is_err_and(|denial| denial.to_introspect.is_some())
            && config.proxy.key_sources.learn_more(&mut permit, None).await
        {
            findings.steps = Some(Vec::new());
            findings.passed("introspect", || "the token's issuer has answered".into());
            permit = judge.decide(&head, &mut body, &mut findings).await;
        }
        let denial = match &permit {
            Ok(_) if config.shared_budgets.is_some() => {
                findings.passed("budget", || "not looked at: budgets are in Redis".into());
                None
            }
            Ok(permit) => look_at_budgets(permit, self.db.as_ref(), &mut findings)?,
            Err(denial) => Some(denial.clone()),
        };
        let forwarded = if denial.is_some() { judge.waive(&head, &findings) } else { permit.ok() };
        let is_waived = denial.is_some() && forwarded.is_some();
        let (upstream, denial) = match forwarded.map(|it| Preview::of(&head, &it, &config.proxy)) {
            Some(Err(unsendable)) => (None, Some(unsendable)),
            preview => (preview.and_then(Result::ok).flatten(), denial),
        };
        let dialect = Dialect::of(&head, findings.route);
        Ok(Verdict {
            status: denial.as_ref().map_or(200, |denial| dialect.status(denial.reason).as_u16()),
            is_waived,
            upstream,
            findings,
            denial,
        })
    }
}

impl Verdict<'_> {
    /// The matched route, as the configuration writes it.
    pub fn route(&self) -> Option<&str> {
        self.findings.route.filter(|route| route.is_configured()).map(|route| route.path.as_str())
    }
}

fn look_at_budgets(
    permit: &Permit,
    db: Option<&Connection>,
    findings: &mut Findings,
) -> anyhow::Result<Option<Denial>> {
    let shared = permit.caller().and_then(|caller| Demand::shared_on(permit.route(), caller));
    let Some(demand) =
        Demand::of(permit, Ipv4Addr::LOCALHOST.into()).or(shared).or(Demand::of_tool(permit))
    else {
        findings.passed("budget", || "no limits apply".into());
        return Ok(None);
    };
    let reserved = db.map(|db| ledger::reserved(db, demand.account, demand.expires_at));
    let reserved = reserved.transpose()?.unwrap_or(0);
    if let Err(denial) = demand.check_possible(reserved) {
        return Ok(Some(denial));
    }
    let limits = [
        demand.total.map(|total| format!("{} of {total} calls left on disk", total - reserved)),
        demand.per_minute.map(|calls| format!("{calls} calls a minute")),
        permit.route().rule.rate.map(|_| "the route's rate limit".to_owned()),
        Demand::of_tool(permit).map(|_| "the tool's rate limit".to_owned()),
    ];
    let limits: Vec<_> = limits.into_iter().flatten().collect();
    findings.passed("budget", || {
        format!("{}; nothing spent, and rates are known only to the sidecar", limits.join(", "))
    });
    Ok(None)
}
