//! Given the same inputs, `token mint` gives the very bytes that the real implementations gave.

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};

use crate::support::*;

/// Mints with each option whose value is not null. A list repeats it, and `true` is a bare flag.
fn mint(site: &Site, format: &str, options: Value) -> String {
    let mut arguments = vec!["token".to_owned(), "mint".into(), format!("--format={format}")];
    for (name, value) in options.as_object().unwrap() {
        for value in value.as_array().cloned().unwrap_or_else(|| vec![value.clone()]) {
            arguments.extend(match value {
                Value::Null | Value::Bool(false) => None,
                Value::Bool(true) => Some(format!("--{name}")),
                Value::String(text) => Some(format!("--{name}={text}")),
                number => Some(format!("--{name}={number}")),
            });
        }
    }
    site.run(&arguments.iter().map(String::as_str).collect::<Vec<_>>()).ok()
}

/// The first `count` cases of a format, with its keys written out under their names.
fn cases(format: &str, count: usize) -> (Site, Vec<Value>) {
    let site = Site::empty();
    let vectors = vectors(format);
    for (name, key) in vectors["keys"].as_object().unwrap() {
        let prefix = if format == "continuity" { "hex:" } else { "" };
        site.write(name, format!("{prefix}{}", key["seed_hex"].as_str().unwrap()));
    }
    (site, vectors["cases"].as_array().unwrap()[..count].to_vec())
}

fn span(from: &Value, to: &Value) -> String {
    format!("{}s", to.as_i64().unwrap() - from.as_i64().unwrap())
}

#[test]
fn hearthnet() {
    let (site, cases) = cases("hearthnet", 5);
    for case in cases {
        let claims = &case["claims"];
        let scope = &claims["scope"];
        let options = json!({
            "key": "issuer", "subject": claims["sub"], "id": claims["jti"], "issued-at": claims["iat"],
            "audience": (claims["aud"] != "").then_some(&claims["aud"]), "no-audience": claims["aud"] == "",
            "scope": scope["capabilities"], "max-uses": scope["max_uses"], "max-calls": scope["max_calls_total"],
            "issued-via": claims["issued_via"],
        });
        assert_eq!(mint(&site, "hearthnet", options), case["token"]);
    }
}

#[test]
fn agentid() {
    let (site, cases) = cases("agentid", 6);
    for case in cases {
        let claims = &case["claims"];
        let options = json!({
            "key": case["key"], "subject": claims["name"], "audience": claims["project"], "scope": claims["scopes"],
            "id": claims["token_id_hex"], "issued-at": claims["issued_at"], "ttl": span(&claims["issued_at"], &claims["expires_at"]),
            "max-calls": (claims["max_calls"] != 0).then_some(&claims["max_calls"]),
        });
        assert_eq!(mint(&site, "agentid", options.clone()), case["token"]);
        assert_eq!(
            mint(&site, "agentid", merged(options, &json!({"base64": true}))),
            case["token_base64"]
        );
    }
}

#[test]
fn joy() {
    let (site, cases) = cases("joy", 9);
    for case in cases {
        let claims = &case["claims"];
        let whole: Value = serde_json::from_slice(
            &BASE64_STANDARD.decode(&case["token"].as_str().unwrap()[6..]).unwrap(),
        )
        .unwrap();
        let options = json!({
            "key": "delegator", "binding-key": "delegation", "embed-binding-key": whole["delegation_private_key"].is_string(),
            "subject": claims["ai_member"], "delegated-by": claims["delegated_by"], "audience": claims["project_id"],
            "scope": claims["scopes"], "id": claims["token_id"], "issued-at": claims["created"],
            "ttl": if claims["expires"].is_null() { "off" } else { "2h" },
        });
        assert_eq!(mint(&site, "joy", options), case["token"], "{}", case["name"]);
    }
}

#[test]
fn continuity() {
    let (site, cases) = cases("continuity", 6);
    for case in cases {
        let claims = &case["claims"];
        let options = json!({"secret-file": case["key"], "subject": claims["session_id"], "issued-at": 0, "ttl": format!("{}ms", claims["expiry_ms"])});
        assert_eq!(mint(&site, "continuity", options), case["token"]);
    }
}

