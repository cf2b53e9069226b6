//! Tokens that are bound to a key by DPoP (RFC 9449), or to a client certificate (RFC 8705).

use sha2::{Digest, Sha256};

use crate::support::*;

const PUBLIC_URL: &str = "public_url = 'https://api.example'";
const ROUTE: &str = "[[route]]\npath = '/{*rest}'\nscope = 'read'";
const HOLDER: Key = OTHER_MEMBER;

fn bound() -> String {
    let jwk = json!({"crv": "Ed25519", "kty": "OKP", "x": HOLDER.jwk("")["x"]});
    jwt(json!({"cnf": {"jkt": base64url(Sha256::digest(jwk.to_string()))}}))
}

fn proof(key: Key, token: &str, header: Value, changes: Value) -> String {
    let header = merged(json!({"typ": "dpop+jwt", "alg": "EdDSA", "jwk": key.jwk("a")}), &header);
    let ath = base64url(Sha256::digest(token));
    let claims = json!({"jti": fresh_id(), "htm": "GET", "htu": "https://api.example/a~b", "iat": now(), "ath": ath});
    key.jws(&header.to_string(), &merged(claims, &changes).to_string())
}

fn with_proof(sidecar: &Sidecar, token: &str, proof: &str) -> Request {
    sidecar.get("/a~b?q=1").header("Authorization", format!("DPoP {token}")).header("DPoP", proof)
}

#[test]
fn a_dpop_proof_must_be_for_this_request_token_and_key() {
    let upstream = Server::ok();
    let sidecar = jwt_site(&upstream.url(), PUBLIC_URL, ROUTE).start();
    let token = bound();
    let none = || json!({});
    for htu in ["https://api.example/a~b", "HTTPS://API.example:443/a%7eb?x#y"] {
        let proof = proof(HOLDER, &token, none(), json!({"htu": htu}));
        assert_eq!(with_proof(&sidecar, &token, &proof).verdict(), "200");
        assert_eq!(
            [upstream.last().header("dpop"), upstream.last().header("authorization")],
            [None; 2]
        );
    }
    for (key, header, changes) in [
        (STRANGER, none(), none()),
        (STRANGER, json!({"jwk": HOLDER.jwk("a")}), none()),
        (HOLDER, json!({"typ": "JWT"}), none()),
        (HOLDER, json!({"jwk": {"d": "AA"}}), none()),
        (HOLDER, json!({"alg": "HS256"}), none()),
        (HOLDER, none(), json!({"htm": "POST"})),
        (HOLDER, none(), json!({"htu": "https://api.example/other"})),
        (HOLDER, none(), json!({"htu": "http://api.example/a~b"})),
        (HOLDER, none(), json!({"htu": "https://app.test/a~b"})),
        (HOLDER, none(), json!({"iat": now() - 120})),
        (HOLDER, none(), json!({"iat": now() + 120})),
        (HOLDER, none(), json!({"ath": base64url(Sha256::digest(bound()))})),
        (HOLDER, none(), json!({"ath": null})),
        (HOLDER, none(), json!({"jti": null})),
    ] {
        let reply =
            with_proof(&sidecar, &token, &proof(key, &token, header.clone(), changes.clone()))
                .send();
        assert_eq!(reply.verdict(), "401 invalid_signature", "{header} {changes}");
        assert_contains(
            reply.header("www-authenticate").unwrap(),
            r#"DPoP realm="capgate", error="invalid_dpop_proof""#,
        );
    }
    let good = proof(HOLDER, &token, none(), none());
    let plain = jwt(none());
    for request in [
        sidecar.get("/a~b").bearer(&token).header("DPoP", &good),
        sidecar.get("/a~b").token(&token),
        with_proof(&sidecar, &token, &good).header("DPoP", &good),
        with_proof(&sidecar, &plain, &proof(HOLDER, &plain, none(), none())),
    ] {
        assert_eq!(request.send().status(), 401);
    }
    assert_eq!(upstream.seen().len(), 2);
}

