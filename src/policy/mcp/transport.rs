//! What the Streamable HTTP transport asks of a request's head.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::ORIGIN;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method};

use super::catalogue::Server;
use super::message::{Class, Message, malformed, member};
use crate::denial::{Denial, Reason};
use crate::policy::call::header;
use crate::policy::query;
use crate::support::json::Json;
use crate::support::text::{listed, quoted};

pub static SESSION_ID: HeaderName = HeaderName::from_static("mcp-session-id");
static VERSION: HeaderName = HeaderName::from_static("mcp-protocol-version");
static METHOD: HeaderName = HeaderName::from_static("mcp-method");
static NAME: HeaderName = HeaderName::from_static("mcp-name");

/// The JSON-RPC code for headers that disagree with the body.
const HEADER_MISMATCH: i32 = -32020;

/// From this revision on, a request must repeat its method and name in headers.
const MIRRORS_SINCE: &str = "2026-07-28";
const VERSION_IN_BODY: &str = "io.modelcontextprotocol/protocolVersion";

const OLD_TRANSPORT: &str = "the HTTP+SSE transport of 2024-11-05 is not supported; \
                             use Streamable HTTP, which begins with a POST";

/// The checks that need no token.
pub fn check_head(server: &Server, head: &Parts) -> Result<(), Denial> {
    for origin in head.headers.get_all(ORIGIN) {
        let is_it = |known: &String| {
            known == "*" || known.as_bytes().eq_ignore_ascii_case(origin.as_bytes())
        };
        if !server.origins.iter().any(is_it) {
            let origin = quoted(&String::from_utf8_lossy(origin.as_bytes()));
            return Err(
                Reason::OriginForbidden.because(format!("the origin {origin} is not allowed"))
            );
        }
    }
    // Only the header is checked against the session's owner.
    let query = head.uri.query().unwrap_or_default();
    if ["sessionId", "session_id"].iter().any(|name| query::values(query, name).next().is_some()) {
        return Err(malformed(OLD_TRANSPORT));
    }
    header(&head.headers, &SESSION_ID)?;
    match head.method {
        Method::POST | Method::GET | Method::DELETE => Ok(()),
        _ => Err(Reason::MethodNotAllowed.because("an MCP endpoint takes POST, GET and DELETE")),
    }
}

/// Checked after the token, so that a client which looks for the login with a bare GET gets its 401.
pub fn check_not_old_transport(head: &Parts) -> Result<(), Denial> {
    let is_streamable = [&SESSION_ID, &VERSION].iter().any(|name| head.headers.contains_key(*name));
    if head.method == Method::GET && !is_streamable {
        return Err(Reason::MethodNotAllowed.because(OLD_TRANSPORT));
    }
    Ok(())
}

/// Proxies behind us may go by these headers, so they must say what the body does.
pub fn check_mirrored_headers(
    headers: &HeaderMap,
    message: Option<&Message>,
) -> Result<(), Denial> {
    let as_mismatch = |mut denial: Denial| {
        denial.rpc_code = Some(HEADER_MISMATCH);
        denial
    };
    let mismatch = |name: &str| {
        Err(as_mismatch(malformed(format!(
            "the {name} header is missing, or does not match the body"
        ))))
    };
    let differs = |name: &str, in_header: Option<&str>, in_body: Option<&str>| {
        let [in_header, in_body] = [in_header, in_body].map(|it| listed(it.map(quoted)));
        mismatch(name).map_err(|it: Denial| {
            it.with_mismatch(format!("it is {in_header}, and in the body {in_body}"))
        })
    };
    let read = |name| header(headers, name).map_err(as_mismatch);
    let (version, method, name) = (read(&VERSION)?, read(&METHOD)?, read(&NAME)?);
    let Some(message) = message.filter(|it| it.class != Class::Reply) else {
        return if method.or(name).is_some() { mismatch("Mcp-Method or Mcp-Name") } else { Ok(()) };
    };
    if let Some(stated) = member(message.params, "_meta")?.get(VERSION_IN_BODY)?
        && (version.is_none() || stated.as_text() != version)
    {
        return differs("MCP-Protocol-Version", version, stated.as_text());
    }
    let are_due = version.is_some_and(|it| it >= MIRRORS_SINCE)
        && message.class != Class::Notification
        && message.method != "initialize";
    if method.map_or(are_due, |method| method != message.method) {
        return differs("Mcp-Method", method, Some(message.method));
    }
    let agrees = match (message.class, name.map(decoded)) {
        (Class::Use(_), None) => !are_due,
        (_, None) => true,
        (_, Some(None)) => false,
        (Class::Use(kind), Some(Some(name))) => name == message.target(kind)?.as_bytes(),
        (_, Some(Some(name))) => ["name", "uri", "taskId"]
            .iter()
            .filter_map(|key| message.params.exactly(key).and_then(Json::as_text))
            .any(|stated| stated.as_bytes() == name),
    };
    if agrees {
        Ok(())
    } else {
        differs(
            "Mcp-Name",
            name,
            ["name", "uri", "taskId"].iter().find_map(|key| message.params.exactly(key)?.as_text()),
        )
    }
}

/// A name that is not plain ASCII travels as `=?base64?…?=`.
fn decoded(value: &str) -> Option<Vec<u8>> {
    match value.strip_prefix("=?base64?").and_then(|rest| rest.strip_suffix("?=")) {
        Some(encoded) => BASE64_STANDARD.decode(encoded).ok(),
        None => Some(value.into()),
    }
}
