//! capgate: a reverse-proxy sidecar that enforces capability tokens.

mod admin;
mod budget;
mod cli;
mod config;
mod denial;
mod fetch;
mod files;
mod fingerprint;
mod gossip;
mod headers;
mod json;
mod key;
mod net;
mod policy;
mod proxy;
mod random;
mod revocation;
#[cfg(test)]
mod seeded;
mod sidecar;
mod store;
mod telemetry;
mod time;
mod tls;
mod token;
mod trust;
#[cfg(test)]
mod vectors;

fn main() -> std::process::ExitCode {
    cli::main()
}
