//! Opaque tokens, which say nothing themselves. Their issuer's answers (RFC 7662) stand in for a
//! signature, and are kept here. `key_sources` does the asking.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use sha2::{Digest, Sha256};

use super::iss::Iss;
use super::oauth::ClaimNames;
use super::{Claims, FORMATS, Format, Signed, Unproven, Verifier, jws, pasted, scope};
use crate::denial::Reason;
use crate::support::fingerprint::Fingerprint;
use crate::support::json::{self, Json, Object};
use crate::support::text::quoted_claim;
use crate::support::time::Moment;

const LONGEST: usize = 8 << 10;
const ID_PREFIX: &str = "sha256:";

/// The same for every issuer, since an id is a hash, and no issuer can choose one.
const SIGNER: &str = "opaque";

/// The memory for the answers about active tokens.
const ACTIVE_BYTES: u64 = 16 << 20;
const MOST_INACTIVE: usize = 16_384;

/// It is not among [`FORMATS`], because any text that is in no other format may be in this one.
pub static FORMAT: Format = Format {
    name: "opaque",
    recognises: has_shape,
    decode: |_| Err(Unproven::Malformed("only its issuer can read an opaque token")),
    covers: scope::covers_exactly,
    default_max_ttl: None,
    expiry_grace: Duration::ZERO,
    is_unmistakable: |_| false,
    may_hold_private_key: false,
    resumes_session: false,
};

/// False for a token of another format, even a damaged one, so that no provider is sent that.
pub fn has_shape(text: &str) -> bool {
    let is_json = |part: &str| {
        crate::key::any_base64(part).is_some_and(|bytes| json::parse_object(&bytes).is_ok())
    };
    // A JWT's claims stand between dots, whatever is around it. With a header and five parts it is
    // encrypted, and so opaque to us.
    let holds_jwt = || {
        let parts: Vec<_> = text.split('.').collect();
        match parts.as_slice() {
            [header, ..] if parts.len() != 5 && jws::has_shape(text) && is_json(header) => true,
            [_, between @ .., _] => between.iter().copied().any(is_json),
            _ => false,
        }
    };
    let unwrapped = || Some(pasted::token_text(text)).filter(|inner| inner != text);
    let is_of_other_format = |text: &str| {
        FORMATS.iter().any(|format| {
            (format.is_unmistakable)(text)
                || (format.recognises)(text) && (format.decode)(text).is_ok()
        })
    };
    (1..=LONGEST).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_graphic())
        && !holds_jwt()
        && !is_of_other_format(text)
        && !unwrapped().is_some_and(|inner| is_of_other_format(&inner))
}

/// What logs, budgets and revocations call the token with this text.
pub fn id_of(text: &str) -> String {
    format!("{ID_PREFIX}{}", hex::encode(Sha256::digest(text)))
}

pub fn is_id(text: &str) -> bool {
    text.strip_prefix(ID_PREFIX).is_some_and(|hex| hex.len() == 64 && hex::decode(hex).is_ok())
}

/// What an issuer has lately said of its tokens. Junk has a table of its own, so that it cannot
/// push out the tokens in use.
pub struct Answers {
    active: Cache<Fingerprint, (Bytes, Moment), BySize>,
    inactive: Cache<Fingerprint, Moment>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Fingerprint, (Bytes, Moment)> for BySize {
    fn weight(&self, _: &Fingerprint, (answer, _): &(Bytes, Moment)) -> u64 {
        const OVERHEAD: u64 = 200;
        answer.len() as u64 + OVERHEAD
    }
}

impl Default for Answers {
    fn default() -> Self {
        Self {
            active: Cache::with_weighter(MOST_INACTIVE, ACTIVE_BYTES, BySize),
            inactive: Cache::new(MOST_INACTIVE),
        }
    }
}

impl Answers {
    /// Keeps the issuer's reply until `until`, and returns whether it says that the token is active.
    pub fn note(&self, token: Fingerprint, reply: &[u8], until: Moment) -> anyhow::Result<bool> {
        let is_active = match json::parse_object(reply).as_ref().map(|it| it.exactly("active")) {
            Ok(Some(Json::Bool(is_active))) => *is_active,
            _ => anyhow::bail!("the reply is not a JSON object with `active` as true or false"),
        };
        if is_active {
            self.active.insert(token, (Bytes::copy_from_slice(reply), until));
            self.inactive.remove(&token);
        } else {
            self.inactive.insert(token, until);
            self.active.remove(&token);
        }
        Ok(is_active)
    }

