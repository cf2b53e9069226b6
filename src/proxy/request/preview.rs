//! The request that the upstream would get, for `explain` and `test`.

use std::fmt;
use std::net::Ipv4Addr;

use http::header::{AUTHORIZATION, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::Serialize;

use super::headers::Forwarding;
use super::settings::Settings;
use crate::denial::Denial;
use crate::policy::Permit;
use crate::policy::upstream_headers::Secrets;
use crate::proxy::wire::HeaderLines;

/// It holds no secret and no token.
#[derive(Serialize)]
pub struct Preview {
    /// As the configuration writes it.
    pub url: String,
    pub method: String,
    pub target: String,
    pub headers: Vec<(String, String)>,
}

impl Preview {
    /// As from a client on loopback. `None` if the sidecar only answers other proxies.
    pub fn of(head: &Parts, permit: &Permit, config: &Settings) -> Result<Option<Self>, Denial> {
        let Some(upstream) = config.upstream_of(permit.route()) else { return Ok(None) };
        let forwarding = Forwarding {
            head,
            permit,
            config,
            peer: Ipv4Addr::LOCALHOST.into(),
            peer_text: &HeaderValue::from_static("127.0.0.1"),
            is_secure: config.tls.is_some(),
        };
        let mut passed = HeaderMap::new();
        forwarding.pass_headers(&mut passed);
        let mut ours = HeaderLines::default();
        forwarding.add_ours(&mut ours, &passed, Secrets::Hidden);
        ours.append_to(&mut passed);

        let found = permit.places().find(head).ok().flatten();
        let token = found.as_ref().map(|found| String::from_utf8_lossy(&found.token));
        let hidden = |text: &str| match &token {
            Some(token) => text.replace(&**token, "<token>"),
            None => text.to_owned(),
        };
        let shown = |(name, value): (&HeaderName, &HeaderValue)| {
            let value = String::from_utf8_lossy(value.as_bytes());
            let value = match value.split_once(' ') {
                Some((scheme, _))
                    if name == AUTHORIZATION && scheme.eq_ignore_ascii_case("basic") =>
                {
                    format!("{scheme} <secret>")
                }
                _ => hidden(&value),
            };
            (name.to_string(), value)
        };
        let mut headers: Vec<_> = passed.iter().map(shown).collect();
        headers.sort_by_key(|(name, _)| name != HOST.as_str());
        Ok(Some(Self {
            url: upstream.to_string(),
            method: head.method.to_string(),
            target: hidden(&forwarding.target()?.to_string()),
            headers,
        }))
    }
}

impl fmt::Display for Preview {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} gets:\n  {} {}", self.url, self.method, self.target)?;
        self.headers.iter().try_for_each(|(name, value)| write!(f, "\n  {name}: {value}"))
    }
}
