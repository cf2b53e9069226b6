//! `GET /v1/tokens`: the tokens that have been shown lately, from the cache of verified ones.

use futures_util::future::join_all;
use http::StatusCode;
use serde_json::{Value, json};

use super::failure::{Failure, Outcome};
use crate::budget::Demand;
use crate::budget_store::Used;
use crate::sidecar::{Sidecar, housekeeping};
use crate::support::net::json_reply;
use crate::support::text::quoted;
use crate::trust::Caller;

const LARGEST_PAGE: usize = 1000;

pub fn remaining(demand: &Demand, used: &Used) -> Value {
    json!({
        "calls_this_minute": demand.per_minute.map(|limit| limit.saturating_sub(used.this_minute)),
        "calls_total": demand.total.map(|total| total.saturating_sub(used.total)),
    })
}

pub async fn list(sidecar: &Sidecar, query: &str) -> Outcome {
    let (mut subject, mut limit) = (None, 100);
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        match &*name {
            "subject" => subject = Some(value),
            "limit" => {
                let count = value.parse().ok().filter(|count| (1..=LARGEST_PAGE).contains(count));
                limit = count.ok_or_else(|| {
                    Failure::bad_request(format!("limit: use 1 to {LARGEST_PAGE}"))
                })?;
            }
            _ => {
                return Err(Failure::bad_request(format!(
                    "{} is not a filter; they are subject and limit",
                    quoted(&name)
                )));
            }
        }
    }
    let config = std::sync::Arc::clone(&sidecar.config());
    let callers = config.trust().cache().callers();
    let callers =
        callers.filter(|caller| subject.as_ref().is_none_or(|it| caller.claims().subject == *it));
    let mut callers = Vec::from_iter(callers.map(|caller| (caller.idle_sweeps(), caller)));
    callers.sort_by(|a, b| {
        (a.0, &a.1.claims().subject, &a.1.claims().id).cmp(&(
            b.0,
            &b.1.claims().subject,
            &b.1.claims().id,
        ))
    });
    let judge = sidecar.proxy.judge(&config.proxy);
    let describe = async |sweeps: u8, caller: &Caller| {
        let (claims, demand) = (caller.claims(), Demand::of_token(caller));
        let used = sidecar.budgets.used(&demand).await.ok();
        let verdict = judge
            .check_still_good(caller)
            .and_then(|()| demand.check_possible(used.as_ref().map_or(0, |it| it.total)));
        json!({
            "issuer": caller.issuer().name,
            "subject": claims.subject,
            "token_id": claims.id,
            "scopes": claims.scopes,
            "expires_at": claims.expires_at,
            "idle_seconds": u64::from(sweeps.saturating_sub(1)) * housekeeping::INTERVAL.as_secs(),
            "refused_as": verdict.err().map(|denial| denial.reason.name()),
            "rate_limit_per_minute": demand.per_minute,
            "max_calls_total": demand.total,
            "remaining": used.map(|used| remaining(&demand, &used)),
        })
    };
    let mut described = Vec::new();
    for (sweeps, caller) in callers.iter().take(limit) {
        described.push(describe(*sweeps, caller));
    }
    let tokens = join_all(described).await;
    Ok(json_reply(StatusCode::OK, &json!({"count": callers.len(), "tokens": tokens})))
}
