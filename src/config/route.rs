//! `[[route]]` tables to a router.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use http::Method;
use serde::Deserialize;
use toml::Spanned;

use super::Mode;
use super::conditions::{self, ConditionsTable};
use super::mcp::{self, CatalogueBuilder, CatalogueTable};
use super::network::UpstreamTlsTable;
use super::places::{PlaceKeys, plain_name};
use super::rate_limit::RateSetting;
use super::rewrite::RewriteKeys;
use super::source::Source;
use super::upstream_headers::{BasicTable, HeadersBuilder, HeadersTable};
use crate::policy::credential::Places;
use crate::policy::host::HostPattern;
use crate::policy::mcp::{Kind, Server};
use crate::policy::pattern::Pattern;
use crate::policy::public_url::PublicUrl;
use crate::policy::rewrite::Rewrite;
use crate::policy::route::{Access, Metadata, Route, Rule};
use crate::policy::router::{Clash, Router};
use crate::policy::template::Template;
use crate::policy::upstream_headers::{Header, UpstreamHeaders};
use crate::proxy::Upstream;
use crate::support::text::nearest;
use crate::support::units::{Interval, Size, Texts};
use crate::token::Issuer;
use crate::token::scope::Needed;
use crate::trust::derived::Derivations;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteTable {
    path: Spanned<String>,
    host: Option<Spanned<Texts>>,
    methods: Option<Spanned<Texts>>,
    #[serde(default)]
    public: bool,
    #[serde(default)]
    capability_call: bool,
    #[serde(default)]
    mcp: bool,
    origins: Option<Spanned<Texts>>,
    #[serde(default)]
    tools: CatalogueTable,
    #[serde(default)]
    prompts: CatalogueTable,
    #[serde(default)]
    resources: CatalogueTable,
    resource_metadata: Option<bool>,
    scopes_supported: Option<Texts>,
    scope: Option<Spanned<Texts>>,
    any_scope: Option<Spanned<Texts>>,
    issuers: Option<Spanned<Texts>>,
    subject: Option<Spanned<String>>,
    #[serde(default)]
    claims: ConditionsTable,
    #[serde(default)]
    optional: bool,
    rate_limit: Option<RateSetting>,
    token_query: Option<Spanned<String>>,
    token_cookie: Option<Spanned<String>>,
    token_header: Option<Spanned<String>>,
    token_scheme: Option<Spanned<Texts>>,
    token_basic: Option<bool>,
    token_subprotocol: Option<Spanned<String>>,
    timeout: Option<Interval>,
    cut_at_expiry: Option<bool>,
    inspected_body: Option<Spanned<Size>>,
    upstream: Option<Spanned<String>>,
    strip_prefix: Option<Spanned<String>>,
    rewrite_host: Option<Spanned<toml::Value>>,
    #[serde(default)]
    upstream_headers: HeadersTable,
    upstream_basic: Option<BasicTable>,
    mode: Option<Mode>,
}

/// What a route may refer to or inherit.
pub struct RouteContext<'a> {
    pub source: &'a Source,
    pub issuers: &'a [Arc<Issuer>],
    pub upstream_tls: &'a UpstreamTlsTable,
    pub mode: Mode,
    pub places: Places,
    pub upstream: Option<&'a Upstream>,
    pub rewrite: RewriteKeys<'a>,
    pub headers: Vec<Header>,
    pub public_url: Option<&'a PublicUrl>,
    pub cors_origins: &'a [String],
}

/// What the routes of a configuration build up between them.
#[derive(Default)]
pub struct RouteParts {
    /// The upstreams that routes name for themselves.
    pub upstreams: Vec<Arc<Upstream>>,
    pub headers: HeadersBuilder,
    pub derivations: Derivations,
}

pub fn router(
    tables: &[RouteTable],
    context: &RouteContext,
    parts: &mut RouteParts,
) -> anyhow::Result<Router> {
    let source = context.source;
    if tables.is_empty() && context.mode != Mode::Shadow {
        return Err(source.error(
            None,
            "there is no [[route]], so every request would be refused; add one, \
                 or set mode = \"shadow\" to learn them from traffic",
        ));
    }
    let mut routes: Vec<_> =
        tables.iter().map(|table| table.route(context, parts)).collect::<Result<_, _>>()?;
    if context.mode == Mode::Shadow {
        let headers = parts.headers.combine(&[], context.headers.iter(), &mut parts.derivations);
        let rewrite = context.rewrite.rewrite(context.upstream, source)?;
        let unrouted = Route::for_the_unrouted(context.places.clone(), headers, rewrite)?;
        // Under another host or prefix, or with none, a request that has no route could reach an
        // enforced route's paths.
        let has_second_way = |route: &Route| {
            let own = route.upstream.and_then(|index| parts.upstreams.get(index));
            !route.rule.shadow
                && route.rule.access != Access::Public
                && own.zip(context.upstream).is_none_or(|(own, usual)| own.is_same_server(usual))
                && (route.strips_prefix() || !route.competes_for_paths(&unrouted))
        };
        if !routes.iter().any(has_second_way) {
            routes.push(unrouted);
        }
    }
    Router::new(routes).map_err(|Clash { earlier, later }| {
        let line = source.line(&tables[earlier].path.span());
        let message = format!(
            "this route takes the same requests as the one on line {line} (letter case and a \
             trailing slash do not set routes apart); remove one, or give them different `methods`"
        );
        source.error(tables[later].path.span(), message)
    })
}

