use clap::Args;
use serde_json::json;

use super::{Outcome, input, printable};
use crate::denial::Denial;
use crate::support::time::Moment;
use crate::token::{self, Format, agentid};

/// Decode a token without verifying it
#[derive(Args)]
pub struct Inspect {
    /// The token, `-` for standard input, or @FILE
    token: String,
    /// Read it as this format [default: from its text]
    #[arg(long, value_parser = super::format_name())]
    format: Option<&'static Format>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Inspect {
    pub(super) fn run(self) -> Outcome {
        let text = input::token(&self.token)?;
        let decoded = match self.format {
            Some(format) => (format.decode)(&text).map(|claims| (format, claims)),
            None => token::decode(&text),
        };
        let (format, claims) = decoded.map_err(Denial::from)?;
        let fingerprint =
            agentid::fingerprint(&claims).filter(|_| format.name == agentid::FORMAT.name);
        if self.json {
            let mut shown = json!({"verified": false, "format": format.name, "claims": claims});
            if let Some(fingerprint) = fingerprint {
                shown["fingerprint"] = fingerprint.into();
            }
            say!("{shown:#}");
            return Ok(());
        }
        say!(
            "UNVERIFIED {} token: its signature was not checked. `capgate explain` checks it.\n",
            format.name
        );
        let list = |items: &[String]| Some(items.join(", ")).filter(|text| !text.is_empty());
        let expiry = match claims.expires_at {
            Some(end) if end <= Moment::now() => format!("{end} (past)"),
            Some(end) => end.to_string(),
            None => "never".into(),
        };
        let subject = if claims.bearer { "* (any holder)" } else { &claims.subject };
        let constraints = claims.constraints.iter();
        let constraints =
            constraints.map(|(name, values)| Some(format!("{name} = {}", values.join(" or "))));
        let rows = [
            ("id", Some(claims.id.clone())),
            ("issued by", claims.issued_by.clone()),
            ("fingerprint", fingerprint),
            ("subject", Some(subject.to_owned())),
            ("audience", list(&claims.audiences).or(Some("none".into()))),
            ("issued at", claims.issued_at.map(|at| at.to_string())),
            ("not before", claims.not_before.map(|at| at.to_string())),
            ("expires", Some(expiry)),
            ("scopes", list(&claims.scopes).or(Some("none".into()))),
            ("a minute", claims.per_minute.map(|calls| format!("{calls} calls"))),
            ("in total", claims.total.map(|calls| format!("{calls} calls"))),
            ("task", claims.task.clone()),
            ("delegator", claims.chain_root.clone()),
            ("bound", claims.key_bound.then(|| "to a key of its holder (cnf)".into())),
            ("private key", claims.holds_private_key.then(|| "in the token, and not shown".into())),
        ];
        for (label, value) in rows.into_iter().chain(constraints.map(|text| ("constraint", text))) {
            if let Some(value) = value {
                say!("{label:<11} {}", printable(&value));
            }
        }
        Ok(())
    }
}