#[test]
fn agentwrit_with_its_chains() {
    let (site, cases) = cases("agentwrit", 9);
    for case in cases {
        let claims = &case["claims"];
        let options = json!({
            "key": "broker", "iss": claims["iss"], "audience": claims["aud"], "no-audience": claims["aud"].is_null(),
            "id": claims["jti"], "session": claims["sid"], "task": claims["task_id"], "orchestrator": claims["orch_id"],
            "ttl": span(&claims["iat"], &claims["exp"]), "issued-at": claims["iat"],
        });
        // Each record is the delegator's; its time is when the next token was made.
        let mut hop = json!({});
        for record in claims["delegation_chain"].as_array().into_iter().flatten() {
            let holder =
                merged(hop, &json!({"subject": record["agent"], "scope": record["scope"]}));
            hop = json!({"parent": mint(&site, "agentwrit", merged(options.clone(), &holder)), "issued-at": record["delegated_at"]});
        }
        let holder = merged(hop, &json!({"subject": claims["sub"], "scope": claims["scope"]}));
        assert_eq!(
            mint(&site, "agentwrit", merged(options, &holder)),
            case["token"],
            "{}",
            case["name"]
        );
    }
}

#[test]
fn jwts_of_every_algorithm_verify_against_the_printed_public_key() {
    let issuer = format!(
        "[[issuer]]\nname = 'idp'\nformat = 'jwt'\niss = '{ISS}'\naudience = 'api'\nkeys = ['public']"
    );
    let site = Setup { issuer: &issuer, ..Setup::default() }.site("http://127.0.0.1:1");
    for key in vectors("jwt")["keys"].as_array().unwrap() {
        site.write("private", key["private_pem"].as_str().unwrap());
        let public: Value = site.run(&words("key public private --format jwk")).json();
        assert_eq!((&public["x"], &public["n"]), (&key["jwk"]["x"], &key["jwk"]["n"]));
        site.write("public", public.to_string());
        for algorithm in key["tokens"].as_object().unwrap().keys() {
            let options = json!({"key": "private", "algorithm": algorithm, "iss": ISS, "subject": "a", "scope": "read", "claim": ["n=1", "jti=null"]});
            let token = mint(&site, "jwt", options);
            assert_eq!(site.explain(&token, &["--path", "/"])["allow"], true, "{algorithm}");
            let payload: Value = serde_json::from_slice(
                &BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap()).unwrap(),
            )
            .unwrap();
            assert_eq!((&payload["n"], payload.get("jti")), (&json!(1), None));
        }
    }
}

#[test]
fn what_a_format_cannot_carry_is_an_error() {
    let site = Site::empty();
    site.write("key", MEMBER.seed());
    let parent =
        site.mint("--format agentwrit --key key --no-audience --subject a --scope read:notes:7");
    for (arguments, cause) in [
        ("--format jwt --iss i --rate-limit 5", "--rate-limit does not apply"),
        ("--format jwt --iss i --algorithm ES256", "does not fit this key"),
        ("--format agentid --max-calls 0", "from 1 to"),
        ("--format agentid --id 7", "16 hex digits"),
        ("--format agentwrit --scope read", "action:resource:identifier"),
        (&format!("--format agentwrit --scope read:notes:* --parent {parent}"), "wider scope"),
        ("--ttl off", "--ttl off does not apply"),
    ] {
        let line = format!("token mint --key key --audience x --subject a {arguments}");
        assert_contains(&site.run(&words(&line)).fails(2), cause);
    }
}

#[test]
fn several_scopes_in_one_argument_are_not_quietly_made_one() {
    let site = Site::empty();
    site.write("key", MEMBER.seed());
    let mint = |format: &str, more: &[&str]| {
        let line = format!("token mint --key key --audience x --subject a --format {format}");
        site.run(&[&words(&line), more].concat())
    };
    for format in ["hearthnet", "agentid", "agentwrit", "jwt --iss i"] {
        let refusal = mint(format, &["--scope", "read:a:b write:a:b"]).fails(2);
        assert_contains(&refusal, "--scope read:a:b --scope write:a:b");
        assert_contains(&mint(format, &["--scope", ""]).fails(2), "blank");
    }
    assert_contains(&mint("hearthnet", &["--scope", "read,write"]).stderr, "is one scope");
    assert_contains(&mint("agentwrit", &["--scope", "read:a:b c"]).stderr, "is one scope");
    let token = mint("hearthnet", &["--scope", "read all", "--allow-scope-spaces"]).ok();
    let claims = &site.run(&["token", "inspect", "--json", &token]).json()["claims"];
    assert_eq!(claims["scopes"], json!(["read all"]));
}
