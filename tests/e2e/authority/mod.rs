//! The token service.

mod agents;
mod community;
mod endings;
mod handshake;
mod operation;
mod revocations;
mod shares;
