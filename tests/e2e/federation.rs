//! Peer communities and their grants.

use crate::support::*;

const ALLOWED: &str = "200";
const FORBIDDEN: &str = "403 federation_forbidden";
const NOT_FEDERATED: &str = "404 not_federated";

fn gateway(home: &str, peer: &str, upstream: &str) -> Site {
    let routes = "[[route]]\npath = '/any'\nscope = []\n[[route]]\npath = '/either'\nany_scope = ['read', 'notes']";
    Setup { issuer: &format!("{home}\n{}", peer_issuer(peer)), routes, ..Setup::default() }
        .site(upstream)
}

fn peers_token(scope: Value) -> String {
    PEER_MEMBER.token(json!({"scope": scope}))
}

fn asks(sidecar: &Sidecar, token: &str) -> String {
    sidecar.call(token).json(&query("open")).verdict()
}

#[test]
fn a_call_must_lie_inside_both_the_token_and_the_grant() {
    let upstream = Server::ok();
    let sidecar = gateway("", "", &upstream.url()).start();
    let wide =
        peers_token(json!({"capabilities": ["rag.query", "embed.text", "read", "llm.tools.call"]}));
    let narrow = peers_token(json!({"params_constraints": {"corpus": ["shared", "private"]}}));
    let relayed = |body| json!({"capability": "federation.proxy", "params": {"target_capability": "rag.query"}, "input": {"body": body}});
    let as_tool = json!({"capability": "llm.tools.call", "input": {"target_capability": "rag.query", "target_body": query("open")}});
    for (token, body, verdict) in [
        (&wide, query("open"), ALLOWED),
        (&wide, query("private"), FORBIDDEN),
        (&wide, json!({"capability": "rag.query"}), FORBIDDEN),
        (&wide, merged(query("open"), &json!({"input": {"corpus": "private"}})), FORBIDDEN),
        (&wide, merged(query("open"), &json!({"version": "1.1"})), FORBIDDEN),
        (&wide, json!({"capability": "embed.text"}), FORBIDDEN),
        (&wide, json!({"capability": "notes"}), FORBIDDEN),
        (&wide, relayed(query("open")), ALLOWED),
        (&wide, relayed(query("private")), FORBIDDEN),
        (&wide, as_tool, FORBIDDEN),
        (&narrow, query("shared"), ALLOWED),
        (&narrow, query("open"), FORBIDDEN),
        (&narrow, query("private"), FORBIDDEN),
    ] {
        assert_eq!(sidecar.call(token).json(&body).verdict(), verdict, "{body}");
    }
    let socket =
        sidecar.get("/bus/v1/call").header("Connection", "Upgrade").header("Upgrade", "websocket");
    assert_eq!(
        socket.header("X-HearthNet-Capability", "rag.query").token(&wide).verdict(),
        FORBIDDEN
    );

    // On /either the token has one scope and the grant the other.
    for path in ["/any", "/either", "/notes"] {
        assert_eq!(sidecar.get(path).token(&wide).verdict(), FORBIDDEN, "{path}");
    }
    let notes = peers_token(json!({"capabilities": ["notes"]}));
    assert_eq!(sidecar.get("/either?corpus=private").token(&notes).verdict(), FORBIDDEN);
    assert_eq!(sidecar.get("/either").token(&notes).verdict(), ALLOWED);
}

#[test]
fn the_upstream_and_the_metrics_learn_the_community_and_callers_make_no_labels() {
    let upstream = Server::ok();
    let sidecar = gateway("", "", &upstream.url()).start();
    let from_peer = peers_token(json!({}));
    for (token, community) in [(&from_peer, PEER_ROOT), (&token(), ROOT)] {
        sidecar.call(token).header("X-Capgate-Community", "forged").json(&query("open")).send();
        assert_eq!(upstream.last().all("x-capgate-community"), [community.id()]);
    }
    sidecar.call(&from_peer).json(&query("private")).send();
    sidecar.call(&from_peer).json(&json!({"capability": "made.up"})).send();
    asks(&sidecar, &STRANGER.token(json!({})));
    let metrics = sidecar.metrics();
    let mut counted: Vec<_> = metrics
        .lines()
        .filter_map(|line| line.strip_prefix("hearthnet_federation_calls_total"))
        .collect();
    counted.sort();
    assert_eq!(
        counted,
        [
            r#"{peer="(unknown)",capability="(other)",result="not_federated"} 1"#,
            r#"{peer="south",capability="(other)",result="federation_forbidden"} 1"#,
            r#"{peer="south",capability="rag.query",result="allowed"} 1"#,
            r#"{peer="south",capability="rag.query",result="federation_forbidden"} 1"#,
        ]
    );
}

