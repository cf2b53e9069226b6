//! The client's side: worker threads, and the connections that they serve.

mod connection;
mod destination;
mod linger;
mod listener;
mod stream;
mod worker;

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use tokio::net::TcpListener;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{mpsc, watch};

use self::listener::Listener;
pub use self::listener::Phase;
use super::request::{Port, Proxy};

/// The runtime looks for I/O only after this many tasks, so that a round of writes can fill.
const TASKS_PER_POLL: u32 = 1024;

/// Starts the workers. They accept once the sidecar is ready, and end when it has drained.
pub fn start(
    proxy: &Arc<Proxy>,
    workers: usize,
    phase: &watch::Receiver<Phase>,
    listeners: impl Iterator<Item = (Port, TcpListener)>,
) -> anyhow::Result<Vec<JoinHandle<()>>> {
    let (senders, inboxes): (Vec<_>, Vec<_>) = (0..workers).map(|_| mpsc::channel(256)).unzip();
    // Detach the listeners from this runtime, so that the first worker can register them with its
    // own.
    let listeners = listeners.map(|(port, listener)| listener.into_std().map(|it| (port, it)));
    let mut accepting = Some((listeners.collect::<Result<Vec<_>, _>>()?, senders));
    let mut threads = Vec::new();
    for inbox in inboxes {
        let proxy = Arc::clone(proxy);
        let phase = phase.clone();
        let accepting = accepting.take();
        let (report, started) = std::sync::mpsc::channel();
        let run = move || -> std::io::Result<()> {
            let runtime = Builder::new_current_thread()
                .event_interval(TASKS_PER_POLL)
                .enable_all()
                .build_local(LocalOptions::default())?;
            if let Some((listeners, senders)) = accepting {
                let _entered = runtime.enter();
                let listeners =
                    listeners.into_iter().map(|(port, it)| Listener::new(it).map(|it| (port, it)));
                runtime.spawn_local(listener::accept_all(
                    Arc::clone(&proxy),
                    phase,
                    listeners.collect::<Result<_, _>>()?,
                    senders,
                ));
            }
            _ = report.send(());
            runtime.block_on(worker::run(proxy, workers, inbox));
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
