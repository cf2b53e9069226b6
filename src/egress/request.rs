//! One request: checked, given our credentials, and passed on.

use std::net::IpAddr;

use bytes::Bytes;
use http::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, EXPECT, HOST, ORIGIN, REFERER, UPGRADE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Uri};
use http_body_util::{Either, Full};
use hyper::body::{Body as _, Incoming};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use serde_json::json;
use serde_json::value::RawValue;
use tokio::task::spawn_local;
use tracing::info;

use super::connections::{Body, Connections};
use super::token::{Token, Tokens};
use crate::config::egress::Settings;
use crate::denial::{Denial, Reason};
use crate::key;
use crate::policy::call::Call;
use crate::policy::credential::HEARTHNET_TOKEN;
use crate::policy::rewrite::Rewrite;
use crate::policy::signature::Envelope;
use crate::policy::{body, host};
use crate::proxy::{clean_response, connection_options, is_hop_by_hop, is_ours_to_set};
use crate::support::headers::folds_to_prefix;
use crate::support::json::{Object, parse_object};
use crate::support::net::{self, Unread, json_reply};
use crate::support::random;
use crate::support::time::Moment;
use crate::token::hearthnet::{CALL_PATH, Version};

/// A signature covers the whole body, so that is held in memory.
const LARGEST_SIGNED: usize = 64 << 20;

/// What the signature of a request that is no capability call names as its capability.
const NO_CAPABILITY: &str = "none";

pub struct Egress {
    pub settings: Settings,
    pub tokens: Tokens,
    pub connections: Connections,
}

impl Egress {
    pub async fn answer(&self, request: Request<Incoming>) -> Response<Body> {
        self.pass(request).await.unwrap_or_else(|denial| {
            let wire = denial.reason.wire();
            info!(reason = wire.reason, detail = &*denial.message, "refused");
            let status =
                StatusCode::from_u16(wire.hearthnet_status).unwrap_or(StatusCode::FORBIDDEN);
            let body =
                json!({"error": wire.error, "reason": wire.reason, "message": denial.message});
            json_reply(status, &body).map(|bytes| Either::Left(Full::new(bytes)))
        })
    }

