//! Verified tokens by their whole text. Saves the signature check and nothing else.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use quick_cache::sync::Cache;
use quick_cache::{Equivalent, Weighter};

use super::Caller;
use crate::prefetch::prefetch;

/// A longer token counts as several, so that the cache's size bounds its memory.
const BYTES_PER_PLACE: usize = 2048;

pub struct TokenCache(Cache<Key, Arc<Caller>, BySize>);

/// Only the text counts. The caller is there to be fetched while the text is compared.
struct Key {
    text: Bytes,
    caller: Arc<Caller>,
}

impl Equivalent<Key> for [u8] {
    fn equivalent(&self, key: &Key) -> bool {
        prefetch(&*key.caller);
        key.text == self
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text[..].hash(state);
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Arc<Caller>> for BySize {
    fn weight(&self, key: &Key, _: &Arc<Caller>) -> u64 {
        key.text.len().div_ceil(BYTES_PER_PLACE) as u64
    }
}

impl TokenCache {
    pub(super) fn new(places: usize) -> Self {
        Self(Cache::with_weighter(places, places as u64, BySize))
    }

    pub(super) fn get(&self, text: &[u8]) -> Option<Arc<Caller>> {
        let caller = self.0.get(text)?;
        caller.idle_sweeps.store(0, Relaxed);
        caller.bookmark.prefetch();
        prefetch(&*caller.identity);
        Some(caller)
    }

    pub(super) fn insert(&self, caller: &Arc<Caller>) {
        self.0.insert(
            Key { text: caller.token.clone(), caller: Arc::clone(caller) },
            Arc::clone(caller),
        );
    }

    /// Forgets the tokens that no request has shown since `sweeps` calls ago.
    pub fn sweep(&self, sweeps: u8) {
        self.0.retain(|_, caller| caller.idle_sweeps.fetch_add(1, Relaxed) < sweeps);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}
