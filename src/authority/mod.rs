//! The token service: the one process that holds a signing key.

mod agents;
mod apps;
mod community;
mod event_log;
mod handshake;
mod history;
mod problem;
mod revoke;
mod revoked;
mod rotation;
mod routes;
mod sessions;
mod tables;
mod terms;
mod tokens;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use arc_swap::ArcSwap;
use futures_util::future::OptionFuture;
use tokio::signal::unix::Signal;
use tokio::task::JoinSet;
use tokio::time::{Instant, interval, sleep};
use tracing::{error, info, warn};

use self::handshake::Handshakes;
pub use self::rotation::replace_key;
use self::routes::Replies;
pub use self::terms::Loaded;
use self::terms::Terms;
use crate::audit::{Audit, Event};
use crate::gossip::Gossip;
use crate::revocation_store::{self, Revocations};
use crate::support::files::watch::{self, FileVersions};
use crate::support::net::{self, Server};
use crate::support::store::{StateLock, Store};
use crate::support::throttle::Throttle;
use crate::support::time::Moment;
use crate::support::tls::Certificate;

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(5);

struct Authority {
    terms: ArcSwap<Terms>,
    store: Store,
    /// Keys the nonces and the admin's sessions. It never leaves the store.
    secret: [u8; 32],
    revocations: Arc<Revocations>,
    gossip: Option<Arc<Gossip>>,
    audit: Audit,
    handshakes: Handshakes,
    /// Apart, so that made-up names cannot take the places of real ones.
    addresses: Throttle,
    strangers: Throttle,
    clients: Throttle,
    replies: Replies,
    started: Instant,
}

pub async fn run(
    loaded: Loaded,
    file_versions: FileVersions,
    hangup: Signal,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    net::raise_open_file_limit();
    let settings = &loaded.settings;
    let lock = StateLock::acquire(&settings.state_dir)?;
    let (store, (revoked, secret)) = Store::open(&lock, |db, path| {
        Ok((revocation_store::load(db, path)?, tables::open(db, path)?))
    })?;
    let tls = settings.tls.clone().map(Certificate::load).transpose()?;
    let listener = net::bind(settings.listen, "`listen`")?;
    let audit = Audit::open(&settings.state_dir, settings.audit_size)?;
    let revocations = Arc::new(Revocations::new(revoked, store.clone(), audit.clone()));
    let gossip = settings
        .gossip
        .clone()
        .map(|it| Gossip::start(it, Arc::clone(&revocations), store.clone()));
    let authority = Arc::new(Authority {
        gossip: audit.close_if_failed(gossip.transpose()).await?,
        terms: ArcSwap::from_pointee(Terms::adopt(loaded, &store, &audit).await?),
        store,
        secret,
        revocations,
        audit,
        handshakes: Handshakes::default(),
        addresses: Throttle::new(),
        strangers: Throttle::new(),
        clients: Throttle::new(),
        replies: Replies::default(),
        started: Instant::now(),
    });
    info!(
        version = crate::support::VERSION,
        listen = %listener.local_addr()?,
        gossip = authority.gossip.as_ref().map(|gossip| gossip.address().to_string()),
        key = &**authority.terms.load().public_key().node_id(),
        "listening"
    );
    tokio::spawn(Arc::clone(&authority).keep_house());
    tokio::spawn(Arc::clone(&authority).keep_current(file_versions, hangup));

    let mut stop = std::pin::pin!(stop);
    // Until then, it could renew a token that the fleet has revoked.
    let caught_up = OptionFuture::from(authority.gossip.as_ref().map(|gossip| gossip.catch_up()));
    tokio::select! {
        () = &mut stop => {}
        _ = caught_up => {
            info!("ready");
            let shared = Arc::clone(&authority);
            let answer = move |request| routes::answer(Arc::clone(&shared), request);
            Server { listener, tls }.serve_until(stop, answer).await;
        }
    }
    authority.audit.close().await;
    authority.revocations.save().await.context("some revocations are not on disk and will be lost")
}

impl Authority {
    async fn keep_house(self: Arc<Self>) {
        let began = Moment::now();
        loop {
            sleep(HOUSEKEEPING_INTERVAL).await;
            // A wall clock that jumps ahead must not purge what is spent and could be used again.
            let now = Moment::now().min(began + self.started.elapsed());
            self.handshakes.sweep();
            let purged = self.store.run(move |db| tables::purge(db, now)).await;
            if let Err(error) = purged.and(self.revocations.save().await) {
                error!(%error, "the store is failing; retrying");
            }
        }
    }

    /// Follows the manifest, and reloads on SIGHUP or when a file changes.
    async fn keep_current(self: Arc<Self>, mut file_versions: FileVersions, mut hangup: Signal) {
        let (mut looks, mut last_poll) = (interval(watch::POLL_INTERVAL), None);
        let (mut _follower, fixed) = (self.follow_manifest(), self.terms.load().settings.fixed());
        loop {
            tokio::select! {
                _ = hangup.recv() => {}
                _ = looks.tick() => if !file_versions.have_changed_and_settled(&mut last_poll) { continue },
            }
            let path = self.terms.load().path.clone();
            let (loaded, read) = watch::files_read_by(|| Loaded::read(&path, false));
            file_versions = file_versions.now().with(read);
            let adopt = async { Terms::adopt(loaded?, &self.store, &self.audit).await };
            match adopt.await {
                Ok(terms) => {
                    if terms.settings.fixed() != fixed {
                        warn!("a change to listen, state_dir, [tls] or [gossip] needs a restart");
                    }
                    self.audit.set_max_size(terms.settings.audit_size);
                    self.terms.store(Arc::new(terms));
                    _follower = self.follow_manifest();
                    self.audit.record(Event::reload(None));
                    info!("configuration reloaded");
                }
                Err(error) => {
                    let error = format!("{error:#}");
                    self.audit.record(Event::reload(Some(&error)));
                    error!(error, "the new configuration is ignored, and the old one stays");
                }
            }
        }
    }

    fn follow_manifest(&self) -> JoinSet<()> {
        let (mut follower, store) = (JoinSet::new(), self.store.clone());
        if let Some(membership) = self.terms.load().membership() {
            follower.spawn(async move { membership.follow(&store, || {}).await });
        }
        follower
    }
}
