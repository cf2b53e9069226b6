//! How long a key is trusted. The key and every token that it verified share one value, so
//! withdrawing the key invalidates them all at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use crate::support::time::Moment;

const WITHDRAWN: i64 = i64::MIN;

/// The Unix second at which trust lapses.
#[derive(Clone)]
pub struct KeyValidity(Arc<AtomicI64>);

impl Default for KeyValidity {
    fn default() -> Self {
        Self(Arc::new(i64::MAX.into()))
    }
}

impl KeyValidity {
    pub(super) fn withdraw(&self) {
        self.0.store(WITHDRAWN, Ordering::Release);
    }

    pub(super) fn is_withdrawn(&self) -> bool {
        self.0.load(Ordering::Acquire) == WITHDRAWN
    }

    pub(super) fn last_until(&self, end: Option<Moment>) {
        self.0.store(end.map_or(i64::MAX, Moment::seconds), Ordering::Release);
    }

    pub(super) fn has_lapsed(&self, now: Moment) -> bool {
        let end = self.0.load(Ordering::Acquire);
        end != WITHDRAWN && Moment::from_seconds(end) <= now
    }
}
