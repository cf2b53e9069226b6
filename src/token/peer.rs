//! What a federated community is granted. Its tokens can only narrow that.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::hearthnet;
use super::scope::Needed;
use crate::budget::RouteRate;
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;

pub const PREFIX: &str = "peer:";

pub struct Peer {
    pub community: Arc<str>,
    /// Names its budgets.
    pub account: Fingerprint,
    pub capabilities: Vec<Arc<str>>,
    pub params: BTreeMap<String, Vec<String>>,
    pub expires_at: Option<Moment>,
    /// For all of its tokens together.
    pub rate: Option<RouteRate>,
}

impl Peer {
    /// The granted capability that covers `needed`.
    pub fn granting(&self, needed: &Needed) -> Option<&Arc<str>> {
        self.capabilities.iter().find(|granted| (hearthnet::FORMAT.covers)(granted, needed))
    }
}

/// The target that ends all of a peer's tokens when it is revoked at the level `issuer`.
pub fn revocation_target(community: &str) -> String {
    format!("{PREFIX}{community}")
}
