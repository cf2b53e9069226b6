//! A new configuration for a running sidecar: all of it at once, or none.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};
use tracing::{error, info, warn};

use super::Sidecar;
use crate::audit::{Event, Kind, Outcome};
use crate::config::Config;
use crate::key_files::admin_token::AdminToken;
use crate::key_sources::membership;
use crate::support::files::watch::{self, FileVersions};

/// What belongs to the configuration in force.
pub struct Loaded {
    path: Option<PathBuf>,
    file_versions: FileVersions,
    /// The feeds, manifests and key sources. Dropping them stops them.
    followers: JoinSet<()>,
    /// The values that this process was started with.
    fixed: Vec<(&'static str, String)>,
}

impl Loaded {
    pub(super) fn first(sidecar: &Sidecar, file: Option<(PathBuf, FileVersions)>) -> Self {
        let ((path, file_versions), config) = (file.unzip(), sidecar.config());
        Self {
            path,
            file_versions: file_versions.unwrap_or_default(),
            followers: sidecar.follow(&config),
            fixed: config.fixed_settings(),
        }
    }
}

impl Sidecar {
    /// Returns the changed settings that only a restart applies.
    pub async fn reload(&self) -> anyhow::Result<Vec<&'static str>> {
        let outcome = self.try_reload().await;
        self.metrics.count_reload(outcome.is_ok());
        *self.reload_error.lock() = outcome.as_ref().err().map(|error| format!("{error:#}"));
        self.audit.record(Event::reload(self.reload_error.lock().as_deref()));
        match &outcome {
            Ok(fixed) if fixed.is_empty() => info!("configuration reloaded"),
            Ok(fixed) => warn!(
                settings = fixed.join(", "),
                "configuration reloaded, but some settings need a restart"
            ),
            Err(error) => error!(
                error = format!("{error:#}"),
                "the new configuration is ignored, and the old one stays"
            ),
        }
        outcome
    }

    async fn try_reload(&self) -> anyhow::Result<Vec<&'static str>> {
        let mut loaded = self.loaded.lock().await;
        let loaded = loaded.as_mut().context("the sidecar is still starting")?;
        let path = loaded.path.clone().context("this sidecar's configuration is not in a file")?;
        let read = move || {
            let config = Config::load(&path)?;
            anyhow::Ok((AdminToken::read_or_create(&config.admin.token_file)?, config))
        };
        let (outcome, file_versions) = spawn_blocking(|| watch::files_read_by(read)).await?;
        let (admin_token, config) = match outcome {
            Ok(read) => read,
            Err(error) => {
                // The mistake may be mended in any file of the old configuration or the new.
                loaded.file_versions = loaded.file_versions.now().with(file_versions);
                return Err(error);
            }
        };
        let old = self.config();
        config.proxy.key_sources.inherit_keys(&old.proxy.key_sources);
        membership::recall_all(&config.memberships, &self.store).await?;
        let followers = self.follow(&config);
        // A newly trusted key must not count before its revocations are known.
        let is_down =
            |url: &str| old.awaited().any(|source| source.url == url && !source.report().is_up());
        let caught_up = async {
            for source in config.awaited().filter(|source| !is_down(&source.url)) {
                source.caught_up().await;
            }
        };
        _ = timeout(config.catch_up_timeout, caught_up).await;

        let changed =
            config.fixed_settings().into_iter().filter(|setting| !loaded.fixed.contains(setting));
        let changed = changed.map(|(name, _)| name).collect();
        self.warn_about(&config);
        self.audit.set_max_size(config.audit_size);
        self.proxy.reconfigure(Arc::clone(&config.proxy));
        self.config.store(Arc::new(config));
        self.keys_changed.notify_one();
        if std::mem::replace(&mut *self.admin_token.lock(), admin_token) != admin_token {
            let event = Event::new(Kind::KeysChanged, Outcome::Success);
            self.audit.record(event.text("detail", "the admin token"));
        }
        (loaded.file_versions, loaded.followers) = (file_versions, followers);
        Ok(changed)
    }

    fn follow(&self, config: &Config) -> JoinSet<()> {
        let mut followers = JoinSet::new();
        for feed in &config.feeds {
            let (feed, revocations) = (Arc::clone(feed), Arc::clone(&self.revocations));
            followers.spawn(async move { feed.follow(&revocations).await });
        }
        for membership in &config.memberships {
            let (membership, store) = (Arc::clone(membership), self.store.clone());
            let (cache, changed) =
                (Arc::clone(config.trust().cache()), Arc::clone(&self.keys_changed));
            let on_change = move || {
                // A key may have moved here from another community.
                cache.sweep(0);
                changed.notify_one();
            };
            followers.spawn(async move { membership.follow(&store, on_change).await });
        }
        for source in &config.proxy.key_sources.0 {
            let (source, changed) = (Arc::clone(source), Arc::clone(&self.keys_changed));
            followers.spawn(async move { source.follow(&changed).await });
        }
        config
            .proxy
            .traces
            .iter()
            .for_each(|exporter| drop(tokio::spawn(Arc::clone(exporter).follow())));
        followers
    }

    pub(super) async fn reload_on_change(self: Arc<Self>) {
        let mut last_poll = None;
        loop {
            sleep(watch::POLL_INTERVAL).await;
            let Some(file_versions) =
                self.loaded.lock().await.as_ref().map(|loaded| loaded.file_versions.clone())
            else {
                continue;
            };
            if file_versions.have_changed_and_settled(&mut last_poll)
                && self.config().reload_on_change
            {
                _ = self.reload().await;
            }
        }
    }
}
