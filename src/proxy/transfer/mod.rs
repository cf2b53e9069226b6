//! What the client's side and the upstream's side both use to move a request's bytes.

pub mod connection_state;
pub mod hop_by_hop;
pub mod inspected;
pub mod limits;
pub mod memory_guard;
pub mod open_requests;
pub mod progress;
pub mod request_body;
pub mod socket;

/// What one HTTP/2 stream may have on its way to us.
pub const HTTP2_STREAM_WINDOW: u32 = 256 << 10;

/// Bounds each of a connection's buffers, unless the header limit is larger.
pub const BUFFER: usize = 128 << 10;
