//! Follows the trusted keys: records their changes, and fetches those that gossip lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Sidecar;
use crate::audit::{Event, Kind, Outcome};
use crate::config::Config;

/// The most keys that one record names as added or removed. A manifest can list thousands.
const MOST_NAMED: usize = 32;

type Keys = BTreeMap<Arc<str>, BTreeSet<Arc<str>>>;

/// Writes an audit record whenever they change, whether by a reload or by a fetch.
pub async fn record_changes(sidecar: Arc<Sidecar>) {
    let mut before = Keys::new();
    let none = BTreeSet::new();
    loop {
        let now = by_issuer(&sidecar.config());
        for issuer in before.keys().chain(now.keys()).collect::<BTreeSet<_>>() {
            let [old, new] = [&before, &now].map(|keys| keys.get(issuer).unwrap_or(&none));
            let [added, removed]: [Vec<_>; 2] =
                [new.difference(old), old.difference(new)].map(|it| it.take(MOST_NAMED).collect());
            if old != new {
                let event =
                    Event::new(Kind::KeysChanged, Outcome::Success).text("issuer", &**issuer);
                let event = event
                    .text("detail", before.is_empty().then_some("all that count at the start"));
                let event = event.value("added", added).value("removed", removed);
                sidecar.service.audit.record(event.value("count", new.len()));
            }
        }
        if let Some(gossip) = sidecar.service.gossip.as_ref().filter(|_| before != now) {
            gossip.reconsider_events();
        }
        before = now;
        sidecar.keys_changed.notified().await;
    }
}

/// A peer may pass on a logout that is signed by a key which no token has shown here yet.
pub async fn fetch_for_gossip(sidecar: Arc<Sidecar>) {
    let requests = sidecar.service.gossip.as_ref().and_then(|gossip| gossip.take_key_requests());
    let Some(mut requests) = requests else { return };
    while let Some((lacking, reply)) = requests.recv().await {
        let config = Arc::clone(&sidecar.config().proxy);
        tokio::spawn(async move { reply.send(config.key_sources.fetch_for_event(&lacking).await) });
    }
}

fn by_issuer(config: &Config) -> Keys {
    let issuers = config.trust().issuers().iter();
    let mut keys: Keys = issuers
        .map(|issuer| (issuer.name.clone(), issuer.verifier.key_names().into_iter().collect()))
        .collect();
    for (issuer, mark) in &config.secret_fingerprints {
        keys.entry(issuer.clone()).or_default().insert(mark.clone());
    }
    keys
}
