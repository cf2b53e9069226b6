//! The configuration file to a validated, immutable snapshot.

pub mod authority;
mod braces;
mod budgets;
mod conditions;
pub mod egress;
mod fleet;
mod issuer;
mod limits;
mod mcp;
mod network;
mod notes;
mod places;
mod rate_limit;
#[cfg(test)]
mod reference;
mod rewrite;
mod risks;
mod route;
#[cfg(test)]
mod schema;
mod source;
mod telemetry;
#[cfg(test)]
mod tests;
mod upstream_headers;

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::ensure;
use serde::Deserialize;
use toml::Spanned;

use self::budgets::BudgetsTable;
use self::fleet::GossipTable;
use self::issuer::{IssuerTable, Issuers};
use self::limits::LimitsTable;
use self::network::{CorsTable, ForwardAuthTable, TlsTable, UpstreamTlsTable};
use self::places::PlaceKeys;
use self::rewrite::RewriteKeys;
use self::route::{RouteContext, RouteParts, RouteTable};
pub use self::source::Source;
use self::telemetry::{AuditTable, TracingTable};
use self::upstream_headers::{BasicTable, HeadersTable};
use crate::feeds::Feed;
use crate::key::PublicKey;
use crate::key_sources::membership::Membership;
use crate::policy::Policy;
use crate::policy::constraints::{MustState, Requirement};
use crate::policy::credential::Places;
use crate::policy::public_url::PublicUrl;
use crate::probe::{Probe, Prober};
use crate::proxy::{self, Upstream};
use crate::support::units::{Interval, Listen, Span, Texts};
use crate::telemetry::health::FeedHealth;
use crate::token::Issuer;
use crate::trust::Trust;
use crate::{budget_store, gossip};

/// A test in `schema.rs` writes it, from the types here and the manual's descriptions.
pub const SCHEMA: &str = include_str!("schema.json");

pub struct Config {
    /// `None` if the sidecar only answers other proxies.
    pub listen: Option<SocketAddr>,
    pub listens_on_every_address: bool,
    pub forward_auth: Option<SocketAddr>,
    pub proxy: Arc<proxy::Settings>,
    pub reload_on_change: bool,
    pub workers: usize,
    pub clock_skew: Duration,
    pub catch_up_timeout: Duration,
    pub pre_stop_delay: Duration,
    pub admin: Admin,
    pub feeds: Vec<Arc<Feed>>,
    pub memberships: Vec<Arc<Membership>>,
    pub gossip: Option<gossip::Settings>,
    pub restore_keys: Vec<PublicKey>,
    pub shared_budgets: Option<budget_store::redis_store::Settings>,
    pub probes: Vec<Prober>,
    pub audit_size: u64,
    /// Pairs of an issuer's name and the fingerprint of one of its shared secrets.
    pub secret_fingerprints: Vec<(Arc<str>, Arc<str>)>,
    /// Things that are allowed but probably not meant.
    pub warnings: Vec<String>,
    /// Part of [`Self::notes`], which takes the file to work out.
    notes_on_issuers: Vec<String>,
}

