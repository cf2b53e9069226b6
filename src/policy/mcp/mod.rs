//! The Model Context Protocol over HTTP: what a message is, who may send it, and what a list shows.

mod catalogue;
mod events;
mod grants;
mod list;
mod message;
mod transport;

pub use self::catalogue::{Catalogue, Entry, Kind, Server};
pub use self::events::EventFilter;
pub(super) use self::grants::Grants;
pub use self::grants::Terms;
pub use self::list::{LARGEST_LIST, ListFilter, may_hold_list};
pub(super) use self::message::Message;
pub use self::message::Summary;
pub use self::transport::SESSION_ID;
pub(super) use self::transport::{check_head, check_mirrored_headers, check_not_old_transport};
