//! What operators have ordered: each record, beside what the model takes it to mean.

use std::rc::Rc;
use std::time::Duration;

use crate::revocation::Record;
use crate::revocation::examples::{self, LISTED_KEY, UNLISTED_KEY};
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;

/// Stated again here, so that the model does not take it from the code.
const MARGIN: Duration = Duration::from_secs(300);

pub struct Fact {
    pub number: u64,
    pub meaning: Meaning,
    /// From when the record is no longer needed.
    pub ends_at: Option<Moment>,
    pub record: Record,
    pub key: Fingerprint,
}

#[derive(Debug)]
pub enum Meaning {
    Token { id: String, expires_at: Moment },
    Subject { name: &'static str, until: Option<Moment> },
    Restore { of: u64, is_listed: bool },
}

impl Fact {
    fn new(number: u64, meaning: Meaning, ends_at: Option<Moment>, record: Record) -> Rc<Self> {
        Rc::new(Self { number, meaning, ends_at, key: record.key(), record })
    }

    pub fn token(number: u64, expires_at: Moment, now: Moment) -> Rc<Self> {
        let id = format!("token {number}");
        let record = examples::token_revocation(&id, expires_at, now).into();
        let ends_at = Some(expires_at.max(now) + MARGIN);
        Self::new(number, Meaning::Token { id, expires_at }, ends_at, record)
    }

    pub fn subject(number: u64, name: &'static str, until: Option<Moment>) -> Rc<Self> {
        let revocation = match until {
            Some(until) => examples::suspension(name, number, until),
            None => examples::ban(name, number),
        };
        let ends_at = until.map(|until| until + MARGIN);
        Self::new(number, Meaning::Subject { name, until }, ends_at, revocation.into())
    }

    /// `None` if `lifted` is itself a restore.
    pub fn restore(number: u64, lifted: &Self, is_listed: bool) -> Option<Rc<Self>> {
        let Record::Revocation(revocation) = &lifted.record else { return None };
        let key = if is_listed { &LISTED_KEY } else { &UNLISTED_KEY };
        let meaning = Meaning::Restore { of: lifted.number, is_listed };
        Some(Self::new(number, meaning, lifted.ends_at, examples::restore(revocation, key).into()))
    }

    pub fn outlasts(&self, time: Moment) -> bool {
        self.ends_at.is_none_or(|end| end > time)
    }
}
