//! The admin port's routes that revoke, restore and list.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use http::StatusCode;
use serde_json::json;
use tracing::{error, info};

use super::failure::{Failure, Outcome};
use super::listing::{Found, Listed};
use super::opaque_target;
use super::restore_request::{RestoreRequest, check_may_be_lifted};
use super::revoke_request::{RevokeRequest, operators};
use crate::revocation::{Level, MOST_TWINS, Record, Revocation, targets};
use crate::sidecar::Sidecar;
use crate::support::net::json_reply;
use crate::support::time::Moment;

const LARGEST_PAGE: i64 = 1000;

pub async fn revoke(sidecar: &Sidecar, request: RevokeRequest) -> Outcome {
    let config = Arc::clone(&sidecar.config());
    let resolved = opaque_target::resolve(&request, &config).await.map_err(Failure::bad_request)?;
    let opaque = resolved.as_ref().map(|it| json!({"active": it.is_active}));
    let resolved = resolved.map(|it| it.target);
    let now = Moment::now();
    let is_dry_run = request.dry_run;
    let revocation = request.revocation(resolved, sidecar, now).map_err(Failure::bad_request)?;
    let Revocation { level, target, reach, conditions, .. } = &revocation;
    let set = sidecar.service.revocations.set();
    let twins = set.twins_of(&revocation);
    let (matched, other_levels) = matches(sidecar, &revocation, now);
    let record = Record::from(revocation.clone());
    let older_peers = peers_that_cannot_take(sidecar, &record);
    if !is_dry_run {
        let most_twins = if sidecar.service.gossip.is_some() { MOST_TWINS } else { 1 };
        commit(sidecar, "revocation", (twins.len() < most_twins).then_some(record)).await?;
        if set.twins_of(&revocation).is_empty() {
            return Err(Failure::bad_request(
                "nothing was revoked: a restore has lifted the revocation that this proof was made \
                 for; sign it again with `capgate revoke --key` of this version",
            ));
        }
        if twins.is_empty() {
            info!(kind = level.name(), revoked = target, %reach, "revoked on the admin port");
        }
    }
    let id = twins.first().copied().or_else(|| (!is_dry_run).then(|| revocation.id()));
    let body = json!({
        "revoked": !is_dry_run,
        "new": twins.is_empty(),
        "audited": !is_dry_run && is_audited(sidecar),
        "id": id.map(|id| id.to_string()),
        "level": level,
        "target": target,
        "opaque": opaque,
        "reach": reach,
        "token_expires_at": conditions.expiry.as_ref().map(|it| it.token_expires_at),
        "matched": matched,
        "matched_at_other_levels": other_levels,
        "older_peers": older_peers,
        "needs_proof": !operators(sidecar).0.is_empty(),
    });
    Ok(json_reply(StatusCode::OK, &body))
}

/// How many tokens in recent use the revocation ends, and how many have its target at each other
/// level.
fn matches(
    sidecar: &Sidecar,
    revocation: &Revocation,
    now: Moment,
) -> (usize, BTreeMap<Level, usize>) {
    let mut matched = 0;
    let mut other_levels = BTreeMap::new();
    let as_key = crate::key::canonical(&revocation.target);
    for caller in sidecar.config().trust().cache().callers() {
        if caller.check_time(now).is_err() {
            continue;
        }
        matched += usize::from(revocation.covers(&caller, now));
        for (level, target) in targets(&caller) {
            if level != revocation.level && (target == revocation.target || target == as_key) {
                *other_levels.entry(level).or_default() += 1;
            }
        }
    }
    (matched, other_levels)
}

fn peers_that_cannot_take(sidecar: &Sidecar, record: &Record) -> Vec<Option<SocketAddr>> {
    let gossip = sidecar.service.gossip.iter().filter(|_| record.version_1_key().is_none());
    let peers = gossip.flat_map(|gossip| gossip.links().peers);
    peers.filter(|peer| peer.version == 1).map(|peer| peer.address).collect()
}

