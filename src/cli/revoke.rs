use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use clap::Args;
use ed25519_dalek::SigningKey;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::admin_port::AdminPort;
use super::{Failure, Outcome, input, note, printable, usage};
use crate::feeds::event_log::{self, Page};
use crate::key;
use crate::key_files;
use crate::revocation::{Level, Proof, Reach, Target, event};
use crate::sidecar::admin::revoke_request::{self, RevokeRequest};
use crate::support::http_client::Remote;
use crate::support::time::Moment;
use crate::token::{self, hearthnet, pasted};

/// Short, because the token stays valid while its issuer's keys are awaited.
const KEY_FETCH_TIMEOUT: Duration = Duration::from_secs(1);

/// Revoke a token, subject, task, delegation chain or signing key, for good
#[derive(Args)]
#[command(after_help = "\
Examples:
  capgate revoke 01KTNXS4G0A7B2C9D4E6F8G1H3            by id
  capgate revoke @token.txt                            by the token's text
  capgate revoke --level issuer ed25519:JG9J...        all that a key signed
  capgate revoke --level issuer peer:ed25519:_ruX...   all of a peer community
  capgate revoke @token.txt --publish http://127.0.0.1:7080 --key issuer.key")]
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
        let target = self.target()?;
        self.check_token(&target).await?;
        if target.token.is_none() && !self.exact {
            input::warn_of_stray_characters(&target.value);
        }
        match (&self.publish, &self.key) {
            (Some(url), Some(key)) => self.publish(url, key, &target).await,
            _ => self.tell_sidecar(target).await,
        }
    }

    async fn tell_sidecar(self, target: Target) -> Outcome {
        let level = self.level;
        let shown = printable(&target.value);
        let reach = self.issuer.as_deref().map_or(Reach::All, |name| Reach::Issuer(name.into()));
        let key =
            self.key.as_deref().map(key_files::private_key).transpose().map_err(Failure::Usage)?;
        let proof = key.map(|key| Proof::sign(level, &target.value, &reach, &key));
        let (target, exact) = for_admin_port(level, target);
        let request =
            RevokeRequest { level, target, exact, issuer: self.issuer, reason: self.reason, proof };
        let reply = self.port.connect()?.post("/v1/revoke", &request).await?;
        let verb = if reply["new"] == false { "Already revoked:" } else { "Revoked" };
        let reach = request.issuer.map_or("all issuers".into(), |name| format!("issuer {name}"));
        say!("{verb} {} {shown} for {reach}.", level.name());
        if reply["audited"] == false {
            note("warning: the audit log is failing, and has no record of this yet");
        }
        Ok(())
    }

    fn target(&self) -> Result<Target, Failure> {
        let argument = self.token.as_ref().or(self.target.as_ref()).map_or("", String::as_str);
        if self.exact {
            return Target::exact(self.level, argument).map_err(Failure::Usage);
        }
        if argument.starts_with("--") && !pasted::may_hold_token(argument) {
            return Err(usage(format!("unknown option {argument}; see `capgate revoke --help`")));
        }
        let is_file = Path::new(argument).is_file();
        let text = match self.level {
            Level::Token if is_file => return Err(input::missing_at_sign(argument)),
            _ if input::names_token_file(argument) => return Err(input::missing_at_sign(argument)),
            _ => input::text(argument)?,
        };
        if self.token.is_some() {
            token::decode(&pasted::token_text(&text)).map_err(super::bad_token)?;
        }
        if self.level == Level::Issuer && Path::new(&text).is_file() {
            return Target::read(self.level, &public_key_in(&text)?).map_err(Failure::Usage);
        }
        let target = Target::read(self.level, &text).map_err(Failure::Usage)?;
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

    /// As a rule only the id leaves this process, so the token is checked here, by the configuration's keys.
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
            .map_err(Failure::Usage)
    }

    async fn publish(&self, url: &str, key_file: &Path, target: &Target) -> Outcome {
        let key = key_files::private_key(key_file).map_err(Failure::Usage)?;
        let node = Remote::new(url, self.ca_file.as_deref()).map_err(Failure::Usage)?;
        let value = target.value.as_str();
        let (event_type, field, named) = match (self.level, value.strip_prefix(token::peer::PREFIX))
        {
            (Level::Token, _) => (event::TOKEN_REVOKED, "token_id", value),
            (Level::Issuer, Some(peer)) => (event::PEER_REMOVED, "peer_community_id", peer),
            (Level::Agent | Level::Issuer, _) => (event::MEMBER_REVOKED, "target_node_id", value),
            (Level::Task | Level::Chain, _) => {
                return Err(usage("a HearthNet log can revoke only tokens, members and peers"));
            }
        };
        let payload = json!({field: named, "reason": self.reason});
        append(&node, &self.community()?, event_type, &payload, &key).await?;
        say!(
            "Published the revocation of {} {}. Subscribers apply it if this key may revoke it.",
            self.level.name(),
            printable(value)
        );
        if let Some(token) = &target.token
            && token.format.name != hearthnet::FORMAT.name
        {
            note(format_args!(
                "warning: an event log is for HearthNet tokens, so this {} token may stay valid; \
                 revoke it at a sidecar too, without --publish",
                token.format.name
            ));
        }
        Ok(())
    }

    fn community(&self) -> Result<String, Failure> {
        if let Some(id) = &self.community {
            return Ok(id.clone());
        }
        self.port.file.community(self.issuer.as_deref())
    }
}

/// The text to send, and whether to mark it `exact`.
fn for_admin_port(level: Level, Target { value, token }: Target) -> (String, bool) {
    // A claim that is itself a whole token is accepted only inside the token that carries it.
    if let Some(token) = token
        && Target::exact(level, &value).is_err()
    {
        return (token.text, false);
    }
    // An older sidecar refuses `exact`, so it is sent only where the target could be misread.
    let reads_the_same = Target::read(level, &value).is_ok_and(|read| read.value == value);
    let exact = !reads_the_same || value.trim() != value;
    (value, exact)
}

/// The text of the public key in a file that holds either half.
fn public_key_in(path: &str) -> Result<String, Failure> {
    let text = input::text(&format!("@{path}"))?;
    if key::hex_key(text.trim()).is_some() {
        return Err(usage(format!(
            "hex could be either half of a key; if {path} holds the public one, write @{path}"
        )));
    }
    match key_files::any_private_key(Path::new(path)) {
        Ok((_, _, jwk)) => Ok(jwk.to_string()),
        Err(_) => Ok(text),
    }
}

/// Signs an event as the newest of a node's log, and hands it to the node.
pub(super) async fn append(
    node: &Remote,
    community: &str,
    event_type: &str,
    payload: &Value,
    key: &SigningKey,
) -> anyhow::Result<()> {
    // Past any real log's end, so that no events come back, yet exact in every JSON parser.
    const BEYOND_THE_END: i64 = 1 << 52;
    let sync = async |events: &[Value]| {
        let reply = event_log::sync(node, community, events, BEYOND_THE_END).await;
        reply.with_context(|| format!("cannot sync with {}", node.url()))
    };
    let head = Page::read(&sync(&[]).await?)?.new_head.as_i64().unwrap_or(0);
    let reply =
        sync(&[event::sign(event_type, payload, community, head.saturating_add(1), key)?]).await?;
    if let Some(rejection) = Page::read(&reply)?.rejected_reasons.get(0) {
        bail!(
            "the node refused the event ({}); revoke at a sidecar instead, without --publish",
            printable(rejection["reason"].as_str().unwrap_or("no reason given"))
        );
    }
    Ok(())
}
