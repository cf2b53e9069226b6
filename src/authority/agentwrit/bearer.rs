//! Bearer tokens: checking the one that a caller presents, and handing out a new one.

use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use http::header::AUTHORIZATION;
use serde_json::{Value, json};
use sha2::Sha256;

use super::apps::Sponsor;
use crate::authority::common::claims::ADMIN;
use crate::authority::common::context::RequestContext;
use crate::authority::common::history::Entry;
use crate::authority::common::problem::Problem;
use crate::authority::common::revocations::may_reach_agent;
use crate::config::authority::OWN_AUDIENCE;
use crate::denial::{Denial, Reason};
use crate::policy::credential::one_value;
use crate::revocation::{Level, Terms, targets};
use crate::token::{Claims, Grant, agentwrit};

const MAC_DIGITS: usize = 64;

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

    /// For a session token.
    pub fn sponsor(&self) -> Sponsor {
        let app_id = self.claims().subject.strip_prefix("app:").filter(|_| self.is_session);
        Sponsor { app_id: app_id.map(str::to_owned), session_issued_at: self.claims().issued_at }
    }

    /// The key under which this token's calls are rate-limited. A delegated token counts against
    /// the root of its chain: anyone can delegate to an agent, and must not use up that agent's
    /// quota.
    pub fn quota_key(&self) -> (&str, bool) {
        let root = self.claims().chain_root.as_deref();
        (root.unwrap_or(&self.claims().subject), root.is_some())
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

    /// The `sid` of one sign-in by the admin: `prefix`, and a MAC of that and the admin secret. So
    /// changing the secret ends all its sessions, and revoking a session ends only that one.
    pub(super) fn admin_session(&self, prefix: &str) -> String {
        let input = [self.settings().admin_secret.hash(), prefix.as_bytes()].concat();
        format!("{prefix}{}", hex::encode(self.mac("admin session", &input)))
    }

    fn is_admin_session(&self, sid: &str) -> bool {
        let prefix = sid.get(..sid.len().saturating_sub(MAC_DIGITS));
        prefix.is_some_and(|prefix| sid == self.admin_session(prefix))
    }

    pub fn token_response(&self, token: String, claims: &Claims) -> Value {
        self.authority.metrics.count_issued(claims);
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
        let bearer = self.unchecked_bearer(text)?;
        self.check_still_valid(&bearer).map(|()| bearer)
    }

    /// When this token is good again, if nothing but suspensions cover it.
    pub fn suspended_until(&self, text: &str) -> Option<i64> {
        let Bearer { grant, .. } = &self.unchecked_bearer(text).ok()?;
        let revoked = self.authority.service.revocations.set();
        let held = targets(grant).flat_map(|(level, target)| revoked.unlifted(level, &target));
        let covering = held.filter(|it| {
            may_reach_agent(&it.reach, grant) && it.conditions.covers(grant, self.now)
        });
        let ends: Option<Vec<_>> = covering.map(|it| it.conditions.until).collect();
        ends?.into_iter().max()
    }

    /// A genuine token, which may have been revoked.
    fn unchecked_bearer(&self, text: &str) -> Result<Bearer, Denial> {
        let payload = agentwrit::payload(text).filter(|_| agentwrit::FORMAT.fits(text));
        let payload =
            payload.ok_or_else(|| Reason::TokenMalformed.because("the token is not a JWT"))?;
        let is_session = payload["aud"][0] == OWN_AUDIENCE;
        let issuer =
            if is_session { &self.config.session_issuer } else { &self.config.agent_issuer };
        let grant = issuer.verify(text, self.now).map_err(Denial::from).inspect_err(|denial| {
            if denial.reason == Reason::TokenNotYetValid {
                self.authority.metrics.clock_skew.inc();
            }
        })?;
        Ok(Bearer { grant, text: text.to_owned(), payload, is_session })
    }

    pub fn check_still_valid(&self, bearer: &Bearer) -> Result<(), Denial> {
        self.check_valid_except(bearer, None)
    }

    /// As [`Self::check_still_valid`], without the token's revocation that has these terms.
    pub fn check_valid_except(
        &self,
        Bearer { grant, is_session, .. }: &Bearer,
        ignored: Option<&Terms>,
    ) -> Result<(), Denial> {
        let revoked = self.authority.service.revocations.set();
        let claims = grant.claims();
        // A sidecar admits a token for one more second. Here the clock that set the expiry also
        // checks it, so no allowance is needed.
        if claims.expires_at <= Some(self.now) {
            let end = claims.expires_at.map_or("no stated time".into(), |end| end.to_string());
            return Err(Reason::TokenExpired
                .because("the token has expired")
                .with_mismatch(format!("it ended at {end}, and it is now {}", self.now)));
        }
        if !self.config.keys(self.now).any(|key| key.node_id() == grant.signer()) {
            return Err(Reason::TokenInvalid.because("the token's key has been retired"));
        }
        let is_admin = *is_session && claims.subject == ADMIN;
        // The admin's session is not checked by subject. Another issuer's "admin" may have been
        // revoked across the fleet, and that would lock ours out.
        let counts = |level, terms: &Terms| match level {
            Level::Token if ignored == Some(terms) => false,
            Level::Agent if is_admin => false,
            _ => may_reach_agent(&terms.reach, grant),
        };
        revoked.check_counting(grant, self.now, counts)?;
        revoked.check_not_forgotten(grant)?;
        if !is_admin {
            return revoked.check_not_stale();
        }
        if claims.session.as_deref().is_some_and(|sid| self.is_admin_session(sid)) {
            Ok(())
        } else {
            Err(Reason::TokenRevoked.because("the token has been revoked"))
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
