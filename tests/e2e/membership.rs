//! Community manifests.

use std::sync::{Arc, Mutex};

use crate::support::*;

const NEWCOMER: Key = Key(10);
const ELDER: Key = Key(11);
const ALLOWED: &str = "200";
const UNTRUSTED: &str = "401 token_invalid";

/// A node that serves whatever manifest it was last given.
struct Node(Server, Arc<Mutex<Value>>);

impl Node {
    fn serving(manifest: Value) -> Self {
        let current = Arc::new(Mutex::new(manifest));
        let shared = Arc::clone(&current);
        Self(Server::answering(move |_| Some(json_reply(200, &shared.lock().unwrap()))), current)
    }

    fn serve(&self, manifest: Value) {
        *self.1.lock().unwrap() = manifest;
    }

    fn site(&self, upstream: &str, more: &str) -> Site {
        let issuer = format!(
            "manifest = '{}/manifest'\nmanifest_refresh_interval = '30ms'\n{more}",
            self.0.url()
        );
        Setup { issuer: &issuer, ..Setup::default() }.site(upstream)
    }
}

fn with_file(manifest: &Value, upstream: &str) -> Site {
    let site = Setup { issuer: "manifest = 'manifest.json'", ..Setup::default() }.site(upstream);
    site.write("manifest.json", format!("\u{feff}{manifest:#}\r\n"));
    site
}

fn with_newcomer(head_lamport: i64) -> Value {
    ROOT.manifest(head_lamport, &[(NEWCOMER, "member")], json!({}))
}

fn wait_for_problem(sidecar: &Sidecar, part: &str) {
    wait_until(part, || sidecar.status()["key_sources"][0]["error"].to_string().contains(part));
}

#[test]
fn the_recorded_manifests_admit_their_members_under_our_root_only() {
    let vectors = vectors("hearthnet-protocol");
    let keys = &vectors["keys"];
    let at = vectors["at"].as_i64().unwrap();
    let root = keys["community_root"]["node_id"].as_str().unwrap();
    let [reference, contract, foreign] = &vectors["community_manifests"].as_array().unwrap()[..]
    else {
        panic!()
    };
    let site_for = |vector: &Value| {
        let site = with_file(&vector["manifest"], "http://127.0.0.1:9");
        site.edit(&ROOT.id(), root);
        site
    };
    let reason = |vector: &Value, signer: &str, at: i64| {
        let site = site_for(vector);
        site.write("signer.key", keys[signer]["seed_hex"].as_str().unwrap());
        let token = site.mint(&format!(
            "--key signer.key --audience {root} --subject alice --scope read --issued-at {at}"
        ));
        site.explain(&token, &["--path", "/notes", "--at", &at.to_string()])["reason"].take()
    };
    assert_eq!(reason(reference, "issuer", at), Value::Null);
    assert_eq!(reason(reference, "peer_root", at), "token_invalid");
    assert_eq!(reason(reference, "issuer", at + 86_400), "unavailable");
    assert_eq!(reason(reference, "community_root", at + 86_400), Value::Null);
    assert_eq!(reason(contract, "subject", at + 86_400), Value::Null);
    assert_eq!(reason(contract, "peer_root", at), "token_issuer_revoked");
    assert_contains(&site_for(foreign).run(&["check"]).fails(2), "must name the community's root");
}

#[test]
fn a_file_that_is_not_our_roots_word_is_a_configuration_error() {
    let error =
        |manifest: Value| with_file(&manifest, "http://127.0.0.1:9").run(&["check"]).fails(2);
    assert_contains(&error(merged(with_newcomer(1), &json!({"head_lamport": 2}))), "did not sign");
    assert_contains(&error(STRANGER.signed(with_newcomer(1))), "did not sign");
    assert_contains(&error(ROOT.manifest(1, &[], json!({"version": 2}))), "version 2");
    assert_contains(&error(json!({"error": "no_manifest"})), "no_manifest");
}

#[test]
fn a_new_manifest_ends_tokens_and_streams_and_an_old_one_never_returns() {
    let node = Node::serving(with_newcomer(1));
    let upstream = Puppet::new();
    let sidecar = node.site(&upstream.server.url(), "").start();
    let token = NEWCOMER.token(json!({}));
    let (mut ended, _held) = upstream.event_stream(sidecar.get("/events").token(&token));
    let (mut kept, mut feeding) =
        upstream.event_stream(sidecar.get("/events").token(&self::token()));

    node.serve(ROOT.manifest(2, &[], json!({})));
    assert!(ended.closes());
    assert_eq!(sidecar.verdict(&token), UNTRUSTED);
    feeding.send_chunk("still here");
    assert_eq!(kept.chunk().unwrap(), b"still here");

    node.serve(with_newcomer(1));
    wait_for_problem(&sidecar, "no newer");
    assert_eq!(sidecar.verdict(&token), UNTRUSTED);
    assert_eq!(sidecar.admin("POST", "/v1/reload").send().status(), 200);
    assert_eq!(sidecar.verdict(&token), UNTRUSTED);
    assert_eq!(sidecar.crash().start().verdict(&token), UNTRUSTED);
}

