use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use tracing::info;
use tracing::level_filters::LevelFilter;

use super::{Failure, Outcome, StopSignals};
use crate::kube::{Defaults, admission};
use crate::support::net::{self, Server};
use crate::support::tls::{Certificate, Files};
use crate::support::units::Listen;
use crate::telemetry::logs;

/// Run the admission webhook, which injects pods labelled capgate/inject: "true"
#[derive(Args)]
pub struct Webhook {
    #[arg(long, value_name = "HOST:PORT", default_value = "[::]:8443")]
    listen: Listen,
    /// The certificate chain, in PEM. Read again when it changes
    #[arg(long, value_name = "FILE")]
    cert_file: PathBuf,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    key_file: PathBuf,
    #[command(flatten)]
    defaults: Defaults,
}

impl Webhook {
    pub(super) async fn run(self) -> Outcome {
        let _flush = logs::start(LevelFilter::INFO).map_err(Failure::Usage)?;
        let files = Files { chain: self.cert_file, key: self.key_file, clients: None };
        let tls = Certificate::load(files).map_err(Failure::Usage)?;
        let mut signals = StopSignals::catch()?;
        let listener = net::bind(self.listen.0, "--listen")?;
        info!(version = crate::support::VERSION, listen = %listener.local_addr()?, "listening");
        let defaults = Arc::new(self.defaults);
        let answer = move |request| {
            let defaults = Arc::clone(&defaults);
            async move { admission::answer(&defaults, request).await }
        };
        Server { listener, tls: Some(tls) }.serve_until(signals.next(), answer).await;
        Ok(())
    }
}
