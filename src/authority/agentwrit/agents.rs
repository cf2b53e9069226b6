//! From a launch token and a signed challenge to an agent with a SPIFFE id and its first token.

use std::time::Duration;

use ed25519_dalek::Signature;
use http::StatusCode;
use rusqlite::{Connection, OptionalExtension, params};
use serde::Deserialize;
use serde_json::json;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::apps::{Sponsor, check_scopes, scopes_column, scopes_of};
use crate::authority::common::context::{HandlerResult, RequestContext, ok, required};
use crate::authority::common::history::Entry;
use crate::authority::common::problem::Problem;
use crate::authority::common::shares::Owner;
use crate::authority::common::tables::{note_issued, spend};
use crate::key::{self, PublicKey};
use crate::revocation::Level;
use crate::support::net::json_reply;
use crate::support::random;
use crate::support::text::quoted;
use crate::support::time::Moment;
use crate::token::{Claims, agentwrit};

const NONCE_TTL: Duration = Duration::from_secs(30);
const LAUNCH_TTL: Duration = Duration::from_secs(30);

/// An agent stays registered for this long after its last token expires, and can be delegated to in
/// that time.
const AGENT_GRACE: Duration = Duration::from_hours(1);

pub struct Agent {
    pub sponsor: Sponsor,
    pub public_key: [u8; 32],
}

impl Agent {
    pub fn find(db: &Connection, agent_id: &str) -> rusqlite::Result<Option<Self>> {
        let read = |row: &rusqlite::Row| {
            Ok(Self { sponsor: Sponsor::read(row)?, public_key: row.get("public_key")? })
        };
        db.prepare_cached("SELECT * FROM agents WHERE agent_id = ?")?
            .query_row([agent_id], read)
            .optional()
    }

    pub fn keep_for(db: &Connection, claims: &Claims) -> rusqlite::Result<()> {
        let mut update = db.prepare_cached(
            "UPDATE agents SET expires_at = max(expires_at, ?) WHERE agent_id = ?",
        )?;
        update
            .execute(params![
                claims.expires_at.map(|end| (end + AGENT_GRACE).seconds()),
                claims.subject
            ])
            .map(drop)
    }
}

#[derive(Deserialize)]
struct Registration {
    launch_token: String,
    nonce: String,
    public_key: String,
    signature: String,
    orch_id: String,
    task_id: String,
    requested_scope: Vec<String>,
}

impl Registration {
    fn check(&self) -> Result<(), Problem> {
        required([
            ("launch_token", &self.launch_token),
            ("nonce", &self.nonce),
            ("public_key", &self.public_key),
            ("signature", &self.signature),
        ])?;
        for (name, text) in [("orch_id", &self.orch_id), ("task_id", &self.task_id)] {
            let is_plain =
                text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
            if !is_plain || text.len() > 255 || ["", ".", ".."].contains(&text.as_str()) {
                let why = format!(
                    "`{name}` goes into a SPIFFE id, so it must be 1 to 255 letters, digits, ., _ and -"
                );
                return Err(Problem::invalid(why));
            }
        }
        check_scopes("requested_scope", &self.requested_scope)
    }

    /// The key, if it signed the nonce's bytes.
    fn proven_key(&self) -> Option<PublicKey> {
        let key = PublicKey::from_bytes(&key::any_base64(&self.public_key)?).ok()?;
        let signature = Signature::from_slice(&key::any_base64(&self.signature)?).ok()?;
        key.signed(&hex::decode(&self.nonce).ok()?, &signature).then_some(key)
    }
}

