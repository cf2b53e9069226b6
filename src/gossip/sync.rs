//! Carries out the reconciler's questions, and answers a peer's request for a page.

use anyhow::{anyhow, bail, ensure};
use libp2p::PeerId;
use tokio::sync::oneshot;
use tracing::info;

use super::protocol::{KEYS_PER_PAGE, RECORDS_PER_PAGE, Request, Response, Summary};
use super::reconciler::{Ask, PageOutcome};
use super::{Command, Gossip};
use crate::revocation::Record;
use crate::revocation::logout::Event;
use crate::revocation::summary::View;
use crate::support::fingerprint::Fingerprint;
use crate::support::store::StoreError;
use crate::token::Issuer;

/// With operator keys, the fleet secret alone can add only records that have no effect here. These
/// two limits keep it from filling the set with those.
const MOST_UNLISTED_RESTORES: usize = 1000;
const MOST_WITH_UNCHECKED_EVENTS: usize = 1_000_000;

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
        for record in records {
            if !self.admits(&record) {
                page.refused.extend(record.key_in(view));
            } else if self.revocations.apply_from_peer(&record) {
                page.learnt += 1;
            }
        }
        if page.learnt > 0 {
            info!(count = page.learnt, "revocations learnt by reconciling with a peer");
        }
        // A failure is logged and retried by the housekeeping; the revocations are in force.
        _ = self.revocations.save().await;
        Ok(page)
    }

    /// Whether a peer's record is signed as this sidecar demands.
    pub(super) fn admits(&self, record: &Record) -> bool {
        let set = self.revocations.set();
        let is_made_again =
            || matches!(record, Record::Revocation(it) if set.made_again(it).is_some());
        // What is known has been checked, and needs no second signature check.
        set.contains(record) && !is_made_again()
            || self.check(record).inspect_err(|error| self.note_refusal(error)).is_ok()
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
        operators.check(record)?;
        match record {
            // Without operator keys a peer could leave the proof out, so the signature adds nothing.
            Record::Revocation(revocation) if !operators.0.is_empty() => {
                revocation.event().map_or(Ok(()), |event| self.check_event(&event?))
            }
            _ => Ok(()),
        }
    }

    fn check_event(&self, event: &Event) -> anyhow::Result<()> {
        let issuers = self.issuers.load();
        let has_keys = |issuer: &Issuer| issuer.oauth.as_ref().is_some_and(|it| it.keys.is_some());
        let mut refusal = None;
        for issuer in issuers.iter().filter(|issuer| event.is_of(issuer)) {
            match event.check_signature(issuer) {
                Ok(_) => return Ok(()),
                Err(denial) if has_keys(issuer) => {
                    if !denial.unknown_key_of.is_empty() {
                        self.lacks_key.notify_one();
                    }
                    refusal = Some(denial.message.to_string());
                }
                Err(_) => {
                    refusal = refusal.or(Some(format!("issuer '{}' has no keys", issuer.name)))
                }
            }
        }
        if let Some(why) = refusal {
            bail!("a provider's event cannot be verified: {why}");
        }
        // It reaches no token here. It is kept for the peers that can check it.
        let records = self.revocations.set().records();
        ensure!(
            records < MOST_WITH_UNCHECKED_EVENTS,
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
