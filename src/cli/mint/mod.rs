mod sign;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use super::{ConfigFile, Failure, Outcome, note, printable, usage};
use crate::config::Config;
use crate::denial::Reason;
use crate::support::random;
use crate::support::time::Moment;
use crate::support::units::Limit;
use crate::token::{Claims, Format, agentwrit};

/// Sign a new token and print it
#[derive(Args)]
#[command(after_help = "\
Examples:
  capgate token mint --key issuer.key --subject alice --scope rag.query@1.0 \\
      --param corpus=public --rate-limit 60 --ttl 15m
  capgate token mint --format jwt --key issuer.key --iss https://id.example \\
      --audience notes-api --subject alice --scope read
  capgate token mint --format continuity --secret-file axon.secret --subject session-7")]
pub struct Mint {
    /// The token's format
    #[arg(long, default_value = "hearthnet", value_parser = super::format_name())]
    format: &'static Format,
    /// The signer's private key; for Joy, the delegator's
    #[arg(long, value_name = "FILE", required_unless_present = "secret_file")]
    key: Option<PathBuf>,
    /// The shared secret, for continuity or an HS256 JWT
    #[arg(long, value_name = "FILE", conflicts_with = "key")]
    secret_file: Option<PathBuf>,
    /// Who the token is for: a subject, agent name, AI member or session id. For HearthNet, `*` is anyone
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    subject: String,
    /// Where the token is good: a community, project or aud [default: from the configuration]
    #[arg(long)]
    audience: Vec<String>,
    /// Name no audience
    #[arg(long, conflicts_with = "audience")]
    no_audience: bool,
    /// A scope or capability, such as rag.query@1.0. Repeat for more
    #[arg(long, visible_alias = "capability")]
    scope: Vec<String>,
    /// Let one scope have spaces in it, which is otherwise taken for a mistake
    #[arg(long)]
    allow_scope_spaces: bool,
    /// How long the token lives; `off` is for ever, which only Joy allows
    #[arg(long, value_name = "DURATION", default_value = "1h")]
    ttl: Limit,
    /// The token's id [default: a new one]
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    id: Option<String>,
    /// When the token's life starts, as Unix seconds or RFC 3339 [default: now]
    #[arg(long, value_name = "TIME")]
    issued_at: Option<Moment>,
    /// When the token becomes usable [default: when it is issued]
    #[arg(long, value_name = "TIME")]
    not_before: Option<Moment>,
    /// The most calls in all, for HearthNet and AgentID; 1 makes a one-shot token
    #[arg(long, value_name = "CALLS")]
    max_calls: Option<u64>,
    #[command(flatten)]
    file: ConfigFile,

    /// A value that a parameter may take. Repeat for more
    #[arg(long, value_name = "NAME=VALUE", value_parser = name_and_value, help_heading = "HearthNet")]
    param: Vec<(String, String)>,
    /// The most calls in any 60 seconds
    #[arg(long, value_name = "CALLS", help_heading = "HearthNet")]
    rate_limit: Option<u64>,
    /// A second total; the smaller one binds
    #[arg(long, value_name = "CALLS", help_heading = "HearthNet")]
    max_uses: Option<u64>,
    /// How the token came about [default: manual]
    #[arg(long, help_heading = "HearthNet")]
    issued_via: Option<String>,

    /// Print padded base64 instead of hex
    #[arg(long, help_heading = "AgentID")]
    base64: bool,

    /// Who delegates
    #[arg(long, value_name = "MEMBER", required_if_eq("format", "joy"), help_heading = "Joy")]
    delegated_by: Option<String>,
    /// The delegation's private key
    #[arg(long, value_name = "FILE", required_if_eq("format", "joy"), help_heading = "Joy")]
    binding_key: Option<PathBuf>,
    /// Put that private key into the token, as Joy does
    #[arg(long, help_heading = "Joy")]
    embed_binding_key: bool,

