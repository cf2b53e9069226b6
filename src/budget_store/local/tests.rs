use std::num::NonZeroU32;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::advance;

use super::*;
use crate::budget::RouteRate;
use crate::support::store::StateLock;

const SECOND: Duration = Duration::from_secs(1);

fn budgets() -> (Local, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let (store, ()) =
        Store::open(&StateLock::acquire(folder.path()).unwrap(), |_, _| Ok(())).unwrap();
    (Local::new(store, 200_000), folder)
}

fn token(number: u128) -> Demand<'static> {
    let account = Fingerprint(number.to_le_bytes());
    Demand {
        account,
        per_minute: None,
        total: None,
        expires_at: 1000,
        rate: None,
        payer: crate::budget::Payer::Token,
        peer: None,
    }
}

async fn passes(budgets: &Local, demand: Demand<'_>, tries: usize) -> usize {
    let mut passed = 0;
    for _ in 0..tries {
        if let Ok(mut charge) = budgets.charge(demand, || demand.owner(None)).await {
            charge.delivered = true;
            passed += 1;
        }
    }
    passed
}

#[tokio::test(start_paused = true)]
async fn the_window_slides_and_neither_refills_nor_resets() {
    let (budgets, _folder) = budgets();
    let demand = Demand { per_minute: Some(10), ..token(1) };
    assert_eq!(passes(&budgets, demand, 4).await, 4);
    advance(40 * SECOND).await;
    assert_eq!(passes(&budgets, demand, 20).await, 6);
    advance(19 * SECOND).await;
    budgets.sweep();
    assert_eq!(passes(&budgets, demand, 20).await, 0);
    advance(2 * SECOND).await;
    assert_eq!(passes(&budgets, demand, 20).await, 4);
}

#[tokio::test(start_paused = true)]
async fn an_undelivered_call_is_given_back_but_never_to_a_later_minute() {
    let (budgets, _folder) = budgets();
    let demand = Demand { per_minute: Some(1), ..token(1) };
    for (held_for, passed_meanwhile, passed_after) in [(59, 0, 1), (61, 1, 0)] {
        let undelivered = budgets.charge(demand, || demand.owner(None)).await.unwrap();
        advance(held_for * SECOND).await;
        budgets.sweep();
        assert_eq!(passes(&budgets, demand, 2).await, passed_meanwhile);
        drop(undelivered);
        assert_eq!(passes(&budgets, demand, 2).await, passed_after);
        advance(61 * SECOND).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_routes_bucket_refills_and_is_kept_until_it_is_full() {
    let (budgets, _folder) = budgets();
    let rate = RouteRate::new(
        "/",
        governor::Quota::per_minute(NonZeroU32::MIN).allow_burst(3.try_into().unwrap()),
    );
    let demand = Demand { rate: Some(&rate), ..token(1) };
    assert_eq!(passes(&budgets, demand, 9).await, 3);
    advance(125 * SECOND).await;
    budgets.sweep();
    assert_eq!(passes(&budgets, demand, 9).await, 2);
    advance(180 * SECOND).await;
    budgets.sweep();
    assert_eq!(budgets.tracked(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_hundred_thousand_tokens_used_once_are_forgotten() {
    let (budgets, _folder) = budgets();
    for number in 0..100_000 {
        passes(&budgets, Demand { per_minute: Some(5), ..token(number) }, 1).await;
    }
    assert_eq!(budgets.tracked(), 100_000);
    advance(61 * SECOND).await;
    budgets.sweep();
    assert_eq!((budgets.tracked(), budgets.tables[0].entries.capacity()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_total_is_exact_across_being_swept() {
    let (budgets, _folder) = budgets();
    let demand = Demand { total: Some(100), ..token(1) };
    for (tries, passed) in [(7, 7), (200, 93), (1, 0)] {
        assert_eq!(passes(&budgets, demand, tries).await, passed);
        advance(61 * SECOND).await;
        budgets.sweep();
        assert_eq!(budgets.tracked(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_purged_total_stays_spent_if_the_clock_goes_back() {
    let (budgets, _folder) = budgets();
    let one_shot = |number, expires_at| Demand { total: Some(1), expires_at, ..token(number) };
    assert_eq!(passes(&budgets, one_shot(1, 1000), 1).await, 1);
    advance(61 * SECOND).await;
    budgets.sweep();
    budgets.purge_totals(Moment::from_seconds(5000)).await.unwrap();
    let count = |db: &rusqlite::Connection| {
        db.query_row("SELECT count(*) FROM totals", [], |row| row.get::<_, i64>(0))
    };
    assert_eq!(budgets.store.run(count).await.unwrap(), 0);
    assert_eq!(passes(&budgets, one_shot(1, 1000), 1).await, 0);
    assert_eq!(passes(&budgets, one_shot(2, 1001), 1).await, 1);
}

#[tokio::test]
async fn a_call_made_during_a_sweep_still_counts() {
    let (budgets, _folder) = budgets();
    let is_over = AtomicBool::new(false);
    let demand = Demand { per_minute: Some(1), ..token(1) };
    // Each call is given back, which leaves the account at rest.
    let is_counted = |_| {
        let charge = || budgets.charge(demand, || demand.owner(None)).now_or_never().unwrap();
        charge().is_ok_and(|_held| charge().is_err())
    };
    let all_counted = std::thread::scope(|threads| {
        threads.spawn(|| {
            while !is_over.load(Relaxed) {
                budgets.sweep();
            }
        });
        let outcome = (0..50_000).all(is_counted);
        is_over.store(true, Relaxed);
        outcome
    });
    assert!(all_counted);
}