/// Puts the record in force, and waits until it and all earlier ones are on disk.
async fn commit(sidecar: &Sidecar, kind: &str, record: Option<Record>) -> Result<bool, Failure> {
    let is_new = record.is_some_and(|record| sidecar.service.revocations.apply(record));
    if let Err(error) = sidecar.service.revocations.save().await {
        error!(%error, "a {kind} is in force but not on disk");
        return Err(Failure::unavailable(format!(
            "the {kind} is in force, but a restart now would lose it: {error}"
        )));
    }
    if is_new {
        sidecar.service.audit.flush().await;
    }
    Ok(is_new)
}

fn is_audited(sidecar: &Sidecar) -> bool {
    sidecar.service.audit.report().error.is_none()
}

pub async fn restore(sidecar: &Sidecar, request: RestoreRequest) -> Outcome {
    let now = Moment::now();
    let set = sidecar.service.revocations.set();
    let revocation = find(sidecar, &request.id).await?;
    let Revocation { level, target, .. } = &revocation;
    let restore = request.restore(&revocation, set, now).map_err(Failure::bad_request)?;
    for id in &restore.lift.ids {
        if let Some(repeat) = sidecar.service.revocations.find(*id).await? {
            check_may_be_lifted(&repeat).map_err(Failure::bad_request)?;
        }
    }
    let record = Record::from(restore);
    let older_peers = peers_that_cannot_take(sidecar, &record);
    let is_new = commit(sidecar, "restore", Some(record)).await?;
    if is_new {
        info!(kind = level.name(), restored = target, "restored on the admin port");
    }
    let body = json!({
        "restored": true,
        "new": is_new,
        "audited": is_audited(sidecar),
        "still_revoked_by": ids_in_force(sidecar, &revocation),
        "older_peers": older_peers,
    });
    Ok(json_reply(StatusCode::OK, &body))
}

/// Of all the revocations with this one's target.
fn ids_in_force(sidecar: &Sidecar, Revocation { level, target, .. }: &Revocation) -> Vec<String> {
    let unlifted = sidecar.service.revocations.set().unlifted(*level, target);
    let active = unlifted.iter().filter(|terms| terms.conditions.is_active(Moment::now()));
    active.map(|terms| terms.id(*level, target).to_string()).collect()
}

pub async fn show(sidecar: &Sidecar, id: &str) -> Outcome {
    let revocation = find(sidecar, id).await?;
    let repeats = sidecar.service.revocations.set().repeats_of(&revocation);
    let in_force = ids_in_force(sidecar, &revocation);
    let found =
        Found { nonce: revocation.conditions.nonce, repeats, in_force, listed: revocation.into() };
    Ok(json_reply(StatusCode::OK, &found))
}

async fn find(sidecar: &Sidecar, id: &str) -> Result<Revocation, Failure> {
    let id = id.parse().map_err(|_| Failure::bad_request("a revocation's id is 32 hex digits"))?;
    let revocations = &sidecar.service.revocations;
    revocations.save().await?;
    let found = revocations.find(id).await?;
    found.ok_or_else(|| {
        Failure::not_found("no revocation here has that id; `capgate revocations` lists them")
    })
}

pub async fn list(sidecar: &Sidecar, query: &str) -> Outcome {
    let mut after = 0;
    let mut limit = 100;
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=').map(|(name, value)| (name, value.parse::<i64>())) {
            Some(("after", Ok(position @ 0..))) => after = position,
            Some(("limit", Ok(count @ 1..))) => limit = count.min(LARGEST_PAGE),
            _ => {
                return Err(Failure::bad_request(
                    "the parameters are `after` and `limit`, both whole numbers",
                ));
            }
        }
    }
    let mut rows = sidecar.service.revocations.page(after, limit as usize + 1).await?;
    let has_more = rows.len() > limit as usize;
    rows.truncate(limit as usize);
    let next = rows.last().map(|(position, _)| *position).filter(|_| has_more);
    let revocations: Vec<_> =
        rows.into_iter().map(|(_, revocation)| Listed::from(revocation)).collect();
    Ok(json_reply(StatusCode::OK, &json!({"revocations": revocations, "next": next})))
}
