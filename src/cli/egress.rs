use clap::Args;
use tracing::level_filters::LevelFilter;

use super::{ConfigFile, Failure, Outcome, StopSignals};
use crate::config::egress::Settings;
use crate::egress::{self, Tokens};
use crate::telemetry::logs;

/// Add a token and a signature to local callers' requests, and send them to one gateway
///
/// It has a configuration file of its own, and holds a private key.
#[derive(Args)]
#[command(after_help = "\
Example, for egress.toml:
  upstream = \"https://north.example\"
  token_file = \"token.txt\"
  key_file = \"device.ed25519\"")]
pub struct Egress {
    #[command(flatten)]
    file: ConfigFile,
}

impl Egress {
    pub(super) async fn run(self) -> Outcome {
        let settings = Settings::load(&self.file.config).map_err(Failure::Usage)?;
        let tokens = Tokens::new(&settings).map_err(Failure::Usage)?;
        let _flush = logs::start(LevelFilter::INFO).map_err(Failure::Usage)?;
        let mut signals = StopSignals::catch()?;
        Ok(egress::run(settings, tokens, signals.next()).await?)
    }
}
