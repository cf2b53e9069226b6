//! The token service.

mod agents;
mod community;
mod handshake;
mod operation;
mod revocations;
