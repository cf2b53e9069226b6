//! Two devices for speed that sit between hyper and the kernel. They decide nothing, and the rest
//! of the proxy only wraps its sockets in them. docs/benchmark.md says what each one saves.
//!
//! **Header splicing** (`splice`, `scan`, `header_case`, `lines`, `name`). hyper alone parses and
//! frames messages. But taking our nine headers through its map, and having it remember each
//! name's letter case, is slow. So names are noted as they are read and respelled as they are
//! written, and our headers join the written head as text.
//!
//! **Write rounds** (`rounds`). Small writes wait until the worker's other ready tasks have run,
//! and then enter the kernel back to back.
//!
//! # What they assume of hyper
//!
//! None of this is promised by hyper's API, so `Cargo.toml` holds hyper to one minor version, and
//! `tests.rs` compares spliced connections with plain ones. Run that before allowing a newer hyper.
//!
//! 1. When hyper has nothing left to write and is given a message, its next write starts with that
//!    message's whole head, in the first piece of one vectored write.
//! 2. hyper writes a head with CRLF line ends and no folded lines, so its first empty line ends it.
//! 3. With `title_case_headers`, hyper writes every name in Title-Case.
//! 4. Each write offers all that hyper has buffered. So if the whole write is taken, hyper holds no
//!    more, and the next bytes belong to the next message.
//! 5. hyper takes no further message while part of the last is buffered, and does not look again
//!    until it is woken.
//! 6. hyper hands over heads in the order in which they were read, and skips interim replies.
//! 7. hyper relies on a flush only to get bytes moving. It does not need them to have left.

mod header_case;
mod lines;
mod name;
mod rounds;
pub mod scan;
mod splice;
#[cfg(test)]
mod tests;

pub use self::header_case::HeaderCase;
pub use self::lines::HeaderLines;
pub use self::rounds::{BatchedWriter, send_rounds};
pub use self::scan::ScannedHead;
pub use self::splice::{Spliced, Splicer};
