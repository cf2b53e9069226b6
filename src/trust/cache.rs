//! Verified tokens by their whole text. Saves the signature check and nothing else.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::Caller;
use crate::time::Moment;

const IDLE_SECONDS: u64 = 45;

/// A longer token counts as several, so that the cache's size bounds its memory.
const BYTES_PER_PLACE: usize = 2048;

pub struct TokenCache(Cache<Vec<u8>, Arc<Caller>, BySize>);

#[derive(Clone)]
struct BySize;

impl Weighter<Vec<u8>, Arc<Caller>> for BySize {
    fn weight(&self, text: &Vec<u8>, _: &Arc<Caller>) -> u64 {
        text.len().div_ceil(BYTES_PER_PLACE) as u64
    }
}

impl TokenCache {
    pub(super) fn new(places: usize) -> Self {
        Self(Cache::with_weighter(places, places as u64, BySize))
    }

    pub(super) fn get(&self, text: &[u8], now: Moment) -> Option<Arc<Caller>> {
        self.0.get(text).inspect(|caller| caller.last_seen.store(now.seconds(), Relaxed))
    }

    pub(super) fn insert(&self, text: &[u8], caller: &Arc<Caller>, now: Moment) {
        caller.last_seen.store(now.seconds(), Relaxed);
        self.0.insert(text.to_owned(), Arc::clone(caller));
    }

    pub fn forget_idle(&self, now: Moment) {
        let now = now.seconds();
        self.0.retain(|_, caller| caller.last_seen.load(Relaxed).abs_diff(now) < IDLE_SECONDS);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}
