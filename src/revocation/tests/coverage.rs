//! Which tokens a revocation covers.

use crate::revocation::examples::*;
use crate::revocation::{Level, RevocationKeys};
use crate::token::Claims;

#[test]
fn an_expiry_counts_only_for_its_own_signers_tokens() {
    let set = empty_set();
    set.insert(&token_revocation("t", at(60), at(0)).into());
    let namesake = grant("another", Claims { id: "t".into(), ..Claims::default() });
    assert!(!admits(&set, &token("t", at(60)), at(0)));
    assert!(admits(&set, &namesake, at(0)));
}

#[test]
fn a_short_revocation_does_not_replace_a_lasting_one_of_the_same_id() {
    let set = empty_set();
    set.insert(&plain(Level::Token, "t").into());
    set.insert(&token_revocation("t", at(60), at(0)).into());
    set.drop_ended(at(1000), tokio::time::Instant::now());
    assert_eq!(set.records(), 1);
    assert!(!admits(&set, &token("t", at(2000)), at(1000)));
}

#[test]
fn the_revocation_of_an_expired_token_still_lasts_the_margin() {
    let revocation = token_revocation("t", at(-1000), at(0));
    assert_eq!(revocation.conditions.ends_at(), Some(START + 300));
}

#[test]
fn a_suspension_ends_at_its_time() {
    let set = empty_set();
    set.insert(&suspension("mara", 1, at(60)).into());
    assert!(!admits(&set, &token_of("mara"), at(59)));
    assert!(admits(&set, &token_of("mara"), at(60)));
}

#[test]
fn issued_before_spares_later_tokens_and_takes_one_with_no_issue_time_for_old() {
    let set = empty_set();
    let mut revocation = ban("mara", 1);
    revocation.conditions.issued_before = Some(START);
    set.insert(&revocation.into());
    let verdicts = [None, Some(at(-1)), Some(at(0))].map(|issued_at| {
        let claims = Claims { subject: "mara".into(), issued_at, ..Claims::default() };
        admits(&set, &grant(SIGNER, claims), at(1))
    });
    assert_eq!(verdicts, [false, false, true]);
}

#[test]
fn a_token_that_was_found_clear_is_looked_up_again_after_a_change() {
    let set = empty_set();
    set.insert(&ban("other", 1).into());
    let token = token_of("mara");
    let keys = RevocationKeys::of(&token);
    assert!(admits_with(&set, &token, &keys, at(0)));
    set.insert(&ban("mara", 1).into());
    assert!(!admits_with(&set, &token, &keys, at(0)));
}
