//! A new configuration for a running sidecar: all of it at once, or none.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::timeout;

use super::Sidecar;
use crate::audit::{Event, Kind, Outcome};
use crate::config::Config;
use crate::key_files::admin_token::AdminToken;
use crate::key_sources::membership;
use crate::proxy::Phase;
use crate::service::reload::{self, Reloadable, Trigger};
use crate::support::files::watch::{self, FileVersions};

/// The watched files and the background tasks of the configuration in force.
pub struct ReloadState {
    path: Option<PathBuf>,
    file_versions: FileVersions,
    /// The feeds, manifests and key sources. Dropping them stops them.
    followers: JoinSet<()>,
    /// The settings that only a restart applies, as this process was started with them.
    fixed: Vec<(&'static str, String)>,
}

impl ReloadState {
    pub(super) fn first(sidecar: &Sidecar, file: Option<(PathBuf, FileVersions)>) -> Self {
        let (path, file_versions) = file.unzip();
        let config = sidecar.config();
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
        if let Ok(changed) = &outcome {
            self.needs_restart.lock().clone_from(changed);
        }
        let needs_restart = outcome.as_deref().unwrap_or_default();
        reload::report(&self.service.audit, outcome.as_ref().err(), needs_restart);
        outcome
    }

    async fn try_reload(&self) -> anyhow::Result<Vec<&'static str>> {
        let mut state = self.reload_state.lock().await;
        let state = state.as_mut().context("the sidecar is still starting")?;
        let path = state.path.clone().context("this sidecar's configuration is not in a file")?;
        let read = move || {
            let config = Config::load(&path)?;
            anyhow::Ok((AdminToken::read_or_create(&config.admin.token_file)?, config))
        };
        let (outcome, file_versions) = spawn_blocking(|| watch::files_read_by(read)).await?;
        let (admin_token, config) = match outcome {
            Ok(read) => read,
            Err(error) => {
                // Watch the files of both the old configuration and the new, since the fix may come
                // in any of them.
                state.file_versions = state.file_versions.now().with(file_versions);
                return Err(error);
            }
        };
        let old = self.config();
        config.proxy.key_sources.inherit(&old.proxy.key_sources);
        membership::recall_all(&config.memberships, &self.service.store).await?;
        let followers = self.follow(&config);
        // Wait for the new feeds, so that no key is trusted before its revocations are known. A
        // feed that was already down is not waited for.
        let is_down =
            |url: &str| old.awaited().any(|source| source.url == url && !source.report().is_up());
        let caught_up = async {
            for source in config.awaited().filter(|source| !is_down(&source.url)) {
                source.caught_up().await;
            }
        };
        _ = timeout(config.catch_up_timeout, caught_up).await;
        // New rules could cut the requests that a drain is letting finish.
        anyhow::ensure!(self.phase() != Phase::Draining, "the sidecar is draining");

        let changed =
            config.fixed_settings().into_iter().filter(|setting| !state.fixed.contains(setting));
        let changed = changed.map(|(name, _)| name).collect();
        self.warn_about(&config);
        self.service.audit.set_max_size(config.audit_size);
        self.service.reconfigure(super::revocation_settings(&config));
        self.proxy.reconfigure(Arc::clone(&config.proxy));
        self.config.store(Arc::new(config));
        self.keys_changed.notify_one();
        if std::mem::replace(&mut *self.admin_token.lock(), admin_token) != admin_token {
            let event = Event::new(Kind::KeysChanged, Outcome::Success);
            self.service.audit.record(event.text("detail", "the admin token"));
        }
        state.file_versions = file_versions;
        state.followers = followers;
        Ok(changed)
    }

    fn follow(&self, config: &Config) -> JoinSet<()> {
        let mut followers = JoinSet::new();
        for feed in &config.feeds {
            let feed = Arc::clone(feed);
            let revocations = Arc::clone(&self.service.revocations);
            followers.spawn(async move { feed.follow(&revocations).await });
        }
        for membership in &config.memberships {
            let membership = Arc::clone(membership);
            let store = self.service.store.clone();
            let cache = Arc::clone(config.trust().cache());
            let changed = Arc::clone(&self.keys_changed);
            let on_change = move || {
                // Empty the token cache, since a key may have moved here from another community.
                cache.sweep(0);
                changed.notify_one();
            };
            followers.spawn(async move { membership.follow(&store, on_change).await });
        }
        for source in &config.proxy.key_sources.published {
            let source = Arc::clone(source);
            let changed = Arc::clone(&self.keys_changed);
            let gossip = self.service.gossip.clone();
            let on_change = move || {
                if let Some(gossip) = &gossip {
                    gossip.judge_waiting_events();
                }
                changed.notify_one();
            };
            followers.spawn(async move { source.follow(on_change).await });
        }
        if let Some(exporter) = &config.proxy.traces {
            tokio::spawn(Arc::clone(exporter).follow());
        }
        followers
    }
}

impl Reloadable for Sidecar {
    async fn watched_files(&self) -> FileVersions {
        self.reload_state
            .lock()
            .await
            .as_ref()
            .map(|state| state.file_versions.clone())
            .unwrap_or_default()
    }

    fn reloads_on(&self, trigger: Trigger) -> bool {
        self.phase() != Phase::Draining
            && (matches!(trigger, Trigger::Hangup) || self.config().reload_on_change)
    }

    async fn reload_and_report(&self) {
        _ = self.reload().await;
    }
}
