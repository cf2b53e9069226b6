//! Fetches the documents that an identity provider publishes, in the ways that providers serve them.

use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use flate2::read::MultiGzDecoder;
use http::header::LOCATION;
use http::{Response, StatusCode};
use reqwest::Url;
use serde::Deserialize;
use zeroize::Zeroizing;

use crate::support::files;
use crate::support::http_client::Remote;
use crate::support::text::{listed, quoted_claim};
use crate::token::iss::Iss;

const MOST_REDIRECTS: usize = 5;
const LARGEST_DOCUMENT: u64 = 1 << 20;
const TYPES: &str = "application/json, application/jwk-set+json, */*;q=0.1";

/// A document at a configured URL, and how to reach it and those that it names.
#[derive(Clone)]
pub struct Document {
    pub remote: Remote,
    pub ca_file: Option<PathBuf>,
    /// Holds a bearer token. It is read at each fetch, because the kubelet replaces it often.
    pub token_file: Option<PathBuf>,
}

/// What is read of an OpenID Connect discovery document.
#[derive(Deserialize)]
pub struct Discovery {
    pub issuer: String,
    jwks_uri: Option<String>,
    introspection_endpoint: Option<String>,
    /// It came from the configured origin, and not from one that we were redirected to.
    #[serde(skip)]
    is_first_hand: bool,
}

impl Document {
    pub async fn fetch(&self) -> anyhow::Result<Bytes> {
        let (reply, _) = self.follow(&self.remote, self.token()?.as_deref()).await?;
        body_of(reply)
    }

    /// Reads it as the discovery document of `iss`, if that has any name.
    pub async fn discover(&self, iss: &Iss) -> anyhow::Result<Discovery> {
        let (reply, is_first_hand) = self.follow(&self.remote, self.token()?.as_deref()).await?;
        let discovery: Discovery = serde_json::from_slice(&body_of(reply)?)
            .ok()
            .context("the reply is not a discovery document")?;
        ensure!(
            iss.0.is_empty() || iss.may_admit(&discovery.issuer),
            "the discovery document is that of {}, not of `iss`, which is {}",
            quoted_claim(&discovery.issuer),
            listed(iss.0.iter().map(|name| quoted_claim(name)))
        );
        Ok(Discovery { is_first_hand, ..discovery })
    }

    pub async fn fetch_keys_of(&self, discovery: &Discovery) -> anyhow::Result<Bytes> {
        let remote = self.named("jwks_uri", discovery.jwks_uri.as_deref())?;
        let fetch = async {
            let token = self.token()?;
            let is_same_origin =
                Url::parse(remote.url())?.origin() == Url::parse(self.remote.url())?.origin();
            let (mut reply, _) =
                self.follow(&remote, token.as_deref().filter(|_| is_same_origin)).await?;
            // Kubernetes names its API server by another address here, and wants the token there too.
            // That address has a certificate from the operator's own authority.
            let is_vouched_for = discovery.is_first_hand
                && self.ca_file.is_some()
                && remote.url().starts_with("https://");
            let wants_token =
                matches!(reply.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
            if wants_token && token.is_some() && !is_same_origin && is_vouched_for {
                (reply, _) = self.follow(&remote, token.as_deref()).await?;
            }
            body_of(reply)
        };
        fetch.await.with_context(|| format!("its jwks_uri {}", quoted_claim(remote.url())))
    }

    pub fn introspection_endpoint_of(&self, discovery: &Discovery) -> anyhow::Result<Remote> {
        self.named("introspection_endpoint", discovery.introspection_endpoint.as_deref())
    }

    fn named(&self, member: &str, url: Option<&str>) -> anyhow::Result<Remote> {
        let url = url.with_context(|| format!("the discovery document has no {member}"))?;
        ensure!(
            url.starts_with("https://") || self.remote.url().starts_with("http://"),
            "the discovery document's {member} is not https"
        );
        Remote::public(url, self.ca_file.as_deref())
            .with_context(|| format!("its {member} {}", quoted_claim(url)))
    }

    fn token(&self) -> anyhow::Result<Option<Zeroizing<String>>> {
        self.token_file.as_deref().map(files::read_text).transpose()
    }

    /// Follows redirects, and says whether they all stayed at the first origin. `token` goes only there.
    async fn follow(
        &self,
        first: &Remote,
        token: Option<&String>,
    ) -> anyhow::Result<(Response<Bytes>, bool)> {
        let origin = Url::parse(first.url())?.origin();
        let mut remote = first.clone();
        let mut is_at_origin = true;
        for _ in 0..=MOST_REDIRECTS {
            let request = remote.get("").accept(TYPES);
            let reply = match token.filter(|_| is_at_origin) {
                Some(token) => request.bearer(token.trim()).send().await?,
                None => request.send().await?,
            };
            let location =
                reply.headers().get(LOCATION).filter(|_| reply.status().is_redirection());
            let Some(location) = location else { return Ok((reply, is_at_origin)) };
            let from = Url::parse(remote.url())?;
            let to = from.join(location.to_str()?).context("it redirects to no valid URL")?;
            ensure!(
                to.scheme() == "https" || from.scheme() == "http",
                "it redirects from https to http"
            );
            is_at_origin &= to.origin() == origin;
            remote = Remote::public(to.as_str(), self.ca_file.as_deref())?;
        }
        bail!("it redirects more than {MOST_REDIRECTS} times")
    }
}

/// Some servers compress whether or not they were asked to, and some do not say that they have.
fn body_of(reply: Response<Bytes>) -> anyhow::Result<Bytes> {
    const GZIP: &[u8] = b"\x1f\x8b";
    ensure!(reply.status().is_success(), "the server answered {}", reply.status());
    if !reply.body().starts_with(GZIP) {
        return Ok(reply.into_body());
    }
    let mut plain = Vec::new();
    let mut decoder = MultiGzDecoder::new(&reply.body()[..]).take(LARGEST_DOCUMENT + 1);
    let length = decoder.read_to_end(&mut plain).context("the reply is not valid gzip")?;
    ensure!(length as u64 <= LARGEST_DOCUMENT, "the reply is larger than {LARGEST_DOCUMENT} bytes");
    Ok(plain.into())
}
