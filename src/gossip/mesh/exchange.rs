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
use crate::gossip::protocol::{Readiness, Request, Response};
use crate::gossip::reconciler::Question;
use crate::gossip::sync::Answer;
use crate::gossip::wire::{self, RECORDS_PER_MESSAGE, Unreadable, Version};
use crate::gossip::{Command, Progress};
use crate::revocation::Record;

impl Mesh {
    /// Sends what was revoked here. Whatever gossip cannot carry, peers are told to come and pull.
    pub(super) fn publish(
        &mut self,
        first: Result<Record, RecvError>,
        more: &mut Receiver<Record>,
    ) {
        let mut all_sent = first.is_ok();
        let mut records: Vec<_> = first.into_iter().collect();
        while records.len() < RECORDS_PER_MESSAGE {
            match more.try_recv() {
                Ok(record) => records.push(record),
                Err(TryRecvError::Lagged(_)) => all_sent = false,
                Err(_) => break,
            }
        }
        let selection = self.gossip.operators().selection();
        records.retain(|record| selection.includes(record.is_signed()));
        all_sent &= self.send(Version::Two, &records);
        self.pass_on_to_version_1(&records);
        if !all_sent {
            self.reconciler.nudge_all_but(None);
            self.reconcile();
        }
    }

    /// False if gossipsub had nobody to send them to, or no room.
    fn send(&mut self, version: Version, records: &[Record]) -> bool {
        let Some(message) = version.encode_records(records) else { return true };
        let gossipsub = &mut self.swarm.behaviour_mut().gossipsub;
        gossipsub.publish(IdentTopic::new(version.topic()), message).is_ok()
    }

    /// Each neighbour of an older peer sends it the same message, which gossipsub counts as one.
    /// What this loses, that peer fetches when it next reconciles.
    fn pass_on_to_version_1(&mut self, records: &[Record]) {
        if self.reconciler.has_version_1_peer() {
            let lifted = self.gossip.revocations.set().lifted_keys();
            let in_force = records.iter().filter(|record| !lifted.contains(&record.key()));
            self.send(Version::One, &in_force.cloned().collect::<Vec<_>>());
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
            // A newer peer subscribes to both topics at once, and every peer to this one.
            gossipsub::Event::Subscribed { peer_id, topic }
                if topic.as_str() == Version::One.topic() =>
            {
                self.compare_now(peer_id);
            }
            gossipsub::Event::SlowPeer { peer_id, .. } => {
                self.swarm.behaviour_mut().sync.send_request(&peer_id, Request::Nudge);
            }
            _ => {}
        }
    }

    /// A message is forwarded only if every record in it is acceptable.
    fn receive(&mut self, data: &[u8]) -> MessageAcceptance {
        let (version, records) = match wire::decode_records(data) {
            Ok(decoded) => decoded,
            Err(error) => {
                self.gossip.note_refusal(&format_args!("a message: {error}"));
                return match error {
                    Unreadable::Malformed => MessageAcceptance::Reject,
                    Unreadable::Newer(_) => MessageAcceptance::Ignore,
                };
            }
        };
        let mut verdict = MessageAcceptance::Accept;
        for record in &records {
            if !self.gossip.admits(record) {
                verdict = MessageAcceptance::Reject;
            } else if self.gossip.revocations.apply_from_peer(record) {
                log_learnt(record);
            }
        }
        if version == Version::Two && matches!(verdict, MessageAcceptance::Accept) {
            self.pass_on_to_version_1(&records);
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
            Request::Hello { listens_on, hello } => {
                self.note_address(from, listens_on);
                let summary =
                    hello.answer(self.gossip.revocations.set(), self.reconciler.readiness());
                Response::Hello { peers: self.addresses_for(from), summary }
            }
            Request::Nudge => {
                self.compare_now(from);
                Response::Noted
            }
            Request::Pull { view, first, last, has } => {
                let gossip = Arc::clone(&self.gossip);
                tokio::spawn(async move {
                    if let Ok(page) = gossip.page(view, (first, last), has).await {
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

    fn compare_now(&mut self, peer: PeerId) {
        self.reconciler.compare_soon(peer, Instant::now());
        self.reconcile();
    }

    /// Asks what the reconciler wants asked, and publishes where it stands.
    pub(super) fn reconcile(&mut self) {
        let questions = self.reconciler.poll(self.gossip.revocations.set(), Instant::now());
        for Question { peer, id, ask } in questions {
            let gossip = Arc::clone(&self.gossip);
            tokio::spawn(async move {
                let answer = gossip.answer_to(peer, ask).await;
                _ = gossip.commands.send(Command::Answered(peer, id, answer));
            });
        }
        let progress = Progress {
            is_ready: self.reconciler.readiness() == Readiness::Ready,
            confirmed_at: self.reconciler.confirmed_at(),
            is_behind: self.reconciler.is_behind(),
        };
        self.gossip
            .progress
            .send_if_modified(|known| std::mem::replace(known, progress) != progress);
    }

    pub(super) fn on_answer(&mut self, peer: PeerId, id: u64, answer: anyhow::Result<Answer>) {
        let set = self.gossip.revocations.set();
        let now = Instant::now();
        let is_link_good = match answer {
            Ok(Answer::Summary(summary)) => {
                self.reconciler.on_summary(peer, id, summary, set, now);
                true
            }
            Ok(Answer::Page(page)) => self.reconciler.on_page(peer, id, page, set, now),
            Ok(Answer::Noted) => true,
            // This is also how a link that has gone silent is found out.
            Err(error) => {
                debug!(error = format!("{error:#}"), "a peer did not answer");
                !self.reconciler.is_awaited(peer, id)
            }
        };
        if !is_link_good {
            self.reconciler.unlinked(peer, now);
            _ = self.swarm.disconnect_peer_id(peer);
        }
        self.reconcile();
    }
}

fn log_learnt(record: &Record) {
    let (level, target) = record.target();
    match record {
        Record::Revocation(revocation) => {
            info!(kind = level.name(), revoked = target, reach = %revocation.reach, "revocation learnt by gossip");
        }
        Record::Restore(restore) => {
            info!(
                kind = level.name(),
                restored = target,
                signed_by = restore.signed_by,
                "restore learnt by gossip"
            );
        }
    }
}
