//! `capgate revoke`: from the command line to a request to the admin port, or to an event.

pub mod publish;
mod report;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::anyhow;
use clap::Args;
use futures_util::future::join_all;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::admin_port::AdminPort;
use super::{Failure, Outcome, input, note, printable, usage};
use crate::config::Config;
use crate::key;
use crate::key_files;
use crate::revocation::{Conditions, Level, Reach, Revocation, Target, check_times};
use crate::sidecar::admin::revoke_request::{self, ProofWithNonce, RevokeRequest};
use crate::support::http_client::Remote;
use crate::support::time::Moment;
use crate::token::pasted::{self, Pasted};
use crate::token::{self, opaque};

/// Short, because the token stays valid while its issuer's keys are awaited.
const KEY_FETCH_TIMEOUT: Duration = Duration::from_secs(1);

/// Revoke a token, subject, session, task, delegation chain or signing key
#[derive(Args)]
#[command(after_help = "\
Examples:
  capgate revoke 01KTNXS4G0A7B2C9D4E6F8G1H3            by id
  capgate revoke @token.txt                            by the token's text
  capgate revoke --level agent alice --for 2h          suspend a subject
  capgate revoke --level agent alice --issued-before now   make it log in again
  capgate revoke --level issuer ed25519:JG9J...        all that a key signed
  capgate revoke --level issuer peer:ed25519:_ruX...   all of a peer community
  capgate revoke --level agent ed25519:JG9J... --publish http://127.0.0.1:7080 --key root.key")]
pub struct Revoke {
    /// An id, a subject, a key, or a whole token; `-` for standard input, or @FILE
    #[arg(required_unless_present = "token", allow_hyphen_values = true)]
    target: Option<String>,
    /// A whole token. The same as giving it as the target, but anything else is an error
    #[arg(long, conflicts_with = "target")]
    token: Option<String>,
    /// Take the target as written, even if it looks like part of a token or a file
    #[arg(long, conflicts_with = "token")]
    exact: bool,
    /// What the target is compared with
    #[arg(long, value_enum, default_value_t = Level::Token)]
    level: Level,
    /// Cover only this issuer's tokens [default: all issuers]
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
    /// Suspend for this long, such as 2h [default: until it is restored]
    #[arg(long = "for", value_name = "DURATION", value_parser = humantime::parse_duration, conflicts_with = "publish")]
    duration: Option<Duration>,
    /// Spare the tokens issued from this time on: `now`, Unix seconds or an RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = issue_time, conflicts_with = "publish")]
    issued_before: Option<i64>,
    /// Say what would be revoked, and change nothing
    #[arg(long, conflicts_with = "publish")]
    dry_run: bool,
    /// Why, for the record
    #[arg(long)]
    reason: Option<String>,
    /// Sign with this private key: an operator's, or with --publish the token's signer's, a revoker's or the root's
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    #[command(flatten)]
    port: AdminPort,
    /// Instead of telling one sidecar, append a signed event to this HearthNet node's log
    #[arg(
        long,
        value_name = "URL",
        requires = "key",
        conflicts_with = "admin",
        help_heading = "Event log"
    )]
    publish: Option<String>,
    /// The log's community id [default: from the configuration]
    #[arg(long, value_name = "ID", requires = "publish", help_heading = "Event log")]
    community: Option<String>,
    /// Trust these authorities for an https node, instead of the system's
    #[arg(long, value_name = "FILE", requires = "publish", help_heading = "Event log")]
    ca_file: Option<PathBuf>,
}

/// Tokens state whole seconds, so `now` is the next one: those issued in this second are covered.
fn issue_time(text: &str) -> Result<i64, &'static str> {
    if text == "now" {
        return Ok(Moment::now().seconds() + 1);
    }
    let time =
        text.parse().map_err(|_| "write now, Unix seconds, or a time such as 2026-06-09T10:13:20Z");
    time.map(Moment::seconds)
}

