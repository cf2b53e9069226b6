//! An injected pod, run in a network namespace by the commands and variables of its manifest.

use crate::inject::{inject, pod};
use crate::support::*;

struct Cluster {
    manifest: Value,
    site: Site,
    app: Option<Process>,
    sidecar: Process,
    node: Host,
    pod: Host,
}

impl Cluster {
    /// Does the kubelet's part up to the app's start.
    fn start(manifest: &Value) -> Self {
        let [node, pod] = Host::pair();
        let manifest = inject(manifest);
        let site = Setup::default().site("http://127.0.0.1:1");
        site.write("gossip.secret", "s".repeat(32));
        let command = |container: &Value| {
            let mut command = pod.command(&site, BINARY);
            let line = container["command"].as_array().unwrap().iter().skip(1);
            command.args(line.map(|word| word.as_str().unwrap()));
            for variable in container["env"].as_array().into_iter().flatten() {
                let value =
                    variable["value"].as_str().unwrap_or(pod.ip).replace("$(POD_IP)", pod.ip);
                let value = value
                    .replace("$$", "$")
                    .replace("/etc/capgate/", "")
                    .replace("/var/lib/capgate", "state");
                command.env(variable["name"].as_str().unwrap(), value);
            }
            command
        };
        let (sidecar, before) =
            manifest["spec"]["initContainers"].as_array().unwrap().split_last().unwrap();
        // Twice, as when a pod's sandbox restarts.
        for step in before.iter().chain(before) {
            drop(finish(&mut command(step), "").ok());
        }
        let this = Self {
            sidecar: Process::spawn(&mut command(sidecar)),
            manifest: manifest.clone(),
            app: None,
            site,
            node,
            pod,
        };
        wait_until("the startup probe", || this.probe(&sidecar["startupProbe"]));
        this
    }

    fn spawn_app(&self, address: &str) -> Process {
        let leaf = Authority::new().issue();
        self.site.write("app.pem", leaf.certificate + &leaf.key);
        let script = repository("tests/clients/pod_app.py");
        Process::spawn(self.pod.command(&self.site, "python3").arg(script).arg(address))
    }

    fn start_app(&mut self, address: &str) {
        self.app.insert(self.spawn_app(address)).wait_for_log("serving");
    }

    /// The body and the status, as the node gets them.
    fn curl(&self, line: &str) -> String {
        let args = [words("-sg --max-time 20 --noproxy * -w ,%{http_code}"), words(line)].concat();
        self.node.run(&self.site, "curl", &args).stdout
    }

    fn probe(&self, probe: &Value) -> bool {
        let action = &probe["httpGet"];
        let reply = self.curl(&format!(
            "http://{}:{}{}",
            self.pod.ip,
            action["port"],
            action["path"].as_str().unwrap()
        ));
        assert!(!reply.contains(" at "), "the app's reply got out: {reply}");
        reply.ends_with(",200")
    }

    fn app_probes(&self) -> Vec<bool> {
        let containers = self.manifest["spec"]["containers"].as_array().unwrap().iter();
        let probes =
            containers.flat_map(|it| ["readinessProbe", "livenessProbe"].map(|name| &it[name]));
        probes.filter(|probe| probe.is_object()).map(|probe| self.probe(probe)).collect()
    }
}

fn probed(annotations: Value) -> Value {
    let http = json!({"port": "web", "path": "/moved?$x", "httpHeaders": [{"name": "X-Probe", "value": "mine"}]});
    let probe = |kind: &str, action: Value| json!({kind: action, "timeoutSeconds": 20});
    let mut pod = pod(json!({"metadata": {"annotations": annotations}}));
    pod["spec"]["containers"][0]["readinessProbe"] = probe("httpGet", http);
    pod["spec"]["containers"][0]["livenessProbe"] = probe("tcpSocket", json!({"port": 8080}));
    if annotations["capgate/mode"].is_null() {
        pod["spec"]["containers"].as_array_mut().unwrap().push(json!({
            "name": "other",
            "readinessProbe": probe("grpc", json!({"port": 9090, "service": "notes"})),
            "livenessProbe": probe("httpGet", json!({"port": 8443, "path": "healthz", "scheme": "HTTPS"})),
        }));
    }
    pod
}

