//! Keeps a roster in step with its community's manifest, and never accepts an older manifest.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::key::PublicKey;
use crate::support::http_client::Remote;
use crate::support::store::Store;
use crate::support::time::Moment;
use crate::telemetry::health::FeedHealth;
use crate::token::roster::Roster;
use crate::trust::manifest::Manifest;

const LARGEST_MANIFEST: usize = 16 << 20;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub enum Origin {
    /// The file's text. A change to the file is a change to the configuration.
    File(String),
    /// Its members count for `max_age` after the last fetch.
    Url { remote: Box<Remote>, refresh: Duration, max_age: Option<Duration> },
}

impl Origin {
    /// `place` is a URL, or a file under `base`. The last two have defaults.
    pub fn at(
        place: &str,
        base: &Path,
        ca_file: Option<&Path>,
        refresh: Option<Duration>,
        max_age: Option<Option<Duration>>,
    ) -> anyhow::Result<Self> {
        if !place.contains("://") {
            return Ok(Self::File(
                crate::support::files::read_text(&base.join(place))?.to_string(),
            ));
        }
        Ok(Self::Url {
            remote: Box::new(Remote::new(place.trim(), ca_file)?),
            refresh: refresh.unwrap_or(Duration::from_secs(30)),
            max_age: max_age.unwrap_or(Some(Duration::from_hours(24))),
        })
    }
}

pub struct Membership {
    community_id: Arc<str>,
    root: PublicKey,
    origin: Origin,
    roster: Arc<Roster>,
    held: Mutex<Option<Manifest>>,
    pub health: FeedHealth,
}

/// A manifest as it was received, and as the store keeps it.
#[derive(Deserialize, Serialize)]
struct Received {
    text: String,
    at: Moment,
}

pub async fn recall_all(memberships: &[Arc<Membership>], store: &Store) -> anyhow::Result<()> {
    let memberships = memberships.to_vec();
    store
        .run(move |db| Ok(memberships.iter().try_for_each(|membership| membership.recall(db))))
        .await?
}

impl Membership {
    pub fn new(
        community_id: Arc<str>,
        root: PublicKey,
        origin: Origin,
        roster: Arc<Roster>,
        health: FeedHealth,
    ) -> anyhow::Result<Self> {
        let membership =
            Self { community_id, root, origin, roster, held: Mutex::default(), health };
        membership.adopt_file()?;
        Ok(membership)
    }

    /// Loads the stored manifest, so that a restart cannot roll back to an older one.
    pub fn recall(&self, db: &Connection) -> anyhow::Result<()> {
        let query = "SELECT value FROM facts WHERE name = ?";
        let stored: Option<String> =
            db.query_row(query, [self.fact_name()], |row| row.get(0)).optional()?;
        let Some(stored) = stored else { return Ok(()) };
        *self.held.lock() = None;
        let adopted =
            serde_json::from_str(&stored).map_err(Into::into).and_then(|it| self.adopt(&it));
        adopted.with_context(|| {
            format!("the stored manifest of issuer '{}' is damaged", self.health.issuer)
        })?;
        // This fails if the file is older than the stored manifest, which `follow` reports.
        _ = self.adopt_file();
        Ok(())
    }

    pub async fn follow(&self, store: &Store, on_change: impl Fn()) {
        let mut changes = self.roster.changes();
        let mut is_stored = false;
        loop {
            let outcome = match self.origin {
                Origin::File(_) if is_stored => self.check_unexpired(Moment::now()),
                _ => self.refresh(store).await,
            };
            is_stored |= outcome.is_ok();
            if changes.has_changed().unwrap_or(false) {
                changes.mark_unchanged();
                on_change();
            }
            self.health.record("refresh", outcome.as_ref().map(drop));
            self.health.declare_caught_up();
            self.roster.declare_settled();
            sleep(match self.origin {
                Origin::Url { refresh, .. } if outcome.is_ok() => refresh,
                Origin::Url { refresh, .. } => refresh.min(RETRY_PAUSE),
                // A file needs no fetching. It is checked again only so that its expiry gets
                // reported.
                Origin::File(_) => 30 * RETRY_PAUSE,
            })
            .await;
        }
    }

    /// Fetches the manifest without storing it, for one-off commands.
    pub async fn fetch_once(&self) -> anyhow::Result<()> {
        self.adopt(&self.receive().await?)
    }

    pub fn check_unexpired(&self, now: Moment) -> anyhow::Result<()> {
        let expiry = self.held.lock().as_ref().and_then(|held| held.expires_at);
        expiry.filter(|end| *end <= now).map_or(Ok(()), |end| {
            anyhow::bail!(
                "the manifest expired at {end}, so only the root, `keys` and `revokers` may sign"
            )
        })
    }

    async fn refresh(&self, store: &Store) -> anyhow::Result<()> {
        let received = self.receive().await?;
        self.adopt(&received)?;
        let fact = [self.fact_name(), serde_json::to_string(&received)?];
        let stored =
            store.run(move |db| db.execute("REPLACE INTO facts VALUES (?, ?)", fact)).await;
        stored.context("the manifest is in force but not on disk")?;
        self.check_unexpired(received.at)
    }

    async fn receive(&self) -> anyhow::Result<Received> {
        let text = match &self.origin {
            Origin::File(text) => text.clone(),
            Origin::Url { remote, .. } => {
                let reply = remote.get("").limit(LARGEST_MANIFEST).success().await?;
                String::from_utf8(reply.into()).context("the manifest is not UTF-8")?
            }
        };
        Ok(Received { text, at: Moment::now() })
    }

    fn adopt_file(&self) -> anyhow::Result<()> {
        match &self.origin {
            Origin::File(text) => self.adopt(&Received { text: text.clone(), at: Moment::now() }),
            Origin::Url { .. } => Ok(()),
        }
    }

    fn adopt(&self, received: &Received) -> anyhow::Result<()> {
        let manifest = Manifest::verify(&received.text, &self.community_id, &self.root)?;
        let stale_at = match self.origin {
            Origin::Url { max_age, .. } => max_age.map(|age| received.at + age),
            Origin::File(_) => None,
        };
        let until = manifest.expires_at.into_iter().chain(stale_at).min();
        let mut held = self.held.lock();
        if let Some(held) = &*held {
            if held.signature == manifest.signature {
                self.roster.extend(until);
                return Ok(());
            }
            // Between two manifests of equal rank, accept the new one only if it allows nothing
            // more.
            ensure!(
                manifest.rank > held.rank
                    || manifest.rank == held.rank
                        && manifest.member_list.is_within(&held.member_list),
                "the manifest is no newer than the one in force, which stays"
            );
        }
        self.roster.install(manifest.member_list.clone(), until);
        *held = Some(manifest);
        Ok(())
    }

    fn fact_name(&self) -> String {
        match self.root.node_id() {
            root if *root == self.community_id => format!("manifest {root}"),
            root => format!("manifest {root} {}", self.community_id),
        }
    }
}
