//! Tokens: text to a verified [`Grant`]. One file a format. No I/O; the time is an argument.

pub mod agentid;
pub mod agentwrit;
pub mod claim;
pub mod condition;
pub mod continuity;
mod fragment;
mod grant;
pub mod hearthnet;
pub mod iss;
pub mod joy;
pub mod jws;
pub mod jwt;
mod key_validity;
pub mod keyring;
pub mod oauth;
pub mod opaque;
pub mod pasted;
pub mod peer;
mod purpose;
pub mod roster;
pub mod scope;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

pub use self::grant::{Grant, Issuer, MemberCalls, OAuth, SECRET_SIGNER_PREFIX};
pub use self::key_validity::KeyValidity;
use self::scope::Needed;
use crate::denial::{Denial, Reason};
use crate::support::time::Moment;

/// The formats, in the order in which they are tried. The least distinctive shapes come last.
pub static FORMATS: &[&Format] = &[
    &hearthnet::FORMAT,
    &joy::FORMAT,
    &agentid::FORMAT,
    &jwt::FORMAT,
    &agentwrit::FORMAT,
    &continuity::FORMAT,
];

/// Nothing longer is parsed.
const LONGEST_TOKEN: usize = 64 << 10;

/// Everything that differs between formats once a token is decoded.
pub struct Format {
    pub name: &'static str,
    /// Whether a text has this format's outward shape.
    pub recognises: fn(&str) -> bool,
    pub decode: fn(&str) -> Result<Claims, Unproven>,
    /// Whether one granted scope covers a needed one.
    pub covers: fn(&str, &Needed) -> bool,
    pub default_max_ttl: Option<Duration>,
    /// How long after its stated expiry a token is first refused.
    pub expiry_grace: Duration,
    /// Whether a text is of this format and so cannot be some service's own credential.
    pub is_unmistakable: fn(&str) -> bool,
    /// Such tokens are never forwarded, whatever `forward_token` says.
    pub may_hold_private_key: bool,
    /// The token only reopens a session, so it counts only on routes that name its issuer.
    pub resumes_session: bool,
}

/// What a token says, in the terms that all formats share. The claims may not be verified yet.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Claims {
    #[serde(rename = "token_id")]
    pub id: String,
    /// The effective caller.
    pub subject: String,
    /// The token names no holder, so its issuer stands as the subject.
    pub bearer: bool,
    /// Who the token says issued it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issued_by: Option<String>,
    pub audiences: Vec<String>,
    pub issued_at: Option<Moment>,
    pub not_before: Option<Moment>,
    pub expires_at: Option<Moment>,
    pub scopes: Vec<String>,
    /// Parameter name to the values that it may take.
    #[serde(rename = "params_constraints", skip_serializing_if = "BTreeMap::is_empty")]
    pub constraints: BTreeMap<String, Vec<String>>,
    #[serde(rename = "rate_limit_per_minute")]
    pub per_minute: Option<u64>,
    #[serde(rename = "max_calls_total")]
    pub total: Option<u64>,
    #[serde(rename = "task_id", skip_serializing_if = "Option::is_none")]
    pub task: Option<String>,
    /// The login session.
    #[serde(rename = "sid", skip_serializing_if = "Option::is_none")]
    pub session: Option<String>,
    /// Who delegated first, for a token that was delegated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub chain_root: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub holds_private_key: bool,
    /// The token has `cnf` (RFC 7800), so it is meant only for whoever proves to hold a key.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub key_bound: bool,
    /// What that proof must be for. `None` if it is of a kind that cannot be checked here.
    #[serde(skip)]
    pub binding: Option<Box<Binding>>,
    /// The `jti` that its issuer gives an opaque token.
    #[serde(rename = "jti", skip_serializing_if = "Option::is_none")]
    pub stated_id: Option<String>,
    /// A provider's security events may name a user by this.
    #[serde(skip)]
    pub email: Option<String>,
}

/// Each is a SHA-256 thumbprint in base64url.
#[derive(Clone, Debug, PartialEq)]
pub struct Binding {
    /// Of the key that signs DPoP proofs.
    pub key: Option<String>,
    pub certificate: Option<String>,
}

/// Claims under a good signature, and the canonical name of the trusted key that made it.
pub struct Signed {
    pub claims: Claims,
    pub signer: Arc<str>,
    /// A second key that had to sign.
    pub cosigner: Option<Arc<str>>,
    /// Set if trust in the key can end while the configuration stays the same.
    pub key_validity: Option<KeyValidity>,
    /// A cap on the token's life that comes with the key.
    pub longest_life: Option<Duration>,
    /// The JSON object that was signed, in a format that has one.
    pub payload: Option<Vec<u8>>,
    /// For an opaque token: when its issuer must be asked again.
    pub answered_until: Option<Moment>,
}

impl Signed {
    pub fn by(signer: Arc<str>, claims: Claims) -> Self {
        Self {
            claims,
            signer,
            cosigner: None,
            key_validity: None,
            longest_life: None,
            payload: None,
            answered_until: None,
        }
    }
}

