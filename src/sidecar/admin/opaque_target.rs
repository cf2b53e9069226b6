//! An opaque token looks like an id or a name. If one is given as a revocation's target, it must be
//! ended, and its text must not be kept.

use std::sync::Arc;

use anyhow::{bail, ensure};

use super::revoke_request::{RevokeRequest, TOKEN_IN_REASON};
use crate::config::Config;
use crate::denial::OpaqueToken;
use crate::revocation::{Level, Target, check_issued_before, targets};
use crate::support::text::quoted;
use crate::support::time::Moment;
use crate::token::pasted::{self, Pasted};
use crate::token::{Issuer, opaque};
use crate::trust::{Caller, Trust};

const IF_A_NAME: &str =
    "if it is an id or a name, add --exact (on the admin port, \"exact\": true)";

/// A shorter text may stand in a reason by chance.
const SHORTEST_SECRET: usize = 8;

/// What to revoke instead of the text that was given.
pub struct Resolved {
    pub target: Target,
    /// Whether that text is an active token. `None` if its issuer could not be asked.
    pub is_active: Option<bool>,
}

enum Finding {
    Token(OpaqueToken),
    NoToken,
    /// Some issuer could not be asked.
    Unknown,
}

/// `None` if the target is to be read as it would be with no opaque issuer.
pub async fn resolve(request: &RevokeRequest, config: &Config) -> anyhow::Result<Option<Resolved>> {
    let RevokeRequest { level, target: given, exact, .. } = request;
    let trust = config.trust();
    let has_opaque_issuer = trust.issuers().iter().any(|issuer| issuer.is_opaque());
    if *level == Level::Issuer || !has_opaque_issuer {
        return Ok(None);
    }
    let hash =
        |value, is_active| Some(Resolved { target: Target { value, token: None }, is_active });
    let has_it = |caller: Arc<Caller>| targets(&caller).any(|it| it == (*level, given.into()));
    let is_claim = *exact || trust.cache().callers().any(has_it);
    let in_lower_case = given.trim().to_ascii_lowercase();
    if *level == Level::Token && opaque::is_id(&in_lower_case) && !is_claim {
        return Ok(hash(in_lower_case, None));
    }
    let read = pasted::read(given);
    if matches!(read, Pasted::Token(_)) {
        return Ok(None);
    }
    let mut readings = pasted::opaque_readings(given);
    let is_wrapped = readings.len() > 1;
    let literal = readings.first().cloned().unwrap_or_default();
    readings.retain(|text| trust.may_be_opaque(text));
    let is_for_other_format = trust
        .issuers()
        .iter()
        .any(|it| Some(&*it.name) == request.issuer.as_deref() && !it.is_opaque());
    // A name is personal, so the provider is not shown what is known to be one.
    let may_ask = *level == Level::Token || !is_claim && !is_for_other_format;
    let finding = find(&readings, request, may_ask, config).await;
    if let Finding::Token(token) = finding {
        return of_token(&token, request, trust).map(Some);
    }
    if is_claim {
        return Ok(None);
    }
    ensure!(
        !trust.is_opaque_token_in(given) && !given.contains("access_token"),
        "the target has an opaque token among other text; give the token and nothing else"
    );
    let is_unknown = matches!(finding, Finding::Unknown);
    if *level != Level::Token {
        ensure!(
            !is_unknown,
            "the target could be an opaque token, and its issuer could not be asked, or must be \
             named with --issuer; {IF_A_NAME}"
        );
        return Ok(None);
    }
    if !is_unknown && matches!(read, Pasted::Damaged(_)) {
        return Ok(None);
    }
    let is_wrapping = |c: char| c.is_whitespace() || pasted::is_quotation_mark(c) || c == '{';
    ensure!(
        !(literal.contains(is_wrapping) || is_unknown && (is_wrapped || is_for_other_format)),
        "the target is not plainly one token or id; give that and nothing else, or {IF_A_NAME}"
    );
    if !readings.contains(&literal) {
        return Ok(None);
    }
    let is_quoted = request.reason.as_ref().is_some_and(|reason| reason.contains(&literal));
    ensure!(!(is_quoted && literal.len() >= SHORTEST_SECRET), TOKEN_IN_REASON);
    // Every token also goes by the hash of its id, so this is right whichever of the two it is.
    Ok(hash(opaque::id_of(&literal), (!is_unknown).then_some(false)))
}

/// The first of the readings that is a token.
async fn find(
    readings: &[String],
    request: &RevokeRequest,
    may_ask: bool,
    config: &Config,
) -> Finding {
    let trust = config.trust();
    let token = |issuer: &Issuer, text: &String| OpaqueToken {
        issuer: issuer.name.clone(),
        text: text.clone(),
    };
    let in_use = |text: &String| Some(token(trust.remembered(text.as_bytes())?.issuer(), text));
    if let Some(token) = readings.iter().find_map(in_use) {
        return Finding::Token(token);
    }
    for text in readings.iter().filter(|_| may_ask) {
        let Some(issuer) = issuer_to_ask(text, request.issuer.as_deref(), trust) else {
            return Finding::Unknown;
        };
        let token = token(issuer, text);
        match config.proxy.key_sources.is_active(&token).await {
            Some(true) => return Finding::Token(token),
            Some(false) => {}
            None => return Finding::Unknown,
        }
    }
    Finding::NoToken
}

/// `None` if the text could be of several providers, since none may be shown another's token.
fn issuer_to_ask<'t>(text: &str, named: Option<&str>, trust: &'t Trust) -> Option<&'t Arc<Issuer>> {
    let possible = || trust.issuers().iter().filter(|issuer| issuer.verifier.has_prefix_of(text));
    let is_only = |first: &&Arc<Issuer>| possible().all(|it| it.id_in_fleet == first.id_in_fleet);
    possible().find(|issuer| Some(&*issuer.name) == named).or(possible().next().filter(is_only))
}

fn of_token(
    token: &OpaqueToken,
    request: &RevokeRequest,
    trust: &Trust,
) -> anyhow::Result<Resolved> {
    let OpaqueToken { issuer, text } = token;
    ensure!(
        !request.exact,
        "the target is an opaque token, which would be stored and stay valid; leave out --exact"
    );
    ensure!(!request.reason.as_ref().is_some_and(|it| it.contains(text)), TOKEN_IN_REASON);
    let id_of = |name: &str| trust.issuers().iter().find(|it| *it.name == *name)?.id_in_fleet;
    let is_same = |named: &str| {
        *named == **issuer || id_of(named).is_some_and(|id| id_of(issuer) == Some(id))
    };
    if let Some(named) = request.issuer.as_deref().filter(|named| !is_same(named)) {
        ensure!(!named.contains(text), "the issuer is a token; give the name of an [[issuer]]");
        bail!(
            "that token is of issuer '{issuer}', so revoking it for {} would leave it valid",
            quoted(named)
        );
    }
    let examine = || trust.examine(text.as_bytes(), |it| it.name == *issuer, Moment::now()).ok();
    let caller = trust.remembered(text.as_bytes()).or_else(examine);
    check_issued_before(
        caller.as_ref().and_then(|it| it.claims().issued_at),
        request.issued_before,
    )?;
    let target = match (request.level, caller) {
        (Level::Token, _) => Target { value: opaque::id_of(text), token: None },
        (level, Some(caller)) => Target::of_token(level, caller.claims())?,
        (_, None) => {
            bail!(
                "that is an opaque token that is refused here; give its subject, or revoke it alone"
            )
        }
    };
    Ok(Resolved { target, is_active: Some(true) })
}
