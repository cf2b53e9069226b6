//! The traffic port: workers, connections, and the way to the upstream.

mod activity;
mod connection;
mod forward;
mod headers;
mod patience;
mod pool;
mod refusal;
mod request;
mod request_body;
mod response_body;
mod tunnel;
mod upstream;
mod watched;
mod watchlist;
mod worker;

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use tokio::net::TcpListener;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::mpsc;

pub use self::headers::normalise;
pub use self::refusal::Dialect;
pub use self::upstream::Upstream;
use crate::net;
use crate::sidecar::{Phase, Sidecar};

/// Bounds each of a connection's buffers, unless the header limit is larger.
const BUFFER: usize = 128 << 10;

/// Starts the workers. They accept once the sidecar is ready, and end when it has drained.
pub fn start(
    sidecar: &Arc<Sidecar>,
    listener: std::net::TcpListener,
) -> anyhow::Result<Vec<JoinHandle<()>>> {
    let (senders, inboxes): (Vec<_>, Vec<_>) =
        (0..sidecar.config.workers).map(|_| mpsc::channel(256)).unzip();
    let mut dealing = Some((listener, senders));
    let mut threads = Vec::new();
    for inbox in inboxes {
        let (sidecar, dealing) = (Arc::clone(sidecar), dealing.take());
        let (report, started) = std::sync::mpsc::channel();
        let run = move || -> std::io::Result<()> {
            let runtime =
                Builder::new_current_thread().enable_all().build_local(LocalOptions::default())?;
            if let Some((listener, workers)) = dealing {
                let _entered = runtime.enter();
                runtime.spawn_local(deal(
                    Arc::clone(&sidecar),
                    TcpListener::from_std(listener)?,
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

/// Hands connections out in turn. Left to accept for themselves, one worker would take most;
/// with `SO_REUSEPORT`, a second capgate could share the port unnoticed.
async fn deal(
    sidecar: Arc<Sidecar>,
    listener: TcpListener,
    workers: Vec<mpsc::Sender<worker::Accepted>>,
) {
    let accepting = async {
        sidecar.reached(Phase::Ready).await;
        for worker in workers.iter().cycle() {
            let (stream, peer) = net::accept(&listener).await;
            if let Ok(stream) = stream.into_std() {
                _ = worker.send((stream, peer)).await;
            }
        }
    };
    tokio::select! {
        biased;
        () = sidecar.reached(Phase::Draining) => {}
        () = accepting => {}
    }
}
