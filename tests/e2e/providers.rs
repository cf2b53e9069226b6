//! Each configuration in docs/providers.md, against keys and tokens in that provider's shape.

use std::io::Write;

use crate::support::*;

/// Serves a discovery document for `issuer`, and `keys` at every other path.
fn publishing(issuer: &'static str, keys: Value) -> Server {
    Server::answering(move |request| {
        let discovery = json!({"issuer": issuer, "jwks_uri": format!("http://{}/keys", request.header("host")?)});
        Some(json_reply(
            200,
            if request.target().contains("openid-configuration") { &discovery } else { &keys },
        ))
    })
}

fn jwks(more: Value) -> Value {
    json!({"keys": [rsa_jwk(more)]})
}

/// The page's configuration, with `server` in the place of the provider's.
fn documented(provider: &str, server: &Server) -> Site {
    let page = std::fs::read_to_string(repository("docs/providers.md")).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with(provider)).unwrap();
    let block = section.split_once("```toml\n").unwrap().1.split("```").next().unwrap();
    let local = |line: &str| match line.split(' ').next().unwrap() {
        "discovery_url" => {
            format!("discovery_url = '{}/.well-known/openid-configuration'", server.url())
        }
        name @ ("jwks_url" | "introspection_url") => format!("{name} = '{}/'", server.url()),
        "ca_file" => "ca_file = 'ca.crt'".into(),
        "jwks_token_file" => "jwks_token_file = 'token'".into(),
        _ => line.to_owned(),
    };
    Site::serving(&Server::ok().url(), &block.lines().map(local).collect::<Vec<_>>().join("\n"))
}

/// `usual` must pass, and each change to it must get its status.
#[track_caller]
fn assert_statuses(site: &Site, header: Value, usual: Value, changes: &[(Value, u16)]) {
    let sidecar = site.start();
    for (changes, status) in [(json!({}), 200)].iter().chain(changes) {
        let token = rsa_jwt(header.clone(), &merged(usual.clone(), changes));
        let reply = sidecar.get("/notes").bearer(&token).send();
        assert_eq!(reply.status(), *status, "{changes}: {}", reply.text());
    }
}

#[test]
fn keycloak() {
    let iss = "https://id.example/realms/main";
    let keys = json!({"keys": [rsa_jwk(json!({"kid": "e", "use": "enc", "alg": "RSA-OAEP"})), rsa_jwk(json!({"use": "sig", "alg": "RS256"}))]});
    let roles = |role| json!({"notes-api": {"roles": [role]}});
    assert_statuses(
        &documented("Keycloak", &publishing(iss, keys)),
        json!({"typ": "JWT"}),
        json!({"iss": iss, "typ": "Bearer", "aud": ["notes-api", "account"], "sub": "u", "sid": "s", "scope": "openid", "resource_access": roles("notes:read")}),
        &[
            (json!({"typ": "ID"}), 401),
            (json!({"aud": "account"}), 401),
            (json!({"resource_access": roles("other")}), 403),
        ],
    );
}

#[test]
fn entra() {
    let template = "https://login.microsoftonline.com/{tenantid}/v2.0";
    let ours = "11111111-1111-1111-1111-111111111111";
    let second = "22222222-2222-2222-2222-222222222222";
    let of = |tenant: &str| json!({"iss": template.replace("{tenantid}", tenant), "tid": tenant});
    let usual = merged(
        of(ours),
        &json!({"aud": "00001111-aaaa-2222-bbbb-3333cccc4444", "sub": "u", "scp": "Notes.Read x", "uti": "1"}),
    );
    let header = json!({"typ": "JWT", "x5t": "k1"});
    assert_statuses(
        &documented(
            "Microsoft Entra",
            &publishing(template, jwks(json!({"use": "sig", "issuer": template}))),
        ),
        header.clone(),
        usual.clone(),
        &[
            (json!({"scp": null, "roles": ["Notes.Read"]}), 200),
            (json!({"iss": format!("https://sts.windows.net/{ours}/"), "aud": "api://notes"}), 200),
            (of(second), 200),
            (of("33333333-3333-3333-3333-333333333333"), 401),
            (json!({"tid": second}), 401),
            (json!({"tid": null}), 401),
            (json!({"scp": "Other"}), 403),
        ],
    );
    let for_one_tenant = publishing(template, jwks(json!({"issuer": of(ours)["iss"]})));
    assert_statuses(
        &documented("Microsoft Entra", &for_one_tenant),
        header,
        usual,
        &[(of(second), 401)],
    );
}

#[test]
fn okta() {
    let iss = "https://example.okta.com/oauth2/default";
    assert_statuses(
        &documented("Okta", &publishing(iss, jwks(json!({"use": "sig", "alg": "RS256"})))),
        json!({}),
        json!({"ver": 1, "jti": "AT.0m", "iss": iss, "aud": "api://notes", "sub": "ana@example.org", "cid": "c", "uid": "00u", "scp": ["openid", "notes:read"]}),
        &[(json!({"scp": ["openid"]}), 403), (json!({"aud": "c"}), 401)],
    );
}

