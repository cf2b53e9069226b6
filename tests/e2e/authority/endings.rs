//! Revocations that end: with their token, at a set time, for newer tokens, or by a restore.

use super::revocations::{call_as, claim, community, issue};
use crate::support::*;

const UNAUTHORIZED: &str = "401 unauthorized";
const REVOKED: &str = "403 revoked";
const MARGIN: i64 = 300;

/// When the last record of this target ends. `None` if one stays.
fn end_of(service: &TokenService, target: &str) -> Option<i64> {
    let query = format!("SELECT ends_at FROM revocations WHERE target = '{target}'");
    service.query(&format!("{query} ORDER BY ends_at IS NULL DESC, ends_at DESC"))
}

#[track_caller]
fn assert_ends_with_token(service: &TokenService, token: &str) {
    let expiry = payload(token)["exp"].as_i64().unwrap();
    assert_eq!(end_of(service, &claim(token, "jti")), Some(expiry + MARGIN));
}

/// A time after all that has been issued so far, and not after anything issued from now on.
fn next_second() -> i64 {
    let second = now() + 1;
    wait_until("the next second", || now() >= second);
    second
}

fn restore_keys() -> String {
    format!("restore_keys = ['{}']", REVOKER.id())
}

/// A sidecar of the service's fleet at which `REVOKER` can restore.
fn restoring_sidecar(service: &TokenService, upstream: &Server) -> Sidecar {
    let site = service.sidecar(upstream).stop();
    site.edit("workers = 1", &format!("workers = 1\n{}", restore_keys()));
    site.write("restore.key", REVOKER.seed());
    site.start()
}

fn restore(sidecar: &Sidecar, id: &str) -> Output {
    let place = format!("/v1/revocations/{id}");
    wait_until("the sidecar to hear", || sidecar.admin("GET", &place).send().status() == 200);
    sidecar.cli(&["restore", id, "--key", "restore.key"])
}

#[test]
fn the_revocation_of_an_agents_or_a_sessions_token_ends_after_the_token() {
    let service = TokenService::start("");
    let admin = service.admin();
    let agents = [(); 4].map(|()| service.agent(&admin, MEMBER));
    let [renewed, released, whole, by_id] = agents.each_ref().map(|agent| &agent.token);
    let delegated = service.delegate(whole, &agents[0], "read:notes:1").field("access_token");
    let session = service.sign_in(&service.app(&admin, "crew"));
    let successor = service.renew(renewed).field("access_token");
    service.post("/v1/token/release", released, json!({}));

    let service = service.crash_and_restart();
    service.revoke(&admin, json!({"level": "token", "target": whole}));
    for token in [by_id, &delegated, &session, &successor] {
        service.revoke(&admin, json!({"level": "token", "target": claim(token, "jti")}));
    }
    for token in [renewed, released, whole, by_id, &delegated, &session, &successor] {
        assert!(!service.is_valid(token));
        assert_ends_with_token(&service, token);
    }
}

#[test]
fn the_revocation_of_a_members_token_ends_after_the_token() {
    let service = TokenService::start(&community());
    let admin = service.admin();
    let tokens =
        [(); 4].map(|()| issue(&service).json()["output"]["token"].as_str().unwrap().to_owned());
    for _ in 0..2 {
        call_as(&service, MEMBER, "revoke", json!({"token_id": claim(&tokens[0], "jti")}));
    }
    assert_eq!(service.metric("revocation_records"), 1);
    service.revoke(&admin, json!({"level": "token", "target": tokens[1]}));
    service.revoke(&admin, json!({"level": "token", "target": claim(&tokens[2], "jti")}));
    service.revoke(&admin, json!({"level": "agent", "target": MEMBER.id()}));
    for token in &tokens {
        assert_ends_with_token(&service, token);
    }
}

