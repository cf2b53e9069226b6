//! An opaque token looks like an id or a name. If one is given as a revocation's target, it must be
//! ended, and its text must not be kept.

use std::sync::Arc;

use anyhow::{bail, ensure};

use crate::config::Config;
use crate::denial::{Denial, Reason};
use crate::revocation::{Level, Target, targets};
use crate::support::time::Moment;
use crate::token::{Issuer, opaque, pasted};
use crate::trust::Caller;

/// What to revoke instead of `given`. `None` if that is sure to be no opaque token.
pub async fn resolve(
    level: Level,
    given: &str,
    is_exact: bool,
    config: &Config,
) -> anyhow::Result<Option<Target>> {
    let trust = config.trust();
    let text = trust.pasted_token(given);
    if level == Level::Issuer || !trust.may_be_opaque(&text) {
        return Ok(None);
    }
    let mut verdict = examine(&text, config);
    let is_token = verdict.is_ok() || trust.remembered(text.as_bytes()).is_some();
    if is_exact {
        ensure!(
            !is_token,
            "the target is an opaque token, which would be stored and stay valid; leave out --exact"
        );
        return Ok(None);
    }
    let is_named = |caller: Arc<Caller>| targets(&caller).any(|it| it == (level, given.into()));
    if !is_token && trust.cache().callers().any(is_named) {
        return Ok(None);
    }
    // Every token also goes by the hash of its id, so this is right whichever of the two it is.
    if level == Level::Token {
        return Ok(Some(Target { value: opaque::id_of(&text), token: None }));
    }
    if config.proxy.key_sources.learn_more(&mut verdict, None).await {
        verdict = examine(&text, config);
    }
    match verdict {
        Ok(caller) => Target::of_token(level, caller.claims()).map(Some),
        Err(denial) if denial.token.is_some() => {
            bail!(
                "that is an opaque token that is refused here; give its subject, or revoke it alone"
            )
        }
        Err(denial) if denial.reason == Reason::Unavailable => bail!(
            "the target could be an opaque token, and its issuer could not be asked; if it is a name, \
             add --exact (on the admin port, \"exact\": true)"
        ),
        Err(_) => Ok(None),
    }
}

fn examine(text: &str, config: &Config) -> Result<Arc<Caller>, Denial> {
    config.trust().examine(text.as_bytes(), Issuer::is_opaque, Moment::now())
}

/// Whether a word of this free text is an opaque token in recent use, or the one with this id.
pub fn is_quoted_in(reason: &str, id: &str, config: &Config) -> bool {
    let mut words =
        reason.split_whitespace().flat_map(|it| [it.to_owned(), pasted::token_text(it)]);
    words.any(|word| {
        opaque::id_of(&word) == id || config.trust().remembered(word.as_bytes()).is_some()
    })
}
