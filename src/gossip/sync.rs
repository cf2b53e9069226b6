//! Carries out the reconciler's questions, and answers a peer's request for a page.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use libp2p::PeerId;
use tokio::sync::oneshot;
use tokio::time::sleep;
use tracing::info;

use super::protocol::{KEYS_PER_PAGE, RECORDS_PER_PAGE, Request, Response, Summary};
use super::reconciler::{Ask, PageOutcome};
use super::{Command, Gossip};
use crate::denial::Denial;
use crate::revocation::logout::Event;
use crate::revocation::summary::View;
use crate::revocation::{Record, Revocation};
use crate::support::fingerprint::Fingerprint;
use crate::support::store::StoreError;
use crate::support::time::Moment;
use crate::token::Issuer;

/// With operator keys, the fleet secret alone can add only records that have no effect here. These
/// two limits keep it from filling the set with those.
const MOST_UNLISTED_RESTORES: usize = 1000;
const MOST_WITH_UNCHECKED_EVENTS: usize = 1_000_000;

const LONGEST_LEAD: Duration = Duration::from_mins(5);
const LONGEST_UNCHECKED: Duration = Duration::from_hours(400 * 24);

const MOST_WAITING: usize = 4096;
const KEY_RETRY: Duration = Duration::from_secs(2);

/// For this long, an event's key is taken to be new and not yet published.
const RECENT: Duration = Duration::from_mins(5);

const UNVERIFIED: &str = "a provider's event cannot be verified";

enum Refusal {
    /// A provider's event is signed by a key that has not been fetched.
    LacksKey(Denial),
    Other(anyhow::Error),
}

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        Self::Other(error)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LacksKey(denial) => write!(f, "{UNVERIFIED}: {}", denial.message),
            Self::Other(error) => error.fmt(f),
        }
    }
}

fn is_recent(record: &Record) -> bool {
    let Record::Revocation(revocation) = record else { return false };
    let now = Moment::now();
    let dated = revocation.conditions.issued_before.map(Moment::from_seconds);
    dated.is_some_and(|at| now.since(at).max(at.since(now)) < RECENT)
}

pub enum Answer {
    Summary(Summary),
    Page(PageOutcome),
    Noted,
}

impl Gossip {
    pub(super) async fn answer_to(&self, peer: PeerId, ask: Ask) -> anyhow::Result<Answer> {
        match ask {
            Ask::Summary(hello) => {
                let request = Request::Hello { listens_on: self.advertised(), hello };
                let Response::Hello { peers, summary } = self.ask(peer, request).await? else {
                    bail!("the peer answered out of turn")
                };
                _ = self.commands.send(Command::Learn(peer, peers));
                Ok(Answer::Summary(summary))
            }
            Ask::Page { view, first, last } => {
                self.pull(peer, view, first, last).await.map(Answer::Page)
            }
            Ask::Nudge => self.ask(peer, Request::Nudge).await.map(|_| Answer::Noted),
        }
    }

    async fn pull(
        &self,
        peer: PeerId,
        view: View,
        first: Fingerprint,
        end: Fingerprint,
    ) -> anyhow::Result<PageOutcome> {
        let has = self.revocations.keys(view, (first, end), KEYS_PER_PAGE).await?;
        let last = has.get(KEYS_PER_PAGE - 1).copied().unwrap_or(end);
        let request = Request::Pull { view, first, last, has };
        let Response::Page { records, through } = self.ask(peer, request).await? else {
            bail!("the peer answered out of turn")
        };
        ensure!(through <= last, "the peer's page lies outside what was asked for");
        let mut page = PageOutcome { through, learnt: 0, refused: Vec::new() };
        // One fetch for each issuer is enough for a page.
        let mut fetched = BTreeMap::new();
        for record in records {
            let mut verdict = self.judge(&record);
            let mut is_fetched = false;
            if let Err(Refusal::LacksKey(denial)) = &verdict {
                is_fetched = match fetched.entry(denial.unknown_key_of.clone()) {
                    Entry::Occupied(entry) => *entry.get(),
                    Entry::Vacant(entry) => *entry.insert(self.fetch_keys(denial.clone()).await),
                };
                verdict = self.judge(&record);
            }
            match verdict {
                Ok(()) => page.learnt += usize::from(self.revocations.apply_from_peer(&record)),
                Err(why) => {
                    // To count the event of a retired key as refused would make every new sidecar
                    // stale until that revocation ends.
                    let is_retired =
                        is_fetched && matches!(why, Refusal::LacksKey(_)) && !is_recent(&record);
                    page.refused.extend(record.key_in(view).filter(|_| !is_retired));
                    self.refuse(&record, &why);
                }
            }
        }
        if page.learnt > 0 {
            info!(count = page.learnt, "revocations learnt by reconciling with a peer");
        }
        // A failure is logged and retried by the housekeeping; the revocations are in force.
        _ = self.revocations.save().await;
        Ok(page)
    }

    /// False if that failed.
    async fn fetch_keys(&self, lacking: Denial) -> bool {
        let (reply, is_fetched) = oneshot::channel();
        self.key_requests.try_send((lacking, reply)).is_ok() && is_fetched.await == Ok(true)
    }

