//! The records in SQLite.

use std::collections::BTreeSet;
use std::path::Path;

use clap::ValueEnum;
use rusqlite::{Connection, OptionalExtension, Result, Row, params};
use serde::{Deserialize, Serialize};

use crate::revocation::summary::{Selection, View};
use crate::revocation::{
    Conditions, Dropped, Level, Proof, Record, Restore, Revocation, RevocationSet, source_tag,
};
use crate::support::fingerprint::Fingerprint;
use crate::support::store;
use crate::support::time::Moment;

const COLUMNS: &str =
    "seq, id, level, target, reach, reason, source, revoked_at, signed_by, signature";

/// The column `details`.
#[derive(Serialize, Deserialize)]
enum Details {
    Revocation { conditions: Conditions, nonce_signature: Option<String> },
    Restore(Restore),
}

pub fn load(db: &Connection, path: &Path) -> anyhow::Result<RevocationSet> {
    let set = RevocationSet::default();
    let mut rewrites = Vec::new();
    let mut read_all = || -> Result<()> {
        let details = if store::schema_version(db)? == 1 { "NULL" } else { "details" };
        let mut statement = db.prepare(&format!("SELECT {COLUMNS}, {details} FROM revocations"))?;
        for record in statement.query_map([], read)? {
            let stored = record?;
            let original = original_of(&stored);
            set.insert(original.as_ref().unwrap_or(&stored));
            rewrites.extend(original.map(|original| (stored.key(), original)));
        }
        let none = Dropped::default();
        set.resume(Dropped {
            horizon: fact(db, "revocations_horizon")?,
            through: fact(db, "revocations_dropped_through")?.unwrap_or(none.through),
            latest_expiry: fact(db, "latest_dropped_expiry")?.unwrap_or(none.latest_expiry),
        });
        Ok(())
    };
    read_all().map_err(|error| store::damaged(path, error))?;
    if !rewrites.is_empty() && !db.is_readonly(rusqlite::MAIN_DB)? {
        rewrite(db, rewrites).map_err(store::StoreError::from)?;
    }
    Ok(set)
}

/// The record that a newer peer sent, if `stored` is what a release of format version 1 kept of it.
/// Read as it stands, that row would be another revocation, which never ends and no restore names.
fn original_of(stored: &Record) -> Option<Record> {
    let Record::Revocation(revocation) = stored else { return None };
    let original = source_tag::untagged(revocation)?;
    // That release did not check the tag. Peers would refuse a record made from a bad one.
    let is_sound = revocation.conditions == Conditions::default()
        && original.conditions != Conditions::default()
        && original.is_within_bounds()
        && original.check_proof().is_ok();
    is_sound.then(|| original.into())
}

/// Replaces the row of each key with its record. After a crash, the next start does it again.
fn rewrite(db: &Connection, rewrites: Vec<(Fingerprint, Record)>) -> Result<()> {
    let (keys, records): (Vec<_>, Vec<_>) = rewrites.into_iter().unzip();
    let transaction = db.unchecked_transaction()?;
    insert(db, &records)?;
    for key in keys {
        db.prepare_cached("DELETE FROM revocations WHERE id = ?")?.execute([key.0])?;
    }
    transaction.commit()
}

fn fact(db: &Connection, name: &str) -> Result<Option<i64>> {
    db.prepare_cached("SELECT value FROM facts WHERE name = ?")?
        .query_row([name], |row| row.get(0))
        .optional()
}

fn set_fact(db: &Connection, name: &str, value: i64) -> Result<()> {
    db.prepare_cached("REPLACE INTO facts VALUES (?, ?)")?.execute(params![name, value]).map(drop)
}

/// Counts the rows that have been deleted, so that a reader who polls by position misses nothing.
fn last_position(db: &Connection) -> Result<i64> {
    let in_table: Option<i64> =
        db.query_row("SELECT max(seq) FROM revocations", [], |row| row.get(0))?;
    Ok(in_table.max(fact(db, "last_revocation_seq")?).unwrap_or(0))
}

pub(super) fn insert(db: &Connection, records: &[Record]) -> Result<()> {
    let mut statement = db.prepare_cached(&format!(
        "INSERT OR IGNORE INTO revocations ({COLUMNS}, details, ends_at, version_1_id)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
    ))?;
    for (position, record) in (last_position(db)? + 1..).zip(records) {
        let key = record.key();
        let (level, target) = record.target();
        let version_1_key = record.version_1_key();
        let is_as_in_version_1 = version_1_key == Some(key);
        let (reach, reason, source, made_at, proof, details) = match record {
            Record::Revocation(it) => {
                let proof = it.proof.as_ref();
                let nonce_signature = proof.and_then(|proof| proof.nonce_signature.clone());
                (
                    it.reach.to_string(),
                    &it.reason,
                    &*it.source,
                    it.revoked_at.seconds(),
                    proof.map(|proof| (&proof.key, &proof.signature)),
                    Details::Revocation { conditions: it.conditions.clone(), nonce_signature },
                )
            }
            Record::Restore(it) => (
                String::new(),
                &it.reason,
                "restore",
                it.restored_at,
                Some((&it.signed_by, &it.signature)),
                Details::Restore(it.clone()),
            ),
        };
        let details = postcard::to_stdvec(&details)
            .map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))?;
        let (signed_by, signature) = proof.unzip();
        statement.execute(params![
            position,
            key.0,
            level.name(),
            target,
            reach,
            reason,
            source,
            made_at,
            signed_by,
            signature,
            (!is_as_in_version_1).then_some(details),
            record.ends_at(),
            version_1_key.filter(|_| !is_as_in_version_1).map(|key| key.0),
        ])?;
    }
    Ok(())
}

