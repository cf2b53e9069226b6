//! What is done to the text of HTTP/1 heads, between hyper and the socket.
//!
//! hyper alone parses and frames messages. But taking nine headers of ours through its map, and
//! having it remember each name's letter case, were a quarter of a request's work. So names are
//! noted as they are read and respelled as they are written, and our headers join as text.

mod lines;
mod name;
pub mod scan;
mod spellings;
mod tap;

pub use self::lines::Lines;
pub use self::scan::Seen;
pub use self::spellings::Spellings;
pub use self::tap::{Heads, Tap};
