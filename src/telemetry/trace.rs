//! W3C trace context, and spans sent to a collector as OTLP over HTTP with JSON.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::timeout;
use zeroize::Zeroizing;

use super::health::FeedHealth;
use crate::support::http_client::Remote;
use crate::support::random;
use crate::support::text::quoted;

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
const SAMPLED: u8 = 1;
const EXPORT_INTERVAL: Duration = Duration::from_secs(1);
const EXPORT_TIMEOUT: Duration = Duration::from_secs(3);
const BATCH: usize = 512;

/// Past this, spans are dropped and counted.
const MOST_WAITING: usize = 8 * BATCH;

pub struct Exporter {
    collector: Remote,
    headers: Vec<(HeaderName, Zeroizing<String>)>,
    service_name: String,
    /// Samples one in this many of the requests that bring no trace context. 0 samples none.
    sample_one_in: u32,
    waiting: Mutex<Vec<String>>,
    has_batch: Notify,
    pub health: FeedHealth,
}

#[derive(Debug, PartialEq)]
pub struct Parent {
    pub trace_id: [u8; 16],
    span_id: [u8; 8],
    flags: u8,
}

pub struct Span {
    pub trace_id: [u8; 16],
    id: [u8; 8],
    parent: Option<[u8; 8]>,
    began: SystemTime,
}

impl Parent {
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let mut values = headers.get_all(TRACEPARENT).into_iter();
        Self::parse(values.next()?.to_str().ok()?).filter(|_| values.next().is_none())
    }

    fn parse(text: &str) -> Option<Self> {
        fn bytes<const N: usize>(digits: &str) -> Option<[u8; N]> {
            let mut bytes = [0; N];
            let is_lower = !digits.contains(|c: char| c.is_ascii_uppercase());
            hex::decode_to_slice(digits, &mut bytes).ok().filter(|()| is_lower).map(|()| bytes)
        }

        let mut fields = text.split('-');
        let [version] = bytes(fields.next()?)?;
        let trace_id = bytes(fields.next()?)?;
        let span_id = bytes(fields.next()?)?;
        let [flags] = bytes(fields.next()?)?;
        // A later version may have more fields.
        let is_sound = version != 0xff && (version > 0 || fields.next().is_none());
        (is_sound && trace_id != [0; 16] && span_id != [0; 8]).then_some(Self {
            trace_id,
            span_id,
            flags,
        })
    }

    fn is_sampled(&self) -> bool {
        self.flags & SAMPLED != 0
    }
}

impl Exporter {
    pub fn new(
        collector: Remote,
        headers: Vec<(HeaderName, Zeroizing<String>)>,
        service_name: String,
        sample_one_in: u32,
    ) -> Self {
        Self {
            health: FeedHealth::new("trace collector", "traces".into(), collector.url().to_owned()),
            collector,
            headers,
            service_name,
            sample_one_in,
            waiting: Mutex::default(),
            has_batch: Notify::new(),
        }
    }

    /// Starts a span if the request is sampled, and makes it the parent that the upstream sees.
    #[inline(never)]
    pub fn begin(&self, headers: &mut HeaderMap) -> Option<Box<Span>> {
        let parent = Parent::of(headers);
        let is_drawn = || {
            let draw = u32::from_ne_bytes(random::bytes().unwrap_or_default());
            draw.checked_rem(self.sample_one_in) == Some(0)
        };
        if !parent.as_ref().map_or_else(is_drawn, Parent::is_sampled) {
            return None;
        }
        if parent.is_none() {
            // `tracestate` belongs to the caller's trace, which is not being continued.
            headers.remove("tracestate");
        }
        let flags = parent.as_ref().map_or(SAMPLED, |parent| parent.flags);
        let span = Span {
            trace_id: parent.as_ref().map_or_else(random::bytes, |it| Ok(it.trace_id)).ok()?,
            id: random::bytes().ok()?,
            parent: parent.map(|parent| parent.span_id),
            began: SystemTime::now(),
        };
        let text =
            format!("00-{}-{}-{flags:02x}", hex::encode(span.trace_id), hex::encode(span.id));
        headers.insert(TRACEPARENT, HeaderValue::try_from(text).ok()?);
        Some(Box::new(span))
    }

