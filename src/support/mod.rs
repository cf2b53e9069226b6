//! What every layer needs, and that knows nothing of tokens.

pub mod cgroup;
pub mod files;
pub mod fingerprint;
pub mod headers;
pub mod http_client;
pub mod json;
pub mod memory;
pub mod net;
pub mod random;
#[cfg(test)]
pub mod seeded;
pub mod store;
pub mod text;
pub mod throttle;
pub mod time;
pub mod tls;
pub mod units;
#[cfg(test)]
pub mod vectors;
pub mod yaml;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
