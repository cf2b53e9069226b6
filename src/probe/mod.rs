//! The sidecar runs an app's probe on the kubelet's behalf. The caller learns only whether it
//! passed.

mod any_certificate;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE, HOST, LOCATION, TE, USER_AGENT};
use http::{HeaderName, HeaderValue, Request, Response, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

/// The path on the admin port, to which the probe's name is appended.
pub const PATH: &str = "/probes/";

/// The kubelet follows this many redirects too.
const MOST_REDIRECTS: usize = 10;

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Probe {
    pub name: String,
    pub(super) kind: Kind,
    pub(super) port: u16,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) loopback: bool,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(super) path: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) headers: Vec<(String, String)>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(super) service: String,
    #[serde(default = "one_second")]
    pub(super) timeout_seconds: u32,
}

fn one_second() -> u32 {
    1
}

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Kind {
    Http,
    Https,
    Tcp,
    Grpc,
}

/// The probes as the value of an environment variable. `$` is escaped, because Kubernetes expands
/// `$(NAME)` there and reads `$$` as `$`.
pub(super) fn to_variable(probes: &[Probe]) -> anyhow::Result<String> {
    Ok(toml::Value::try_from(probes)?.to_string().replace('$', "$$"))
}

pub(super) fn from_variable(text: &str) -> Option<Vec<Probe>> {
    text.replace("$$", "$").parse::<toml::Value>().ok()?.try_into().ok()
}

pub struct Prober {
    pub probe: Probe,
    /// When the last attempt ended, and whether it passed.
    last: Mutex<Option<(Instant, bool)>>,
}

impl Prober {
    pub fn new(probe: Probe) -> Self {
        Self { probe, last: Mutex::default() }
    }

    /// `asked_at` is the address at which the kubelet would have reached the app. Concurrent
    /// callers
    /// share one attempt, so that the app never has more than one probe in flight.
    pub async fn passes(&self, asked_at: IpAddr) -> bool {
        let asked = Instant::now();
        let probe = &self.probe;
        let mut last = self.last.lock().await;
        if let Some((_, passed)) = last.filter(|(ended, _)| *ended > asked) {
            return passed;
        }
        let host = if probe.loopback { Ipv4Addr::LOCALHOST.into() } else { asked_at };
        let time_limit = Duration::from_secs(probe.timeout_seconds.into());
        let outcome = timeout(time_limit, probe.make((host, probe.port).into())).await;
        let outcome = outcome.unwrap_or_else(|_| Err(anyhow::anyhow!("no answer in time")));
        match (last.replace((Instant::now(), outcome.is_ok())), &outcome) {
            (None | Some((_, true)), Err(error)) => {
                warn!(probe = probe.name, error = format!("{error:#}"), "the app fails a probe");
            }
            (Some((_, false)), Ok(())) => info!(probe = probe.name, "the app passes a probe again"),
            _ => {}
        }
        outcome.is_ok()
    }
}

impl Probe {
    async fn make(&self, app: SocketAddr) -> anyhow::Result<()> {
        match self.kind {
            Kind::Tcp => Ok(TcpStream::connect(app).await.map(drop)?),
            Kind::Grpc => self.ask_grpc(app).await,
            Kind::Http | Kind::Https => self.ask_http(app).await,
        }
    }

    /// Any 2xx or 3xx passes. A redirect is followed if it stays on this server.
    async fn ask_http(&self, app: SocketAddr) -> anyhow::Result<()> {
        const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
        let mut target = format!("/{}", self.path.strip_prefix('/').unwrap_or(&self.path));
        for _ in 0..MOST_REDIRECTS {
            let mut request = Request::get(utf8_percent_encode(&target, UNSAFE).to_string())
                .body(Full::default())?;
            let headers = request.headers_mut();
            for (name, value) in &self.headers {
                headers.append(name.parse::<HeaderName>()?, value.parse()?);
            }
            let host = headers.entry(HOST).or_insert(app.to_string().try_into()?).clone();
            headers.entry(USER_AGENT).or_insert(HeaderValue::from_static("kube-probe/capgate"));
            headers.entry(ACCEPT).or_insert(HeaderValue::from_static("*/*"));
            let stream = TcpStream::connect(app).await?;
            let reply = match self.kind {
                Kind::Https => {
                    head_of_reply(
                        any_certificate::connector()?.connect(app.ip().into(), stream).await?,
                        request,
                    )
                    .await
                }
                _ => head_of_reply(stream, request).await,
            }?;
            ensure!(
                (200..400).contains(&reply.status().as_u16()),
                "it answered {}",
                reply.status()
            );
            let location =
                reply.headers().get(LOCATION).filter(|_| reply.status().is_redirection());
            let Some(next) =
                location.and_then(|it| local_target(it.to_str().ok()?, &target, &host))
            else {
                return Ok(());
            };
            target = next;
        }
        anyhow::bail!("it redirects more than {MOST_REDIRECTS} times")
    }

    async fn ask_grpc(&self, app: SocketAddr) -> anyhow::Result<()> {
        // A frame that holds `HealthCheckResponse { status: SERVING }`.
        const SERVING: &[u8] = &[0, 0, 0, 0, 2, 0x08, 1];
        // postcard writes a string as protobuf does: its length as a varint, then its bytes.
        let message = [vec![0x0a], postcard::to_stdvec(&self.service)?].concat();
        let frame = [&[0], &(message.len() as u32).to_be_bytes()[..], &message].concat();
        let request = Request::post(format!("http://{app}/grpc.health.v1.Health/Check"))
            .header(CONTENT_TYPE, "application/grpc")
            .header(TE, "trailers")
            .body(Full::<Bytes>::from(frame))?;
        let stream = TokioIo::new(TcpStream::connect(app).await?);
        let (mut sender, connection) = http2::handshake(TokioExecutor::new(), stream).await?;
        tokio::spawn(connection);
        let reply = Limited::new(sender.send_request(request).await?, 1024).collect().await;
        let reply = reply.ok().context("its reply broke off")?;
        let is_ok =
            reply.trailers().and_then(|it| it.get("grpc-status")).is_some_and(|it| it == "0");
        ensure!(is_ok && reply.to_bytes() == SERVING, "it is not SERVING");
        Ok(())
    }
}

async fn head_of_reply(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    request: Request<Full<Bytes>>,
) -> anyhow::Result<Response<()>> {
    let mut builder = http1::Builder::new();
    let (mut sender, connection) =
        builder.title_case_headers(true).handshake(TokioIo::new(stream)).await?;
    let reply = async move { sender.send_request(request).await.map(|reply| reply.map(drop)) };
    Ok(tokio::join!(reply, connection).0?)
}

fn local_target(location: &str, from: &str, host: &HeaderValue) -> Option<String> {
    let location = location.split('#').next()?;
    if location.split('?').next()?.contains("://") && !location.starts_with('/') {
        let url: Uri = location.parse().ok()?;
        return url
            .path_and_query()
            .filter(|_| url.authority().is_some_and(|it| it.as_str() == host))
            .map(ToString::to_string);
    }
    match location.strip_prefix('/') {
        Some(rest) => (!rest.starts_with('/')).then(|| location.to_owned()),
        None => Some(format!("{}/{location}", from.split('?').next()?.rsplit_once('/')?.0)),
    }
}