#[test]
fn an_older_file_or_a_looser_one_of_the_same_age_does_not_count() {
    let upstream = Server::ok();
    let site = with_file(&with_newcomer(5), &upstream.url());
    let mut sidecar = site.start();
    let token = NEWCOMER.token(json!({}));
    assert_eq!(sidecar.verdict(&token), ALLOWED);
    site.write("manifest.json", ROOT.manifest(5, &[], json!({})).to_string());
    sidecar.wait_for_verdict(&token, UNTRUSTED);

    let dated = json!({"head_lamport": null, "issued_at": date(now()), "members": [NEWCOMER.id()]});
    for manifest in [with_newcomer(4), with_newcomer(5), ROOT.manifest(0, &[], dated)] {
        sidecar.stop().write("manifest.json", manifest.to_string());
        sidecar = site.start();
        assert_eq!(sidecar.verdict(&token), UNTRUSTED);
        wait_for_problem(&sidecar, "no newer");
    }
}

#[test]
fn members_outlast_an_outage_and_a_restart_up_to_the_greatest_age() {
    let node = Node::serving(json!({"error": "no_manifest"}));
    let upstream = Server::ok();
    let sidecar = node.site(&upstream.url(), "manifest_max_age = '1h'").start();
    let listed = NEWCOMER.token(json!({}));
    assert_eq!([sidecar.verdict(&listed), sidecar.verdict(&token())], ["503 unavailable", ALLOWED]);
    node.serve(with_newcomer(1));
    sidecar.wait_for_verdict(&listed, ALLOWED);

    // Not the first error, which is still on show until the manifest is on disk.
    node.serve(json!({"error": "gone_again"}));
    wait_for_problem(&sidecar, "gone_again");
    let site = sidecar.crash();
    let sidecar = site.start();
    assert_eq!(sidecar.verdict(&listed), ALLOWED);
    site.edit("'1h'", "'2s'");
    sidecar.wait_for_verdict(&listed, "503 unavailable");
    assert_eq!(sidecar.verdict(&token()), ALLOWED);
    node.serve(with_newcomer(1));
    sidecar.wait_for_verdict(&listed, ALLOWED);
}

#[test]
fn the_revoked_list_and_the_cap_on_life_bind_configured_keys_too() {
    let changes = json!({"revoked": [{"node_id": OTHER_MEMBER.id()}], "policy": {"capability_token_ttl_seconds": 4000}});
    let node = Node::serving(ROOT.manifest(1, &[], json!({})));
    let upstream = Server::ok();
    let sidecar = node.site(&upstream.url(), "").start();
    let tokens = [
        (OTHER_MEMBER.token(json!({})), "403 token_issuer_revoked"),
        (MEMBER.token(json!({"sub": OTHER_MEMBER.id()})), "401 token_revoked"),
        (MEMBER.token(json!({"exp": now() + 5000})), UNTRUSTED),
        (token(), ALLOWED),
    ];
    for (token, _) in &tokens {
        assert_eq!(sidecar.verdict(token), ALLOWED);
    }
    node.serve(ROOT.manifest(2, &[], changes));
    for (token, verdict) in &tokens {
        sidecar.wait_for_verdict(token, verdict);
    }
}

#[test]
fn levels_decide_who_may_revoke_and_a_promotion_counts_at_once() {
    let members = |level| [(NEWCOMER, level), (ELDER, "trusted"), (STRANGER, "guest")];
    let node = Node::serving(ROOT.manifest(1, &members("member"), json!({})));
    let log = EventLog::new();
    let upstream = Server::ok();
    log.add([
        NEWCOMER.revokes(1, "by-member"),
        ELDER.revokes(2, "by-trusted"),
        NEWCOMER.revokes(3, "own"),
    ]);
    let sidecar = node.site(&upstream.url(), &log.subscription()).start();
    assert_eq!(sidecar.verdict(&token_with_id("by-member")), ALLOWED);
    assert_eq!(sidecar.verdict(&token_with_id("by-trusted")), "401 token_revoked");
    assert_eq!(sidecar.verdict(&NEWCOMER.token(json!({"jti": "own"}))), "401 token_revoked");
    assert_eq!(sidecar.verdict(&STRANGER.token(json!({}))), UNTRUSTED);
    node.serve(ROOT.manifest(2, &members("anchor"), json!({})));
    sidecar.wait_for_verdict(&token_with_id("by-member"), "401 token_revoked");
}
