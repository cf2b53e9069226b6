//! What `status` and the metrics say of the fleet.

use std::net::SocketAddr;

use serde::Serialize;

use super::reconciler::Relation;

#[derive(Clone, Default, Serialize)]
pub struct Links {
    pub peers: Vec<PeerReport>,
    pub unreachable: Vec<Unreachable>,
    /// The peers that went away while they held revocations that we had yet to fetch.
    pub lost_peers: Vec<Option<SocketAddr>>,
}

#[derive(Clone, Serialize)]
pub struct PeerReport {
    pub address: Option<SocketAddr>,
    /// Since we last held all that it did.
    pub age_seconds: Option<u64>,
    pub state: Relation,
    /// The format version that it speaks.
    pub version: u8,
    /// How many of our records that version cannot express.
    pub cannot_take: usize,
}

#[derive(Clone, Serialize)]
pub struct Unreachable {
    pub address: SocketAddr,
    pub error: String,
}

#[derive(Serialize)]
pub struct Report {
    pub listen: SocketAddr,
    /// Since we last held all that some peer did.
    pub age_seconds: Option<f64>,
    pub stale: bool,
    pub refused: u64,
}
