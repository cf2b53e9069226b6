use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::{ConfigFile, Failure, Outcome, StopSignals};
use crate::sidecar::Sidecar;
use crate::support::files::watch;
use crate::telemetry::logs;

/// Run the sidecar
///
/// SIGTERM or Ctrl-C lets open requests finish and exits; a second one exits at once.
/// SIGHUP, or a change to any of its files, reloads the configuration.
/// CAPGATE_LOG sets the log level (error, warn, info, debug).
#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    file: ConfigFile,
}

impl Run {
    pub(super) async fn run(self) -> Outcome {
        let (config, file_versions) = watch::files_read_by(|| self.file.load());
        let config = config?;
        let _flush = logs::start(LevelFilter::INFO).map_err(Failure::Usage)?;
        let mut signals = StopSignals::catch()?;
        let _caught = super::survive_file_size_limit()?;
        let hangup = signal(SignalKind::hangup())?;
        let running =
            Sidecar::start(config, Some((self.file.config, file_versions)), Some(hangup)).await?;
        signals.next().await;
        tokio::select! {
            stopped = running.stop() => Ok(stopped?),
            () = signals.next() => Err(anyhow::anyhow!("stopped before open requests had finished").into()),
        }
    }
}
