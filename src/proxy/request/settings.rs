//! What the proxy takes from one configuration.

use std::sync::Arc;
use std::time::Duration;

use tokio_rustls::TlsAcceptor;

use super::cors::Cors;
use super::trusted_proxies::TrustedProxies;
use crate::key_sources::KeySources;
use crate::policy::route::Route;
use crate::policy::{Policy, question};
use crate::proxy::transfer::limits::Limits;
use crate::proxy::upstream::Upstream;
use crate::revocation::logout;
use crate::telemetry::trace::Exporter;
use crate::token::Issuer;

pub struct Settings {
    pub policy: Policy,
    pub key_sources: KeySources,
    pub event_receivers: Vec<EventReceiver>,
    /// How to read the questions that arrive at the forward-auth port.
    pub asking_proxy: question::Settings,
    /// For routes that have none of their own.
    pub upstream: Option<Arc<Upstream>>,
    /// Indexed by [`Route::upstream`].
    pub route_upstreams: Vec<Arc<Upstream>>,
    pub tls: Option<TlsAcceptor>,
    pub trusted_proxies: TrustedProxies,
    pub cors: Option<Cors>,
    pub via: bool,
    pub timeout: Duration,
    pub drain_timeout: Duration,
    pub limits: Limits,
    pub access_log: bool,
    pub audits_allowed: bool,
    pub traces: Option<Arc<Exporter>>,
}

/// A path of the traffic port at which an issuer's logouts or security events are taken.
pub struct EventReceiver {
    pub path: String,
    pub kind: logout::Kind,
    pub issuer: Arc<Issuer>,
    pub audience: String,
}

impl Settings {
    pub fn upstreams(&self) -> impl Iterator<Item = &Arc<Upstream>> {
        self.upstream.iter().chain(&self.route_upstreams)
    }

    pub fn upstream_of(&self, route: &Route) -> Option<&Arc<Upstream>> {
        match route.upstream {
            Some(index) => self.route_upstreams.get(index),
            None => self.upstream.as_ref(),
        }
    }
}
