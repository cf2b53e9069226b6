//! A provider's signed word that a session or a user's tokens have ended: an OpenID back-channel
//! logout, or a CAEP event.

use std::sync::Arc;
use std::time::Duration;

use super::conditions::Conditions;
use super::level::Level;
use super::reach::Reach;
use crate::denial::{Denial, Reason};
use crate::support::json::{Json, Object};
use crate::support::text::{listed, quoted_claim};
use crate::support::time::Moment;
use crate::token::claim::Scalar;
use crate::token::jws::{self, Header, Jws};
use crate::token::keyring::KidRule;
use crate::token::{Claims, Issuer, OTHER_ISS, Unproven, oauth};

const LOGOUT: &str = "http://schemas.openid.net/event/backchannel-logout";
const SESSION_REVOKED: &str = "https://schemas.openid.net/secevent/caep/event-type/session-revoked";
const CREDENTIAL_CHANGE: &str =
    "https://schemas.openid.net/secevent/caep/event-type/credential-change";

const FRESH_FOR: Duration = Duration::from_mins(5);

/// How far ahead of ours the provider's clock may be, besides `clock_skew`.
const CLOCK_LEAD: Duration = Duration::from_secs(30);

const LONGEST_NAME: usize = 250;
const MOST_TARGETS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Logout,
    SecurityEvent,
}

/// Its signature has not been checked.
pub struct Event<'a> {
    pub text: &'a str,
    header: Header,
    pub kind: Kind,
    pub iss: String,
    audiences: Vec<String>,
    issued_at: Moment,
    expires_at: Option<Moment>,
    /// What it ends. Empty for an event of a type that ends nothing.
    pub targets: Vec<(Level, String)>,
}

/// The session of a token that names none. A provider's access tokens may lack the `sid` that its
/// logouts have, and any session of their subject could be theirs.
pub(super) fn unnamed_session_of(subject: &str) -> String {
    format!("of {subject}")
}

pub(super) fn user_with_email(email: &str) -> String {
    format!("mailto:{}", email.to_lowercase())
}

fn refused(why: &'static str) -> Denial {
    Reason::BadRequest.because(why)
}

impl<'a> Event<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Denial> {
        let jws = Jws::split(text)?;
        let (header, payload) = jws.read()?;
        let Some(Json::Object(events)) = payload.exactly("events") else {
            return Err(refused("the token has no events, so it is no logout or security event"));
        };
        let (kind, typ) = match events.exactly(LOGOUT) {
            Some(Json::Object(_)) => (Kind::Logout, "logout+jwt"),
            _ => (Kind::SecurityEvent, "secevent+jwt"),
        };
        // An ID token has a nonce, and an access token may have its own typ.
        if header.typ.as_deref().is_some_and(|it| it != "jwt" && it != typ)
            || payload.exactly("nonce").is_some()
        {
            return Err(refused("the token has a nonce, or the typ of another kind of token"));
        }
        let iss = jws::text(&payload, "iss")?.filter(|iss| iss.len() <= LONGEST_NAME);
        let iss = iss.ok_or_else(|| refused("the event needs an iss of at most 250 bytes"))?;
        let mut targets = match kind {
            Kind::Logout => logout_targets(&payload)?,
            Kind::SecurityEvent => event_targets(&payload, events, &iss)?,
        };
        targets.sort();
        targets.dedup();
        if targets.len() > MOST_TARGETS || targets.iter().any(|(_, it)| it.len() > 2 * LONGEST_NAME)
        {
            return Err(refused("the event names too many subjects, or one that is too long"));
        }
        Ok(Self {
            text,
            kind,
            iss,
            audiences: oauth::audiences(payload.exactly("aud"))?,
            issued_at: jws::time(&payload, "iat")?
                .ok_or_else(|| refused("the event has no iat"))?,
            expires_at: jws::time(&payload, "exp")?,
            targets,
            header,
        })
    }

    pub fn is_of(&self, issuer: &Issuer) -> bool {
        issuer.oauth.as_ref().is_some_and(|oauth| oauth.iss.may_admit(&self.iss))
    }

    /// Returns the name of the key that signed it.
    pub fn check_signature(&self, issuer: &Issuer) -> Result<Arc<str>, Denial> {
        let oauth = issuer.oauth.as_ref().filter(|_| self.is_of(issuer));
        let (oauth, keys) =
            oauth.and_then(|oauth| Some((oauth, oauth.keys.as_ref()?))).ok_or_else(|| {
                let ours = listed(issuer.verifier.iss().iter().map(|it| quoted_claim(it)));
                Reason::TokenInvalid
                    .because("the event's iss is not a trusted issuer")
                    .with_mismatch(format!(
                        "iss must be {ours}, and is {}",
                        quoted_claim(&self.iss)
                    ))
            })?;
        let rule = KidRule::AnyKeyWithoutOne { tenant: oauth.iss.tenant_in(&self.iss) };
        match keys.authenticate(Jws::split(self.text)?, &self.header, rule, Claims::default()) {
            Ok(signed) => Ok(signed.signer),
            Err(why @ Unproven::UnknownKey { .. }) => {
                Err(Denial::from(why).for_unknown_key_of(vec![issuer.name.clone()]))
            }
            Err(why) => Err(why.into()),
        }
    }

    /// Whether it is meant for us, and for now.
    pub fn check_delivery(
        &self,
        issuer: &Issuer,
        audience: &str,
        now: Moment,
    ) -> Result<(), Denial> {
        let clock_skew = issuer.clock_skew;
        if let Some(oauth) = &issuer.oauth
            && let Some(tenant) = oauth.iss.tenant_in(&self.iss)
        {
            for condition in oauth.conditions.iter().filter(|it| it.pointer.to_string() == "/tid") {
                if let Some(miss) = condition.miss(&[Scalar::Text(tenant.into())], |_| Ok(None))? {
                    return Err(Reason::TokenInvalid.because(OTHER_ISS).with_mismatch(miss));
                }
            }
        }
        if !self.audiences.iter().any(|named| named == audience) {
            let named = listed(self.audiences.iter().map(|it| quoted_claim(it)));
            return Err(Reason::TokenAudienceMismatch
                .because("the event is for another audience")
                .with_mismatch(format!(
                    "the audience must be {}, and is {named}",
                    quoted_claim(audience)
                )));
        }
        let end = self.expires_at.into_iter().fold(self.issued_at + FRESH_FOR, Moment::min);
        if end + clock_skew <= now {
            return Err(Reason::TokenExpired.because(format!("the event was good until {end}")));
        }
        if now + clock_skew + CLOCK_LEAD < self.issued_at {
            let why = format!("the event is dated {}", self.issued_at);
            return Err(Reason::TokenNotYetValid.because(why));
        }
        Ok(())
    }

    pub fn reach(&self) -> Reach {
        Reach::Provider(self.iss.as_str().into())
    }

    /// Tokens state whole seconds, so those issued in the event's own second are covered.
    pub fn issued_before(&self) -> i64 {
        self.issued_at.seconds().saturating_add(1)
    }

    /// `longest_life` is how long a token that it covers could still be admitted. The conditions
    /// follow from the event alone, so a replay of it adds nothing.
    pub fn conditions(&self, longest_life: Duration) -> Conditions {
        let issued_before = self.issued_before();
        let until =
            (Moment::from_seconds(issued_before) + longest_life).seconds().saturating_add(1);
        Conditions {
            issued_before: Some(issued_before),
            until: Some(until),
            ..Conditions::default()
        }
    }
}

