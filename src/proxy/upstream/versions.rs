//! Which HTTP/1 an upstream speaks, as far as its replies have shown.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::Version;
use parking_lot::Mutex;

/// By port for `original-destination`, and otherwise under `None`.
#[derive(Default)]
pub struct Versions {
    by_port: Mutex<BTreeMap<Option<u16>, Version>>,
    /// Saves taking the lock for each reply of an ordinary upstream.
    has_http10: AtomicBool,
}

impl Versions {
    pub fn is_http10(&self, port: Option<u16>) -> bool {
        self.has_http10.load(Relaxed) && self.by_port.lock().get(&port) == Some(&Version::HTTP_10)
    }

    /// A server that speaks HTTP/1.1 may answer some paths in HTTP/1.0, as with CGI. So such a
    /// reply outweighs an earlier one in HTTP/1.1 only if it answers a chunked request.
    pub fn note(&self, port: Option<u16>, reply: Version, is_first: bool, was_chunked: bool) {
        if reply == Version::HTTP_11 && !is_first && !self.has_http10.load(Relaxed) {
            return;
        }
        let mut by_port = self.by_port.lock();
        let known = by_port.entry(port).or_insert(reply);
        if reply == Version::HTTP_11 || was_chunked {
            *known = reply;
        }
        self.has_http10.store(by_port.values().any(|it| *it == Version::HTTP_10), Relaxed);
    }
}
