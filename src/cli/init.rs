use std::path::PathBuf;

use anyhow::{Context, anyhow};
use clap::Args;

use super::{Failure, Outcome};
use crate::config::Config;
use crate::key;
use crate::key_files;
use crate::support::files::{self, Readers};

const TEMPLATE: &str = include_str!("init.toml");

/// Write a commented capgate.toml and fresh keys. Overwrites nothing
#[derive(Args)]
pub struct Init {
    /// Where to write them
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// The service to protect
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:7080")]
    upstream: String,
    /// A HearthNet node whose event log to subscribe to
    #[arg(long, value_name = "URL")]
    revocations_from: Option<String>,
}

impl Init {
    pub(super) fn run(self) -> Outcome {
        let [config_file, root_file, issuer_file, restore_file] =
            ["capgate.toml", "community.key", "issuer.key", "restore.key"]
                .map(|name| self.dir.join(name));
        if let Some(taken) = [&config_file, &root_file, &issuer_file, &restore_file]
            .iter()
            .find(|path| path.exists())
        {
            return Err(anyhow!(
                "{} already exists, so nothing was written; name another folder",
                taken.display()
            )
            .into());
        }
        let root = key::generate()?;
        let issuer = key::generate()?;
        let restore = key::generate()?;
        let in_quotes = |text: &str| toml::Value::from(text).to_string();
        let feed = match &self.revocations_from {
            Some(url) => format!("revocations_from = [{}]", in_quotes(url)),
            None => "# revocations_from = [\"http://127.0.0.1:7080\"]".into(),
        };
        let text = TEMPLATE
            .replace("COMMUNITY_ID", key::public(&root).node_id())
            .replace("ISSUER_ID", key::public(&issuer).node_id())
            .replace("RESTORE_ID", key::public(&restore).node_id())
            .replace("# REVOCATIONS_FROM", &feed)
            .replace("\"UPSTREAM\"", &in_quotes(&self.upstream));
        Config::from_text(&config_file, text.clone())
            .context("nothing was written")
            .map_err(Failure::Usage)?;

        std::fs::create_dir_all(&self.dir)
            .with_context(|| format!("cannot create {}", self.dir.display()))?;
        key_files::create_private(&root_file, &root)?;
        key_files::create_private(&issuer_file, &issuer)?;
        key_files::create_private(&restore_file, &restore)?;
        files::create(&config_file, text.as_bytes(), Readers::Everyone)?;
        say!(
            "Wrote to {}:
  capgate.toml   the sidecar's configuration
  community.key  the community's root key, which can sign and revoke any token
  issuer.key     a member's key, for minting tokens
  restore.key    an operator's key, for undoing a revocation

The sidecar needs none of the keys; in production keep them on another machine. Next, in that folder:
  capgate run
  TOKEN=$(capgate token mint --key issuer.key --subject alice --scope read)
  curl -H \"Authorization: Bearer $TOKEN\" http://127.0.0.1:8080/",
            self.dir.display()
        );
        Ok(())
    }
}
