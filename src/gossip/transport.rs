//! The libp2p stack: TCP, the fleet handshake, yamux, gossipsub and request-response.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, anyhow};
use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::core::upgrade::Version;
use libp2p::gossipsub::{self, IdentTopic, MessageAuthenticity, MessageId, ValidationMode};
use libp2p::identity::Keypair;
use libp2p::multiaddr::Protocol;
use libp2p::request_response::{self, ProtocolSupport};
use libp2p::swarm::{self, NetworkBehaviour};
use libp2p::{Multiaddr, Swarm, Transport, tcp, yamux};
use sha2::{Digest, Sha256};

use super::handshake::{Handshake, Secrets};
use super::wire;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(5);

/// gossipsub's own default would announce more ids at once than its default limit on control
/// messages lets a peer read. This many fit the 16 KiB of a peer of format version 1.
const IDS_PER_ANNOUNCEMENT: usize = 400;

#[derive(NetworkBehaviour)]
pub struct Behaviour {
    limits: connection_limits::Behaviour,
    pub gossipsub: gossipsub::Behaviour,
    pub sync: request_response::Behaviour<wire::Codec>,
}

pub fn listen(
    address: SocketAddr,
    secrets: Secrets,
) -> anyhow::Result<(Swarm<Behaviour>, SocketAddr)> {
    // The identity only tells links apart and grants nothing, so each run makes a new one.
    let identity = Keypair::generate_ed25519();
    let transport = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true))
        .upgrade(Version::V1)
        .authenticate(Handshake::new(&identity, secrets)?)
        .multiplex(yamux::Config::default())
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed();
    // Links must not time out when idle, because the roster decides when they end.
    let config = swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(Duration::from_hours(24 * 365));
    let mut swarm = Swarm::new(transport, behaviour()?, identity.public().to_peer_id(), config);
    // Bind once ourselves first: libp2p sets SO_REUSEPORT, so it would silently share a port that
    // another sidecar holds.
    let address = crate::support::net::bind(address, "`listen` under [gossip]")?.local_addr()?;
    swarm.listen_on(multiaddr(address)).with_context(|| format!("cannot listen on {address}"))?;
    // libp2p's IPv6 socket takes no IPv4, where the other ports' do.
    if address.ip() == Ipv6Addr::UNSPECIFIED {
        let ipv4: SocketAddr = (Ipv4Addr::UNSPECIFIED, address.port()).into();
        swarm.listen_on(multiaddr(ipv4)).with_context(|| format!("cannot listen on {ipv4}"))?;
    }
    Ok((swarm, address))
}

fn message_id(data: &[u8]) -> MessageId {
    MessageId::new(&Sha256::digest(data)[..16])
}

fn gossipsub_config() -> Result<gossipsub::Config, gossipsub::ConfigBuilderError> {
    gossipsub::ConfigBuilder::default()
        .validate_messages()
        // Every link is the fleet's own, so a signature for each message would add nothing.
        .validation_mode(ValidationMode::Anonymous)
        .message_id_fn(|message| message_id(&message.data))
        .max_transmit_size(wire::LARGEST_MESSAGE)
        .max_control_messages_sent(IDS_PER_ANNOUNCEMENT)
        .max_control_message_size(wire::LARGEST_MESSAGE)
        .heartbeat_initial_delay(Duration::from_millis(100))
        .build()
}

fn behaviour() -> anyhow::Result<Behaviour> {
    let mut gossipsub =
        gossipsub::Behaviour::new(MessageAuthenticity::Anonymous, gossipsub_config()?)
            .map_err(|why| anyhow!(why))?;
    for version in wire::Version::ALL {
        gossipsub.subscribe(&IdentTopic::new(version.topic()))?;
    }
    let exchanges = request_response::Config::default()
        .with_request_timeout(EXCHANGE_TIMEOUT)
        .with_max_concurrent_streams(16);
    Ok(Behaviour {
        limits: connection_limits::Behaviour::new(
            ConnectionLimits::default().with_max_pending_incoming(Some(256)),
        ),
        gossipsub,
        sync: request_response::Behaviour::new(
            wire::Version::ALL.map(|version| (version.protocol(), ProtocolSupport::Full)),
            exchanges,
        ),
    })
}

pub fn multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

pub fn ip_of(address: &Multiaddr) -> Option<IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(ip.to_canonical()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_announcement_for_every_topic_fits_our_limit_and_an_older_peers() {
        // In protobuf, each field has a tag and a length before it.
        const FRAMING: usize = 4;
        let ours = gossipsub_config().unwrap();
        let ids = ours.max_control_messages_sent() * (message_id(b"").0.len() + FRAMING);
        let sizes = wire::Version::ALL.map(|version| ids + version.topic().len() + 2 * FRAMING);
        for config in [ours, gossipsub::Config::default()] {
            assert!(sizes.iter().sum::<usize>() <= config.max_control_message_size());
        }
    }
}
