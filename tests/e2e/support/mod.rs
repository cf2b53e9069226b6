//! What the tests stand on. Nothing here shares code with the product.

mod client;
mod community;
mod event_log;
mod hosts;
mod http2;
mod provider;
mod redis;
mod sidecar;
mod tls;
mod token_service;
mod tokens;
mod upstream;

use std::time::{Duration, Instant, SystemTime};

pub use self::redis::*;
pub use client::*;
pub use community::*;
pub use event_log::*;
pub use hosts::*;
pub use http2::*;
pub use provider::*;
pub use serde_json::{Value, json};
pub use sidecar::*;
pub use tls::*;
pub use token_service::*;
pub use tokens::*;
pub use upstream::*;

/// Only ever reached by a failing test, so it can be generous to a busy machine.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

pub fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

pub fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

pub fn repository(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn all_text_under(folder: &std::path::Path) -> String {
    let read = |entry: std::io::Result<std::fs::DirEntry>| match entry.unwrap().path() {
        path if path.is_dir() => all_text_under(&path),
        path => String::from_utf8_lossy(&std::fs::read(path).unwrap()).into_owned(),
    };
    std::fs::read_dir(folder).unwrap().map(read).collect()
}

pub fn vectors(name: &str) -> Value {
    serde_json::from_slice(
        &std::fs::read(repository(&format!("tests/vectors/{name}.json"))).unwrap(),
    )
    .unwrap()
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

/// Runs `job` on several threads at once, and gathers what they return.
pub fn at_once<T: Send>(threads: usize, job: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let start = std::sync::Barrier::new(threads);
    std::thread::scope(|scope| {
        let start = &start;
        let job = &job;
        let spawn = |index| {
            scope.spawn(move || {
                start.wait();
                job(index)
            })
        };
        let running: Vec<_> = (0..threads).map(spawn).collect();
        running.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Ten ports in a row, for processes that must be told theirs in advance. They lie below the
/// range that the system hands out, and a lock on the first keeps other tests off them.
pub struct Ports {
    lock: std::net::UdpSocket,
}

impl Ports {
    pub fn reserve() -> Self {
        let is_free = |port| std::net::TcpListener::bind(("127.0.0.1", port)).is_ok();
        let reserve = |first: u16| {
            let lock = std::net::UdpSocket::bind(("127.0.0.1", first)).ok()?;
            (first..first + 10).all(is_free).then_some(Self { lock })
        };
        (21_000..30_000).step_by(10).find_map(reserve).expect("ten free ports")
    }

    pub fn nth(&self, index: u16) -> u16 {
        self.lock.local_addr().unwrap().port() + index
    }
}
