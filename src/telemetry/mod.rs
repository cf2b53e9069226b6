//! Logs and metrics.

pub mod health;
pub mod logs;
pub mod metrics;
