//! Work between requests: forgetting what has lapsed, and retrying what the disk refused.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;
use tracing::error;

use super::Sidecar;
use crate::time::Moment;

const INTERVAL: Duration = Duration::from_secs(5);

/// A token that has not been shown for 45 s leaves the cache.
const IDLE_TOKEN_SWEEPS: u8 = 9;

/// Fewer entries than this are not worth handing back to the system.
const MANY: usize = 1000;

/// About, by the memory that each takes.
const ENTRIES_PER_CONNECTION: usize = 16;

/// How long a total outlives its token.
const TOTALS_GRACE: Duration = Duration::from_secs(60);

pub async fn run(sidecar: Arc<Sidecar>) {
    let began = Moment::now() - sidecar.started.elapsed();
    let mut peak = 0;
    loop {
        sleep(INTERVAL).await;
        let now = Moment::now();
        sidecar.refusals.report_unlogged();
        sidecar.config().trust.cache().sweep(IDLE_TOKEN_SWEEPS);
        sidecar.budgets.local.sweep();
        let held = sidecar.config().trust.cache().len() + sidecar.budgets.local.tracked()
            + ENTRIES_PER_CONNECTION * sidecar.connections.load(Relaxed);
        peak = peak.max(held);
        if peak - held > MANY.max(held) {
            return_freed_memory();
            peak = held;
        }
        if let Err(error) = sidecar.revocations.save().await {
            let count = sidecar.revocations.unsaved();
            error!(%error, count, "revocations are in force but not on disk; retrying");
        }
        // A wall clock that jumps ahead must not purge the totals of live tokens.
        let surely_past = now.min(began + sidecar.started.elapsed());
        let expired_before = surely_past - sidecar.config().clock_skew - TOTALS_GRACE;
        if let Err(error) = sidecar.budgets.local.purge_totals(expired_before).await {
            error!(%error, "expired totals could not be purged");
        }
    }
}

/// glibc keeps freed memory that lies below a live block, so a burst of tokens or connections would stay in the
/// resident size for good.
fn return_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: this only has the allocator `madvise` its own free pages away. It takes no pointer
    // and is thread-safe, and neither std nor rustix wraps it.
    #[allow(unsafe_code)]
    unsafe {
        libc::malloc_trim(0);
    }
}
