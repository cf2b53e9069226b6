use clap::Args;
use serde_json::Value;

use super::admin_port::AdminPort;
use super::{Outcome, note, printable};
use crate::support::json::items;

/// Show who is calling now, and what is left of each token's budgets
///
/// Lists the tokens that this sidecar has verified in about the last 45 seconds, the latest first.
#[derive(Args)]
pub struct Tokens {
    #[command(flatten)]
    port: AdminPort,
    /// Only this subject's
    #[arg(long)]
    subject: Option<String>,
    /// At most this many, up to 1000
    #[arg(long, value_name = "COUNT", default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..=1000))]
    limit: u16,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Tokens {
    pub(super) async fn run(self) -> Outcome {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.append_pair("limit", &self.limit.to_string());
        query.extend_pairs(self.subject.iter().map(|subject| ("subject", subject)));
        let found = self.port.connect()?.get(&format!("/v1/tokens?{}", query.finish())).await?;
        let tokens = items(&found["tokens"]);
        if self.json {
            say!("{found:#}");
        } else if tokens.is_empty() {
            note("No such token has been shown here in the last 45 seconds.");
        } else {
            print_table(tokens);
            if found["count"] != tokens.len() {
                note(format_args!(
                    "These are {} of {}; see --limit and --subject.",
                    tokens.len(),
                    found["count"]
                ));
            }
        }
        Ok(())
    }
}

fn row(token: &Value) -> [String; 7] {
    let text = |name: &str, absent| printable(token[name].as_str().unwrap_or(absent));
    let left = |limit: &str, name: &str| match (
        token[limit].as_u64(),
        token["remaining"][name].as_u64(),
    ) {
        (None, _) => "no limit".into(),
        (Some(limit), None) => format!("? of {limit}"),
        (Some(limit), Some(left)) => format!("{left} of {limit}"),
    };
    [
        text("subject", ""),
        text("issuer", ""),
        text("token_id", ""),
        format!("{}s", token["idle_seconds"]),
        left("rate_limit_per_minute", "calls_this_minute"),
        left("max_calls_total", "calls_total"),
        text("refused_as", "valid"),
    ]
}

fn print_table(tokens: &[Value]) {
    let heading =
        ["SUBJECT", "ISSUER", "TOKEN ID", "IDLE", "LEFT THIS MINUTE", "LEFT IN ALL", "STATE"]
            .map(String::from);
    let rows = Vec::from_iter(std::iter::once(heading).chain(tokens.iter().map(row)));
    let width = |column: usize| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(60)
    };
    let widths: [usize; 7] = std::array::from_fn(width);
    for row in &rows {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:<width$}"));
        say!("{}", cells.collect::<Vec<_>>().join("  ").trim_end());
    }
}
