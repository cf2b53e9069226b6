//! Back-channel logouts and CAEP events.

use crate::support::*;

const RECEIVES: &str = "max_ttl = '1h'\nlogout_path = '/logout'\nlogout_audience = 'web'\n\
                        events_path = '/events'\nevents_audience = 'gate'\n";
const ROUTE: &str = "[[route]]\npath = '/{*rest}'\nscope = 'read'\n";
const CAEP: &str = "https://schemas.openid.net/secevent/caep/event-type";

fn start() -> Sidecar {
    let other = jwt_issuer().replace("idp", "other").replace(ISS, "https://other.example");
    jwt_site(&Server::ok().url(), "", &format!("{RECEIVES}{other}{ROUTE}")).start()
}

/// A token from just before now.
fn token_of(claims: Value) -> String {
    jwt(merged(json!({"iat": now() - 1}), &claims))
}

fn logout_by(key: Key, header: Value, changes: Value) -> String {
    let events = json!({"http://schemas.openid.net/event/backchannel-logout": {}});
    let usual = json!({"iss": ISS, "aud": "web", "iat": now(), "exp": now() + 120, "jti": fresh_id(), "events": events});
    let header = merged(json!({"alg": "EdDSA", "typ": "logout+jwt"}), &header);
    key.jws(&header.to_string(), &merged(usual, &changes).to_string())
}

fn logout(changes: Value) -> String {
    logout_by(MEMBER, json!({}), changes)
}

fn post(sidecar: &Sidecar, logout: &str) -> u16 {
    sidecar.request("POST", "/logout").body(format!("logout_token={logout}")).send().status()
}

