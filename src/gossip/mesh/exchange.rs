//! What passes over the links: gossip messages, and the requests of reconciling.

use std::net::SocketAddr;
use std::sync::Arc;

use libp2p::PeerId;
use libp2p::gossipsub::{self, IdentTopic, MessageAcceptance};
use libp2p::request_response::{self, InboundFailure, Message, ResponseChannel};
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};
use tokio::time::Instant;
use tracing::{debug, info};

use super::Mesh;
use crate::gossip::Command;
use crate::gossip::sync::{self, Outcome};
use crate::gossip::wire::{self, RECORDS_PER_MESSAGE, Record, Request, Response, Unreadable};
use crate::revocation::{Revocation, summary};

impl Mesh {
    /// Publishes the revocations made here. If gossip cannot carry some, peers are asked to pull
    /// them.
    pub(super) fn publish(
        &mut self,
        first: Result<Revocation, RecvError>,
        unpublished: &mut Receiver<Revocation>,
    ) {
        let mut all_sent = first.is_ok();
        let mut batch: Vec<_> = first.into_iter().collect();
        while batch.len() < RECORDS_PER_MESSAGE {
            match unpublished.try_recv() {
                Ok(revocation) => batch.push(revocation),
                Err(TryRecvError::Lagged(_)) => all_sent = false,
                Err(_) => break,
            }
        }
        let selection = self.gossip.settings.operators.selection();
        let records: Vec<_> =
            batch.into_iter().filter(|it| selection.includes(it)).map(Record::from).collect();
        if !records.is_empty() {
            let gossipsub = &mut self.swarm.behaviour_mut().gossipsub;
            all_sent &=
                gossipsub.publish(IdentTopic::new(wire::TOPIC), wire::encode(&records)).is_ok();
        }
        if !all_sent {
            self.nudge_all_but(None);
        }
    }

    pub(super) fn on_gossip(&mut self, event: gossipsub::Event) {
        match event {
            gossipsub::Event::Message { propagation_source, message_id, message } => {
                let verdict = self.receive(&message.data);
                let gossipsub = &mut self.swarm.behaviour_mut().gossipsub;
                gossipsub.report_message_validation_result(
                    &message_id,
                    &propagation_source,
                    verdict,
                );
            }
            gossipsub::Event::Subscribed { peer_id, .. } => self.reconcile_now(peer_id),
            gossipsub::Event::SlowPeer { peer_id, .. } => self.nudge(peer_id),
            _ => {}
        }
    }

    /// A message is forwarded only if every record in it is acceptable.
    fn receive(&self, data: &[u8]) -> MessageAcceptance {
        let records: Vec<Record> = match wire::decode(data) {
            Ok(records) => records,
            Err(error) => {
                self.gossip.note_refusal(&format_args!("a message: {error}"));
                return if error == Unreadable::Malformed {
                    MessageAcceptance::Reject
                } else {
                    MessageAcceptance::Ignore
                };
            }
        };
        let mut verdict = MessageAcceptance::Accept;
        for record in records {
            match self.gossip.admit(record) {
                Ok(revocation) if self.gossip.revocations.apply_from_peer(revocation.clone()) => {
                    info!(kind = revocation.level.name(), revoked = revocation.target, reach = %revocation.reach, "revocation learnt by gossip");
                }
                Ok(_) => {}
                Err(_) => verdict = MessageAcceptance::Reject,
            }
        }
        let revocations = Arc::clone(&self.gossip.revocations);
        // A failure is logged and retried by the housekeeping.
        tokio::spawn(async move { revocations.save().await });
        verdict
    }

    pub(super) fn on_exchange(&mut self, event: request_response::Event<Request, Response>) {
        let (request_id, outcome) = match event {
            request_response::Event::Message {
                peer,
                message: Message::Request { request, channel, .. },
                ..
            } => {
                return self.answer(peer, request, channel);
            }
            request_response::Event::Message {
                message: Message::Response { request_id, response },
                ..
            } => (request_id, Ok(response)),
            request_response::Event::OutboundFailure { request_id, error, .. } => {
                (request_id, Err(error.into()))
            }
            request_response::Event::InboundFailure {
                error: InboundFailure::Io(error), ..
            } if error.get_ref().is_some_and(|it| it.is::<Unreadable>()) => {
                return self.gossip.note_refusal(&format_args!("a request: {error}"));
            }
            _ => return,
        };
        if let Some(reply) = self.awaited.remove(&request_id) {
            _ = reply.send(outcome);
        }
    }

