//! A sidecar refuses work before it runs out of memory.

use std::process::Command;

use crate::support::*;

const MIB: u64 = 1 << 20;
const SMALL: &str = "workers = 1\nlimits.memory = '96MiB'\nlimits.headers = '1MiB'\n\
                     limits.header_timeout = '1h'";

#[test]
fn requests_are_refused_near_the_limit_and_those_under_way_finish() {
    let upstream = Puppet::new();
    let sidecar = Setup { top: SMALL, ..Setup::default() }.start(&upstream.server);
    let streams = Vec::from_iter((0..20).map(|_| upstream.event_stream(sidecar.get("/public"))));
    let large = sidecar.get("/public").header("X-Large", "x".repeat(200 << 10));
    let mut under_way = Vec::new();
    let refusal = loop {
        assert!(under_way.len() < 400, "nothing was refused");
        let mut client = large.open();
        let is_refused = wait_for("the request's fate", || {
            client.0.get_ref().set_nonblocking(true).unwrap();
            let has_reply = client.0.get_ref().peek(&mut [0]).is_ok();
            client.0.get_ref().set_nonblocking(false).unwrap();
            (has_reply || upstream.server.connections() > streams.len() + under_way.len())
                .then_some(has_reply)
        });
        if is_refused {
            break client.message().unwrap();
        }
        under_way.push((client, upstream.asked()));
    };
    assert_eq!(refusal.verdict(), "503 unavailable");
    assert_eq!(refusal.header("retry-after"), Some("1"));
    sidecar.process.wait_for_log("limits.memory is nearly reached");
    sidecar.revoke("token", "still possible");

    for (mut client, mut server) in under_way {
        server.send("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
        assert_eq!(client.message().unwrap().status(), 200);
    }
    sidecar.wait_for_verdict("nonsense", "401 token_malformed");
}

#[test]
fn connections_that_hold_memory_are_reset_and_a_quiet_stream_is_kept() {
    let upstream = Puppet::new();
    let sidecar = Setup { top: SMALL, ..Setup::default() }.start(&upstream.server);
    let (mut listener, mut events) = upstream.event_stream(sidecar.get("/public"));
    let (mut near, mut far) = upstream.websocket(sidecar.get("/public"));
    let unfinished = format!("GET / HTTP/1.1\r\nX-Large: {}", "x".repeat(900 << 10));
    let send = |_| {
        let mut client = Wire::connect(sidecar.address);
        _ = client.try_send(&unfinished);
        client
    };
    let mut clients: Vec<_> = (0..250).map(send).collect();
    assert!(clients[0].closes());
    sidecar.process.wait_for_log("reset connections to stay under limits.memory");
    assert!(!sidecar.metrics().contains("capgate_memory_resets_total 0"));

    events.send_chunk("data: 1");
    assert_eq!(listener.chunk().unwrap(), b"data: 1");
    near.send("ping");
    assert_eq!(far.bytes(4).unwrap(), b"ping");
    drop(clients);
    sidecar.wait_for_verdict("nonsense", "401 token_malformed");
}

#[test]
fn open_streams_do_not_keep_out_the_few_requests_that_are_still_taken() {
    let upstream = Puppet::new();
    let top = &SMALL.replace("96MiB", "1GiB");
    let sidecar = Setup { top, ..Setup::default() }.start(&upstream.server);
    let large = sidecar.get("/public").header("X-Large", "x".repeat(500 << 10));
    let _streams = Vec::from_iter((0..40).map(|_| upstream.event_stream(large.clone())));
    let used = sidecar.status()["memory_bytes"].as_u64().unwrap();
    sidecar.site.edit("1GiB", &format!("{}KiB", used * 100 / 82 / 1024));
    sidecar.process.wait_for_log("limits.memory is nearly reached");
    assert_eq!(sidecar.verdict("nonsense"), "401 token_malformed");
}

#[test]
fn the_limit_is_reported_and_reloaded() {
    let sidecar = Setup { top: SMALL, ..Setup::default() }.start(&Server::ok());
    assert_eq!(sidecar.process.wait_for_log("\"listening\"")["most_connections"], 1536);
    assert_contains(&sidecar.cli(&["status"]).ok(), "of 96.0 MiB");
    assert_contains(&sidecar.metrics(), &format!("capgate_memory_limit_bytes {}", 96 * MIB));
    sidecar.site.edit("96MiB", "off");
    wait_until("the reload", || sidecar.status()["memory_limit_bytes"].is_null());

    sidecar.site.edit("'off'", "'512'");
    assert_contains(&sidecar.site.run(&["check"]).fails(2), "at least \"32MiB\"");
}

#[test]
#[ignore = "needs Docker"]
fn a_containers_limit_is_found() {
    struct Removed(String);

    impl Drop for Removed {
        fn drop(&mut self) {
            _ = Command::new("docker").args(["rm", "--force", &self.0]).output();
            _ = Command::new("docker").args(["rmi", &self.0]).output();
        }
    }

    let site = Setup::default().site(&Server::ok().url());
    let name = Removed(format!("capgate-test-{}", std::process::id()));
    let empty_archive = "\0".repeat(1024);
    finish(site.command("docker").args(["import", "-", &name.0]), &empty_archive).ok();
    let mut docker = site.command("docker");
    docker.args(words("run --network host --memory 128m --workdir /site --name")).arg(&name.0);
    docker.arg(format!("--volume={}:/site", site.path("").display()));
    for shared in ["/usr", "/lib", "/lib64", BINARY] {
        docker.arg(format!("--volume={shared}:{shared}:ro"));
    }
    let sidecar = site.spawn(docker.args([&name.0, BINARY, "run"])).ready();
    let status = sidecar.status();
    assert_eq!(status["memory_limit_bytes"], 128 * MIB);
    assert_eq!(status["most_tracked_budgets"], 65_536);
}
