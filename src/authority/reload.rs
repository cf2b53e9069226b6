//! A new configuration or signing key for a running token service.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::common::config::{ActiveConfig, LoadedConfig};
use super::common::context::Authority;
use crate::config::authority::Settings;
use crate::service::RevocationSettings;
use crate::service::reload::{self, Reloadable};
use crate::support::files::watch::{self, FileVersions};

pub struct Reloader {
    authority: Arc<Authority>,
    file_versions: Mutex<FileVersions>,
    /// The task that follows the community's manifest. Dropping it stops it.
    follower: Mutex<JoinSet<()>>,
    /// The settings that only a restart applies, as this process was started with them.
    fixed: [(&'static str, String); 4],
}

impl Reloader {
    pub fn new(authority: Arc<Authority>, file_versions: FileVersions) -> Self {
        let follower = Mutex::new(follow_manifest(&authority));
        let fixed = authority.config.load().settings.fixed();
        Self { authority, file_versions: Mutex::new(file_versions), follower, fixed }
    }

    async fn try_reload(&self) -> anyhow::Result<()> {
        let service = &self.authority.service;
        let path = self.authority.config.load().path.clone();
        let (loaded, read) = watch::files_read_by(|| LoadedConfig::read(&path, false));
        let file_versions = self.file_versions.lock().now().with(read);
        *self.file_versions.lock() = file_versions;
        let config = ActiveConfig::activate(loaded?, &service.store, &service.audit).await?;
        let fixed = config.settings.fixed();
        let changed = fixed.iter().filter(|setting| !self.fixed.contains(setting));
        *self.authority.needs_restart.lock() = changed.map(|(name, _)| *name).collect();
        service.reconfigure(revocation_settings(&config.settings));
        service.audit.set_max_size(config.settings.audit_size);
        self.authority.config.store(Arc::new(config));
        *self.follower.lock() = follow_manifest(&self.authority);
        Ok(())
    }
}

impl Reloadable for Reloader {
    async fn watched_files(&self) -> FileVersions {
        self.file_versions.lock().clone()
    }

    async fn reload_and_report(&self) {
        let outcome = self.try_reload().await;
        let needs_restart = self.authority.needs_restart.lock().clone();
        reload::report(&self.authority.service.audit, outcome.as_ref().err(), &needs_restart);
    }
}

/// The service judges its tokens by the clock that issued them, so it allows no skew.
pub fn revocation_settings(settings: &Settings) -> RevocationSettings<'_> {
    RevocationSettings {
        issuers: &[],
        gossip: settings.gossip.as_ref(),
        restore_keys: &settings.restore_keys,
        clock_skew: Duration::ZERO,
    }
}

fn follow_manifest(authority: &Authority) -> JoinSet<()> {
    let mut follower = JoinSet::new();
    if let Some(membership) = authority.config.load().membership() {
        let store = authority.service.store.clone();
        follower.spawn(async move { membership.follow(&store, || {}).await });
    }
    follower
}