    async fn pass(&self, request: Request<Incoming>) -> Result<Response<Body>, Denial> {
        let (mut head, incoming) = request.into_parts();
        check_caller(&head, self.settings.listen.ip())?;
        let target = self.target(&head.uri)?;
        let unavailable = |error| Reason::Unavailable.because(format!("{error:#}"));
        let token = self.tokens.current(&self.settings).await.map_err(unavailable)?;
        let mut headers = self.headers(&head.headers, token.as_deref())?;
        let body = self.signed_body(&head, incoming, token.as_deref(), &mut headers).await?;
        let callers_end = head.extensions.remove::<OnUpgrade>();
        if let Some(protocol) =
            head.headers.get(UPGRADE).filter(|it| it.as_bytes().eq_ignore_ascii_case(b"websocket"))
        {
            headers.extend([
                (UPGRADE, protocol.clone()),
                (CONNECTION, HeaderValue::from_static("Upgrade")),
            ]);
        }

        let mut request = Request::new(body);
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) =
            (head.method, target, headers);
        let mut response = self.connections.send(request).await.map_err(|error| {
            Reason::UpstreamUnreachable
                .because(format!("{} gave no answer: {error:#}", self.settings.upstream))
        })?;
        match callers_end.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) {
            Some(callers_end) => {
                drop(spawn_local(join(callers_end, hyper::upgrade::on(&mut response))))
            }
            None => clean_response(response.headers_mut()),
        }
        Ok(response.map(Either::Right))
    }

    fn target(&self, received: &Uri) -> Result<Uri, Denial> {
        let mut target = received.path().as_bytes().to_vec();
        let base = &self.settings.upstream.base;
        if !base.is_empty() {
            let rewrite = Rewrite { base: base.clone(), ..Rewrite::default() };
            rewrite.check(&target)?;
            target = rewrite.to_upstream(&target);
        }
        target.extend(
            received.query().into_iter().flat_map(|query| format!("?{query}").into_bytes()),
        );
        Uri::try_from(target).map_err(|_| Reason::BadRequest.because("the target is too long"))
    }

    /// The caller's own, less those that would speak for us, and then the token.
    fn headers(&self, received: &HeaderMap, token: Option<&Token>) -> Result<HeaderMap, Denial> {
        let named_in_connection = connection_options(received).unwrap_or_default();
        let is_passed = |name: &HeaderName| {
            let is_credential = folds_to_prefix(name, "x-hearthnet-")
                && (self.settings.key.is_some()
                    || !name.as_str().starts_with("x-hearthnet-capability"));
            !(is_credential
                || is_hop_by_hop(name)
                || is_ours_to_set(name)
                || name == EXPECT
                || named_in_connection.contains(name))
        };
        let passed = received.iter().filter(|(name, _)| is_passed(name));
        let mut headers: HeaderMap =
            passed.map(|(name, value)| (name.clone(), value.clone())).collect();
        headers.insert(HOST, value(self.settings.upstream.authority.as_str().as_bytes())?);
        match token {
            Some(token) if token.is_hearthnets => {
                headers.insert(HEARTHNET_TOKEN, token.text.clone())
            }
            Some(token) => {
                headers.insert(AUTHORIZATION, value(&[b"Bearer ", token.text.as_bytes()].concat())?)
            }
            None => None,
        };
        Ok(headers)
    }

    /// Adds the signature to `headers`. A body that is not JSON cannot have one, and streams.
    async fn signed_body(
        &self,
        head: &Parts,
        incoming: Incoming,
        token: Option<&Token>,
        headers: &mut HeaderMap,
    ) -> Result<Body, Denial> {
        let is_call = head.uri.path().ends_with(CALL_PATH);
        let has_none =
            incoming.is_end_stream() && matches!(head.method, Method::GET | Method::HEAD);
        let media_type =
            head.headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok()?.split(';').next());
        let media_type = media_type.unwrap_or_default().trim().to_ascii_lowercase();
        let is_json = media_type == "application/json" || media_type.ends_with("+json");
        let Some(key) = self.settings.key.as_ref().filter(|_| is_call || has_none || is_json)
        else {
            return Ok(Either::Right(incoming));
        };
        let bytes =
            net::read_body(incoming, LARGEST_SIGNED).await.map_err(|unread| match unread {
                Unread::TooLarge(_) => Reason::BodyTooLarge.because(unread.to_string()),
                Unread::Incomplete => Reason::BadRequest.because(unread.to_string()),
            })?;
        headers.remove(CONTENT_LENGTH);
        let parsed = match (has_none, is_call) {
            (true, _) => None,
            (false, true) => Some(body::as_json(&head.headers, &bytes)?),
            (false, false) if parse_object(&bytes).is_err() => {
                return Ok(Either::Left(Full::new(bytes)));
            }
            (false, false) => None,
        };
        let call = is_call
            .then(|| Call::read(&head.headers, parsed.as_ref().unwrap_or(Object::EMPTY)))
            .transpose()?;
        let (capability, version) =
            call.map_or((NO_CAPABILITY, Version::DEFAULT), |it| (it.capability, it.version));
        let audience = token.and_then(|token| token.claims.audiences.first());
        let unsigned =
            |error| Reason::BadRequest.because(format!("the request cannot be signed: {error}"));
        let signer = key::public(key);
        let envelope = Envelope {
            capability,
            version: &version.to_string(),
            request_id: &random::ulid().map_err(unsigned)?,
            from: signer.node_id(),
            community: self.settings.community.as_ref().or(audience).map_or("", String::as_str),
            timestamp: &Moment::this_second().to_string(),
        };
        let signed: &RawValue = serde_json::from_slice(if has_none { b"{}" } else { &bytes })
            .map_err(|it| unsigned(it.into()))?;
        for (name, text) in envelope.sign(signed, key).map_err(unsigned)? {
            headers.insert(name, value(text.as_bytes())?);
        }
        Ok(Either::Left(Full::new(Bytes::clone(&bytes))))
    }
}

fn value(bytes: &[u8]) -> Result<HeaderValue, Denial> {
    HeaderValue::from_bytes(bytes)
        .map_err(|_| Reason::BadRequest.because("a value cannot be sent in a header"))
}

/// Any web page can make a browser send a request to loopback, and must not call in our name.
fn check_caller(head: &Parts, listens_on: IpAddr) -> Result<(), Denial> {
    let is_from_page = ["sec-fetch-site", ORIGIN.as_str(), REFERER.as_str()]
        .iter()
        .any(|it| head.headers.contains_key(*it));
    // A page whose own name is made to resolve to loopback sends none of those.
    let is_ours = |host: &HeaderValue| {
        host::canonical(host.as_bytes())
            .is_some_and(|it| net::is_loopback(it.trim_matches(['[', ']'])))
    };
    if is_from_page || listens_on.is_loopback() && !head.headers.get_all(HOST).iter().all(is_ours) {
        return Err(Reason::OriginForbidden.because(
            "calls from web pages are refused; call 127.0.0.1 or localhost, without Origin or Referer",
        ));
    }
    if head.uri.authority().is_some() || !head.uri.path().starts_with('/') {
        return Err(Reason::BadRequest
            .because("this is not a general proxy; call it as you would the gateway"));
    }
    // The reply would show the caller our token.
    if ["TRACE", "TRACK"].iter().any(|it| head.method.as_str().eq_ignore_ascii_case(it)) {
        return Err(Reason::MethodNotAllowed.because("TRACE is not passed on"));
    }
    Ok(())
}

async fn join(caller: OnUpgrade, upstream: OnUpgrade) {
    if let Ok((caller, upstream)) = tokio::try_join!(caller, upstream) {
        _ = tokio::io::copy_bidirectional(&mut TokioIo::new(caller), &mut TokioIo::new(upstream))
            .await;
    }
}
