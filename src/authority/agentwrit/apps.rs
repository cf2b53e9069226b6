//! Apps: each has a secret, and a ceiling on the scopes of the agents that it launches.

use http::StatusCode;
use rusqlite::{Connection, OptionalExtension, Row, params};
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::authority::common::context::{HandlerResult, RequestContext, ok};
use crate::authority::common::history::Entry;
use crate::authority::common::problem::Problem;
use crate::authority::common::revocations::Revoked;
use crate::support::net::json_reply;
use crate::support::random;
use crate::support::text::quoted;
use crate::support::time::Moment;
use crate::token::agentwrit;

const MANAGER: &str = "admin:launch-tokens:*";
const USUAL_TTL: u32 = 1800;
const MOST_APPS: u32 = 10_000;

/// A token delegated five times holds six lists of scopes. At this size, it still fits into a
/// header.
const LONGEST_SCOPES: usize = 4096;

pub struct App {
    pub app_id: String,
    name: String,
    client_id: String,
    pub secret_hash: [u8; 32],
    scopes: Vec<String>,
    pub token_ttl: u32,
    pub is_active: bool,
    created_at: i64,
    updated_at: i64,
}

pub fn check_scopes(name: &str, scopes: &[String]) -> Result<(), Problem> {
    let is_odd = |scope: &&String| !agentwrit::is_scope(scope) || scope.contains(char::is_control);
    if let Some(odd) = scopes.iter().find(is_odd) {
        return Err(Problem::invalid(format!(
            "`{name}`: {} is not action:resource:identifier",
            quoted(odd)
        )));
    }
    match json!(scopes).to_string().len() {
        _ if scopes.is_empty() => Err(Problem::invalid(format!("`{name}` is empty"))),
        ..=LONGEST_SCOPES => Ok(()),
        _ => Err(Problem::invalid(format!("`{name}` is longer than {LONGEST_SCOPES} bytes"))),
    }
}

/// The scopes with spaces between them, or each after a line feed if one has a space of its own.
pub fn scopes_column(scopes: &[String]) -> String {
    match scopes.iter().any(|scope| scope.contains(' ')) {
        true => format!("\n{}", scopes.join("\n")),
        false => scopes.join(" "),
    }
}

pub fn scopes_of(column: &str) -> Vec<String> {
    let scopes = column.strip_prefix('\n').map_or(column.split(' '), |lines| lines.split('\n'));
    scopes.map(str::to_owned).collect()
}

fn check_ttl(seconds: i64) -> Result<u32, Problem> {
    let seconds = u32::try_from(seconds).ok().filter(|seconds| (60..=86_400).contains(seconds));
    seconds.ok_or_else(|| {
        Problem::new(StatusCode::BAD_REQUEST, "invalid_ttl", "`token_ttl` must be from 60 to 86400")
    })
}

fn is_name(name: &str) -> bool {
    let is_word = |word: &str| {
        !word.is_empty() && word.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9'))
    };
    matches!(name.as_bytes(), [b'a'..=b'z', second, ..] if *second != b'-')
        && name.len() <= 64
        && name.split('-').all(is_word)
}

/// The session on whose word something is issued: a launch token, and all that follows from it.
#[derive(Clone, Default)]
pub struct Sponsor {
    /// `None` stands for the admin, who has no ceiling.
    pub app_id: Option<String>,
    pub session_issued_at: Option<Moment>,
}

impl Sponsor {
    pub fn read(row: &Row) -> rusqlite::Result<Self> {
        let issued_at: Option<i64> = row.get("session_issued_at")?;
        Ok(Self {
            app_id: row.get("app_id")?,
            session_issued_at: issued_at.map(Moment::from_seconds),
        })
    }

