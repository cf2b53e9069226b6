//! The authority's own tables: their schema, their purging, and the nonces that have been used.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rusqlite::{Connection, OptionalExtension, params};
use serde_json::value::RawValue;

use super::problem::Problem;
use super::shares::{self, Owner};
use crate::support::store::{self, StoreError};
use crate::support::time::Moment;
use crate::token::Claims;

const VERSION: i64 = 2;
const SCHEMA_1: &str = include_str!("schema.sql");
const FROM_1_TO_2: &str = include_str!("schema-2.sql");

/// The tables of version 1 that have `expires_at`.
const EXPIRING: [&str; 7] = [
    "signing_keys",
    "launch_tokens",
    "agents",
    "spent",
    "delegations",
    "community_tokens",
    "community_events",
];

/// What is known for sure of a token of ours, from its signature or from a table.
pub struct IssuedToken {
    pub signer: Arc<str>,
    pub expires_at: Moment,
}

/// Makes the tables if there are none, or brings them up to date, and returns the store's secret.
pub fn open(db: &Connection, path: &Path) -> anyhow::Result<[u8; 32]> {
    let version =
        fact::<i64>(db, "authority schema").map_err(|error| store::damaged(path, error))?;
    match version {
        Some(version) => ensure!(
            version <= VERSION,
            "{} has the authority's schema version {version}, and this capgate knows only {VERSION}; run the newer one",
            path.display()
        ),
        None => create(db, crate::support::random::bytes()?).map_err(StoreError::from)?,
    }
    if version < Some(VERSION) {
        migrate(db).map_err(StoreError::from)?;
    }
    let secret = fact(db, "authority secret").map_err(|error| store::damaged(path, error))?;
    secret.with_context(|| store::damaged(path, "the authority's secret is missing"))
}

fn create(db: &Connection, secret: [u8; 32]) -> rusqlite::Result<()> {
    let transaction = db.unchecked_transaction()?;
    db.execute_batch(SCHEMA_1)?;
    for table in EXPIRING {
        db.execute(&format!("CREATE INDEX {table}_by_expiry ON {table} (expires_at)"), [])?;
    }
    let facts = "INSERT INTO facts VALUES ('authority schema', 1), ('authority secret', ?), ('authority purged', 0)";
    db.execute(facts, [secret])?;
    transaction.commit()
}

/// One transaction changes the tables and the version, so a crash leaves either the old or the new.
fn migrate(db: &Connection) -> rusqlite::Result<()> {
    let transaction = db.unchecked_transaction()?;
    db.execute_batch(FROM_1_TO_2)?;
    shares::start_counting(db)?;
    db.execute("UPDATE facts SET value = 2 WHERE name = 'authority schema'", [])?;
    transaction.commit()
}

fn fact<T: rusqlite::types::FromSql>(db: &Connection, name: &str) -> rusqlite::Result<Option<T>> {
    db.prepare_cached("SELECT value FROM facts WHERE name = ?")?
        .query_row([name], |row| row.get(0))
        .optional()
}

/// Deletes the rows that have expired, and frees the shares of the revocations that ended by
/// `dropped_through`.
pub fn purge(db: &Connection, now: Moment, dropped_through: i64) -> rusqlite::Result<()> {
    let latest_spent = "UPDATE facts SET value = (SELECT max(expires_at) FROM spent WHERE expires_at < ?1)
        WHERE name = 'authority purged' AND value < (SELECT max(expires_at) FROM spent WHERE expires_at < ?1)";
    db.execute(latest_spent, [now.seconds()])?;
    for table in EXPIRING.into_iter().chain(["issued_tokens"]) {
        db.prepare_cached(&format!("DELETE FROM {table} WHERE expires_at < ?"))?
            .execute([now.seconds()])?;
    }
    db.prepare_cached("DELETE FROM revocation_owners WHERE ends_at <= ?")?
        .execute([dropped_through])?;
    db.prepare_cached("DELETE FROM shares WHERE held = 0")?.execute([]).map(drop)
}

/// Marks a nonce as used, and returns false if it was used before. One that expires no later than a
/// nonce already purged also counts as used, in case the clock has gone back.
pub fn spend(
    db: &Connection,
    owner: &Owner,
    id: &[u8],
    until: Moment,
    max_rows: u32,
) -> Result<bool, Problem> {
    owner.check_room(db, "spent", max_rows)?;
    let mut insert = db.prepare_cached("INSERT OR IGNORE INTO spent VALUES (?, ?, ?)")?;
    if fact(db, "authority purged")? >= Some(until.seconds()) {
        return Ok(false);
    }
    Ok(insert.execute(params![id, until.seconds(), owner.id()])? == 1)
}

/// Remembers who signs a new AgentWrit token and when it expires, for a revocation by its id.
pub fn note_issued(db: &Connection, claims: &Claims, signer: &str) -> rusqlite::Result<()> {
    let row = params![claims.id, signer, claims.expires_at.map(Moment::seconds)];
    db.prepare_cached("INSERT INTO issued_tokens VALUES (?, ?, ?)")?.execute(row).map(drop)
}

/// What [`note_issued`] remembered, until the token has expired.
pub fn find_issued(db: &Connection, token_id: &str) -> rusqlite::Result<Option<IssuedToken>> {
    let read = |row: &rusqlite::Row| {
        Ok(IssuedToken { signer: row.get(0)?, expires_at: Moment::from_seconds(row.get(1)?) })
    };
    db.prepare_cached("SELECT signer, expires_at FROM issued_tokens WHERE token_id = ?")?
        .query_row([token_id], read)
        .optional()
}

/// Runs a query whose one column holds JSON text.
pub fn json_column(
    db: &Connection,
    query: &str,
    values: impl rusqlite::Params,
) -> Result<Vec<Box<RawValue>>, Problem> {
    let texts: Vec<String> =
        db.prepare_cached(query)?.query_map(values, |row| row.get(0))?.collect::<Result<_, _>>()?;
    let values: Result<_, _> = texts.into_iter().map(RawValue::from_string).collect();
    values.map_err(|_| Problem::unavailable("an event in the store is damaged"))
}
