//! A steady load of renewals, on a fast clock, reaches a steady size in memory and on disk.
//! `bench/simulation.py` runs this with a million.

use std::path::Path;
use std::time::Duration;

use tokio::time::Instant;

use super::{Revocations, load};
use crate::audit::Audit;
use crate::revocation::examples::{self, CLOCK_SKEW};
use crate::support::store::{StateLock, Store};
use crate::support::time::Moment;

const TOKEN_LIFE: u64 = 60;

/// A record outlasts its token by the margin of 300 s, the clock skew, and the 30 s by which peers'
/// clocks may differ. These are stated again here, so that a change to them fails this test.
const KEPT_FOR: u64 = TOKEN_LIFE + 300 + CLOCK_SKEW.as_secs() + 30;

/// Simulated seconds between saves, and between drops.
const STEP: u64 = 5;

/// Simulated seconds in all, which is room for the set to turn over a dozen times.
const DURATION: u64 = 5000;

/// For a row and its entries in three indexes, in pages that are half full.
const BYTES_PER_ROW: u64 = 600;
const BYTES_WHEN_EMPTY: u64 = 128 << 10;

/// The write-ahead log is cut back to 8 MiB, whatever the set holds.
const MOST_LOG_BYTES: u64 = 16 << 20;

#[derive(Debug, Default, serde::Serialize)]
struct Largest {
    records: u64,
    rows: u64,
    database_bytes: u64,
    log_bytes: u64,
}

impl Largest {
    async fn measure(&mut self, revocations: &Revocations, folder: &Path) {
        let query = "SELECT (SELECT count(*) FROM revocations), page_count * page_size
                     FROM pragma_page_count, pragma_page_size";
        let sizes = revocations.store.run(move |db| {
            db.query_row(query, [], |row| Ok((row.get::<_, i64>(0)?, row.get::<_, i64>(1)?)))
        });
        let (rows, database_bytes) = sizes.await.unwrap();
        let mut files = folder.read_dir().unwrap().map(Result::unwrap);
        let log = files.find(|it| it.file_name().to_string_lossy().ends_with("-wal")).unwrap();
        self.records = self.records.max(revocations.set().records() as u64);
        self.rows = self.rows.max(rows as u64);
        self.database_bytes = self.database_bytes.max(database_bytes as u64);
        self.log_bytes = self.log_bytes.max(log.metadata().unwrap().len());
    }
}

#[tokio::test]
async fn renewals_leave_no_more_than_the_margin_explains() {
    let wanted = std::env::var("CAPGATE_RENEWALS").map_or(5000, |text| text.parse().unwrap());
    let per_second = u64::div_ceil(wanted, DURATION);
    let folder = tempfile::tempdir().unwrap();
    let lock = StateLock::acquire(folder.path()).unwrap();
    let (store, set) = Store::open(&lock, load).unwrap();
    examples::list_restore_keys(&set, &[]);
    let revocations = Revocations::new(set, store, Audit::open(folder.path(), 1 << 20).unwrap());
    let started_at = Moment::now();
    let started = Instant::now();

    let mut largest = Largest::default();
    for second in 1..=DURATION {
        let elapsed = Duration::from_secs(second);
        let now = started_at + elapsed;
        // The worst case: each token is renewed, and so revoked, as soon as it has been issued.
        let expires_at = now + Duration::from_secs(TOKEN_LIFE);
        for number in 0..per_second {
            let id = format!("{second:016x}{number:016x}");
            let revocation = examples::token_revocation(&id, expires_at, now);
            assert!(revocations.apply_from_peer(&revocation.into()));
        }
        if second % STEP == 0 {
            revocations.save().await.unwrap();
            largest.measure(&revocations, folder.path()).await;
            revocations.drop_ended(now, started + elapsed, false).await.unwrap();
        }
    }

    // The horizon may trail the wall clock by a fraction of a second.
    let most_records = per_second * (KEPT_FOR + STEP + 1);
    let most_bytes = BYTES_WHEN_EMPTY + most_records * BYTES_PER_ROW;
    let figures = serde_json::json!({
        "renewals": per_second * DURATION,
        "per_second": per_second,
        "largest": largest,
        "most_records": most_records,
        "most_database_bytes": most_bytes,
    });
    println!("figures: {figures}");
    let explained = per_second * (TOKEN_LIFE + 300)..=most_records;
    assert!(explained.contains(&largest.records) && explained.contains(&largest.rows));
    assert!(largest.database_bytes <= most_bytes && largest.log_bytes <= MOST_LOG_BYTES);
}
