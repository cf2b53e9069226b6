//! Reconciling with one peer. Gossip only pushes, and loses what it pushes to a peer that is
//! away; this is what makes the sets equal. Each side pulls for itself.

use anyhow::{anyhow, bail, ensure};
use libp2p::PeerId;
use tokio::sync::oneshot;
use tracing::info;

use super::wire::{IDS_PER_PAGE, RECORDS_PER_PAGE, Record, Request, Response};
use super::{Command, Gossip};
use crate::revocation::Revocation;
use crate::revocation::summary::{self, Selection};
use crate::revocation_store::Revocations;
use crate::support::fingerprint::Fingerprint;
use crate::support::store::StoreError;

/// The result of a finished reconciliation.
pub struct Outcome {
    pub peer_was_caught_up: bool,
    pub learnt: usize,
}

impl Gossip {
    pub(super) async fn reconcile(&self, peer: PeerId) -> anyhow::Result<Outcome> {
        let selection = self.settings.operators.selection();
        let set = self.revocations.set();
        let hello = Request::Hello {
            listens_on: self.advertised(),
            selection,
            digest: summary::total(&set.buckets(selection)),
        };
        let Response::Hello { caught_up, peers, buckets } = self.ask(peer, hello).await? else {
            bail!("the peer answered out of turn")
        };
        _ = self.commands.send(Command::Learn(peer, peers));

        let mut learnt = 0;
        if !buckets.is_empty() {
            self.progress.send_modify(|progress| progress.knows_of_more = true);
            // One at a time, so that a joiner does not fetch everything from every peer.
            let _turn = self.pulling.lock().await;
            for (first, last) in summary::differing(&set.buckets(selection), &buckets) {
                learnt += self.pull(peer, selection, first, last).await?;
            }
            self.progress.send_modify(|progress| progress.knows_of_more = false);
        }
        if learnt > 0 {
            info!(count = learnt, "revocations learnt by reconciling with a peer");
        }
        Ok(Outcome { peer_was_caught_up: caught_up, learnt })
    }

    async fn pull(
        &self,
        peer: PeerId,
        selection: Selection,
        mut first: Fingerprint,
        end: Fingerprint,
    ) -> anyhow::Result<usize> {
        let mut learnt = 0;
        loop {
            let has = self.revocations.ids(selection, first, end, IDS_PER_PAGE).await?;
            let last = has.get(IDS_PER_PAGE - 1).copied().unwrap_or(end);
            let Response::Page { records, through } =
                self.ask(peer, Request::Pull { selection, first, last, has }).await?
            else {
                bail!("the peer answered out of turn")
            };
            ensure!(
                (first..=last).contains(&through),
                "the peer's page lies outside what was asked for"
            );
            let admitted = records.into_iter().filter_map(|record| self.admit(record).ok());
            learnt += admitted
                .filter(|revocation| self.revocations.apply_from_peer(revocation.clone()))
                .count();
            // A failure is logged and retried by the housekeeping; the revocations are in force.
            _ = self.revocations.save().await;
            match through.next().filter(|_| through < end) {
                Some(next) => first = next,
                None => return Ok(learnt),
            }
        }
    }

    /// A peer's record, if it is well-formed and signed as this sidecar demands.
    pub(super) fn admit(&self, record: Record) -> anyhow::Result<Revocation> {
        let admitted = Revocation::try_from(record).map_err(Into::into).and_then(|revocation| {
            // What is known has been checked, and needs no second signature check.
            if !self.revocations.set().contains(&revocation) {
                self.settings.operators.check(&revocation)?;
            }
            Ok(revocation)
        });
        admitted.inspect_err(|error| self.note_refusal(error))
    }

    async fn ask(&self, peer: PeerId, request: Request) -> anyhow::Result<Response> {
        let (reply, response) = oneshot::channel();
        _ = self.commands.send(Command::Ask(peer, request, reply));
        response.await.map_err(|_| anyhow!("gossip has stopped"))?
    }
}

pub async fn page(
    revocations: &Revocations,
    selection: Selection,
    first: Fingerprint,
    last: Fingerprint,
    mut has: Vec<Fingerprint>,
) -> Result<Response, StoreError> {
    has.sort_unstable();
    let (records, through) =
        revocations.missing(selection, first, last, has, RECORDS_PER_PAGE).await?;
    Ok(Response::Page { records: records.into_iter().map(Record::from).collect(), through })
}
