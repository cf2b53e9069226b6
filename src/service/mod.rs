//! What the sidecar and the token service have in common.

pub mod gauges;
