//! Clients and servers that others wrote.

use crate::support::*;
use crate::tls::serving_tls;

#[test]
#[ignore = "needs curl and nghttp"]
fn curl_and_nghttp_speak_every_version_with_and_without_tls() {
    let authority = Authority::new();
    let upstream = Server::ok();
    let plain = Setup::default().start(&upstream);
    let secure = serving_tls(&upstream.url(), &authority, "").start();
    let http = format!("http://{}/file", plain.address);
    let https = format!("https://{}/file", secure.address);
    let site = &secure.site;
    let header = format!("x-hearthnet-token: {}", token());
    let upload = vec![b'x'; 3 << 20];
    site.write("upload", &upload);
    let run = |program, options: &str, url: &str| {
        let output =
            finish(site.command(program).args(words(options)).args(["-H", &header, url]), "").ok();
        assert_eq!(upstream.last().body, upload, "{program} {options} {url}");
        output
    };
    for (option, url, version) in [
        ("--http1.0", &http, "1"),
        ("--http1.1", &http, "1.1"),
        ("--http2", &http, "1.1"),
        ("--http2-prior-knowledge", &http, "2"),
        ("--http1.0", &https, "1"),
        ("--http1.1", &https, "1.1"),
        ("--http2", &https, "2"),
    ] {
        let options = format!(
            "{option} -sS --noproxy * --cacert server-ca.crt -T upload -w /%{{http_version}}"
        );
        assert_eq!(run("curl", &options, url), format!("ok/{version}"));
    }
    for url in [&http, &https] {
        assert_eq!(run("nghttp", "--no-verify-peer --data upload", url), "ok");
    }
}

/// Runs a script's server behind a sidecar, and its client until it prints `waiting`. Then revokes
/// the client's token, and returns all that the client prints.
fn revoked_while_open(script: &str, scheme: &str, waiting: &str) -> String {
    let site = Site::empty();
    let script = repository(&format!("tests/clients/{script}"));
    let server = Process::spawn(site.command("python3").arg(&script).arg("serve"));
    let sidecar = Setup::default()
        .site(&format!("{scheme}://127.0.0.1:{}", server.wait_for_log("port")["port"]))
        .start();
    let mut client = Process::spawn(site.command("python3").arg(&script).args([
        "call",
        &sidecar.address.to_string(),
        &token_with_id("t"),
    ]));
    client.wait_for_log(waiting);
    sidecar.revoke("token", "t");
    server.wait_for_log("stream over");
    assert_eq!(client.exit_code(), Some(0));
    wait_for("the client's last line", || {
        Some(client.log()).filter(|log| !log.trim_end().ends_with(waiting))
    })
}

#[test]
#[ignore = "needs python3 with grpcio"]
fn grpc_calls_streams_errors_and_refusals() {
    assert_eq!(
        revoked_while_open("grpc_peer.py", "h2c", "chat b'two'").lines().collect::<Vec<_>>(),
        [
            "anonymous UNAUTHENTICATED 0 token_missing: send a token in X-HearthNet-Token or Authorization: Bearer",
            "who b'alice'",
            "fail FAILED_PRECONDITION 20480 not now",
            "chat b'one'",
            "chat b'two'",
            "idle UNAUTHENTICATED 0 token_revoked: the token has been revoked",
        ]
    );
}

#[test]
#[ignore = "needs python3 with websockets"]
fn a_websocket_echoes_until_its_token_is_revoked() {
    assert_eq!(
        revoked_while_open("websocket_peer.py", "http", "echoed 300000"),
        "echoed 300000\nclosed\n"
    );
}