impl RequestContext {
    pub async fn issue_launch_token(&self, needed_scope: &str) -> HandlerResult {
        #[derive(Deserialize)]
        struct Body {
            agent_name: String,
            allowed_scope: Vec<String>,
            max_ttl: Option<i64>,
            ttl: Option<i64>,
            single_use: Option<bool>,
        }

        let session = self.session(needed_scope).await?;
        let Body { agent_name, allowed_scope, max_ttl, ttl, single_use } = self.json()?;
        required([("agent_name", &agent_name)])?;
        check_scopes("allowed_scope", &allowed_scope)?;
        let max_ttl =
            self.requested_ttl("max_ttl", max_ttl, self.settings().default_ttl)?.as_secs() as i64;
        let expires_at = self.now + self.requested_ttl("ttl", ttl, LAUNCH_TTL)?;
        let token = hex::encode(random::bytes::<32>()?);
        let hash = Sha256::digest(&token).to_vec();
        let sponsor = session.sponsor();
        let scopes = allowed_scope.clone();
        let max_rows = self.settings().max_rows;
        let revoked = self.revoked();
        let insert = move |db: &Connection| {
            sponsor.check_allows(db, &revoked, &scopes, "forbidden")?;
            Owner::of_session(sponsor.app_id.as_deref()).check_room(
                db,
                "launch_tokens",
                max_rows,
            )?;
            let row = params![
                hash,
                sponsor.app_id,
                scopes_column(&scopes),
                max_ttl,
                single_use.unwrap_or(true),
                expires_at.seconds(),
                sponsor.session_issued_at.map(Moment::seconds)
            ];
            Ok(db
                .prepare_cached("INSERT INTO launch_tokens VALUES (?, ?, ?, ?, ?, ?, ?)")?
                .execute(row)?)
        };
        if let Err(problem) = self.in_store(insert).await {
            let kind = if problem.status == StatusCode::FORBIDDEN {
                "scope_ceiling_exceeded"
            } else {
                "launch_token_denied"
            };
            return Err(self.refused(Entry::new(kind, "").about(session.claims()), problem).await);
        }
        let detail = format!(
            "launch token issued for agent={} scope=[{}]",
            quoted(&agent_name),
            allowed_scope.join(" ")
        );
        self.record(Entry::new("launch_token_issued", detail).about(session.claims())).await?;
        let policy = json!({"allowed_scope": allowed_scope, "max_ttl": max_ttl});
        let reply =
            json!({"launch_token": token, "expires_at": expires_at.to_string(), "policy": policy});
        Ok(json_reply(StatusCode::CREATED, &reply))
    }

    /// A nonce consists of its expiry, eight random bytes and a MAC. Anyone may ask for one, so
    /// nothing is stored until it is used.
    pub fn challenge(&self) -> HandlerResult {
        let start = [(self.now + NONCE_TTL).seconds().to_be_bytes(), random::bytes()?].concat();
        let nonce =
            start.iter().copied().chain(self.mac("nonce", &start)).take(32).collect::<Vec<_>>();
        ok(&json!({"nonce": hex::encode(nonce), "expires_in": NONCE_TTL.as_secs()}))
    }

    /// Returns the nonce's bytes and expiry, if this service made it and it has not expired.
    fn read_nonce(&self, text: &str) -> Option<([u8; 32], Moment)> {
        let nonce = key::hex_key(text)?;
        let (start, mac) = nonce.split_at(16);
        let until = Moment::from_seconds(i64::from_be_bytes(*start.first_chunk()?));
        (bool::from(self.mac("nonce", start).get(..16)?.ct_eq(mac)) && self.now <= until)
            .then_some((nonce, until))
    }

