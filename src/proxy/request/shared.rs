//! What the requests of all workers share.

use std::net::Ipv6Addr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use tokio::sync::watch;
use tokio::time::Instant;

use super::list_requests::ListRequests;
use super::mcp_session::SessionKeys;
use super::settings::Settings;
use crate::audit::Audit;
use crate::budget_store::Budgets;
use crate::denial::Denial;
use crate::policy::{Findings, Judge};
use crate::proxy::transfer::inspected::Inspected;
use crate::revocation_store::Revocations;
use crate::support::throttle::Throttle;
use crate::support::time::Moment;
use crate::telemetry::logs::RefusalLog;
use crate::telemetry::metrics::Metrics;
use crate::token::Issuer;

/// What the proxy needs of the program that runs it.
pub struct Services {
    pub revocations: Arc<Revocations>,
    pub budgets: Arc<Budgets>,
    pub metrics: Arc<Metrics>,
    pub audit: Audit,
    /// `None` if they are to come from Redis.
    pub session_keys: Option<SessionKeys>,
}

pub struct Proxy {
    config: ArcSwap<Settings>,
    pub(super) revocations: Arc<Revocations>,
    pub(super) budgets: Arc<Budgets>,
    pub(super) metrics: Arc<Metrics>,
    pub(super) audit: Audit,
    /// Counts bad tokens by address.
    pub(super) throttle: Throttle,
    pub(super) inspected: Inspected,
    pub(super) session_keys: Option<SessionKeys>,
    pub(super) list_requests: Arc<ListRequests>,
    pub refusals: RefusalLog,
    pub connections: AtomicUsize,
    /// How many calls of [`Self::shed_connections`] are under way.
    shedders: AtomicUsize,
    /// Tells the workers to close the connections from before this time, as soon as each is idle.
    pub(in crate::proxy) close_connections: watch::Sender<Option<Instant>>,
}

impl Proxy {
    pub fn new(config: Arc<Settings>, services: Services) -> Self {
        let Services { revocations, budgets, metrics, audit, session_keys } = services;
        Self {
            config: ArcSwap::new(config),
            revocations,
            budgets,
            metrics,
            audit,
            throttle: Throttle::new(),
            inspected: Inspected::default(),
            session_keys,
            list_requests: Arc::default(),
            refusals: RefusalLog::new(),
            connections: AtomicUsize::new(0),
            shedders: AtomicUsize::new(0),
            close_connections: watch::Sender::new(None),
        }
    }

    /// The settings now in force. Hold them briefly, or clone them.
    pub fn config(&self) -> Guard<Arc<Settings>> {
        self.config.load()
    }

    pub fn reconfigure(&self, config: Arc<Settings>) {
        self.config.store(config);
    }

    /// Moves clients to other replicas, while still serving. For `period`, each reply ends its
    /// connection, which loses no request. Connections that were quiet throughout are closed after that.
    pub async fn shed_connections(&self, period: Duration) {
        let start = Instant::now();
        self.shedders.fetch_add(1, Relaxed);
        tokio::time::sleep(period).await;
        self.close_connections.send_replace(Some(start));
        self.shedders.fetch_sub(1, Relaxed);
    }

    pub(super) fn is_shedding_connections(&self) -> bool {
        self.shedders.load(Relaxed) > 0
    }

    /// Checks a token apart from any route, and asks its issuer if a key or an answer is missing.
    pub async fn identify<'c>(
        &'c self,
        config: &'c Settings,
        token: &[u8],
        accepted: impl Fn(&Issuer) -> bool,
        client: Option<Ipv6Addr>,
        findings: &mut Findings<'c>,
    ) -> Result<(), Denial> {
        let judge = self.judge(config);
        let mut identify = || judge.identify(token, &accepted, findings).map(drop);
        let mut verdict = identify();
        if config.key_sources.learn_more(&mut verdict, client).await {
            verdict = identify();
        }
        verdict
    }

    pub fn judge<'c>(&'c self, config: &'c Settings) -> Judge<'c, impl Fn() -> Moment> {
        let revoked = self.revocations.set();
        Judge { policy: &config.policy, revoked, clock: Moment::now, throttled_for: None }
    }
}