#[test]
fn auth0() {
    let iss = "https://example.auth0.com/";
    assert_statuses(
        &documented("Auth0", &publishing(iss, jwks(json!({"x5c": ["AA"], "x5t": "a"})))),
        json!({"typ": "at+jwt"}),
        json!({"iss": iss, "sub": "auth0|1", "aud": ["https://notes.example", "https://example.auth0.com/userinfo"], "scope": "openid", "permissions": ["notes:read"]}),
        &[
            (json!({"permissions": null, "scope": "notes:read"}), 200),
            (json!({"permissions": []}), 403),
        ],
    );
}

#[test]
fn cognito() {
    let iss = "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_POOL";
    assert_statuses(
        &documented("Amazon Cognito", &publishing(iss, jwks(json!({"kid": "k1="})))),
        json!({"kid": "k1="}),
        json!({"iss": iss, "sub": "u", "client_id": "APP_CLIENT_ID", "token_use": "access", "scope": "notes/read", "cognito:groups": ["staff"]}),
        &[
            (json!({"iss": iss.replace("//", "//issuer-")}), 200),
            (json!({"client_id": "another"}), 401),
            (json!({"client_id": "another", "aud": "APP_CLIENT_ID"}), 401),
            (json!({"token_use": "id"}), 401),
            (json!({"cognito:groups": []}), 403),
        ],
    );
}

#[test]
fn google() {
    let usual = json!({"iss": "https://accounts.google.com", "aud": "CLIENT_ID.apps.googleusercontent.com", "sub": "1", "hd": "example.org", "email_verified": true});
    let changes = [
        (json!({"iss": "accounts.google.com"}), 200),
        (json!({"hd": null}), 401),
        (json!({"email_verified": false}), 401),
    ];
    let server = publishing("https://accounts.google.com", jwks(json!({})));
    assert_statuses(&documented("Google", &server), json!({"typ": "JWT"}), usual, &changes);

    let usual =
        json!({"iss": "https://securetoken.google.com/PROJECT", "aud": "PROJECT", "sub": "u"});
    let server = publishing("", json!({"k1": rsa_certificate()}));
    assert_statuses(
        &documented("Firebase", &server),
        json!({"typ": "JWT"}),
        usual,
        &[(json!({"aud": "other"}), 401)],
    );
}

