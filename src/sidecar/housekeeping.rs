//! Work between requests: forgetting what has lapsed, and retrying what the disk refused.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tracing::error;

use super::Sidecar;
use crate::support::time::Moment;

const INTERVAL: Duration = Duration::from_secs(5);

/// A token that has not been shown for 45 s leaves the cache.
const IDLE_TOKEN_SWEEPS: u8 = 9;

/// How long a total outlives its token.
const TOTALS_GRACE: Duration = Duration::from_secs(60);

pub async fn run(sidecar: Arc<Sidecar>) {
    let began = Moment::now() - sidecar.started.elapsed();
    loop {
        sleep(INTERVAL).await;
        let now = Moment::now();
        sidecar.proxy.refusals.report_unlogged();
        sidecar.config().trust().cache().sweep(IDLE_TOKEN_SWEEPS);
        sidecar.budgets.local.sweep();
        crate::support::memory::give_back();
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
