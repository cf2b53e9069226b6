//! Tests through the real binary and real sockets. "Case N" is a field case of docs/testing.md.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod admin;
mod audit;
mod authority;
mod broker;
mod budgets;
mod commands;
mod docs;
mod edge;
mod federation;
mod feeds;
mod formats;
mod forward_auth;
mod gossip;
mod inject;
mod intercept;
mod jwks;
mod jwt;
mod membership;
mod mint;
mod partition;
mod pasted_tokens;
mod protocols;
mod proxy;
mod real_clients;
mod redis;
mod reload;
mod signatures;
mod storage;
mod streams;
mod support;
mod telemetry;
mod tls;
mod verification;
mod webhook;
