//! Logs, metrics and traces.

pub mod health;
pub mod logs;
pub mod metrics;
pub mod trace;
