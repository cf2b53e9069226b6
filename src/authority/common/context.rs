//! What a handler is given: the request, the configuration in force, and the service's state.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::request::Parts;
use http::{Response, StatusCode};
use parking_lot::Mutex;
use rusqlite::Connection;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::config::ActiveConfig;
use super::metrics::BrokerMetrics;
use super::problem::Problem;
use crate::config::authority::Settings;
use crate::service::Service;
use crate::support::net::{self, json_reply};
use crate::support::throttle::Throttle;
use crate::support::time::Moment;

pub type HandlerResult = Result<Response<Bytes>, Problem>;

/// The state that all requests share.
pub struct Authority {
    pub config: ArcSwap<ActiveConfig>,
    pub service: Service,
    pub metrics: BrokerMetrics,
    /// The MAC key for nonces and for the admin's sessions. It is stored, and never sent anywhere.
    pub secret: [u8; 32],
    /// Limits sign-in attempts by network address.
    pub addresses: Throttle,
    /// Limits unknown names. It is separate from `clients`, so that made-up names cannot fill the
    /// table that real ones need.
    pub unknown_clients: Throttle,
    /// Limits known apps and agents.
    pub clients: Throttle,
    /// Held from looking at a target's revocations until a new one is in force. Records of one
    /// token can differ in their times and nonce, so the set alone would take several.
    pub revoking: Mutex<()>,
    /// The settings that the file has changed, and that only a restart applies.
    pub needs_restart: Mutex<Vec<&'static str>>,
}

/// One request. The handlers are its methods, each in the file for its part of the API.
pub struct RequestContext {
    pub authority: Arc<Authority>,
    pub config: Arc<ActiveConfig>,
    pub head: Parts,
    pub body: Bytes,
    pub id: String,
    pub client: IpAddr,
    /// When the body had arrived, in whole seconds.
    pub now: Moment,
}

pub fn ok(body: &Value) -> HandlerResult {
    Ok(json_reply(StatusCode::OK, body))
}

/// Refuses empty fields. AgentWrit's own broker, written in Go, treats an empty field as a missing
/// one.
pub fn required<const N: usize>(fields: [(&str, &str); N]) -> Result<(), Problem> {
    let empty = fields.into_iter().find(|(_, value)| value.is_empty());
    empty.map_or(Ok(()), |(name, _)| Err(Problem::invalid(format!("`{name}` is empty"))))
}

impl RequestContext {
    /// For what the service does of its own accord.
    pub fn without_request(authority: Arc<Authority>) -> Self {
        Self {
            config: authority.config.load_full(),
            authority,
            head: http::Request::new(()).into_parts().0,
            body: Bytes::new(),
            id: String::new(),
            client: std::net::Ipv4Addr::LOCALHOST.into(),
            now: Moment::this_second(),
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.config.settings
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        net::parse_json(&self.body).map_err(Problem::invalid)
    }

    /// Runs `work` on the store's thread, where no other job interleaves with it. Its writes are
    /// committed even if it returns a refusal, but not after a database error.
    pub async fn in_store<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let job = move |db: &Connection| match work(db) {
            Err(Problem { failure: Some(error), .. }) => Err(error),
            outcome => Ok(outcome),
        };
        let outcome = self.authority.service.store.run(job).await;
        outcome.inspect_err(|_| _ = self.authority.metrics.store_errors.inc())?
    }
}
