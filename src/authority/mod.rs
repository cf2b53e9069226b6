//! The token service: the one process that holds a signing key.
//!
//! This file starts and stops it. Below it, `router` passes each request to a handler in
//! `agentwrit` or `hearthnet`, and those two build on `common`.

mod agentwrit;
mod common;
mod hearthnet;
mod reload;
mod router;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::signal::unix::Signal;
use tokio::time::sleep;
use tracing::{error, info};

use self::common::config::ActiveConfig;
pub use self::common::config::LoadedConfig;
use self::common::context::{Authority, RequestContext};
use self::common::metrics::BrokerMetrics;
pub use self::common::rotation::replace_key;
use self::common::{revocations, tables};
use self::reload::Reloader;
use self::router::Router;
use crate::service::{self, StateDir};
use crate::support::files::watch::FileVersions;
use crate::support::net::{self, Server};
use crate::support::throttle::Throttle;
use crate::support::tls::Certificate;

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(5);

pub async fn run(
    loaded: LoadedConfig,
    file_versions: FileVersions,
    hangup: Signal,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let settings = &loaded.settings;
    let (state_dir, secret) = StateDir::open(&settings.state_dir, tables::open)?;
    let tls = settings.tls.clone().map(Certificate::load).transpose()?;
    let listener = net::bind(settings.listen, "`listen`")?;
    let service =
        state_dir.start(settings.audit_size, reload::revocation_settings(settings)).await?;
    let config = ActiveConfig::activate(loaded, &service.store, &service.audit).await?;
    let events =
        service.store.run(|db| db.query_row("SELECT count(*) FROM history", [], |row| row.get(0)));
    let metrics = BrokerMetrics::new(events.await?);
    let authority = Arc::new(Authority {
        metrics,
        config: ArcSwap::from_pointee(config),
        service,
        secret,
        addresses: Throttle::new(),
        unknown_clients: Throttle::new(),
        clients: Throttle::new(),
        revoking: Mutex::default(),
        needs_restart: Mutex::default(),
    });
    info!(
        version = crate::support::VERSION,
        listen = %listener.local_addr()?,
        gossip = authority.service.gossip_address(),
        key = &**authority.config.load().public_key().node_id(),
        "listening"
    );
    let router = Arc::new(Router::new(Arc::clone(&authority)));
    let reloader = Arc::new(Reloader::new(Arc::clone(&authority), file_versions));
    tokio::spawn(housekeeping(Arc::clone(&router)));
    tokio::spawn(service::reload::run(reloader, Some(hangup)));

    let mut stop = std::pin::pin!(stop);
    tokio::select! {
        () = &mut stop => {}
        // Serving any earlier could renew a token that the fleet has already revoked.
        () = authority.service.catch_up_with_peers() => {
            info!("ready");
            let answer = move |request| router::answer(Arc::clone(&router), request);
            Server { listener, tls }.serve_until(stop, answer).await;
        }
    }
    authority.service.stop().await
}

/// Forgets what has expired, retries revocations that could not be saved, and ends silent agents.
async fn housekeeping(router: Arc<Router>) {
    let service = &router.authority.service;
    loop {
        sleep(HOUSEKEEPING_INTERVAL).await;
        // A spent nonce that is purged too early could be used again.
        let now = service.time_for_purging();
        router.handshakes.sweep();
        let freed_through = revocations::freed_through(service.revocations.set());
        let purged = service.store.run(move |db| tables::purge(db, now, freed_through)).await;
        if let Err(error) = purged.and(service.revocations.save().await) {
            router.authority.metrics.store_errors.inc();
            error!(%error, "the store is failing; retrying");
        }
        let context = RequestContext::without_request(Arc::clone(&router.authority));
        if let Err(problem) = context.revoke_silent_agents().await {
            error!(error = problem.detail, "silent agents cannot be revoked; retrying");
        }
    }
}
