//! Two devices for speed that sit between hyper and the kernel. docs/benchmark.md says what each
//! one saves.
//!
//! **Header splicing** (`splice`, `scan`, `header_case`, `lines`, `name`). hyper alone parses and
//! frames messages. But taking our nine headers through its map, and having it remember each
//! name's letter case, is slow. So names are noted as they are read and respelled as they are
//! written, and our headers join the written head as text.
//!
//! One refusal rests on the scan. It sets [`ScannedHead::is_framed_twice`], on which
//! `request/framing.rs` refuses a request with both `Content-Length` and `Transfer-Encoding`.
//!
//! **Write rounds** (`rounds`). Small writes wait until the worker's other ready tasks have run,
//! and then enter the kernel back to back.
//!
//! # The order of calls
//!
//! The proxy tells each connection's [`Splicer`] where messages begin and end. On a client's:
//!
//! 1. `take_scanned`, once for each request that hyper hands over (`request/answer.rs`).
//! 2. `skip_body`, if the body is dropped before its end (`transfer/request_body.rs`).
//! 3. `prepare_reply`, before hyper is given the reply (`upstream/pool.rs`).
//! 4. `resume_scan`, when the request and its reply are over (`transfer/connection_state.rs`).
//!
//! `stop_scan` ends the scan when the connection turns out to be HTTP/2 or becomes a tunnel.
//!
//! On an upstream's connection, `upstream/pool.rs` checks `is_clear`, calls `prepare_request` just
//! before it gives hyper the request, and calls `take_scanned` once it has the reply's head.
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
//!    more, and the next bytes belong to the next message. This holds because its queue of 16
//!    buffers, each of up to three pieces, fits with the head into the 64 pieces of one write.
//! 5. hyper takes no further message while part of the last *body* is queued, and does not look
//!    again until it is woken. An unsent head does not stop it: the next joins the same buffer.
//! 6. hyper hands over heads in the order in which they were read, and skips interim replies.
//! 7. hyper relies on a flush only to get bytes moving. It does not need them to have left.
//! 8. hyper writes `100 Continue` itself, when the body is first asked for. That goes into the same
//!    buffer as heads, unless a body is still queued. So a reply's edits are set only afterwards.
//! 9. hyper reads on through a body that nobody wants. It tries once, and closes the connection
//!    after the reply unless that reaches the body's end.
//! 10. hyper finds the same boundaries of a head as `Scan` does. Both take a bare LF for a line
//!     end, and both skip empty lines before the first.
//! 11. If a request has both headers, hyper lets `Transfer-Encoding` win, hides `Content-Length`,
//!     and closes the connection after the reply.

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