impl Revoke {
    pub(super) async fn run(self) -> Outcome {
        revoke_request::check_reason(self.reason.as_deref()).map_err(Failure::Usage)?;
        if let Some(name) = &self.issuer {
            let is_configured = || {
                self.port
                    .file
                    .load()
                    .is_ok_and(|config| revoke_request::is_issuer(name, config.trust()))
            };
            revoke_request::check_issuer(name, is_configured).map_err(Failure::Usage)?;
        }
        let text = self.text()?;
        let target = match self.opaque_target(&text).await? {
            Some(target) => return self.tell_sidecar(&target, true).await,
            None => self.target(&text)?,
        };
        self.check_token(&target).await?;
        if target.token.is_none() && !self.exact {
            input::warn_of_stray_characters(&target.value);
        }
        match (&self.publish, &self.key) {
            (Some(url), Some(key)) => {
                let key = key_files::private_key(key).map_err(Failure::Usage)?;
                let node = Remote::new(url, self.ca_file.as_deref()).map_err(Failure::Usage)?;
                let community = match &self.community {
                    Some(id) => id.clone(),
                    None => self.port.file.community(self.issuer.as_deref())?,
                };
                if self.bans_holder() && report::can_ask() {
                    let (level, shown) = (self.level.name(), printable(&target.value));
                    note(format_args!(
                        "This removes {level} {shown} from the community, and cannot be undone."
                    ));
                    report::ask_to_go_on()?;
                }
                let reason = self.reason.as_deref();
                publish::publish(&node, &community, &key, self.level, &target, reason).await
            }
            _ => self.tell_sidecar(&target, false).await,
        }
    }

    fn has_times(&self) -> bool {
        self.duration.is_some() || self.issued_before.is_some()
    }

    /// Whether it bans a subject or a key with no limit in time.
    fn bans_holder(&self) -> bool {
        !self.has_times() && matches!(self.level, Level::Agent | Level::Issuer)
    }

    /// `is_resolved` if the target is what the sidecar made of an opaque token.
    async fn tell_sidecar(&self, target: &Target, is_resolved: bool) -> Outcome {
        let mut request = self.request(target)?;

        let port = self.port.connect()?;
        // A dry run shows whether the sidecar is older than this command.
        let is_claim =
            is_resolved || self.exact || target.token.is_some() && request.target == target.value;
        let exact = request.exact || is_claim;
        let mut trial = RevokeRequest { dry_run: true, proof: None, exact, ..request.clone() };
        // Given only its id, a sidecar would have to ask whether that is an opaque token.
        if let Some(token) = target.token.as_ref().filter(|_| self.level == Level::Token) {
            (trial.target, trial.exact) = (token.text.clone(), false);
        }
        let is_older =
            |error: &str| error.contains("unknown field") || error.contains("unknown variant");
        let forecast = match port.post("/v1/revoke", &trial).await {
            Ok(forecast) => Some(forecast),
            Err(error) if is_older(&error.to_string()) => None,
            Err(error) => return Err(error.into()),
        };
        if forecast.is_none() && (self.has_times() || self.dry_run || self.level == Level::Session)
        {
            let why = "nothing was revoked: that sidecar runs an older release, which has no \
                       --for, --issued-before, --dry-run or --level session";
            return Err(anyhow!(why).into());
        }
        // A newer sidecar must be told that a claim's value is no opaque token.
        request.exact |= is_claim && forecast.is_some();
        // A sidecar lets the record end with the token only if it has verified the token.
        if let Some(token) = &target.token
            && forecast.is_some()
            && self.level == Level::Token
        {
            (request.target, request.exact) = (token.text.clone(), false);
        }
        let forecast = forecast.unwrap_or_default();
        if self.dry_run && forecast["needs_proof"] == true && self.key.is_none() {
            note(
                "warning: this fleet takes only revocations signed by an operator; add --key FILE",
            );
        }
        if self.bans_holder() && !self.dry_run && forecast["new"] != false && report::can_ask() {
            report::confirm(&request, target, &forecast)?;
        }
        let reply = port.post("/v1/revoke", &request).await?;
        // Wait out the rest of this second, so that a login right after the command is spared.
        if let Some(before) = request.issued_before {
            sleep(Moment::from_seconds(before).since(Moment::now()).min(Duration::from_secs(1)))
                .await;
        }
        report::print(&request, target, &reply);
        Ok(())
    }