    pub fn end(
        &self,
        span: &Span,
        name: &str,
        status: Option<u16>,
        texts: &[(&str, Option<&str>)],
    ) {
        const SERVER: u8 = 2;
        const ERROR: u8 = 2;
        let texts = texts.iter().filter_map(|(key, text)| Some(attribute(key, (*text)?)));
        let number = |code: u16| json!({"key": "http.response.status_code", "value": {"intValue": code.to_string()}});
        let nanos = |at: SystemTime| {
            at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos().to_string()
        };
        let span = json!({
            "traceId": hex::encode(span.trace_id),
            "spanId": hex::encode(span.id),
            "parentSpanId": span.parent.map(hex::encode).unwrap_or_default(),
            "name": name,
            "kind": SERVER,
            "startTimeUnixNano": nanos(span.began),
            "endTimeUnixNano": nanos(SystemTime::now()),
            "attributes": texts.chain(status.map(number)).collect::<Vec<_>>(),
            "status": {"code": if status >= Some(500) { ERROR } else { 0 }},
        });
        let span = span.to_string();
        let mut waiting = self.waiting.lock();
        if waiting.len() >= MOST_WAITING {
            return self.count("dropped", 1);
        }
        waiting.push(span);
        if waiting.len() == BATCH {
            self.has_batch.notify_one();
        }
    }

    /// Exports spans. After a reload it goes on until the last request of the old configuration has
    /// ended.
    pub async fn follow(self: Arc<Self>) {
        while Arc::strong_count(&self) > 1 {
            _ = timeout(EXPORT_INTERVAL, self.has_batch.notified()).await;
            self.export().await;
        }
        self.export().await;
    }

    pub async fn export(&self) {
        let spans = std::mem::take(&mut *self.waiting.lock());
        if spans.is_empty() {
            return;
        }
        let resource = json!({"attributes": [attribute("service.name", &self.service_name)]});
        let scope = json!({"name": "capgate", "version": crate::support::VERSION});
        let body = format!(
            r#"{{"resourceSpans":[{{"resource":{resource},"scopeSpans":[{{"scope":{scope},"spans":[{}]}}]}}]}}"#,
            spans.join(",")
        );
        let request = self.collector.post_text("", body).timeout(EXPORT_TIMEOUT);
        let request =
            self.headers.iter().fold(request, |it, (name, value)| it.header(name.as_str(), value));
        let reply = request.success().await;
        let (rejected, outcome) = match reply {
            Ok(reply) => rejected_in(&reply),
            Err(error) => (spans.len(), Err(error)),
        };
        self.health.record("export", outcome.as_ref().map(drop));
        let rejected = rejected.min(spans.len());
        for (fate, count) in [("exported", spans.len() - rejected), ("dropped", rejected)] {
            if count > 0 {
                self.count(fate, count);
            }
        }
    }

    fn count(&self, fate: &'static str, spans: usize) {
        self.health.update_events(|tally| *tally.entry(fate).or_default() += spans as u64);
    }
}

/// A collector may answer 200 and still reject some of the spans.
fn rejected_in(reply: &[u8]) -> (usize, anyhow::Result<()>) {
    let reply: Value = serde_json::from_slice(reply).unwrap_or_default();
    let Value::Object(partial) = &reply["partialSuccess"] else { return (0, Ok(())) };
    // OTLP writes 64-bit numbers as strings, and some collectors do not.
    let count = partial
        .get("rejectedSpans")
        .and_then(|it| it.as_u64().or_else(|| it.as_str()?.parse().ok()));
    let why = quoted(partial.get("errorMessage").and_then(Value::as_str).unwrap_or_default());
    match count {
        None | Some(0) => (0, Ok(())),
        Some(count) => (count as usize, Err(anyhow::anyhow!("it rejects spans: {why}"))),
    }
}

fn attribute(key: &str, text: &str) -> Value {
    json!({"key": key, "value": {"stringValue": text}})
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_formed_traceparent_is_continued() {
        let trace = "ab".repeat(16);
        let span = "cd".repeat(8);
        for (text, sampled) in [
            (format!("00-{trace}-{span}-01"), Some(true)),
            (format!("00-{trace}-{span}-02"), Some(false)),
            (format!("01-{trace}-{span}-03-more"), Some(true)),
            (format!("00-{trace}-{span}-01-more"), None),
            (format!("ff-{trace}-{span}-01"), None),
            (format!("00-{}-{span}-01", trace.to_uppercase()), None),
            (format!("00-{}-{span}-01", "0".repeat(32)), None),
            (format!("00-{trace}-{}-01", "0".repeat(16)), None),
            (format!("00-{trace}-{span}"), None),
        ] {
            assert_eq!(Parent::parse(&text).map(|parent| parent.is_sampled()), sampled, "{text}");
        }
    }
}
