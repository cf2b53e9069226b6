//! The fleet: revocations pushed by gossipsub, and pulled by reconciling.

mod handshake;
mod mesh;
mod peers;
mod roster;
mod sync;
mod transport;
pub mod wire;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::ensure;
use libp2p::PeerId;
use libp2p::request_response::ResponseChannel;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{info, warn};

use self::mesh::Mesh;
use self::wire::{Request, Response};
use crate::key::secret::Secret;
use crate::key_files;
use crate::revocation::Operators;
use crate::revocation_store::Revocations;
use crate::support::store::Store;

/// `[gossip]`, validated.
#[derive(Clone, Debug)]
pub struct Settings {
    pub listen: SocketAddr,
    pub advertise: Option<SocketAddr>,
    pub peers: Vec<String>,
    pub secret_file: PathBuf,
    pub operators: Operators,
    pub join_timeout: Duration,
    pub sync_interval: Duration,
    pub max_staleness: Option<Duration>,
}

pub struct Gossip {
    settings: Settings,
    address: SocketAddr,
    revocations: Arc<Revocations>,
    commands: mpsc::UnboundedSender<Command>,
    progress: watch::Sender<Progress>,
    pulling: tokio::sync::Mutex<()>,
    links: Mutex<Links>,
    refused: AtomicU64,
}

#[derive(Default)]
struct Progress {
    /// We have started serving, or have caught up with a peer that had.
    caught_up: bool,
    /// The last time that we held every revocation that some peer held.
    agreed_at: Option<Instant>,
    agreed_with_one_caught_up: bool,
    /// A peer has shown that it holds more, and no pull has finished since.
    knows_of_more: bool,
    under_way: usize,
}

/// What the tasks around the mesh ask of it.
enum Command {
    Ask(PeerId, Request, oneshot::Sender<anyhow::Result<Response>>),
    Respond(ResponseChannel<Response>, Response),
    Learn(PeerId, Vec<SocketAddr>),
    Reconciled(PeerId, anyhow::Result<sync::Outcome>),
    Seeds(Vec<SocketAddr>),
}

#[derive(Clone, Default, Serialize)]
pub struct Links {
    pub peers: Vec<PeerReport>,
    pub unreachable: Vec<Unreachable>,
}

#[derive(Clone, Serialize)]
pub struct PeerReport {
    address: Option<SocketAddr>,
    /// Time since we last held every revocation that this peer held.
    age_seconds: Option<u64>,
}

#[derive(Clone, Serialize)]
pub struct Unreachable {
    address: SocketAddr,
    error: String,
}

#[derive(Serialize)]
pub struct Report {
    listen: SocketAddr,
    /// Time since we last held every revocation that some peer held.
    pub age_seconds: Option<f64>,
    pub stale: bool,
    pub refused: u64,
}

pub fn read_secrets(path: &Path) -> anyhow::Result<Vec<Secret>> {
    let secrets = key_files::secrets(path)?;
    ensure!(
        secrets.len() <= handshake::MOST_SECRETS,
        "{} holds more than 4 secrets",
        path.display()
    );
    Ok(secrets)
}

impl Gossip {
    pub fn start(
        settings: Settings,
        revocations: Arc<Revocations>,
        store: Store,
    ) -> anyhow::Result<Arc<Self>> {
        let secrets = Arc::new(read_secrets(&settings.secret_file)?.into());
        let (swarm, address) = transport::listen(settings.listen, Arc::clone(&secrets))?;
        let (commands, inbox) = mpsc::unbounded_channel();
        let gossip = Arc::new(Self {
            settings,
            address,
            revocations,
            commands,
            progress: watch::Sender::default(),
            pulling: tokio::sync::Mutex::default(),
            links: Mutex::default(),
            refused: AtomicU64::new(0),
        });
        tokio::spawn(peers::resolve_seeds(Arc::clone(&gossip)));
        tokio::spawn(Arc::clone(&gossip).watch_staleness());
        tokio::spawn(Mesh::new(Arc::clone(&gossip), swarm, secrets, store).run(inbox));
        Ok(gossip)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn operators(&self) -> &Operators {
        &self.settings.operators
    }

    fn advertised(&self) -> SocketAddr {
        self.settings.advertise.unwrap_or(self.address)
    }

    /// Waits to catch up with the fleet. Agreeing with a peer that is itself still joining does not
    /// count, since both may lack the same revocations.
    pub async fn catch_up(&self) {
        let mut progress = self.progress.subscribe();
        let done = |progress: &Progress| {
            progress.agreed_with_one_caught_up && progress.under_way == 0 && !progress.knows_of_more
        };
        if timeout(self.settings.join_timeout, progress.wait_for(done)).await.is_err() {
            if progress.borrow().knows_of_more {
                info!("still catching up with a peer that holds more revocations");
            }
            _ = progress.wait_for(|progress| !progress.knows_of_more).await;
            if progress.borrow().agreed_at.is_none() {
                warn!(
                    "no gossip peer answered within join_timeout; serving from the stored revocations"
                );
            }
        }
        self.progress.send_modify(|progress| progress.caught_up = true);
    }

    async fn watch_staleness(self: Arc<Self>) {
        let Some(limit) = self.settings.max_staleness else { return };
        let mut progress = self.progress.subscribe();
        let set = self.revocations.set();
        loop {
            let fresh_until = progress.borrow_and_update().agreed_at.map(|at| at + limit);
            let fresh_until = fresh_until.filter(|until| Instant::now() < *until);
            match (set.replace_staleness(fresh_until.is_none()), fresh_until) {
                (false, None) => warn!(
                    "no peer has confirmed the revocations within max_staleness; tokens are refused until one does"
                ),
                (true, Some(_)) => info!("a peer has confirmed the revocations; tokens are served"),
                _ => {}
            }
            match fresh_until {
                Some(until) => sleep_until(until).await,
                None => _ = progress.changed().await,
            }
        }
    }

    /// Counts every refusal, and logs them less often as the count grows.
    fn note_refusal(&self, why: &dyn std::fmt::Display) {
        let count = self.refused.fetch_add(1, Relaxed) + 1;
        if count.is_power_of_two() {
            warn!(%why, count, "refused something from a gossip peer");
        }
    }

    pub fn links(&self) -> Links {
        self.links.lock().clone()
    }

    pub fn report(&self) -> Report {
        Report {
            listen: self.address,
            age_seconds: self
                .progress
                .borrow()
                .agreed_at
                .map(|at| at.elapsed().as_millis() as f64 / 1e3),
            stale: self.revocations.set().is_stale(),
            refused: self.refused.load(Relaxed),
        }
    }
}
