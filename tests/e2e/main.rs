//! Tests through the real binary and real sockets. "Case N" is a field case of docs/testing.md.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod admin;
mod budgets;
mod commands;
mod docs;
mod feeds;
mod formats;
mod jwks;
mod jwt;
mod mint;
mod proxy;
mod storage;
mod support;
mod verification;
