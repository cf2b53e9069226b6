//! capgate: a reverse-proxy sidecar that enforces capability tokens.
//!
//! This is a library only so that the fuzzers can link it. It has no API to rely on.
//!
//! The modules are listed by layer, from the top down. A module imports only from the layers below
//! it, and within a layer only one way. `tests/layers.rs` reads this list and holds them to that.

// Commands: arguments in, text out.
mod cli;
#[cfg(any(test, fuzzing))]
pub mod fuzz;

// Programs: start the parts, wire them together, reload and drain.
mod authority;
mod egress;
mod kube;
mod service;
mod sidecar;

// Configuration: from a file to the settings that the lower modules define.
mod config;
mod draft;

// Network: sockets, timers and disks.
mod budget_store;
mod feeds;
mod gossip;
mod key_files;
mod key_sources;
mod probe;
mod proxy;
mod revocation_store;

// Records: take plain events, and know nothing of who sends them.
mod audit;
mod telemetry;

// Decisions: no I/O, and the time is an argument.
mod budget;
mod denial;
mod key;
mod policy;
mod revocation;
mod token;
mod trust;

// Support: knows nothing of tokens.
mod support;

#[doc(hidden)]
pub use cli::main;
