//! What a peer of format version 1 is compared on.

use crate::revocation::examples::*;
use crate::revocation::summary::{self, Selection, View};
use crate::revocation::{Level, Record, Revocation, RevocationSet, source_tag};
use crate::support::fingerprint::Fingerprint;

fn key_of(revocation: Revocation) -> Option<Fingerprint> {
    Record::from(revocation).version_1_key()
}

fn count(set: &RevocationSet) -> u64 {
    summary::total(&set.buckets(View::Version1(Selection::All))).count
}

#[test]
fn a_plain_revocation_keeps_the_key_that_version_1_gave_it() {
    let old = Fingerprint::of(&["agent", "mara", "all", ""]);
    assert_eq!(Record::from(ban("mara", 0)).key(), old);
    assert_eq!(key_of(ban("mara", 0)), Some(old));
    assert_eq!(key_of(ban("mara", 7)), Some(old));
}

#[test]
fn a_revocation_with_an_expiry_is_narrowed_to_its_signer() {
    let narrowed = Fingerprint::of(&["token", "t", "signer:signer", ""]);
    assert_eq!(key_of(token_revocation("t", at(60), at(0))), Some(narrowed));
}

#[test]
fn what_would_ban_more_in_version_1_has_no_key_there() {
    let mut of_old_tokens = ban("mara", 1);
    of_old_tokens.conditions.issued_before = Some(START);
    assert_eq!(key_of(of_old_tokens), None);
    assert_eq!(key_of(suspension("mara", 1, at(60))), None);
    assert_eq!(key_of(plain(Level::Session, "s")), None);
    assert_eq!(Record::from(restore(&ban("mara", 1), &LISTED_KEY)).version_1_key(), None);
}

#[test]
fn repeats_count_once_and_what_is_lifted_not_at_all() {
    let set = empty_set();
    set.insert(&ban("mara", 1).into());
    set.insert(&ban("mara", 2).into());
    assert_eq!(count(&set), 1);
    set.insert(&restore(&ban("mara", 1), &LISTED_KEY).into());
    assert_eq!(count(&set), 1);
    set.insert(&restore(&ban("mara", 2), &LISTED_KEY).into());
    assert_eq!(count(&set), 0);
    assert_eq!(set.beyond_version_1(), 2);
}

#[test]
fn an_events_record_keeps_its_end_through_version_1_and_its_id_cannot_forge_one() {
    for source in ["event 7 by ed25519:x", "broker event 7"] {
        let original = Revocation { source: source.into(), ..token_revocation("t", at(60), at(0)) };
        let source = source_tag::tagged_source(&original, false);
        let forged = source.strip_prefix("tagged ").unwrap().to_owned();
        let kept = |source| Revocation { source, ..plain(Level::Token, "t") };
        assert_eq!(source_tag::untagged(&kept(source)), Some(original));
        assert_eq!(source_tag::untagged(&kept(forged)), None);
    }
}
