//! A running sidecar: what its parts share, and its life from start to drained.

pub mod admin;
mod gauges;
mod housekeeping;
mod keys;
mod reload;
mod status;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::Context;
use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::signal::unix::Signal;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;
use tracing::{info, warn};

use self::reload::ReloadState;
pub use self::status::Status;
use crate::budget_store::Budgets;
use crate::config::Config;
use crate::key_files::admin_token::AdminToken;
use crate::key_sources::membership;
use crate::proxy::{self, Phase, Port, Proxy, Services, SessionKeys};
use crate::revocation::Reach;
use crate::service::RevocationSettings;
use crate::service::{self, Service, StateDir};
use crate::support::files::watch::FileVersions;
use crate::support::net;
use crate::support::time::Moment;
use crate::telemetry::metrics::Metrics;

pub struct Sidecar {
    config: ArcSwap<Config>,
    reload_state: tokio::sync::Mutex<Option<ReloadState>>,
    reload_error: Mutex<Option<String>>,
    /// The settings in the file that only a restart applies.
    needs_restart: Mutex<Vec<&'static str>>,
    pub admin_token: Mutex<AdminToken>,
    pub proxy: Arc<Proxy>,
    pub budgets: Arc<Budgets>,
    pub metrics: Arc<Metrics>,
    keys_changed: Arc<Notify>,
    pub address: Option<SocketAddr>,
    pub forward_auth_address: Option<SocketAddr>,
    pub admin_address: SocketAddr,
    phase: watch::Sender<Phase>,
    service: Service,
}

pub struct Running {
    pub sidecar: Arc<Sidecar>,
    workers: Vec<JoinHandle<()>>,
}

pub fn revocation_settings(config: &Config) -> RevocationSettings<'_> {
    RevocationSettings {
        gossip: config.gossip.as_ref(),
        restore_keys: &config.restore_keys,
        issuers: config.trust().issuers(),
        clock_skew: config.clock_skew,
    }
}

/// From whatever secret the replicas share. `None` if that is in Redis.
fn session_keys(config: &Config, admin_token: &AdminToken) -> anyhow::Result<Option<SessionKeys>> {
    let secrets = match &config.gossip {
        Some(gossip) => crate::gossip::read_secrets(&gossip.secret_file)?,
        None if config.shared_budgets.is_some() => return Ok(None),
        None => vec![admin_token.hash().to_vec().into()],
    };
    Ok(Some(SessionKeys::derived_from(&secrets)))
}

fn bind_traffic_port(config: &Config) -> anyhow::Result<Vec<TcpListener>> {
    let Some(address) = config.listen else { return Ok(Vec::new()) };
    let first = net::bind(address, "`listen`")?;
    let mut others = Vec::new();
    if config.listens_on_every_address && !address.ip().is_unspecified() {
        others = net::other_addresses(first.local_addr()?)?;
    }
    let others = others.into_iter().map(|address| net::bind(address, "`listen_on_every_address`"));
    std::iter::once(Ok(first)).chain(others).collect()
}

impl Sidecar {
    /// Opens the store and the ports. Traffic waits in the backlog until the feeds have caught up.
    pub async fn start(
        config: Config,
        file: Option<(PathBuf, FileVersions)>,
        hangup: Option<Signal>,
    ) -> anyhow::Result<Running> {
        let (state_dir, ()) = StateDir::open(&config.admin.state_dir, |_, _| Ok(()))?;
        membership::recall_all(&config.memberships, &state_dir.store).await?;
        let admin_token = AdminToken::read_or_create(&config.admin.token_file)?;
        let traffic = bind_traffic_port(&config)?;
        let forward_auth = config
            .forward_auth
            .map(|address| net::bind(address, "`listen` under [forward_auth]"))
            .transpose()?;
        let admin = net::bind(config.admin.listen, "`listen` under [admin]")?;
        let service = state_dir.start(config.audit_size, revocation_settings(&config)).await?;
        let capacity = config.proxy.limits.tracked_budgets;
        let budgets =
            Arc::new(Budgets::new(service.store.clone(), capacity, config.shared_budgets.clone()));
        let metrics = Arc::<Metrics>::default();
        let services = Services {
            revocations: Arc::clone(&service.revocations),
            budgets: Arc::clone(&budgets),
            metrics: Arc::clone(&metrics),
            audit: service.audit.clone(),
            session_keys: session_keys(&config, &admin_token)?,
        };
        let sidecar = Arc::new(Self {
            proxy: Arc::new(Proxy::new(Arc::clone(&config.proxy), services)),
            budgets,
            metrics,
            keys_changed: Arc::default(),
            address: traffic.first().map(TcpListener::local_addr).transpose()?,
            forward_auth_address: forward_auth.as_ref().map(TcpListener::local_addr).transpose()?,
            admin_address: admin.local_addr()?,
            phase: watch::Sender::new(Phase::CatchingUp),
            config: ArcSwap::from_pointee(config),
            reload_state: tokio::sync::Mutex::default(),
            reload_error: Mutex::default(),
            needs_restart: Mutex::default(),
            admin_token: Mutex::new(admin_token),
            service,
        });
        sidecar.announce();
        let workers = proxy::start(
            &sidecar.proxy,
            sidecar.config().workers,
            &sidecar.phase.subscribe(),
            traffic
                .into_iter()
                .map(|it| (Port::Traffic, it))
                .chain(forward_auth.map(|it| (Port::ForwardAuth, it))),
        )?;
        tokio::spawn(admin::serve(Arc::clone(&sidecar), admin));
        tokio::spawn(keys::record_changes(Arc::clone(&sidecar)));
        tokio::spawn(keys::fetch_for_gossip(Arc::clone(&sidecar)));
        tokio::spawn(housekeeping::run(Arc::clone(&sidecar)));
        *sidecar.reload_state.lock().await = Some(ReloadState::first(&sidecar, file));
        tokio::spawn(service::reload::run(Arc::clone(&sidecar), hangup));
        tokio::spawn(Arc::clone(&sidecar).catch_up());
        Ok(Running { sidecar, workers })
    }