    fn answer(&mut self, from: PeerId, request: Request, channel: ResponseChannel<Response>) {
        let response = match request {
            Request::Hello { listens_on, selection, digest } => {
                self.note_address(from, listens_on);
                let mut buckets = self.gossip.revocations.set().buckets(selection);
                if summary::total(&buckets) == digest {
                    buckets.clear();
                }
                Response::Hello {
                    caught_up: self.gossip.progress.borrow().caught_up,
                    peers: self.addresses_for(from),
                    buckets,
                }
            }
            Request::Nudge => {
                self.reconcile_now(from);
                Response::Noted
            }
            Request::Pull { selection, first, last, has } => {
                let gossip = Arc::clone(&self.gossip);
                tokio::spawn(async move {
                    if let Ok(page) =
                        sync::page(&gossip.revocations, selection, first, last, has).await
                    {
                        _ = gossip.commands.send(Command::Respond(channel, page));
                    }
                });
                return;
            }
        };
        _ = self.swarm.behaviour_mut().sync.send_response(channel, response);
    }

    fn note_address(&mut self, from: PeerId, mut listens_on: SocketAddr) {
        let Some(peer) = self.peers.get_mut(&from) else { return };
        if let Some(ip) = peer.ip.filter(|_| listens_on.ip().is_unspecified()) {
            listens_on.set_ip(ip);
        }
        peer.listens_on = Some(listens_on);
        self.learn(from, vec![listens_on]);
    }

    fn reconcile_now(&mut self, peer: PeerId) {
        self.peers.entry(peer).and_modify(|peer| peer.reconcile_at = Some(Instant::now()));
        self.start_due_reconciliations();
    }

    pub(super) fn start_due_reconciliations(&mut self) {
        let now = Instant::now();
        let links = self.peers.len();
        let is_due = |peer: &super::Peer| {
            !peer.is_reconciling && peer.reconcile_at.is_some_and(|at| at <= now)
        };
        for (&id, peer) in self.peers.iter_mut().filter(|(_, peer)| is_due(peer)) {
            // A seed with very many links spreads its rounds out; its peers keep their own pace.
            let pause = self.gossip.settings.sync_interval * links.div_ceil(32) as u32;
            peer.is_reconciling = true;
            peer.reconcile_at = Some(now + pause);
            self.gossip.progress.send_modify(|progress| progress.under_way += 1);
            let gossip = Arc::clone(&self.gossip);
            tokio::spawn(async move {
                gossip.commands.send(Command::Reconciled(id, gossip.reconcile(id).await)).ok()
            });
        }
    }

    pub(super) fn on_reconciled(&mut self, id: PeerId, outcome: anyhow::Result<Outcome>) {
        let now = Instant::now();
        self.gossip.progress.send_modify(|progress| {
            progress.under_way -= 1;
            if let Ok(outcome) = &outcome {
                progress.agreed_at = Some(now);
                progress.agreed_with_one_caught_up |= outcome.peer_was_caught_up;
            }
        });
        self.peers.entry(id).and_modify(|peer| {
            peer.is_reconciling = false;
            peer.agreed_at = outcome.is_ok().then_some(now);
        });
        match outcome {
            Ok(Outcome { learnt: 0, .. }) => {}
            Ok(_) => self.nudge_all_but(Some(id)),
            // Closing on failure is also how a link that has gone silent is detected.
            Err(error) => {
                debug!(error = format!("{error:#}"), "reconciling failed; closing the link");
                _ = self.swarm.disconnect_peer_id(id);
            }
        }
        self.start_due_reconciliations();
    }

    fn nudge_all_but(&mut self, source: Option<PeerId>) {
        let others: Vec<_> =
            self.peers.keys().copied().filter(|peer| Some(*peer) != source).collect();
        for peer in others {
            self.nudge(peer);
        }
    }

    fn nudge(&mut self, peer: PeerId) {
        self.swarm.behaviour_mut().sync.send_request(&peer, Request::Nudge);
    }
}
