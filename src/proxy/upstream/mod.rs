//! The service's side: where allowed requests go, and how to open a connection there.

mod driver;
mod metered;
pub mod pool;
mod reply_first;
mod versions;

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use http::Uri;
use http::uri::{Authority, Scheme};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;

use self::versions::Versions;
use super::transfer::socket::{Socket, SocketHandle};
use crate::policy::rewrite::Prefix;
use crate::support::net::is_loopback;

pub const ORIGINAL_DESTINATION: &str = "original-destination";

const EXAMPLE: &str = "write the upstream as \"http://127.0.0.1:7080\", or with https://, h2://, h2c://, mirror://, unix: or unix+h2c:";

pub struct Upstream {
    url: String,
    address: Address,
    tls: Option<Tls>,
    /// `None` if it is whatever the client speaks.
    is_http2: Option<bool>,
    /// For a request that names no host.
    pub authority: Authority,
    /// The path in its URL, which goes before every request's.
    pub base: Prefix,
    pub(super) versions: Versions,
}

#[derive(PartialEq)]
enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
    OriginalDestination,
}

struct Tls {
    /// One for each [`Protocol`].
    connectors: [TlsConnector; 3],
    name: ServerName<'static>,
}

/// How to trust an upstream, and prove ourselves to it.
pub struct UpstreamTls {
    pub config: ClientConfig,
    pub server_name: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Http1,
    Http2,
    Http2IfOffered,
}

pub trait Duplex: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Duplex for T {}

/// Plain TCP, the usual case, is not behind a pointer.
pub type Stream = Either<Socket, Box<dyn Duplex>>;

pub struct Connected {
    pub stream: Stream,
    /// `None` for a Unix socket.
    pub socket: Option<SocketHandle>,
    pub is_http2: bool,
}

impl Upstream {
    pub fn parse(
        url: &str,
        folder: &Path,
        tls: impl FnOnce() -> anyhow::Result<UpstreamTls>,
    ) -> anyhow::Result<Self> {
        let url = url.trim();
        if url == ORIGINAL_DESTINATION {
            let address = Address::OriginalDestination;
            let authority = Authority::from_static("localhost");
            let versions = Versions::default();
            let url = url.into();
            let base = Prefix::default();
            return Ok(Self { url, address, tls: None, is_http2: None, authority, base, versions });
        }
        let (scheme, rest) = url.split_once(':').context(EXAMPLE)?;
        let (is_secure, is_http2) = match scheme {
            "http" | "unix" => (false, Some(false)),
            "h2c" | "unix+h2c" => (false, Some(true)),
            "mirror" => (false, None),
            "https" => (true, Some(false)),
            "h2" => (true, Some(true)),
            _ => bail!(EXAMPLE),
        };
        let (address, authority, base) = if scheme.starts_with("unix") {
            let path = rest.strip_prefix("//").unwrap_or(rest);
            ensure!(!path.is_empty(), "write the socket's path after {scheme}:");
            (
                Address::Unix(folder.join(path)),
                Authority::from_static("localhost"),
                Prefix::default(),
            )
        } else {
            let (authority, base) = split(url)?;
            let host = authority.host().trim_matches(['[', ']']).to_owned();
            (
                Address::Tcp {
                    host,
                    port: authority.port_u16().unwrap_or(if is_secure { 443 } else { 80 }),
                },
                authority,
                base,
            )
        };
        let tls = is_secure.then(|| Tls::new(tls()?, authority.host())).transpose()?;
        Ok(Self {
            url: url.to_owned(),
            address,
            tls,
            is_http2,
            authority,
            base,
            versions: Versions::default(),
        })
    }

    /// HTTP/1.1 where there is a choice, since only it keeps the case of headers.
    pub(super) fn protocol_for(
        &self,
        is_grpc: bool,
        is_upgrade: bool,
        mirrors_http2: bool,
    ) -> Protocol {
        match (self.is_http2.unwrap_or(mirrors_http2), &self.tls) {
            _ if is_upgrade => Protocol::Http1,
            (true, _) => Protocol::Http2,
            (false, Some(_)) if is_grpc => Protocol::Http2IfOffered,
            (false, _) => Protocol::Http1,
        }
    }

