//! The way of one request between the client and the upstream. `answer` leads through it.

mod answer;
mod client;
mod cors;
mod exchange;
mod forward;
mod forward_auth;
mod framing;
mod grpc;
mod headers;
mod location;
mod logout;
mod preview;
mod refusal;
mod request_id;
mod response_body;
mod settings;
mod shared;
mod trusted_proxies;
mod tunnel;
mod worker;

pub use self::answer::answer;
pub use self::client::{Client, Port};
pub use self::cors::Cors;
pub use self::exchange::note_unparsed;
pub use self::framing::normalise;
pub use self::preview::Preview;
pub use self::refusal::Dialect;
pub use self::request_id::RequestIds;
pub use self::settings::{EventReceiver, Settings};
pub use self::shared::{Proxy, Services};
pub use self::trusted_proxies::TrustedProxies;
pub use self::worker::Worker;
