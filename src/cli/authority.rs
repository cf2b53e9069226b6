use std::path::PathBuf;

use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::{ConfigFile, Failure, Outcome, StopSignals, note};
use crate::authority::{self, LoadedConfig};
use crate::config::authority::Settings;
use crate::key;
use crate::key_files;
use crate::support::files::watch;
use crate::telemetry::logs;

/// Run the token service, which issues, renews, delegates and revokes tokens
///
/// It has a configuration file of its own, and holds the signing key. It speaks AgentWrit's broker
/// API and HearthNet's auth.token.* calls.
#[derive(Args)]
pub struct Authority {
    #[command(flatten)]
    file: ConfigFile,
    /// Only replace the signing key, by a new one or the one in FILE. A running authority takes it up, and goes on publishing the old one
    #[arg(long, value_name = "FILE")]
    rotate_key: Option<Option<PathBuf>>,
}

impl Authority {
    pub(super) async fn run(self) -> Outcome {
        if let Some(file) = self.rotate_key {
            let settings = Settings::load(&self.file.config).map_err(Failure::Usage)?;
            let key = file
                .as_deref()
                .map_or_else(key::generate, key_files::private_key)
                .map_err(Failure::Usage)?;
            authority::replace_key(&settings, &key)?;
            note(format_args!(
                "Wrote a new private key to {}. Its node id:",
                settings.key_file.display()
            ));
            say!("{}", key::public(&key).node_id());
            return Ok(());
        }
        let (loaded, file_versions) =
            watch::files_read_by(|| LoadedConfig::read(&self.file.config, true));
        let loaded = loaded.map_err(Failure::Usage)?;
        let _flush = logs::start(LevelFilter::INFO).map_err(Failure::Usage)?;
        let mut signals = StopSignals::catch()?;
        let _caught = super::survive_file_size_limit()?;
        Ok(authority::run(loaded, file_versions, signal(SignalKind::hangup())?, signals.next())
            .await?)
    }
}
