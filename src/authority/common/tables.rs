//! The authority's own tables: their schema, their size limits, and the nonces that have been used.

use std::path::Path;

use anyhow::{Context, ensure};
use rusqlite::{Connection, OptionalExtension, params};
use serde_json::value::RawValue;

use super::problem::Problem;
use crate::support::store::{self, StoreError};
use crate::support::time::Moment;

const VERSION: i64 = 1;
const SCHEMA: &str = include_str!("schema.sql");

const EXPIRING: [&str; 7] = [
    "signing_keys",
    "launch_tokens",
    "agents",
    "spent",
    "delegations",
    "community_tokens",
    "community_events",
];

/// Makes the tables if there are none, and returns the store's secret.
pub fn open(db: &Connection, path: &Path) -> anyhow::Result<[u8; 32]> {
    match fact::<i64>(db, "authority schema").map_err(|error| store::damaged(path, error))? {
        Some(version) => ensure!(
            version <= VERSION,
            "{} has the authority's schema version {version}, and this capgate knows only {VERSION}; run the newer one",
            path.display()
        ),
        None => create(db, crate::support::random::bytes()?).map_err(StoreError::from)?,
    }
    let secret = fact(db, "authority secret").map_err(|error| store::damaged(path, error))?;
    secret.with_context(|| store::damaged(path, "the authority's secret is missing"))
}

fn create(db: &Connection, secret: [u8; 32]) -> rusqlite::Result<()> {
    let transaction = db.unchecked_transaction()?;
    db.execute_batch(SCHEMA)?;
    for table in EXPIRING {
        db.execute(&format!("CREATE INDEX {table}_by_expiry ON {table} (expires_at)"), [])?;
    }
    let facts = "INSERT INTO facts VALUES ('authority schema', ?), ('authority secret', ?), ('authority purged', 0)";
    db.execute(facts, params![VERSION, secret])?;
    transaction.commit()
}

fn fact<T: rusqlite::types::FromSql>(db: &Connection, name: &str) -> rusqlite::Result<Option<T>> {
    db.prepare_cached("SELECT value FROM facts WHERE name = ?")?
        .query_row([name], |row| row.get(0))
        .optional()
}

pub fn purge(db: &Connection, now: Moment) -> rusqlite::Result<()> {
    let latest_spent = "UPDATE facts SET value = (SELECT max(expires_at) FROM spent WHERE expires_at < ?1)
        WHERE name = 'authority purged' AND value < (SELECT max(expires_at) FROM spent WHERE expires_at < ?1)";
    db.execute(latest_spent, [now.seconds()])?;
    for table in EXPIRING {
        db.prepare_cached(&format!("DELETE FROM {table} WHERE expires_at < ?"))?
            .execute([now.seconds()])?;
    }
    Ok(())
}

/// Fails if the table is full. Old rows are never evicted to make room, since they may still be
/// needed.
pub fn check_room(db: &Connection, table: &'static str, max_rows: u32) -> Result<(), Problem> {
    let count: u32 = db
        .prepare_cached(&format!("SELECT count(*) FROM {table}"))?
        .query_row([], |row| row.get(0))?;
    if count < max_rows {
        Ok(())
    } else {
        Err(Problem::unavailable(format!("the table of {table} holds max_rows; try again later")))
    }
}

/// Marks a nonce as used, and returns false if it was used before. One that expires no later than a
/// nonce already purged
/// also counts as used, in case the clock has gone back.
pub fn spend(db: &Connection, id: &[u8], until: Moment, max_rows: u32) -> Result<bool, Problem> {
    check_room(db, "spent", max_rows)?;
    let mut insert = db.prepare_cached("INSERT OR IGNORE INTO spent VALUES (?, ?)")?;
    if fact(db, "authority purged")? >= Some(until.seconds()) {
        return Ok(false);
    }
    Ok(insert.execute(params![id, until.seconds()])? == 1)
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
