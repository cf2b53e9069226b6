//! `check_available`, with budgets kept locally and in Redis.

use std::net::Ipv4Addr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use super::*;
use crate::budget::RouteRate;
use crate::denial::Reason;
use crate::policy::rate_limit::RateLimit;
use crate::policy::route::Route;
use crate::support::store::StateLock;
use crate::support::throttle::quota;
use crate::token::Claims;

fn open(folder: &Path, redis: Option<redis_store::Settings>) -> Budgets {
    let (store, ()) = Store::open(&StateLock::acquire(folder).unwrap(), |_, _| Ok(())).unwrap();
    Budgets::new(store, 100, redis)
}

fn caller(id: &str, total: Option<u64>, per_minute: Option<u64>) -> Caller {
    Caller::claiming(Claims { id: id.into(), total, per_minute, ..Claims::default() })
}

fn route(burst: Option<u32>) -> Route {
    let mut route = Route::for_the_unrouted(Default::default(), Default::default(), None).unwrap();
    route.rule.rate = burst
        .map(|burst| RouteRate::new("/", quota(60_000, burst)))
        .map(|rate| RateLimit { rate, by: None });
    route
}

async fn spend(budgets: &Budgets, route: &Route, caller: &Caller) {
    let demand = Demand::on_route(route, caller, true).unwrap();
    budgets.charge(demand, Some(caller)).await.unwrap().set_delivered(true);
}

async fn refusal(budgets: &Budgets, route: &Route, caller: &Caller) -> Option<Reason> {
    budgets.check_available(route, caller).await.err().map(|denial| denial.reason)
}

/// Each budget allows two calls, however often it is checked.
async fn assert_checks_agree_with_charges(budgets: &Budgets) {
    for (route, caller, reason) in [
        (route(None), caller("total", Some(2), None), Reason::TokenSpent),
        (route(None), caller("minute", None, Some(2)), Reason::RateLimited),
        (route(Some(2)), caller("route", None, None), Reason::RateLimited),
    ] {
        let tracked = budgets.local.tracked();
        assert_eq!(refusal(budgets, &route, &caller).await, None);
        assert_eq!(budgets.local.tracked(), tracked);
        for _ in 0..2 {
            assert_eq!(refusal(budgets, &route, &caller).await, None);
            spend(budgets, &route, &caller).await;
        }
        let denial = budgets.check_available(&route, &caller).await.unwrap_err();
        assert_eq!(denial.reason, reason);
        assert_eq!(denial.retry_after.is_some(), reason == Reason::RateLimited);
    }
    let never = caller("never", None, Some(0));
    assert_eq!(refusal(budgets, &route(None), &never).await, Some(Reason::RateLimited));
}

#[tokio::test(start_paused = true)]
async fn a_check_refuses_what_a_charge_would_until_the_stated_wait_is_over() {
    let folder = tempfile::tempdir().unwrap();
    let budgets = open(folder.path(), None);
    assert_checks_agree_with_charges(&budgets).await;

    let route = route(Some(2));
    let caller = caller("route", None, None);
    let wait = budgets.check_available(&route, &caller).await.unwrap_err().retry_after.unwrap();
    tokio::time::advance(wait).await;
    assert_eq!(refusal(&budgets, &route, &caller).await, None);
    spend(&budgets, &route, &caller).await;
}

#[tokio::test(start_paused = true)]
async fn a_check_finds_a_spent_total_in_the_ledger_and_keeps_no_account() {
    let folder = tempfile::tempdir().unwrap();
    let budgets = open(folder.path(), None);
    let route = route(None);
    let spent = caller("spent", Some(1), None);
    spend(&budgets, &route, &spent).await;
    tokio::time::advance(Duration::from_secs(61)).await;
    budgets.local.sweep();
    assert_eq!(refusal(&budgets, &route, &spent).await, Some(Reason::TokenSpent));
    assert_eq!(budgets.local.tracked(), 0);
}

#[tokio::test]
async fn leased_calls_are_available_although_the_ledger_has_none_left() {
    let folder = tempfile::tempdir().unwrap();
    let budgets = open(folder.path(), None);
    let route = route(None);
    let caller = caller("large", Some(100), None);
    for _ in 0..100 {
        assert_eq!(refusal(&budgets, &route, &caller).await, None);
        spend(&budgets, &route, &caller).await;
    }
    assert_eq!(refusal(&budgets, &route, &caller).await, Some(Reason::TokenSpent));
}

#[tokio::test]
async fn a_cancelled_charge_leaves_no_account_and_no_call_in_the_ledger() {
    let folder = tempfile::tempdir().unwrap();
    let budgets = open(folder.path(), None);
    let route = route(None);
    let caller = caller("cancelled", Some(100), Some(1));
    let demand = Demand::on_route(&route, &caller, true).unwrap();
    budgets.charge(demand, Some(&caller)).await.unwrap().cancel().await;
    assert_eq!(budgets.local.tracked(), 0);
    assert_eq!(budgets.used(&demand).await.unwrap().total, 0);
}

struct Redis(Child);

impl Drop for Redis {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_check_in_redis_refuses_what_a_charge_would() {
    let folder = tempfile::tempdir().unwrap();
    let free = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = free.local_addr().unwrap().port().to_string();
    drop(free);
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--port", &port]).current_dir(folder.path());
    let redis = Redis(command.stdout(Stdio::null()).spawn().unwrap());
    let settings = redis_store::Settings {
        servers: redis_store::Servers {
            nodes: vec![format!("redis://127.0.0.1:{port}").parse().unwrap()],
            primary: None,
            authorities: None,
        },
        key_prefix: "test".into(),
        timeout: Duration::from_secs(5),
        local_on_outage: false,
        clock_skew: Duration::ZERO,
    };
    let budgets = open(folder.path(), Some(settings));
    let route = route(None);
    let probe = caller("probe", Some(1), None);
    let connected = async {
        while refusal(&budgets, &route, &probe).await.is_some() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), connected).await.unwrap();
    assert_checks_agree_with_charges(&budgets).await;
    assert_eq!(budgets.local.tracked(), 0);

    drop(redis);
    assert_eq!(refusal(&budgets, &route, &probe).await, Some(Reason::Unavailable));
}
