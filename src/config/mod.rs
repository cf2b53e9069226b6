//! The configuration file to a validated, immutable snapshot.

pub mod authority;
mod fleet;
mod issuer;
mod limits;
mod network;
#[cfg(test)]
mod reference;
mod risks;
mod route;
mod source;
mod telemetry;
#[cfg(test)]
mod tests;
pub mod units;

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::ensure;
use serde::Deserialize;
use toml::Spanned;

use self::fleet::{BudgetsTable, GossipTable};
use self::issuer::{IssuerTable, Issuers};
pub use self::limits::Limits;
use self::network::{CorsTable, ForwardAuthTable, TlsTable, UpstreamTlsTable};
use self::route::{RouteTable, Surroundings};
pub use self::source::{Source, nearest};
use self::telemetry::{AuditTable, TracingTable};
use self::units::{Interval, Listen, Span, Texts};
use crate::kube::probe::{Probe, Prober};
use crate::policy::constraints::{Duty, MustState};
use crate::policy::question;
use crate::policy::router::Router;
use crate::proxy::{Cors, TrustedProxies, Upstream};
use crate::telemetry::health::FeedHealth;
use crate::telemetry::trace::Exporter;
use crate::trust::Trust;
use crate::trust::membership::Membership;
use crate::{budget, gossip, revocation};

pub struct Config {
    /// Differs between any two loads.
    pub serial: u64,
    /// `None` if the sidecar only answers other proxies.
    pub listen: Option<SocketAddr>,
    pub forward_auth: Option<SocketAddr>,
    /// How to read the questions that arrive there.
    pub asking_proxy: question::Settings,
    /// For routes that have none of their own.
    pub upstream: Option<Arc<Upstream>>,
    /// Whether any upstream is the original destination.
    pub is_intercepting: bool,
    pub tls: Option<tokio_rustls::TlsAcceptor>,
    pub trusted_proxies: TrustedProxies,
    pub cors: Option<Cors>,
    pub via: bool,
    pub timeout: Duration,
    pub reload_on_change: bool,
    pub workers: usize,
    pub clock_skew: Duration,
    pub forward_token: bool,
    pub catch_up_timeout: Duration,
    pub drain_timeout: Duration,
    pub admin: Admin,
    pub limits: Limits,
    pub trust: Trust,
    pub router: Router,
    pub must_state: MustState,
    pub feeds: Vec<Arc<revocation::Source>>,
    pub memberships: Vec<Arc<Membership>>,
    pub gossip: Option<gossip::Settings>,
    pub shared_budgets: Option<budget::fleet::Settings>,
    pub probes: Vec<Prober>,
    pub access_log: bool,
    pub audits_allowed: bool,
    pub audit_size: u64,
    pub traces: Option<Arc<Exporter>>,
    /// Each issuer's name beside a name for one of its shared secrets.
    pub secret_marks: Vec<(Arc<str>, Arc<str>)>,
    /// Things that are allowed but probably not meant.
    pub warnings: Vec<String>,
}

/// What commands need of a sidecar that runs.
pub struct Admin {
    pub listen: SocketAddr,
    pub token_file: PathBuf,
    pub state_dir: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    listen: Option<Listen>,
    upstream: Option<Spanned<String>>,
    state_dir: Option<PathBuf>,
    workers: Option<Spanned<usize>>,
    mode: Option<Mode>,
    clock_skew: Option<Span>,
    #[serde(default)]
    forward_token: bool,
    timeout: Option<Interval>,
    catch_up_timeout: Option<Span>,
    drain_timeout: Option<Span>,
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
    #[serde(default)]
    access_log: bool,
    #[serde(default)]
    audit: AuditTable,
    tracing: Option<TracingTable>,
    #[serde(default)]
    budgets: BudgetsTable,
    #[serde(default)]
    limits: Limits,
    #[serde(default)]
    issuer: Vec<IssuerTable>,
    #[serde(default)]
    route: Vec<RouteTable>,
    #[serde(default)]
    must_state: Vec<DutyTable>,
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
#[serde(deny_unknown_fields)]
struct DutyTable {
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

    /// What must have been read before this configuration judges a request.
    pub fn awaited(&self) -> impl Iterator<Item = &FeedHealth> {
        let manifests = self.memberships.iter().map(|membership| &membership.health);
        manifests.chain(self.feeds.iter().map(|feed| feed.health()))
    }

