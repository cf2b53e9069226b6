//! Verified tokens, keyed by their whole text. A hit skips only the signature check.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::Caller;

/// A longer token counts as several, so that the cache's size bounds its memory.
const BYTES_PER_PLACE: usize = 2048;

pub struct TokenCache(Cache<Bytes, Arc<Caller>, BySize>);

#[derive(Clone)]
struct BySize;

impl Weighter<Bytes, Arc<Caller>> for BySize {
    fn weight(&self, key: &Bytes, _: &Arc<Caller>) -> u64 {
        key.len().div_ceil(BYTES_PER_PLACE) as u64
    }
}

impl TokenCache {
    pub(super) fn new(places: usize) -> Self {
        Self(Cache::with_weighter(places, places as u64, BySize))
    }

    pub(super) fn get(&self, text: &[u8]) -> Option<Arc<Caller>> {
        let caller = self.0.get(text)?;
        caller.idle_sweeps.store(0, Relaxed);
        Some(caller)
    }

    pub(super) fn insert(&self, caller: &Arc<Caller>) {
        self.0.insert(caller.token.clone(), Arc::clone(caller));
    }

    /// Forgets the tokens that no request has shown since `sweeps` calls ago. One that an open
    /// stream still holds stays, so that it counts as in use.
    pub fn sweep(&self, sweeps: u8) {
        self.0.retain(|_, caller| {
            Arc::strong_count(caller) > 1 || caller.idle_sweeps.fetch_add(1, Relaxed) < sweeps
        });
    }

    pub fn callers(&self) -> impl Iterator<Item = Arc<Caller>> {
        self.0.iter().map(|(_, caller)| caller)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}