#[test]
fn only_a_configured_peer_with_a_grant_in_date_is_federated() {
    let upstream = Server::ok();
    let site = gateway("", &format!("grants.expires = {}", date(now() + 1000)), &upstream.url());
    let sidecar = site.start();
    let from_peer = peers_token(json!({}));
    assert_eq!(asks(&sidecar, &STRANGER.token(json!({}))), NOT_FEDERATED);
    assert_eq!(asks(&sidecar, &PEER_ROOT.token(json!({}))), ALLOWED);
    assert_eq!(
        asks(&sidecar, &PEER_ROOT.token(json!({"aud": PEER_ROOT.id()}))),
        "401 token_audience_mismatch"
    );
    for (named, verdict) in [(ROOT, ALLOWED), (PEER_ROOT, ALLOWED), (STRANGER, NOT_FEDERATED)] {
        let request = sidecar.call(&from_peer).header("X-HearthNet-Community", named.id());
        assert_eq!(request.json(&query("open")).verdict(), verdict);
    }
    let body = query("open").to_string();
    let later = (now() + 1001).to_string();
    let later = site.explain(
        &from_peer,
        &["--method", "POST", "--path", "/bus/v1/call", "--body", &body, "--at", &later],
    );
    assert_eq!(later["reason"], "not_federated");

    let alone = Setup::default().start(&upstream);
    assert_eq!(
        alone
            .get("/notes")
            .token(&from_peer)
            .header("X-HearthNet-Community", PEER_ROOT.id())
            .verdict(),
        NOT_FEDERATED
    );
}

#[test]
fn a_peers_manifest_names_its_members_but_cannot_claim_anyone_elses() {
    const NORTH_ROOT: Key = Key(9);
    let upstream = Server::ok();
    let north =
        peer_issuer("").replace("south", "north").replace(&PEER_ROOT.id(), &NORTH_ROOT.id());
    let home = format!(
        "[[issuer]]\nname = 'home'\nformat = 'hearthnet'\naudience = '{}'\nmanifest = 'home.json'",
        ROOT.id()
    );
    let route = "[[route]]\npath = '/bus/v1/call'\ncapability_call = true";
    let site = Site::serving(
        &upstream.url(),
        &format!("{}{north}{home}\n{route}", peer_issuer("manifest = 'south.json'")),
    );
    let claimed = [CALLER, MEMBER, OTHER_MEMBER, NORTH_ROOT].map(|key| (key, "member"));
    site.write("south.json", PEER_ROOT.manifest(1, &claimed, json!({})).to_string());
    site.write(
        "home.json",
        ROOT.manifest(1, &[(MEMBER, "member")], json!({"revoked": [OTHER_MEMBER.id()]}))
            .to_string(),
    );
    let sidecar = site.start();
    for (signer, issuer) in [(CALLER, "south"), (MEMBER, "home"), (NORTH_ROOT, "north")] {
        assert_eq!(asks(&sidecar, &signer.token(json!({}))), ALLOWED);
        assert_eq!(upstream.last().header("x-capgate-issuer"), Some(issuer));
    }
    assert_eq!(asks(&sidecar, &OTHER_MEMBER.token(json!({}))), "403 token_issuer_revoked");
    sidecar.revoke("issuer", &format!("peer:{}", NORTH_ROOT.id()));
    assert_eq!(asks(&sidecar, &NORTH_ROOT.token(json!({}))), NOT_FEDERATED);
}

