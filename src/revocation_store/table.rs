//! The revocations in SQLite.

use std::path::Path;

use clap::ValueEnum;
use rusqlite::{Connection, Result, Row, params};

use crate::revocation::summary::Selection;
use crate::revocation::{Level, Proof, Revocation, RevocationSet};
use crate::support::fingerprint::Fingerprint;
use crate::support::store;
use crate::support::time::Moment;

const COLUMNS: &str =
    "seq, id, level, target, reach, reason, source, revoked_at, signed_by, signature";

pub fn load(db: &Connection, path: &Path) -> anyhow::Result<RevocationSet> {
    let set = RevocationSet::default();
    let read_all = || -> Result<()> {
        let mut statement = db.prepare(&format!("SELECT {COLUMNS} FROM revocations"))?;
        for revocation in statement.query_map([], read)? {
            set.insert(&revocation?);
        }
        Ok(())
    };
    read_all().map_err(|error| store::damaged(path, error))?;
    Ok(set)
}

pub(super) fn insert(db: &Connection, revocations: &[Revocation]) -> Result<()> {
    let mut statement = db.prepare_cached(&format!(
        "INSERT OR IGNORE INTO revocations ({COLUMNS}) VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
    ))?;
    for revocation in revocations {
        let Revocation { level, target, reach, reason, source, revoked_at, proof } = revocation;
        let signature = proof.as_ref().map(|proof| &proof.signature);
        let id = revocation.id().0;
        let reach = reach.to_string();
        statement.execute(params![
            id,
            level.name(),
            target,
            reach,
            reason,
            source,
            revoked_at.seconds(),
            revocation.signed_by(),
            signature
        ])?;
    }
    Ok(())
}

/// Up to `limit` revocations after position `after`, oldest first, each with its position.
pub(super) fn page(db: &Connection, after: i64, limit: u32) -> Result<Vec<(i64, Revocation)>> {
    db.prepare_cached(&format!(
        "SELECT {COLUMNS} FROM revocations WHERE seq > ? ORDER BY seq LIMIT ?"
    ))?
    .query_map(params![after, limit], |row| Ok((row.get(0)?, read(row)?)))?
    .collect()
}

/// The lowest `limit` ids from `first` to `last`.
pub(super) fn ids(
    db: &Connection,
    selection: Selection,
    first: Fingerprint,
    last: Fingerprint,
    limit: usize,
) -> Result<Vec<Fingerprint>> {
    let filter = if selection == Selection::Signed { "AND signed_by IS NOT NULL" } else { "" };
    db.prepare_cached(&format!(
        "SELECT id FROM revocations WHERE id BETWEEN ? AND ? {filter} ORDER BY id LIMIT ?"
    ))?
    .query_map(params![first.0, last.0, limit as i64], |row| row.get(0).map(Fingerprint))?
    .collect()
}

pub(super) fn get(db: &Connection, id: Fingerprint) -> Result<Revocation> {
    db.prepare_cached(&format!("SELECT {COLUMNS} FROM revocations WHERE id = ?"))?
        .query_row([id.0], read)
}

fn read(row: &Row) -> Result<Revocation> {
    let unreadable = |column| {
        let why = "a revocation does not match its checksum";
        rusqlite::Error::FromSqlConversionFailure(column, rusqlite::types::Type::Text, why.into())
    };
    let level = row.get_ref(2)?.as_str()?;
    let revocation = Revocation {
        level: Level::value_variants()
            .iter()
            .copied()
            .find(|known| known.name() == level)
            .ok_or_else(|| unreadable(2))?,
        target: row.get(3)?,
        reach: row.get_ref(4)?.as_str()?.parse().map_err(|_| unreadable(4))?,
        reason: row.get(5)?,
        source: row.get(6)?,
        revoked_at: Moment::from_seconds(row.get(7)?),
        proof: Option::zip(row.get(8)?, row.get(9)?)
            .map(|(key, signature)| Proof { key, signature }),
    };
    // SQLite checks its pages' structure but not their content.
    if revocation.id().0 == row.get::<_, [u8; 16]>(1)? {
        Ok(revocation)
    } else {
        Err(unreadable(1))
    }
}