#[test]
fn zitadel() {
    let provider = Introspection::start();
    let site = documented("ZITADEL", &provider.server);
    site.edit("API_CLIENT_ID", "gate");
    site.write("zitadel.secret", CLIENT_SECRET);
    let sidecar = site.start();
    let encrypted = format!("{}.a.b.c.d", base64url(r#"{"alg":"A256GCMKW","enc":"A256GCM"}"#));
    for (token, role, verdict) in [
        ("VjVxyCZmRmWYqd3_F5db9", "notes:read", "200"),
        (&encrypted, "other", "403 token_scope_insufficient"),
    ] {
        let roles = json!({role: {"1": "org.example"}});
        provider.issue(token, json!({"iss": "https://example.zitadel.cloud", "aud": ["c", "PROJECT_ID"], "token_type": "Bearer", "scope": "openid", "urn:zitadel:iam:org:project:roles": roles}));
        assert_eq!(sidecar.verdict(token), verdict);
    }
}

#[test]
fn github_actions() {
    let iss = "https://token.actions.githubusercontent.com";
    assert_statuses(
        &documented("GitHub Actions", &publishing(iss, jwks(json!({"x5c": ["AA"]})))),
        json!({"typ": "JWT", "x5t": "a"}),
        json!({"iss": iss, "aud": "https://notes.example", "sub": "repo:acme/shop:environment:production", "repository": "acme/shop", "repository_owner_id": "65", "environment": "production", "ref": "refs/tags/v1"}),
        &[
            (json!({"environment": "staging"}), 403),
            (json!({"ref": "refs/heads/main"}), 403),
            (json!({"repository_owner_id": "66"}), 401),
        ],
    );
}

#[test]
fn kubernetes() {
    let iss = "https://kubernetes.default.svc.cluster.local";
    let is_signed_in =
        |request: &Message| request.header("authorization") == Some("Bearer own-token");
    let keys = Server::answering(move |request| {
        let is_acceptable = request.header("accept")?.contains("application/jwk-set+json");
        let status = if !is_signed_in(request) {
            403
        } else if is_acceptable {
            200
        } else {
            406
        };
        Some(json_reply(status, &jwks(json!({}))))
    });
    let authority = Authority::new();
    let discovery = json!({"issuer": iss, "jwks_uri": authority.front(keys.address)});
    let api = Server::answering(move |it| {
        Some(json_reply(if is_signed_in(it) { 200 } else { 403 }, &discovery))
    });
    let site = documented("Kubernetes", &api);
    site.write("token", "own-token\n");
    site.write("ca.crt", authority.pem());
    let account =
        |namespace| json!({"namespace": namespace, "serviceaccount": {"name": "web", "uid": "u"}});
    assert_statuses(
        &site,
        json!({}),
        json!({"iss": iss, "aud": ["notes-api"], "sub": "system:serviceaccount:shop:web", "kubernetes.io": account("shop")}),
        &[(json!({"kubernetes.io": account("other")}), 403), (json!({"aud": [iss]}), 401)],
    );
}

#[test]
fn spiffe() {
    let bundle = json!({"spiffe_sequence": 1, "keys": [rsa_jwk(json!({"use": "jwt-svid"})), merged(STRANGER.jwk("x"), &json!({"use": "x509-svid"}))]});
    let site = documented("SPIFFE", &publishing("", bundle));
    let usual = json!({"sub": "spiffe://example.org/shop/web", "aud": ["notes-api"]});
    let changes = [
        (json!({"sub": "spiffe://example.org/other"}), 403),
        (json!({"sub": "spiffe://example.com/shop/web"}), 401),
        (json!({"iss": "someone"}), 401),
    ];
    assert_statuses(&site, json!({"typ": "JOSE"}), usual.clone(), &changes);
    let by_x509_key = STRANGER.jwt(json!({"kid": "x"}), merged(usual, &json!({"iss": null})));
    assert_eq!(site.explain(&by_x509_key, &["--path", "/notes"])["allow"], false);
}

fn fetching_from(url: &str, more: &str) -> Site {
    let issuer = format!(
        "[[issuer]]\nname = 'a'\nformat = 'jwt'\niss = '{ISS}'\naudience = 'api'\njwks_url = '{url}'\n{more}"
    );
    Site::serving(&Server::ok().url(), &format!("{issuer}\n[[route]]\npath = '/notes'\nscope = []"))
}

fn redirecting_to(url: String) -> Server {
    Server::answering(move |request| {
        let to = if request.target() == "/" { "/moved" } else { &url };
        Some(format!("HTTP/1.1 302 Found\r\nLocation: {to}\r\nContent-Length: 0\r\n\r\n"))
    })
}

fn usual_token() -> String {
    rsa_jwt(json!({}), &json!({"iss": ISS, "aud": "api"}))
}

#[test]
fn keys_are_followed_through_redirects_and_gzip_and_the_credential_stays_behind() {
    let (seen, authorizations) = std::sync::mpsc::channel();
    let keys = Server::raw(move |mut wire| {
        seen.send(wire.message().unwrap().header("authorization").map(str::to_owned)).unwrap();
        let mut body = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        body.write_all(jwks(json!({})).to_string().as_bytes()).unwrap();
        wire.send("HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nConnection: close\r\n\r\n")
            .send(body.finish().unwrap());
    });
    let first = redirecting_to(keys.url());
    let site = fetching_from(&first.url(), "jwks_token_file = 'token'");
    site.write("token", "own-token");
    assert_eq!(site.start().verdict(&usual_token()), "200");
    assert_eq!(
        (first.last().target(), first.last().header("authorization")),
        ("/moved", Some("Bearer own-token"))
    );
    assert_eq!(authorizations.recv().unwrap(), None);
}

#[test]
fn a_redirect_from_https_to_http_is_not_followed() {
    let keys = publishing("", jwks(json!({})));
    let authority = Authority::new();
    let site =
        fetching_from(&authority.front(redirecting_to(keys.url()).address), "ca_file = 'ca.crt'");
    site.write("ca.crt", authority.pem());
    let sidecar = site.start();
    sidecar.process.wait_for_log("from https to http");
    assert_eq!(
        (sidecar.verdict(&usual_token()), keys.connections()),
        ("503 unavailable".into(), 0)
    );
}

#[test]
fn keys_are_fetched_through_https_proxy_or_directly_if_that_refuses() {
    let authority = Authority::new();
    let url = authority.front(publishing("", jwks(json!({}))).address);
    let address = format!("127.0.0.1:{}", url.rsplit(':').next().unwrap());
    let tunnel = Server::raw(move |mut client| {
        assert!(client.head().is_some());
        client.send("HTTP/1.1 200 OK\r\n\r\n");
        let mut near = client.0.into_inner();
        let mut far = std::net::TcpStream::connect(&address).unwrap();
        let (mut near_reader, mut far_writer) =
            (near.try_clone().unwrap(), far.try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut near_reader, &mut far_writer));
        _ = std::io::copy(&mut far, &mut near);
    });
    let closed = DeadPort::new();
    let only_by_proxy = closed.url().replace("http://127.0.0.1", "https://localhost");
    for (url, proxy) in [(only_by_proxy, tunnel.url()), (url, closed.url())] {
        let site = fetching_from(&url, "ca_file = 'ca.crt'");
        site.write("ca.crt", authority.pem());
        let mut command = site.command(BINARY);
        command.arg("run").env("HTTPS_PROXY", proxy).env_remove("NO_PROXY").env_remove("no_proxy");
        assert_eq!(site.spawn(&mut command).ready().verdict(&usual_token()), "200", "{url}");
    }
}