#[test]
fn a_peer_is_shown_with_granted_scopes_only_and_passes_for_no_subject_of_ours() {
    let upstream = Server::ok();
    let routes = "[[route]]\npath = '/inbox/{user}'\nscope = 'notes'\nsubject = '{user}'\n\
                  [[route]]\npath = '/guests/{user}'\nscope = 'notes'\nsubject = '{user}'\nissuers = ['south']";
    let sidecar = Setup { issuer: &peer_issuer(""), routes, ..Setup::default() }.start(&upstream);
    let token = peers_token(json!({"capabilities": ["rag.query", "admin.delete", "notes@1.2"]}));
    assert_eq!(sidecar.get("/inbox/alice").token(&token).verdict(), FORBIDDEN);
    assert_eq!(sidecar.get("/guests/alice").token(&token).verdict(), ALLOWED);
    assert_eq!(upstream.last().header("x-capgate-scopes"), Some("rag.query@1.0 notes@1.2"));
}

#[test]
fn a_peer_that_fills_its_room_for_request_ids_locks_out_nobody_else() {
    let upstream = Server::ok();
    let signed = "require_signature = true";
    let issuer = format!("{signed}\n{}", peer_issuer(signed));
    let sidecar = Setup { top: "limits.tracked_budgets = 2", issuer: &issuer, ..Setup::default() }
        .start(&upstream);
    let status = |signer: Key| {
        SignedCall::new(CALLER, json!({}))
            .send(&sidecar, &signer.token(json!({"sub": "*"})))
            .status()
    };
    assert_eq!([PEER_MEMBER, PEER_MEMBER, PEER_MEMBER, MEMBER].map(status), [200, 200, 503, 200]);
}

#[test]
fn a_peers_feed_reaches_only_its_own_tokens_and_ours_can_remove_it() {
    let ours = EventLog::new();
    let theirs = EventLog::new();
    let upstream = Server::ok();
    let in_their_log =
        |event: Value| PEER_ROOT.signed(merged(event, &json!({"community_id": PEER_ROOT.id()})));
    let removal = |author: Key, lamport, peer: Key| {
        author.signed(event(
            author,
            lamport,
            "federation.peer.removed",
            json!({"peer_community_id": peer.id()}),
        ))
    };
    theirs.add(
        [PEER_ROOT.revokes(1, "same"), PEER_ROOT.expels(2, MEMBER), removal(PEER_ROOT, 3, ROOT)]
            .map(in_their_log),
    );
    theirs.add([PEER_ROOT.revokes(4, "claims-our-log")]);
    ours.add([
        removal(MEMBER, 1, PEER_ROOT),
        removal(PEER_ROOT, 2, PEER_ROOT),
        ROOT.revokes(3, "by-us"),
    ]);
    let sidecar = gateway(&ours.subscription(), &theirs.subscription(), &upstream.url()).start();
    for id in ["same", "by-us"] {
        assert_eq!(asks(&sidecar, &PEER_MEMBER.token(json!({"jti": id}))), "401 token_revoked");
    }
    let from_peer = peers_token(json!({}));
    for token in [&token_with_id("same"), &token_with_id("claims-our-log"), &from_peer] {
        assert_eq!(asks(&sidecar, token), ALLOWED);
    }

    ours.add([removal(REVOKER, 4, PEER_ROOT)]);
    wait_until("the removal", || asks(&sidecar, &from_peer) == NOT_FEDERATED);
    ours.clear();
    let sidecar = sidecar.stop().start();
    assert_eq!(
        [asks(&sidecar, &PEER_ROOT.token(json!({}))), asks(&sidecar, &token())],
        [NOT_FEDERATED, ALLOWED]
    );
}

#[test]
fn removing_a_peer_at_the_admin_port_cuts_its_streams() {
    let upstream = Puppet::new();
    let sidecar = gateway("", "", &upstream.server.url()).start();
    let (mut client, _held) =
        upstream.event_stream(sidecar.call(&peers_token(json!({}))).json(&query("open")));
    sidecar.revoke("issuer", &format!("peer:{}", PEER_ROOT.hex()));
    assert!(client.closes());
}

