//! The admin's `POST /v1/revoke`.

use rusqlite::Connection;
use serde::Deserialize;
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::authority::common::claims::ADMIN;
use crate::authority::common::context::{HandlerResult, RequestContext, ok};
use crate::authority::common::history::Entry;
use crate::authority::common::problem::Problem;
use crate::authority::common::tables::{IssuedToken, find_issued};
use crate::authority::hearthnet::CommunityToken;
use crate::revocation::{
    Conditions, Expiry, LONGEST_TARGET, Level, Target, WRONG_SIGNATURE, check_times,
};
use crate::support::time::Moment;
use crate::token::pasted::{self, Token};
use crate::token::{Signed, Unproven, hearthnet};

/// The length of a launch token, and of an app's client secret.
const SECRET_DIGITS: usize = 64;

#[derive(Deserialize)]
struct Body {
    level: Level,
    target: String,
    #[serde(default)]
    exact: bool,
    /// This and the next are Unix seconds.
    until: Option<i64>,
    issued_before: Option<i64>,
    #[serde(default)]
    dry_run: bool,
}

impl RequestContext {
    pub async fn revoke(&self) -> HandlerResult {
        self.session("admin:revoke:*").await?;
        let Body { level, target, exact, until, issued_before, dry_run } = self.json()?;
        if dry_run {
            return Err(Problem::invalid("nothing was revoked: only a sidecar offers `dry_run`"));
        }
        check_times(until, issued_before, self.now).map_err(Problem::invalid)?;
        if level == Level::Issuer {
            return Err(Problem::invalid(
                "`level` is token, agent, task, chain or session; revoke a key at a sidecar",
            ));
        }
        if self.settings().admin_secret.is(target.trim()) {
            return Err(Problem::invalid("that is the admin secret; change it instead"));
        }
        let hashes = hashes_of_possible_secrets(&target);
        if !hashes.is_empty() {
            let count = self.in_store(move |db| cancel_launch_tokens(db, &hashes)).await?;
            if count > 0 {
                let detail = format!("launch token cancelled count={count}");
                self.record(Entry::new("launch_token_revoked", detail)).await?;
                let target = "launch token";
                return ok(
                    &json!({"revoked": true, "level": level, "target": target, "count": count}),
                );
            }
        }
        let target = Target::given(level, &target, exact).map_err(Problem::invalid)?;
        target.check_issue_time(issued_before).map_err(Problem::invalid)?;
        let issued = self.own_token(&target).await?.filter(|_| level == Level::Token);
        let expiry = issued.and_then(|it| Expiry::new(it.signer, it.expires_at, self.now));
        let conditions = Conditions { until, issued_before, expiry, ..Conditions::default() };
        self.revoke_claim(level, target.value, conditions).await
    }

    pub(super) async fn revoke_claim(
        &self,
        level: Level,
        target: String,
        conditions: Conditions,
    ) -> HandlerResult {
        if level == Level::Agent && target == ADMIN {
            return Err(Problem::invalid("to end the admin's sessions, change the admin secret"));
        }
        // The events that sidecars read state neither time, and so would end more than was asked.
        let fits_event = conditions.until.is_none() && conditions.issued_before.is_none();
        let mut detail = format!("revoked at level={} target={target}", level.name());
        if let Some(expiry) =
            conditions.expiry.as_ref().filter(|it| it.token_expires_at > self.now.seconds())
        {
            detail +=
                &format!(" token_expires_at={} signer={}", expiry.token_expires_at, expiry.signer);
        }
        let revocation = self.admins_revocation(level, target.clone(), conditions)?;
        let id = self.apply_revocation(revocation).await?.to_string();
        match level {
            Level::Token if fits_event => self.announce_revocation(&target, ADMIN).await?,
            Level::Agent if fits_event => self.end_tokens_of(&target, ADMIN).await?,
            _ => {}
        }
        let event_type = if fits_event { "token_revoked" } else { "token_revoked_with_limits" };
        self.record(Entry { agent_id: target.clone(), ..Entry::new(event_type, detail) }).await?;
        ok(&json!({"revoked": true, "id": id, "level": level, "target": target, "count": 1}))
    }

    /// The token of ours that the target is, or is the id of. A whole token is judged by its
    /// signature alone, since another signer's may have the id of one in our tables.
    async fn own_token(&self, target: &Target) -> Result<Option<IssuedToken>, Problem> {
        if let Some(token) = &target.token {
            return self.authenticate(token);
        }
        let id = target.value.clone();
        let find = move |db: &Connection| match find_issued(db, &id)? {
            None => Ok(CommunityToken::find(db, &id)?.map(|token| token.issued)),
            found => Ok(found),
        };
        self.in_store(find).await
    }

    /// Only our own keys are known here. Another issuer's token passes, since a sidecar may admit it.
    fn authenticate(&self, token: &Token) -> Result<Option<IssuedToken>, Problem> {
        let verdict = if token.format.name == hearthnet::FORMAT.name {
            self.hearthnet_issuer(None).verifier.authenticate(&token.text, Moment::now())
        } else {
            self.config.agent_issuer.verifier.authenticate(&token.text, Moment::now())
        };
        match verdict {
            Ok(Signed { claims, signer, .. }) => {
                Ok(claims.expires_at.map(|expires_at| IssuedToken { signer, expires_at }))
            }
            Err(Unproven::Forged) => Err(Problem::invalid(WRONG_SIGNATURE)),
            Err(_) => Ok(None),
        }
    }
}

/// Hashes everything in `target` that could be a secret, since the store has only hashes. A secret
/// may be wrapped over lines, or stand among other text.
fn hashes_of_possible_secrets(target: &str) -> Vec<[u8; 32]> {
    let unwrapped = pasted::token_text(target);
    let runs = [target, &unwrapped].into_iter().flat_map(|text| {
        text.split(|c: char| !c.is_ascii_hexdigit())
            .filter(|run| run.len() == SECRET_DIGITS)
            .take(LONGEST_TARGET / SECRET_DIGITS)
    });
    runs.map(|run| Sha256::digest(run.to_ascii_lowercase()).into()).collect()
}

/// Returns how many were cancelled. An app's secret is refused, since it cannot be revoked.
fn cancel_launch_tokens(db: &Connection, hashes: &[[u8; 32]]) -> Result<usize, Problem> {
    let mut apps = db.prepare_cached("SELECT 1 FROM apps WHERE secret_hash = ?")?;
    for hash in hashes {
        if apps.exists([hash])? {
            return Err(Problem::invalid(
                "that is an app's client secret; deregister the app, or revoke the agent app:<app_id>",
            ));
        }
    }
    let mut delete = db.prepare_cached("DELETE FROM launch_tokens WHERE hash = ?")?;
    hashes.iter().map(|hash| Ok(delete.execute([hash])?)).sum()
}
