//! Making, keeping and ending links.

use std::collections::HashSet;
use std::net::SocketAddr;

use libp2p::PeerId;
use libp2p::core::transport::TransportError;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{DialError, ListenError, SwarmEvent};
use tokio::time::Instant;
use tracing::{debug, error, info, warn};

use super::Mesh;
use crate::audit::{Event, Kind, Outcome};
use crate::gossip::reconciler::GONE_AFTER;
use crate::gossip::transport::{BehaviourEvent, ip_of, multiaddr};
use crate::gossip::{Links, PeerReport, Unreachable, handshake, peers, read_secrets};
use crate::support::http_client::root_cause;

const MOST_SHARED_ADDRESSES: usize = 32;

impl Mesh {
    pub(super) fn tend_links(&mut self) {
        let now = Instant::now();
        let linked: HashSet<_> = self.peers.values().filter_map(|peer| peer.listens_on).collect();
        for address in self.roster.dials(|address| linked.contains(address), now) {
            let dial =
                DialOpts::unknown_peer_id().address(multiaddr(address)).allocate_new_port().build();
            let id = dial.connection_id();
            match self.swarm.dial(dial) {
                Ok(()) => _ = self.dialled.insert(id, address),
                Err(error) => self.on_dial_error(address, &error),
            }
        }
        if let Some(has_other_seeds) = self.roster.has_other_seeds() {
            self.reconciler.set_has_other_seeds(has_other_seeds);
        }
        let surplus = self.roster.surplus(now);
        for (id, _) in self.dialled.iter().filter(|(_, address)| surplus.contains(address)) {
            self.swarm.close_connection(*id);
        }
    }

