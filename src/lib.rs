//! capgate: a reverse-proxy sidecar that enforces capability tokens.
//!
//! This is a library only so that the fuzzers can link it. It has no API to rely on.

mod admin;
mod audit;
mod authority;
mod budget;
mod cli;
mod config;
mod denial;
mod fetch;
mod files;
mod fingerprint;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gossip;
mod headers;
mod json;
mod key;
mod kube;
mod memory;
mod net;
mod policy;
mod prefetch;
mod proxy;
mod random;
mod revocation;
#[cfg(test)]
mod seeded;
mod share;
mod sidecar;
mod store;
mod telemetry;
mod time;
mod tls;
mod token;
mod trust;
#[cfg(test)]
mod vectors;

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[doc(hidden)]
pub use cli::main;
