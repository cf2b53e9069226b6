//! The admin and apps exchange their secrets for session tokens.

use std::time::Duration;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::apps::App;
use crate::authority::common::claims::ADMIN;
use crate::authority::common::context::{HandlerResult, RequestContext, ok, required};
use crate::authority::common::history::Entry;
use crate::authority::common::problem::Problem;
use crate::authority::common::tables::note_issued;
use crate::budget::network_of;
use crate::config::authority::OWN_AUDIENCE;
use crate::support::random;
use crate::support::throttle::quota;
use crate::token::{Claims, agentwrit};

const ADMIN_SCOPES: [&str; 3] = ["admin:launch-tokens:*", "admin:revoke:*", "admin:audit:*"];
const APP_SCOPES: [&str; 3] = ["app:launch-tokens:*", "app:agents:*", "app:audit:read"];
const ADMIN_TTL: Duration = Duration::from_secs(300);

impl RequestContext {
    async fn open_session(
        &self,
        kind: &'static str,
        subject: &str,
        scopes: [&str; 3],
        life: Duration,
    ) -> HandlerResult {
        let claims = self.new_claims(subject, scopes.map(str::to_owned).into(), life)?;
        let claims = Claims { audiences: vec![OWN_AUDIENCE.into()], ..claims };
        let random = hex::encode(random::bytes::<16>()?);
        let sid = if subject == ADMIN { self.admin_session(&random) } else { random };
        let extras = agentwrit::Extras { session: Some(sid), ..Default::default() };
        let signer = self.config.signer();
        let claims = self
            .in_store(move |db| Ok(note_issued(db, &claims, &signer).map(|()| claims)?))
            .await?;
        let mut reply =
            self.token_response(agentwrit::mint(&claims, extras, &self.config.key)?, &claims);
        self.record(Entry::new(kind, format!("{subject} signed in")).about(&claims)).await?;
        reply["scopes"] = json!(scopes);
        ok(&reply)
    }

    pub async fn sign_admin_in(&self) -> HandlerResult {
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

    pub async fn sign_app_in(&self) -> HandlerResult {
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
            if app.is_some() { &self.authority.clients } else { &self.authority.unknown_clients };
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
}
