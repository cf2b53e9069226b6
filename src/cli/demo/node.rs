//! A stand-in for a HearthNet node: it checks nothing, echoes what the sidecar said about a caller,
//! and keeps an event log in memory.

use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio::net::TcpListener;

use crate::feeds::event_log::{EVENTS_PATH, PAGE_SIZE};
use crate::support::net::{self, json_reply};

#[derive(Deserialize)]
struct Sync {
    events: Vec<Value>,
    our_head: i64,
}

pub async fn serve(listener: TcpListener) {
    let log = Arc::new(Mutex::new(Vec::new()));
    net::serve(listener, move |request| answer(Arc::clone(&log), request)).await;
}

async fn answer(log: Arc<Mutex<Vec<Value>>>, request: Request<Incoming>) -> Response<Bytes> {
    let (head, body) = request.into_parts();
    let body = net::read_body(body, net::USUAL_BODY).await.unwrap_or_default();
    if head.uri.path() == EVENTS_PATH {
        return match serde_json::from_slice(&body) {
            Ok(request) => json_reply(StatusCode::OK, &sync(&mut log.lock(), request)),
            Err(error) => json_reply(StatusCode::BAD_REQUEST, &json!({"error": error.to_string()})),
        };
    }
    let identity = head.headers.iter().filter_map(|(name, value)| {
        Some((name.as_str().strip_prefix("x-capgate-")?.to_owned(), value.to_str().ok()?.into()))
    });
    let served = format!("{} {}", head.method, head.uri);
    json_reply(
        StatusCode::OK,
        &json!({"served": served, "caller": identity.collect::<Map<_, _>>()}),
    )
}

fn sync(log: &mut Vec<Value>, Sync { events, our_head }: Sync) -> Value {
    let lamport = |event: &Value| event["lamport"].as_i64().unwrap_or(0);
    let accepted = events.len();
    log.extend(events);
    log.sort_by_key(lamport);
    let page: Vec<_> =
        log.iter().filter(|event| lamport(event) > our_head).take(PAGE_SIZE).collect();
    json!({"accepted": accepted, "new_head": log.last().map_or(0, lamport), "events": page})
}
