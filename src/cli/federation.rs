use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use clap::{Args, Subcommand};
use toml::Value;

use super::{ConfigFile, Failure, Outcome, note, printable, usage};
use crate::config::Config;
use crate::key::PublicKey;
use crate::key_files;
use crate::support::files;
use crate::support::time::Moment;
use crate::token::Issuer;
use crate::trust::federation::Agreement;

#[derive(Subcommand)]
pub enum Federation {
    Import(Import),
}

/// Check a federation manifest, and print the [[issuer]] that admits the peer
///
/// Says on standard error which of the manifest's fields its signatures cover.
#[derive(Args)]
#[command(after_help = "\
Example:
  capgate federation import manifest.json --name south >> capgate.toml")]
pub struct Import {
    /// The manifest, as JSON
    manifest: PathBuf,
    #[command(flatten)]
    file: ConfigFile,
    /// Our community id [default: from the configuration]
    #[arg(long, value_name = "ID")]
    community: Option<String>,
    /// The new issuer's name
    #[arg(long, default_value = "peer")]
    name: String,
    /// When the grant ends [default: the manifest's expires_at, signed or not]
    #[arg(long, value_name = "TIME")]
    expires: Option<Moment>,
    /// When the federation was proposed [default: the manifest's created_at]
    #[arg(long, value_name = "TIME")]
    proposed_at: Option<Moment>,
}

impl Federation {
    pub(super) fn run(self) -> Outcome {
        let Self::Import(import) = self;
        let ours = import.community.clone().map_or_else(|| import.file.community(None), Ok)?;
        let ours = key_files::one_public_key(&ours, Path::new("")).map_err(Failure::Usage)?;
        let text = files::read_text(&import.manifest).map_err(Failure::Usage)?;
        let agreement = Agreement::verify(&text, &ours, import.proposed_at)
            .with_context(|| import.manifest.display().to_string())?;
        let expires = import.expires.unwrap_or(agreement.expires_at);
        if expires <= Moment::now() || expires.date().is_none() {
            return Err(usage(format!(
                "the grant would end at {expires}; give a date ahead as --expires"
            )));
        }
        let issuer = issuer_table(&import.name, &ours, &agreement, expires);
        let trial = format!(
            "upstream = 'http://localhost'\nroute = [{{ path = '/', scope = [] }}]\n{issuer}"
        );
        Config::from_text(Path::new("the new issuer"), trial)
            .context("this manifest makes no valid issuer")?;
        if let Ok(config) = import.file.load() {
            let clashes = |old: &&Arc<Issuer>| {
                *old.name == import.name || old.community.as_ref() == Some(agreement.peer.node_id())
            };
            if let Some(old) = config.trust().issuers().iter().find(clashes) {
                return Err(usage(format!(
                    "the issuer '{}' has this name or community; delete it first, or give another --name",
                    old.name
                )));
            }
        }
        report(&agreement, import.expires.is_none());
        say!("\n{issuer}");
        Ok(())
    }
}

fn issuer_table(name: &str, ours: &PublicKey, agreement: &Agreement, expires: Moment) -> String {
    let scope = &agreement.scope;
    let mut lines = vec![
        format!("[[issuer]]\nname = {}\nformat = \"hearthnet\"", Value::from(name)),
        format!("audience = \"{}\"\ncommunity = \"{}\"", ours.node_id(), agreement.peer.node_id()),
        format!("grants.capabilities = {}", Value::from(scope.capabilities.clone())),
        format!("grants.expires = \"{expires}\""),
    ];
    let constraints = scope.params_constraints.iter().flatten();
    let params: BTreeMap<_, _> =
        constraints.filter_map(|(name, values)| Some((name.clone(), values.clone()?))).collect();
    if !params.is_empty() {
        lines.push(format!("grants.params = {}", Value::from(params)));
    }
    if let Some(calls) = scope.rate_limit_per_minute {
        lines.push(format!("grants.rate_limit = {{ per_minute = {calls} }}"));
    }
    lines.join("\n")
}

fn report(agreement: &Agreement, uses_its_expiry: bool) {
    note(format_args!("signed by both roots: {}", printable(&agreement.signed_fields.join(", "))));
    if !agreement.unsigned_fields.is_empty() {
        note(format_args!("not signed: {}", printable(&agreement.unsigned_fields.join(", "))));
    }
    if uses_its_expiry && agreement.unsigned_fields.iter().any(|field| field == "expires_at") {
        note("warning: anyone could have changed expires_at; check the date, or give --expires");
    }
    if let Some(visibility) = &agreement.scope.data_visibility {
        let visibility = printable(visibility);
        note(format_args!(
            "warning: data_visibility \"{visibility}\" is not enforced; name the corpora under grants.params"
        ));
    }
}