    fn request(&self, target: &Target) -> Result<RevokeRequest, Failure> {
        let Self { level, issued_before, .. } = *self;
        let now = Moment::now();
        if self.duration.is_some_and(|duration| duration < Duration::from_secs(1)) {
            return Err(usage("--for must be at least 1s"));
        }
        if self.duration > Some(Duration::from_hours(100 * 365 * 24)) {
            return Err(usage("--for is over 100 years; leave it out for a lasting revocation"));
        }
        // Rounded up, so that it lasts at least as long as was asked.
        let until = self.duration.map(|duration| (now + duration).seconds().saturating_add(1));
        check_times(until, issued_before, now).map_err(Failure::Usage)?;
        target.check_issue_time(issued_before).map_err(Failure::Usage)?;
        let key =
            self.key.as_deref().map(key_files::private_key).transpose().map_err(Failure::Usage)?;
        let nonce = Conditions::random_nonce()?;
        let proof = key.filter(|_| !self.dry_run).and_then(|key| {
            let reach =
                self.issuer.as_deref().map_or(Reach::All, |name| Reach::Issuer(name.into()));
            let revocation = Revocation {
                conditions: Conditions { until, issued_before, nonce, ..Conditions::default() },
                ..Revocation::new(level, target.value.clone(), reach, String::new(), now)
            };
            revocation.signed_with(&key).proof.map(|proof| ProofWithNonce { proof, nonce })
        });
        let (target, exact) = for_admin_port(level, target);
        let (issuer, reason) = (self.issuer.clone(), self.reason.clone());
        Ok(RevokeRequest {
            level,
            target,
            exact,
            issuer,
            reason,
            proof,
            until,
            issued_before,
            dry_run: self.dry_run,
        })
    }

    fn text(&self) -> Result<String, Failure> {
        let argument = self.token.as_ref().or(self.target.as_ref()).map_or("", String::as_str);
        if self.exact {
            return Ok(argument.to_owned());
        }
        if argument.starts_with("--") && !pasted::may_hold_token(argument) {
            return Err(usage(format!("unknown option {argument}; see `capgate revoke --help`")));
        }
        match self.level {
            Level::Token if Path::new(argument).is_file() => Err(input::missing_at_sign(argument)),
            _ if input::names_token_file(argument) => Err(input::missing_at_sign(argument)),
            _ => input::text(argument),
        }
    }

    /// What the sidecar would revoke, if the text may be an opaque token. Only the sidecar can tell.
    async fn opaque_target(&self, text: &str) -> Result<Option<Target>, Failure> {
        if self.exact
            || self.level == Level::Issuer
            || matches!(pasted::read(text), Pasted::Token(_))
        {
            return Ok(None);
        }
        let readings = pasted::opaque_readings(text);
        if self.publish.is_some() {
            let is_at_risk =
                |config: Config| readings.iter().any(|it| config.trust().may_be_opaque(it));
            let why = "the target could be an opaque token, which would be published; if it is an id, add --exact";
            return if self.port.file.load().is_ok_and(is_at_risk) {
                Err(usage(why))
            } else {
                Ok(None)
            };
        }
        let Self { level, issuer, reason, issued_before, .. } = self;
        let trial = json!({
            "level": level, "target": text, "issuer": issuer, "reason": reason,
            "issued_before": issued_before, "dry_run": true,
        });
        // Whatever fails here fails again, with its own message, when the target is sent as usual.
        let Ok(port) = self.port.connect() else { return Ok(None) };
        let reply = port.post("/v1/revoke", &trial).await.unwrap_or_default();
        let Some(value) = reply["target"].as_str().filter(|_| reply["opaque"].is_object()) else {
            return Ok(None);
        };
        // An operator's key may be about to sign this, so the sidecar's word is not enough.
        let is_meant = |it: &String| opaque::id_of(it) == value || it.eq_ignore_ascii_case(value);
        if *level == Level::Token && !readings.iter().any(is_meant) {
            return Err(anyhow!("the sidecar took the target for another token").into());
        }
        if reply["opaque"]["active"] == false {
            if self.token.is_some() {
                return Err(usage(
                    "that is no token that capgate can read, or that its issuer calls active",
                ));
            }
            note(
                "That is not an active opaque token, so it is taken for an id and stored as a hash.",
            );
        }
        if reply["opaque"]["active"].is_null() && !opaque::is_id(&text.trim().to_ascii_lowercase())
        {
            note(
                "warning: no opaque issuer could say whether that is a token, so exactly this text is revoked",
            );
        }
        Ok(Some(Target { value: value.to_owned(), token: None }))
    }

