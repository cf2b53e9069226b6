//! HearthNet nodes as they run: members who sign and send no token, their key files, and their logs.

use ed25519_dalek::Signer;

use crate::support::*;

const MEMBERS: &str = "member_capabilities = ['rag.query@1.0', 'auth.token.issue']\n";
const INVALID: &str = "401 invalid_signature";

fn start(more: &str, upstream: &Server) -> Sidecar {
    Setup { issuer: &format!("{MEMBERS}{more}"), ..Setup::default() }.start(upstream)
}

fn signed(sidecar: &Sidecar, signer: Key, changes: Value) -> Request {
    SignedCall::new(signer, changes).onto(sidecar.request("POST", "/bus/v1/call"))
}

fn with_body_signed(sidecar: &Sidecar, mut body: Value) -> Request {
    body.sort_all_objects();
    let request = sidecar.request("POST", "/bus/v1/call").header("X-HearthNet-From", MEMBER.id());
    request
        .header("X-HearthNet-Signature", format!("ed25519:{}", MEMBER.sign(&body.to_string())))
        .json(&body)
}

fn calling(capability: &str) -> Value {
    json!({"capability": capability, "body": {"capability": capability}})
}

#[test]
fn a_members_fresh_signature_opens_the_listed_capabilities_once() {
    let upstream = Server::ok();
    let sidecar = start(&peer_issuer(""), &upstream);
    let request = signed(&sidecar, MEMBER, json!({}));
    assert_eq!([request.verdict(), request.verdict()], ["200", INVALID]);
    assert_eq!(upstream.last().header("x-capgate-subject"), Some(&*MEMBER.id()));
    for (signer, changes, verdict) in [
        (MEMBER, calling("llm.chat"), "403 token_scope_insufficient"),
        (MEMBER, json!({"timestamp": date(now() - 300)}), INVALID),
        (MEMBER, json!({"community": ""}), "404 not_federated"),
        (STRANGER, json!({"from": MEMBER.id()}), INVALID),
        (STRANGER, json!({}), "401 token_missing"),
        (PEER_MEMBER, json!({}), "401 token_missing"),
    ] {
        assert_eq!(signed(&sidecar, signer, changes.clone()).verdict(), verdict, "{changes}");
    }
    let elsewhere = SignedCall::new(MEMBER, json!({})).onto(sidecar.request("POST", "/notes"));
    assert_eq!(elsewhere.verdict(), "401 token_missing");
    assert_eq!(with_body_signed(&sidecar, query("open")).verdict(), INVALID);
    assert_eq!(upstream.seen().len(), 1);
}

#[test]
fn a_body_signature_counts_if_allowed_and_the_body_names_the_capability() {
    let upstream = Server::ok();
    let sidecar = start("allow_body_signatures = true", &upstream);
    assert_eq!(with_body_signed(&sidecar, query("open")).verdict(), "200");
    let unnamed =
        with_body_signed(&sidecar, json!({})).header("X-HearthNet-Capability", "rag.query");
    assert_eq!(unnamed.verdict(), INVALID);
    let for_a_peer = json!({
        "capability": "rag.query", "version": "1.0", "request_id": "1", "from": MEMBER.id(),
        "community": "ed25519:peer", "timestamp": date(now()), "body": query("open"),
    });
    assert_eq!(with_body_signed(&sidecar, for_a_peer).verdict(), INVALID);
}

#[test]
fn a_members_stream_survives_a_reload_and_ends_with_the_member() {
    let upstream = Puppet::new();
    let sidecar = start("", &upstream.server);
    let (mut client, mut server) = upstream.event_stream(signed(&sidecar, MEMBER, json!({})));
    let (mut other, _other) = upstream.event_stream(signed(&sidecar, OTHER_MEMBER, json!({})));
    sidecar.site.edit(&OTHER_MEMBER.hex(), &STRANGER.id());
    assert!(other.is_reset());
    server.send_chunk("more");
    assert_eq!(client.chunk().unwrap(), b"more");
    sidecar.revoke("agent", &MEMBER.id());
    assert!(client.is_reset());
    assert_eq!(signed(&sidecar, MEMBER, json!({})).verdict(), "401 token_revoked");
}

