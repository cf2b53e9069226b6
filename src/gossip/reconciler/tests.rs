//! Cases that `gossip::simulation` does not reach, or reaches too seldom.

use super::*;
use crate::revocation::Record;
use crate::revocation::examples::{ban, empty_set};

const PEER: u8 = 1;
const RULES: Rules = Rules {
    join_timeout: Duration::ZERO,
    sync_interval: Duration::from_secs(5),
    require_peer: false,
};

fn set_of(record: &Record) -> RevocationSet {
    let set = empty_set();
    set.insert(record);
    set
}

/// A running sidecar that has compared with [`PEER`] and asked it for a page, and that question's id.
fn pulling(ours: &RevocationSet, theirs: &RevocationSet, now: Instant) -> (Reconciler<u8>, u64) {
    let mut reconciler = Reconciler::new(RULES, Selection::All, true, now);
    reconciler.poll(ours, now);
    assert_eq!(reconciler.readiness(), Readiness::Ready);
    reconciler.linked(PEER, now);
    reconciler.compare_soon(PEER, now);
    let Some(Question { id, ask: Ask::Summary(hello), .. }) = reconciler.poll(ours, now).pop()
    else {
        panic!("no greeting")
    };
    reconciler.on_summary(PEER, id, hello.answer(theirs, Readiness::Ready), ours, now);
    let id = reconciler.poll(ours, now).pop().unwrap().id;
    (reconciler, id)
}

#[test]
fn a_loss_is_reported_when_a_bucket_held_as_many_records_but_others() {
    let theirs = Record::from(ban("mara", 0));
    let mut candidates = (1..).map(|nonce| Record::from(ban("mara", nonce)));
    let ours = set_of(&candidates.find(|it| it.key().0[0] == theirs.key().0[0]).unwrap());
    let now = Instant::now();
    let (mut reconciler, _) = pulling(&ours, &set_of(&theirs), now);
    reconciler.unlinked(PEER, now);
    reconciler.poll(&ours, now + GONE_AFTER);
    assert_eq!(reconciler.lost().collect::<Vec<_>>(), [PEER]);
}

#[test]
fn a_peer_whose_records_are_refused_confirms_nothing() {
    let record = Record::from(ban("mara", 0));
    let ours = empty_set();
    let now = Instant::now();
    let (mut reconciler, id) = pulling(&ours, &set_of(&record), now);
    let (_, through) = summary::ranges([record.key().0[0]])[0];
    let page = PageOutcome { through, learnt: 0, refused: vec![record.key()] };
    assert!(reconciler.on_page(PEER, id, page, &ours, now));
    assert_eq!(reconciler.peer(PEER).unwrap().relation, Relation::Refusing);
    assert_eq!(reconciler.confirmed_at(), None);
}

#[test]
fn a_page_outside_the_range_is_refused() {
    let ours = empty_set();
    let now = Instant::now();
    let (mut reconciler, id) = pulling(&ours, &set_of(&ban("mara", 0).into()), now);
    let page = PageOutcome { through: Fingerprint([0; 16]), learnt: 0, refused: Vec::new() };
    assert!(!reconciler.on_page(PEER, id, page, &ours, now));
    assert!(reconciler.is_behind());
}

#[test]
fn require_peer_keeps_a_joiner_unready_unless_it_is_its_own_only_seed() {
    let set = empty_set();
    let now = Instant::now();
    let later = now + Duration::from_hours(1);
    let rules = Rules { require_peer: true, ..RULES };
    let mut reconciler = Reconciler::<u8>::new(rules, Selection::All, true, now);
    reconciler.poll(&set, later);
    assert_eq!(reconciler.readiness(), Readiness::Alone);
    reconciler.set_has_other_seeds(false);
    reconciler.poll(&set, later);
    assert_eq!(reconciler.readiness(), Readiness::Ready);
}
