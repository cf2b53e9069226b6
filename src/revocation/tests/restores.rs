//! What a restore lifts, and what it leaves.

use crate::revocation::examples::*;
use crate::revocation::{Lift, Operators, Reach, Record, Restore, RevocationKeys, RevocationSet};

fn set_of<const N: usize>(records: [Record; N]) -> RevocationSet {
    let set = empty_set();
    for record in &records {
        assert!(set.insert(record));
    }
    set
}

fn admits_mara(set: &RevocationSet) -> bool {
    admits(set, &token_of("mara"), at(0))
}

#[test]
fn a_restore_lifts_what_it_names_whichever_arrives_first() {
    let ban = ban("mara", 1);
    let restore = restore(&ban, &LISTED_KEY);
    assert!(!admits_mara(&set_of([ban.clone().into()])));
    assert!(admits_mara(&set_of([ban.clone().into(), restore.clone().into()])));
    assert!(admits_mara(&set_of([restore.into(), ban.into()])));
}

#[test]
fn an_echo_of_what_was_lifted_changes_nothing() {
    let set = set_of([ban("mara", 1).into(), restore(&ban("mara", 1), &LISTED_KEY).into()]);
    assert!(!set.insert(&ban("mara", 1).into()));
    assert!(admits_mara(&set));
}

#[test]
fn a_later_or_concurrent_revocation_wins() {
    let first = || Record::from(ban("mara", 1));
    let second = || Record::from(ban("mara", 2));
    let lift_first = || Record::from(restore(&ban("mara", 1), &LISTED_KEY));
    assert!(!admits_mara(&set_of([first(), lift_first(), second()])));
    assert!(!admits_mara(&set_of([first(), second(), lift_first()])));
}

#[test]
fn one_restore_lifts_every_repeat_of_a_command() {
    let set = set_of([ban("mara", 1).into(), ban("mara", 2).into()]);
    assert_eq!(set.in_force(at(0)), 1);
    let lift = Lift::of(&ban("mara", 1), &set.repeats_of(&ban("mara", 1)).unwrap());
    set.insert(&Restore::sign(lift, None, at(0), &LISTED_KEY).into());
    assert!(admits_mara(&set));
    assert_eq!(set.in_force(at(0)), 0);
}

#[test]
fn a_restore_counts_only_while_its_key_is_listed() {
    let set = set_of([ban("mara", 1).into(), restore(&ban("mara", 1), &UNLISTED_KEY).into()]);
    let token = token_of("mara");
    let keys = RevocationKeys::of(&token);
    assert!(!admits_with(&set, &token, &keys, at(0)));
    list_restore_keys(&set, &[&UNLISTED_KEY]);
    assert!(admits_with(&set, &token, &keys, at(0)));
    list_restore_keys(&set, &[]);
    assert!(!admits_with(&set, &token, &keys, at(0)));
}

#[test]
fn what_a_signer_revoked_of_its_own_cannot_be_restored() {
    let mut own = ban("mara", 0);
    own.reach = Reach::Signer(SIGNER.into());
    assert!(!admits_mara(&set_of([restore(&own, &LISTED_KEY).into(), own.into()])));
}

#[test]
fn a_restore_cannot_be_turned_on_another_revocation() {
    let mut restore = restore(&ban("mara", 1), &LISTED_KEY);
    assert!(Operators::default().check(&restore.clone().into()).is_ok());
    restore.lift.ids = vec![ban("mara", 2).id()];
    assert!(Operators::default().check(&restore.into()).is_err());
}

#[test]
fn a_proof_cannot_be_used_again_after_a_restore() {
    let signed = ban("mara", 1).signed_with(&LISTED_KEY);
    let mut replayed = signed.clone();
    replayed.conditions.nonce = 2;
    assert!(replayed.check_proof().is_err());
    // Without a nonce the first signature suffices, so the restore names that form too.
    replayed.conditions.nonce = 0;
    assert!(replayed.check_proof().is_ok());
    assert!(admits_mara(&set_of([restore(&signed, &LISTED_KEY).into(), replayed.into()])));
}
