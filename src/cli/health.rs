use std::time::Duration;

use anyhow::{Context, anyhow};
use clap::Args;

use super::admin_port::reachable;
use super::{ConfigFile, Failure, Outcome, printable};
use crate::config::Admin;
use crate::support::http_client::Remote;

/// Exit 0 if the sidecar is ready, and 1 if not. For a container's health check
#[derive(Args)]
pub struct Health {
    #[command(flatten)]
    file: ConfigFile,
    /// Ask this URL instead of /readyz on the configured admin port
    #[arg(long)]
    url: Option<String>,
}

impl Health {
    pub(super) async fn run(self) -> Outcome {
        let configured = || {
            Admin::load(&self.file.config)
                .map(|it| format!("http://{}/readyz", reachable(it.listen)))
        };
        // Even a bad configuration exits with 1 here, because Docker reserves status 2 in health
        // checks.
        let url = self.url.clone().map_or_else(configured, Ok)?;
        let remote = Remote::new(&url, None).map_err(Failure::Usage)?;
        let reply = remote.get("").timeout(Duration::from_secs(2)).send().await;
        let reply = reply.with_context(|| format!("cannot reach {url}"))?;
        let text = printable(String::from_utf8_lossy(reply.body()).trim());
        if !reply.status().is_success() {
            return Err(anyhow!("{}: {text}", reply.status()).into());
        }
        say!("{text}");
        Ok(())
    }
}
