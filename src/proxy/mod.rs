//! The traffic port: workers, connections, and the way to the upstream.

mod activity;
mod address;
mod connection;
mod cors;
mod destination;
mod driver;
mod exchange;
mod forward;
mod forward_auth;
mod framing;
mod grpc;
pub mod head;
mod headers;
mod inspected;
mod linger;
mod listener;
mod pool;
mod progress;
mod refusal;
mod reply_first;
mod request;
mod request_body;
mod request_id;
mod response_body;
mod socket;
mod tunnel;
mod upstream;
mod versions;
mod watched;
mod watchlist;
mod worker;

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use tokio::net::TcpListener;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::mpsc;

pub use self::address::TrustedProxies;
pub use self::cors::Cors;
pub use self::framing::normalise;
pub use self::inspected::Inspected;
pub use self::listener::Port;
pub use self::refusal::Dialect;
pub use self::request_id::RequestIds;
pub use self::upstream::{ORIGINAL_DESTINATION, Upstream, UpstreamTls};
use crate::sidecar::Sidecar;

/// What one HTTP/2 stream may have on its way to us.
const HTTP2_STREAM_WINDOW: u32 = 256 << 10;

/// Bounds each of a connection's buffers, unless the header limit is larger.
const BUFFER: usize = 128 << 10;

/// So that the stages of one round of requests run one after another, each with its code in cache.
const TASKS_PER_POLL: u32 = 1024;

/// Starts the workers. They accept once the sidecar is ready, and end when it has drained.
pub fn start(
    sidecar: &Arc<Sidecar>,
    listeners: [(Port, Option<TcpListener>); 2],
) -> anyhow::Result<Vec<JoinHandle<()>>> {
    let (senders, inboxes): (Vec<_>, Vec<_>) =
        (0..sidecar.config().workers).map(|_| mpsc::channel(256)).unzip();
    // Each moves to the first worker's runtime.
    let listeners = listeners
        .into_iter()
        .filter_map(|(port, listener)| Some(listener?.into_std().map(|it| (port, it))));
    let mut dealing = Some((listeners.collect::<Result<Vec<_>, _>>()?, senders));
    let mut threads = Vec::new();
    for inbox in inboxes {
        let (sidecar, dealing) = (Arc::clone(sidecar), dealing.take());
        let (report, started) = std::sync::mpsc::channel();
        let run = move || -> std::io::Result<()> {
            let runtime = Builder::new_current_thread()
                .event_interval(TASKS_PER_POLL)
                .enable_all()
                .build_local(LocalOptions::default())?;
            if let Some((listeners, workers)) = dealing {
                let _entered = runtime.enter();
                let listeners = listeners
                    .into_iter()
                    .map(|(port, it)| TcpListener::from_std(it).map(|it| (port, it)));
                runtime.spawn_local(listener::deal(
                    Arc::clone(&sidecar),
                    listeners.collect::<Result<_, _>>()?,
                    workers,
                ));
            }
            _ = report.send(());
            runtime.block_on(worker::run(sidecar, inbox));
            // A name lookup that hangs must not hold up the exit.
            runtime.shutdown_background();
            Ok(())
        };
        let thread = thread::Builder::new().name("worker".into()).spawn(|| {
            if let Err(error) = run() {
                tracing::error!(%error, "a worker could not start");
            }
        })?;
        anyhow::ensure!(
            started.recv().is_ok(),
            "a worker could not start; lower `workers` or raise the limit on open files"
        );
        threads.push(thread);
    }
    Ok(threads)
}
