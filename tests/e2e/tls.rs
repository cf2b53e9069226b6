//! TLS towards clients and towards the upstream. One sidecar is the other's client.

use crate::support::*;

fn write_identity(site: &Site, name: &str, authority: &Authority) {
    let leaf = authority.issue();
    site.write(&format!("{name}.crt"), leaf.certificate);
    site.write(&format!("{name}.key"), leaf.key);
    site.write(&format!("{name}-ca.crt"), authority.pem());
}

pub fn serving_tls(upstream: &str, authority: &Authority, more: &str) -> Site {
    let routes = format!("[tls]\ncert_file = 'server.crt'\nkey_file = 'server.key'\n{more}");
    let site = Setup { routes: &routes, ..Setup::default() }.site(upstream);
    write_identity(&site, "server", authority);
    site
}

/// A sidecar that passes everything on to `url`, trusting `authority`.
fn client_of(url: &str, authority: &Authority, more: &str) -> Site {
    let site = Site::serving(
        url,
        &format!(
            "forward_token = true\n[[route]]\npath = '/{{*all}}'\npublic = true\n[upstream_tls]\nca_file = 'ca.crt'\n{more}"
        ),
    );
    site.write("ca.crt", authority.pem());
    site
}

#[test]
fn both_versions_of_http_pass_over_tls_with_a_private_authority() {
    let authority = Authority::new();
    let upstream = Server::ok();
    let server = serving_tls(&upstream.url(), &authority, "");
    server.edit("upstream =", "via = true\nupstream =");
    let server = server.start();
    for (scheme, content_type, version) in [
        ("https", "text/plain", "1.1"),
        ("https", "application/grpc", "2"),
        ("h2", "text/plain", "2"),
    ] {
        let client =
            client_of(&format!("{scheme}://localhost:{}", server.address.port()), &authority, "")
                .start();
        assert_eq!(
            client.get("/notes").token(&token()).header("Content-Type", content_type).send().text(),
            "ok"
        );
        let seen = upstream.last();
        assert_eq!(
            (seen.header("x-forwarded-proto"), seen.header("via")),
            (Some("https"), Some(&*format!("{version} capgate")))
        );
    }
    let url = format!("https://{}", server.address);
    for site in [
        client_of(&url, &Authority::new(), ""),
        client_of(&url, &authority, "server_name = 'other.test'"),
    ] {
        let client = site.start();
        assert_eq!(client.get("/public").verdict(), "502 upstream_unreachable");
        client.process.wait_for_log("certificate");
    }
    assert!(server.get("/public").try_send().is_none());
}

#[test]
fn a_client_certificate_can_be_demanded() {
    let authority = Authority::new();
    let clients = Authority::new();
    let server = serving_tls(&Server::ok().url(), &authority, "client_ca_file = 'clients.crt'");
    server.write("clients.crt", clients.pem());
    let server = server.start();
    let identity = "cert_file = 'client.crt'\nkey_file = 'client.key'";
    for (settings, issued_by, status) in
        [(identity, &clients, 200), (identity, &authority, 502), ("", &clients, 502)]
    {
        let site = client_of(&format!("https://{}", server.address), &authority, settings);
        write_identity(&site, "client", issued_by);
        assert_eq!(site.start().get("/public").send().status(), status);
    }
}

#[test]
fn a_renewed_certificate_is_served_without_a_restart_and_a_mismatched_one_is_not() {
    let old = Authority::new();
    let new = Authority::new();
    let server = serving_tls(&Server::ok().url(), &old, "").start();
    let trusting =
        |authority| client_of(&format!("https://{}", server.address), authority, "").start();
    server.site.write("server.crt", new.issue().certificate);
    assert_contains(
        server.process.wait_for_log("is ignored")["error"].as_str().unwrap(),
        "the key is not that of",
    );
    assert_eq!(trusting(&old).get("/public").verdict(), "200");

    write_identity(&server.site, "server", &new);
    let client = trusting(&new);
    wait_until("the new certificate", || client.get("/public").verdict() == "200");
}
