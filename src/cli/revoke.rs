use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use clap::Args;
use ed25519_dalek::SigningKey;
use serde_json::{Value, json};

use super::admin_port::AdminPort;
use super::{Failure, Outcome, argument_text, printable, usage};
use crate::admin::order::{self, Order};
use crate::fetch::Remote;
use crate::key;
use crate::revocation::feed::{self, Page};
use crate::revocation::{Level, Proof, Reach, event};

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
        let target = self.target()?;
        let (level, shown) = (self.level, printable(&target));
        if let (Some(url), Some(key)) = (&self.publish, &self.key) {
            self.publish(url, key, &target).await?;
            say!(
                "Published the revocation of {} {shown}. Subscribers apply it if this key may revoke it.",
                level.name()
            );
            return Ok(());
        }
        let reach = self.issuer.as_deref().map_or(Reach::All, |name| Reach::Issuer(name.into()));
        let key =
            self.key.as_deref().map(key::file::private_key).transpose().map_err(Failure::Usage)?;
        let proof = key.map(|key| Proof::sign(level, &target, &reach, &key));
        let order = Order { level, target, issuer: self.issuer, reason: self.reason, proof };
        let reply = self.port.connect()?.post("/v1/revoke", &order).await?;
        let verb = if reply["new"] == false { "Already revoked:" } else { "Revoked" };
        let reach = order.issuer.map_or("all issuers".into(), |name| format!("issuer {name}"));
        say!("{verb} {} {shown} for {reach}.", level.name());
        if reply["audited"] == false {
            super::note("warning: the audit log is failing, and has no record of this yet");
        }
        Ok(())
    }

    fn target(&self) -> Result<String, Failure> {
        let argument = self.token.as_ref().or(self.target.as_ref()).map_or("", String::as_str);
        if argument.starts_with("--") {
            return Err(usage(format!("unknown option {argument}; see `capgate revoke --help`")));
        }
        let text = argument_text(argument)?;
        if self.token.is_some() {
            crate::token::decode(&text).map_err(super::bad_token)?;
        }
        if self.level == Level::Issuer && Path::new(&text).is_file() {
            if key::hex_key(&argument_text(&format!("@{text}"))?).is_some() {
                return Err(usage(format!(
                    "hex could be either half of a key; if {text} holds the public one, write @{text}"
                )));
            }
            let public = match key::file::any_private_key(Path::new(&text)) {
                Ok((_, _, jwk)) => jwk.to_string(),
                Err(_) => argument_text(&format!("@{text}"))?,
            };
            return order::target(self.level, &public).map_err(Failure::Usage);
        }
        if self.level == Level::Token
            && self.target.as_ref() == Some(&text)
            && Path::new(&text).is_file()
        {
            return Err(usage(format!(
                "{text} is a file; write @{text} to revoke the token in it"
            )));
        }
        order::target(self.level, &text).map_err(Failure::Usage)
    }

    async fn publish(&self, url: &str, key_file: &Path, target: &str) -> Outcome {
        let key = key::file::private_key(key_file).map_err(Failure::Usage)?;
        let node = Remote::new(url, self.ca_file.as_deref()).map_err(Failure::Usage)?;
        let (event_type, field, target) =
            match (self.level, target.strip_prefix(crate::token::peer::PREFIX)) {
                (Level::Token, _) => (event::TOKEN_REVOKED, "token_id", target),
                (Level::Issuer, Some(peer)) => (event::PEER_REMOVED, "peer_community_id", peer),
                (Level::Agent | Level::Issuer, _) => {
                    (event::MEMBER_REVOKED, "target_node_id", target)
                }
                (Level::Task | Level::Chain, _) => {
                    return Err(usage("a HearthNet log can revoke only tokens, members and peers"));
                }
            };
        let payload = json!({field: target, "reason": self.reason});
        Ok(append(&node, &self.community()?, event_type, &payload, &key).await?)
    }

    fn community(&self) -> Result<String, Failure> {
        if let Some(id) = &self.community {
            return Ok(id.clone());
        }
        self.port.file.community(self.issuer.as_deref())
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
        let reply = feed::sync(node, community, events, BEYOND_THE_END).await;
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
