//! Bearer tokens: checking the one that a caller presents, and handing out a new one.

use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use http::header::AUTHORIZATION;
use serde_json::{Value, json};
use sha2::Sha256;

use crate::authority::common::claims::ADMIN;
use crate::authority::common::context::RequestContext;
use crate::authority::common::history::Entry;
use crate::authority::common::problem::Problem;
use crate::authority::common::revocations::may_reach_agent;
use crate::config::authority::OWN_AUDIENCE;
use crate::denial::{Denial, Reason};
use crate::policy::credential::one_value;
use crate::revocation::Terms;
use crate::revocation::{Level, Reach};
use crate::token::{Claims, Grant, agentwrit};

/// A token of ours that is in date and not revoked.
pub struct Bearer {
    pub grant: Grant,
    pub text: String,
    pub payload: Value,
    /// True for the session token of the admin or an app, and false for an agent's token.
    pub is_session: bool,
}

impl Bearer {
    pub fn claims(&self) -> &Claims {
        self.grant.claims()
    }

    pub fn app_id(&self) -> Option<&str> {
        self.claims().subject.strip_prefix("app:").filter(|_| self.is_session)
    }
}

impl RequestContext {
    pub fn mac(&self, purpose: &str, bytes: &[u8]) -> Vec<u8> {
        let mac = Hmac::<Sha256>::new_from_slice(&self.authority.secret);
        mac.map(|mac| {
            mac.chain_update(purpose).chain_update(bytes).finalize().into_bytes().to_vec()
        })
        .unwrap_or_default()
    }

    /// The `sid` of the admin's tokens. It is derived from the admin secret, so changing the secret
    /// ends the sessions opened with it.
    pub(super) fn admin_session(&self) -> String {
        hex::encode(self.mac("admin session", self.settings().admin_secret.hash()))
    }

    pub fn token_response(&self, token: String, claims: &Claims) -> Value {
        let expires_in = claims.expires_at.map(|end| end.since(self.now).as_secs());
        json!({"access_token": token, "expires_in": expires_in, "token_type": "Bearer"})
    }

    /// Reads a lifetime that a caller gave in seconds. Absent or zero means `usual`, and the result
    /// is capped at `max_ttl`.
    pub fn requested_ttl(
        &self,
        name: &str,
        stated: Option<i64>,
        usual: Duration,
    ) -> Result<Duration, Problem> {
        let seconds = u64::try_from(stated.unwrap_or(0))
            .map_err(|_| Problem::invalid(format!("`{name}` is negative")))?;
        Ok(if seconds == 0 { usual } else { Duration::from_secs(seconds) }
            .min(self.settings().max_ttl))
    }

    pub fn verify(&self, text: &str) -> Result<Bearer, Denial> {
        let payload = agentwrit::payload(text).filter(|_| agentwrit::FORMAT.fits(text));
        let payload =
            payload.ok_or_else(|| Reason::TokenMalformed.because("the token is not a JWT"))?;
        let is_session = payload["aud"][0] == OWN_AUDIENCE;
        let issuer =
            if is_session { &self.config.session_issuer } else { &self.config.agent_issuer };
        let grant = issuer.verify(text, self.now)?;
        let bearer = Bearer { grant, text: text.to_owned(), payload, is_session };
        self.check_still_valid(&bearer).map(|()| bearer)
    }

    pub fn check_still_valid(&self, bearer: &Bearer) -> Result<(), Denial> {
        self.check_valid_except(bearer, |_, _| false)
    }

    /// As [`Self::check_still_valid`], without the revocations that `is_ignored` picks.
    pub fn check_valid_except(
        &self,
        Bearer { grant, payload, is_session, .. }: &Bearer,
        is_ignored: impl Fn(Level, &Reach) -> bool,
    ) -> Result<(), Denial> {
        let revoked = self.authority.service.revocations.set();
        let claims = grant.claims();
        // A sidecar admits a token for one more second. Here the clock that set the expiry also
        // checks it, so no allowance is needed.
        if claims.expires_at <= Some(self.now) {
            return Err(Reason::TokenExpired.because("the token has expired"));
        }
        if !self.config.keys(self.now).any(|key| key.node_id() == grant.signer()) {
            return Err(Reason::TokenInvalid.because("the token's key has been retired"));
        }
        if !is_session || claims.subject != ADMIN {
            let counts = |level, Terms { reach, .. }: &Terms| {
                may_reach_agent(reach, grant) && !is_ignored(level, reach)
            };
            revoked.check_counting(grant, self.now, counts)?;
            revoked.check_not_forgotten(grant)?;
            return revoked.check_not_stale();
        }
        // The admin's session is not checked by subject. Another issuer's "admin" may have been
        // revoked across the fleet, and that would lock ours out for good.
        let is_ended = [(Level::Token, &*claims.id), (Level::Issuer, grant.signer())].iter().any(
            |(level, target)| {
                let covers = |terms: &Terms| {
                    !is_ignored(*level, &terms.reach) && terms.conditions.covers(grant, self.now)
                };
                revoked.find(*level, target, covers).is_some()
            },
        );
        revoked.check_not_forgotten(grant)?;
        if is_ended || payload["sid"] != self.admin_session() {
            Err(Reason::TokenRevoked.because("the token has been revoked"))
        } else {
            Ok(())
        }
    }

    pub async fn bearer(&self) -> Result<Bearer, Problem> {
        let verify = || match one_value(&self.head.headers, &AUTHORIZATION)?
            .and_then(crate::support::headers::bearer)
        {
            Some(token) => self.verify(token),
            None => Err(Reason::TokenMissing.because("send a token as Authorization: Bearer")),
        };
        match verify() {
            Ok(bearer) => Ok(bearer),
            Err(denial) => {
                let kind = if denial.reason == Reason::TokenRevoked {
                    "token_revoked_access"
                } else {
                    "token_auth_failed"
                };
                Err(self.refused(Entry::new(kind, ""), denial.into()).await)
            }
        }
    }

    /// Requires a session of the admin or an app that has `scope`. An agent's token is refused,
    /// whatever its scopes are called.
    pub async fn session(&self, scope: &str) -> Result<Bearer, Problem> {
        let bearer = self.bearer().await?;
        if bearer.is_session && bearer.claims().scopes.iter().any(|granted| granted == scope) {
            return Ok(bearer);
        }
        let problem = Problem::forbidden(
            "insufficient_scope",
            format!("this needs a sign-in with the scope {scope}"),
        );
        Err(self.refused(Entry::new("scope_violation", "").about(bearer.claims()), problem).await)
    }
}
