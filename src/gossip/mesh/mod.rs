//! The one task that owns the swarm.

mod exchange;
mod links;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use libp2p::request_response::OutboundRequestId;
use libp2p::swarm::{ConnectionId, SwarmEvent};
use libp2p::{PeerId, Swarm};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, MissedTickBehavior, interval};

use super::handshake::Secrets;
use super::protocol::Response;
use super::reconciler::{Reconciler, Rules};
use super::roster::Roster;
use super::transport::{Behaviour, BehaviourEvent};
use super::{Command, Gossip, Settings, peers};
use crate::support::store::Store;

const TICK: Duration = Duration::from_millis(250);
const SECRET_CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub struct Mesh {
    gossip: Arc<Gossip>,
    swarm: Swarm<Behaviour>,
    secrets: Secrets,
    secrets_error: Option<String>,
    store: Store,
    roster: Roster,
    reconciler: Reconciler<PeerId>,
    /// Where the peers were whose links have closed, for as long as the reconciler names them.
    departed: HashMap<PeerId, (SocketAddr, Instant)>,
    peers: HashMap<PeerId, Peer>,
    /// The connections that we began, whether or not they are up yet.
    dialled: HashMap<ConnectionId, SocketAddr>,
    awaited: HashMap<OutboundRequestId, oneshot::Sender<anyhow::Result<Response>>>,
    remembered: Vec<SocketAddr>,
}

#[derive(Default)]
struct Peer {
    ip: Option<IpAddr>,
    listens_on: Option<SocketAddr>,
}

impl Mesh {
    pub fn new(
        gossip: Arc<Gossip>,
        swarm: Swarm<Behaviour>,
        secrets: Secrets,
        store: Store,
    ) -> Self {
        let Settings { join_timeout, sync_interval, require_peer, peers, .. } = &gossip.settings;
        let rules = Rules {
            join_timeout: *join_timeout,
            sync_interval: *sync_interval,
            require_peer: *require_peer,
        };
        let selection = gossip.operators().selection();
        Self {
            reconciler: Reconciler::new(rules, selection, !peers.is_empty(), Instant::now()),
            departed: HashMap::new(),
            gossip,
            swarm,
            secrets,
            secrets_error: None,
            store,
            roster: Roster::default(),
            peers: HashMap::new(),
            dialled: HashMap::new(),
            awaited: HashMap::new(),
            remembered: Vec::new(),
        }
    }

    pub async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Command>) {
        let mut unpublished = self.gossip.revocations.subscribe();
        self.roster.is_ourselves(self.gossip.advertised(), Instant::now());
        for address in peers::remembered(&self.store).await {
            self.roster.learn(address, Instant::now());
        }
        let [mut tick, mut secret_check] = [TICK, SECRET_CHECK_INTERVAL].map(interval);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        secret_check.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.on_event(event),
                Some(command) = inbox.recv() => self.on_command(command),
                first = unpublished.recv() => self.publish(first, &mut unpublished),
                _ = tick.tick() => {
                    self.tend_links();
                    self.reconcile();
                    self.report();
                }
                _ = secret_check.tick() => self.reread_secrets(),
            }
        }
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Gossipsub(event)) => self.on_gossip(event),
            SwarmEvent::Behaviour(BehaviourEvent::Sync(event)) => self.on_exchange(event),
            other => self.on_link_event(other),
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Ask(peer, request, reply) if self.swarm.is_connected(&peer) => {
                self.awaited
                    .insert(self.swarm.behaviour_mut().sync.send_request(&peer, request), reply);
            }
            Command::Ask(_, _, reply) => {
                _ = reply.send(Err(anyhow::anyhow!("the link has closed")))
            }
            Command::Respond(channel, response) => {
                _ = self.swarm.behaviour_mut().sync.send_response(channel, response)
            }
            Command::Learn(from, addresses) => self.learn(from, addresses),
            Command::Answered(peer, id, answer) => self.on_answer(peer, id, answer),
            Command::SignersChanged => {
                self.reconciler
                    .change_operators(self.gossip.operators().selection(), Instant::now());
                self.reconcile();
            }
            Command::Seeds(addresses) => {
                self.roster.set_seeds(&addresses, Instant::now());
                self.tend_links();
            }
        }
    }
}
