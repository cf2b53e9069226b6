//! The authority's routes, and what every request to it has.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{
    ALLOW, CACHE_CONTROL, STRICT_TRANSPORT_SECURITY, X_CONTENT_TYPE_OPTIONS, X_FRAME_OPTIONS,
};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::Incoming;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use rusqlite::Connection;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tracing::warn;

use super::problem::Problem;
use super::terms::Terms;
use super::{Authority, history};
use crate::config::authority::Settings;
use crate::proxy::RequestIds;
use crate::service::gauges;
use crate::support::net::{self, Ends, json_reply, reply};
use crate::support::throttle::quota;
use crate::support::time::Moment;
use crate::telemetry::metrics;

pub type Replies = Family<[(&'static str, String); 2], Counter>;
pub type Answer = Result<Response<Bytes>, Problem>;

const ROUTES: [(&str, &str); 23] = [
    ("/.well-known/jwks.json", "GET"),
    ("/v1/health", "GET"),
    ("/v1/metrics", "GET"),
    ("/v1/admin/auth", "POST"),
    ("/v1/admin/apps", "GET, POST"),
    ("/v1/admin/apps/{id}", "GET, PUT, DELETE"),
    ("/v1/admin/launch-tokens", "POST"),
    ("/v1/app/auth", "POST"),
    ("/v1/app/launch-tokens", "POST"),
    ("/v1/challenge", "GET"),
    ("/v1/register", "POST"),
    ("/v1/token/validate", "POST"),
    ("/v1/token/renew", "POST"),
    ("/v1/token/release", "POST"),
    ("/v1/delegate", "POST"),
    ("/v1/revoke", "POST"),
    ("/v1/audit/events", "GET"),
    ("/v1/handshakes", "POST"),
    ("/v1/handshakes/{id}", "GET, POST"),
    ("/bus/v1/call", "POST"),
    ("/sync/v1/heads", "GET"),
    ("/sync/v1/events", "POST"),
    ("/metrics", "GET"),
];

/// One request.
pub struct Call {
    pub authority: Arc<Authority>,
    pub terms: Arc<Terms>,
    pub head: Parts,
    pub body: Bytes,
    pub id: String,
    pub client: IpAddr,
    /// When the body had arrived, in whole seconds.
    pub now: Moment,
}

pub async fn answer(authority: Arc<Authority>, request: Request<Incoming>) -> Response<Bytes> {
    thread_local!(static IDS: RequestIds = RequestIds::default());
    let (head, body) = request.into_parts();
    let (id, body) =
        (IDS.with(|ids| ids.of(&head.headers)), net::read_body(body, net::USUAL_BODY).await);
    let terms = authority.terms.load_full();
    let call = Call {
        client: terms.settings.trusted_proxies.client(Ends::of(&head).client, &head.headers),
        id: id.to_str().unwrap_or_default().to_owned(),
        body: body.as_ref().cloned().unwrap_or_default(),
        now: Moment::this_second(),
        authority,
        terms,
        head,
    };
    let path = call.head.uri.path();
    let (parent, last) = path.rsplit_once('/').unwrap_or_default();
    let is_named = |route: &str| {
        route == path || !last.is_empty() && route.strip_suffix("/{id}") == Some(parent)
    };
    let found = ROUTES.into_iter().find(|(route, _)| is_named(route));
    let mut response = match (found, body) {
        (None, _) => {
            reply(StatusCode::NOT_FOUND, "text/plain", "the authority has no such route\n")
        }
        (Some((_, methods)), _) if !methods.split(", ").any(|method| method == call.method()) => {
            let mut response = reply(
                StatusCode::METHOD_NOT_ALLOWED,
                "text/plain",
                format!("use {methods} here\n"),
            );
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(methods));
            response
        }
        (Some((route, _)), Err(unread)) => call.refuse(route, &unread.into()),
        (Some((route, _)), Ok(_)) => {
            call.dispatch(route, last).await.unwrap_or_else(|it| call.refuse(route, &it))
        }
    };
    let labels = [
        ("route", found.map_or("", |it| it.0).into()),
        ("status", response.status().as_str().into()),
    ];
    call.authority.replies.get_or_create(&labels).inc();
    let strict =
        call.settings().tls.is_some().then_some((STRICT_TRANSPORT_SECURITY, "max-age=31536000"));
    let fixed = [
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (X_FRAME_OPTIONS, "DENY"),
    ];
    let headers = response.headers_mut();
    headers.extend(
        fixed
            .into_iter()
            .chain(strict)
            .map(|(name, value)| (name, HeaderValue::from_static(value))),
    );
    headers.insert("x-request-id", id);
    response
}

pub fn ok(body: &Value) -> Answer {
    Ok(json_reply(StatusCode::OK, body))
}

/// Go's broker cannot tell an empty field from a missing one.
pub fn required<const N: usize>(fields: [(&str, &str); N]) -> Result<(), Problem> {
    let empty = fields.into_iter().find(|(_, value)| value.is_empty());
    empty.map_or(Ok(()), |(name, _)| Err(Problem::invalid(format!("`{name}` is empty"))))
}

impl Call {
    fn method(&self) -> &str {
        if self.head.method == http::Method::HEAD { "GET" } else { self.head.method.as_str() }
    }

    async fn dispatch(&self, route: &str, id: &str) -> Answer {
        match (route, self.method()) {
            ("/.well-known/jwks.json", _) => self.publish_keys(),
            ("/v1/health", _) => self.health().await,
            ("/v1/metrics" | "/metrics", _) => {
                Ok(metrics::reply(&self.registry(), &self.head.headers))
            }
            ("/v1/admin/auth", _) => self.sign_admin_in().await,
            ("/v1/admin/apps", "GET") => self.list_apps().await,
            ("/v1/admin/apps", _) => self.register_app().await,
            ("/v1/admin/apps/{id}", "GET") => self.show_app(id).await,
            ("/v1/admin/apps/{id}", "PUT") => self.update_app(id).await,
            ("/v1/admin/apps/{id}", _) => self.deregister_app(id).await,
            ("/v1/admin/launch-tokens", _) => {
                self.issue_launch_token("admin:launch-tokens:*").await
            }
            ("/v1/app/auth", _) => self.sign_app_in().await,
            ("/v1/app/launch-tokens", _) => self.issue_launch_token("app:launch-tokens:*").await,
            ("/v1/challenge", _) => self.challenge(),
            ("/v1/register", _) => self.register_agent().await,
            ("/v1/token/validate", _) => self.validate(),
            ("/v1/token/renew", _) => self.renew().await,
            ("/v1/token/release", _) => self.release().await,
            ("/v1/delegate", _) => self.delegate().await,
            ("/v1/revoke", _) => self.revoke().await,
            ("/v1/audit/events", _) => self.search_history().await,
            ("/v1/handshakes", _) => self.open_handshake().await,
            ("/v1/handshakes/{id}", "GET") => self.show_handshake(id).await,
            ("/v1/handshakes/{id}", _) => self.prove_key(id).await,
            ("/bus/v1/call", _) => self.capability_call().await,
            ("/sync/v1/heads", _) => self.log_heads().await,
            _ => self.log_page().await,
        }
    }

    fn refuse(&self, route: &str, problem: &Problem) -> Response<Bytes> {
        if problem.status.is_server_error()
            && self.authority.strangers.admits("log", quota(100, 100))
        {
            warn!(route, detail = problem.detail, request_id = self.id, "failed");
        }
        match route.starts_with("/v1/") {
            true => problem.for_broker(self.head.uri.path(), &self.id),
            false => problem.for_hearthnet(&self.id),
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.terms.settings
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        net::parse_json(&self.body).map_err(Problem::invalid)
    }

    /// `work` sees no other's half-done work. What it writes is kept even if it then says no.
    pub async fn in_store<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let job = move |db: &Connection| match work(db) {
            Err(Problem { failure: Some(error), .. }) => Err(error),
            outcome => Ok(outcome),
        };
        self.authority.store.run(job).await?
    }

    /// Seconds as a caller states them: none or zero is `usual`, and nothing is above `max_ttl`.
    pub fn life(
        &self,
        name: &str,
        stated: Option<i64>,
        usual: Duration,
    ) -> Result<Duration, Problem> {
        let seconds = u64::try_from(stated.unwrap_or(0))
            .map_err(|_| Problem::invalid(format!("`{name}` is negative")))?;
        Ok(if seconds == 0 { usual } else { Duration::from_secs(seconds) }
            .min(self.settings().max_ttl))
    }

    fn publish_keys(&self) -> Answer {
        let keys = self.terms.keys(self.now);
        let keys = keys.filter(|key| !self.is_key_revoked(key.node_id()));
        let published = |mut jwk: Value| {
            (jwk["use"], jwk["alg"]) = ("sig".into(), "EdDSA".into());
            jwk
        };
        ok(&json!({"keys": keys.map(|key| published(key.jwk())).collect::<Vec<_>>()}))
    }

    async fn health(&self) -> Answer {
        self.check_key()?;
        let count = self.in_store(|db| Ok(history::newest(db)?.0)).await;
        ok(&json!({
            "status": "ok",
            "version": crate::support::VERSION,
            "uptime": self.authority.started.elapsed().as_secs(),
            "db_connected": count.is_ok(),
            "audit_events_count": count.unwrap_or(0),
        }))
    }

    fn registry(&self) -> Registry {
        let Authority { revocations, gossip, audit, replies, started, .. } = &*self.authority;
        let mut registry = Registry::with_prefix("capgate");
        registry.register("authority_requests", "Requests, by route and status", replies.clone());
        let limit = ConstGauge::new(self.settings().max_revocations as i64);
        registry.register(
            "authority_revocations_limit",
            "Past this many, nothing is renewed",
            limit,
        );
        gauges::register_revocations(&mut registry, revocations.set().len(), revocations.unsaved());
        gauges::register_audit(&mut registry, &audit.report());
        if let Some(gossip) = gossip {
            gauges::register_gossip(
                &mut registry,
                &gossip.report(),
                &gossip.links(),
                started.elapsed().as_secs(),
            );
        }
        registry
    }
}
