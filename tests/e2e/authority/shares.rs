//! No app or member can use up what the others, or the admin, need.

use super::revocations::{call_as, community};
use crate::support::*;

/// Repeats a request until it is refused for the caller's share, and returns how many passed.
#[track_caller]
fn use_up(owner: &str, bounded: &str, mut send: impl FnMut() -> Message) -> usize {
    for passed in 0..1000 {
        let reply = send();
        if reply.status() >= 300 {
            assert_eq!(reply.status(), 503, "{}", reply.text());
            assert_contains(&reply.text(), &format!("the share of {owner}"));
            assert_contains(&reply.text(), bounded);
            return passed;
        }
    }
    panic!("{owner} was never refused");
}

fn renew_in_place(service: &TokenService, token: &mut String) -> Message {
    let reply = service.renew(token);
    if reply.status() == 200 {
        *token = reply.field("access_token");
    }
    reply
}

fn start(more: &str) -> (TokenService, [String; 3]) {
    let service = TokenService::start(more);
    let admin = service.admin();
    let [busy, quiet] = ["busy", "quiet"].map(|name| service.sign_in(&service.app(&admin, name)));
    (service, [admin, busy, quiet])
}

const BUSY: &str = "the app app-busy-";

#[test]
fn an_apps_renewals_stop_at_its_share_also_after_a_crash() {
    let (service, [admin, busy, quiet]) = start("max_revocations = 20");
    let mut token = service.agent(&busy, MEMBER).token;
    let other = service.agent(&quiet, MEMBER);
    assert_eq!(use_up(BUSY, "max_revocations", || renew_in_place(&service, &mut token)), 10);

    let service = service.crash_and_restart();
    // A token that is delegated to another app's agent still counts against the delegator's app.
    let delegated = service.delegate(&token, &other, "read:notes:1").field("access_token");
    for token in [&token, &delegated, &busy] {
        assert_eq!(use_up(BUSY, "max_revocations", || service.renew(token)), 0);
        assert_eq!(service.post("/v1/token/release", token, json!({})).status(), 503);
        assert!(service.is_valid(token));
    }
    for token in [&other.token, &service.agent(&admin, MEMBER).token, &quiet, &admin] {
        assert_eq!(service.renew(token).outcome(), "200");
    }
}

#[test]
fn renewals_at_the_same_time_do_not_pass_the_share() {
    let (service, [_, busy, _]) = start("max_revocations = 8");
    let agents = [(); 12].map(|()| service.agent(&busy, MEMBER));
    let statuses = at_once(12, |n| service.renew(&agents[n].token).status());
    assert_eq!(statuses.iter().filter(|status| **status == 200).count(), 4);
}

#[test]
fn the_admin_revokes_although_the_set_is_full() {
    let (service, [admin, busy, _]) = start("max_revocations = 2");
    let agent = service.agent(&busy, MEMBER);
    for target in ["one", "two"] {
        service.revoke(&admin, json!({"level": "task", "target": target}));
    }
    assert_contains(&service.renew(&agent.token).text(), "max_revocations is 2");
    service.revoke(&service.admin(), json!({"level": "token", "target": agent.token}));
    assert!(!service.is_valid(&agent.token));
}

#[test]
fn a_share_of_the_revocations_is_freed_when_its_records_have_ended() {
    let (service, [_, busy, _]) = start("max_revocations = 6");
    let mut token = service.agent(&busy, MEMBER).token;
    assert_eq!(use_up(BUSY, "max_revocations", || renew_in_place(&service, &mut token)), 3);
    // The margin is five minutes, so the ends are moved instead of being waited for.
    let site = service.crash();
    let store = rusqlite::Connection::open(site.path("state/capgate.db")).unwrap();
    let join =
        "revocation_owners o JOIN revocations r ON target = token_id AND o.ends_at = r.ends_at";
    let count = store.query_row(&format!("SELECT count(*) FROM {join}"), [], |row| row.get(0));
    assert_eq!(count, Ok(3));
    store.execute("UPDATE revocation_owners SET ends_at = ends_at - 3600", []).unwrap();
    drop(store);
    let service = TokenService::start_in(site);
    wait_until("the share to be free", || {
        service.query::<u32>("SELECT count(*) FROM revocation_owners") == 0
    });
    assert_eq!(service.renew(&token).outcome(), "200");
}