    /// The settings that a reload cannot change, each with a text that changes when it does.
    pub fn fixed_settings(&self) -> Vec<(&'static str, String)> {
        let budgets = self.shared_budgets.as_ref().map(budget::fleet::Settings::fingerprint);
        vec![
            ("listen", format!("{:?}", self.listen)),
            ("forward_auth.listen", format!("{:?}", self.forward_auth)),
            ("admin.listen", self.admin.listen.to_string()),
            ("state_dir", format!("{:?}", self.admin.state_dir)),
            ("workers", self.workers.to_string()),
            ("gossip", format!("{:?}", self.gossip)),
            ("budgets", format!("{budgets:?}")),
            ("limits.tracked_budgets", self.limits.tracked_budgets.to_string()),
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
        let mode = file.mode.unwrap_or(Mode::Enforce);
        let around = Surroundings {
            source,
            issuers: &issuers.issuers,
            upstream_tls: &file.upstream_tls,
            mode,
        };
        let duties = file.must_state.into_iter().map(|table| Duty {
            capability: table.capability,
            except: table.except.0,
            params: table.params.0,
            input: table.input.0,
        });
        let router = route::router(&file.route, &around)?;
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
        if router.routes().iter().any(|route| route.rule.shadow) {
            warnings.push("in shadow mode, requests that would be refused are forwarded".into());
        }
        let asking_proxy =
            file.forward_auth.as_ref().map(|table| table.settings(source)).transpose()?;
        Ok(Self {
            serial: LOADS.fetch_add(1, Relaxed),
            listen: is_proxy.then(|| listen_or(file.listen, 8080)),
            forward_auth: file.forward_auth.map(|table| listen_or(table.listen, 8081)),
            asking_proxy: asking_proxy.unwrap_or_default(),
            is_intercepting: (router.routes().iter().flat_map(|route| &route.upstream))
                .chain(&upstream)
                .any(|upstream| upstream.is_original_destination()),
            upstream,
            tls: file.tls.map(|table| table.acceptor(source)).transpose()?,
            trusted_proxies: source
                .at_optional(&file.trusted_proxies, network::trusted_proxies)?
                .unwrap_or_default(),
            cors: file.cors.map(|table| table.cors(source)).transpose()?,
            via: file.via,
            timeout: file.timeout.map_or(Duration::from_secs(60), |timeout| timeout.0),
            reload_on_change: file.reload_on_change.unwrap_or(true),
            workers: workers.unwrap_or_else(|| {
                std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
            }),
            clock_skew,
            forward_token: file.forward_token,
            catch_up_timeout: file.catch_up_timeout.map_or(Duration::from_secs(10), |span| span.0),
            drain_timeout: file.drain_timeout.map_or(Duration::from_secs(20), |span| span.0),
            router,
            trust: Trust::new(
                issuers.issuers,
                issuers.key_sources,
                issuers.in_use,
                file.limits.token_cache,
            ),
            feeds: issuers.feeds,
            memberships: issuers.memberships,
            gossip: file.gossip.map(|table| table.settings(source, &mut warnings)).transpose()?,
            shared_budgets: file.budgets.settings(clock_skew, source)?,
            must_state: MustState::with(duties),
            admin: Admin::new(&file.admin, file.state_dir.as_deref(), source),
            probes: file.probe.into_iter().map(Prober::new).collect(),
            access_log: file.access_log,
            audits_allowed: file.audit.allowed,
            audit_size: telemetry::audit_size(&file.audit.max_size, source)?,
            traces: file.tracing.map(|table| table.exporter(source)).transpose()?,
            secret_marks: issuers.secret_marks,
            limits: file.limits,
            warnings,
        })
    }
}

impl Admin {
    /// Reads no keys or routes: a mistake elsewhere in the file must not stand in a revocation's way.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        #[derive(Deserialize)]
        struct Needed {
            state_dir: Option<PathBuf>,
            #[serde(default)]
            admin: AdminTable,
        }
        let source = Source::read(path)?;
        let (needed, _): (Needed, _) = source.settings()?;
        Ok(Self::new(&needed.admin, needed.state_dir.as_deref(), &source))
    }

    fn new(table: &AdminTable, state_dir_setting: Option<&Path>, source: &Source) -> Self {
        let state_dir = state_dir(state_dir_setting, source);
        let token_file = match &table.token_file {
            Some(path) => source.base().join(path),
            None => state_dir.join("admin.token"),
        };
        Self { listen: listen_or(table.listen, 9901), token_file, state_dir }
    }
}

fn state_dir(setting: Option<&Path>, source: &Source) -> PathBuf {
    source.base().join(setting.unwrap_or(Path::new("state")))
}

fn listen_or(setting: Option<Listen>, loopback_port: u16) -> SocketAddr {
    setting.map_or((Ipv4Addr::LOCALHOST, loopback_port).into(), |listen| listen.0)
}
