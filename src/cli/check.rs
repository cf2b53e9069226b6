use clap::Args;

use super::{ConfigFile, Failure, Outcome, note};
use crate::admin;

/// Validate a configuration and its keys, without listening
#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    file: ConfigFile,
}

impl Check {
    pub(super) fn run(self) -> Outcome {
        let config = self.file.load()?;
        if config.admin.token_file.exists() {
            admin::token::read(&config.admin.token_file).map_err(Failure::Usage)?;
        }
        for warning in &config.warnings {
            note(format_args!("warning: {warning}"));
        }
        let counted = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        say!(
            "{} is valid: {}, {}, {}",
            self.file.config.display(),
            counted(config.trust.issuers().len(), "issuer"),
            counted(
                config.router.routes().iter().filter(|route| route.is_configured()).count(),
                "route"
            ),
            counted(config.feeds.len(), "revocation feed"),
        );
        Ok(())
    }
}
