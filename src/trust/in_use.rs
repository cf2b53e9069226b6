//! The tokens of one issuer that are cached or hold a request open, for asking the issuer about.

use std::collections::hash_map;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::Caller;
use crate::budget::share::{self, NoRoom, Owner, Shares};
use crate::denial::{Denial, Reason};
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;

const MOST_TOKENS: usize = 100_000;

pub struct InUse {
    pub(super) issuer: Arc<str>,
    tokens: Mutex<Tokens>,
}

struct Tokens {
    entries: foldhash::HashMap<Fingerprint, Entry>,
    shares: Shares<usize>,
}

struct Entry {
    owner: Owner,
    /// One token can be verified afresh while a stream still holds its earlier proof.
    holders: Vec<Weak<Caller>>,
    /// Held until the first answer, so that a token used only once is asked about too.
    unanswered: Option<Arc<Caller>>,
    answered_at: Option<Instant>,
}

impl InUse {
    pub fn new(issuer: Arc<str>) -> Self {
        Self::with_capacity(issuer, MOST_TOKENS)
    }

    fn with_capacity(issuer: Arc<str>, capacity: usize) -> Self {
        let tokens =
            Tokens { entries: foldhash::HashMap::default(), shares: Shares::new(capacity) };
        Self { issuer, tokens: Mutex::new(tokens) }
    }

    /// A token for which there is no room is refused, since its revocation would go unnoticed.
    pub(super) fn add(&self, caller: &Arc<Caller>) -> Result<(), Denial> {
        let owner = caller.owner();
        let Tokens { entries, shares } = &mut *self.tokens.lock();
        let entry = match entries.entry(caller.account) {
            hash_map::Entry::Occupied(known) => known.into_mut(),
            hash_map::Entry::Vacant(place) => {
                shares.take(owner, 1).map_err(|why| no_room(why, caller))?;
                let unanswered = Some(Arc::clone(caller));
                place.insert(Entry { owner, holders: Vec::new(), unanswered, answered_at: None })
            }
        };
        entry.holders.retain(|holder| holder.strong_count() > 0);
        entry.holders.push(Arc::downgrade(caller));
        Ok(())
    }

    /// The tokens with no answer in the last `interval`, longest waiting first. Expiry goes by the
    /// wall clock, `now`, and the interval by the monotonic one, `instant`.
    pub fn due(&self, interval: Duration, now: Moment, instant: Instant) -> Vec<Arc<Caller>> {
        let mut due = Vec::new();
        let mut tokens = self.tokens.lock();
        let Tokens { entries, shares } = &mut *tokens;
        entries.retain(|_, entry| {
            let caller = entry.holders.iter().find_map(Weak::upgrade);
            let Some(caller) =
                caller.filter(|caller| caller.valid_until().is_none_or(|end| now < end))
            else {
                shares.release(entry.owner, 1);
                return false;
            };
            if entry.answered_at.is_none_or(|at| instant.duration_since(at) >= interval) {
                due.push((entry.answered_at, caller));
            }
            true
        });
        drop(tokens);
        due.sort_by_key(|(answered_at, _)| *answered_at);
        due.into_iter().map(|(_, caller)| caller).collect()
    }

    pub fn answered(&self, caller: &Caller, at: Instant) {
        if let Some(entry) = self.tokens.lock().entries.get_mut(&caller.account) {
            entry.unanswered = None;
            entry.answered_at = Some(at);
        }
    }
}

fn no_room(why: NoRoom, caller: &Caller) -> Denial {
    let mut denial = match why {
        NoRoom::Full => Reason::Unavailable
            .because("too many of the issuer's tokens are in use; try again shortly"),
        NoRoom::OverShare => Reason::RateLimited
            .because("the token's subject has too many tokens in use")
            .retry_after(share::RETRY_AFTER),
    };
    denial.token = Some(caller.record());
    denial
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::token::Claims;

    fn caller(id: usize, subject: &str, chain_root: Option<&str>) -> Arc<Caller> {
        Arc::new(Caller::claiming(Claims {
            id: format!("{subject} {id}"),
            subject: subject.into(),
            chain_root: chain_root.map(str::to_owned),
            ..Claims::default()
        }))
    }

    #[test]
    fn a_subject_and_its_delegates_leave_room_for_other_subjects() {
        let list = InUse::with_capacity("broker".into(), 32);
        let reason = |caller| list.add(&caller).err().map(|denial| denial.reason);
        for id in 0..30 {
            assert_eq!(reason(caller(id, "ada", None)), None);
        }
        assert_eq!(reason(caller(30, "ada", None)), Some(Reason::RateLimited));
        assert_eq!(reason(caller(0, "bo", Some("ada"))), Some(Reason::RateLimited));
        assert_eq!(reason(caller(0, "ada", None)), None);
        assert_eq!(reason(caller(0, "bo", None)), None);
        assert_eq!(reason(caller(0, "cy", None)), None);
        assert_eq!(reason(caller(0, "di", None)), Some(Reason::Unavailable));

        let now = Moment::now();
        let instant = Instant::now();
        for caller in list.due(Duration::ZERO, now, instant) {
            list.answered(&caller, instant);
        }
        assert!(list.due(Duration::ZERO, now, instant).is_empty());
        assert_eq!(reason(caller(30, "ada", None)), None);
    }
}
