//! What `capgate revoke` asks and says, given the sidecar's reply.

use std::io::IsTerminal;

use anyhow::anyhow;
use serde_json::Value;

use crate::cli::admin_port::{warn_if_unaudited, warn_of_older_peers};
use crate::cli::{Outcome, note, printable};
use crate::key::{PublicKey, jose};
use crate::revocation::{Level, Target};
use crate::sidecar::admin::revoke_request::RevokeRequest;
use crate::support::time::Moment;
use crate::token::peer;

pub(super) fn print(request: &RevokeRequest, target: &Target, reply: &Value) {
    let verb = match (reply["new"] == false, request.dry_run) {
        (true, _) => "Already revoked:",
        (false, true) => "Would revoke",
        (false, false) => "Revoked",
    };
    say!("{verb} {}.", description(request, target));
    if let Some(effect) = effect(reply) {
        say!("{effect}");
    }
    if let Some(end) = reply["token_expires_at"].as_i64() {
        say!("It covers this signer's token until that expires, at {}.", Moment::from_seconds(end));
    }
    if let Some(id) = reply["id"].as_str() {
        say!("The revocation's id is {}.", printable(id));
    }
    warn_of_other_level(request.level, target, reply);
    if request.level == Level::Issuer && request.issued_before.is_some() {
        note(
            "warning: whoever has the key can state any issue time, so this does not stop a thief",
        );
    }
    let is_undated = target.token.as_ref().is_some_and(|token| token.claims.issued_at.is_none());
    if is_undated && request.issued_before.is_some() {
        note(
            "warning: that token states no issue time, so new ones like it are refused too, until a restore",
        );
    }
    warn_of_older_peers(reply, "will go on admitting these tokens");
    if !request.dry_run {
        warn_if_unaudited(reply);
    }
}

/// Asks on the terminal. `forecast` is the reply to a dry run.
pub(super) fn confirm(request: &RevokeRequest, target: &Target, forecast: &Value) -> Outcome {
    note(format_args!(
        "This bans {} across the fleet, until it is restored. It covers tokens issued later too; \
         --for and --issued-before limit it.",
        description(request, target)
    ));
    if let Some(effect) = effect(forecast) {
        note(effect);
    }
    warn_of_other_level(request.level, target, forecast);
    ask_to_go_on()
}

/// Scripts are not asked.
pub(super) fn can_ask() -> bool {
    std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
}

pub(super) fn ask_to_go_on() -> Outcome {
    note("Go on? [y/N]");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    if matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
        Ok(())
    } else {
        Err(anyhow!("nothing was revoked").into())
    }
}

fn description(request: &RevokeRequest, target: &Target) -> String {
    let reach =
        request.issuer.as_ref().map_or("all issuers".into(), |name| format!("issuer {name}"));
    let mut text = format!("{} {} for {reach}", request.level.name(), printable(&target.value));
    if let Some(before) = request.issued_before {
        text += &format!(", if issued before {}", Moment::from_seconds(before));
    }
    if let Some(until) = request.until {
        text += &format!(", until {}", Moment::from_seconds(until));
    }
    text
}

/// `None` for an older sidecar, which does not count.
fn effect(reply: &Value) -> Option<String> {
    Some(match reply["matched"].as_u64()? {
        0 => "It ends none of the tokens in recent use at this sidecar.".into(),
        count => format!("It ends {} in recent use at this sidecar.", tokens(count)),
    })
}

fn tokens(count: u64) -> String {
    format!("{count} token{}", if count == 1 { "" } else { "s" })
}

fn warn_of_other_level(level: Level, target: &Target, reply: &Value) {
    if target.token.is_some() || reply["matched"].as_u64() > Some(0) {
        return;
    }
    let seen = reply["matched_at_other_levels"].as_object().filter(|levels| !levels.is_empty());
    for (other, count) in seen.into_iter().flatten() {
        note(format_args!(
            "warning: with --level {}, the target would match {} in recent use",
            printable(other),
            tokens(count.as_u64().unwrap_or(0))
        ));
    }
    if let (None, Some(hint)) = (seen, hint_by_form(level, &target.value)) {
        note(format_args!("warning: the target looks like {hint}"));
    }
}

fn hint_by_form(level: Level, target: &str) -> Option<&'static str> {
    let is_signer_only =
        target.starts_with(peer::PREFIX) || target.starts_with(jose::THUMBPRINT_PREFIX);
    let is_key = target.starts_with("ed25519:") && PublicKey::from_text(target).is_some();
    let is_subject = target.contains('@') || target.starts_with("spiffe://");
    match level {
        Level::Issuer => None,
        _ if is_signer_only => Some("a signer; that needs --level issuer"),
        Level::Agent | Level::Chain => None,
        _ if is_key => Some("a key; that needs --level issuer, or --level agent for its holder"),
        _ => is_subject.then_some("a subject; that needs --level agent"),
    }
}
