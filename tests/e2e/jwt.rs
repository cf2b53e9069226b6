//! Ordinary JWTs.

use hmac::{Hmac, KeyInit, Mac};

use crate::support::*;

fn sidecar(settings: &str) -> Sidecar {
    Setup { issuer: &(jwt_issuer() + settings), ..Setup::default() }.start(&Server::ok())
}

/// A jwt issuer with these settings, whose files are yet to be written.
fn site(settings: &str) -> Site {
    let issuer = format!(
        "[[issuer]]\nname = 'idp'\nformat = 'jwt'\niss = '{ISS}'\naudience = 'api'\n{settings}"
    );
    Setup { issuer: &issuer, ..Setup::default() }.site(&Server::ok().url())
}

fn reason(site: &Site, token: &Value) -> Value {
    site.explain(token.as_str().unwrap(), &["--path", "/"])["reason"].clone()
}

#[test]
fn pyjwts_tokens_verify_with_every_algorithm_and_key_form() {
    let vectors = vectors("jwt");
    let site = site("keys = ['key']");
    let mut algorithms = 0;
    for key in vectors["keys"].as_array().unwrap().iter().chain([&vectors["es512"]]) {
        for form in [key["public_pem"].as_str().unwrap(), &key["jwk"].to_string()] {
            site.write("key", form);
            for (algorithm, token) in key["tokens"].as_object().unwrap() {
                assert_eq!(reason(&site, token), Value::Null, "{algorithm}");
                let (signed, _) = token.as_str().unwrap().rsplit_once('.').unwrap();
                assert_eq!(reason(&site, &json!(format!("{signed}.AAAA"))), "token_signature_bad");
                algorithms += 1;
            }
        }
    }
    assert_eq!(algorithms, 2 * 10);
    site.write("key", vectors["short_rsa"].as_str().unwrap());
    assert_contains(&site.run(&["check"]).fails(2), "2048");
}

#[test]
fn a_secret_verifies_every_length_of_hmac() {
    let vectors = vectors("jwt");
    let site = site("secret_files = 'secret'");
    site.write("secret", vectors["hs256"]["secret"].as_str().unwrap());
    for token in [&vectors["hs256"]["token"], &vectors["hs384"], &vectors["hs512"]] {
        assert_eq!(reason(&site, token), Value::Null);
    }
}

