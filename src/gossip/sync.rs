//! Carries out the reconciler's questions, and answers a peer's request for a page.

use anyhow::{anyhow, bail, ensure};
use libp2p::PeerId;
use tokio::sync::oneshot;
use tracing::info;

use super::protocol::{KEYS_PER_PAGE, RECORDS_PER_PAGE, Request, Response, Summary};
use super::reconciler::{Ask, PageOutcome};
use super::{Command, Gossip};
use crate::revocation::Record;
use crate::revocation::summary::View;
use crate::support::fingerprint::Fingerprint;
use crate::support::store::StoreError;

/// With operator keys, these are the only records that the fleet secret alone can add.
const MOST_UNLISTED_RESTORES: usize = 1000;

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
        operators.check(record)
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
