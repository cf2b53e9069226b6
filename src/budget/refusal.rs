//! The denials for exhausted budgets, shared by the local and the Redis store.

use std::time::Duration;

use super::share::{self, NoRoom};
use crate::denial::{Denial, Reason};

pub fn spent(total: u64) -> Denial {
    Reason::TokenSpent.because(match total {
        1 => "the token's one call has been made".into(),
        _ => format!("the token's {total} calls have been made"),
    })
}

pub fn over_token_rate(limit: u64, wait: Duration) -> Denial {
    Reason::RateLimited
        .because(format!("the token allows {limit} calls a minute"))
        .retry_after(wait)
}

pub fn over_route_rate(wait: Duration) -> Denial {
    Reason::RateLimited.because("the route's rate limit is reached").retry_after(wait)
}

pub fn no_room(why: NoRoom) -> Denial {
    match why {
        NoRoom::Full => Reason::Unavailable
            .because("too many budgets are being tracked; try again shortly")
            .caused_by("limits.tracked_budgets is reached"),
        NoRoom::OverShare => Reason::RateLimited
            .because("the caller has too many tokens, request ids or addresses in use")
            .caused_by("the caller's share of limits.tracked_budgets is reached")
            .retry_after(share::RETRY_AFTER),
    }
}

pub fn unrecorded(cause: impl std::fmt::Display) -> Denial {
    Reason::Unavailable.because("the token's budget cannot be recorded").caused_by(cause)
}