/// The keys of one configured issuer, and its format's way of checking a token against them.
pub trait Verifier: Send + Sync {
    fn authenticate(&self, text: &str, now: Moment) -> Result<Signed, Unproven>;

    /// The names of the public keys that count at present.
    fn key_names(&self) -> Vec<Arc<str>>;

    /// The `iss` that its tokens must have, in a format where that is configured.
    fn iss(&self) -> &[String] {
        &[]
    }

    /// Whether a token with this `iss` is sure to be [`Unproven::Foreign`].
    fn disowns(&self, _iss: &str) -> bool {
        false
    }

    /// Whether this text starts as the issuer's opaque tokens do.
    fn has_prefix_of(&self, _text: &str) -> bool {
        false
    }

    /// Vouches for a member of the issuer's community, who has signed a call and shows no token.
    fn vouch_for(&self, _member: &str, _claims: Claims) -> Option<Result<Signed, Unproven>> {
        None
    }

    /// How this key is affiliated with the issuer's community, if the issuer has one.
    fn affiliation(&self, _signer: &str) -> Option<roster::Affiliation> {
        None
    }
}

/// Why one issuer does not admit a token.
#[derive(Debug)]
pub enum Unproven {
    /// The token may well be another issuer's.
    Foreign(Cow<'static, str>),
    /// As `Foreign`, because of the `iss` that it has or lacks.
    OtherIss(Option<String>),
    /// As `Foreign`, because of its kid or algorithm. Only the operator is told what is trusted.
    OtherKey {
        why: String,
        trusted: String,
    },
    /// As `Foreign`, but at a gateway to other communities: the signer's community is not a peer.
    Unfederated,
    /// Static text only: a parser's own message could quote the token.
    Malformed(&'static str),
    Forged,
    /// The issuer may have published the key since its keys were last fetched.
    UnknownKey {
        source_is_down: bool,
        /// For the operator: the token's kid, and the known ones.
        mismatch: String,
    },
    Refused(Denial),
    /// The issuer of an opaque token has not been asked about it lately.
    Unasked,
}

impl Unproven {
    /// When several issuers refuse a token, the one that got furthest explains why.
    pub fn progress(&self) -> u8 {
        match self {
            Self::Foreign(_) | Self::OtherIss(_) | Self::OtherKey { .. } => 0,
            Self::Unfederated => 1,
            Self::Malformed(_) => 2,
            Self::Forged => 3,
            Self::UnknownKey { .. } => 4,
            Self::Refused(denial) if denial.reason == Reason::TokenAudienceMismatch => 5,
            Self::Refused(_) => 6,
            Self::Unasked => 7,
        }
    }
}

impl From<Denial> for Unproven {
    fn from(denial: Denial) -> Self {
        Self::Refused(denial)
    }
}

pub const OTHER_ISS: &str = "the token's iss is not a trusted issuer";

impl From<Unproven> for Denial {
    fn from(unproven: Unproven) -> Self {
        match unproven {
            Unproven::Foreign(why) => Reason::TokenInvalid.because(why),
            Unproven::OtherKey { why, trusted } => {
                Reason::TokenInvalid.because(why).with_mismatch(trusted)
            }
            Unproven::OtherIss(_) => Reason::TokenInvalid.because(OTHER_ISS),
            Unproven::Unasked => {
                Reason::Unavailable.because("the token's issuer could not be asked")
            }
            Unproven::Unfederated => Reason::NotFederated
                .because("the token's signer is in neither this community nor a peer"),
            Unproven::Malformed(why) => Reason::TokenMalformed.because(why),
            Unproven::Forged => Reason::TokenSignatureBad.because("the token's signature is wrong"),
            Unproven::UnknownKey { source_is_down: true, .. } => {
                Reason::Unavailable.because("the issuer's keys could not be fetched")
            }
            Unproven::UnknownKey { mismatch, .. } => Reason::TokenInvalid
                .because("the issuer has published no key with the token's kid")
                .with_mismatch(mismatch),
            Unproven::Refused(denial) => denial,
        }
    }
}

impl Format {
    pub fn named(name: &str) -> Option<&'static Self> {
        FORMATS.iter().copied().find(|format| format.name == name)
    }

    pub fn fits(&self, text: &str) -> bool {
        text.len() <= LONGEST_TOKEN && (self.recognises)(text)
    }
}

/// Reads a token of any format without checking its signature.
pub fn decode(text: &str) -> Result<(&'static Format, Claims), Unproven> {
    if text.len() > LONGEST_TOKEN {
        return Err(Unproven::Malformed("the token is longer than 64 KiB"));
    }
    let format = FORMATS.iter().find(|format| format.fits(text));
    let format =
        format.ok_or(Unproven::Malformed("the token is in no format that capgate knows"))?;
    let format = if agentwrit::is_likely(text) { &agentwrit::FORMAT } else { format };
    Ok((format, (format.decode)(text)?))
}
