//! `[tls]`, `[upstream_tls]`, `[cors]`, `[forward_auth]` and `trusted_proxies`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use http::Uri;
use ipnet::IpNet;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::Deserialize;
use tokio_rustls::TlsAcceptor;
use toml::Spanned;

use super::source::Source;
use crate::policy::question::{self, Proxy};
use crate::policy::router::Router;
use crate::proxy::{Cors, TrustedProxies, Upstream, UpstreamTls};
use crate::support::tls;
use crate::support::units::{Listen, Span, Texts};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsTable {
    cert_file: Spanned<PathBuf>,
    key_file: Spanned<PathBuf>,
    client_ca_file: Option<Spanned<PathBuf>>,
    client_certificate: Option<Spanned<tls::ClientCertificate>>,
}

impl TlsTable {
    /// Checks the certificate and the key, and returns their paths for a server that loads them
    /// itself.
    pub fn files(&self, source: &Source) -> anyhow::Result<tls::Files> {
        self.acceptor(source)?;
        source.at_optional(&self.client_certificate, |_| -> anyhow::Result<()> {
            bail!("`client_certificate` is for a sidecar's traffic port; set `client_ca_file` here")
        })?;
        let path = |setting: &Spanned<PathBuf>| source.base().join(setting.get_ref());
        Ok(tls::Files {
            chain: path(&self.cert_file),
            key: path(&self.key_file),
            clients: self.client_ca_file.as_ref().map(path),
        })
    }

    pub fn acceptor(&self, source: &Source) -> anyhow::Result<TlsAcceptor> {
        let (chain, key) = identity(&self.cert_file, &self.key_file, source)?;
        let clients = source.at_optional(&self.client_ca_file, |path| {
            tls::roots(Some(&source.base().join(path)))
        })?;
        let wanted = self.client_certificate.as_ref().map(|wanted| *wanted.get_ref());
        source
            .at(&self.key_file, |_| Ok(Arc::new(tls::server(chain, key, clients, wanted)?).into()))
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UpstreamTlsTable {
    ca_file: Option<PathBuf>,
    cert_file: Option<Spanned<PathBuf>>,
    key_file: Option<Spanned<PathBuf>>,
    server_name: Option<String>,
}

impl UpstreamTlsTable {
    pub fn upstream(&self, url: &str, source: &Source) -> anyhow::Result<Arc<Upstream>> {
        Upstream::parse(url, source.base(), || self.settings(source)).map(Arc::new)
    }

    fn settings(&self, source: &Source) -> anyhow::Result<UpstreamTls> {
        let builder = tls::client(tls::roots(
            self.ca_file.as_ref().map(|path| source.base().join(path)).as_deref(),
        )?)?;
        let config = match (&self.cert_file, &self.key_file) {
            (None, None) => builder.with_no_client_auth(),
            (Some(cert_file), Some(key_file)) => {
                let (chain, key) = identity(cert_file, key_file, source)?;
                builder.with_client_auth_cert(chain, key).context(tls::MISMATCH)?
            }
            _ => bail!("under [upstream_tls], set both `cert_file` and `key_file`, or neither"),
        };
        Ok(UpstreamTls { config, server_name: self.server_name.clone() })
    }
}

fn identity(
    cert_file: &Spanned<PathBuf>,
    key_file: &Spanned<PathBuf>,
    source: &Source,
) -> anyhow::Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
    let chain = source.at(cert_file, |path| tls::certificates(&source.base().join(path)))?;
    Ok((chain, source.at(key_file, |path| tls::private_key(&source.base().join(path)))?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CorsTable {
    origins: Spanned<Texts>,
    #[serde(default)]
    allow_credentials: bool,
    expose_headers: Option<Spanned<Texts>>,
    max_age: Option<Span>,
}

impl CorsTable {
    pub fn cors(&self, source: &Source) -> anyhow::Result<Cors> {
        const ALWAYS_EXPOSED: &str = "WWW-Authenticate, Retry-After, X-Request-Id, Mcp-Session-Id, grpc-status, grpc-message";
        let origin = |text: &String| {
            let uri = text
                .parse::<Uri>()
                .ok()
                .filter(|uri| uri.scheme().is_some() && uri.path() == "/" && !text.contains('*'));
            ensure!(
                uri.is_some() || text == "*",
                "write \"{text}\" as \"https://app.example\", or use \"*\""
            );
            ensure!(
                text != "*" || !self.allow_credentials,
                "\"*\" with allow_credentials would let any site use a visitor's cookies"
            );
            Ok(text.trim_end_matches('/').to_owned())
        };
        let exposed = source.at_optional(&self.expose_headers, |Texts(names)| {
            format!("{ALWAYS_EXPOSED}, {}", names.join(", "))
                .parse()
                .context("these are not header names")
        })?;
        Ok(Cors {
            origins: source
                .at(&self.origins, |Texts(origins)| origins.iter().map(origin).collect())?,
            allow_credentials: self.allow_credentials,
            expose_headers: exposed.unwrap_or(http::HeaderValue::from_static(ALWAYS_EXPOSED)),
            max_age: self.max_age.map_or(Duration::from_mins(10), |span| span.0),
        })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ForwardAuthTable {
    pub listen: Option<Listen>,
    proxy: Option<Proxy>,
    sends_body: Option<Spanned<bool>>,
}

impl ForwardAuthTable {
    pub fn settings(&self, router: &Router, source: &Source) -> anyhow::Result<question::Settings> {
        if router.goes_by_host() && self.proxy.is_none() {
            let why = "routes go by `host`, and each proxy names the host in its own way; set \
                       `proxy` under [forward_auth]";
            return Err(source.error(None, why));
        }
        let sends_body = source.at_optional(&self.sends_body, |&sends_body| {
            ensure!(
                !sends_body || self.proxy.is_some_and(Proxy::can_send_body),
                "`sends_body` needs proxy = \"envoy\" or \"traefik\"; the others send no body"
            );
            Ok(sends_body)
        })?;
        Ok(question::Settings { proxy: self.proxy, sends_body: sends_body.unwrap_or(false) })
    }
}

pub fn trusted_proxies(Texts(entries): &Texts) -> anyhow::Result<TrustedProxies> {
    let network = |text: &String| {
        let network =
            text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        network.ok().with_context(|| {
            format!("\"{text}\" is not an address, or a network such as \"10.0.0.0/8\"")
        })
    };
    entries.iter().map(network).collect::<Result<_, _>>().map(TrustedProxies)
}