fn filled(object: &Object, name: &str) -> Option<String> {
    Some(Scalar::of(object.exactly(name)?)?.to_string()).filter(|text| !text.is_empty())
}

fn logout_targets(payload: &Object) -> Result<Vec<(Level, String)>, Denial> {
    let subject = Subject {
        sessions: filled(payload, "sid").into_iter().collect(),
        users: filled(payload, "sub").into_iter().collect(),
        ..Subject::default()
    };
    subject.targets(true).ok_or_else(|| refused("the logout has neither sid nor sub"))
}

fn event_targets(
    payload: &Object,
    events: &Object,
    iss: &str,
) -> Result<Vec<(Level, String)>, Denial> {
    let mut targets = Vec::new();
    for (kind, ends_session) in [(SESSION_REVOKED, true), (CREDENTIAL_CHANGE, false)] {
        let Some(Json::Object(event)) = events.exactly(kind) else { continue };
        // Before the Shared Signals Framework 1.0, the subject stood inside the event.
        let mut subject = Subject::default();
        match payload.exactly("sub_id").or(event.exactly("subject")) {
            Some(Json::Object(named)) => subject.read(named, iss, ends_session),
            _ => subject.users.extend(filled(payload, "sub")),
        }
        targets.extend(subject.targets(ends_session).ok_or_else(|| {
            refused("the event names no user or session of its issuer as iss_sub, opaque or email")
        })?);
    }
    Ok(targets)
}

/// Whom an event is about (RFC 9493).
#[derive(Default)]
struct Subject {
    sessions: Vec<String>,
    users: Vec<String>,
    emails: Vec<String>,
    /// Ids that may be either a session's or a user's.
    either: Vec<String>,
}

impl Subject {
    fn read(&mut self, named: &Object, iss: &str, may_be_session: bool) {
        let member = |name| match named.exactly(name) {
            Some(Json::Object(member)) => Some(member),
            _ => None,
        };
        let id_of = |session| filled(session, "id").or_else(|| filled(session, "sub"));
        self.sessions.extend(member("session").and_then(id_of));
        match member("user") {
            Some(user) => self.read_user(user, iss, false),
            None => self.read_user(named, iss, may_be_session),
        }
    }

    fn read_user(&mut self, named: &Object, iss: &str, may_be_session: bool) {
        let is_ours = filled(named, "iss").is_none_or(|theirs| theirs == iss);
        self.users.extend(filled(named, "sub").filter(|_| is_ours));
        if may_be_session { &mut self.either } else { &mut self.users }.extend(filled(named, "id"));
        self.emails.extend(filled(named, "email"));
        if let Some(Json::List(aliases)) = named.exactly("identifiers") {
            for alias in aliases {
                if let Json::Object(alias) = alias {
                    self.read_user(alias, iss, may_be_session);
                }
            }
        }
    }

    /// `None` if it names nobody.
    fn targets(self, ends_session: bool) -> Option<Vec<(Level, String)>> {
        let Self { sessions, users, emails, either } = self;
        let names_user = !users.is_empty() || !emails.is_empty();
        let users = users.into_iter().chain(emails.clone());
        let by_email = emails.iter().map(|email| user_with_email(email));
        let mut targets: Vec<_> = if !sessions.is_empty() && (ends_session || !names_user) {
            let unnamed = users.chain(by_email).map(|user| unnamed_session_of(&user));
            sessions.into_iter().chain(unnamed).map(|session| (Level::Session, session)).collect()
        } else {
            let users = users.map(|user| crate::key::canonical(&user));
            users.chain(by_email).map(|user| (Level::Agent, user)).collect()
        };
        targets.extend(
            either.into_iter().flat_map(|id| [(Level::Session, id.clone()), (Level::Agent, id)]),
        );
        Some(targets).filter(|targets| !targets.is_empty())
    }
}