#[test]
fn an_apps_launch_tokens_stop_at_its_share_until_some_are_gone() {
    let (service, [admin, busy, quiet]) = start("max_rows = 10");
    let lasting = || json!({"ttl": 3600});
    let first = service.launch(&busy, lasting()).field("launch_token");
    assert_eq!(use_up(BUSY, "launch_tokens", || service.launch(&busy, lasting())), 4);
    let service = service.crash_and_restart();
    assert_eq!(service.launch(&busy, lasting()).status(), 503);
    service.revoke(&admin, json!({"level": "token", "target": first}));
    assert_eq!(service.launch(&busy, lasting()).status(), 201);

    use_up("the app app-quiet-", "launch_tokens", || service.launch(&quiet, json!({"ttl": 1})));
    assert_eq!(service.launch(&admin, json!({"ttl": 1})).status(), 201);
    wait_until("some to expire", || service.launch(&quiet, lasting()).status() == 201);
}

#[test]
fn an_apps_agents_delegations_and_nonces_stop_at_its_share() {
    let (service, [_, busy, quiet]) = start("max_rows = 12");
    let launch_token = service.launch(&busy, json!({"single_use": false})).field("launch_token");
    let agent = service.agent(&busy, MEMBER);
    let register = || service.register(&service.registration(&launch_token, MEMBER));
    assert_eq!(use_up(BUSY, "table of agents", register), 5);
    let other = service.agent(&quiet, MEMBER);
    let delegate = || service.delegate(&agent.token, &other, "read:notes:1");
    assert_eq!(use_up(BUSY, "table of delegations", delegate), 6);
    assert_eq!(service.delegate(&other.token, &agent, "read:notes:1").outcome(), "200");

    let (service, [_, busy, quiet]) = start("max_rows = 12");
    let launch_token = service.launch(&busy, json!({})).field("launch_token");
    let wrong = json!({"signature": STRANGER.sign_bytes(b"other")});
    let register =
        || service.register(&merged(service.registration(&launch_token, MEMBER), &wrong));
    assert_eq!([(); 6].map(|()| register().status()), [401; 6]);
    assert_eq!(use_up(BUSY, "table of spent", register), 0);
    service.agent(&quiet, MEMBER);
}

#[test]
fn an_apps_open_handshakes_stop_at_its_share() {
    let (service, [_, busy, quiet]) = start("");
    let peer = service.agent(&quiet, MEMBER);
    let agents = [(); 64].map(|()| service.agent(&busy, MEMBER));
    let open = |from: &Agent, to: &Agent| {
        service.post("/v1/handshakes", &from.token, json!({"peer": to.id}))
    };
    // Each agent may open 50 at once, and the first ones close again after 30 s.
    let opened = at_once(8, |thread| {
        let mut turns = agents.iter().skip(thread).step_by(8).cycle();
        use_up(BUSY, "handshakes", || open(turns.next().unwrap(), &peer))
    });
    assert!(opened.iter().sum::<usize>() >= 2048);
    assert_eq!(open(&peer, &agents[0]).outcome(), "201");
}

#[test]
fn a_members_calls_and_revocations_stop_at_its_share() {
    let members = format!("'{}', '{}'", MEMBER.id(), OTHER_MEMBER.id());
    let community = community().replace(&format!("'{}'", MEMBER.id()), &members);
    let service = TokenService::start(&format!("max_rows = 20\nmax_revocations = 4\n{community}"));
    let wish = json!({"subject": "alice", "scope": {"capabilities": ["read"]}});
    let issue = |member| call_as(&service, member, "issue", wish.clone());
    let issue_and_revoke = |member| {
        let token_id = issue(member).json()["output"]["token_id"].take();
        call_as(&service, member, "revoke", json!({"token_id": token_id}))
    };
    let owner = format!("the member {}", MEMBER.id());
    assert_eq!(use_up(&owner, "max_revocations", || issue_and_revoke(MEMBER)), 2);
    use_up(&owner, "max_rows", || issue(MEMBER));
    assert_eq!(issue_and_revoke(OTHER_MEMBER).outcome(), "200");
}
