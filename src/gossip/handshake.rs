//! Who may join: Noise, and inside it a proof from each side that it holds a fleet secret.
//!
//! A proof is an HMAC of the two identities that Noise has just authenticated, so it is worth
//! nothing on any other link. The dialler proves first, so that a scanner learns nothing.

use std::io;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use hmac::{Hmac, KeyInit, Mac};
use libp2p::core::UpgradeInfo;
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::identity::Keypair;
use libp2p::{PeerId, noise};
use parking_lot::RwLock;
use sha2::Sha256;

use crate::key::secret::Secret;

pub const MOST_SECRETS: usize = 4;
const PROTOCOL: &str = "/capgate/fleet/1";
pub const WRONG_SECRET: &str = "the two sides share no fleet secret";

pub type Secrets = Arc<RwLock<Vec<Secret>>>;

#[derive(Clone)]
pub struct Handshake {
    noise: noise::Config,
    us: PeerId,
    secrets: Secrets,
}

impl Handshake {
    pub fn new(identity: &Keypair, secrets: Secrets) -> Result<Self, noise::Error> {
        Ok(Self {
            noise: noise::Config::new(identity)?,
            us: identity.public().to_peer_id(),
            secrets,
        })
    }
}

fn proof(secret: &[u8], role: &str, dialler: PeerId, listener: PeerId) -> io::Result<Hmac<Sha256>> {
    let mac = Hmac::<Sha256>::new_from_slice(secret).map_err(io::Error::other)?;
    Ok(mac.chain_update(format!("{PROTOCOL} {role} {dialler} {listener}")))
}

async fn send(stream: &mut (impl AsyncWrite + Unpin), proofs: Vec<Hmac<Sha256>>) -> io::Result<()> {
    let mut message = vec![proofs.len() as u8];
    message.extend(proofs.into_iter().flat_map(|proof| proof.finalize().into_bytes()));
    stream.write_all(&message).await?;
    stream.flush().await
}

/// The first of our secrets for which the other side sends the proof that `expected` gives.
async fn receive(
    stream: &mut (impl AsyncRead + Unpin),
    secrets: &Secrets,
    expected: impl Fn(&[u8]) -> io::Result<Hmac<Sha256>>,
) -> io::Result<Option<Secret>> {
    let mut count = [0];
    stream.read_exact(&mut count).await?;
    let mut proofs = vec![0; 32 * usize::from(count[0]).min(MOST_SECRETS)];
    stream.read_exact(&mut proofs).await?;
    let is_proved = |secret: &&Secret| {
        expected(secret)
            .is_ok_and(|mac| proofs.chunks(32).any(|proof| mac.clone().verify_slice(proof).is_ok()))
    };
    Ok(secrets.read().iter().find(is_proved).cloned())
}

impl UpgradeInfo for Handshake {
    type Info = &'static str;
    type InfoIter = [&'static str; 1];

    fn protocol_info(&self) -> Self::InfoIter {
        [PROTOCOL]
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> OutboundConnectionUpgrade<T>
    for Handshake
{
    type Output = (PeerId, noise::Output<T>);
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Output>>;

    fn upgrade_outbound(self, socket: T, info: Self::Info) -> Self::Future {
        Box::pin(async move {
            let Self { noise, us, secrets } = self;
            let (them, mut stream) =
                noise.upgrade_outbound(socket, info).await.map_err(io::Error::other)?;
            let ours: io::Result<_> =
                secrets.read().iter().map(|secret| proof(secret, "dialler", us, them)).collect();
            send(&mut stream, ours?).await?;
            let shared =
                receive(&mut stream, &secrets, |secret| proof(secret, "listener", us, them))
                    .await?;
            shared.map(|_| (them, stream)).ok_or_else(|| io::Error::other(WRONG_SECRET))
        })
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> InboundConnectionUpgrade<T> for Handshake {
    type Output = (PeerId, noise::Output<T>);
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Output>>;

    fn upgrade_inbound(self, socket: T, info: Self::Info) -> Self::Future {
        Box::pin(async move {
            let Self { noise, us, secrets } = self;
            let (them, mut stream) =
                noise.upgrade_inbound(socket, info).await.map_err(io::Error::other)?;
            let shared =
                receive(&mut stream, &secrets, |secret| proof(secret, "dialler", them, us)).await?;
            // Answer even with no proof, so that the dialler can report why it was turned away.
            let ours: io::Result<_> =
                shared.iter().map(|secret| proof(secret, "listener", them, us)).collect();
            send(&mut stream, ours?).await?;
            shared.map(|_| (them, stream)).ok_or_else(|| io::Error::other(WRONG_SECRET))
        })
    }
}
