//! Keys that an issuer publishes.

use std::sync::{Arc, Mutex};

use crate::support::*;

struct Provider {
    server: Server,
    reply: Arc<Mutex<String>>,
}

impl Provider {
    fn publishing(keys: &[Key]) -> Self {
        let reply = Arc::new(Mutex::new(String::new()));
        let shared = Arc::clone(&reply);
        let provider = Self {
            server: Server::answering(move |_| Some(shared.lock().unwrap().clone())),
            reply,
        };
        provider.publish(keys);
        provider
    }

    fn publish(&self, keys: &[Key]) {
        let mut keys: Vec<_> = keys.iter().map(|key| key.jwk(&key.id())).collect();
        keys.extend([
            json!({"kty": "oct", "k": "AAAA"}),
            merged(STRANGER.jwk("for-encryption"), &json!({"use": "enc"})),
        ]);
        self.answer(json_reply(200, &json!({"keys": keys})));
    }

    fn answer(&self, reply: String) {
        *self.reply.lock().unwrap() = reply;
    }

    fn fetches(&self) -> usize {
        self.server.seen().len()
    }

    fn wait_for_a_whole_fetch(&self) {
        let before = self.fetches();
        wait_until("two more fetches", || self.fetches() >= before + 2);
    }

    fn settings(&self, more: &str) -> String {
        format!("jwks_url = '{}/keys'\n{more}", self.server.url())
    }
}

fn site(settings: &str) -> Site {
    let issuer = format!(
        "[[issuer]]\nname = 'idp'\nformat = 'jwt'\niss = '{ISS}'\naudience = 'api'\n{settings}"
    );
    Setup { issuer: &issuer, ..Setup::default() }.site(&Server::ok().url())
}

fn signed_by(key: Key) -> String {
    key.jwt(json!({"kid": key.id()}), json!({}))
}

#[test]
fn a_new_key_works_at_once_and_unknown_ones_are_throttled() {
    let provider = Provider::publishing(&[MEMBER]);
    let sidecar = site(&provider.settings("jwks_cooldown = '1h'")).start();
    assert_eq!(sidecar.verdict(&signed_by(MEMBER)), "200");
    assert_eq!(provider.fetches(), 1);

    provider.publish(&[MEMBER, OTHER_MEMBER]);
    assert_eq!(at_once(8, |_| sidecar.verdict(&signed_by(OTHER_MEMBER))), ["200"; 8]);
    for kid in (0..99).map(|_| fresh_id()).chain(["for-encryption".to_owned()]) {
        assert_eq!(
            sidecar.verdict(&STRANGER.jwt(json!({"kid": kid}), json!({}))),
            "401 token_invalid"
        );
    }
    assert_eq!(provider.fetches(), 2);
}

#[test]
fn a_dead_key_source_stops_only_its_own_issuer_and_recovers() {
    let provider = Provider::publishing(&[MEMBER]);
    provider.answer(json_reply(503, &json!({})));
    let sidecar = site(&provider.settings("")).start();
    assert_eq!(sidecar.verdict(&token()), "200");
    assert_eq!(sidecar.verdict(&signed_by(MEMBER)), "503 unavailable");
    assert_contains(&sidecar.cli(&["status"]).ok(), "FAILING: the server answered 503");

    provider.publish(&[MEMBER]);
    sidecar.wait_for_verdict(&signed_by(MEMBER), "200");
}

#[test]
fn known_keys_outlast_an_outage_and_a_dropped_key_ends_its_cached_tokens() {
    let provider = Provider::publishing(&[MEMBER, OTHER_MEMBER]);
    let sidecar = site(&provider.settings("jwks_refresh_interval = '20ms'")).start();
    let kept = signed_by(MEMBER);
    let dropped = signed_by(OTHER_MEMBER);
    assert_eq!(sidecar.verdict(&dropped), "200");
    for (broken, error) in [
        (json_reply(500, &json!({"keys": []})), "500"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\n<html>".into(), "not a JWKS"),
        (json_reply(200, &json!({"keys": [], "padding": "x".repeat(1 << 20)})), "larger than"),
    ] {
        provider.answer(broken);
        provider.wait_for_a_whole_fetch();
        assert_contains(sidecar.status()["key_sources"][0]["error"].as_str().unwrap(), error);
        assert_eq!(
            [sidecar.verdict(&dropped), sidecar.verdict(&signed_by(MEMBER))],
            ["200", "200"]
        );
    }
    provider.publish(&[MEMBER]);
    provider.wait_for_a_whole_fetch();
    assert_eq!([sidecar.verdict(&kept), sidecar.verdict(&dropped)], ["200", "401 token_invalid"]);
}

#[test]
fn known_keys_lapse_at_their_stated_age() {
    let provider = Provider::publishing(&[MEMBER]);
    let sidecar = site(&provider.settings("jwks_max_age = '500ms'")).start();
    let cached = signed_by(MEMBER);
    sidecar.wait_for_verdict(&cached, "200");
    // Not even an answer: the fetch hangs.
    provider.answer(String::new());
    sidecar.wait_for_verdict(&cached, "503 unavailable");
}

#[test]
fn discovery_works_over_tls_and_trusts_only_the_right_server() {
    let authority = Authority::new();
    let provider = Provider::publishing(&[MEMBER]);
    let discovering = |issuer: &'static str, jwks_uri: String, trusted: &Authority| {
        let document = Server::answering(move |_| {
            Some(json_reply(200, &json!({"issuer": issuer, "jwks_uri": jwks_uri})))
        });
        let url = authority.front(document.address);
        let site = site(&format!(
            "discovery_url = '{url}/.well-known/openid-configuration'\nca_file = 'ca.pem'"
        ));
        site.write("ca.pem", trusted.pem());
        site
    };
    let secure = authority.front(provider.server.address);
    let site = discovering(ISS, secure.clone(), &authority);
    assert_eq!(site.explain(&signed_by(MEMBER), &["--path", "/"])["allow"], true);
    assert_eq!(site.start().verdict(&signed_by(MEMBER)), "200");

    for (site, error) in [
        (discovering(ISS, secure.clone(), &Authority::new()), "certificate"),
        (discovering("https://other.example", secure, &authority), "not of `iss`"),
        (discovering(ISS, provider.server.url(), &authority), "not https"),
    ] {
        let sidecar = site.start();
        assert_eq!(sidecar.verdict(&signed_by(MEMBER)), "503 unavailable");
        assert_contains(sidecar.status()["key_sources"][0]["error"].as_str().unwrap(), error);
    }
}

#[test]
fn issuers_that_share_a_provider_all_follow_its_rotation() {
    let provider = Provider::publishing(&[MEMBER]);
    let second = format!(
        "[[issuer]]\nname = 'second'\nformat = 'jwt'\niss = '{ISS}'\naudience = 'other'\n{}",
        provider.settings("")
    );
    let sidecar = site(&provider.settings(&second)).start();
    let for_second = |key: Key| key.jwt(json!({"kid": key.id()}), json!({"aud": "other"}));
    assert_eq!(
        [sidecar.verdict(&signed_by(MEMBER)), sidecar.verdict(&for_second(MEMBER))],
        ["200"; 2]
    );
    provider.publish(&[OTHER_MEMBER]);
    assert_eq!(sidecar.verdict(&for_second(OTHER_MEMBER)), "200");
}
