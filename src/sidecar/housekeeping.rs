//! Work between requests: forgetting what has lapsed, and retrying what the disk refused.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tracing::error;

use super::Sidecar;

pub const INTERVAL: Duration = Duration::from_secs(5);

/// A token that has not been shown for 45 s leaves the cache.
const IDLE_TOKEN_SWEEPS: u8 = 9;

/// How long a token's count of calls is kept after the token expires.
const TOTALS_GRACE: Duration = Duration::from_secs(60);

pub async fn run(sidecar: Arc<Sidecar>) {
    loop {
        sleep(INTERVAL).await;
        sidecar.proxy.refusals.report_unlogged();
        sidecar.config().trust().cache().sweep(IDLE_TOKEN_SWEEPS);
        sidecar.budgets.local.sweep();
        crate::support::memory::give_back();
        if let Err(error) = sidecar.service.revocations.save().await {
            let count = sidecar.service.revocations.unsaved();
            error!(%error, count, "revocations are in force but not on disk; retrying");
        }
        let now = sidecar.service.time_for_purging();
        let expired_before = now - sidecar.config().clock_skew - TOTALS_GRACE;
        if let Err(error) = sidecar.budgets.local.purge_totals(expired_before).await {
            error!(%error, "expired totals could not be purged");
        }
    }
}
