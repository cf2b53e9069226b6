//! From the text that an operator gives to the target that tokens are compared with.

use anyhow::{Context, bail, ensure};

use super::{LONGEST_TARGET, Level};
use crate::denial::Denial;
use crate::key::{self, jose};
use crate::support::time::Moment;
use crate::token::pasted::{self, Pasted, Token};
use crate::token::{Claims, peer};

const EXACT_REMEDY: &str =
    "if it really is an id or a name, add --exact (on the admin port, \"exact\": true)";

pub const WRONG_SIGNATURE: &str = "the target looks like a token, but its signature is wrong, so it \
    may be damaged; copy it again, or give the id or subject that `capgate token inspect` shows";

pub struct Target {
    /// What is stored, and compared with a token's claim or key.
    pub value: String,
    /// The token that the value was taken from, if one was given.
    pub token: Option<Box<Token>>,
}

impl Target {
    /// A whole token stands for its own id, subject, task or delegator, and so is never stored.
    /// Other text loses only the line ends around it, since white space can be part of a signed claim.
    pub fn read(level: Level, text: &str) -> anyhow::Result<Self> {
        if level == Level::Issuer {
            return Self::of_claim(level, text);
        }
        match pasted::read(text) {
            Pasted::Token(token) => {
                let target = Self::of_token(level, &token.claims)?;
                Ok(Self { token: Some(token), ..target })
            }
            Pasted::Damaged(why) => bail!(
                "the target looks like a token, but {}; give one whole token and nothing else, \
                 or {EXACT_REMEDY}",
                Denial::from(why).message
            ),
            Pasted::Other => {
                check_is_one_name(text)?;
                Self::of_claim(level, text.trim_matches(['\r', '\n']))
            }
        }
    }

    pub fn of_token(level: Level, claims: &Claims) -> anyhow::Result<Self> {
        Self::of_claim(level, claim(level, claims)?)
    }

    pub fn given(level: Level, text: &str, is_exact: bool) -> anyhow::Result<Self> {
        if is_exact { Self::exact(level, text) } else { Self::read(level, text) }
    }

    /// Takes the text for a claim's value, unless it is a whole token, which would stay valid.
    pub fn exact(level: Level, text: &str) -> anyhow::Result<Self> {
        ensure!(
            level == Level::Issuer || !matches!(pasted::read(text), Pasted::Token(_)),
            "the target is a whole token, which would be stored and stay valid; leave out --exact \
             (on the admin port, \"exact\"). If it is another token's claim, give that token"
        );
        // A community's id need not be a key, but a text that is none is usually a slip.
        let is_peer = |id: &str| (1..=200).contains(&id.len()) && !pasted::may_hold_token(id);
        let as_written = |error| match text.strip_prefix(peer::PREFIX).is_some_and(is_peer) {
            true if level == Level::Issuer => Ok(Self { value: text.to_owned(), token: None }),
            _ => Err(error),
        };
        Self::of_claim(level, text).or_else(as_written)
    }

    pub fn check_issue_time(&self, issued_before: Option<i64>) -> anyhow::Result<()> {
        check_issued_before(self.token.as_ref().and_then(|it| it.claims.issued_at), issued_before)
    }

    fn of_claim(level: Level, text: &str) -> anyhow::Result<Self> {
        let value = match level {
            Level::Issuer => key_or_peer(text.trim())?,
            Level::Agent => key::canonical(text),
            Level::Token | Level::Task | Level::Chain | Level::Session => text.to_owned(),
        };
        ensure!(
            (1..=LONGEST_TARGET).contains(&value.len()),
            "the target must have 1 to {LONGEST_TARGET} bytes"
        );
        Ok(Self { value, token: None })
    }
}

/// Refuses a time that would spare the very token that was given.
pub fn check_issued_before(issued_at: Option<Moment>, before: Option<i64>) -> anyhow::Result<()> {
    if let Some((issued_at, before)) = issued_at.zip(before) {
        ensure!(
            issued_at.seconds() < before,
            "that token was issued at {issued_at}, so it would stay valid; give a later time"
        );
    }
    Ok(())
}

fn claim(level: Level, claims: &Claims) -> anyhow::Result<&str> {
    match level {
        Level::Token => Ok(&claims.id),
        Level::Agent if claims.bearer => bail!(
            "that is a bearer token: its subject is its signer, so this would stop all that the \
             signer issues. Revoke the token itself with --level token, or the signer's key with \
             --level issuer"
        ),
        Level::Agent if claims.subject.is_empty() => bail!("that token has no subject"),
        Level::Agent => Ok(&claims.subject),
        Level::Session => claims.session.as_deref().context("that token has no session (sid)"),
        Level::Task => claims.task.as_deref().context("that token has no task"),
        Level::Chain => claims.chain_root.as_deref().context(
            "that token has no chain; to end what was delegated from it, give its subject",
        ),
        Level::Issuer => bail!("give the key to revoke, not a token"),
    }
}

/// Refuses the slips that would be stored as a name that no token has.
fn check_is_one_name(text: &str) -> anyhow::Result<()> {
    let trimmed = text.trim_matches(|c: char| c.is_whitespace() || pasted::is_invisible(c));
    ensure!(!trimmed.is_empty(), "the target is blank");
    let start = text.trim_start().trim_start_matches(pasted::is_quotation_mark).to_lowercase();
    let header_starts = ["bearer ", "agentid ", "authorization:", "x-hearthnet-token:"];
    ensure!(
        !header_starts.iter().any(|header| start.starts_with(header)),
        "the target looks like a token, but is in no format that capgate knows; {EXACT_REMEDY}"
    );
    Ok(())
}

fn key_or_peer(text: &str) -> anyhow::Result<String> {
    let name = match text.strip_prefix(peer::PREFIX) {
        Some(community) => key_name(community).map(|name| peer::revocation_target(&name)),
        None => key_name(text),
    };
    // A key's own text resembles a token's, so this is asked only of what is no key.
    let is_key_file = text.starts_with('{') || text.contains("-----BEGIN");
    if name.is_err() && !is_key_file && pasted::may_hold_token(text) {
        bail!("give the key to revoke, not a token");
    }
    name
}

fn key_name(text: &str) -> anyhow::Result<String> {
    let thumbprint = text.strip_prefix(jose::THUMBPRINT_PREFIX).and_then(key::any_base64);
    if thumbprint.is_some_and(|bytes| bytes.len() == 32) {
        return Ok(text.to_owned());
    }
    const WANTED: &str =
        "at the issuer level the target is one public key: a node id, hex, PEM or JWK";
    match key::encoding::parse_public(text).context(WANTED)?.as_slice() {
        [key] => Ok(key.name.to_string()),
        _ => bail!(WANTED),
    }
}
