//! The outbound half of a gateway: it adds a token and a signature to a local caller's requests, and
//! sends them to one upstream.

mod connections;
mod request;
mod token;

use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::{LocalSet, spawn_local};
use tokio::time::timeout;
use tracing::{info, warn};

use self::connections::Connections;
use self::request::Egress;
pub use self::token::Tokens;
use crate::config::egress::Settings;
use crate::support::net;

const HEADER_TIMEOUT: Duration = Duration::from_secs(75);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(20);

pub async fn run(
    settings: Settings,
    tokens: Tokens,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let listener = net::bind(settings.listen, "`listen`")?;
    info!(version = crate::support::VERSION, listen = %listener.local_addr()?, upstream = %settings.upstream, "listening");
    for warning in &settings.warnings {
        warn!("{warning}");
    }
    let connections = Connections::to(settings.upstream.clone());
    let egress = Rc::new(Egress { settings, tokens, connections });
    let (drain, _) = watch::channel(());
    let serve = async {
        info!("ready");
        let accept_all = async {
            loop {
                let (stream, _) = net::accept(|| listener.accept()).await;
                spawn_local(serve_connection(Rc::clone(&egress), stream, drain.subscribe()));
            }
        };
        tokio::select! {
            () = stop => {}
            _ = async { tokio::join!(accept_all, egress.tokens.keep_fresh(&egress.settings)) } => {}
        }
        drop(listener);
        drain.send_replace(());
        _ = timeout(DRAIN_TIMEOUT, drain.closed()).await;
    };
    LocalSet::new().run_until(serve).await;
    Ok(())
}

async fn serve_connection(
    egress: Rc<Egress>,
    stream: TcpStream,
    mut draining: watch::Receiver<()>,
) {
    let service = service_fn(|request| {
        let egress = Rc::clone(&egress);
        async move { Ok::<_, Infallible>(egress.answer(request).await) }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
    tokio::select! {
        _ = &mut connection => return,
        _ = draining.changed() => connection.as_mut().graceful_shutdown(),
    }
    _ = connection.await;
}
