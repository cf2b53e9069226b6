use std::collections::BTreeMap;
use std::path::PathBuf;

use clap::Args;

use super::{ConfigFile, Failure, Outcome, note, usage};
use crate::config::Config;
use crate::config::units::Interval;
use crate::time::{self, Moment};
use crate::token::{Claims, hearthnet};
use crate::{key, random};

/// Sign a new token and print it
#[derive(Args)]
#[command(after_help = "\
Example:
  capgate token mint --key issuer.key --subject alice --scope rag.query@1.0 \\
      --param corpus=public --rate-limit 60 --ttl 15m")]
pub struct Mint {
    /// The token's format
    #[arg(long, default_value = "hearthnet", value_parser = ["hearthnet"])]
    format: String,
    /// The signer's private key
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Who the token is for; `*` makes a bearer token
    #[arg(long)]
    subject: String,
    /// Where the token is good [default: the audience in the configuration]
    #[arg(long)]
    audience: Option<String>,
    /// Name no audience
    #[arg(long, conflicts_with = "audience")]
    no_audience: bool,
    /// A scope or capability, such as rag.query@1.0. Repeat for more
    #[arg(long, visible_alias = "capability")]
    scope: Vec<String>,
    /// A value that a parameter may take. Repeat for more
    #[arg(long, value_name = "NAME=VALUE", value_parser = name_and_value)]
    param: Vec<(String, String)>,
    /// How long the token lives
    #[arg(long, value_name = "DURATION", default_value = "1h")]
    ttl: Interval,
    /// The most calls in any 60 seconds
    #[arg(long, value_name = "CALLS")]
    rate_limit: Option<u64>,
    /// The most calls in all; 1 makes a one-shot token
    #[arg(long, value_name = "CALLS")]
    max_calls: Option<u64>,
    /// HearthNet's second total; the smaller one binds
    #[arg(long, value_name = "CALLS")]
    max_uses: Option<u64>,
    /// The token's id [default: a new one]
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    id: Option<String>,
    /// When the token's life starts [default: now]
    #[arg(long, value_name = "UNIX_SECONDS")]
    issued_at: Option<i64>,
    /// When the token becomes usable [default: when it is issued]
    #[arg(long, value_name = "UNIX_SECONDS")]
    not_before: Option<i64>,
    /// HearthNet's note of how the token came about
    #[arg(long, default_value = "manual")]
    issued_via: String,
    #[command(flatten)]
    file: ConfigFile,
}

impl Mint {
    pub(super) fn run(self) -> Outcome {
        let key = key::file::private_key(&self.key).map_err(Failure::Usage)?;
        let config = self.file.config.exists().then(|| self.file.load());
        let issued_at =
            Moment::from_seconds(self.issued_at.unwrap_or_else(|| Moment::now().seconds()));
        let mut constraints: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for (name, value) in &self.param {
            constraints.entry(name.clone()).or_default().push(value.clone());
        }
        let (audience, config) = match (&self.audience, config) {
            (Some(audience), config) => (Some(audience.clone()), config.and_then(Result::ok)),
            (None, _) if self.no_audience => (None, None),
            (None, config) => {
                let config = config.transpose()?;
                (Some(self.configured_audience(config.as_ref())?), config)
            }
        };
        let claims = Claims {
            id: self.id.clone().map_or_else(random::ulid, Ok)?,
            subject: self.subject,
            audiences: audience.into_iter().collect(),
            issued_at: Some(issued_at),
            not_before: self.not_before.map(Moment::from_seconds),
            expires_at: Some(issued_at + self.ttl.0),
            scopes: self.scope,
            constraints,
            per_minute: self.rate_limit,
            total: self.max_calls,
            ..Claims::default()
        };
        let extras = hearthnet::Extras { max_uses: self.max_uses, issued_via: self.issued_via };
        let token = hearthnet::mint(&claims, extras, &key).map_err(Failure::Usage)?;
        crate::token::decode(&token)
            .map_err(|why| usage(crate::denial::Denial::from(why).message))?;

        let usable_from = claims.not_before.unwrap_or(issued_at);
        if let Some(Err(denial)) =
            config.map(|config| config.trust.verify(token.as_bytes(), |_| true, usable_from))
        {
            note(format_args!(
                "warning: {} would refuse this token: {}",
                self.file.config.display(),
                denial.message
            ));
        }
        note(format_args!("Token {} lives {}.", claims.id, time::span(self.ttl.0)));
        say!("{token}");
        Ok(())
    }

    fn configured_audience(&self, config: Option<&Config>) -> Result<String, Failure> {
        let issuers = config.iter().flat_map(|config| config.trust.issuers());
        let issuers = issuers.filter(|issuer| issuer.format.name == self.format);
        let mut audiences: Vec<_> = issuers.filter_map(|issuer| issuer.audience.clone()).collect();
        audiences.dedup();
        <[String; 1]>::try_from(audiences).map(|[audience]| audience).map_err(|_| {
            let file = self.file.config.display();
            usage(format!(
                "give --audience or --no-audience: {file} does not name exactly one for this format"
            ))
        })
    }
}

fn name_and_value(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(name, value)| !name.is_empty() && !value.is_empty());
    pair.map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("write it as corpus=public")
}