#[test]
fn a_text_that_the_service_cannot_verify_is_revoked_without_an_end() {
    let service = TokenService::start("");
    let admin = service.admin();
    let ours = claim(&service.agent(&admin, MEMBER).token, "jti");
    let foreign = jwt(json!({"jti": ours, "exp": now() + 1}));
    for (target, id) in [(&*foreign, &*ours), ("unknown", "unknown")] {
        service.revoke(&admin, json!({"level": "token", "target": target}));
        assert_eq!(end_of(&service, id), None);
    }
}

#[test]
fn a_token_as_old_as_a_dropped_revocation_is_not_renewed() {
    let service = TokenService::start("");
    let token = service.agent(&service.admin(), MEMBER).token;
    let site = service.crash();
    // The store is as it would be if the clock had been set back after records were dropped.
    let store = rusqlite::Connection::open(site.path("state/capgate.db")).unwrap();
    let expiry = payload(&token)["exp"].as_i64();
    store.execute("REPLACE INTO facts VALUES ('latest_dropped_expiry', ?)", [expiry]).unwrap();
    drop(store);
    let service = TokenService::start_in(site);
    assert_eq!(service.renew(&token).outcome(), UNAUTHORIZED);
    assert!(!service.is_valid(&token));
}

#[test]
fn operator_keys_reload_and_a_signed_renewal_is_still_spent_once() {
    let service = TokenService::start("");
    let key = service.site.run(&["key", "public", "authority.key"]).ok();
    let operators = format!("operator_keys = ['{key}'], secret_file = 'fleet.secret'");
    service.site.edit("secret_file = 'fleet.secret'", &operators);
    service.process.wait_for_log("configuration reloaded");
    assert_eq!(service.metric("config_needs_restart"), 0);
    let upstream = Server::ok();
    let site = service.sidecar(&upstream).stop();
    site.edit("secret_file = 'fleet.secret'", &operators);
    let sidecar = site.start();

    let admin = service.admin();
    for round in 1..=5 {
        let token = service.agent(&admin, MEMBER).token;
        let statuses = at_once(12, |_| service.renew(&token).status());
        assert_eq!(statuses.iter().filter(|status| **status == 200).count(), 1);
        assert_eq!(service.metric("revocation_records"), round);
        sidecar.wait_for_verdict(&token, "401 token_revoked");
    }
    let listed = sidecar.admin("GET", "/v1/revocations").send().json();
    assert!(listed["revocations"][0]["proof"]["nonce_signature"].is_string(), "{listed}");
}

#[test]
fn a_setting_that_waits_for_a_restart_shows_in_the_metrics() {
    let service = TokenService::start("state_dir = 'state'");
    service.site.edit("'state'", "'elsewhere'");
    assert_eq!(service.process.wait_for_log("need a restart")["settings"], "state_dir");
    assert_eq!(service.metric("config_needs_restart"), 1);
    service.site.edit("'elsewhere'", "'state'");
    wait_until("the change to be undone", || service.metric("config_needs_restart") == 0);
}

#[test]
fn a_restore_counts_once_its_key_is_listed_and_a_later_revocation_wins() {
    let service = TokenService::start("");
    let upstream = Server::ok();
    let sidecar = restoring_sidecar(&service, &upstream);
    let admin = service.admin();
    let session = service.sign_in(&service.app(&admin, "crew"));
    let agent = service.agent(&session, MEMBER);
    let ban = |subject: &str| service.revoke(&admin, json!({"level": "agent", "target": subject}));
    for subject in [&agent.id, &claim(&session, "sub")] {
        restore(&sidecar, &ban(subject).field("id")).ok();
    }
    wait_until("the service to hear", || service.metric("revocation_records") == 4);
    assert_eq!(service.renew(&agent.token).outcome(), UNAUTHORIZED);

    service.site.edit("audience", &format!("{}\naudience", restore_keys()));
    wait_until("the reload", || service.metric("revocations") == 0);
    let token = service.renew(&agent.token).field("access_token");
    assert_eq!(service.launch(&session, json!({})).outcome(), "201");

    for _ in 0..20 {
        ban(&agent.id);
    }
    assert!(!service.is_valid(&token));
    sidecar.wait_for_verdict(&token, "401 token_revoked");
    assert_eq!(service.metric("revocation_records"), 4 + 1 + 8);
}