    /// Checks that the app is still active and that `scopes` are within its ceiling. A revocation
    /// with `issued_before` stops what the app's older sessions began, as well as those sessions.
    pub fn check_allows(
        &self,
        db: &Connection,
        revoked: &Revoked,
        scopes: &[String],
        code: &'static str,
    ) -> Result<(), Problem> {
        let Some(app_id) = &self.app_id else { return Ok(()) };
        if revoked.covers_app(app_id, self.session_issued_at) {
            return Err(Problem::unauthorized("the app has been revoked"));
        }
        match App::find(db, "app_id", app_id)?.filter(|app| app.is_active) {
            None => Err(Problem::unauthorized("the app has been deregistered")),
            Some(app) if !agentwrit::lies_within(scopes, &app.scopes) => {
                Err(Problem::forbidden(code, "the scope is beyond the app's ceiling"))
            }
            _ => Ok(()),
        }
    }
}

impl App {
    fn read(row: &Row) -> rusqlite::Result<Self> {
        Ok(Self {
            app_id: row.get("app_id")?,
            name: row.get("name")?,
            client_id: row.get("client_id")?,
            secret_hash: row.get("secret_hash")?,
            scopes: scopes_of(&row.get::<_, String>("scopes")?),
            token_ttl: row.get("token_ttl")?,
            is_active: row.get("is_active")?,
            created_at: row.get("created_at")?,
            updated_at: row.get("updated_at")?,
        })
    }

    pub fn find(
        db: &Connection,
        column: &'static str,
        value: &str,
    ) -> rusqlite::Result<Option<Self>> {
        db.prepare_cached(&format!("SELECT * FROM apps WHERE {column} = ?"))?
            .query_row([value], Self::read)
            .optional()
    }

    fn get(db: &Connection, app_id: &str) -> Result<Self, Problem> {
        Self::find(db, "app_id", app_id)?.ok_or_else(|| Problem::not_found("no app has this id"))
    }

    fn count(db: &Connection) -> rusqlite::Result<u32> {
        db.query_row("SELECT count(*) FROM apps", [], |row| row.get(0))
    }

    fn shown(&self) -> Value {
        let [created_at, updated_at] =
            [self.created_at, self.updated_at].map(|at| Moment::from_seconds(at).to_string());
        json!({
            "app_id": self.app_id, "name": self.name, "client_id": self.client_id,
            "scopes": self.scopes, "token_ttl": self.token_ttl,
            "status": if self.is_active { "active" } else { "inactive" },
            "created_at": created_at, "updated_at": updated_at,
        })
    }

    fn entry(&self, kind: &'static str) -> Entry {
        Entry::new(
            kind,
            format!(
                "app={} app_id={} scopes=[{}] token_ttl={}",
                self.name,
                self.app_id,
                self.scopes.join(" "),
                self.token_ttl
            ),
        )
    }
}

impl RequestContext {
    pub async fn register_app(&self) -> HandlerResult {
        #[derive(Deserialize)]
        struct Body {
            name: String,
            scopes: Vec<String>,
            token_ttl: Option<i64>,
        }

        self.session(MANAGER).await?;
        let Body { name, scopes, token_ttl } = self.json()?;
        if !is_name(&name) {
            return Err(Problem::invalid(
                "`name` is 2 to 64 lower-case letters, digits and single hyphens, with a letter first and no hyphen second or last",
            ));
        }
        check_scopes("scopes", &scopes)?;
        let token_ttl = token_ttl.map_or(Ok(USUAL_TTL), check_ttl)?;
        let app_id = format!("app-{name}-{}", hex::encode(random::bytes::<6>()?));
        let client_id = hex::encode(random::bytes::<12>()?);
        let secret = hex::encode(random::bytes::<32>()?);
        let hash = Sha256::digest(&secret).to_vec();
        let now = self.now.seconds();
        let most = self.settings().max_rows.min(MOST_APPS);
        let insert = move |db: &Connection| {
            if App::count(db)? >= most {
                db.execute("DELETE FROM apps WHERE NOT is_active", [])?;
            }
            if App::count(db)? >= most {
                return Err(Problem::unavailable(format!("there are {most} apps; deregister one")));
            }
            let row =
                params![app_id, name, client_id, hash, scopes_column(&scopes), token_ttl, now, now];
            match db
                .execute("INSERT OR IGNORE INTO apps VALUES (?, ?, ?, ?, ?, ?, 1, ?, ?)", row)?
            {
                0 => Err(Problem::new(
                    StatusCode::CONFLICT,
                    "conflict",
                    "an active app has this name",
                )),
                _ => App::get(db, &app_id),
            }
        };
        let app = self.in_store(insert).await?;
        self.record(app.entry("app_registered")).await?;
        let mut reply = app.shown();
        reply["client_secret"] = secret.into();
        Ok(json_reply(StatusCode::CREATED, &reply))
    }

