//! A request's host, and a route's `host`.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::{Context, ensure};

use crate::denial::{Denial, Reason};
use crate::support::text::quoted;

/// Each holds a host in the spelling that [`canonical`] gives.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum HostPattern {
    Exactly(String),
    /// `*.name`: any host that ends in `.name`.
    Under(String),
}

impl HostPattern {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let under = text.strip_prefix("*.");
        let name = under.unwrap_or(text);
        let has_port = name.rsplit(']').next().is_some_and(|end| end.contains(':'));
        let host = canonical(name.as_bytes()).filter(|_| !has_port).with_context(|| {
            format!(
                "write the host \"{text}\" as \"wiki.example\" or \"*.wiki.example\": in ASCII, \
                 and with no scheme or port"
            )
        })?;
        let is_address = host.starts_with('[') || host.parse::<Ipv4Addr>().is_ok();
        ensure!(under.is_none() || !is_address, "an address has no subdomains");
        Ok(if under.is_some() { Self::Under(host) } else { Self::Exactly(host) })
    }

    pub fn takes(&self, host: &str) -> bool {
        match self {
            Self::Exactly(name) => host == name,
            Self::Under(name) => host.strip_suffix(name).is_some_and(|rest| rest.ends_with('.')),
        }
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exactly(host) => f.write_str(host),
            Self::Under(host) => write!(f, "*.{host}"),
        }
    }
}

/// As [`canonical`], with the refusal for a request.
pub(super) fn of_request(value: &[u8]) -> Result<String, Denial> {
    canonical(value).ok_or_else(|| {
        let host = quoted(&String::from_utf8_lossy(value));
        Reason::BadRequest.because(format!("servers could read the host {host} in different ways"))
    })
}

/// The host in lower case, without its port and final dot. `None` for any spelling that a server
/// could take for another host, such as `wiki%2Eexample`, `a@b` or `127.1`.
pub fn canonical(value: &[u8]) -> Option<String> {
    let text = str::from_utf8(value).ok()?;
    let is_port = |port: &str| port.bytes().all(|byte| byte.is_ascii_digit());
    let host = text.rsplit_once(':').filter(|(_, port)| is_port(port)).map_or(text, |it| it.0);
    if let Some(address) = host.strip_prefix('[') {
        return Some(format!("[{}]", address.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?));
    }
    let host = host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase();
    let is_label = |label: &str| {
        !label.is_empty()
            && label.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
    };
    // A URL parser reads a host that ends in a number as an IPv4 address, in any base.
    let last = host.rsplit('.').next()?;
    let is_number = match last.strip_prefix("0x") {
        Some(digits) => digits.bytes().all(|byte| byte.is_ascii_hexdigit()),
        None => is_port(last),
    };
    let is_plain =
        host.split('.').all(is_label) && (!is_number || host.parse::<Ipv4Addr>().is_ok());
    is_plain.then_some(host)
}
