use clap::Args;

use super::{ConfigFile, Failure, Outcome, note};
use crate::key_files::admin_token;

/// Validate a configuration and its keys, without listening, and warn of risky settings
#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    file: ConfigFile,
    /// Fail if there is any warning
    #[arg(long)]
    strict: bool,
}

impl Check {
    pub(super) fn run(self) -> Outcome {
        let config = self.file.load()?;
        if config.admin.token_file.exists() {
            admin_token::read(&config.admin.token_file).map_err(Failure::Usage)?;
        }
        let warnings = [config.warnings.clone(), config.risks()].concat();
        for warning in &warnings {
            note(format_args!("warning: {warning}"));
        }
        for advice in config.notes() {
            note(format_args!("note: {advice}"));
        }
        let counted = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        say!(
            "{} is valid: {}, {}, {}",
            self.file.config.display(),
            counted(config.trust().issuers().len(), "issuer"),
            counted(
                config
                    .policy()
                    .router
                    .routes()
                    .iter()
                    .filter(|route| route.is_configured())
                    .count(),
                "route"
            ),
            counted(config.feeds.len(), "revocation feed"),
        );
        if self.strict && !warnings.is_empty() { Err(Failure::Refused) } else { Ok(()) }
    }
}