    /// Whether the last answer, however old, was that the token is active.
    pub fn was_active(&self, token: Fingerprint) -> bool {
        self.active.contains_key(&token)
    }

    /// Takes over which tokens were active, but no answer, since the issuer may be another now.
    pub fn inherit(&self, old: &Self) {
        for (token, _) in old.active.iter() {
            self.active.insert(token, (Bytes::new(), Moment::from_seconds(0)));
        }
    }

    pub fn is_fresh(&self, token: Fingerprint, now: Moment) -> bool {
        let until = self.active.get(&token).map(|(_, until)| until);
        until.or_else(|| self.inactive.get(&token)).is_some_and(|until| now < until)
    }
}

pub struct Provider {
    /// An answer need not state `iss`. If it does, and this has names, it must be one of them.
    pub iss: Iss,
    pub prefix: String,
    /// The longer prefixes of other issuers, whose tokens are not ours to ask about.
    pub others: Vec<String>,
    pub names: ClaimNames,
    pub answers: Arc<Answers>,
}

impl Verifier for Provider {
    fn key_names(&self) -> Vec<Arc<str>> {
        Vec::new()
    }

    fn iss(&self) -> &[String] {
        &self.iss.0
    }

    fn has_prefix_of(&self, text: &str) -> bool {
        text.starts_with(&self.prefix) && !self.others.iter().any(|other| text.starts_with(other))
    }

    fn authenticate(&self, text: &str, now: Moment) -> Result<Signed, Unproven> {
        if !self.has_prefix_of(text) {
            return Err(Unproven::Foreign("the token is in no format that is trusted here".into()));
        }
        let token = Fingerprint::of(&[text]);
        if self.answers.inactive.get(&token).is_some_and(|until| now < until) {
            return Err(Reason::TokenInvalid
                .because("the issuer says that the token is not active")
                .into());
        }
        let fresh = self.answers.active.get(&token).filter(|(_, until)| now < *until);
        let (reply, until) = fresh.ok_or(Unproven::Unasked)?;
        let answer = json::parse_object(&reply);
        let claims = self.claims(text, answer.as_ref().unwrap_or(Object::EMPTY))?;
        Ok(Signed {
            payload: Some(reply.to_vec()),
            answered_until: Some(until),
            ..Signed::by(SIGNER.into(), claims)
        })
    }
}

impl Provider {
    fn claims(&self, text: &str, answer: &Object) -> Result<Claims, Unproven> {
        check_is_access_token(answer)?;
        let mut claims = self.names.read(answer)?;
        if let Some(iss) = &claims.issued_by
            && !self.iss.0.is_empty()
            && !self.iss.admits(iss, answer.exactly("tid").and_then(Json::as_text))
        {
            return Err(Unproven::OtherIss(claims.issued_by));
        }
        // Some providers give the token itself as its `jti`, or as its subject.
        let jti = std::mem::replace(&mut claims.id, id_of(text));
        claims.stated_id = Some(jti).filter(|jti| !jti.is_empty() && jti != text);
        if claims.subject.is_empty() {
            let mut names = ["username", "client_id"]
                .into_iter()
                .filter_map(|it| answer.exactly(it)?.as_text());
            claims.subject = names.find(|name| !name.is_empty()).unwrap_or_default().to_owned();
        }
        if claims.subject == text {
            claims.subject.clone_from(&claims.id);
        }
        Ok(claims)
    }
}

/// Refresh and ID tokens are active too. Providers name the kind in one of three members.
fn check_is_access_token(answer: &Object) -> Result<(), Unproven> {
    const ACCESS: [&str; 6] = ["bearer", "dpop", "access", "accesstoken", "atjwt", "jwt"];
    for member in ["token_type", "token_use", "typ"] {
        let Some(kind) = answer.exactly(member) else { continue };
        let kind = kind.as_text().unwrap_or_default();
        let name =
            kind.rsplit(':').next().unwrap_or(kind).replace(|c: char| !c.is_ascii_alphabetic(), "");
        if !ACCESS.contains(&name.to_ascii_lowercase().as_str()) {
            let denial = Reason::TokenInvalid.because("the token is not an access token");
            return Err(denial
                .with_mismatch(format!("its {member} is {}", quoted_claim(kind)))
                .into());
        }
    }
    Ok(())
}