impl RouteTable {
    fn route(&self, context: &RouteContext, parts: &mut RouteParts) -> anyhow::Result<Route> {
        let source = context.source;
        let pattern = source.at(&self.path, |path| Pattern::parse(path))?;
        let methods = source.at_optional(&self.methods, parse_methods)?.unwrap_or_default();
        let hosts = source.at_optional(&self.host, parse_hosts)?.unwrap_or_default();
        let listed: Vec<_> = methods.iter().map(Method::as_str).collect();
        let named: Vec<_> = hosts.iter().map(HostPattern::to_string).collect();
        let name = format!("{} {}{}", listed.join(","), named.join(","), self.path.get_ref());
        let name = name.trim_start();
        let server = self.mcp_server(name, &pattern, &hosts, context, parts)?;
        let rule = Rule {
            access: self.access(&pattern, server, context)?,
            issuers: source
                .at_optional(&self.issuers, |names| known_issuers(names, context.issuers))?,
            subject: source.at_optional(&self.subject, |text| Template::parse(text, &pattern))?,
            claims: conditions::on_claims(&self.claims, &pattern, &mut parts.derivations, source)?,
            rate: self.rate_limit.as_ref().map(|rate| rate.limit(name, &mut parts.derivations)),
            shadow: self.mode.unwrap_or(context.mode) == Mode::Shadow,
            places: Places {
                query: source.at_optional(&self.token_query, |name| plain_name(name))?,
                cookie: source.at_optional(&self.token_cookie, |name| plain_name(name))?,
                ..self.place_keys().over(&context.places, source)?
            },
            optional: self.optional,
            upstream_headers: self.headers(context, parts)?,
        };
        let timeout = self.timeout.map(|timeout| timeout.0);
        let upstream =
            source.at_optional(&self.upstream, |url| context.upstream_tls.upstream(url, source))?;
        let rewrite = self.rewrite(&pattern, upstream.as_deref().or(context.upstream), context)?;
        let upstream = upstream.map(|upstream| {
            parts.upstreams.push(upstream);
            parts.upstreams.len() - 1
        });
        Ok(Route {
            metadata: source.at(&self.path, |_| self.metadata(&rule.access))?,
            name: name.into(),
            path: self.path.get_ref().clone(),
            pattern,
            hosts,
            methods,
            rule,
            timeout,
            upstream,
            rewrite,
            inspected_body: source.at_optional(&self.inspected_body, |&Size(bytes)| {
                ensure!(
                    (1..=1 << 30).contains(&bytes),
                    "`inspected_body` must be from 1 byte to 1 GiB"
                );
                Ok(bytes as usize)
            })?,
            cut_at_expiry: self.cut_at_expiry.unwrap_or(true),
        })
    }

    fn mcp_server(
        &self,
        route_name: &str,
        pattern: &Pattern,
        hosts: &[HostPattern],
        context: &RouteContext,
        parts: &mut RouteParts,
    ) -> anyhow::Result<Option<Server>> {
        let source = context.source;
        let tables = [&self.tools, &self.prompts, &self.resources];
        source.at(&self.path, |_| {
            let has_settings = self.origins.is_some() || tables.iter().any(|it| !it.is_empty());
            ensure!(
                self.mcp || !has_settings,
                "`origins`, `tools`, `prompts` and `resources` need `mcp = true`"
            );
            ensure!(
                !(self.mcp && self.optional),
                "an MCP route cannot be `optional`, since its sessions and lists go by the token"
            );
            Ok(())
        })?;
        if !self.mcp {
            return Ok(None);
        }
        let mut origins = source.at_optional(&self.origins, mcp::origins)?.unwrap_or_default();
        origins.extend_from_slice(context.cors_origins);
        if let Some(url) = context.public_url {
            origins.push(url.origin.clone());
            origins.extend(hosts.iter().filter_map(|host| url.origin_at(&host.to_string())));
        }
        let mut builder =
            CatalogueBuilder { route_name, pattern, derivations: &mut parts.derivations, source };
        let catalogues = [
            builder.catalogue(Kind::Tool, &self.tools)?,
            builder.catalogue(Kind::Prompt, &self.prompts)?,
            builder.catalogue(Kind::Resource, &self.resources)?,
        ];
        Ok(Some(Server { origins, catalogues }))
    }