/// The settings that commands need to reach a running sidecar and its state.
pub struct Admin {
    pub listen: SocketAddr,
    pub token_file: PathBuf,
    pub state_dir: PathBuf,
    pub audits_allowed: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    listen: Option<Listen>,
    #[serde(default)]
    listen_on_every_address: bool,
    upstream: Option<Spanned<String>>,
    public_url: Option<Spanned<String>>,
    strip_prefix: Option<Spanned<String>>,
    rewrite_host: Option<Spanned<toml::Value>>,
    #[serde(default)]
    upstream_headers: HeadersTable,
    upstream_basic: Option<BasicTable>,
    token_header: Option<Spanned<String>>,
    token_scheme: Option<Spanned<Texts>>,
    token_basic: Option<bool>,
    token_subprotocol: Option<Spanned<String>>,
    state_dir: Option<PathBuf>,
    state_subdir: Option<PathBuf>,
    workers: Option<Spanned<usize>>,
    mode: Option<Mode>,
    clock_skew: Option<Span>,
    #[serde(default)]
    forward_token: bool,
    timeout: Option<Interval>,
    catch_up_timeout: Option<Span>,
    drain_timeout: Option<Span>,
    pre_stop_delay: Option<Span>,
    #[serde(default)]
    admin: AdminTable,
    trusted_proxies: Option<Spanned<Texts>>,
    #[serde(default)]
    via: bool,
    reload_on_change: Option<bool>,
    forward_auth: Option<ForwardAuthTable>,
    tls: Option<TlsTable>,
    #[serde(default)]
    upstream_tls: UpstreamTlsTable,
    cors: Option<CorsTable>,
    gossip: Option<GossipTable>,
    restore_keys: Option<Spanned<Texts>>,
    #[serde(default)]
    access_log: bool,
    #[serde(default)]
    audit: AuditTable,
    tracing: Option<TracingTable>,
    #[serde(default)]
    budgets: BudgetsTable,
    #[serde(default)]
    limits: LimitsTable,
    #[serde(default)]
    issuer: Vec<IssuerTable>,
    #[serde(default)]
    route: Vec<RouteTable>,
    #[serde(default)]
    must_state: Vec<MustStateTable>,
    #[serde(default)]
    probe: Vec<Probe>,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Enforce,
    Shadow,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct AdminTable {
    listen: Option<Listen>,
    token_file: Option<PathBuf>,
}

#[derive(Deserialize)]
// `expecting` keeps the released wording of the error for a value of the wrong type.
#[serde(deny_unknown_fields, expecting = "struct DutyTable")]
struct MustStateTable {
    capability: String,
    #[serde(default)]
    except: Texts,
    #[serde(default)]
    params: Texts,
    #[serde(default)]
    input: Texts,
}

impl Config {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        Self::build(&Source::read(path)?)
    }

    /// As [`Self::load`], for a text that is not in a file and that no variable overrides.
    pub fn from_text(pretend_path: &Path, text: String) -> anyhow::Result<Self> {
        Self::build(&Source::new(pretend_path, text, std::iter::empty()))
    }

    pub fn policy(&self) -> &Policy {
        &self.proxy.policy
    }

    pub fn trust(&self) -> &Trust {
        &self.policy().trust
    }

    /// The sources that must have caught up before this configuration judges a request.
    pub fn awaited(&self) -> impl Iterator<Item = &FeedHealth> {
        let manifests = self.memberships.iter().map(|membership| &membership.health);
        manifests.chain(self.feeds.iter().map(|feed| feed.health()))
    }

    /// The settings that a reload cannot change, each with a text that changes when it does.
    pub fn fixed_settings(&self) -> Vec<(&'static str, String)> {
        let budgets =
            self.shared_budgets.as_ref().map(budget_store::redis_store::Settings::fingerprint);
        vec![
            ("listen", format!("{:?}", (self.listen, self.listens_on_every_address))),
            ("forward_auth.listen", format!("{:?}", self.forward_auth)),
            ("admin.listen", self.admin.listen.to_string()),
            ("state_dir", format!("{:?}", self.admin.state_dir)),
            ("workers", self.workers.to_string()),
            ("gossip", format!("{:?}", self.gossip.as_ref().map(gossip::Settings::fixed))),
            ("budgets", format!("{budgets:?}")),
            ("limits.tracked_budgets", self.proxy.limits.tracked_budgets.to_string()),
        ]
    }

