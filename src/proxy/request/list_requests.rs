//! Within an MCP session, a server sends a reply to whichever request has its id. So a list could
//! come back on another request, which must then be filtered too.

use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use quick_cache::sync::Cache;

use crate::denial::{Denial, Reason};
use crate::support::fingerprint::Fingerprint;

const MOST_LISTS: usize = 16_384;

/// Each key stands for a session and a request's id.
pub struct ListRequests {
    recent: LazyLock<Cache<Fingerprint, ()>>,
    /// How many open requests have each key, of those whose replies pass unfiltered.
    unfiltered: Mutex<foldhash::HashMap<Fingerprint, usize>>,
}

/// Keeps lists from using a key for as long as it lives.
pub struct Unfiltered {
    key: Fingerprint,
    all: Arc<ListRequests>,
}

impl Default for ListRequests {
    fn default() -> Self {
        Self { recent: LazyLock::new(|| Cache::new(MOST_LISTS)), unfiltered: Mutex::default() }
    }
}

impl ListRequests {
    /// `None` if the reply must be filtered.
    pub fn begin(
        self: &Arc<Self>,
        key: Fingerprint,
        is_list: bool,
    ) -> Result<Option<Unfiltered>, Denial> {
        let mut unfiltered = self.unfiltered.lock();
        if is_list && unfiltered.contains_key(&key) {
            return Err(
                Reason::BadRequest.because("an open request of this session has the same id")
            );
        }
        if is_list {
            self.recent.insert(key, ());
        }
        if is_list || self.recent.contains_key(&key) {
            return Ok(None);
        }
        *unfiltered.entry(key).or_default() += 1;
        Ok(Some(Unfiltered { key, all: Arc::clone(self) }))
    }
}

impl Drop for Unfiltered {
    fn drop(&mut self) {
        let mut unfiltered = self.all.unfiltered.lock();
        match unfiltered.get_mut(&self.key) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = unfiltered.remove(&self.key),
        }
    }
}
