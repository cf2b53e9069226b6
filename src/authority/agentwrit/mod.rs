//! AgentWrit's broker API, under `/v1`.
//!
//! The admin's `POST /v1/revoke` also ends HearthNet tokens, so `revoke` calls into `hearthnet`.
//! Nothing there calls back.

mod agents;
mod apps;
mod audit_events;
mod bearer;
mod discovery;
mod handshake;
mod provenance;
mod revoke;
mod sign_in;
mod tokens;

pub use self::handshake::Handshakes;