    /// The configuration now in force. Hold it briefly, or clone it.
    pub fn config(&self) -> Guard<Arc<Config>> {
        self.config.load()
    }

    pub fn phase(&self) -> Phase {
        *self.phase.borrow()
    }

    pub async fn reached(&self, phase: Phase) {
        _ = self.phase.subscribe().wait_for(|current| *current >= phase).await;
    }

    /// Moves on to `phase`. Returns false if the sidecar is already there, or past it.
    fn advance(&self, phase: Phase) -> bool {
        self.phase.send_if_modified(|current| {
            let is_later = *current < phase;
            if is_later {
                *current = phase;
            }
            is_later
        })
    }

    fn announce(&self) {
        let config = self.config();
        info!(
            version = crate::support::VERSION,
            listen = self.address.map(display),
            forward_auth = self.forward_auth_address.map(display),
            admin = %self.admin_address,
            gossip = self.service.gossip_address(),
            upstream = config.proxy.upstream.as_ref().map(display),
            workers = config.workers,
            memory_limit_bytes = config.proxy.limits.memory,
            most_connections = config.proxy.limits.connections,
            revocations = self.service.revocations.set().in_force(Moment::now()),
            "listening"
        );
        self.warn_about(&config);
    }

    fn warn_about(&self, config: &Config) {
        for warning in &config.warnings {
            warn!("{warning}");
        }
        let is_configured =
            |name| config.trust().issuers().iter().any(|issuer| issuer.name == name);
        let count = self.service.revocations.set().count(
            Moment::now(),
            |reach| matches!(reach, Reach::Issuer(name) if !is_configured(name.clone())),
        );
        if count > 0 {
            warn!(
                count,
                "some revocations are limited to an issuer name that is not configured; was it renamed?"
            );
        }
    }

    async fn catch_up(self: Arc<Self>) {
        let config = Arc::clone(&self.config());
        let all_feeds = async {
            for source in config.awaited() {
                source.caught_up().await;
            }
            if let Some(fleet) = &self.budgets.redis {
                fleet.health.caught_up().await;
            }
        };
        let fleet = self.service.catch_up_with_peers();
        if tokio::join!(timeout(config.catch_up_timeout, all_feeds), fleet).0.is_err() {
            warn!(
                "not every revocation feed caught up within catch_up_timeout; serving from the stored revocations"
            );
        }
        if self.advance(Phase::Ready) {
            info!("ready");
        }
    }
}

impl Running {
    /// Stops accepting, lets open requests finish, and puts the state on disk.
    pub async fn stop(self) -> anyhow::Result<()> {
        let Self { sidecar, workers } = self;
        sidecar.advance(Phase::Draining);
        info!("draining");
        let join_workers = || {
            for worker in workers {
                _ = worker.join();
            }
        };
        tokio::task::spawn_blocking(join_workers).await?;
        let traces = sidecar.config().proxy.traces.clone();
        if let Some(traces) = traces {
            traces.export().await;
        }
        sidecar.service.stop().await?;
        sidecar.budgets.local.close().await.context("unused calls could not be given back")?;
        info!("stopped");
        Ok(())
    }
}