#[test]
#[ignore = "needs root, iproute2, nftables, curl and Python with grpcio"]
fn probes_show_the_apps_real_health_and_open_nothing_else() {
    let mut cluster = Cluster::start(&probed(json!({})));
    assert_eq!(cluster.app_probes(), [false; 4]);
    cluster.start_app("::");
    assert_eq!(cluster.app_probes(), [true; 4]);
    cluster.app.as_ref().unwrap().wait_for_log("/healthz mine");
    cluster.site.write("sick", "");
    assert_eq!(cluster.app_probes(), [false, true, false, false]);
    for (target, status) in [
        ("8080/healthz", 401),
        ("14901/probes/app/readiness/../../notes", 404),
        ("14901/probes/app/startup", 404),
    ] {
        let reply = cluster.curl(&format!("--path-as-is http://{}:{target}", cluster.pod.ip));
        assert!(reply.ends_with(&format!(",{status}")), "{target}: {reply}");
    }
}

#[test]
#[ignore = "needs root, iproute2, nftables, curl and Python with grpcio"]
fn every_port_is_redirected_over_both_ip_versions_and_keeps_its_destination() {
    let mut cluster = Cluster::start(&probed(
        json!({"capgate/exclude-ports": "8443", "capgate/gossip-peers": "10.213.0.1:1", "capgate/require-peer": "false"}),
    ));
    cluster.start_app("::");
    cluster.pod.set("addr add 10.213.0.3/24 dev cable");
    let pod = &cluster.pod;
    let bearer = format!("--oauth2-bearer {}", token());
    for (ip, host) in [
        (pod.ip, pod.ip.to_owned()),
        (pod.ipv6, format!("[{}]", pod.ipv6)),
        ("10.213.0.3", "10.213.0.3".into()),
    ] {
        // Only the first is declared in the manifest.
        for port in [8080, 8081] {
            assert_contains(&cluster.curl(&format!("http://{host}:{port}/")), "token_missing");
            assert_eq!(
                cluster.curl(&format!("{bearer} http://{host}:{port}/")),
                format!("alice at {ip} {port},200")
            );
        }
    }
    assert_eq!(
        cluster.curl(&format!("-k https://{}:8443/", pod.ip)),
        format!("None at {} 8443,200", pod.ip)
    );
    cluster.site.write("frame", b"\0\0\0\0\0");
    let call = "--http2-prior-knowledge -H content-type:application/grpc -H te:trailers --data-binary @frame";
    assert_eq!(
        cluster
            .curl(&format!("{bearer} {call} http://{}:9090/grpc.health.v1.Health/Check", pod.ip)),
        "\0\0\0\0\x02\x08\x02,200"
    );

    // Neither the sidecar's own port nor another host's address leads anywhere.
    cluster.node.set(&format!("route add 10.99.0.1 via {}", pod.ip));
    for target in [format!("{}:14080", pod.ip), "10.99.0.1:8080".into()] {
        assert_contains(
            &cluster.curl(&format!("{bearer} http://{target}/")),
            "upstream_unreachable",
        );
    }
    wait_until("both to be logged", || {
        cluster.sidecar.log().matches("was not redirected").count() == 2
    });

    for (host, word) in [(&cluster.node, "outside"), (pod, "inside")] {
        host.run(&cluster.site, "bash", &["-c", &format!("echo {word} >/dev/udp/{}/8080", pod.ip)])
            .ok();
    }
    assert_eq!(cluster.app.as_ref().unwrap().wait_for_log("datagram"), "datagram inside");
}

#[test]
#[ignore = "needs root, iproute2, curl and Python with grpcio"]
fn without_privileges_the_app_binds_loopback_or_does_not_start() {
    let mut cluster = Cluster::start(&probed(json!({"capgate/mode": "loopback"})));
    cluster.spawn_app("0.0.0.0").wait_for_log("Address already in use");
    cluster.start_app("127.0.0.1");
    assert_contains(
        &cluster.curl(&format!("http://[{}]:8080/", cluster.pod.ipv6)),
        "token_missing",
    );
    let url = format!("http://{}:8080/", cluster.pod.ip);
    assert_contains(&cluster.curl(&url), "token_missing");
    assert_eq!(
        cluster.curl(&format!("--oauth2-bearer {} {url}", token())),
        "alice at 127.0.0.1 8080,200"
    );
    assert_eq!(cluster.app_probes(), [true; 2]);
    cluster.site.write("sick", "");
    assert_eq!(cluster.app_probes(), [false, true]);
}

#[test]
#[ignore = "needs root, iproute2, nftables, util-linux and Python"]
fn a_rollout_under_load_fails_no_request_and_admits_no_revoked_token() {
    let site = Site::empty();
    let script = repository("tests/clients/rollout.py");
    drop(finish(site.command("python3").arg(script).arg(BINARY), "").ok());
}