/// The mark and the deletions share a transaction, so no token is ever neither revoked nor too old.
pub(super) fn save_dropped(
    db: &Connection,
    dropped: Dropped,
    delete_through: Option<i64>,
) -> Result<()> {
    if let Some(horizon) = dropped.horizon {
        set_fact(db, "revocations_horizon", horizon)?;
    }
    set_fact(db, "revocations_dropped_through", dropped.through)?;
    set_fact(db, "latest_dropped_expiry", dropped.latest_expiry)?;
    if let Some(time) = delete_through {
        set_fact(db, "last_revocation_seq", last_position(db)?)?;
        db.prepare_cached("DELETE FROM revocations WHERE ends_at <= ?")?.execute([time])?;
    }
    Ok(())
}

/// Up to `limit` of the revocations after position `after` that `fits`, each with its position.
pub(super) fn page(
    db: &Connection,
    after: i64,
    limit: usize,
    fits: impl Fn(&Revocation) -> bool,
) -> Result<Vec<(i64, Revocation)>> {
    let query = format!("SELECT {COLUMNS}, details FROM revocations WHERE seq > ? ORDER BY seq");
    let mut statement = db.prepare_cached(&query)?;
    let mut rows = statement.query([after])?;
    let mut found = Vec::new();
    while found.len() < limit
        && let Some(row) = rows.next()?
    {
        if let Record::Revocation(revocation) = read(row)?
            && fits(&revocation)
        {
            found.push((row.get(0)?, revocation));
        }
    }
    Ok(found)
}

/// By the id that operators see, which for a record with details is not its key.
pub(super) fn find(db: &Connection, id: Fingerprint) -> Result<Option<Revocation>> {
    let query =
        format!("SELECT {COLUMNS}, details FROM revocations WHERE id = ? OR details IS NOT NULL");
    for record in db.prepare(&query)?.query_map([id.0], read)? {
        if let Record::Revocation(revocation) = record?
            && revocation.id() == id
        {
            return Ok(Some(revocation));
        }
    }
    Ok(None)
}

/// The lowest `limit` keys of the view from `first` to `last`, each with the key of its row.
/// Version 1 cannot be told of a restore, so its view leaves out the rows in `lifted`.
pub(super) fn keys(
    db: &Connection,
    view: View,
    lifted: &BTreeSet<Fingerprint>,
    (first, last): (Fingerprint, Fingerprint),
    limit: usize,
) -> Result<Vec<(Fingerprint, Fingerprint)>> {
    let selection = view.selection();
    let signed = if selection == Selection::Signed { "AND signed_by IS NOT NULL" } else { "" };
    let mut statement = db.prepare_cached(&match view {
        View::Version1(_) => format!(
            "SELECT id, id FROM revocations WHERE id BETWEEN ?1 AND ?2 AND details IS NULL {signed}
             UNION ALL
             SELECT version_1_id, id FROM revocations WHERE version_1_id BETWEEN ?1 AND ?2 {signed}
             ORDER BY 1"
        ),
        View::EndingAfter(..) => format!(
            "SELECT id, id FROM revocations
             WHERE id BETWEEN ?1 AND ?2 AND (ends_at IS NULL OR ends_at > ?3) {signed} ORDER BY 1"
        ),
    })?;
    let mut rows = match view {
        View::Version1(_) => statement.query(params![first.0, last.0])?,
        View::EndingAfter(_, time) => statement.query(params![first.0, last.0, time])?,
    };
    let mut keys: Vec<(Fingerprint, Fingerprint)> = Vec::new();
    while keys.len() < limit
        && let Some(row) = rows.next()?
    {
        let key = Fingerprint(row.get(0)?);
        let row_key = Fingerprint(row.get(1)?);
        if !lifted.contains(&row_key) && keys.last().is_none_or(|(last, _)| *last != key) {
            keys.push((key, row_key));
        }
    }
    Ok(keys)
}

pub(super) fn get(db: &Connection, key: Fingerprint) -> Result<Record> {
    db.prepare_cached(&format!("SELECT {COLUMNS}, details FROM revocations WHERE id = ?"))?
        .query_row([key.0], read)
}

fn read(row: &Row) -> Result<Record> {
    let details = row.get_ref(10)?.as_blob_or_null()?;
    let details = details.map(postcard::from_bytes).transpose().map_err(|_| unreadable(10))?;
    let record = match details {
        Some(Details::Restore(restore)) => Record::Restore(restore),
        Some(Details::Revocation { conditions, nonce_signature }) => {
            read_revocation(row, conditions, nonce_signature)?.into()
        }
        None => read_revocation(row, Conditions::default(), None)?.into(),
    };
    // SQLite checks its pages' structure but not their content.
    if record.key().0 == row.get::<_, [u8; 16]>(1)? { Ok(record) } else { Err(unreadable(1)) }
}

fn read_revocation(
    row: &Row,
    conditions: Conditions,
    nonce_signature: Option<String>,
) -> Result<Revocation> {
    let level = row.get_ref(2)?.as_str()?;
    let level = Level::value_variants().iter().copied().find(|known| known.name() == level);
    Ok(Revocation {
        level: level.ok_or_else(|| unreadable(2))?,
        target: row.get(3)?,
        reach: row.get_ref(4)?.as_str()?.parse().map_err(|_| unreadable(4))?,
        conditions,
        reason: row.get(5)?,
        source: row.get(6)?,
        revoked_at: Moment::from_seconds(row.get(7)?),
        proof: Option::zip(row.get(8)?, row.get(9)?).map(|(key, signature)| Proof {
            key,
            signature,
            nonce_signature,
        }),
    })
}

fn unreadable(column: usize) -> rusqlite::Error {
    let why = "a revocation does not match its checksum";
    rusqlite::Error::FromSqlConversionFailure(column, rusqlite::types::Type::Text, why.into())
}
