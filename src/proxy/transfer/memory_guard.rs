//! Keeps the process under `limits.memory`, where the sum of the other limits would not.
//!
//! What a request will hold is not known when it is admitted, so the memory is measured. A worker
//! measures as the bytes arrive, because a timer could come hundreds of megabytes too late.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use slab::Slab;

use crate::support::memory::private_bytes;

/// All workers together measure again when they may have taken one of so many parts of the limit.
const MEASUREMENTS_IN_LIMIT: u64 = 64;

/// About what a new connection or request takes, apart from its bytes.
pub const OVERHEAD: usize = 24 << 10;

/// A cgroup is also charged for the kernel's record of each socket, and for the code that is running.
const KERNEL_BYTES_PER_SOCKET: u64 = 4608;
const CODE_BYTES: u64 = 8 << 20;

static SOCKETS: AtomicU64 = AtomicU64::new(0);

/// Under high pressure a worker still takes this many requests at once, besides its streams. So a
/// sidecar whose revocations alone are that large goes on serving.
const FEW_REQUESTS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Pressure {
    Low,
    /// Most new requests are refused.
    High,
    /// All are refused, and connections that may hold large buffers are reset.
    Critical,
    /// Only small requests and tunnels are spared. Busy HTTP/2 connections to the upstream end too.
    Exhausted,
}

impl Pressure {
    fn of(used: u64, limit: u64) -> Self {
        match used.saturating_mul(16) / limit.max(1) {
            ..12 => Self::Low,
            12..14 => Self::High,
            14 => Self::Critical,
            15.. => Self::Exhausted,
        }
    }

    /// `open` is how many requests the worker has, with this one.
    pub fn admits(self, open: usize) -> bool {
        self == Self::Low || self == Self::High && open <= FEW_REQUESTS
    }
}

/// What counts against the limit, in bytes.
pub fn memory_used() -> Option<u64> {
    Some(private_bytes()? + CODE_BYTES + SOCKETS.load(Relaxed) * KERNEL_BYTES_PER_SOCKET)
}

/// Counts one socket against the limit until it is dropped.
pub struct CountedSocket(());

impl CountedSocket {
    pub fn new() -> Self {
        SOCKETS.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for CountedSocket {
    fn drop(&mut self) {
        SOCKETS.fetch_sub(1, Relaxed);
    }
}

pub trait Connection {
    /// Returns whether it did.
    fn reset_if_due(&self, pressure: Pressure) -> bool;
}

/// One worker's.
pub struct MemoryGuard {
    limit: Cell<Option<u64>>,
    workers: u64,
    pressure: Cell<Pressure>,
    unmeasured: Cell<u64>,
    connections: RefCell<Slab<Weak<dyn Connection>>>,
    resets: Cell<u64>,
}

/// A connection's place in its guard's list.
pub struct Guarded {
    guard: Rc<MemoryGuard>,
    slot: usize,
}

impl MemoryGuard {
    pub fn new(limit: Option<u64>, workers: usize) -> Rc<Self> {
        Rc::new(Self {
            limit: Cell::new(limit),
            workers: workers as u64,
            pressure: Cell::new(Pressure::Low),
            unmeasured: Cell::new(0),
            connections: RefCell::default(),
            resets: Cell::new(0),
        })
    }

    pub fn set_limit(&self, limit: Option<u64>) {
        self.limit.set(limit);
    }

    pub fn add(self: &Rc<Self>, connection: Weak<dyn Connection>) -> Guarded {
        self.note_growth(OVERHEAD);
        Guarded { guard: Rc::clone(self), slot: self.connections.borrow_mut().insert(connection) }
    }

    pub fn pressure(&self) -> Pressure {
        self.pressure.get()
    }

    pub fn count_resets(&self, count: usize) {
        self.resets.update(|before| before + count as u64);
    }

    /// How many connections were reset since the last call.
    pub fn take_resets(&self) -> u64 {
        self.resets.take()
    }

    /// May reset any of the worker's connections, so none of their states may be borrowed.
    pub fn note_growth(&self, bytes: usize) {
        self.unmeasured.update(|before| before.saturating_add(bytes as u64));
        let of_all_workers = self.unmeasured.get().saturating_mul(self.workers);
        if self.limit.get().is_some_and(|limit| of_all_workers >= limit / MEASUREMENTS_IN_LIMIT) {
            self.measure();
        }
    }

    #[inline(never)]
    pub fn measure(&self) {
        self.unmeasured.set(0);
        let pressure = self.limit.get().and_then(|limit| Some(Pressure::of(memory_used()?, limit)));
        self.pressure.set(pressure.unwrap_or(Pressure::Low));
        if let Some(pressure) = pressure.filter(|it| *it >= Pressure::Critical) {
            let connections = self.connections.borrow();
            let open = connections.iter().filter_map(|(_, connection)| connection.upgrade());
            let count = open.filter(|connection| connection.reset_if_due(pressure)).count();
            self.count_resets(count);
        }
    }
}

impl Guarded {
    /// As [`MemoryGuard::note_growth`].
    pub fn note_growth(&self, bytes: usize) {
        self.guard.note_growth(bytes);
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        self.guard.connections.borrow_mut().remove(self.slot);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_requests_are_admitted_from_three_quarters_and_none_from_seven_eighths() {
        let admits = |used| [16, 17].map(|open| Pressure::of(used, 800).admits(open));
        assert_eq!([0, 599].map(admits), [[true, true]; 2]);
        assert_eq!([600, 699].map(admits), [[true, false]; 2]);
        assert_eq!([700, u64::MAX].map(admits), [[false, false]; 2]);
    }
}