#[test]
fn a_renewal_reaches_a_sidecar_that_reads_the_tokens_as_plain_jwts() {
    let service = TokenService::start("");
    let upstream = Server::ok();
    let site = service.sidecar(&upstream).stop();
    site.edit("format = 'agentwrit'", "format = 'jwt'");
    let sidecar = site.start();
    let old = service.agent(&service.admin(), MEMBER).token;
    assert_eq!(sidecar.verdict(&old), "200");
    service.renew(&old).field("access_token");
    sidecar.wait_for_verdict(&old, "401 token_revoked");
}

#[test]
fn no_restore_brings_back_a_renewed_token() {
    let service = TokenService::start(&restore_keys());
    let upstream = Server::ok();
    let sidecar = restoring_sidecar(&service, &upstream);
    let admin = service.admin();
    let old = service.agent(&admin, MEMBER).token;
    service.renew(&old).field("access_token");
    sidecar.wait_for_verdict(&old, "401 token_revoked");
    let listed = sidecar.admin("GET", "/v1/revocations").send().json();
    let refusal = restore(&sidecar, listed["revocations"][0]["id"].as_str().unwrap());
    assert_contains(&refusal.stderr, "cannot be restored");

    let ban = service.revoke(&admin, json!({"level": "token", "target": old}));
    restore(&sidecar, &ban.field("id")).ok();
    wait_until("the service to hear", || service.metric("revocation_records") == 3);
    assert_eq!(service.renew(&old).outcome(), UNAUTHORIZED);
    assert_eq!(sidecar.verdict(&old), "401 token_revoked");
}

#[test]
fn a_suspended_agent_and_its_delegate_go_on_when_the_suspension_ends() {
    let service = TokenService::start("");
    let admin = service.admin();
    let [lead, helper] = [(); 2].map(|()| service.agent(&admin, MEMBER));
    let child = service.delegate(&lead.token, &helper, "read:notes:1").field("access_token");
    let order = json!({"level": "agent", "target": lead.id, "until": now() + 4});
    for changes in [json!({"until": now() - 1}), json!({"dry_run": true})] {
        let reply = service.post("/v1/revoke", &admin, merged(order.clone(), &changes));
        assert_eq!(reply.status(), 400);
    }
    assert!(service.is_valid(&lead.token));
    service.revoke(&admin, order);
    assert_eq!(service.renew(&lead.token).outcome(), UNAUTHORIZED);
    assert_eq!(service.renew(&child).outcome(), REVOKED);
    assert_eq!(service.delegate(&helper.token, &lead, "read:notes:1").outcome(), REVOKED);

    wait_until("the suspension to end", || service.is_valid(&lead.token));
    assert_eq!([&lead.token, &child].map(|token| service.renew(token).status()), [200, 200]);
}

#[test]
fn issued_before_stops_what_an_agents_old_token_delegated_and_spares_its_new_ones() {
    let service = TokenService::start("");
    let upstream = Server::ok();
    let sidecar = service.sidecar(&upstream);
    let admin = service.admin();
    let [lead, helper, other] = [(); 3].map(|()| service.agent(&admin, MEMBER));
    let delegate = |token: &str, to| service.delegate(token, to, "read:notes:1");
    let early = delegate(&lead.token, &helper).field("access_token");
    let cutoff = next_second();
    // These two are newer than the cutoff, but their rights come from the old token.
    let late = delegate(&lead.token, &helper).field("access_token");
    let renewed = service.renew(&early).field("access_token");
    let order = json!({"level": "agent", "target": lead.id, "issued_before": cutoff});
    assert_eq!(sidecar.try_revoke(&order).status(), 200);
    wait_until("the service to hear", || !service.is_valid(&lead.token));
    assert_eq!(service.renew(&lead.token).outcome(), UNAUTHORIZED);
    for token in [&late, &renewed] {
        assert_eq!(service.renew(token).outcome(), REVOKED);
        assert_eq!(delegate(token, &other).outcome(), REVOKED);
    }

    let new = delegate(&other.token, &lead).field("access_token");
    let passed_on = delegate(&new, &helper).field("access_token");
    assert_eq!([&new, &passed_on].map(|token| service.renew(token).status()), [200, 200]);
}