#[test]
fn a_proof_is_good_once_also_across_a_crash() {
    let sidecar = jwt_site(&Server::ok().url(), PUBLIC_URL, ROUTE).start();
    let token = bound();
    let proof = proof(HOLDER, &token, json!({}), json!({}));
    assert_eq!(
        at_once(8, |_| with_proof(&sidecar, &token, &proof).passes(2)).iter().sum::<usize>(),
        1
    );
    let sidecar = sidecar.crash().start();
    assert_contains(&with_proof(&sidecar, &token, &proof).send().text(), "has been used");
}

#[test]
#[ignore = "needs redis-server"]
fn a_proof_is_good_once_across_replicas() {
    let mut redis = Redis::new();
    redis.start("");
    let rest = format!("{ROUTE}\n[budgets]\n{}", redis.url());
    let replicas = [(); 3].map(|()| jwt_site(&Server::ok().url(), PUBLIC_URL, &rest).start());
    let token = bound();
    let proof = proof(HOLDER, &token, json!({}), json!({}));
    assert_eq!(
        at_once(9, |n| with_proof(&replicas[n % 3], &token, &proof).passes(2))
            .iter()
            .sum::<usize>(),
        1
    );
}

#[test]
fn without_public_url_no_proof_counts_and_require_binding_refuses_plain_tokens() {
    let sidecar =
        jwt_site(&Server::ok().url(), "", &format!("require_binding = true\n{ROUTE}")).start();
    let token = bound();
    let proof = proof(HOLDER, &token, json!({}), json!({"htu": "http://app.test/a~b"}));
    assert_eq!(with_proof(&sidecar, &token, &proof).verdict(), "401 token_invalid");
    sidecar.process.wait_for_log("`public_url` is not set");
    assert_eq!(sidecar.verdict(&jwt(json!({}))), "401 token_invalid");
}

#[test]
fn the_example_request_of_rfc_9449_is_admitted() {
    let example = vectors("bound_tokens")["rfc9449"].take();
    let token = example["token"].as_str().unwrap();
    let provider = Introspection::start();
    provider.issue(token, json!({"token_type": "DPoP", "cnf": {"jkt": example["jkt"]}}));
    let rest = provider.issuer("op") + ROUTE;
    let site = jwt_site("http://127.0.0.1:1", "public_url = 'https://resource.example.org'", &rest);
    site.write("client.secret", CLIENT_SECRET);
    let proof = format!("DPoP: {}", example["proof"].as_str().unwrap());
    let at = example["iat"].to_string();
    let reason =
        |path| site.explain(token, &["--path", path, "-H", &proof, "--at", &at])["reason"].take();
    assert_eq!(
        [reason("/protectedresource"), reason("/other")],
        [Value::Null, json!("invalid_signature")]
    );
}

#[test]
#[ignore = "needs curl"]
fn a_token_bound_to_a_certificate_passes_only_with_that_certificate() {
    let tls = "[tls]\ncert_file = 'tls.crt'\nkey_file = 'tls.key'\nclient_certificate = 'optional'";
    let site = jwt_site(&Server::ok().url(), "", &format!("{ROUTE}\n{tls}"));
    let [server, holder, thief] =
        [(); 3].map(|()| rcgen::generate_simple_self_signed(["localhost".into()]).unwrap());
    for (name, pair) in [("tls", &server), ("holder", &holder), ("thief", &thief)] {
        site.write(&format!("{name}.crt"), pair.cert.pem());
        site.write(&format!("{name}.key"), pair.signing_key.serialize_pem());
    }
    let sidecar = site.start();
    let status = |token: &str, more: &str| {
        let port = sidecar.address.port();
        let line = format!(
            "-s --noproxy * -o reply -w %{{http_code}} --cacert tls.crt --oauth2-bearer {token} {more} \
             --resolve localhost:{port}:127.0.0.1 https://localhost:{port}/"
        );
        finish(site.command("curl").args(words(&line)), "").ok()
    };
    let token = jwt(json!({"cnf": {"x5t#S256": base64url(Sha256::digest(holder.cert.der()))}}));
    for protocol in ["--http1.1 --tls-max 1.2", "--http2"] {
        assert_eq!(
            status(&token, &format!("{protocol} --cert holder.crt --key holder.key")),
            "200"
        );
        assert_eq!(status(&token, &format!("{protocol} --cert thief.crt --key thief.key")), "401");
        assert_eq!([status(&token, protocol), status(&jwt(json!({})), protocol)], ["401", "200"]);
    }
}
