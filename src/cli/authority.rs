use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::{ConfigFile, Failure, Outcome, StopSignals, note};
use crate::authority::{self, Loaded};
use crate::config::authority::Settings;
use crate::files::watch;
use crate::key;
use crate::telemetry::logs;

/// Run the token service, which issues, renews, delegates and revokes tokens
///
/// It has a configuration file of its own, and holds the signing key. It speaks AgentWrit's broker
/// API and HearthNet's auth.token.* calls.
#[derive(Args)]
pub struct Authority {
    #[command(flatten)]
    file: ConfigFile,
    /// Only replace the signing key. A running authority takes it up, and goes on publishing the old one
    #[arg(long)]
    rotate_key: bool,
}

impl Authority {
    pub(super) async fn run(self) -> Outcome {
        if self.rotate_key {
            let key_file = Settings::load(&self.file.config).map_err(Failure::Usage)?.key_file;
            let key = authority::replace_key(&key_file)?;
            note(format_args!("Wrote a new private key to {}. Its node id:", key_file.display()));
            say!("{}", key::public(&key).node_id());
            return Ok(());
        }
        let (loaded, stamps) = watch::files_read_by(|| Loaded::read(&self.file.config, true));
        let loaded = loaded.map_err(Failure::Usage)?;
        let _flush = logs::start(LevelFilter::INFO).map_err(Failure::Usage)?;
        let (mut signals, _caught) = (StopSignals::catch()?, super::survive_file_size_limit()?);
        Ok(authority::run(loaded, stamps, signal(SignalKind::hangup())?, signals.next()).await?)
    }
}