#[test]
fn issued_before_stops_what_an_apps_old_session_began_and_lets_it_sign_in_again() {
    let service = TokenService::start("");
    let admin = service.admin();
    let app = service.app(&admin, "crew");
    let old = service.sign_in(&app);
    let launch_token = service.launch(&old, json!({})).field("launch_token");
    let agent = service.agent(&old, MEMBER);
    let subject = claim(&old, "sub");
    service.revoke(
        &admin,
        json!({"level": "agent", "target": subject, "issued_before": next_second()}),
    );
    for reply in [
        service.renew(&old),
        service.register(&service.registration(&launch_token, MEMBER)),
        service.renew(&agent.token),
    ] {
        assert_eq!(reply.outcome(), UNAUTHORIZED);
    }
    let new = service.sign_in(&app);
    assert_eq!(service.renew(&service.agent(&new, MEMBER).token).outcome(), "200");
}

#[test]
fn revoking_a_session_ends_one_sign_in_with_its_renewals_and_locks_nobody_out() {
    let service = TokenService::start("");
    let upstream = Server::ok();
    let sidecar = service.sidecar(&upstream);
    let admin = service.admin();
    let app = service.app(&admin, "crew");
    let sessions = [service.admin(), service.sign_in(&app)];
    let renewed = sessions.each_ref().map(|token| service.renew(token).field("access_token"));
    sidecar.revoke("session", &claim(&sessions[0], "sid"));
    service.revoke(&admin, json!({"level": "session", "target": sessions[1]}));
    wait_until("both to end", || !renewed.iter().any(|token| service.is_valid(token)));
    for session in [admin, service.admin(), service.sign_in(&app)] {
        assert_eq!(service.launch(&session, json!({})).outcome(), "201");
    }
}

#[test]
fn a_sidecar_that_reads_the_audit_events_keeps_no_release_or_suspension_for_ever() {
    let service = TokenService::start("");
    let admin = service.admin();
    let [released, suspended] = [(); 2].map(|()| service.agent(&admin, MEMBER).token);
    let subject = claim(&suspended, "sub");
    let until = now() + 3600;
    service.revoke(&admin, json!({"level": "agent", "target": subject, "until": until}));
    service.post("/v1/token/release", &released, json!({}));

    let key = service.site.run(&["key", "public", "authority.key"]).ok();
    let issuer = format!(
        "[[issuer]]\nname = 'agents'\nformat = 'agentwrit'\nkeys = ['{key}']\niss = 'agentwrit'\naudience = 'api'\n\
         revocations_from = ['{}']\nadmin_secret_file = 'admin.secret'",
        service.url()
    );
    let site = Setup { issuer: &issuer, ..Setup::default() }.site("http://127.0.0.1:1");
    site.write("admin.secret", ADMIN_SECRET);
    let sidecar = site.start();
    assert_eq!(sidecar.verdict(&released), "401 token_revoked");
    let only = sidecar.cli(&["revocations", "--json", "--source", "broker event"]).json();
    assert_eq!(only["token_expires_at"], payload(&released)["exp"]);

    sidecar.wait_for_verdict(&suspended, "401 token_revoked");
    let asked = || sidecar.cli(&["revocations", "--json", "--source", "broker validation"]).ok();
    let until = format!(r#""until":{until}"#);
    wait_until("the suspension to be listed", || asked().contains(&until));

    service.revoke(&admin, json!({"level": "task", "target": claim(&suspended, "task_id")}));
    let verdict = service.post("/v1/token/validate", "", json!({"token": suspended})).json();
    assert_eq!((&verdict["valid"], &verdict["suspended_until"]), (&json!(false), &Value::Null));
}