    fn metadata(&self, access: &Access) -> anyhow::Result<Option<Metadata>> {
        if !self.resource_metadata.unwrap_or(self.mcp) {
            ensure!(
                self.scopes_supported.is_none(),
                "`scopes_supported` needs `resource_metadata = true`"
            );
            return Ok(None);
        }
        let stated: BTreeSet<_> = match access {
            Access::Mcp(server) => server.stated_scopes().map(Needed::text).collect(),
            Access::AllScopes(all) | Access::AnyScope(all) => {
                all.iter().filter_map(Template::constant).map(Needed::text).collect()
            }
            Access::Nobody | Access::Public | Access::CapabilityCall => BTreeSet::new(),
        };
        let scopes = match &self.scopes_supported {
            Some(Texts(scopes)) => scopes.clone(),
            None => stated.into_iter().map(str::to_owned).collect(),
        };
        Ok(Some(Metadata { scopes }))
    }

    fn place_keys(&self) -> PlaceKeys<'_> {
        PlaceKeys {
            header: &self.token_header,
            scheme: &self.token_scheme,
            basic: self.token_basic,
            subprotocol: &self.token_subprotocol,
        }
    }

    fn headers(
        &self,
        context: &RouteContext,
        parts: &mut RouteParts,
    ) -> anyhow::Result<UpstreamHeaders> {
        let RouteParts { headers, derivations, .. } = parts;
        let basic = self.upstream_basic.as_ref();
        let own = headers.read(&self.upstream_headers, basic, derivations, context.source)?;
        // A secret is meant for one service, and for callers who hold a token.
        let inherits_secrets = self.upstream.is_none() && !self.public;
        let inherited = context.headers.iter().filter(|it| inherits_secrets || !it.holds_secret());
        Ok(headers.combine(&own, inherited, derivations))
    }

    fn rewrite(
        &self,
        pattern: &Pattern,
        upstream: Option<&Upstream>,
        context: &RouteContext,
    ) -> anyhow::Result<Option<Rewrite>> {
        let own = RewriteKeys {
            strip_prefix: self.strip_prefix.as_ref(),
            rewrite_host: self.rewrite_host.as_ref(),
        };
        let rewrite = own.or(context.rewrite).rewrite(upstream, context.source)?;
        // Otherwise two paths, perhaps under two rules, would lead to one path of the upstream.
        if let Some(Rewrite { prefix, .. }) =
            rewrite.as_ref().filter(|it| !it.prefix.starts(pattern))
        {
            let message = format!(
                "the path does not start with \"{}\", which `strip_prefix` takes off; change the \
                 path, or give this route strip_prefix = \"\"",
                prefix.as_str()
            );
            return Err(context.source.error(self.path.span(), message));
        }
        Ok(rewrite)
    }

    fn has_token_settings(&self) -> bool {
        self.optional
            || self.resource_metadata == Some(true)
            || self.issuers.is_some()
            || !self.claims.is_empty()
            || self.place_keys().is_any_set()
            || self.rate_limit.as_ref().is_some_and(RateSetting::is_shared)
            || [&self.subject, &self.token_query, &self.token_cookie].iter().any(|it| it.is_some())
    }

    fn access(
        &self,
        pattern: &Pattern,
        server: Option<Server>,
        context: &RouteContext,
    ) -> anyhow::Result<Access> {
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
            let access = match (self.public, self.capability_call, server, all, any) {
                (true, false, None, None, None) => {
                    ensure!(
                        !self.has_token_settings(),
                        "a public route looks at no token; remove the settings about one, or use `scope = []`"
                    );
                    return Ok(Access::Public);
                }
                (false, true, None, None, None) => Access::CapabilityCall,
                (false, false, Some(server), None, None) => Access::Mcp(server.into()),
                (false, false, None, Some(all), None) => Access::AllScopes(all),
                (false, false, None, None, Some(any)) => Access::AnyScope(any),
                _ => bail!(
                    "a route needs exactly one of `public = true`, `capability_call = true`, \
                     `mcp = true`, `scope` and `any_scope`"
                ),
            };
            ensure!(!context.issuers.is_empty(), "this route needs a token, but there is no [[issuer]]; add one");
            Ok(access)
        })
    }
}

fn parse_hosts(Texts(names): &Texts) -> anyhow::Result<Vec<HostPattern>> {
    ensure!(!names.is_empty(), "`host` is empty; leave it out to take all hosts");
    names.iter().map(|name| HostPattern::parse(name)).collect()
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
