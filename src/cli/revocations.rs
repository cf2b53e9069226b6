use anyhow::Context;
use clap::Args;
use serde::Deserialize;

use super::admin_port::AdminPort;
use super::{Failure, Outcome, input, note, printable};
use crate::revocation::{Level, Target};
use crate::sidecar::admin::listing::Listed;
use crate::support::json::canonical::ascii_only;
use crate::support::time::Moment;
use crate::token::opaque;
use crate::token::pasted::{self, Pasted};

/// List the revocations in force that match all the filters, oldest first
#[derive(Args)]
pub struct Revocations {
    /// Only those of this level
    #[arg(long, value_enum)]
    level: Option<Level>,
    /// Only those of this id, subject or key, or of any claim of this token; or @FILE
    #[arg(long, allow_hyphen_values = true)]
    target: Option<String>,
    /// Only those that were limited to this issuer
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
    /// Only those whose source starts so: admin, authority, broker or event
    #[arg(long)]
    source: Option<String>,
    /// Print each as one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    port: AdminPort,
}

#[derive(Deserialize)]
struct Page {
    revocations: Vec<Listed>,
    next: Option<i64>,
}

impl Revocations {
    pub(super) async fn run(self) -> Outcome {
        let targets = self.target.as_deref().map(targets_in).transpose()?;
        let port = self.port.connect()?;
        let mut count = 0;
        let mut next = Some(0);
        while let Some(after) = next {
            let page = port.get(&format!("/v1/revocations?after={after}&limit=1000")).await?;
            let page: Page = serde_json::from_value(page).context("the reply is unreadable")?;
            for listed in page.revocations.iter().filter(|it| self.wants(it, targets.as_deref())) {
                count += 1;
                if self.json {
                    say!("{}", ascii_only(&serde_json::to_string(listed)?));
                } else {
                    say!("{}", line(listed));
                }
            }
            next = page.next.filter(|next| *next > after);
        }
        if count == 0 && !self.json {
            note("No revocation in force matches.");
        }
        Ok(())
    }

    fn wants(&self, listed: &Listed, targets: Option<&[(Level, String)]>) -> bool {
        let is_listed =
            |(level, target): &(Level, String)| *level == listed.level && *target == listed.target;
        self.level.is_none_or(|level| level == listed.level)
            && targets.is_none_or(|targets| targets.iter().any(is_listed))
            && self.issuer.as_ref().is_none_or(|name| listed.reach == format!("issuer:{name}"))
            && self.source.as_ref().is_none_or(|source| listed.source.starts_with(source))
    }
}

/// What `capgate revoke` would have stored for this argument, at each level.
fn targets_in(argument: &str) -> Result<Vec<(Level, String)>, Failure> {
    let text = input::text(argument)?;
    if matches!(pasted::read(&text), Pasted::Token(_)) {
        note("Revoked keys are not searched. `capgate explain` says whether the token's is.");
    }
    let levels = <Level as clap::ValueEnum>::value_variants().iter();
    let read = |level| Target::read(level, &text).or_else(|_| Target::exact(level, &text)).ok();
    let hashes =
        pasted::opaque_readings(&text).into_iter().map(|it| (Level::Token, opaque::id_of(&it)));
    Ok(levels.filter_map(|level| Some((*level, read(*level)?.value))).chain(hashes).collect())
}

fn line(listed: &Listed) -> String {
    let id = printable(listed.id.as_deref().unwrap_or("-"));
    let reason = listed.reason.as_ref().map(|reason| format!(": {}", printable(reason)));
    let source = printable(&listed.source);
    let what = description(listed);
    format!("{id}  {}  {what}  ({source}{})", listed.revoked_at, reason.unwrap_or_default())
}

pub(super) fn description(listed: &Listed) -> String {
    let reach = match listed.reach.split_once(':') {
        Some((kind, name)) => format!("{kind} {name}"),
        None => "all issuers".into(),
    };
    let mut text = format!("{} {} for {reach}", listed.level.name(), listed.target);
    for (words, time) in [
        ("if issued before", listed.issued_before),
        ("until", listed.until),
        ("expiring at", listed.token_expires_at),
    ] {
        if let Some(time) = time {
            text += &format!(", {words} {}", Moment::from_seconds(time));
        }
    }
    printable(&text)
}
