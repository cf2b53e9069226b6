//! Closes a client connection without losing the end of what was written to it.
//!
//! If input arrives at a closed socket, the kernel answers with a reset and throws away all that it
//! has not yet sent. A pipelined request, a stray line break or an HTTP/2 window update is enough.
//! So the socket stays open, and its input is discarded, until the client has what it was sent.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use crate::proxy::transfer::progress::Backlog;
use crate::proxy::transfer::socket::SocketHandle;

const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Once all is delivered, a client that has been silent for this long is not waited for.
const QUIET: Duration = Duration::from_secs(2);

/// Once all is delivered, input from a client that keeps sending is discarded for this long at
/// most.
const LONGEST: Duration = Duration::from_secs(30);

/// A client that takes nothing for `stall_timeout` is reset.
pub async fn close(socket: &SocketHandle, last_transfer: Instant, stall_timeout: Duration) {
    let mut backlog = Backlog::default();
    let mut delivering_at = Instant::now();
    let mut active_at = last_transfer;
    let mut is_input_open = true;
    // Most clients close as soon as they have their reply, so wait for that before asking anything.
    if delivering_at < active_at + QUIET && !socket.is_reset() {
        socket.shut_down_once_flushed();
        _ = timeout(CHECK_INTERVAL, socket.readable()).await;
    }
    while !socket.is_reset() {
        socket.shut_down_once_flushed();
        if is_input_open {
            match socket.discard_input() {
                Ok(0) => is_input_open = false,
                Ok(_) => active_at = Instant::now(),
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {}
                Err(_) => return,
            }
        }
        let now = Instant::now();
        // The FIN counts as one byte.
        let undelivered = socket.undelivered().saturating_sub(1);
        if undelivered == 0 {
            if !is_input_open || now >= active_at + QUIET || now >= delivering_at + LONGEST {
                return;
            }
        } else if !socket.is_connected() {
            return;
        } else if backlog.has_changed(undelivered) {
            delivering_at = now;
            active_at = now;
        } else if now >= delivering_at + stall_timeout {
            socket.reset();
            return;
        }
        if is_input_open {
            _ = timeout(CHECK_INTERVAL, socket.readable()).await;
        } else {
            sleep(CHECK_INTERVAL).await;
        }
    }
}