    fn build(source: &Source) -> anyhow::Result<Self> {
        let (file, ignored): (File, _) = source.settings()?;
        static LOADS: AtomicU64 = AtomicU64::new(0);
        let upstream =
            source.at_optional(&file.upstream, |url| file.upstream_tls.upstream(url, source))?;
        let workers = source.at_optional(&file.workers, |&count| {
            ensure!((1..=1024).contains(&count), "`workers` must be from 1 to 1024");
            Ok(count)
        })?;
        let clock_skew = file.clock_skew.map_or(Duration::from_secs(5), |span| span.0);
        let issuers = Issuers::build(&file.issuer, clock_skew, source)?;
        let mut warnings = issuers.warnings;
        warnings
            .extend(ignored.iter().map(|name| format!("{name} names no setting and is ignored")));
        let mut parts = RouteParts::default();
        let public_url = source.at_optional(&file.public_url, |url| PublicUrl::parse(url))?;
        let cors = file.cors.as_ref().map(|table| table.cors(source)).transpose()?;
        let context = RouteContext {
            public_url: public_url.as_ref(),
            cors_origins: cors.as_ref().map_or(&[], |cors| &cors.origins),
            ..file.route_context(&issuers.issuers, upstream.as_deref(), &mut parts, source)?
        };
        let router = route::router(&file.route, &context, &mut parts)?;
        issuer::check_opaque_apart(&file.issuer, &issuers.issuers, &router, source)?;
        let notes_on_issuers = issuer::never_reached(&file.issuer, &issuers.issuers, &router);
        let must_state = file.must_state.into_iter().map(|table| Requirement {
            capability: table.capability,
            except: table.except.0,
            params: table.params.0,
            input: table.input.0,
        });
        for issuer in &issuers.issuers {
            if !router.routes().iter().any(|route| route.rule.accepts(issuer)) {
                warnings.push(format!(
                    "no route takes tokens of issuer '{}'; name it under a route's `issuers`",
                    issuer.name
                ));
            }
        }
        let is_proxy = file.forward_auth.is_none() || file.listen.is_some() || upstream.is_some();
        if is_proxy
            && upstream.is_none()
            && router.routes().iter().any(|route| route.upstream.is_none())
        {
            return Err(source.error(
                None,
                "there is no `upstream`; add upstream = \"http://127.0.0.1:7080\" at the top",
            ));
        }
        if !is_proxy && !issuers.event_receivers.is_empty() {
            let why = "logouts and events arrive at the traffic port; set `listen` and `upstream`";
            return Err(source.error(None, why));
        }
        if !is_proxy
            && router.routes().iter().any(|route| route.is_mcp() || route.metadata.is_some())
        {
            let why = "`mcp` and `resource_metadata` work only on the traffic port; set `listen` and `upstream`";
            return Err(source.error(None, why));
        }
        if router.routes().iter().any(|route| route.rule.shadow) {
            warnings.push("in shadow mode, requests that would be refused are forwarded".into());
        }
        let asking_proxy =
            file.forward_auth.as_ref().map(|table| table.settings(&router, source)).transpose()?;
        let limits = file.limits.limits(source.cgroup_memory);
        let policy = Policy {
            serial: LOADS.fetch_add(1, Relaxed),
            router,
            trust: Trust::new(
                issuers.issuers,
                issuers.in_use,
                parts.derivations,
                limits.token_cache,
            ),
            must_state: MustState::with(must_state),
            public_url,
            forward_token: file.forward_token,
            reserved_headers: Arc::new(parts.headers.reserved),
            body_limit: limits.inspected_body,
        };
        let proxy = proxy::Settings {
            policy,
            key_sources: issuers.key_sources,
            event_receivers: issuers.event_receivers,
            asking_proxy: asking_proxy.unwrap_or_default(),
            upstream,
            route_upstreams: parts.upstreams,
            tls: file.tls.map(|table| table.acceptor(source)).transpose()?,
            trusted_proxies: source
                .at_optional(&file.trusted_proxies, network::trusted_proxies)?
                .unwrap_or_default(),
            cors,
            via: file.via,
            timeout: file.timeout.map_or(Duration::from_secs(60), |timeout| timeout.0),
            drain_timeout: file.drain_timeout.map_or(Duration::from_secs(20), |span| span.0),
            limits,
            access_log: file.access_log,
            audits_allowed: file.audit.allowed,
            traces: file.tracing.map(|table| table.exporter(source)).transpose()?,
        };
        Ok(Self {
            listen: is_proxy.then(|| listen_or(file.listen, 8080)),
            listens_on_every_address: file.listen_on_every_address,
            pre_stop_delay: file.pre_stop_delay.map_or(Duration::ZERO, |span| span.0),
            forward_auth: file.forward_auth.map(|table| listen_or(table.listen, 8081)),
            proxy: Arc::new(proxy),
            reload_on_change: file.reload_on_change.unwrap_or(true),
            workers: workers.unwrap_or_else(|| {
                std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
            }),
            clock_skew,
            catch_up_timeout: file.catch_up_timeout.map_or(Duration::from_secs(10), |span| span.0),
            feeds: issuers.feeds,
            memberships: issuers.memberships,
            gossip: file.gossip.map(|table| table.settings(source, &mut warnings)).transpose()?,
            restore_keys: fleet::public_keys(&file.restore_keys, source)?,
            shared_budgets: file.budgets.settings(clock_skew, source)?,
            admin: Admin::new(
                &file.admin,
                file.state_dir,
                file.state_subdir,
                file.audit.allowed,
                source,
            ),
            probes: file.probe.into_iter().map(Prober::new).collect(),
            audit_size: telemetry::audit_size(&file.audit.max_size, source)?,
            secret_fingerprints: issuers.secret_fingerprints,
            warnings,
            notes_on_issuers,
        })
    }
}