    pub async fn list_apps(&self) -> HandlerResult {
        let session = self.session(MANAGER).await?;
        self.record_access(session.claims(), "/v1/admin/apps".into()).await?;
        let list = |db: &Connection| {
            let mut all = db.prepare_cached("SELECT * FROM apps ORDER BY rowid")?;
            Ok(all
                .query_map([], App::read)?
                .map(|app| Ok(app?.shown()))
                .collect::<rusqlite::Result<Vec<_>>>()?)
        };
        let apps = self.in_store(list).await?;
        ok(&json!({"total": apps.len(), "apps": apps}))
    }

    pub async fn show_app(&self, id: &str) -> HandlerResult {
        let session = self.session(MANAGER).await?;
        let id = id.to_owned();
        let app = self.in_store(move |db| App::get(db, &id)).await?;
        self.record_access(session.claims(), format!("/v1/admin/apps/{}", app.app_id)).await?;
        ok(&app.shown())
    }

    pub async fn update_app(&self, id: &str) -> HandlerResult {
        #[derive(Deserialize)]
        struct Body {
            scopes: Option<Vec<String>>,
            token_ttl: Option<i64>,
        }

        self.session(MANAGER).await?;
        let Body { scopes, token_ttl } = self.json()?;
        if scopes.is_none() && token_ttl.is_none() {
            return Err(Problem::invalid("send `scopes`, `token_ttl`, or both"));
        }
        if let Some(scopes) = &scopes {
            check_scopes("scopes", scopes)?;
        }
        let id = id.to_owned();
        let token_ttl = token_ttl.map(check_ttl).transpose()?;
        let now = self.now.seconds();
        let update = move |db: &Connection| {
            let old_ceiling = App::get(db, &id)?.scopes;
            db.execute(
                "UPDATE apps SET scopes = coalesce(?, scopes), token_ttl = coalesce(?, token_ttl), updated_at = ? WHERE app_id = ?",
                params![scopes.as_deref().map(scopes_column), token_ttl, now, id],
            )?;
            Ok((old_ceiling, App::get(db, &id)?))
        };
        let (old_ceiling, app) = self.in_store(update).await?;
        self.record(app.entry("app_updated")).await?;
        if app.scopes != old_ceiling {
            let mut entry = app.entry("scopes_ceiling_updated");
            entry.detail += &format!(" old_scopes=[{}]", old_ceiling.join(" "));
            self.record(entry).await?;
        }
        ok(&app.shown())
    }

    pub async fn deregister_app(&self, id: &str) -> HandlerResult {
        self.session(MANAGER).await?;
        let id = id.to_owned();
        let now = self.now.seconds();
        let deregister = move |db: &Connection| {
            db.execute(
                "UPDATE apps SET is_active = 0, updated_at = ? WHERE app_id = ? AND is_active",
                params![now, id],
            )?;
            App::get(db, &id)
        };
        let app = self.in_store(deregister).await?;
        self.record(app.entry("app_deregistered")).await?;
        let mut reply = app.shown();
        reply["deregistered_at"] = reply["updated_at"].clone();
        ok(&reply)
    }
}