    /// Whether a record that a peer has pushed is signed as this sidecar demands.
    pub(super) fn admits(&self, record: &Record) -> bool {
        let Err(why) = self.judge(record) else { return true };
        self.refuse(record, &why);
        if let Refusal::LacksKey(lacking) = why {
            _ = self.key_requests.try_send((lacking, oneshot::channel().0));
        }
        false
    }

    fn refuse(&self, record: &Record, why: &Refusal) {
        self.note_refusal(why);
        let mut waiting = self.waiting.lock();
        if matches!(why, Refusal::LacksKey(_)) && waiting.len() < MOST_WAITING {
            waiting.insert(record.key(), record.clone());
        }
    }

    /// Call it as soon as keys have been fetched, since their tokens are admitted from then on.
    pub fn judge_waiting_events(&self) {
        let now = Moment::now().seconds();
        self.waiting.lock().retain(|_, record| match self.judge(record) {
            Err(Refusal::LacksKey(_)) => record.ends_at().is_some_and(|end| now < end),
            Err(Refusal::Other(_)) => false,
            Ok(()) => {
                self.revocations.apply_from_peer(record);
                false
            }
        });
    }

    /// A cache between us and the provider may show a new key late.
    pub(super) async fn ask_again_for_keys(self: Arc<Self>) {
        loop {
            sleep(KEY_RETRY).await;
            let recent = self.waiting.lock().values().find(|record| is_recent(record)).cloned();
            if let Some(Err(Refusal::LacksKey(lacking))) = recent.map(|record| self.judge(&record))
            {
                self.fetch_keys(lacking).await;
            }
        }
    }

    fn judge(&self, record: &Record) -> Result<(), Refusal> {
        let set = self.revocations.set();
        let is_made_again =
            || matches!(record, Record::Revocation(it) if set.made_again(it).is_some());
        // What is known has been checked, and needs no second signature check.
        if set.contains(record) && !is_made_again() {
            return Ok(());
        }
        self.check(record)?;
        match record {
            // Without operator keys a peer could leave the proof out, so the signature adds nothing.
            Record::Revocation(revocation) if !self.operators().0.is_empty() => {
                revocation.event().map_or(Ok(()), |event| self.check_event(&event?, revocation))
            }
            _ => Ok(()),
        }
    }

    fn check(&self, record: &Record) -> anyhow::Result<()> {
        let (set, operators) = (self.revocations.set(), self.operators());
        if let Record::Restore(restore) = record
            && !operators.0.is_empty()
            && !set.honours_restores_by(&restore.signed_by)
        {
            ensure!(
                set.unlisted_restores() < MOST_UNLISTED_RESTORES,
                "too many restores are signed by keys that are not among restore_keys"
            );
        }
        operators.check(record)
    }

    fn check_event(&self, event: &Event, revocation: &Revocation) -> Result<(), Refusal> {
        let issuers = self.issuers.load();
        let has_keys = |issuer: &Issuer| issuer.oauth.as_ref().is_some_and(|it| it.keys.is_some());
        let mut refusal = None;
        for issuer in issuers.iter().filter(|issuer| event.is_of(issuer)) {
            let why = match event.check_signature(issuer) {
                Ok(_) => return Ok(()),
                Err(mut denial) if !denial.unknown_key_of.is_empty() => {
                    if let Some(Refusal::LacksKey(earlier)) = &mut refusal {
                        denial.unknown_key_of.append(&mut earlier.unknown_key_of);
                    }
                    refusal = Some(Refusal::LacksKey(denial));
                    continue;
                }
                Err(denial) if has_keys(issuer) => denial.message.to_string(),
                Err(_) => format!("issuer '{}' has no keys", issuer.name),
            };
            refusal.get_or_insert_with(|| anyhow!("{UNVERIFIED}: {why}").into());
        }
        refusal.map_or_else(|| Ok(self.check_foreign_event(event, revocation)?), Err)
    }

    /// It reaches no token here, and is kept for the peers that can check it. A reload may add its
    /// issuer, so it must not be able to end tokens that are yet to be issued.
    fn check_foreign_event(&self, event: &Event, revocation: &Revocation) -> anyhow::Result<()> {
        let now = Moment::now();
        ensure!(
            event.issued_before() <= (now + LONGEST_LEAD).seconds()
                && revocation.conditions.until <= Some((now + LONGEST_UNCHECKED).seconds()),
            "an event of a provider unknown here is dated ahead, or would last too long"
        );
        ensure!(
            self.revocations.set().records() < MOST_WITH_UNCHECKED_EVENTS,
            "too many events are of providers unknown here"
        );
        Ok(())
    }

    async fn ask(&self, peer: PeerId, request: Request) -> anyhow::Result<Response> {
        let (reply, response) = oneshot::channel();
        _ = self.commands.send(Command::Ask(peer, request, reply));
        response.await.map_err(|_| anyhow!("gossip has stopped"))?
    }

    pub(super) async fn page(
        &self,
        view: View,
        range: (Fingerprint, Fingerprint),
        mut has: Vec<Fingerprint>,
    ) -> Result<Response, StoreError> {
        has.sort_unstable();
        let (records, through) =
            self.revocations.missing(view, range, has, RECORDS_PER_PAGE).await?;
        Ok(Response::Page { records, through })
    }
}