    fn target(&self, text: &str) -> Result<Target, Failure> {
        if self.exact {
            return Target::exact(self.level, text).map_err(Failure::Usage);
        }
        if self.token.is_some() {
            token::decode(&pasted::token_text(text)).map_err(super::bad_token)?;
        }
        if self.level == Level::Issuer && Path::new(text).is_file() {
            return Target::read(self.level, &public_key_in(text)?).map_err(Failure::Usage);
        }
        let target = Target::read(self.level, text).map_err(Failure::Usage)?;
        if target.token.is_none()
            && target
                .value
                .trim_start()
                .strip_prefix('{')
                .is_some_and(|rest| rest.trim_start().starts_with('"'))
        {
            return Err(usage(
                "the target looks like JSON; give the token or its id, or add --exact if it is one id",
            ));
        }
        if target.token.is_none() && target.value.trim().contains(['\n', '\r']) {
            return Err(usage(
                "the target has several lines; give one at a time, or add --exact if it is one id",
            ));
        }
        Ok(target)
    }

    /// Often only a claim leaves this process, so the token is checked here, by the configuration's keys.
    /// Neither a broken configuration nor an unreachable issuer may stand in a revocation's way.
    async fn check_token(&self, target: &Target) -> Outcome {
        let Some(token) = &target.token else { return Ok(()) };
        let Ok(config) = self.port.file.load() else { return Ok(()) };
        if let Err(denial) = config.trust().verify(token.text.as_bytes(), |_| true, Moment::now()) {
            let fetches =
                config.proxy.key_sources.sources_to_ask(&denial).map(|source| source.fetch_once());
            _ = timeout(KEY_FETCH_TIMEOUT, join_all(fetches)).await;
        }
        // With --publish, --issuer picks the community and does not limit the revocation.
        let issuer = self.issuer.as_deref().filter(|_| self.publish.is_none());
        revoke_request::check_token(target, issuer, config.trust(), Moment::now())
            .map(drop)
            .map_err(Failure::Usage)
    }
}

/// The text to send, and whether to mark it `exact`.
fn for_admin_port(level: Level, Target { value, token }: &Target) -> (String, bool) {
    // A claim that is itself a whole token is accepted only inside the token that carries it.
    if let Some(token) = token
        && Target::exact(level, value).is_err()
    {
        return (token.text.clone(), false);
    }
    // An older sidecar refuses `exact`, so it is sent only where the target could be misread.
    let reads_the_same = Target::read(level, value).is_ok_and(|read| read.value == *value);
    let exact = !reads_the_same || value.trim() != value;
    (value.clone(), exact)
}

/// The text of the public key in a file that holds either half.
fn public_key_in(path: &str) -> Result<String, Failure> {
    let text = input::text(&format!("@{path}"))?;
    if key::hex_key(text.trim()).is_some() {
        return Err(usage(format!(
            "hex could be either half of a key; if {path} holds the public one, write @{path}"
        )));
    }
    if key::bare_key(text.trim()).is_some() && !key_files::is_named_private(Path::new(path)) {
        let key = key_files::one_public_key(path, Path::new("")).map_err(Failure::Usage)?;
        return Ok(key.node_id().to_string());
    }
    match key_files::any_private_key(Path::new(path)) {
        Ok((_, _, jwk)) => Ok(jwk.to_string()),
        Err(_) => Ok(text),
    }
}
