//! The tokens of one issuer that are cached or hold a request open, for asking the issuer about.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::Caller;
use crate::fingerprint::Fingerprint;

const MOST_TOKENS: usize = 100_000;

pub struct InUse {
    pub(super) issuer: Arc<str>,
    tokens: Mutex<foldhash::HashMap<Fingerprint, Entry>>,
}

struct Entry {
    /// One token can be verified afresh while a stream still holds its earlier proof.
    holders: Vec<Weak<Caller>>,
    /// Held until the first answer, so that a token used only once is asked about too.
    unanswered: Option<Arc<Caller>>,
    answered_at: Option<Instant>,
}

impl InUse {
    pub fn new(issuer: Arc<str>) -> Self {
        Self { issuer, tokens: Mutex::default() }
    }

    pub(super) fn add(&self, caller: &Arc<Caller>) {
        let mut tokens = self.tokens.lock();
        if tokens.len() < MOST_TOKENS || tokens.contains_key(&caller.account) {
            let new = || Entry {
                holders: Vec::new(),
                unanswered: Some(Arc::clone(caller)),
                answered_at: None,
            };
            let holders = &mut tokens.entry(caller.account).or_insert_with(new).holders;
            holders.retain(|holder| holder.strong_count() > 0);
            holders.push(Arc::downgrade(caller));
        }
    }

    /// The tokens with no answer in the last `interval`, longest waiting first.
    pub fn due(&self, interval: Duration) -> Vec<Arc<Caller>> {
        let (now, mut due) = (crate::time::Moment::now(), Vec::new());
        self.tokens.lock().retain(|_, entry| {
            let caller = entry.holders.iter().find_map(Weak::upgrade);
            let Some(caller) =
                caller.filter(|caller| caller.valid_until().is_none_or(|end| now < end))
            else {
                return false;
            };
            if entry.answered_at.is_none_or(|at| at.elapsed() >= interval) {
                due.push((entry.answered_at, caller));
            }
            true
        });
        due.sort_by_key(|(answered_at, _)| *answered_at);
        due.into_iter().map(|(_, caller)| caller).collect()
    }

    pub fn answered(&self, caller: &Caller) {
        if let Some(entry) = self.tokens.lock().get_mut(&caller.account) {
            (entry.unanswered, entry.answered_at) = (None, Some(Instant::now()));
        }
    }
}