    /// The issuer that the token names
    #[arg(long, required_if_eq("format", "jwt"), help_heading = "AgentWrit and JWT")]
    iss: Option<String>,
    /// The task that the token is for
    #[arg(long, value_name = "ID", help_heading = "AgentWrit and JWT")]
    task: Option<String>,
    /// The orch_id claim
    #[arg(long, value_name = "ID", help_heading = "AgentWrit")]
    orchestrator: Option<String>,
    /// The sid claim
    #[arg(long, value_name = "ID", help_heading = "AgentWrit")]
    session: Option<String>,
    /// Delegate from this token (or `-`, or @FILE), adding a record to its chain
    #[arg(long, value_name = "TOKEN", help_heading = "AgentWrit")]
    parent: Option<String>,

    /// The signature algorithm [default: by the key]
    #[arg(long, value_name = "ALG", help_heading = "JWT")]
    algorithm: Option<String>,
    /// The key id in the header
    #[arg(long, help_heading = "JWT")]
    kid: Option<String>,
    /// Another claim, as JSON or plain text; null removes one. Repeat for more
    #[arg(long, value_name = "NAME=VALUE", value_parser = name_and_value, help_heading = "JWT")]
    claim: Vec<(String, String)>,
}

impl Mint {
    pub(super) fn run(self) -> Outcome {
        self.check_options_apply()?;
        self.check_scopes()?;
        let config = self.file.config.exists().then(|| self.file.load());
        let config =
            if self.needs_audience() { config.transpose()? } else { config.and_then(Result::ok) };
        let claims = self.claims(self.audiences(config.as_ref())?)?;
        let token = self.sign(&claims)?;
        let minted = (self.format.decode)(&token).map_err(super::bad_token)?;

        let usable_from = claims.not_before.or(claims.issued_at).unwrap_or_else(Moment::now);
        let verdict =
            config.map(|config| config.trust().verify(token.as_bytes(), |_| true, usable_from));
        if let Some(Err(denial)) = verdict
            .filter(|verdict| !verdict.as_ref().is_err_and(|it| it.reason == Reason::Unavailable))
        {
            note(format_args!(
                "warning: {} would refuse this token: {}",
                self.file.config.display(),
                denial.message
            ));
        }
        let until = minted.expires_at.map_or("for ever".into(), |end| format!("until {end}"));
        note(format_args!("Token {} is good {until}.", printable(&minted.id)));
        say!("{token}");
        Ok(())
    }

    /// For a test case, whose paths are relative to `base`.
    pub(super) fn token_for(mut self, config: &Config, base: &Path) -> anyhow::Result<String> {
        for path in
            [&mut self.key, &mut self.secret_file, &mut self.binding_key].into_iter().flatten()
        {
            *path = base.join(&path);
        }
        let mint = || {
            self.check_options_apply()?;
            self.check_scopes()?;
            self.sign(&self.claims(self.audiences(Some(config))?)?)
        };
        mint().map_err(Failure::into_error)
    }

    fn needs_audience(&self) -> bool {
        self.audience.is_empty() && !self.no_audience && !self.format.resumes_session
    }

    /// Refuses options that the format cannot carry, so that no limit is silently dropped.
    fn check_options_apply(&self) -> Outcome {
        const NOT_CONTINUITY: &str = "hearthnet agentid joy agentwrit jwt";
        let options = [
            ("--key", self.key.is_some(), NOT_CONTINUITY),
            ("--audience", !self.audience.is_empty(), NOT_CONTINUITY),
            ("--scope", !self.scope.is_empty(), NOT_CONTINUITY),
            ("--id", self.id.is_some(), NOT_CONTINUITY),
            ("--secret-file", self.secret_file.is_some(), "continuity jwt"),
            ("--ttl off", self.ttl.0.is_none(), "joy"),
            ("--not-before", self.not_before.is_some(), "hearthnet agentwrit jwt"),
            ("--max-calls", self.max_calls.is_some(), "hearthnet agentid"),
            ("--param", !self.param.is_empty(), "hearthnet"),
            ("--rate-limit", self.rate_limit.is_some(), "hearthnet"),
            ("--max-uses", self.max_uses.is_some(), "hearthnet"),
            ("--issued-via", self.issued_via.is_some(), "hearthnet"),
            ("--base64", self.base64, "agentid"),
            ("--delegated-by", self.delegated_by.is_some(), "joy"),
            ("--binding-key", self.binding_key.is_some(), "joy"),
            ("--embed-binding-key", self.embed_binding_key, "joy"),
            ("--iss", self.iss.is_some(), "agentwrit jwt"),
            ("--task", self.task.is_some(), "agentwrit jwt"),
            ("--orchestrator", self.orchestrator.is_some(), "agentwrit"),
            ("--session", self.session.is_some(), "agentwrit"),
            ("--parent", self.parent.is_some(), "agentwrit"),
            ("--algorithm", self.algorithm.is_some(), "jwt"),
            ("--kid", self.kid.is_some(), "jwt"),
            ("--claim", !self.claim.is_empty(), "jwt"),
        ];
        let name = self.format.name;
        match options.iter().find(|(_, is_given, formats)| *is_given && !formats.contains(name)) {
            Some((option, _, formats)) => Err(usage(format!(
                "{option} does not apply to --format {name}; it is for {}",
                formats.replace(' ', ", ")
            ))),
            None => Ok(()),
        }
    }

