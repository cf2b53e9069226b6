//! Budgets across replicas, on a real Redis that each test starts.

use rustix::process::Signal;

use crate::support::*;

pub fn site(upstream: &str, budgets: &str) -> Site {
    let routes = format!(
        "[[route]]\npath = '/search'\nscope = []\nrate_limit = {{ per_minute = 1, burst = 7 }}\n\
         [[route]]\npath = '/login'\npublic = true\nrate_limit = {{ per_minute = 1, burst = 3 }}\n[budgets]\n{budgets}"
    );
    Setup { routes: &routes, ..Setup::default() }.site(upstream)
}

pub fn total(calls: u64) -> String {
    token_with_scope(json!({"max_calls_total": calls}))
}

#[test]
#[ignore = "needs redis-server"]
fn every_kind_of_budget_is_exact_across_replicas() {
    let mut redis = Redis::new();
    let upstream = Server::ok();
    redis.start("");
    let replicas = [(); 3].map(|()| site(&upstream.url(), &redis.url()).start());
    let both = token_with_scope(json!({"max_calls_total": 9, "rate_limit_per_minute": 8}));
    for (path, token, allowed, refusal) in [
        ("/notes", total(1), 1, "410 token_spent"),
        ("/notes", total(50), 50, "410 token_spent"),
        ("/notes", token_with_scope(json!({"rate_limit_per_minute": 20})), 20, "429 rate_limited"),
        ("/login", token(), 3, "429 rate_limited"),
        ("/search", both.clone(), 7, "429 rate_limited"),
        ("/notes", both.clone(), 1, "429 rate_limited"),
    ] {
        let passed = at_once(12, |thread| replicas[thread % 3].get(path).token(&token).passes(6));
        assert_eq!(passed.iter().sum::<usize>(), allowed, "{path}");
        let reply = replicas[0].get(path).token(&token).send();
        assert_eq!(reply.verdict(), refusal);
        assert!(
            reply
                .header("retry-after")
                .is_none_or(|wait| (1..=60).contains(&wait.parse().unwrap()))
        );
    }
    let report =
        replicas[1].admin("POST", "/v1/introspect").json(&json!({"token": both})).send().json();
    assert_eq!(report["remaining"], json!({"calls_this_minute": 0, "calls_total": 1}));
}