    pub(super) fn on_link_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                self.reconciler.linked(peer_id, Instant::now());
                let peer = self.peers.entry(peer_id).or_default();
                peer.ip = ip_of(endpoint.get_remote_address());
                if let Some(&address) = self.dialled.get(&connection_id) {
                    peer.listens_on.get_or_insert(address);
                    self.roster.linked(address, Instant::now());
                }
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, num_established, .. } => {
                if let Some(address) = self.dialled.remove(&connection_id) {
                    self.roster.closed(address, Instant::now());
                }
                if num_established == 0 {
                    let address = self.peers.remove(&peer_id).and_then(|peer| peer.listens_on);
                    self.reconciler.unlinked(peer_id, Instant::now());
                    if let Some(address) = address {
                        self.departed.insert(peer_id, (address, Instant::now()));
                    }
                    debug!(?address, "a gossip link has closed");
                }
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                if let Some(address) = self.dialled.remove(&connection_id) {
                    self.on_dial_error(address, &error);
                }
            }
            // Health checks and port scanners fail here too, and are not worth logging.
            SwarmEvent::IncomingConnectionError {
                error: ListenError::Transport(error),
                send_back_addr,
                ..
            } if describe(&error) == handshake::WRONG_SECRET => {
                self.gossip.note_refusal(&format_args!(
                    "a link from {send_back_addr}: {}",
                    handshake::WRONG_SECRET
                ));
            }
            SwarmEvent::ListenerClosed { reason, .. } => {
                error!(?reason, "the gossip port has closed")
            }
            _ => {}
        }
    }

    fn on_dial_error(&mut self, address: SocketAddr, error: &DialError) {
        let error = match error {
            DialError::LocalPeerId { .. } => {
                return self.roster.led_to_ourselves(address, Instant::now());
            }
            DialError::Transport(errors) => {
                errors.iter().map(|(_, error)| describe(error)).collect()
            }
            other => other.to_string(),
        };
        if self.roster.failed(address, &error, Instant::now()) {
            warn!(%address, error, "cannot link to a gossip peer; retrying");
        }
    }

    pub(super) fn learn(&mut self, from: PeerId, addresses: Vec<SocketAddr>) {
        // A loopback address from a peer is usable only if that peer runs on this host.
        let is_local =
            self.peers.get(&from).and_then(|peer| peer.ip).is_some_and(|ip| ip.is_loopback());
        let usable = |address: &SocketAddr| {
            !address.ip().is_unspecified() && (is_local || !address.ip().is_loopback())
        };
        for address in addresses.into_iter().take(MOST_SHARED_ADDRESSES).filter(usable) {
            self.roster.learn(address, Instant::now());
        }
    }

    /// Only live links are passed on, so that dead addresses die out. Each asker gets another sample.
    pub(super) fn addresses_for(&self, asker: PeerId) -> Vec<SocketAddr> {
        let others = self.peers.iter().filter(|(id, _)| **id != asker);
        let shuffled: HashSet<_> = others.filter_map(|(_, peer)| peer.listens_on).collect();
        shuffled.into_iter().take(MOST_SHARED_ADDRESSES).collect()
    }

    pub(super) fn reread_secrets(&mut self) {
        let fresh = match read_secrets(&self.gossip.settings.secret_file) {
            Ok(fresh) => fresh,
            Err(error) => {
                let error = format!("{error:#}");
                if self.secrets_error.replace(error.clone()).as_ref() != Some(&error) {
                    warn!(error, "the fleet secret cannot be read; keeping the last one");
                }
                return;
            }
        };
        self.secrets_error = None;
        let old = std::mem::replace(&mut *self.secrets.write(), fresh.clone());
        if old != fresh {
            info!(count = fresh.len(), "the fleet secrets have changed");
            let event = Event::new(Kind::KeysChanged, Outcome::Success).value("count", fresh.len());
            self.gossip.revocations.audit.record(event.text("detail", "the fleet secrets"));
        }
        // Every peer must prove itself again, or a holder of the old secret would stay linked.
        if old.iter().any(|secret| !fresh.contains(secret)) {
            for peer in self.peers.keys() {
                _ = self.swarm.disconnect_peer_id(*peer);
            }
        }
    }

    pub(super) fn report(&mut self) {
        let beyond_version_1 = self.gossip.revocations.set().beyond_version_1();
        let report = |(id, peer): (&PeerId, &super::Peer)| {
            let state = self.reconciler.peer(*id)?;
            Some(PeerReport {
                address: peer.listens_on,
                age_seconds: state.covered_at.map(|at| at.elapsed().as_secs()),
                state: state.relation,
                version: if state.speaks_version_1 { 1 } else { 2 },
                cannot_take: if state.speaks_version_1 { beyond_version_1 } else { 0 },
            })
        };
        let mut peers: Vec<_> = self.peers.iter().filter_map(report).collect();
        peers.sort_by_key(|peer| peer.address);
        let linked: Vec<_> = peers.iter().filter_map(|peer| peer.address).collect();
        let failing = self
            .roster
            .errors()
            .filter(|(address, _)| !linked.contains(address))
            .take(MOST_SHARED_ADDRESSES);
        let unreachable = failing
            .map(|(address, error)| Unreachable { address, error: error.to_owned() })
            .collect();
        let lost: Vec<_> = self.reconciler.lost().collect();
        self.departed.retain(|id, (_, at)| at.elapsed() < 2 * GONE_AFTER || lost.contains(id));
        let lost_peers = lost.iter().map(|id| self.departed.get(id).map(|(at, _)| *at)).collect();
        *self.gossip.links.lock() = Links { peers, unreachable, lost_peers };

        // Save the list only when it gains an address. Lost peers stay on it, because they are
        // needed to rejoin after an outage.
        let linked = &linked[..linked.len().min(MOST_SHARED_ADDRESSES)];
        if linked.iter().any(|address| !self.remembered.contains(address)) {
            self.remembered = linked.to_vec();
            peers::remember(&self.store, linked);
        }
    }
}

fn describe(error: &TransportError<std::io::Error>) -> String {
    match error {
        TransportError::Other(error) if format!("{error:?}").contains(handshake::WRONG_SECRET) => {
            handshake::WRONG_SECRET.into()
        }
        TransportError::Other(error) => root_cause(error),
        unsupported => unsupported.to_string(),
    }
}
