//! What the sidecar and the token service have in common: start-up, shutdown, reloading and gauges.
//!
//! Start-up has two steps, [`StateDir::open`] and [`StateDir::start`]. A program binds its ports
//! between them, so that a port in use fails the start before the audit log has recorded one.

pub mod gauges;
pub mod reload;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use rusqlite::Connection;
use tokio::time::{Instant, sleep};
use tracing::error;

use crate::audit::Audit;
use crate::gossip::{self, Gossip};
use crate::key::PublicKey;
use crate::revocation::RevocationSet;
use crate::revocation_store::{self, Revocations};
use crate::support::net;
use crate::support::store::{StateLock, Store};
use crate::support::time::Moment;
use crate::token::Issuer;

const DROP_INTERVAL: Duration = Duration::from_secs(1);

/// A state directory that this process has locked, with its store open.
pub struct StateDir {
    pub store: Store,
    path: PathBuf,
    revoked: RevocationSet,
    lock: StateLock,
}

/// The running parts that both programs have.
pub struct Service {
    pub store: Store,
    pub revocations: Arc<Revocations>,
    pub gossip: Option<Arc<Gossip>>,
    pub audit: Audit,
    pub started: Instant,
    /// What the wall clock said at `started`.
    started_at: Moment,
    _lock: StateLock,
}

/// What a program's configuration says about revocations.
#[derive(Clone, Copy)]
pub struct RevocationSettings<'a> {
    pub gossip: Option<&'a gossip::Settings>,
    pub restore_keys: &'a [PublicKey],
    /// Those whose logout events a peer may pass on.
    pub issuers: &'a [Arc<Issuer>],
    pub clock_skew: Duration,
}

impl RevocationSettings<'_> {
    pub fn apply_to(self, set: &RevocationSet) {
        let keys = self.restore_keys.iter().map(|key| Box::from(&**key.node_id()));
        set.configure(keys.collect(), self.clock_skew);
    }
}

async fn drop_ended_revocations(revocations: Arc<Revocations>) {
    loop {
        if let Err(error) = revocations.drop_ended(Moment::now(), Instant::now(), false).await {
            error!(%error, "revocations that have ended could not be deleted from the disk; retrying");
        }
        sleep(DROP_INTERVAL).await;
    }
}

impl StateDir {
    /// Locks the directory and reads the stored revocations. `load_own` reads whatever else the
    /// program keeps in the store.
    pub fn open<T>(
        path: &Path,
        load_own: impl FnOnce(&Connection, &Path) -> anyhow::Result<T>,
    ) -> anyhow::Result<(Self, T)> {
        net::raise_open_file_limit();
        let lock = StateLock::acquire(path)?;
        let (store, (revoked, own)) = Store::open(&lock, |db, file| {
            Ok((revocation_store::load(db, file)?, load_own(db, file)?))
        })?;
        Ok((Self { store, path: path.to_owned(), revoked, lock }, own))
    }

    /// Opens the audit log, and joins the fleet if gossip is configured.
    pub async fn start(
        self,
        audit_size: u64,
        settings: RevocationSettings<'_>,
    ) -> anyhow::Result<Service> {
        let Self { store, path, revoked, lock } = self;
        let audit = Audit::open(&path, audit_size)?;
        settings.apply_to(&revoked);
        let revocations = Arc::new(Revocations::new(revoked, store.clone(), audit.clone()));
        let gossip = settings.gossip.map(|it| {
            Gossip::start(it.clone(), settings.issuers, Arc::clone(&revocations), store.clone())
        });
        let gossip = audit.close_if_failed(gossip.transpose()).await?;
        tokio::spawn(drop_ended_revocations(Arc::clone(&revocations)));
        Ok(Service {
            store,
            revocations,
            gossip,
            audit,
            started: Instant::now(),
            started_at: Moment::now(),
            _lock: lock,
        })
    }
}

impl Service {
    /// Applies what a reload can change: the keys that may revoke and restore, and the clock skew.
    pub fn reconfigure(&self, settings: RevocationSettings<'_>) {
        settings.apply_to(self.revocations.set());
        if let Some((gossip, fleet)) = self.gossip.as_ref().zip(settings.gossip) {
            gossip.set_signers(&fleet.operators, settings.issuers);
        }
    }

    pub fn gossip_address(&self) -> Option<String> {
        self.gossip.as_ref().map(|gossip| gossip.address().to_string())
    }

    /// Waits for the fleet's revocations. Without gossip, it returns at once.
    pub async fn catch_up_with_peers(&self) {
        if let Some(gossip) = &self.gossip {
            gossip.catch_up().await;
        }
    }

    /// The time now, but no later than the monotonic clock allows. A wall clock that jumps ahead
    /// must not make records look expired that are still needed.
    pub fn time_for_purging(&self) -> Moment {
        Moment::now().min(self.started_at + self.started.elapsed())
    }

    /// Closes the audit log, and saves any revocations that are not yet on disk.
    pub async fn stop(&self) -> anyhow::Result<()> {
        self.audit.close().await;
        // If this fails, records are only kept a little longer.
        _ = self.revocations.drop_ended(Moment::now(), Instant::now(), true).await;
        self.revocations.save().await.context("some revocations are not on disk and will be lost")
    }
}
