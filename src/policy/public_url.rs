//! `public_url`: where clients reach capgate.

use anyhow::{Context, ensure};
use http::Uri;

use super::host;

pub struct PublicUrl {
    /// As [`origin_of`] gives it.
    pub origin: String,
    /// What a proxy in front takes off each path. It has no slash at its end.
    pub path: String,
}

impl PublicUrl {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        const EXAMPLE: &str = "write `public_url` as \"https://api.example\"";
        let uri: Uri = text.trim().parse().ok().context(EXAMPLE)?;
        ensure!(
            uri.query().is_none() && text.is_ascii() && !text.contains(['#', '"', '\\']),
            EXAMPLE
        );
        let origin = origin_of(&uri).context(EXAMPLE)?;
        Ok(Self { origin, path: uri.path().trim_end_matches('/').to_owned() })
    }

    /// The origin at which clients reach another of our hosts, by the same scheme and port.
    pub fn origin_at(&self, host: &str) -> Option<String> {
        let ours: Uri = self.origin.parse().ok()?;
        let port = ours.port().map(|port| format!(":{port}")).unwrap_or_default();
        Some(format!("{}://{host}{port}", ours.scheme_str()?))
    }
}

/// The scheme, host and port of an http or https URL, in the one spelling that browsers use.
pub fn origin_of(url: &Uri) -> Option<String> {
    let (scheme, usual_port) = match url.scheme_str()? {
        "http" => ("http", 80),
        "https" => ("https", 443),
        _ => return None,
    };
    let host = host::canonical(url.authority()?.as_str().as_bytes())?;
    let port = url.authority()?.as_str().rsplit(']').next()?.split_once(':').map(|(_, port)| port);
    let port = port.filter(|port| !port.is_empty()).map(str::parse::<u16>).transpose().ok()?;
    Some(match port.filter(|port| *port != usual_port) {
        Some(port) => format!("{scheme}://{host}:{port}"),
        None => format!("{scheme}://{host}"),
    })
}