    /// Refuses several scopes in one argument. They would be signed as one scope, which opens none
    /// of their routes.
    fn check_scopes(&self) -> Outcome {
        for scope in &self.scope {
            if scope.trim().is_empty() {
                return Err(usage("a --scope is blank; leave it out for a token without scopes"));
            }
            let has_stray_space = scope.contains(char::is_whitespace) && !self.allow_scope_spaces;
            if has_stray_space && !self.is_one_agentwrit_scope(scope) {
                let options: Vec<_> =
                    scope.split_whitespace().map(|word| format!("--scope {word}")).collect();
                return Err(usage(format!(
                    "--scope takes one scope, and this has a space; write {}, or add \
                     --allow-scope-spaces if it is one",
                    printable(&options.join(" "))
                )));
            }
            if has_stray_space || scope.contains(',') {
                note(format_args!(
                    "warning: [{}] is one scope; repeat --scope for several",
                    printable(scope)
                ));
            }
        }
        Ok(())
    }

    /// An AgentWrit scope ends in free text, so a space starts another only if three parts follow.
    fn is_one_agentwrit_scope(&self, scope: &str) -> bool {
        self.format.name == agentwrit::FORMAT.name
            && !scope.split_whitespace().skip(1).any(agentwrit::is_scope)
    }

    fn claims(&self, audiences: Vec<String>) -> anyhow::Result<Claims> {
        let issued_at = self.issued_at.unwrap_or_else(Moment::this_second);
        let mut constraints: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for (name, value) in &self.param {
            constraints.entry(name.clone()).or_default().push(value.clone());
        }
        let id = match (&self.id, self.format.name) {
            (Some(id), _) => id.clone(),
            (None, "hearthnet") => random::ulid()?,
            (None, "agentid") => hex::encode(random::bytes::<8>()?),
            (None, "agentwrit") => hex::encode(random::bytes::<16>()?),
            (None, _) => random::uuid()?,
        };
        Ok(Claims {
            id,
            subject: self.subject.clone(),
            session: None,
            issued_by: self.iss.clone(),
            audiences,
            issued_at: Some(issued_at),
            not_before: self.not_before,
            expires_at: self.ttl.0.map(|ttl: Duration| issued_at + ttl),
            scopes: self.scope.clone(),
            constraints,
            per_minute: self.rate_limit,
            total: self.max_calls,
            task: self.task.clone(),
            chain_root: self.delegated_by.clone(),
            holds_private_key: self.embed_binding_key,
            bearer: false,
            ..Claims::default()
        })
    }

    fn audiences(&self, config: Option<&Config>) -> Result<Vec<String>, Failure> {
        if !self.needs_audience() {
            return Ok(self.audience.clone());
        }
        let issuers = config.iter().flat_map(|config| config.trust().issuers());
        let issuers = issuers.filter(|issuer| issuer.format.name == self.format.name);
        let mut audiences: Vec<_> =
            issuers.filter_map(|issuer| issuer.audiences.first().cloned()).collect();
        audiences.dedup();
        <[String; 1]>::try_from(audiences).map(Vec::from).map_err(|_| {
            let file = self.file.config.display();
            usage(format!(
                "give --audience or --no-audience: {file} does not name exactly one for this format"
            ))
        })
    }
}

fn name_and_value(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(name, value)| !name.is_empty() && !value.is_empty());
    pair.map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("write it as name=value")
}