fn push(sidecar: &Sidecar, kind: &str, event: Value, more: Value) -> Message {
    let claims = json!({"iss": ISS, "aud": "gate", "iat": now(), "jti": fresh_id(), "events": {format!("{CAEP}/{kind}"): event}});
    let token =
        MEMBER.jws(r#"{"alg":"EdDSA","typ":"secevent+jwt"}"#, &merged(claims, &more).to_string());
    sidecar
        .request("POST", "/events")
        .header("Content-Type", "application/secevent+jwt")
        .body(token)
        .send()
}

#[test]
fn a_logout_ends_its_sessions_tokens_and_the_user_can_log_in_again() {
    let sidecar = start();
    let ended = [json!({"sid": "s1"}), json!({})].map(token_of);
    let spared = [
        json!({"sid": "s2"}),
        json!({"sub": "bo"}),
        json!({"sid": "s1", "iss": "https://other.example"}),
    ]
    .map(token_of);
    let event = logout(json!({"sub": "alice", "sid": "s1"}));
    assert_eq!(post(&sidecar, &event), 200);
    let again = jwt(json!({"sid": "s1", "iat": now()}));
    let records = sidecar.status()["revocation_records"].clone();
    assert_eq!(post(&sidecar, &event), 200);
    assert_eq!(sidecar.status()["revocation_records"], records);

    let sidecar = sidecar.crash().start();
    assert_eq!(ended.map(|token| sidecar.verdict(&token)), ["401 token_revoked"; 2]);
    assert_eq!(spared.map(|token| sidecar.verdict(&token)), ["200"; 3]);
    assert_eq!(sidecar.verdict(&again), "200");
    let listed = sidecar.admin("GET", "/v1/revocations").send().json()["revocations"][0].take();
    assert!((now() + 3500..now() + 3700).contains(&listed["until"].as_i64().unwrap()), "{listed}");

    assert_eq!(
        post(
            &sidecar,
            &logout_by(MEMBER, json!({"typ": "JWT"}), json!({"sub": "alice", "exp": null}))
        ),
        200
    );
    assert_eq!(sidecar.verdict(&again), "401 token_revoked");
}

#[test]
fn a_stale_or_foreign_logout_changes_nothing() {
    let sidecar = start();
    let of_alice = |changes| logout(merged(json!({"sub": "alice"}), &changes));
    for refused in [
        logout_by(STRANGER, json!({}), json!({"sub": "alice"})),
        logout_by(MEMBER, json!({"typ": "at+jwt"}), json!({"sub": "alice"})),
        of_alice(json!({"iss": "https://other.example"})),
        of_alice(json!({"aud": "api"})),
        of_alice(json!({"iat": now() - 600})),
        of_alice(json!({"iat": now() + 600})),
        of_alice(json!({"exp": now() - 60})),
        of_alice(json!({"nonce": "n"})),
        logout(json!({"sub": "alice", "events": null})),
        logout(json!({})),
        token_of(json!({"aud": "web"})),
        "junk".into(),
    ] {
        assert_eq!(post(&sidecar, &refused), 400, "{refused}");
    }
    let event = of_alice(json!({"aud": ["web", "gate"]}));
    assert_eq!(sidecar.request("POST", "/events").body(&event).send().status(), 400);
    assert_eq!(sidecar.status()["revocation_records"], 0);
    sidecar.revoke("issuer", &MEMBER.id());
    assert_eq!(post(&sidecar, &event), 400);
}

#[test]
fn a_caep_event_ends_whom_it_names_in_each_form_of_subject() {
    let sidecar = start();
    let user = |sub: &str| json!({"format": "iss_sub", "iss": ISS, "sub": sub});
    let id = |id: &str| json!({"format": "opaque", "id": id});
    let cases = [
        (
            "session-revoked",
            json!({}),
            json!({"sub_id": user("a")}),
            json!({"sub": "a", "sid": "1"}),
        ),
        ("session-revoked", json!({}), json!({"sub_id": id("s")}), json!({"sid": "s"})),
        (
            "session-revoked",
            json!({}),
            json!({"sub_id": {"format": "complex", "user": user("b"), "session": id("t")}}),
            json!({"sub": "b", "sid": "t"}),
        ),
        (
            "credential-change",
            json!({"subject": {"user": user("c")}}),
            json!({}),
            json!({"sub": "c"}),
        ),
        (
            "credential-change",
            json!({}),
            json!({"sub_id": {"format": "email", "email": "D@example.org"}}),
            json!({"sub": "d", "email": "d@example.org"}),
        ),
        (
            "session-revoked",
            json!({}),
            json!({"sub_id": {"user": {"email": "e@example.org"}, "session": id("v")}}),
            json!({"sub": "e", "email": "e@example.org"}),
        ),
        (
            "session-revoked",
            json!({}),
            json!({"sub_id": {"identifiers": [id("w")]}}),
            json!({"sid": "w"}),
        ),
    ];
    at_once(cases.len(), |index| {
        let (kind, event, more, claims) = cases[index].clone();
        let token = token_of(claims);
        assert_eq!(sidecar.verdict(&token), "200");
        assert_eq!(push(&sidecar, kind, event, more).status(), 202);
        assert_eq!(sidecar.verdict(&token), "401 token_revoked", "{index}");
    });
    let foreign =
        json!({"sub_id": {"format": "iss_sub", "iss": "https://other.example", "sub": "alice"}});
    assert_eq!(
        push(&sidecar, "session-revoked", json!({}), foreign).json()["err"],
        "invalid_request"
    );
    let alice = json!({"sub_id": user("alice")});
    assert_eq!(push(&sidecar, "token-claims-change", json!({}), alice.clone()).status(), 202);
    let elsewhere = merged(alice, &json!({"aud": "web"}));
    assert_eq!(
        push(&sidecar, "session-revoked", json!({}), elsewhere).json()["err"],
        "invalid_audience"
    );
    for claims in [json!({}), json!({"sub": "b", "sid": "u"})] {
        assert_eq!(sidecar.verdict(&token_of(claims)), "200");
    }
}

#[test]
fn a_logout_ends_opaque_tokens_too() {
    let provider = Introspection::start();
    let issuer = format!(
        "{}iss = '{ISS}'\nkeys = '{}'\n{RECEIVES}{ROUTE}",
        provider.issuer("op"),
        MEMBER.id()
    );
    let site = Site::serving(&Server::ok().url(), &issuer);
    site.write("client.secret", CLIENT_SECRET);
    let sidecar = site.start();
    provider.issue("t", json!({}));
    assert_eq!(sidecar.verdict("t"), "200");
    assert_eq!(post(&sidecar, &logout(json!({"sub": "alice", "sid": "s"}))), 200);
    assert_eq!(sidecar.verdict("t"), "401 token_revoked");
}

/// A member of a fleet with operator keys, which calls the provider by another name than the others.
fn member(upstream: &Server, issuer: &str, seed: Option<&Sidecar>) -> Sidecar {
    let peers: Vec<_> = seed.iter().map(|seed| seed.gossip_address.clone().unwrap()).collect();
    let gossip = format!(
        "[gossip]\nlisten = '127.0.0.1:0'\nsecret_file = 'fleet.secret'\njoin_timeout = '200ms'\n\
         operator_keys = '{}'\npeers = {peers:?}",
        REVOKER.id()
    );
    let site = Site::serving(
        &upstream.url(),
        &format!("{}{ROUTE}{gossip}", issuer.replace("idp", &fresh_id())),
    );
    site.write("fleet.secret", "0123456789abcdef0123456789abcdef");
    site.start()
}

#[test]
fn a_logout_is_its_own_proof_across_a_fleet_with_operator_keys() {
    let upstream = Puppet::new();
    let receiver = member(&Server::ok(), &(jwt_issuer() + RECEIVES), None);
    let peer = member(&upstream.server, &jwt_issuer(), Some(&receiver));
    let token = token_of(json!({"sid": "s"}));
    let (mut client, _server) = upstream.event_stream(peer.get("/").bearer(&token));
    assert_eq!(post(&receiver, &logout(json!({"sid": "s"}))), 200);
    assert!(client.is_reset());
    let joiner = member(&Server::ok(), &jwt_issuer(), Some(&peer));
    assert_eq!(joiner.verdict(&token), "401 token_revoked");
}

#[test]
fn a_sidecar_cannot_log_users_out_of_the_fleet_with_a_key_of_its_own() {
    let honest = member(&Server::ok(), &jwt_issuer(), None);
    let rogue = jwt_issuer().replace(&MEMBER.id(), &STRANGER.id()) + RECEIVES;
    let rogue = member(&Server::ok(), &rogue, Some(&honest));
    let token = token_of(json!({}));
    assert_eq!(post(&rogue, &logout_by(STRANGER, json!({}), json!({"sub": "alice"}))), 200);
    honest.process.wait_for_log("event cannot be verified");
    assert_eq!(honest.verdict(&token), "200");
}

#[test]
fn a_peer_fetches_the_new_key_that_signed_a_logout() {
    let keys = std::sync::Arc::new(std::sync::Mutex::new(vec![MEMBER.jwk("old")]));
    let published = std::sync::Arc::clone(&keys);
    let jwks = Server::answering(move |_| {
        Some(json_reply(200, &json!({"keys": *published.lock().unwrap()})))
    });
    let issuer = jwt_issuer()
        .replace(&format!("keys = ['{}']", MEMBER.id()), &format!("jwks_url = '{}'", jwks.url()));
    let issuer = issuer + "jwks_cooldown = '1h'\n";
    let receiver = member(&Server::ok(), &(issuer.clone() + RECEIVES), None);
    let peer = member(&Server::ok(), &issuer, Some(&receiver));
    let token = MEMBER.jwt(json!({"kid": "old"}), json!({"iat": now() - 1}));
    assert_eq!([receiver.verdict(&token), peer.verdict(&token)], ["200"; 2]);
    // These begin a cool-down, which must not hold the logout back.
    let junk = STRANGER.jwt(json!({"kid": "junk"}), json!({}));
    assert_eq!([receiver.verdict(&junk), peer.verdict(&junk)], ["401 token_invalid"; 2]);
    keys.lock().unwrap().push(STRANGER.jwk("new"));
    assert_eq!(
        post(&receiver, &logout_by(STRANGER, json!({"kid": "new"}), json!({"sub": "alice"}))),
        200
    );
    peer.wait_for_verdict(&token, "401 token_revoked");
    assert_eq!(member(&Server::ok(), &issuer, Some(&peer)).verdict(&token), "401 token_revoked");
}

#[test]
fn a_logout_whose_key_cannot_be_fetched_is_to_be_sent_again() {
    let is_down = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(false));
    let flag = std::sync::Arc::clone(&is_down);
    let jwks = Server::answering(move |_| {
        let status = if flag.load(std::sync::atomic::Ordering::SeqCst) { 500 } else { 200 };
        Some(json_reply(status, &json!({"keys": [MEMBER.jwk("old")]})))
    });
    let issuer = jwt_issuer()
        .replace(&format!("keys = ['{}']", MEMBER.id()), &format!("jwks_url = '{}'", jwks.url()));
    let sidecar = Site::serving(&Server::ok().url(), &(issuer + RECEIVES + ROUTE)).start();
    let logout = logout_by(STRANGER, json!({"kid": "new"}), json!({"sub": "alice"}));
    assert_eq!(post(&sidecar, &logout), 400);
    is_down.store(true, std::sync::atomic::Ordering::SeqCst);
    assert_eq!(post(&sidecar, &logout), 503);
}

#[test]
fn a_tenants_logout_ends_its_own_tokens_under_each_name_of_the_provider() {
    let names = "['https://id.example/{tenantid}/v2', 'https://sts.example/{tenantid}/']";
    let issuer =
        jwt_issuer().replace(&format!("'{ISS}'"), names) + "claims = { '/tid' = ['a', 'b'] }\n";
    let sidecar = Site::serving(&Server::ok().url(), &(issuer + RECEIVES + ROUTE)).start();
    let logout =
        |tenant| logout(json!({"iss": format!("https://id.example/{tenant}/v2"), "sub": "alice"}));
    let token =
        |tenant| token_of(json!({"iss": format!("https://sts.example/{tenant}/"), "tid": tenant}));
    let tokens = ["a", "b"].map(token);
    assert_eq!(["a", "c"].map(|tenant| post(&sidecar, &logout(tenant))), [200, 400]);
    assert_eq!(tokens.map(|token| sidecar.verdict(&token)), ["401 token_revoked", "200"]);
}
