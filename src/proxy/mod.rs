//! The traffic port and the forward-auth port. Each folder imports only from those after it.
//!
//! - `downstream`: the client's side, from accepting a connection to closing it.
//! - `request`: the way of one request, from its head to its reply.
//! - `upstream`: the service's side, with its pools of connections.
//! - `transfer`: what both sides use: sockets, bodies, limits and the progress of open requests.
//! - `wire`: two devices for speed, between hyper and the kernel.

mod downstream;
mod request;
mod transfer;
mod upstream;
mod wire;

pub use self::downstream::{Phase, start};
#[cfg(any(test, fuzzing))]
pub use self::request::location::Mapping;
pub use self::request::{
    Cors, Dialect, EventReceiver, Port, Preview, Proxy, RequestIds, Services, SessionKeys,
    Settings, TrustedProxies, normalise,
};
pub use self::transfer::hop_by_hop::{
    clean_response, connection_options, is_hop_by_hop, is_ours_to_set,
};
pub use self::transfer::limits::Limits;
pub use self::transfer::memory_guard::memory_used;
pub use self::upstream::{ORIGINAL_DESTINATION, Upstream, UpstreamTls};
#[cfg(any(test, fuzzing))]
pub use self::wire::scan::Scan;