impl File {
    fn route_context<'a>(
        &'a self,
        issuers: &'a [Arc<Issuer>],
        upstream: Option<&'a Upstream>,
        parts: &mut RouteParts,
        source: &'a Source,
    ) -> anyhow::Result<RouteContext<'a>> {
        let places = PlaceKeys {
            header: &self.token_header,
            scheme: &self.token_scheme,
            basic: self.token_basic,
            subprotocol: &self.token_subprotocol,
        };
        let basic = self.upstream_basic.as_ref();
        Ok(RouteContext {
            source,
            issuers,
            upstream_tls: &self.upstream_tls,
            mode: self.mode.unwrap_or(Mode::Enforce),
            places: places.over(&Places::default(), source)?,
            upstream,
            public_url: None,
            cors_origins: &[],
            rewrite: RewriteKeys {
                strip_prefix: self.strip_prefix.as_ref(),
                rewrite_host: self.rewrite_host.as_ref(),
            },
            headers: parts.headers.read(
                &self.upstream_headers,
                basic,
                &mut parts.derivations,
                source,
            )?,
        })
    }
}

impl Admin {
    /// Reads only the admin settings, so that a mistake in the keys or routes cannot block a
    /// revocation.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        #[derive(Deserialize)]
        struct Needed {
            state_dir: Option<PathBuf>,
            state_subdir: Option<PathBuf>,
            #[serde(default)]
            admin: AdminTable,
            audit: Option<toml::Value>,
        }
        let source = Source::read(path)?;
        let (needed, _): (Needed, _) = source.settings()?;
        let audits_allowed = needed.audit.is_some_and(|it| it.get("allowed") == Some(&true.into()));
        Ok(Self::new(&needed.admin, needed.state_dir, needed.state_subdir, audits_allowed, &source))
    }

    fn new(
        table: &AdminTable,
        folder: Option<PathBuf>,
        subdir: Option<PathBuf>,
        audits_allowed: bool,
        source: &Source,
    ) -> Self {
        let mut state_dir = state_dir(folder.as_deref(), source);
        state_dir.extend(subdir.filter(|_| !crate::support::store::exists_in(&state_dir)));
        let token_file = match &table.token_file {
            Some(path) => source.base().join(path),
            None => state_dir.join("admin.token"),
        };
        Self { listen: listen_or(table.listen, 9901), token_file, state_dir, audits_allowed }
    }
}

fn state_dir(setting: Option<&Path>, source: &Source) -> PathBuf {
    source.base().join(setting.unwrap_or(Path::new("state")))
}

fn listen_or(setting: Option<Listen>, loopback_port: u16) -> SocketAddr {
    setting.map_or((Ipv4Addr::LOCALHOST, loopback_port).into(), |listen| listen.0)
}
