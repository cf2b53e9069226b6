//! One caller's load is not another's refusal: refused requests leave no state, and no caller can
//! take all of a table.

use crate::support::*;

const SIGNED: &str = "require_signature = true";
const OVER_SHARE: &str = "429 rate_limited";

fn sidecar_with_96_places(issuer: &str, routes: &str) -> Sidecar {
    let top = "limits.tracked_budgets = 96\ntrusted_proxies = ['127.0.0.1/32']";
    Setup { top, issuer, routes }.start(&Server::ok())
}

fn rated_token(signer: Key, subject: &str) -> String {
    signer.token(json!({"sub": subject, "scope": {"rate_limit_per_minute": 100}}))
}

fn signed_call(sidecar: &Sidecar, caller: Key, token: &str) -> Message {
    SignedCall::new(caller, json!({})).send(sidecar, token)
}

/// Counts the requests that pass before the first refusal, which must be for the caller's share.
#[track_caller]
fn passes_until_over_share(send: impl Fn(usize) -> Message) -> usize {
    let mut replies = (0..200).map(|number| (number, send(number)));
    let (passed, refusal) = replies.find(|(_, reply)| reply.status() != 200).unwrap();
    assert_eq!(refusal.verdict(), OVER_SHARE);
    assert_eq!(refusal.header("retry-after"), Some("5"));
    passed
}

fn rows_on_disk(site: &Site) -> i64 {
    let store = rusqlite::Connection::open(site.path("state/capgate.db")).unwrap();
    store.query_row("SELECT count(*) FROM totals", [], |row| row.get(0)).unwrap()
}

#[test]
fn a_spent_tokens_signed_requests_leave_no_state_even_when_they_race() {
    let setup = Setup { top: "workers = 4", issuer: SIGNED, routes: "" };
    let sidecar = setup.start(&Server::ok());
    let one_shot = MEMBER.token(json!({"sub": CALLER.id(), "scope": {"max_calls_total": 1}}));
    let mut statuses = at_once(16, |_| signed_call(&sidecar, CALLER, &one_shot).status());
    statuses.retain(|status| *status != 410);
    assert_eq!(statuses, [200]);
    assert!(sidecar.status()["tracked_budgets"].as_u64().unwrap() <= 2);

    let site = sidecar.stop();
    assert_eq!(rows_on_disk(&site), 2, "the total, and the id of the one call");
    let sidecar = site.start();
    assert_eq!(signed_call(&sidecar, CALLER, &one_shot).verdict(), "410 token_spent");
    assert_eq!(sidecar.status()["tracked_budgets"], 0);
}

#[test]
fn a_refusal_that_only_the_disk_knows_of_takes_no_place_in_memory() {
    let signed_peer = peer_issuer(SIGNED);
    let sidecar = Setup { issuer: &signed_peer, ..Setup::default() }.start(&Server::ok());
    let one_shot = token_with_scope(json!({"max_calls_total": 1}));
    let peers_token = PEER_MEMBER.token(json!({"sub": CALLER.id()}));
    let call = SignedCall::new(CALLER, json!({}));
    assert_eq!(sidecar.verdict(&one_shot), "200");
    assert_eq!(call.send(&sidecar, &peers_token).verdict(), "200");

    let sidecar = sidecar.crash().start();
    assert_eq!(sidecar.verdict(&one_shot), "410 token_spent");
    assert_eq!(call.send(&sidecar, &peers_token).verdict(), "401 invalid_signature");
    assert_eq!(sidecar.status()["tracked_budgets"], 0);
}

#[test]
fn the_id_of_a_refused_request_is_still_good_exactly_once() {
    let setup = Setup { top: "workers = 4", issuer: SIGNED, routes: "" };
    let sidecar = setup.start(&Server::ok());
    let token =
        |calls: u64| MEMBER.token(json!({"sub": CALLER.id(), "scope": {"max_calls_total": calls}}));
    let tokens = [token(0), token(1000)];
    for _ in 0..10 {
        let call = SignedCall::new(CALLER, json!({}));
        assert_eq!(call.send(&sidecar, &tokens[0]).verdict(), "410 token_spent");
        let passed = at_once(8, |thread| call.request(&sidecar, &tokens[thread % 2]).passes(2));
        assert_eq!(passed.iter().sum::<usize>(), 1);
    }
}

