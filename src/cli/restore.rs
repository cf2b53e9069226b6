use std::path::PathBuf;

use anyhow::{Context, anyhow};
use clap::Args;

use super::admin_port::{AdminPort, warn_if_unaudited, warn_of_older_peers};
use super::revocations::description;
use super::{Failure, Outcome, note, printable, usage};
use crate::key_files;
use crate::revocation::{self, Lift};
use crate::sidecar::admin::listing::Found;
use crate::sidecar::admin::restore_request::RestoreRequest;
use crate::sidecar::admin::revoke_request::check_reason;
use crate::support::fingerprint::Fingerprint;
use crate::support::json::items;
use crate::support::time::Moment;

/// Undo a revocation, throughout the fleet
#[derive(Args)]
#[command(after_help = "\
Example:
  capgate revocations --target alice
  capgate restore 6f1c0e2a9b3d4c576f1c0e2a9b3d4c57 --key restore.key")]
pub struct Restore {
    /// The revocation's id, as `capgate revocations` shows it
    id: String,
    /// Sign with this private key, which `restore_keys` must list
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Why, for the record
    #[arg(long)]
    reason: Option<String>,
    #[command(flatten)]
    port: AdminPort,
}

impl Restore {
    pub(super) async fn run(self) -> Outcome {
        let id: Fingerprint = self.id.trim().parse().map_err(|_| {
            usage(
                "give the revocation's own id, of 32 hex digits; `capgate revocations` lists them",
            )
        })?;
        check_reason(self.reason.as_deref()).map_err(Failure::Usage)?;
        let key = key_files::private_key(&self.key).map_err(Failure::Usage)?;
        let port = self.port.connect()?;
        let found = port.get(&format!("/v1/revocations/{id}")).await?;
        let found: Found = serde_json::from_value(found).context("the reply is unreadable")?;
        let revocation = found.revocation()?;
        // Otherwise a sidecar could have another revocation's restore signed.
        if revocation.id() != id {
            return Err(
                anyhow!("the sidecar described another revocation; nothing was signed").into()
            );
        }
        let shown = description(&found.listed);
        let Some(repeats) = found.repeats else {
            say!("Already restored: {shown}.");
            found.in_force.iter().for_each(|other| warn_of_other(other));
            return Ok(());
        };
        let lift = Lift::of(&revocation, &repeats);
        let revocation::Restore { reason, signed_by, signature, .. } =
            revocation::Restore::sign(lift, self.reason, Moment::now(), &key);
        let request =
            RestoreRequest { id: id.to_string(), repeats, reason, key: signed_by, signature };
        let reply = port.post("/v1/restore", &request).await?;
        say!("Restored {shown}.");
        for other in items(&reply["still_revoked_by"]) {
            warn_of_other(other.as_str().unwrap_or("?"));
        }
        warn_of_older_peers(&reply, "keeps any revocation that it has");
        warn_if_unaudited(&reply);
        Ok(())
    }
}

fn warn_of_other(id: &str) {
    note(format_args!(
        "warning: revocation {} has the same target, and is in force",
        printable(id)
    ));
}
