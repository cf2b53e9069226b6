//! `[[route]]` tables to a router.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use http::Method;
use serde::Deserialize;
use toml::Spanned;

use super::Mode;
use super::network::UpstreamTlsTable;
use super::source::Source;
use crate::budget::RouteRate;
use crate::policy::pattern::Pattern;
use crate::policy::route::{Access, Route, Rule};
use crate::policy::router::{Clash, Router};
use crate::policy::template::Template;
use crate::proxy::Upstream;
use crate::support::text::nearest;
use crate::support::units::{Interval, Rate, Texts};
use crate::token::Issuer;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteTable {
    path: Spanned<String>,
    methods: Option<Spanned<Texts>>,
    #[serde(default)]
    public: bool,
    #[serde(default)]
    capability_call: bool,
    scope: Option<Spanned<Texts>>,
    any_scope: Option<Spanned<Texts>>,
    issuers: Option<Spanned<Texts>>,
    subject: Option<Spanned<String>>,
    rate_limit: Option<Rate>,
    token_query: Option<Spanned<String>>,
    token_cookie: Option<Spanned<String>>,
    timeout: Option<Interval>,
    cut_at_expiry: Option<bool>,
    upstream: Option<Spanned<String>>,
    mode: Option<Mode>,
}

/// What a route may refer to or inherit.
pub struct RouteContext<'a> {
    pub source: &'a Source,
    pub issuers: &'a [Arc<Issuer>],
    pub upstream_tls: &'a UpstreamTlsTable,
    pub mode: Mode,
}

/// The routes, and the upstreams that they name for themselves.
pub fn router(
    tables: &[RouteTable],
    context: &RouteContext,
) -> anyhow::Result<(Router, Vec<Arc<Upstream>>)> {
    let source = context.source;
    if tables.is_empty() {
        return Err(
            source.error(None, "there is no [[route]], so every request would be refused; add one")
        );
    }
    let mut upstreams = Vec::new();
    let mut routes: Vec<_> = tables
        .iter()
        .map(|table| table.route(context, &mut upstreams))
        .collect::<Result<_, _>>()?;
    if context.mode == Mode::Shadow {
        routes.push(Route::for_the_unrouted()?);
    }
    let router = Router::new(routes).map_err(|Clash { earlier, later }| {
        let line = source.line(&tables[earlier].path.span());
        let message = format!(
            "this route takes the same requests as the one on line {line} (letter case and a \
             trailing slash do not set routes apart); remove one, or give them different `methods`"
        );
        source.error(tables[later].path.span(), message)
    })?;
    Ok((router, upstreams))
}

impl RouteTable {
    fn route(
        &self,
        context: &RouteContext,
        upstreams: &mut Vec<Arc<Upstream>>,
    ) -> anyhow::Result<Route> {
        let source = context.source;
        let pattern = source.at(&self.path, |path| Pattern::parse(path))?;
        let methods = source.at_optional(&self.methods, parse_methods)?.unwrap_or_default();
        let listed: Vec<_> = methods.iter().map(Method::as_str).collect();
        let name = format!("{} {}", listed.join(","), self.path.get_ref());
        let name = name.trim_start();
        let rule = Rule {
            access: self.access(&pattern, context)?,
            issuers: source
                .at_optional(&self.issuers, |names| known_issuers(names, context.issuers))?,
            subject: source.at_optional(&self.subject, |text| Template::parse(text, &pattern))?,
            rate: self.rate_limit.map(|Rate(quota)| RouteRate::new(name, quota)),
            shadow: self.mode.unwrap_or(context.mode) == Mode::Shadow,
            token_query: source.at_optional(&self.token_query, |name| plain_name(name))?,
            token_cookie: source.at_optional(&self.token_cookie, |name| plain_name(name))?,
        };
        let timeout = self.timeout.map(|timeout| timeout.0);
        let upstream =
            source.at_optional(&self.upstream, |url| context.upstream_tls.upstream(url, source))?;
        let upstream = upstream.map(|upstream| {
            upstreams.push(upstream);
            upstreams.len() - 1
        });
        Ok(Route {
            name: name.into(),
            path: self.path.get_ref().clone(),
            pattern,
            methods,
            rule,
            timeout,
            upstream,
            cut_at_expiry: self.cut_at_expiry.unwrap_or(true),
        })
    }

    fn access(&self, pattern: &Pattern, context: &RouteContext) -> anyhow::Result<Access> {
        let source = context.source;
        let templates = |Texts(scopes): &Texts| -> anyhow::Result<Vec<Template>> {
            let parse = |scope: &String| {
                Template::parse(scope, pattern).with_context(|| format!("the scope \"{scope}\""))
            };
            scopes.iter().map(parse).collect()
        };
        let all = source.at_optional(&self.scope, templates)?;
        let any = source.at_optional(&self.any_scope, |scopes| {
            ensure!(
                !scopes.0.is_empty(),
                "no token has one of no scopes; `scope = []` admits any valid token"
            );
            templates(scopes)
        })?;
        source.at(&self.path, |_| {
            let access = match (self.public, self.capability_call, all, any) {
                (true, false, None, None) => {
                    ensure!(
                        self.issuers.is_none() && [&self.subject, &self.token_query, &self.token_cookie].iter().all(|it| it.is_none()),
                        "a public route looks at no token; remove the settings about one, or use `scope = []`"
                    );
                    return Ok(Access::Public);
                }
                (false, true, None, None) => Access::CapabilityCall,
                (false, false, Some(all), None) => Access::AllScopes(all),
                (false, false, None, Some(any)) => Access::AnyScope(any),
                _ => bail!(
                    "a route needs exactly one of `public = true`, `capability_call = true`, \
                     `scope` and `any_scope`"
                ),
            };
            ensure!(!context.issuers.is_empty(), "this route needs a token, but there is no [[issuer]]; add one");
            Ok(access)
        })
    }
}

fn plain_name(name: &str) -> anyhow::Result<String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    ensure!(
        !name.is_empty() && name.bytes().all(is_plain),
        "use a name of letters, digits, -, _ and ."
    );
    Ok(name.to_owned())
}

fn parse_methods(Texts(names): &Texts) -> anyhow::Result<Vec<Method>> {
    ensure!(!names.is_empty(), "`methods` is empty; leave it out to take all methods");
    let parse = |name: &String| {
        let method = name.to_uppercase().parse().ok().filter(|_| !name.contains('*'));
        method.with_context(|| {
            format!("\"{name}\" is not a method; list them as [\"GET\", \"POST\"]")
        })
    };
    names.iter().map(parse).collect()
}

fn known_issuers(Texts(names): &Texts, issuers: &[Arc<Issuer>]) -> anyhow::Result<Vec<String>> {
    ensure!(!names.is_empty(), "`issuers` is empty; leave it out to take all issuers");
    let known = || issuers.iter().map(|issuer| &*issuer.name);
    if let Some(unknown) = names.iter().find(|name| !known().any(|known| known == *name)) {
        let nearest = nearest(unknown, known()).unwrap_or_default();
        bail!("no issuer is named \"{unknown}\"; the nearest is \"{nearest}\"");
    }
    Ok(names.clone())
}
