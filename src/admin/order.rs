//! The body of `POST /v1/revoke`, and what it means.

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::denial::{Denial, quoted};
use crate::key::{self, jose};
use crate::revocation::{
    LONGEST_REASON, LONGEST_TARGET, Level, Operators, Proof, Reach, Revocation,
};
use crate::sidecar::Sidecar;
use crate::time::Moment;
use crate::token;

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Order {
    pub level: Level,
    pub target: String,
    pub issuer: Option<String>,
    pub reason: Option<String>,
    pub proof: Option<Proof>,
}

impl Order {
    pub(super) fn revocation(self, sidecar: &Sidecar, now: Moment) -> anyhow::Result<Revocation> {
        let config = sidecar.config();
        let reach = match self.issuer {
            None => Reach::All,
            Some(name) => {
                let issuer = config.trust.issuers().iter().find(|issuer| *issuer.name == name);
                let issuer =
                    issuer.with_context(|| format!("no issuer is named {}", quoted(&name)))?;
                Reach::Issuer(issuer.name.clone())
            }
        };
        let too_long = self.reason.as_ref().is_some_and(|reason| reason.len() > LONGEST_REASON);
        ensure!(!too_long, "the reason is longer than {LONGEST_REASON} bytes");
        let revocation = Revocation {
            level: self.level,
            target: target(self.level, &self.target)?,
            reach,
            reason: self.reason,
            source: "admin".into(),
            revoked_at: now,
            proof: self.proof,
        };
        sidecar
            .gossip
            .as_ref()
            .map_or(&Operators::default(), |gossip| gossip.operators())
            .check(&revocation)?;
        ensure!(revocation.is_within_bounds(), "the proof is too long");
        Ok(revocation)
    }
}

/// A target in the spelling that tokens are compared with. A whole token stands for its own id,
/// subject, task or delegator, and so is never stored.
pub fn target(level: Level, text: &str) -> anyhow::Result<String> {
    // As `jq` prints a token without -r.
    let unquoted = text.trim().trim_matches(['"', '\'']);
    let text = if token::decode(unquoted).is_ok() { unquoted } else { text.trim() };
    let target = match token::decode(text) {
        Ok((_, claims)) => match level {
            Level::Token => Some(claims.id),
            Level::Agent => Some(claims.subject),
            Level::Task => claims.task,
            Level::Chain => claims.chain_root,
            Level::Issuer => bail!("give the key to revoke, not a token"),
        }
        .with_context(|| format!("that token has no {}", level.name()))?,
        Err(why) if token::resembles_one(text) => {
            bail!("the target looks like a token, but {}", Denial::from(why).message)
        }
        Err(_) if level == Level::Issuer => match text.strip_prefix(token::peer::PREFIX) {
            Some(community) => token::peer::revocation_target(&signer(community)?),
            None => signer(text)?,
        },
        Err(_) => text.to_owned(),
    };
    ensure!(
        (1..=LONGEST_TARGET).contains(&target.len()),
        "the target must have 1 to {LONGEST_TARGET} bytes"
    );
    Ok(if level == Level::Agent { key::canonical(&target) } else { target })
}

fn signer(text: &str) -> anyhow::Result<String> {
    let thumbprint = text.strip_prefix(jose::THUMBPRINT_PREFIX).and_then(key::any_base64);
    if thumbprint.is_some_and(|bytes| bytes.len() == 32) {
        return Ok(text.to_owned());
    }
    const WANTED: &str =
        "at the issuer level the target is one public key: a node id, hex, PEM or JWK";
    match key::file::parse_public(text).context(WANTED)?.as_slice() {
        [key] => Ok(key.name.to_string()),
        _ => bail!(WANTED),
    }
}
