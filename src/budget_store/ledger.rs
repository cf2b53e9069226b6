//! Call totals on disk. A call is reserved here before it is made, so a crash can only forfeit.

use rusqlite::{Connection, OptionalExtension, Result, params};

use crate::budget::account::Lease;
use crate::support::fingerprint::Fingerprint;

/// How many calls are either spent or leased to a sidecar.
pub fn reserved(db: &Connection, account: Fingerprint, expires_at: i64) -> Result<u64> {
    let row: Option<i64> = db
        .prepare_cached("SELECT reserved FROM totals WHERE account = ?1")?
        .query_row([account.0], |row| row.get(0))
        .optional()?;
    if let Some(reserved) = row {
        return Ok(reserved.unsigned_abs());
    }
    // If the clock was set back, a token whose row was purged must not start afresh.
    let may_be_purged = db
        .prepare_cached("SELECT 1 FROM facts WHERE name = 'totals_purged_through' AND value >= ?1")?
        .exists([expires_at])?;
    Ok(if may_be_purged { u64::MAX } else { 0 })
}

/// Reserves up to `wanted` more calls, within `total`.
pub fn lease(
    db: &Connection,
    account: Fingerprint,
    expires_at: i64,
    total: u64,
    wanted: u64,
) -> Result<Lease> {
    let reserved_before = reserved(db, account, expires_at)?;
    let calls = wanted.min(total.min(i64::MAX as u64).saturating_sub(reserved_before));
    if calls > 0 {
        db.prepare_cached(
            "INSERT INTO totals VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE
             SET reserved = reserved + ?2, expires_at = max(expires_at, ?3)",
        )?
        .execute(params![account.0, calls as i64, expires_at])?;
    }
    Ok(Lease { reserved_before, calls })
}

/// Returns unused leased calls, and deletes the row if that leaves it at zero.
pub fn give_back(db: &Connection, account: Fingerprint, calls: u64) -> Result<()> {
    db.prepare_cached("DELETE FROM totals WHERE account = ?1 AND reserved <= ?2")?
        .execute(params![account.0, calls as i64])?;
    db.prepare_cached("UPDATE totals SET reserved = reserved - ?2 WHERE account = ?1")?
        .execute(params![account.0, calls as i64])
        .map(drop)
}

/// Forgets the totals of tokens that expired before `before`.
pub fn purge(db: &Connection, before: i64) -> Result<()> {
    db.execute(
        "INSERT INTO facts SELECT 'totals_purged_through', expires_at FROM totals
         WHERE expires_at < ?1 ORDER BY expires_at DESC LIMIT 1
         ON CONFLICT DO UPDATE SET value = max(value, excluded.value)",
        [before],
    )?;
    db.execute("DELETE FROM totals WHERE expires_at < ?1", [before]).map(drop)
}
