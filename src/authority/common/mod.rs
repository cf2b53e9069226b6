//! What both protocols use. Nothing here imports either of them.

pub mod claims;
pub mod config;
pub mod context;
pub mod history;
pub mod metrics;
pub mod problem;
pub mod revocations;
pub mod rotation;
pub mod shares;
pub mod tables;