#[test]
#[ignore = "needs redis-server"]
fn a_call_that_one_replica_could_not_deliver_is_good_at_another() {
    let mut redis = Redis::new();
    let dead = DeadPort::new();
    redis.start("");
    let broken = site(&dead.url(), &redis.url()).start();
    let sound = site(&Server::ok().url(), &redis.url()).start();
    let token = token_with_scope(json!({"max_calls_total": 1, "rate_limit_per_minute": 1}));
    assert_eq!(broken.verdict(&token), "503 upstream_unreachable");
    assert_eq!(sound.get("/notes").token(&token).passes(2), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn an_outage_stops_only_budgeted_tokens_and_ends_by_itself() {
    let mut redis = Redis::new();
    let upstream = Server::ok();
    let denying = site(&upstream.url(), &redis.url()).start();
    let lenient = site(&upstream.url(), &format!("{}\non_outage = 'local'", redis.url())).start();
    let spent = total(1);
    assert_eq!(denying.verdict(&spent), "503 unavailable");
    redis.start("");
    denying.wait_for_verdict(&spent, "200");

    for signal in [Signal::STOP, Signal::KILL] {
        redis.process.as_ref().unwrap().signal(signal);
        assert_eq!(denying.verdict(&total(5)), "503 unavailable");
        assert_eq!([denying.verdict(&token()), denying.get("/login").verdict()], ["200"; 2]);
        assert_eq!(lenient.get("/notes").token(&total(2)).passes(4), 2);
        wait_until("the outage to show", || {
            denying.metrics().contains("capgate_budget_store_up 0")
        });
    }
    redis.process = None;
    redis.start("");
    denying.wait_for_verdict(&spent, "410 token_spent");
}

#[test]
#[ignore = "needs redis-server"]
fn tls_and_a_password_work_and_the_password_is_never_shown() {
    let mut redis = Redis::new();
    let authority = Authority::new();
    let leaf = authority.issue();
    redis.site.write("tls.crt", leaf.certificate);
    redis.site.write("tls.key", leaf.key);
    let port = redis.ports.nth(1);
    redis.start(&format!("--tls-port {port} --tls-cert-file tls.crt --tls-key-file tls.key --tls-auth-clients no --requirepass sesame"));
    for (login, password_file, trusted, verdict) in [
        (":sesame@", "", &authority, "200"),
        ("", "password_file = 'password'", &authority, "200"),
        (":not-sesame@", "", &authority, "503 unavailable"),
        (":sesame@", "", &Authority::new(), "503 unavailable"),
    ] {
        let site = site(
            &Server::ok().url(),
            &format!(
                "redis = 'rediss://{login}localhost:{port}'\nca_file = 'ca.pem'\n{password_file}"
            ),
        );
        site.write("ca.pem", trusted.pem());
        site.write("password", "sesame\r\n");
        let sidecar = site.start();
        assert_eq!(sidecar.verdict(&total(1)), verdict);
        assert!(!(sidecar.cli(&["status"]).ok() + &sidecar.process.log()).contains("sesame"));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn request_ids_and_a_peers_rate_hold_across_replicas() {
    let mut redis = Redis::new();
    let upstream = Server::ok();
    redis.start("");
    let issuer =
        peer_issuer("require_signature = true\ngrants.rate_limit = { per_minute = 1, burst = 2 }");
    let setup = Setup {
        issuer: &issuer,
        routes: &format!("[budgets]\n{}", redis.url()),
        ..Setup::default()
    };
    let replicas = [setup.start(&upstream), setup.start(&upstream)];
    let token = PEER_MEMBER.token(json!({"sub": CALLER.id()}));
    let call = SignedCall::new(CALLER, json!({}));
    assert_eq!(
        at_once(8, |index| call.request(&replicas[index % 2], &token).passes(1))
            .iter()
            .sum::<usize>(),
        1
    );
    let statuses = replicas
        .each_ref()
        .map(|replica| SignedCall::new(CALLER, json!({})).send(replica, &token).status());
    assert_eq!(statuses, [200, 429]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_refused_request_leaves_no_key_and_its_id_is_still_good_once() {
    let mut redis = Redis::new();
    redis.start("");
    let signed = "require_signature = true";
    let peer =
        peer_issuer(&format!("{signed}\ngrants.rate_limit = {{ per_minute = 1, burst = 1 }}"));
    let setup = Setup {
        top: "",
        issuer: &format!("{signed}\n{peer}"),
        routes: &format!("[budgets]\n{}", redis.url()),
    };
    let site = setup.site(&Server::ok().url());
    site.edit("capability_call = true", "capability_call = true\nrate_limit = { per_minute = 9 }");
    let sidecar = site.start();
    let limits = json!({"max_calls_total": 1, "rate_limit_per_minute": 5});
    let one_shot = |signer: Key| signer.token(json!({"sub": CALLER.id(), "scope": limits}));
    let spent = one_shot(MEMBER);
    for token in [&spent, &one_shot(PEER_MEMBER)] {
        assert_eq!(SignedCall::new(CALLER, json!({})).send(&sidecar, token).verdict(), "200");
    }

    let before = redis.keys();
    let call = SignedCall::new(CALLER, json!({}));
    assert_eq!(call.send(&sidecar, &spent).verdict(), "410 token_spent");
    assert_eq!(call.send(&sidecar, &one_shot(PEER_MEMBER)).verdict(), "429 rate_limited");
    assert!(redis.keys().iter().all(|key| before.contains(key)));

    let racing = at_once(8, |thread| {
        let token = if thread % 2 == 0 { spent.clone() } else { one_shot(MEMBER) };
        call.request(&sidecar, &token).passes(3)
    });
    let afterwards = call.request(&sidecar, &one_shot(MEMBER)).passes(1);
    assert_eq!(racing.iter().sum::<usize>() + afterwards, 1);
}

#[test]
#[ignore = "needs redis-server"]
fn a_rate_by_subject_or_claim_is_exact_across_replicas() {
    let mut redis = Redis::new();
    let upstream = Server::ok();
    redis.start("");
    let routes = crate::shared_rates::ROUTES.replace("per_minute = 3", "per_minute = 1, burst = 9");
    let tables = format!("{}\n{routes}", redis.url());
    let replicas = [(); 3].map(|()| site(&upstream.url(), &tables).start());
    for path in ["/mine", "/ours"] {
        let passed = at_once(12, |thread| {
            let subject = if path == "/mine" { "ana".into() } else { fresh_id() };
            let scope = if thread % 2 == 0 { json!({"max_calls_total": 50}) } else { json!({}) };
            let token = MEMBER.token(json!({"sub": subject, "org": "acme", "scope": scope}));
            replicas[thread % 3].get(path).token(&token).passes(6)
        });
        assert_eq!(passed.iter().sum::<usize>(), 9, "{path}");
    }
}
