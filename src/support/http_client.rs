//! A small HTTP client for everything but proxied traffic. Replies are bounded in size and time.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, USER_AGENT};
use http::{HeaderValue, Method, Request, Response, Uri};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use reqwest::{Client, NoProxy, Proxy, redirect, retry};
use serde::Serialize;

const TIMEOUT: Duration = Duration::from_secs(10);
const PROXY_TIMEOUT: Duration = Duration::from_secs(3);
const USUAL_LIMIT: usize = 1 << 20;

/// A server at a base URL.
#[derive(Clone)]
pub struct Remote {
    base: String,
    client: Client,
    /// Tried first, if there is one.
    proxied: Option<Client>,
}

pub struct Pending<'a> {
    remote: &'a Remote,
    request: http::request::Builder,
    body: Vec<u8>,
    limit: usize,
    timeout: Duration,
}

impl Remote {
    pub fn new(url: &str, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        Self::build(url, ca_file, None)
    }

    /// For a server that may be out on the internet. An https one is reached through `HTTPS_PROXY`
    /// if that is set and lets us through, and otherwise directly.
    pub fn public(url: &str, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let mut named =
            ["HTTPS_PROXY", "https_proxy"].into_iter().filter_map(|it| std::env::var(it).ok());
        let proxy = named.find(|proxy| !proxy.is_empty()).filter(|_| url.starts_with("https:"));
        let proxy = proxy.and_then(|proxy| Proxy::https(proxy).ok());
        Self::build(url, ca_file, proxy.map(|proxy| proxy.no_proxy(NoProxy::from_env())))
    }

    fn build(url: &str, ca_file: Option<&Path>, proxy: Option<Proxy>) -> anyhow::Result<Self> {
        let uri =
            url.parse::<Uri>().ok().filter(|uri| uri.host().is_some_and(|host| !host.is_empty()));
        let roots = match uri.as_ref().and_then(Uri::scheme_str) {
            Some("https") => crate::support::tls::roots(ca_file)?,
            Some("http") => rustls::RootCertStore::empty(),
            _ => bail!("write a URL such as \"http://127.0.0.1:7080\""),
        };
        let has_login =
            uri.as_ref().and_then(Uri::authority).is_some_and(|at| at.as_str().contains('@'));
        ensure!(!has_login, "a user name or password in the URL is not supported");
        // reqwest parses each request's URL by its own rules, which refuse some that `Uri` accepts.
        reqwest::Url::parse(url).map_err(|error| anyhow!("the URL is not valid: {error}"))?;
        let tls = crate::support::tls::client(roots)?.with_no_client_auth();
        let builder = || {
            Client::builder()
                .tls_backend_preconfigured(tls.clone())
                // Requests carry secrets, so each goes once, and only to the server that was named.
                .no_proxy()
                .redirect(redirect::Policy::none())
                .retry(retry::never())
                // The request's own timeout, which may be long, decides when to give up.
                .tcp_user_timeout(None)
                // Under the 5 s after which common servers close an idle connection.
                .pool_idle_timeout(Duration::from_secs(4))
        };
        let proxied = proxy.map(|it| builder().proxy(it).connect_timeout(PROXY_TIMEOUT).build());
        Ok(Self { base: url.to_owned(), client: builder().build()?, proxied: proxied.transpose()? })
    }

    async fn execute(&self, request: reqwest::Request) -> anyhow::Result<reqwest::Response> {
        let mut by_proxy = String::new();
        if let Some((proxied, copy)) = self.proxied.as_ref().zip(request.try_clone()) {
            match proxied.execute(copy).await {
                Err(error) if error.is_connect() => {
                    by_proxy = format!("; and through HTTPS_PROXY: {}", root_cause(&error));
                }
                outcome => return outcome.map_err(|error| anyhow!(root_cause(&error))),
            }
        }
        self.client.execute(request).await.map_err(|it| anyhow!("{}{by_proxy}", root_cause(&it)))
    }

    pub fn url(&self) -> &str {
        &self.base
    }

    /// Whether others on the network could read or change what passes.
    pub fn is_exposed(&self) -> bool {
        let uri: Uri = self.base.parse().unwrap_or_default();
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        uri.scheme_str() == Some("http") && !crate::support::net::is_loopback(host)
    }

    /// `path` is added to the base URL, and may be empty.
    pub fn get(&self, path: &str) -> Pending<'_> {
        let base = if path.is_empty() { &self.base } else { self.base.trim_end_matches('/') };
        let request = Request::get(format!("{base}{path}"))
            .header(USER_AGENT, concat!("capgate/", env!("CARGO_PKG_VERSION")))
            .header(ACCEPT, "application/json");
        Pending { remote: self, request, body: Vec::new(), limit: USUAL_LIMIT, timeout: TIMEOUT }
    }

    pub fn post(&self, path: &str, json: &impl Serialize) -> Pending<'_> {
        self.post_text(path, serde_json::to_string(json).unwrap_or_default())
    }

    pub fn post_text(&self, path: &str, json: String) -> Pending<'_> {
        self.post_as(path, "application/json", json)
    }

    pub fn post_form(&self, fields: &[(&str, &str)]) -> Pending<'_> {
        let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        self.post_as("", "application/x-www-form-urlencoded", form)
    }

    fn post_as(&self, path: &str, content_type: &str, body: String) -> Pending<'_> {
        let pending = self.get(path).header(CONTENT_TYPE.as_str(), content_type);
        Pending { request: pending.request.method(Method::POST), body: body.into(), ..pending }
    }
}

impl Pending<'_> {
    pub fn header(self, name: &str, value: &str) -> Self {
        Self { request: self.request.header(name, value), ..self }
    }

    /// Instead of JSON.
    pub fn accept(mut self, types: &'static str) -> Self {
        if let Some(headers) = self.request.headers_mut() {
            headers.insert(ACCEPT, HeaderValue::from_static(types));
        }
        self
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header(AUTHORIZATION.as_str(), &format!("Bearer {token}"))
    }

    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    pub async fn send(self) -> anyhow::Result<Response<Bytes>> {
        let exchange = async {
            let request = self.request.body(self.body)?;
            let request =
                reqwest::Request::try_from(request).map_err(|it| anyhow!(root_cause(&it)))?;
            let response = self.remote.execute(request).await?;
            let (head, body) = Response::from(response).into_parts();
            let body = Limited::new(body, self.limit).collect().await.map_err(|error| {
                if error.is::<LengthLimitError>() {
                    anyhow!("the reply is larger than {} bytes", self.limit)
                } else {
                    anyhow!("the reply broke off: {}", root_cause(&*error))
                }
            })?;
            Ok(Response::from_parts(head, body.to_bytes()))
        };
        let reply = tokio::time::timeout(self.timeout, exchange).await.ok();
        reply.with_context(|| {
            format!("no answer within {}", crate::support::time::span(self.timeout))
        })?
    }

    /// The body of a 2xx reply.
    pub async fn success(self) -> anyhow::Result<Bytes> {
        let response = self.send().await?;
        ensure!(response.status().is_success(), "the server answered {}", response.status());
        Ok(response.into_body())
    }
}

/// The innermost error, which is the one that says what happened.
pub fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