#[test]
fn no_token_opens_the_issuing_of_tokens_and_a_member_may() {
    let upstream = Server::ok();
    let sidecar = start("", &upstream);
    let token = token_with_scope(json!({"capabilities": ["auth.token.issue@1.0"]}));
    let wrapped = json!({"capability": "federation.proxy", "params": {"target_capability": "auth.token.issue"}});
    for body in [json!({"capability": "auth.token.issue"}), wrapped] {
        assert_eq!(sidecar.call(&token).json(&body).verdict(), "403 token_scope_insufficient");
    }
    assert_eq!(signed(&sidecar, MEMBER, calling("auth.token.issue")).verdict(), "200");
}

#[test]
fn the_sample_configuration_takes_discovery_and_a_file_of_one_mebibyte() {
    let upstream = Server::ok();
    let site = Site::empty();
    site.run(&["init", "--upstream", &upstream.url()]).ok();
    site.edit("listen = \"127.0.0.1:8080\"", "listen = \"127.0.0.1:0\"");
    site.edit("127.0.0.1:9901", "127.0.0.1:0");
    let token = site.mint("--key issuer.key --subject a --scope file.put");
    let sidecar = site.start();
    let put = json!({"capability": "file.put", "input": {"data_b64": base64url(vec![7; 1 << 20])}});
    assert_eq!(
        [sidecar.get("/manifest").verdict(), sidecar.call(&token).json(&put).verdict()],
        ["200"; 2]
    );
}

#[test]
fn a_nodes_key_files_are_read_and_the_private_one_is_never_taken_for_public() {
    let site = Setup::default().site("http://127.0.0.1:1");
    let [private, public] =
        [MEMBER.private().to_bytes(), MEMBER.private().verifying_key().to_bytes()];
    site.write("device.ed25519", base64url(private) + "\n");
    site.write("device.pub", base64url(public) + "\n");
    for file in ["device.ed25519", "device.pub"] {
        assert_eq!(site.run(&["key", "public", file]).ok().trim(), MEMBER.id());
    }
    site.edit(&MEMBER.id(), "device.pub");
    site.run(&["check"]).ok();
    site.write("device.pub", base64url(private));
    assert_contains(&site.run(&["check"]).fails(2), "private key");
    site.edit("device.pub", "device.ed25519");
    assert_contains(&site.run(&["check"]).fails(2), "private key");
}

#[test]
fn a_stock_communitys_long_signatures_count_and_what_is_skipped_is_a_warning() {
    let (log, upstream) = (EventLog::new(), Server::ok());
    let issuer = format!("root = '{}'\n{}", ROOT.id(), log.subscription());
    let site = Setup { issuer: &issuer, ..Setup::default() }.site(&upstream.url());
    site.edit(&format!("audience = '{}'", ROOT.id()), "audience = 'ed25519:community'");
    let revokes = |lamport, id: &str, extra: &str| {
        let mut event = event(ROOT, lamport, "auth.token.revoked", json!({"token_id": id}));
        event["community_id"] = "ed25519:community".into();
        event.as_object_mut().unwrap().remove("signature");
        event.sort_all_objects();
        let text = event.to_string();
        let signature = ROOT.private().sign(text.as_bytes()).to_bytes();
        event["signature"] = format!(
            "ed25519:{}",
            base64url([&signature, text.as_bytes(), extra.as_bytes()].concat())
        )
        .into();
        event
    };
    log.add([revokes(1, "a", ""), revokes(2, "b", " ")]);
    let sidecar = site.start();
    let verdicts = ["a", "b"]
        .map(|id| sidecar.verdict(&MEMBER.token(json!({"jti": id, "aud": "ed25519:community"}))));
    assert_eq!(verdicts, ["401 token_revoked", "200"]);
    for warning in ["1 bad_signature", "the node names the community"] {
        sidecar.process.wait_for_log(warning);
        assert_contains(&sidecar.cli(&["status"]).ok(), warning);
    }
}

#[test]
fn publishing_fails_if_the_node_takes_the_event_and_does_not_serve_it() {
    let log = EventLog::new();
    let site = Setup::default().site("http://127.0.0.1:1");
    site.write("key", ROOT.seed());
    let output = site.run(&["revoke", "t-1", "--publish", &log.server.url(), "--key", "key"]);
    assert_contains(&output.fails(1), "does not serve it");
}
