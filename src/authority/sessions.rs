//! Who is calling: the admin and apps by their secrets, and then anyone by their token.

use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use http::header::AUTHORIZATION;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::apps::App;
use super::history::Entry;
use super::problem::Problem;
use super::revoked::may_reach_agent;
use super::routes::{Answer, Call, ok, required};
use crate::budget::network_of;
use crate::config::authority::OWN_AUDIENCE;
use crate::denial::{Denial, Reason};
use crate::policy::credential::one_value;
use crate::revocation::{Level, Reach};
use crate::support::throttle::quota;
use crate::token::{Claims, Grant, agentwrit};

pub const ADMIN: &str = "admin";
const ADMIN_SCOPES: [&str; 3] = ["admin:launch-tokens:*", "admin:revoke:*", "admin:audit:*"];
const APP_SCOPES: [&str; 3] = ["app:launch-tokens:*", "app:agents:*", "app:audit:read"];
const ADMIN_TTL: Duration = Duration::from_secs(300);

/// A token of ours that is in date and not revoked.
pub struct Bearer {
    pub grant: Grant,
    pub text: String,
    pub payload: Value,
    /// The admin's or an app's, and not an agent's.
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

impl Call {
    pub fn mac(&self, purpose: &str, bytes: &[u8]) -> Vec<u8> {
        let mac = Hmac::<Sha256>::new_from_slice(&self.authority.secret);
        mac.map(|mac| {
            mac.chain_update(purpose).chain_update(bytes).finalize().into_bytes().to_vec()
        })
        .unwrap_or_default()
    }

    /// Changes with the admin secret, which so ends the sessions opened with it.
    fn admin_session(&self) -> String {
        hex::encode(self.mac("admin session", self.settings().admin_secret.hash()))
    }

    /// For a token that would not be dead from the start.
    pub fn new_claims(
        &self,
        subject: &str,
        scopes: Vec<String>,
        life: Duration,
    ) -> Result<Claims, Problem> {
        self.check_key()?;
        if subject != ADMIN {
            self.check_not_revoked(Level::Agent, subject)?;
        }
        let claims = Claims {
            id: hex::encode(crate::support::random::bytes::<16>()?),
            subject: subject.to_owned(),
            issued_by: Some(self.settings().iss.clone()),
            audiences: self.settings().audience.iter().cloned().collect(),
            issued_at: Some(self.now),
            expires_at: Some(self.now + life.min(self.settings().max_ttl)),
            scopes,
            ..Claims::default()
        };
        Ok(claims)
    }

    pub fn handing_over(&self, token: String, claims: &Claims) -> Value {
        let expires_in = claims.expires_at.map(|end| end.since(self.now).as_secs());
        json!({"access_token": token, "expires_in": expires_in, "token_type": "Bearer"})
    }

    async fn open_session(
        &self,
        kind: &'static str,
        subject: &str,
        scopes: [&str; 3],
        life: Duration,
    ) -> Answer {
        let claims = self.new_claims(subject, scopes.map(str::to_owned).into(), life)?;
        let claims = Claims { audiences: vec![OWN_AUDIENCE.into()], ..claims };
        let extras = agentwrit::Extras {
            session: (subject == ADMIN).then(|| self.admin_session()),
            ..Default::default()
        };
        let mut reply =
            self.handing_over(agentwrit::mint(&claims, extras, &self.terms.key)?, &claims);
        self.record(Entry::new(kind, format!("{subject} signed in")).about(&claims)).await?;
        reply["scopes"] = json!(scopes);
        ok(&reply)
    }

    pub async fn sign_admin_in(&self) -> Answer {
        #[derive(Deserialize)]
        struct Body {
            secret: Option<String>,
            client_id: Option<IgnoredAny>,
            client_secret: Option<IgnoredAny>,
        }

        if !self.authority.addresses.admits(network_of(self.client), quota(200, 10)) {
            return Err(Problem::rate_limited(1, "too many attempts from this address"));
        }
        let Body { secret: Some(secret), client_id: None, client_secret: None } = self.json()?
        else {
            return Err(Problem::invalid("send `secret` alone; apps sign in at /v1/app/auth"));
        };
        required([("secret", &secret)])?;
        if !self.settings().admin_secret.is(secret.trim()) {
            let problem = Problem::unauthorized("the admin secret is wrong");
            return Err(self.refused(Entry::new("admin_auth_failed", ""), problem).await);
        }
        self.open_session("admin_auth", ADMIN, ADMIN_SCOPES, ADMIN_TTL).await
    }