    pub fn is_same_server(&self, other: &Self) -> bool {
        let local_port = |upstream: &Self| match &upstream.address {
            Address::Tcp { host, port } if is_loopback(host) => Some(*port),
            _ => None,
        };
        self.address == other.address
            || local_port(self).is_some_and(|it| Some(it) == local_port(other))
    }

    pub fn is_original_destination(&self) -> bool {
        matches!(self.address, Address::OriginalDestination)
    }

    pub(super) fn scheme(&self) -> Scheme {
        if self.tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP }
    }

    /// Whether others on the network could read what passes, or perhaps call it themselves.
    pub fn is_exposed(&self) -> bool {
        self.tls.is_none()
            && matches!(&self.address, Address::Tcp { host, .. } if !is_loopback(host))
    }

    /// Whether its address can change.
    pub(super) fn is_named(&self) -> bool {
        matches!(&self.address, Address::Tcp { host, .. } if host.parse::<std::net::IpAddr>().is_err())
    }

    /// An ordinary connection, for a caller with no workers and a pool of its own.
    pub async fn connect_http1(&self) -> std::io::Result<Box<dyn Duplex + Send>> {
        let tcp = match &self.address {
            Address::Tcp { host, port } => TcpStream::connect((host.as_str(), *port)).await?,
            Address::Unix(path) => return Ok(Box::new(UnixStream::connect(path).await?)),
            Address::OriginalDestination => return Err(std::io::ErrorKind::Unsupported.into()),
        };
        tcp.set_nodelay(true)?;
        let Some(Tls { connectors, name }) = &self.tls else { return Ok(Box::new(tcp)) };
        Ok(Box::new(connectors[Protocol::Http1 as usize].connect(name.clone(), tcp).await?))
    }

    /// Opens a connection. A host name is resolved afresh each time, so that traffic follows DNS.
    pub(super) async fn connect(
        &self,
        protocol: Protocol,
        original: Option<SocketAddr>,
    ) -> std::io::Result<Connected> {
        let is_http2 = protocol == Protocol::Http2;
        let tcp = match &self.address {
            Address::Unix(path) => {
                let stream: Stream = Either::Right(Box::new(UnixStream::connect(path).await?));
                return Ok(Connected { stream, socket: None, is_http2 });
            }
            Address::OriginalDestination => {
                let why = || {
                    std::io::Error::other(
                        "the connection was not redirected from a port of this host",
                    )
                };
                Socket::connect(original.ok_or_else(why)?).await?
            }
            Address::Tcp { host, port } => Socket::connect((host.as_str(), *port)).await?,
        };
        let socket = Some(tcp.handle());
        let Some(tls) = &self.tls else {
            return Ok(Connected { stream: Either::Left(tcp), socket, is_http2 });
        };
        let secure = tls.connectors[protocol as usize].connect(tls.name.clone(), tcp).await?;
        let is_http2 = is_http2 || secure.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok(Connected { stream: Either::Right(Box::new(secure)), socket, is_http2 })
    }
}

impl Tls {
    fn new(UpstreamTls { config, server_name }: UpstreamTls, host: &str) -> anyhow::Result<Self> {
        let name = server_name.unwrap_or_else(|| host.trim_matches(['[', ']']).to_owned());
        let offers: [&[&str]; 3] = [&["http/1.1"], &["h2"], &["h2", "http/1.1"]];
        let connectors = offers.map(|offer| {
            let mut config = config.clone();
            config.alpn_protocols = offer.iter().map(|name| name.as_bytes().to_vec()).collect();
            TlsConnector::from(Arc::new(config))
        });
        let name = ServerName::try_from(name)
            .context("no certificate can have this name; set server_name under [upstream_tls]")?;
        Ok(Self { connectors, name })
    }
}

fn split(url: &str) -> anyhow::Result<(Authority, Prefix)> {
    let uri = url.parse::<Uri>().ok().context(EXAMPLE)?;
    let authority = uri.authority().context(EXAMPLE)?.clone();
    let is_plain = authority.port().is_some() || authority.as_str() == authority.host();
    ensure!(is_plain && !authority.host().is_empty() && !url.contains('@'), EXAMPLE);
    ensure!(uri.query().is_none(), "an upstream can have a base path, but no query");
    let base = Prefix::parse(uri.path()).context("the upstream's base path")?;
    Ok((authority, base))
}

impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url)
    }
}
