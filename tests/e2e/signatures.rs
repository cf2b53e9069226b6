//! Request signatures (M16 5.2).

use crate::support::*;

const REFUSED: &str = "401 invalid_signature";
const REQUIRED: &str = "require_signature = true";

fn callers_token() -> String {
    MEMBER.token(json!({"sub": CALLER.id()}))
}

#[test]
fn the_recorded_requests_verify_and_no_changed_one_does() {
    let vectors = vectors("hearthnet-protocol");
    let id = |name: &str| vectors["keys"][name]["node_id"].as_str().unwrap();
    let at = vectors["at"].as_i64().unwrap();
    let token = MEMBER.token(json!({"sub": id("subject"), "aud": id("community_root"), "iat": at, "nbf": at, "exp": at + 600}));
    let requests = vectors["requests"].as_array().unwrap();
    assert_eq!(requests.len(), 2);
    for (request, when_required) in requests.iter().zip([json!("invalid_signature"), Value::Null]) {
        let reason = |issuer: &str, at: i64, from: &str, to: &str| {
            let site = Setup { issuer, ..Setup::default() }.site("http://127.0.0.1:9");
            site.edit(&ROOT.id(), id("community_root"));
            let body = request["body_text"].as_str().unwrap().replace(from, to);
            let at = at.to_string();
            let headers = request["headers"]
                .as_object()
                .unwrap()
                .iter()
                .filter(|(name, _)| *name != "Content-Length");
            let headers: Vec<_> = headers
                .map(|(name, value)| format!("-H{name}: {}", value.as_str().unwrap()))
                .collect();
            let mut args =
                vec!["--method", "POST", "--path", "/bus/v1/call", "--body", &body, "--at", &at];
            args.extend(headers.iter().map(String::as_str));
            site.explain(&token, &args)["reason"].take()
        };
        assert_eq!(reason("", at, "", ""), Value::Null);
        assert_eq!(reason("", at, "Küste", "Kuste"), "invalid_signature");
        assert_eq!(reason(REQUIRED, at, "", ""), when_required);
        assert_eq!(reason(REQUIRED, at + 66, "", ""), "invalid_signature");
    }
}

#[test]
fn a_signature_that_is_present_is_checked_and_bound_to_the_subject() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    let token = callers_token();
    let call = SignedCall::new(CALLER, json!({}));
    assert_eq!(call.request(&sidecar, &token).passes(2), 2);
    assert_eq!(upstream.last().json(), query("open"));
    assert_eq!(upstream.last().header("x-hearthnet-signature"), Some(&*call.signature));

    for change in
        [json!({"request_id": "x"}), json!({"timestamp": date(0)}), json!({"body": query("other")})]
    {
        let changed =
            SignedCall { envelope: merged(call.envelope.clone(), &change), ..call.clone() };
        assert_eq!(changed.send(&sidecar, &token).verdict(), REFUSED, "{change}");
    }
    for signature in ["", "ed25519:", "nonsense"] {
        assert_eq!(
            SignedCall { signature: signature.into(), ..call.clone() }
                .send(&sidecar, &token)
                .verdict(),
            REFUSED
        );
    }
    let by_stranger = SignedCall::new(STRANGER, json!({}));
    assert_eq!(by_stranger.send(&sidecar, &token).verdict(), REFUSED);
    assert_eq!(
        SignedCall::new(STRANGER, json!({"from": CALLER.id()})).send(&sidecar, &token).verdict(),
        REFUSED
    );
    assert_eq!(by_stranger.send(&sidecar, &MEMBER.token(json!({"sub": "*"}))).status(), 200);
}

#[test]
fn the_body_alone_may_be_signed_in_either_rounding_on_any_route() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    let token = callers_token();
    let signed = |method: &str, text: &str| {
        let request =
            sidecar.request(method, "/notes").token(&token).header("X-HearthNet-From", CALLER.id());
        request.header("X-HearthNet-Signature", format!("ed25519:{}", CALLER.sign(text)))
    };
    let body = r#"{ "t": 0.123456789 }"#;
    assert_eq!(signed("PUT", r#"{"t":0.123457}"#).body(body).send().status(), 200);
    assert_eq!(signed("PUT", r#"{"t":0.123456789}"#).body(body).send().status(), 200);
    assert_eq!(upstream.last().text(), body);
    assert_eq!(signed("PUT", r#"{"t":0.1235}"#).body(body).verdict(), REFUSED);
    assert_eq!(signed("PUT", r#"{"t":2}"#).body(r#"{"t":1,"t":2}"#).verdict(), REFUSED);
    assert_eq!(signed("GET", "{}").send().status(), 200);
    assert_eq!(signed("PUT", "{}").verdict(), REFUSED);
}

#[test]
fn a_required_signature_is_fresh_and_good_once_even_across_a_crash() {
    let upstream = Server::ok();
    let sidecar = Setup { issuer: REQUIRED, ..Setup::default() }.start(&upstream);
    let token = callers_token();
    assert_eq!(sidecar.call(&token).json(&query("open")).verdict(), REFUSED);
    assert_eq!(sidecar.verdict(&token), REFUSED);
    for timestamp in [date(now() - 100), date(now() + 200), "soon".into()] {
        assert_eq!(
            SignedCall::new(CALLER, json!({"timestamp": timestamp}))
                .send(&sidecar, &token)
                .verdict(),
            REFUSED
        );
    }

    let call = SignedCall::new(CALLER, json!({"request_id": "one"}));
    assert_eq!(at_once(8, |_| call.request(&sidecar, &token).passes(2)).iter().sum::<usize>(), 1);
    let sidecar = sidecar.crash().start();
    assert_contains(&call.send(&sidecar, &callers_token()).text(), "request id has been used");
    let of_another = SignedCall::new(STRANGER, json!({"request_id": "one"}));
    assert_eq!(
        of_another.send(&sidecar, &MEMBER.token(json!({"sub": STRANGER.id()}))).status(),
        200
    );
}

#[test]
fn a_replay_spends_none_of_the_tokens_calls() {
    let upstream = Server::ok();
    let sidecar = Setup { issuer: REQUIRED, ..Setup::default() }.start(&upstream);
    let token = MEMBER.token(json!({"sub": CALLER.id(), "scope": {"max_calls_total": 2}}));
    for _ in 0..2 {
        assert_eq!(SignedCall::new(CALLER, json!({})).request(&sidecar, &token).passes(3), 1);
    }
}

#[test]
fn capgate_call_signs_what_a_gateway_requires() {
    let upstream = Server::ok();
    let site = Setup { issuer: REQUIRED, ..Setup::default() }.site(&upstream.url());
    site.write("caller.key", CALLER.seed());
    let sidecar = site.start();
    let call = |more: &str| {
        site.run(&words(&format!(
            "call http://{} --key caller.key --token {} {more}",
            sidecar.address,
            callers_token()
        )))
    };
    let line = r#"rag.query@1.1 --param corpus=ü --input {"n":18446744073709551616,"t":0.123456789} --request-id r"#;
    assert_eq!(call(line).ok(), "ok");
    assert_eq!(
        upstream.last().text(),
        r#"{"capability":"rag.query","version":"1.1","params":{"corpus":"ü"},"input":{"n":18446744073709551616,"t":0.123456789}}"#
    );
    let again = call(line);
    assert_eq!((again.code, &again.json()["reason"]), (1, &json!("invalid_signature")));
    assert_contains(&call("rag.query --input [1]").fails(2), "not a JSON object");
    assert_contains(&call("rag.query --param corpus").fails(2), "name=value");
}