    pub async fn sign_app_in(&self) -> Answer {
        #[derive(Deserialize)]
        struct Body {
            client_id: String,
            client_secret: String,
        }

        let Body { client_id, client_secret } = self.json()?;
        required([("client_id", &client_id), ("client_secret", &client_secret)])?;
        let name = client_id.clone();
        let app = self.in_store(move |db| Ok(App::find(db, "client_id", &name)?)).await?;
        let throttle =
            if app.is_some() { &self.authority.clients } else { &self.authority.strangers };
        if !throttle.admits(&client_id, quota(6000, 3)) {
            let problem = Problem::rate_limited(60, "too many attempts with this client_id");
            return Err(self.refused(Entry::new("app_rate_limited", ""), problem).await);
        }
        let is_right = |app: &App| {
            app.is_active && Sha256::digest(&client_secret)[..].ct_eq(&app.secret_hash).into()
        };
        let Some(app) = app.filter(is_right) else {
            let problem =
                Problem::unauthorized("no active app has this client_id and client_secret");
            return Err(self.refused(Entry::new("app_auth_failed", ""), problem).await);
        };
        let life = Duration::from_secs(app.token_ttl.into());
        self.open_session("app_authenticated", &format!("app:{}", app.app_id), APP_SCOPES, life)
            .await
    }

    pub fn verify(&self, text: &str) -> Result<Bearer, Denial> {
        let payload = agentwrit::payload(text).filter(|_| agentwrit::FORMAT.fits(text));
        let payload =
            payload.ok_or_else(|| Reason::TokenMalformed.because("the token is not a JWT"))?;
        let is_session = payload["aud"][0] == OWN_AUDIENCE;
        let issuer = if is_session { &self.terms.of_sessions } else { &self.terms.of_agents };
        let grant = issuer.verify(text, self.now)?;
        let bearer = Bearer { grant, text: text.to_owned(), payload, is_session };
        self.check_still_good(&bearer).map(|()| bearer)
    }

    pub fn check_still_good(&self, bearer: &Bearer) -> Result<(), Denial> {
        self.check_good_except(bearer, |_, _| false)
    }

    /// As [`Self::check_still_good`], without the revocations that `is_ignored` picks.
    pub fn check_good_except(
        &self,
        Bearer { grant, payload, is_session, .. }: &Bearer,
        is_ignored: impl Fn(Level, &Reach) -> bool,
    ) -> Result<(), Denial> {
        let revoked = self.authority.revocations.set();
        let claims = grant.claims();
        // A sidecar forgives one second more. We need not.
        if claims.expires_at <= Some(self.now) {
            return Err(Reason::TokenExpired.because("the token has expired"));
        }
        if !self.terms.keys(self.now).any(|key| key.node_id() == grant.signer()) {
            return Err(Reason::TokenInvalid.because("the token's key has been retired"));
        }
        if !is_session || claims.subject != ADMIN {
            let counts =
                |level, reach: &Reach| may_reach_agent(reach, grant) && !is_ignored(level, reach);
            revoked.check_counting(grant, counts)?;
            return revoked.check_not_stale();
        }
        // Not by subject: some other issuer's "admin" may be revoked across the fleet, for good.
        let is_ended = [(Level::Token, &*claims.id), (Level::Issuer, grant.signer())].iter().any(
            |(level, target)| revoked.holds(*level, target, |reach| !is_ignored(*level, reach)),
        );
        match is_ended || payload["sid"] != self.admin_session() {
            true => Err(Reason::TokenRevoked.because("the token has been revoked")),
            false => Ok(()),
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

    /// An agent's token never counts, whatever its scopes are called.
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