#[test]
fn a_peers_rate_spans_its_tokens_and_a_refusal_costs_the_token_nothing() {
    let upstream = Server::ok();
    let site = gateway("", "grants.rate_limit = { per_minute = 1, burst = 3 }", &upstream.url());
    let sidecar = site.start();
    let once = peers_token(json!({"max_calls_total": 1}));
    let verdicts: Vec<_> = (0..3).map(|_| asks(&sidecar, &peers_token(json!({})))).collect();
    assert_eq!(verdicts, [ALLOWED; 3]);
    assert_eq!([asks(&sidecar, &once), asks(&sidecar, &token())], ["429 rate_limited", ALLOWED]);
    assert_eq!(asks(&sidecar.stop().start(), &once), ALLOWED);
}

#[test]
fn half_a_peer_is_a_configuration_error() {
    for (from, to, error) in [
        ("community =", "# ", "a peer needs all of"),
        ("grants.", "# ", "a peer needs all of"),
        (&*PEER_ROOT.id(), &*ROOT.id(), "a peer needs all of"),
        ("'notes']\ngrants", "'rag.*']\ngrants", "without wildcards"),
        ("grants.params.corpus = [", "grants.expires = '2027-01-01'\n#", "time zone"),
    ] {
        let site = gateway("", "", "http://127.0.0.1:9");
        site.write("capgate.toml", site.read("capgate.toml").replace(from, to));
        assert_contains(&site.run(&["check"]).fails(2), error);
    }
}

#[test]
fn the_recorded_federation_manifests_import_and_say_what_was_signed() {
    let vectors = vectors("hearthnet-protocol");
    let id = |name: &str| vectors["keys"][name]["node_id"].as_str().unwrap();
    let [as_built, whole] = &vectors["federation"]["manifests"].as_array().unwrap()[..] else {
        panic!()
    };
    let site = Setup::default().site("http://127.0.0.1:9");
    site.edit(&ROOT.id(), id("community_root"));
    let import = |vector: &Value, changes: Value, more: &str| {
        site.write("federation.json", merged(vector["manifest"].clone(), &changes).to_string());
        site.run(&words(
            format!("federation import federation.json --expires 2099-01-01T00:00:00Z {more}")
                .trim(),
        ))
    };
    let unsigned = "not signed: community_a_name, community_b_name, created_at, expires_at, federation_id, schema_version";
    assert_contains(&import(as_built, json!({"expires_at": 1}), "").stderr, unsigned);
    assert!(!import(whole, json!({}), "").stderr.contains("not signed"));
    import(whole, json!({"expires_at": 1}), "").fails(1);
    import(as_built, json!({"scope_a_to_b": {"capabilities": ["llm.chat"]}}), "").fails(1);
    import(as_built, json!({"sig_b": as_built["manifest"]["sig_a"]}), "").fails(1);
    import(as_built, json!({}), &format!("--community {}", STRANGER.id())).fails(1);
    assert_contains(
        &import(as_built, json!({"created_at": 1781000009}), "").fails(1),
        "--proposed-at",
    );
    import(as_built, json!({"created_at": 1781000009}), "--proposed-at 1781000000").ok();
    assert_contains(
        &import(whole, json!({}), &format!("--config theirs.toml --community {}", id("peer_root")))
            .ok(),
        r#"["embed.text@1.0"]"#,
    );

    assert_contains(&import(whole, json!({}), "--name a/b").fails(1), "no valid issuer");
    let issuer = import(whole, json!({}), "").ok();
    site.write("capgate.toml", format!("{}\n{issuer}", site.read("capgate.toml")));
    assert_contains(&import(whole, json!({}), "--name again").fails(2), "delete it first");
    site.write(
        "twice.toml",
        format!("{}\n{}", site.read("capgate.toml"), issuer.replace("\"peer\"", "'again'")),
    );
    assert_contains(
        &site.run(&words("check --config twice.toml")).fails(2),
        "already the peer 'peer'",
    );
    site.write("peer.key", vectors["keys"]["peer_root"]["seed_hex"].as_str().unwrap());
    let token = site.mint(&format!(
        "--key peer.key --audience {} --subject a --scope rag.query --scope embed.text",
        id("community_root")
    ));
    for (capability, reason) in
        [("rag.query", Value::Null), ("embed.text", json!("federation_forbidden"))]
    {
        let body = json!({"capability": capability}).to_string();
        assert_eq!(
            site.explain(&token, &["--method", "POST", "--path", "/bus/v1/call", "--body", &body])
                ["reason"],
            reason
        );
    }
}
