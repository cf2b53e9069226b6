//! Where allowed requests go.

use std::fmt;
use std::io;

use anyhow::{Context, ensure};
use http::uri::Authority;
use http::{HeaderValue, Uri};
use tokio::net::TcpStream;

#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    authority: Authority,
    /// For a request that names no host.
    pub(super) host_header: HeaderValue,
}

impl Upstream {
    pub fn parse(url: &str) -> anyhow::Result<Self> {
        const EXAMPLE: &str = "write the upstream as \"http://127.0.0.1:7080\"";
        let uri = url.trim().parse::<Uri>().ok().filter(|uri| uri.scheme_str() == Some("http"));
        let uri = uri.context(EXAMPLE)?;
        let authority = uri.authority().context(EXAMPLE)?.clone();
        let is_plain = authority.port().is_some() || authority.as_str() == authority.host();
        ensure!(is_plain && !authority.host().is_empty() && !url.contains('@'), EXAMPLE);
        ensure!(
            uri.path() == "/" && uri.query().is_none(),
            "requests keep their own path, so the upstream cannot have one; {EXAMPLE}"
        );
        Ok(Self { host_header: authority.as_str().parse()?, authority })
    }

    /// A name is resolved afresh for each connection.
    pub(super) async fn connect(&self) -> io::Result<TcpStream> {
        let host = self.authority.host().trim_matches(['[', ']']);
        let stream = TcpStream::connect((host, self.authority.port_u16().unwrap_or(80))).await?;
        stream.set_nodelay(true)?;
        Ok(stream)
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://{}", self.authority)
    }
}
