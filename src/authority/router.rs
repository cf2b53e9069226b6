//! The top of the token service's HTTP API: finds a request's handler, and finishes its response.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{
    ALLOW, CACHE_CONTROL, STRICT_TRANSPORT_SECURITY, X_CONTENT_TYPE_OPTIONS, X_FRAME_OPTIONS,
};
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::Incoming;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use serde_json::{Value, json};
use tracing::warn;

use super::agentwrit::Handshakes;
use super::common::context::{Authority, HandlerResult, RequestContext, ok};
use super::common::history;
use super::common::problem::Problem;
use crate::proxy::RequestIds;
use crate::service::{Service, gauges};
use crate::support::net::{self, Ends, reply};
use crate::support::throttle::quota;
use crate::support::time::Moment;
use crate::telemetry::metrics;

type ReplyCounts = Family<[(&'static str, String); 2], Counter>;

const ROUTES: [(&str, &str); 27] = [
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
    ("/v1/discovery", "GET, PUT, DELETE"),
    ("/v1/heartbeat", "POST"),
    ("/health", "GET"),
    ("/manifest", "GET"),
    ("/bus/v1/call", "POST"),
    ("/sync/v1/heads", "GET"),
    ("/sync/v1/events", "POST"),
    ("/metrics", "GET"),
];

pub struct Router {
    pub authority: Arc<Authority>,
    pub handshakes: Handshakes,
    replies: ReplyCounts,
}

impl Router {
    pub fn new(authority: Arc<Authority>) -> Self {
        Self { authority, handshakes: Handshakes::default(), replies: ReplyCounts::default() }
    }
}

pub async fn answer(router: Arc<Router>, request: Request<Incoming>) -> Response<Bytes> {
    thread_local!(static IDS: RequestIds = RequestIds::default());
    let began = std::time::Instant::now();
    let (head, body) = request.into_parts();
    let id = IDS.with(|ids| ids.of(&head.headers));
    let body = net::read_body(body, net::USUAL_BODY).await;
    let authority = Arc::clone(&router.authority);
    let config = authority.config.load_full();
    let context = RequestContext {
        client: config.settings.trusted_proxies.client(Ends::of(&head).client, &head.headers),
        id: id.to_str().unwrap_or_default().to_owned(),
        body: body.as_ref().cloned().unwrap_or_default(),
        now: Moment::this_second(),
        authority,
        config,
        head,
    };
    let path = context.head.uri.path();
    let (parent, last) = path.rsplit_once('/').unwrap_or_default();
    let is_named = |route: &str| {
        route == path || !last.is_empty() && route.strip_suffix("/{id}") == Some(parent)
    };
    let found = ROUTES.into_iter().find(|(route, _)| is_named(route));
    let mut response = match (found, body) {
        (None, _) => {
            reply(StatusCode::NOT_FOUND, "text/plain", "the authority has no such route\n")
        }
        (Some((_, methods)), _)
            if !methods.split(", ").any(|method| method == context.method()) =>
        {
            let mut response = reply(
                StatusCode::METHOD_NOT_ALLOWED,
                "text/plain",
                format!("use {methods} here\n"),
            );
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(methods));
            response
        }
        (Some((route, _)), Err(unread)) => context.refuse(route, &unread.into()),
        (Some((route, _)), Ok(_)) => context
            .dispatch(&router, route, last)
            .await
            .unwrap_or_else(|it| context.refuse(route, &it)),
    };
    let labels = [
        ("route", found.map_or("", |it| it.0).into()),
        ("status", response.status().as_str().into()),
    ];
    router.replies.get_or_create(&labels).inc();
    context.authority.metrics.count_request(&labels[0].1, response.status(), began.elapsed());
    let headers = response.headers_mut();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(X_FRAME_OPTIONS, HeaderValue::from_static("DENY"));
    if context.settings().tls.is_some() {
        headers.insert(STRICT_TRANSPORT_SECURITY, HeaderValue::from_static("max-age=31536000"));
    }
    headers.insert("x-request-id", id);
    response
}

impl RequestContext {
    fn method(&self) -> &str {
        if self.head.method == http::Method::HEAD { "GET" } else { self.head.method.as_str() }
    }

    async fn dispatch(&self, router: &Router, route: &str, id: &str) -> HandlerResult {
        match (route, self.method()) {
            ("/.well-known/jwks.json", _) => self.publish_keys(),
            ("/v1/health", _) => self.health().await,
            ("/v1/metrics" | "/metrics", _) => {
                Ok(metrics::reply(&self.registry(&router.replies).await, &self.head.headers))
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
            ("/v1/handshakes", _) => self.open_handshake(&router.handshakes).await,
            ("/v1/handshakes/{id}", "GET") => self.show_handshake(&router.handshakes, id).await,
            ("/v1/handshakes/{id}", _) => self.prove_key(&router.handshakes, id).await,
            ("/v1/discovery", "GET") => self.look_up_agent().await,
            ("/v1/discovery", "PUT") => self.bind_endpoint().await,
            ("/v1/discovery", _) => self.unbind_endpoint().await,
            ("/v1/heartbeat", _) => self.heartbeat().await,
            ("/health", _) => self.node_health(),
            ("/manifest", _) => self.node_manifest(),
            ("/bus/v1/call", _) => self.capability_call().await,
            ("/sync/v1/heads", _) => self.log_heads().await,
            _ => self.log_page().await,
        }
    }

    fn refuse(&self, route: &str, problem: &Problem) -> Response<Bytes> {
        if problem.status.is_server_error()
            && self.authority.unknown_clients.admits("log", quota(100, 100))
        {
            warn!(route, detail = problem.detail, request_id = self.id, "failed");
        }
        if route.starts_with("/v1/") {
            problem.for_broker(self.head.uri.path(), &self.id)
        } else {
            problem.for_hearthnet(&self.id)
        }
    }

    fn publish_keys(&self) -> HandlerResult {
        let keys = self.config.keys(self.now);
        let keys = keys.filter(|key| !self.is_key_revoked(key.node_id()));
        let published = |mut jwk: Value| {
            jwk["use"] = "sig".into();
            jwk["alg"] = "EdDSA".into();
            jwk
        };
        ok(&json!({"keys": keys.map(|key| published(key.jwk())).collect::<Vec<_>>()}))
    }

    async fn health(&self) -> HandlerResult {
        self.check_key()?;
        let count = self.in_store(|db| Ok(history::newest(db)?.0)).await;
        ok(&json!({
            "status": "ok",
            "version": crate::support::VERSION,
            "uptime": self.authority.service.started.elapsed().as_secs(),
            "db_connected": count.is_ok(),
            "audit_events_count": count.unwrap_or(0),
        }))
    }

    async fn registry(&self, replies: &ReplyCounts) -> Registry {
        let Service { revocations, gossip, audit, started, .. } = &self.authority.service;
        let agents = self
            .in_store(|db| Ok(db.query_row("SELECT count(*) FROM agents", [], |row| row.get(0))?))
            .await;
        let mut all = Registry::default();
        self.authority.metrics.register(&mut all, agents.ok());
        let registry = all.sub_registry_with_prefix("capgate");
        registry.register("authority_requests", "Requests, by route and status", replies.clone());
        let limit = ConstGauge::new(self.settings().max_revocations as i64);
        registry.register(
            "authority_revocations_limit",
            "While this many revocation records are held, nothing is renewed or released",
            limit,
        );
        gauges::register_revocations(registry, &revocations.report());
        gauges::register_needs_restart(registry, &self.authority.needs_restart.lock());
        gauges::register_audit(registry, &audit.report());
        if let Some(gossip) = gossip {
            gauges::register_gossip(
                registry,
                &gossip.report(),
                &gossip.links(),
                started.elapsed().as_secs(),
            );
        }
        all
    }
}
