//! Where addresses come from besides peers: the configured names, and the last run.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rusqlite::OptionalExtension;
use tokio::net::lookup_host;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::{Command, Gossip};
use crate::support::store::Store;

const RESOLVE_INTERVAL: Duration = Duration::from_secs(2);

pub async fn resolve_seeds(gossip: Arc<Gossip>) {
    // A name that stops resolving keeps its last addresses.
    let mut known: HashMap<&str, Vec<SocketAddr>> = HashMap::new();
    let names = &gossip.settings.peers;
    loop {
        let results =
            join_all(names.iter().map(|name| timeout(RESOLVE_INTERVAL, lookup_host(name)))).await;
        for (name, result) in names.iter().zip(results) {
            match result {
                Ok(Ok(addresses)) => _ = known.insert(name, addresses.collect()),
                _ if known.contains_key(name.as_str()) => {}
                _ => {
                    warn!(name, "a gossip peer's name does not resolve; retrying");
                    known.insert(name, Vec::new());
                }
            }
        }
        _ = gossip.commands.send(Command::Seeds(known.values().flatten().copied().collect()));
        sleep(RESOLVE_INTERVAL).await;
    }
}

/// The peers of the last run, which let a sidecar rejoin while its seeds are down.
pub async fn remembered(store: &Store) -> Vec<SocketAddr> {
    let read = |db: &rusqlite::Connection| {
        db.query_row("SELECT value FROM facts WHERE name = 'gossip_peers'", [], |row| {
            row.get::<_, String>(0)
        })
        .optional()
    };
    let text = store.run(read).await.ok().flatten().unwrap_or_default();
    text.split(' ').filter_map(|address| address.parse().ok()).collect()
}

pub fn remember(store: &Store, addresses: &[SocketAddr]) {
    let text = addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
    // Only a convenience, so a failure needs no report.
    store.submit(
        move |db| db.execute("REPLACE INTO facts VALUES ('gossip_peers', ?)", [text]),
        drop,
    );
}