#[test]
fn a_request_over_its_peers_rate_leaves_no_state() {
    let issuer = peer_issuer("grants.rate_limit = { per_minute = 1, burst = 1 }");
    let sidecar = Setup { issuer: &issuer, ..Setup::default() }.start(&Server::ok());
    let call = || {
        let token = PEER_MEMBER.token(json!({"scope": {"max_calls_total": 5}}));
        sidecar.call(&token).json(&query("open")).send()
    };
    assert_eq!(call().status(), 200);
    for _ in 0..5 {
        assert_contains(&call().text(), "the peer community's rate limit");
    }
    assert_eq!(sidecar.status()["tracked_budgets"], 2);
    assert_eq!(rows_on_disk(&sidecar.stop()), 1);
}

#[test]
fn a_subject_with_many_tokens_leaves_room_for_other_subjects() {
    for subject in ["alice", "*"] {
        let sidecar = sidecar_with_96_places("", "");
        let first = rated_token(MEMBER, subject);
        assert_eq!(sidecar.verdict(&first), "200");
        let send = |_| sidecar.get("/notes").token(&rated_token(MEMBER, subject)).send();
        assert_eq!(passes_until_over_share(send), 89);
        assert_eq!(sidecar.verdict(&first), "200");
        assert_eq!(sidecar.verdict(&rated_token(MEMBER, "bob")), "200");
    }
}

#[test]
fn a_member_that_makes_up_subjects_leaves_room_for_other_members() {
    let sidecar = sidecar_with_96_places("", "");
    let send = |_| sidecar.get("/notes").token(&rated_token(MEMBER, &fresh_id())).send();
    assert_eq!(passes_until_over_share(send), 93);
    assert_eq!(sidecar.verdict(&rated_token(OTHER_MEMBER, "bob")), "200");
}

#[test]
fn a_subjects_request_ids_leave_room_for_other_subjects_at_home_and_at_a_peer() {
    let issuers = format!("{SIGNED}\n{}", peer_issuer(SIGNED));
    let sidecar = sidecar_with_96_places(&issuers, "");
    for signer in [MEMBER, PEER_MEMBER] {
        let call =
            |caller: Key| signed_call(&sidecar, caller, &signer.token(json!({"sub": caller.id()})));
        assert_eq!(passes_until_over_share(|_| call(CALLER)), 90);
        assert_eq!(call(STRANGER).verdict(), "200");
    }
}

#[test]
fn a_bearer_token_signed_with_ever_new_keys_leaves_room_for_other_bearer_tokens() {
    let sidecar = sidecar_with_96_places(SIGNED, "");
    let [busy, quiet] = [(); 2].map(|()| MEMBER.token(json!({"sub": "*"})));
    let send = |number| signed_call(&sidecar, Key(number as u8), &busy);
    assert_eq!(passes_until_over_share(send), 88);
    assert_eq!(signed_call(&sidecar, CALLER, &quiet).verdict(), "200");
}

#[test]
fn one_network_leaves_room_for_other_addresses_on_a_public_route() {
    let login = "[[route]]\npath = '/login'\npublic = true\nrate_limit = { per_minute = 1 }";
    for (network, elsewhere) in
        [("192.0.2.N", "198.51.100.1"), ("2001:db8:1:N::1", "2001:db8:2::1")]
    {
        let sidecar = sidecar_with_96_places("", login);
        let from = |address: &str| sidecar.get("/login").header("X-Forwarded-For", address).send();
        let send = |number: usize| from(&network.replace('N', &number.to_string()));
        assert_eq!(passes_until_over_share(send), 90);
        assert_eq!(from(elsewhere).verdict(), "200");
    }
}

#[test]
fn an_agentid_key_that_makes_up_names_leaves_room_for_other_keys() {
    let issuer = format!(
        "[[issuer]]\nname = 'agents'\nformat = 'agentid'\naudience = 'lab'\nkeys = ['{}', '{}']",
        MEMBER.hex(),
        OTHER_MEMBER.hex()
    );
    let sidecar = sidecar_with_96_places(&issuer, "");
    let send = |key: Key| {
        sidecar.site.write("agent.key", key.seed());
        let line = format!(
            "token mint --format agentid --key agent.key --audience lab --scope read --max-calls 5 \
             --subject {}",
            fresh_id()
        );
        sidecar.get("/notes").bearer(sidecar.site.run(&words(&line)).ok().trim()).send()
    };
    assert_eq!(passes_until_over_share(|_| send(MEMBER)), 93);
    assert_eq!(send(OTHER_MEMBER).verdict(), "200");
}
