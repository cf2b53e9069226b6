//! Budgets under concurrency, restarts and crashes.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustix::process::Signal;

use crate::support::*;

fn total(calls: u64) -> String {
    token_with_scope(json!({"max_calls_total": calls}))
}

fn per_minute(calls: u64) -> String {
    token_with_scope(json!({"rate_limit_per_minute": calls}))
}

const SEVERAL_WORKERS: Setup = Setup { top: "workers = 4", issuer: "", routes: "" };

#[test]
fn each_token_has_its_own_rate() {
    let sidecar = SEVERAL_WORKERS.start(&Server::ok());
    for limit in [2, 20] {
        let request = sidecar.get("/notes").token(&per_minute(limit));
        assert_eq!(at_once(10, |_| request.passes(3)).iter().sum::<usize>(), limit as usize);
        let refusal = request.send();
        assert_eq!(refusal.verdict(), "429 rate_limited");
        let wait_ms = refusal.json()["retry_after_ms"].as_u64().unwrap();
        assert!((1..=60_000).contains(&wait_ms));
        assert_eq!(refusal.header("retry-after"), Some(&*wait_ms.div_ceil(1000).to_string()));
    }
}

#[test]
fn totals_are_exact_under_concurrency() {
    let upstream = Server::ok();
    let sidecar = SEVERAL_WORKERS.start(&upstream);
    let smaller_binds = token_with_scope(json!({"max_calls_total": 10, "max_uses": 3}));
    for (token, allowed) in [(total(1), 1), (total(150), 150), (smaller_binds, 3)] {
        let request = sidecar.get("/notes").token(&token);
        assert_eq!(at_once(16, |_| request.passes(12)).iter().sum::<usize>(), allowed);
        assert_eq!(request.verdict(), "410 token_spent");
    }
    assert_eq!(upstream.seen().len(), 154);
}

#[test]
fn a_budget_belongs_to_signer_and_id_whatever_the_text() {
    let sidecar = Setup::default().start(&Server::ok());
    let one_shot = |key: Key, subject| {
        key.token(json!({"jti": "same", "sub": subject, "scope": {"max_uses": 1}}))
    };
    assert_eq!(sidecar.verdict(&one_shot(MEMBER, "a")), "200");
    assert_eq!(sidecar.verdict(&one_shot(MEMBER, "b")), "410 token_spent");
    assert_eq!(sidecar.verdict(&one_shot(OTHER_MEMBER, "a")), "200");
}

#[test]
fn a_clean_restart_forfeits_nothing() {
    let upstream = Server::ok();
    let token = total(100);
    let sidecar = Setup::default().start(&upstream);
    assert_eq!(sidecar.get("/notes").token(&token).passes(31), 31);
    let sidecar = sidecar.stop().start();
    assert_eq!(sidecar.get("/notes").token(&token).passes(100), 69);
}

#[test]
fn a_crash_forfeits_at_most_5_percent_and_grants_nothing() {
    let upstream = Server::ok();
    let large = total(200);
    let small = total(3);
    let one_shot = total(1);
    let sidecar = Setup::default().start(&upstream);
    for (token, calls) in [(&large, 41), (&small, 1), (&one_shot, 1)] {
        assert_eq!(sidecar.get("/notes").token(token).passes(calls), calls);
    }
    let sidecar = sidecar.crash().start();
    assert!((149..=159).contains(&sidecar.get("/notes").token(&large).passes(200)));
    assert_eq!(sidecar.get("/notes").token(&small).passes(5), 2);
    assert_eq!(sidecar.verdict(&one_shot), "410 token_spent");
}

#[test]
fn crashes_under_load_never_overspend() {
    let upstream = Server::ok();
    let token = total(400);
    let site = SEVERAL_WORKERS.site(&upstream.url());
    for _ in 0..5 {
        let sidecar = site.start();
        let sent = AtomicUsize::new(0);
        let request = sidecar.request("POST", "/notes").token(&token);
        at_once(8, |_| {
            while request.try_send().is_some() {
                if sent.fetch_add(1, SeqCst) == 45 {
                    sidecar.process.signal(Signal::KILL);
                }
            }
        });
    }
    site.start().get("/notes").token(&token).passes(400);
    // Each crash may forfeit 20 calls in hand and 8 under way.
    assert!((260..=400).contains(&upstream.seen().len()), "{}", upstream.seen().len());
}

#[test]
fn a_refused_or_undelivered_request_spends_nothing() {
    let dead = DeadPort::new();
    let upstream = Server::ok();
    let token = token_with_scope(json!({"max_calls_total": 1, "rate_limit_per_minute": 1}));
    let sidecar = Setup::default().site(&dead.url()).start();
    let out_of_scope = sidecar.call(&token).json(&json!({"capability": "llm.chat"}));
    assert_eq!(out_of_scope.verdict(), "403 token_scope_insufficient");
    assert_eq!(sidecar.status()["tracked_budgets"], 0);
    assert_eq!(sidecar.verdict(&token), "503 upstream_unreachable");
    assert_eq!(sidecar.verdict(&token), "503 upstream_unreachable");

    let site = sidecar.stop();
    site.edit(&dead.url(), &upstream.url());
    let sidecar = site.start();
    assert_eq!(sidecar.verdict(&token), "200");
    assert_eq!(sidecar.verdict(&token), "410 token_spent");
}

#[test]
fn a_routes_rate_is_per_token_or_per_address() {
    let routes = "[[route]]\npath = '/search'\nscope = []\nrate_limit = { per_minute = 1, burst = 3 }\n\
                  [[route]]\npath = '/login'\npublic = true\nrate_limit = { per_minute = 2 }";
    let sidecar = Setup { routes, ..Setup::default() }.start(&Server::ok());
    let five_calls = total(5);
    for token in [&token(), &five_calls] {
        assert_eq!(sidecar.get("/search").token(token).passes(10), 3);
    }
    assert_eq!(sidecar.get("/notes").token(&five_calls).passes(10), 2);
    assert_eq!(sidecar.get("/login").passes(5), 2);
    assert_eq!(
        sidecar.get("/login").send().header("content-type"),
        Some("application/problem+json")
    );
}

#[test]
fn invalid_tokens_leave_no_state() {
    let sidecar = Setup::default().start(&Server::ok());
    let budgeted =
        json!({"iss": MEMBER.id(), "scope": {"rate_limit_per_minute": 5, "max_uses": 5}});
    for _ in 0..50 {
        assert_eq!(sidecar.verdict(&STRANGER.token(budgeted.clone())), "401 token_signature_bad");
    }
    let status = sidecar.status();
    assert_eq!((&status["cached_tokens"], &status["tracked_budgets"]), (&json!(0), &json!(0)));
}

#[test]
fn full_tables_give_no_token_a_fresh_budget() {
    let top = "limits = { token_cache = 4, tracked_budgets = 10 }";
    let sidecar = Setup { top, ..Setup::default() }.start(&Server::ok());
    let limited = per_minute(1);
    let one_shot = total(1);
    assert_eq!([sidecar.verdict(&limited), sidecar.verdict(&one_shot)], ["200", "200"]);

    let verdicts: Vec<_> = (0..40).map(|_| sidecar.verdict(&per_minute(1))).collect();
    assert_eq!(verdicts[..8], ["200"; 8]);
    assert_eq!(verdicts[8..], ["503 unavailable"; 32]);
    assert_eq!(sidecar.verdict(&limited), "429 rate_limited");
    assert_eq!(sidecar.verdict(&one_shot), "410 token_spent");
    assert_eq!(sidecar.verdict(&token()), "200");
}
