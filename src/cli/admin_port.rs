//! How commands reach a running sidecar.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, bail};
use clap::Args;
use serde_json::Value;
use zeroize::Zeroizing;

use super::{ConfigFile, Failure, note, printable};
use crate::config::Admin;
use crate::key_files::admin_token;
use crate::support::http_client::{Pending, Remote};
use crate::support::json::items;

#[derive(Args)]
pub struct AdminPort {
    #[command(flatten)]
    pub file: ConfigFile,
    /// The sidecar's admin port [default: from the configuration]
    #[arg(long, value_name = "HOST:PORT")]
    admin: Option<String>,
    /// The file with the admin token [default: CAPGATE_ADMIN_TOKEN, or from the configuration]
    #[arg(long, value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
}

pub struct Connected {
    remote: Remote,
    token: Zeroizing<String>,
}

impl AdminPort {
    pub(super) fn connect(&self) -> Result<Connected, Failure> {
        let configured = || Admin::load(&self.file.config).map_err(Failure::Usage);
        let url = match &self.admin {
            Some(url) if url.contains("://") => url.clone(),
            Some(address) => format!("http://{address}"),
            None => format!("http://{}", reachable(configured()?.listen)),
        };
        let token = match (&self.admin_token_file, std::env::var("CAPGATE_ADMIN_TOKEN")) {
            (Some(path), _) => admin_token::read(path).map_err(Failure::Usage)?,
            (None, Ok(token)) => Zeroizing::new(token.trim().to_owned()),
            (None, Err(_)) => admin_token::read(&configured()?.token_file)
                .context("no admin token; the sidecar writes it when it first runs")?,
        };
        Ok(Connected { remote: Remote::new(&url, None).map_err(Failure::Usage)?, token })
    }
}

impl Connected {
    pub async fn get(&self, path: &str) -> anyhow::Result<Value> {
        self.send(self.remote.get(path)).await
    }

    pub async fn post(&self, path: &str, body: &impl serde::Serialize) -> anyhow::Result<Value> {
        self.send(self.remote.post(path, body)).await
    }

    async fn send(&self, request: Pending<'_>) -> anyhow::Result<Value> {
        let url = self.remote.url();
        let response = request.bearer(&self.token).limit(64 << 20).send().await;
        let response = response.with_context(|| {
            format!("cannot reach the admin port at {url}; is the sidecar running?")
        })?;
        let body: Value = serde_json::from_slice(response.body())
            .with_context(|| format!("{url} is not a capgate admin port"))?;
        match response.status().as_u16() {
            200 => Ok(body),
            401 => bail!("{url} does not accept this admin token; is it another sidecar's?"),
            status => {
                bail!("{} ({status})", printable(body["message"].as_str().unwrap_or("refused")))
            }
        }
    }
}

pub(super) fn warn_if_unaudited(reply: &Value) {
    if reply["audited"] == false {
        note("warning: the audit log is failing, and has no record of this yet");
    }
}

/// Names the linked peers that could not take the record in a reply.
pub(super) fn warn_of_older_peers(reply: &Value, consequence: &str) {
    for address in items(&reply["older_peers"]) {
        note(format_args!(
            "warning: peer {} runs an older release, and {consequence} until it is upgraded",
            printable(address.as_str().unwrap_or("?"))
        ));
    }
}

/// A port that listens everywhere is reached over loopback.
pub(super) fn reachable(listen: SocketAddr) -> SocketAddr {
    match listen {
        SocketAddr::V4(address) if address.ip().is_unspecified() => {
            (Ipv4Addr::LOCALHOST, address.port()).into()
        }
        SocketAddr::V6(address) if address.ip().is_unspecified() => {
            (Ipv6Addr::LOCALHOST, address.port()).into()
        }
        other => other,
    }
}