    pub async fn register_agent(&self) -> HandlerResult {
        let asked: Registration = self.json()?;
        asked.check()?;
        let is_wanted = self.check_not_revoked(Level::Task, &asked.task_id);
        let nonce = self.read_nonce(&asked.nonce);
        let key = asked.proven_key();
        let Registration { launch_token, orch_id, task_id, requested_scope, .. } = asked;
        let instance = hex::encode(random::bytes::<8>()?);
        let agent_id = format!(
            "spiffe://{}/agent/{orch_id}/{task_id}/{instance}",
            self.settings().trust_domain
        );
        let claims = Claims {
            task: Some(task_id),
            ..self.new_claims(&agent_id, requested_scope, self.settings().max_ttl)?
        };
        let now = self.now;
        let max_rows = self.settings().max_rows;
        let revoked = self.revoked();
        let signer = self.config.signer();

        let admit = move |db: &Connection| {
            let hash = Sha256::digest(launch_token).to_vec();
            let mut query = db
                .prepare_cached("SELECT * FROM launch_tokens WHERE hash = ? AND expires_at >= ?")?;
            let read = |row: &rusqlite::Row| {
                Ok((Sponsor::read(row)?, row.get("scopes")?, row.get("max_ttl")?))
            };
            let found = query.query_row(params![hash, now.seconds()], read).optional()?;
            let (sponsor, allowed, max_ttl): (Sponsor, String, u32) = found.ok_or_else(|| {
                Problem::unauthorized("the launch token is unknown, spent or expired")
            })?;
            is_wanted?;
            sponsor.check_allows(db, &revoked, &claims.scopes, "scope_violation")?;
            if !agentwrit::lies_within(&claims.scopes, &scopes_of(&allowed)) {
                return Err(Problem::forbidden(
                    "scope_violation",
                    "the scope is beyond what the launch token allows",
                ));
            }
            let owner = Owner::of_agent(sponsor.app_id.as_deref());
            owner.check_room(db, "agents", max_rows)?;
            if !nonce
                .map_or(Ok(false), |(bytes, until)| spend(db, &owner, &bytes, until, max_rows))?
            {
                return Err(Problem::unauthorized("the nonce is unknown, spent or expired"));
            }
            let key = key.ok_or_else(|| {
                Problem::unauthorized(
                    "`public_key` did not sign the 32 bytes that the nonce's hex stands for",
                )
            })?;
            db.prepare_cached("DELETE FROM launch_tokens WHERE hash = ? AND single_use")?
                .execute([hash])?;
            let claims = Claims {
                expires_at: claims.expires_at.min(Some(now + Duration::from_secs(max_ttl.into()))),
                ..claims
            };
            db.prepare_cached("INSERT INTO agents VALUES (?, ?, ?, 0, ?, NULL, NULL)")?.execute(
                params![
                    claims.subject,
                    sponsor.app_id,
                    key.bytes(),
                    sponsor.session_issued_at.map(Moment::seconds)
                ],
            )?;
            Agent::keep_for(db, &claims)?;
            note_issued(db, &claims, &signer)?;
            Ok((claims, sponsor.app_id))
        };
        let (claims, app_id) = match self.in_store(admit).await {
            Ok(admitted) => admitted,
            Err(problem) => {
                let kind = if problem.status == StatusCode::FORBIDDEN {
                    "registration_policy_violation"
                } else {
                    "registration_failed"
                };
                return Err(self.refused(Entry::new(kind, ""), problem).await);
            }
        };
        let extras =
            agentwrit::Extras { orchestrator: Some(orch_id.clone()), ..Default::default() };
        let mut reply =
            self.token_response(agentwrit::mint(&claims, extras, &self.config.key)?, &claims);
        let of_app = app_id.map(|id| format!(" app_id={id}")).unwrap_or_default();
        let entry = |kind, detail| Entry {
            orch_id: orch_id.clone(),
            ..Entry::new(kind, detail).about(&claims)
        };
        let registered = entry(
            "agent_registered",
            format!("Agent registered with scope [{}]{of_app}", claims.scopes.join(" ")),
        );
        let issued = entry(
            "token_issued",
            format!("Token issued, jti={}, ttl={}{of_app}", claims.id, reply["expires_in"]),
        );
        futures_util::future::try_join(self.record(registered), self.record(issued)).await?;
        reply["agent_id"] = agent_id.into();
        ok(&reply)
    }
}
