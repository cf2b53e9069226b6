//! The token service.

mod agents;
mod community;
mod discovery;
mod endings;
mod handshake;
mod operation;
mod revocations;
mod shares;
