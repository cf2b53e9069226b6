use anyhow::anyhow;
use clap::Args;

use super::{ConfigFile, Outcome};
use crate::audit::Folder;
use crate::audit::query::{Query, time};
use crate::draft::comment;
use crate::draft::traffic::Survey;
use crate::support::time::Moment;

/// Draft routes and scopes from the traffic in the audit log, as TOML
///
/// Run the sidecar with mode = "shadow" and audit.allowed = true first. Comments say which scopes
/// each caller would need, and whom the configuration would refuse if it were enforced as it is now.
#[derive(Args)]
#[command(after_help = "Example:\n  capgate suggest --since 24h > draft.toml")]
pub struct Suggest {
    #[command(flatten)]
    file: ConfigFile,
    /// Only requests from this time on: RFC 3339, a date in UTC, Unix seconds, or an age such as 15m
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Moment>,
}

impl Suggest {
    pub(super) fn run(self) -> Outcome {
        let config = self.file.load()?;
        let folder = Folder::under(&config.admin.state_dir);
        // Both passes must see the same records, while the sidecar goes on writing.
        let query = Query::between(self.since, Moment::now());
        let mut survey = Survey::new(config.policy());
        let advice =
            "run the sidecar with mode = \"shadow\" and audit.allowed = true, and send it traffic";
        query
            .run(&folder, |record| survey.add(&record))
            .map_err(|error| anyhow!("{error:#}; {advice}"))?;
        let mut suggestion = survey.finish();
        query.run(&folder, |record| suggestion.add(&record))?;
        if suggestion.requests == 0 {
            let off = if config.admin.audits_allowed {
                ""
            } else {
                ", and the recording of allowed ones is off"
            };
            return Err(anyhow!("the audit log has no request{off}; {advice}").into());
        }
        let caveat = (!config.admin.audits_allowed).then(|| {
            comment("The recording of allowed requests is off, so this sees only refusals. Set audit.allowed = true.")
        });
        say!("{}{}", caveat.unwrap_or_default(), suggestion.to_string().trim_end());
        Ok(())
    }
}