#[test]
fn the_key_decides_the_algorithm() {
    let vectors = vectors("jwt");
    let rsa = &vectors["keys"][3];
    let hs256 = &vectors["hs256"];
    let pem = rsa["public_pem"].as_str().unwrap();
    let site = site("keys = ['key']\n#");
    site.write("key", pem);
    let signed = format!(
        "{}.{}",
        base64url(r#"{"alg":"HS256"}"#),
        hs256["token"].as_str().unwrap().split('.').nth(1).unwrap()
    );
    let mac = Hmac::<sha2::Sha256>::new_from_slice(pem.as_bytes())
        .unwrap()
        .chain_update(&signed)
        .finalize();
    assert_eq!(
        reason(&site, &json!(format!("{signed}.{}", base64url(mac.into_bytes())))),
        "token_invalid"
    );

    site.write("key", merged(rsa["jwk"].clone(), &json!({"alg": "PS256"})).to_string());
    assert_eq!(
        ["PS256", "RS256"].map(|name| reason(&site, &rsa["tokens"][name])),
        [Value::Null, json!("token_invalid")]
    );

    site.write("secret", format!("{}\n", hs256["secret"].as_str().unwrap()));
    site.edit("#", "secret_files = ['secret']\n#");
    assert_eq!(reason(&site, &hs256["token"]), Value::Null);
    site.edit("#", "algorithms = ['PS256']");
    assert_eq!(reason(&site, &hs256["token"]), "token_invalid");
}

#[test]
fn a_token_cannot_bring_its_own_rules() {
    let sidecar = sidecar("");
    let unsigned = MEMBER.jwt(json!({"alg": "none"}), json!({}));
    let mut tokens =
        vec![unsigned[..=unsigned.rfind('.').unwrap()].to_owned(), jwt(json!({"exp": null}))];
    tokens.push(MEMBER.jwt(json!({"crit": ["b64"]}), json!({})));
    tokens.push(MEMBER.jws(
        r#"{"alg":"EdDSA"}"#,
        &format!(r#"{{"iss":"{ISS}","aud":"x","aud":"api","exp":4102444800}}"#),
    ));
    for token in tokens {
        assert_eq!(sidecar.verdict(&token), "401 token_malformed", "{token}");
    }
    assert_eq!(sidecar.verdict(&jwt(json!({"iss": "https://other.example"}))), "401 token_invalid");
    assert_eq!(sidecar.verdict(&MEMBER.jwt(json!({"kid": "any"}), json!({}))), "200");
}

#[test]
fn times_may_be_floats_but_not_words() {
    let sidecar = sidecar("");
    let payload = format!(
        r#"{{"iss":"{ISS}","aud":"api","scope":"read","iat":1.688117968E9,"exp":{}.5}}"#,
        now() + 600
    );
    assert_eq!(sidecar.verdict(&MEMBER.jws(r#"{"alg":"EdDSA"}"#, &payload)), "200");
    assert_eq!(sidecar.verdict(&jwt(json!({"exp": "soon"}))), "401 token_malformed");
    assert_eq!(sidecar.verdict(&jwt(json!({"exp": 1e300}))), "401 token_malformed");
    assert_eq!(sidecar.verdict(&jwt(json!({"exp": now() - 60}))), "401 token_expired");
}

#[test]
fn scopes_are_whole_words_in_a_string_or_a_list() {
    let usual = sidecar("");
    for scopes in [
        json!({"scope": "write read"}),
        json!({"scope": ["read"]}),
        json!({"scope": null, "scp": ["read"]}),
    ] {
        assert_eq!(usual.verdict(&jwt(scopes)), "200");
    }
    let refusal = usual.get("/notes").bearer(&jwt(json!({"scope": "readonly *"}))).send();
    assert_eq!(refusal.verdict(), "403 token_scope_insufficient");
    assert_contains(refusal.header("www-authenticate").unwrap(), "insufficient_scope");

    let by_role = sidecar("scope_claim = 'realm_access.roles'");
    assert_eq!(
        by_role.verdict(&jwt(json!({"scope": "", "realm_access": {"roles": ["read"]}}))),
        "200"
    );
    assert_eq!(by_role.verdict(&jwt(json!({}))), "403 token_scope_insufficient");
}

#[test]
fn the_audience_is_a_string_or_a_list() {
    let strict = sidecar("");
    let lenient = sidecar("allow_missing_audience = true");
    let tokens = [json!("api"), json!(["x", "api"]), json!("api2"), json!([])]
        .map(|aud| jwt(json!({"aud": aud})));
    let mismatch = "401 token_audience_mismatch";
    assert_eq!(
        tokens.each_ref().map(|token| strict.verdict(token)),
        ["200", "200", mismatch, mismatch]
    );
    assert_eq!(
        tokens.each_ref().map(|token| lenient.verdict(token)),
        ["200", "200", mismatch, "200"]
    );
}

#[test]
fn a_token_without_jti_is_revoked_by_its_text_and_an_rsa_key_by_its_file() {
    let rsa = &vectors("jwt")["keys"][3];
    let site = site("keys = ['key.pem']");
    site.write("key.pem", rsa["public_pem"].as_str().unwrap());
    let sidecar = site.start();
    let tokens = ["RS256", "PS256"].map(|name| rsa["tokens"][name].as_str().unwrap());
    sidecar.cli(&["revoke", tokens[0]]).ok();
    assert_eq!(tokens.map(|token| sidecar.verdict(token)), ["401 token_revoked", "200"]);

    site.write("key.jwk", rsa["jwk"].to_string());
    sidecar.cli(&["revoke", "--level", "issuer", "key.jwk"]).ok();
    assert_eq!(sidecar.verdict(tokens[1]), "401 token_issuer_revoked");
}

#[test]
fn body_pointers_admit_named_tools_and_nothing_that_hides_another() {
    let upstream = Server::ok();
    let route = "[[route]]\npath = '/mcp'\nany_scope = ['mcp:{body:/method}', 'mcp:{body:/method}:{body:/params/name}']";
    let sidecar = jwt_site(&upstream.url(), "", route).start();
    let token = jwt(json!({"scope": "mcp:initialize mcp:tools/list mcp:tools/call:search"}));
    let verdict = |body: &str| sidecar.request("POST", "/mcp").bearer(&token).body(body).verdict();
    let search = r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"search"}}"#;
    assert_eq!([verdict(r#"{"method":"tools/list"}"#), verdict(search)], ["200", "200"]);
    for body in [
        r#"{"method":"tools/call","params":{"name":"delete"}}"#,
        r#"{"method":"tools/call","params":{"name":["search","delete"]}}"#,
        r#"{"method":"tools/call","params":["delete"]}"#,
        r#"{"method":"tools/call:search","params":{"name":"delete"}}"#,
        r#"{"method":"prompts/get","params":{"name":"search"}}"#,
    ] {
        assert_eq!(verdict(body), "403 token_scope_insufficient", "{body}");
    }
    for body in [
        &format!("[{search}]"),
        &format!("{search}\n{search}"),
        r#"{"method":"tools/call","params":{"name":"search","name":"delete"}}"#,
        r#"{"method":"tools/call","params":{"name":"search","Name":"delete"}}"#,
        r#"{"method":"tools/list","METHOD":"tools/call","params":{"name":"delete"}}"#,
        r#"{"params":{"name":"search"}}"#,
    ] {
        assert_eq!(verdict(body), "400 bad_request", "{body}");
    }
    assert_eq!(upstream.seen().len(), 2);
}

/// An agentwrit issuer that trusts the key and `iss` of the usual test JWT.
fn broker() -> Sidecar {
    let issuer = jwt_issuer().replace("'jwt'", "'agentwrit'");
    let routes = "[[route]]\npath = '/notes'\nscope = []";
    Setup { issuer: &issuer, routes, ..Setup::default() }.start(&Server::ok())
}

#[test]
fn a_token_bound_to_a_key_is_refused_unless_its_issuer_allows_that() {
    let lenient = sidecar("allow_unproven_binding = true");
    for strict in [sidecar(""), broker()] {
        assert_eq!(strict.verdict(&jwt(json!({"scope": ["read"]}))), "200");
        for binding in [json!({"jkt": "a"}), json!({"x5t#S256": "a"}), json!({}), json!("a")] {
            let token = jwt(json!({"scope": ["read"], "cnf": binding, "jti": "bound"}));
            assert_eq!(strict.verdict(&token), "401 token_invalid");
            assert_eq!(lenient.verdict(&token), "200");
        }
        assert_eq!(strict.process.wait_for_log("(cnf)")["token_id"], "bound");
    }
    assert_contains(&lenient.site.run(&["check", "--strict"]).fails(1), "allow_unproven_binding");
}

#[test]
fn logout_tokens_events_and_proofs_are_not_access_tokens() {
    let logout = json!({"http://schemas.openid.net/event/backchannel-logout": {}});
    let security_event = json!({"urn:ietf:params:scim:event:create": {}});
    let refused = "401 token_invalid";
    for sidecar in [sidecar("allow_unproven_binding = true"), broker()] {
        for (typ, events, verdict) in [
            (json!("logout+jwt"), &Value::Null, refused),
            (json!("Application/Logout+JWT"), &Value::Null, refused),
            (json!("application/secevent+jwt; charset=utf-8"), &Value::Null, refused),
            (json!("DPoP+jwt"), &Value::Null, refused),
            (Value::Null, &logout, refused),
            (json!("JWT"), &security_event, refused),
            (json!("application/AT+JWT"), &security_event, "200"),
            (json!("JWT"), &json!({"concert": "admin"}), "200"),
            (Value::Null, &json!(["urn:concert:7"]), "200"),
        ] {
            let token =
                MEMBER.jwt(json!({"typ": typ}), json!({"scope": ["read"], "events": events}));
            assert_eq!(sidecar.verdict(&token), verdict, "{typ} {events}");
        }
    }
}
