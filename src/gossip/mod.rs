//! The fleet: revocations pushed by gossipsub, and pulled by reconciling.

mod handshake;
mod mesh;
mod peers;
mod protocol;
mod reconciler;
mod report;
mod roster;
#[cfg(test)]
mod simulation;
mod sync;
mod transport;
pub mod wire;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::ensure;
use arc_swap::ArcSwap;
use libp2p::PeerId;
use libp2p::request_response::ResponseChannel;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{info, warn};

use self::mesh::Mesh;
use self::protocol::{Request, Response};
pub use self::reconciler::Relation;
pub use self::report::{Links, PeerReport, Report, Unreachable};
use crate::denial::Denial;
use crate::key::secret::Secret;
use crate::key_files;
use crate::revocation::{Operators, Record};
use crate::revocation_store::Revocations;
use crate::support::fingerprint::Fingerprint;
use crate::support::store::Store;
use crate::token::Issuer;

/// An ordinary start ends within this time of `join_timeout`, and needs no explaining.
const LOG_DELAY: Duration = Duration::from_millis(500);

const MOST_KEY_REQUESTS: usize = 256;

/// Why a provider's event could not be checked, and where to say whether its keys were fetched.
type KeyRequest = (Denial, oneshot::Sender<bool>);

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
    pub require_peer: bool,
}

impl Settings {
    /// A text that changes when a setting does that only a restart applies.
    pub fn fixed(&self) -> String {
        format!("{:?}", Self { operators: Operators::default(), ..self.clone() })
    }
}

pub struct Gossip {
    settings: Settings,
    address: SocketAddr,
    revocations: Arc<Revocations>,
    commands: mpsc::UnboundedSender<Command>,
    progress: watch::Sender<Progress>,
    operators: ArcSwap<Operators>,
    /// Those whose events can be checked here.
    issuers: ArcSwap<Vec<Arc<Issuer>>>,
    key_requests: mpsc::Sender<KeyRequest>,
    key_request_inbox: Mutex<Option<mpsc::Receiver<KeyRequest>>>,
    /// Revocations whose event is signed by a key that has not been fetched.
    waiting: Mutex<BTreeMap<Fingerprint, Record>>,
    links: Mutex<Links>,
    refused: AtomicU64,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Progress {
    is_ready: bool,
    /// The last time that we held all that some peer did.
    confirmed_at: Option<Instant>,
    /// A peer has told us of records that we have yet to fetch.
    is_behind: bool,
}

/// What the tasks around the mesh ask of it.
enum Command {
    Ask(PeerId, Request, oneshot::Sender<anyhow::Result<Response>>),
    Respond(ResponseChannel<Response>, Response),
    Learn(PeerId, Vec<SocketAddr>),
    Answered(PeerId, u64, anyhow::Result<sync::Answer>),
    Seeds(Vec<SocketAddr>),
    SignersChanged,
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
        issuers: &[Arc<Issuer>],
        revocations: Arc<Revocations>,
        store: Store,
    ) -> anyhow::Result<Arc<Self>> {
        let secrets = Arc::new(read_secrets(&settings.secret_file)?.into());
        let (swarm, address) = transport::listen(settings.listen, Arc::clone(&secrets))?;
        let (commands, inbox) = mpsc::unbounded_channel();
        let (key_requests, key_request_inbox) = mpsc::channel(MOST_KEY_REQUESTS);
        let gossip = Arc::new(Self {
            operators: ArcSwap::from_pointee(settings.operators.clone()),
            issuers: ArcSwap::from_pointee(issuers.to_vec()),
            key_requests,
            key_request_inbox: Mutex::new(Some(key_request_inbox)),
            settings,
            address,
            revocations,
            commands,
            progress: watch::Sender::default(),
            waiting: Mutex::default(),
            links: Mutex::default(),
            refused: AtomicU64::new(0),
        });
        tokio::spawn(peers::resolve_seeds(Arc::clone(&gossip)));
        tokio::spawn(Arc::clone(&gossip).watch_staleness());
        tokio::spawn(Arc::clone(&gossip).ask_again_for_keys());
        tokio::spawn(Mesh::new(Arc::clone(&gossip), swarm, secrets, store).run(inbox));
        Ok(gossip)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// As last reloaded.
    pub fn operators(&self) -> Arc<Operators> {
        self.operators.load_full()
    }

    pub fn set_signers(&self, operators: &Operators, issuers: &[Arc<Issuer>]) {
        self.issuers.store(Arc::new(issuers.to_vec()));
        if *self.operators.swap(Arc::new(operators.clone())) != *operators {
            _ = self.commands.send(Command::SignersChanged);
        } else {
            self.reconsider_events();
        }
    }

    /// For the one task that can fetch providers' keys.
    pub fn take_key_requests(&self) -> Option<mpsc::Receiver<KeyRequest>> {
        self.key_request_inbox.lock().take()
    }

    /// Call it when the providers' keys have changed.
    pub fn reconsider_events(&self) {
        if !self.operators().0.is_empty() && self.refused.load(Relaxed) > 0 {
            _ = self.commands.send(Command::SignersChanged);
        }
    }

    fn advertised(&self) -> SocketAddr {
        self.settings.advertise.unwrap_or(self.address)
    }

    /// Waits until the reconciler says that we have caught up, and logs why if that takes long.
    pub async fn catch_up(&self) {
        let mut progress = self.progress.subscribe();
        let mut is_ready =
            async |limit| timeout(limit, progress.wait_for(|it| it.is_ready)).await.is_ok();
        if !is_ready(self.settings.join_timeout + LOG_DELAY).await {
            if self.progress.borrow().is_behind {
                info!("still catching up with a peer that holds more revocations");
            } else if self.settings.require_peer && self.progress.borrow().confirmed_at.is_none() {
                warn!("no gossip peer has answered; staying unready because of require_peer");
            }
            is_ready(Duration::MAX).await;
        }
        if self.progress.borrow().confirmed_at.is_none() {
            warn!(
                "no gossip peer answered within join_timeout; serving from the stored revocations"
            );
        }
    }

    async fn watch_staleness(self: Arc<Self>) {
        let Some(limit) = self.settings.max_staleness else { return };
        let mut progress = self.progress.subscribe();
        let set = self.revocations.set();
        loop {
            let fresh_until = progress.borrow_and_update().confirmed_at.map(|at| at + limit);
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
                .confirmed_at
                .map(|at| at.elapsed().as_millis() as f64 / 1e3),
            stale: self.revocations.set().is_stale(),
            refused: self.refused.load(Relaxed),
        }
    }
}
