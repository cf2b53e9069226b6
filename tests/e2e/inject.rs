//! `capgate inject`, and the files under deploy/, against the tools that can judge them here.

use crate::support::*;

pub fn pod(changes: Value) -> Value {
    let app =
        json!({"name": "app", "image": "app:1", "ports": [{"name": "web", "containerPort": 8080}]});
    let usual = json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "p"}, "spec": {"containers": [app]}});
    merged(usual, &changes)
}

fn try_inject(text: &str) -> Output {
    finish(Site::empty().command(BINARY).args(["inject", "-f", "-"]), text)
}

#[track_caller]
pub fn inject(object: &Value) -> Value {
    try_inject(&object.to_string()).json()
}

fn annotated(annotations: Value) -> Value {
    pod(json!({"metadata": {"annotations": annotations}}))
}

fn names(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|item| item["name"].as_str().unwrap()).collect()
}

fn sample() -> String {
    std::fs::read_to_string(repository("tests/manifests/app.yaml")).unwrap()
}

/// A folder as the sidecar's container sees it, and an injected pod that has this seed.
pub fn sidecar_site(seed: &str, annotations: Value) -> (Site, Value) {
    let settings = "[gossip]\njoin_timeout = '50ms'";
    let site = Setup { routes: settings, ..Setup::default() }.site("http://127.0.0.1:1");
    site.write("gossip.secret", "x".repeat(32));
    (site, inject(&annotated(merged(json!({"capgate/gossip-peers": seed}), &annotations))))
}

/// Runs the sidecar with the pod's gossip settings, on loopback and on this gossip port.
pub fn start_as_in_pod(site: &Site, binary: &str, pod: &Value, port: u16) -> Sidecar {
    let mut command = site.command(binary);
    for variable in pod["spec"]["initContainers"][1]["env"].as_array().unwrap() {
        let name = variable["name"].as_str().unwrap();
        if name.contains("GOSSIP") || name.contains("PEER") {
            let value = variable["value"].as_str().unwrap().replace("$(POD_IP)", "127.0.0.1");
            command.env(name, value.replace(":7946", &format!(":{port}")));
        }
    }
    site.spawn(command.arg("run"))
}

#[test]
fn the_first_pod_turns_ready_and_a_later_one_waits_for_a_peer() {
    let ports = Ports::reserve();
    let seed = format!("127.0.0.1:{}", ports.nth(0));
    let start = |index, annotations| {
        let (site, pod) = sidecar_site(&seed, annotations);
        start_as_in_pod(&site, BINARY, &pod, ports.nth(index))
    };
    start(0, json!({})).ready();
    start(1, json!({"capgate/require-peer": "false"})).ready();

    let later = start(2, json!({}));
    later.process.wait_for_log("staying unready because of require_peer");
    assert!(!later.is_ready());
    let _first = start(0, json!({}));
    later.ready();
}

#[test]
fn a_pod_that_the_release_injected_still_runs_and_can_be_injected_again() {
    let text = std::fs::read_to_string(repository("tests/released/pod.json")).unwrap();
    let released: Value = serde_json::from_str(&text).unwrap();
    let ports = Ports::reserve();
    let (site, _) = sidecar_site("unused:1", json!({}));
    start_as_in_pod(&site, BINARY, &released, ports.nth(0)).ready();

    let original = pod(json!({
        "metadata": released["metadata"],
        "spec": {"containers": released["spec"]["containers"]},
    }));
    assert_eq!(inject(&released), inject(&original));
}

#[test]
fn a_job_can_finish_and_other_sidecars_and_unknown_fields_survive() {
    let theirs =
        json!({"name": "mesh", "image": "mesh:1", "restartPolicy": "Always", "novelty": [1, null]});
    let template = pod(
        json!({"kind": null, "spec": {"initContainers": [theirs], "restartPolicy": "Never", "futureField": {"a": "b"}}}),
    );
    let job = json!({"apiVersion": "batch/v1", "kind": "Job", "spec": {"template": template}});
    let injected = inject(&job);
    let spec = &injected["spec"]["template"]["spec"];
    assert_eq!(names(&spec["initContainers"]), ["capgate-intercept", "capgate", "mesh"]);
    assert_eq!(spec["initContainers"][1]["restartPolicy"], "Always");
    assert_eq!(spec["initContainers"][1]["startupProbe"]["httpGet"]["path"], "/startupz");
    assert_eq!((&spec["initContainers"][2], &spec["futureField"]), (&theirs, &json!({"a": "b"})));
    assert_eq!(spec["containers"], template["spec"]["containers"]);
    assert_eq!(inject(&injected), injected);
}

#[test]
fn every_kind_is_injected_once_and_other_documents_keep_their_text() {
    let injected = try_inject(&sample());
    let is_advice = |line: &str| line.contains("add --fleet") || line.contains("with --image");
    assert!(injected.stderr.lines().all(is_advice), "{}", injected.stderr);
    assert_eq!(injected.stdout.matches("restartPolicy: Always").count(), 6);
    assert!(injected.stdout.starts_with(sample().split("apiVersion: apps").next().unwrap()));
    assert_eq!(try_inject(&injected.stdout).stdout, injected.stdout);

    let site = Site::empty();
    let saved = format!("\u{feff}{}", sample().replace('\n', "\r\n"));
    site.write("app.yaml", saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!(site.run(&["inject", "-f", "app.yaml"]).stdout, injected.stdout);

    let foreign = json!({"apiVersion": "batch.example/v1", "kind": "Job", "spec": {"template": pod(json!({}))}});
    assert_eq!(inject(&foreign), foreign);
    assert_contains(&try_inject(&foreign.to_string()).stderr, "not injected");
    let unwanted = annotated(json!({"capgate/inject": "false"}));
    assert_eq!(inject(&unwanted), unwanted);
}

#[test]
fn annotations_tune_a_pod_and_injecting_again_follows_them() {
    let probe = json!({"httpGet": {"path": "/up", "port": 9100}});
    let mut tuned = annotated(json!({
        "capgate/image": "mine:2", "capgate/config-map": "policy", "capgate/secret": "keys",
        "capgate/exclude-ports": "9100, 9200", "capgate/cpu-limit": "1",
    }));
    tuned["spec"]["containers"][0]["livenessProbe"] = probe.clone();
    let mut injected = inject(&tuned);
    let spec = &injected["spec"];
    assert_eq!(
        spec["initContainers"][0]["command"].as_array().unwrap()[3..],
        ["--except-tcp=14901", "--except=9100", "--except=9200"]
    );
    assert_eq!(spec["containers"][0]["livenessProbe"], probe);
    assert_eq!(
        (
            &spec["initContainers"][1]["image"],
            &spec["initContainers"][1]["resources"]["limits"]["cpu"]
        ),
        (&json!("mine:2"), &json!("1"))
    );
    let sources = json!([{"configMap": {"name": "policy"}}, {"secret": {"name": "keys"}}]);
    assert_eq!(spec["volumes"][0]["projected"]["sources"], sources);

    injected["metadata"]["annotations"]["capgate/mode"] = "loopback".into();
    let containers = &inject(&injected)["spec"]["initContainers"];
    assert_eq!(names(containers), ["capgate"]);
    let security = &containers[0]["securityContext"];
    assert_eq!(
        (&security["runAsNonRoot"], &security["capabilities"]),
        (&json!(true), &json!({"drop": ["ALL"]}))
    );
}

#[test]
fn injecting_again_gives_what_injecting_the_original_would() {
    let mut original = pod(json!({"metadata": {"labels": {"app": "a"}}}));
    original["spec"]["containers"][0]["livenessProbe"] = json!({"tcpSocket": {"port": 8080}});
    let with = |pod: &Value, annotations: &Value| {
        let mut pod = pod.clone();
        pod["metadata"]["annotations"] = annotations.clone();
        inject(&pod)
    };
    let before =
        with(&original, &json!({"capgate/gossip-peers": "seed:1", "capgate/cpu-limit": "1"}));
    for after in [
        json!({}),
        json!({"capgate/mode": "loopback"}),
        json!({"capgate/exclude-ports": "8080"}),
        json!({"capgate/pre-stop-delay": "0s"}),
    ] {
        assert_eq!(with(&before, &after), with(&original, &after));
    }
}

#[test]
fn what_cannot_be_protected_is_an_error_and_prints_nothing() {
    let with_app = |app: Value| {
        pod(json!({"spec": {"containers": [merged(json!({"name": "app"}), &app)]}})).to_string()
    };
    let bomb = (0..30).fold("a0: &a0 [x, x]\n".to_owned(), |text, n| {
        text + &format!("a{0}: &a{0} [*a{n}, *a{n}]\n", n + 1)
    });
    for (text, cause) in [
        (pod(json!({"spec": {"hostNetwork": true}})).to_string(), "Pod/p: with hostNetwork"),
        (annotated(json!({"capgate/imgae": "x"})).to_string(), "the nearest is capgate/image"),
        (annotated(json!({"capgate/memory-limit": "256m"})).to_string(), "128Mi"),
        (annotated(json!({"capgate/memory-request": "1Gi"})).to_string(), "set both"),
        (annotated(json!({"capgate/require-peer": "no"})).to_string(), "true or false"),
        (annotated(json!({"capgate/port": 80})).to_string(), "in quotes"),
        (annotated(json!({"capgate/memory-limit": "lots"})).to_string(), "128Mi"),
        (
            merged(
                annotated(json!({"capgate/mode": "loopback"})),
                &json!({"spec": {"containers": [{"name": "a"}]}}),
            )
            .to_string(),
            "capgate/port",
        ),
        (
            annotated(json!({"capgate/exclude-ports": "15006"})).to_string(),
            "capgate/mode: loopback",
        ),
        (annotated(json!({"ambient.istio.io/redirection": "enabled"})).to_string(), "ztunnel"),
        (annotated(json!({"capgate/state-volume": "data"})).to_string(), "names no volume"),
        (with_app(json!({"name": "capgate"})), "rename"),
        (with_app(json!({"ports": [{"containerPort": 14901}]})), "port 14901"),
        (with_app(json!({"readinessProbe": {"httpGet": {"port": "nope"}}})), "app/readiness"),
        (format!("{}---\na: [1\n", sample()), &format!("line {}", sample().lines().count() + 3)),
        (bomb, "too"),
        ("- ".repeat(5000), "deep"),
    ] {
        let output = try_inject(&text);
        assert_eq!(output.stdout, "");
        assert_contains(&output.fails(2), cause);
    }
}

fn with_fleet(text: &str, flags: &str) -> Output {
    let line = format!("inject -f - --fleet --image mine:1 {flags}");
    finish(Site::empty().command(BINARY).args(words(&line)), text)
}

#[test]
fn inject_says_what_a_rollout_would_forget_and_adds_a_fleet_once() {
    assert_contains(&try_inject(&pod(json!({})).to_string()).stderr, "add --fleet");
    assert_contains(&try_inject("kind: Service\n").stderr, "NOTHING WAS INJECTED");
    let once = with_fleet(&sample(), "--network-policy open");
    assert_eq!(once.stderr, "");
    for added in ["clusterIP: None", "kind: NetworkPolicy", "serviceName: capgate-gossip"] {
        assert_eq!(once.stdout.matches(added).count(), 1, "{added}");
    }
    assert_eq!(with_fleet(&once.stdout, "--network-policy open").stdout, once.stdout);
    assert_eq!(with_fleet(&once.stdout, "--network-policy open").stderr, "");
    assert_contains(
        &with_fleet(&once.stdout, "--network-policy deny-all").stderr,
        "NetworkPolicy/capgate-gossip is left",
    );
}

#[test]
fn pods_that_would_share_a_state_volume_are_refused() {
    let claim = json!({"name": "data", "persistentVolumeClaim": {"claimName": "c"}});
    let template = merged(
        annotated(json!({"capgate/state-volume": "data"})),
        &json!({"spec": {"volumes": [claim]}}),
    );
    let recreate = json!({"type": "Recreate"});
    for (kind, spec, is_refused) in [
        ("Deployment", json!({}), true),
        ("Deployment", json!({"strategy": recreate}), false),
        ("Deployment", json!({"strategy": recreate, "replicas": 2}), true),
        ("StatefulSet", json!({}), false),
        ("DaemonSet", json!({}), true),
        ("StatefulSet", json!({"replicas": 2}), true),
    ] {
        let workload = json!({"apiVersion": "apps/v1", "kind": kind, "spec": merged(spec, &json!({"template": template}))});
        let output = try_inject(&workload.to_string());
        assert_eq!(
            (output.code == 2, output.stderr.contains("Recreate")),
            (is_refused, is_refused),
            "{workload}"
        );
    }
}

#[test]
fn state_goes_into_a_folder_of_its_own_unless_the_volume_already_has_some() {
    let site = Setup::default().site(&Server::ok().url());
    let start = |folder| {
        site.spawn(
            site.command(BINARY)
                .env("CAPGATE_STATE_DIR", folder)
                .env("CAPGATE_STATE_SUBDIR", "capgate")
                .arg("run"),
        )
    };
    let has_store = |folder: &str| site.path(folder).join("capgate.db").exists();
    drop(site.start());
    drop(start("state"));
    drop(start("volume"));
    assert_eq!(
        ["state", "state/capgate", "volume", "volume/capgate"].map(has_store),
        [true, false, false, true]
    );
}

#[test]
fn the_user_id_is_left_to_the_cluster_unless_the_pods_is_root() {
    let user = |pod: Value| {
        inject(&pod)["spec"]["initContainers"][1]["securityContext"]["runAsUser"].clone()
    };
    assert_eq!(user(pod(json!({}))), Value::Null);
    assert_eq!(user(pod(json!({"spec": {"securityContext": {"runAsUser": 0}}}))), 65532);
}

#[test]
fn probes_that_istio_has_wrapped_stay_as_they_are_and_keep_their_originals() {
    let mut original = annotated(json!({"capgate/mode": "loopback"}));
    original["spec"]["containers"][0]["livenessProbe"] = json!({"tcpSocket": {"port": 8080}});
    let wrap = |mut pod: Value| {
        let wrapped =
            |name: &str| json!({"path": format!("/app-health/{name}/livez"), "port": 15020});
        pod["spec"]["containers"][0]["livenessProbe"] = json!({"httpGet": wrapped("app")});
        if let Some(probe) = pod.pointer_mut("/spec/initContainers/0/livenessProbe/httpGet") {
            *probe = wrapped("capgate");
        }
        pod["spec"]["containers"]
            .as_array_mut()
            .unwrap()
            .push(json!({"name": "istio-proxy", "ports": [{"containerPort": 15006}], "lifecycle": {"preStop": {}}}));
        pod
    };
    let meshed = wrap(inject(&original));
    let mut again = inject(&meshed);
    let startup = &mut again["spec"]["initContainers"][0]["startupProbe"];
    assert_eq!(
        (&startup["exec"]["command"][1], &startup["httpGet"]),
        (&json!("health"), &Value::Null)
    );
    *startup = meshed["spec"]["initContainers"][0]["startupProbe"].clone();
    assert_eq!(again["spec"], meshed["spec"]);
    assert_eq!(
        again["metadata"]["annotations"]["traffic.sidecar.istio.io/excludeInboundPorts"],
        "14901"
    );
    assert_contains(&try_inject(&wrap(original).to_string()).fails(2), "inject capgate first");
}

fn validate(site: &Site, text: &str) {
    site.write("checked.yaml", text);
    for version in ["1.30", "1.35"] {
        let mut command = site.command("kubernetes-validate");
        let report = finish(command.args(["--strict", "-k", version, "checked.yaml"]), "").ok();
        assert!(report.lines().all(|line| line.contains("passed")), "{report}");
    }
}

/// As kubectl reads them, with lists taken apart.
fn objects(site: &Site, text: &str) -> Vec<Value> {
    let mut kubectl = site.command("kubectl");
    let json = finish(kubectl.args(words("annotate --local -f - -o json read=yes")), text).ok();
    serde_json::Deserializer::from_str(&json).into_iter().map(Result::unwrap).collect()
}

#[test]
#[ignore = "needs kubectl and kubernetes-validate"]
fn kubectl_reads_the_same_from_injected_yaml_as_was_injected_into_its_own_reading() {
    let site = Site::empty();
    let injected = objects(&site, &try_inject(&sample()).stdout);
    assert_eq!(injected, Vec::from_iter(objects(&site, &sample()).iter().map(inject)));
    assert_eq!(
        injected[1]["spec"]["template"]["spec"]["volumes"][2]["configMap"]["defaultMode"],
        420
    );
    assert_eq!(
        injected[1]["spec"]["selector"]["matchLabels"],
        json!({"app": "notes", "version": "1.10"})
    );
    for baseline in ["open", "deny-all"] {
        validate(
            &site,
            &with_fleet(
                &format!("---\n{}", pod(json!({}))),
                &format!("--network-policy {baseline}"),
            )
            .stdout,
        );
    }
    validate(&site, &injected.iter().map(|object| format!("---\n{object}\n")).collect::<String>());
}

#[test]
#[ignore = "needs helm, kubectl and kubernetes-validate"]
fn the_chart_is_valid_and_its_webhook_serves_the_certificate_that_it_registers() {
    let site = Site::empty();
    let chart = repository("deploy/helm/capgate");
    let helm = |line: &str| {
        finish(site.command("helm").args(words(line)).arg("--set=image=mine:1").arg(&chart), "")
            .ok()
    };
    assert_contains(
        &finish(site.command("helm").args(words("template --kube-version 1.33.0")).arg(&chart), "")
            .fails(1),
        "set image",
    );
    helm("lint --strict");
    assert_contains(
        &helm("template --kube-version 1.33.0 --set webhook.certManager=true"),
        "inject-ca-from",
    );
    let text = helm(
        "template -n sys --kube-version 1.33.0 --set namespaces={a,b},config=x,gossip.networkPolicy=deny-all gate",
    );
    validate(&site, &text);
    let all = objects(&site, &text);
    let of = |kind: &str, name: &str| {
        Vec::from_iter(all.iter().filter(|it| it["kind"] == kind && it["metadata"]["name"] == name))
    };
    let secrets = of("Secret", "capgate-gossip");
    assert_eq!((secrets.len(), &secrets[0]["data"]), (2, &secrets[1]["data"]));

    let decoded = |text: &Value| {
        base64::Engine::decode(&base64::prelude::BASE64_STANDARD, text.as_str().unwrap()).unwrap()
    };
    for file in ["tls.crt", "tls.key"] {
        site.write(file, decoded(&of("Secret", "gate-webhook")[0]["data"][file]));
    }
    let hook = &of("MutatingWebhookConfiguration", "gate-webhook.sys")[0]["webhooks"][0];
    assert_eq!(hook["failurePolicy"], "Fail");
    site.write("ca.crt", decoded(&hook["clientConfig"]["caBundle"]));
    let args =
        of("Deployment", "gate-webhook")[0]["spec"]["template"]["spec"]["containers"][0]["args"]
            .as_array()
            .unwrap();
    let args: Vec<_> = args.iter().map(|arg| arg.as_str().unwrap().replace("/tls/", "")).collect();
    let webhook = crate::webhook::Webhook::run(site.clone(), &args, "gate-webhook.sys.svc");
    let patch = webhook.patch(&crate::webhook::labelled(json!({})));
    let added = objects(&site, &with_fleet(&pod(json!({})).to_string(), "").stdout);
    let member = &mut added.iter().find(|it| it["kind"] == "StatefulSet").unwrap()["spec"].clone();
    member["template"]["spec"]["containers"][0]["env"][6]["value"] =
        r#"["capgate-gossip.a.svc:7946","capgate-gossip.b.svc:7946"]"#.into();
    assert_eq!(*member, of("StatefulSet", "capgate-member")[0]["spec"]);
    site.write(
        "capgate.toml",
        of("ConfigMap", "capgate-member")[0]["data"]["capgate.toml"].as_str().unwrap(),
    );
    drop(site.run(&["check"]).ok());
    let selector = &of("Service", "capgate-gossip")[0]["spec"]["selector"];
    assert_eq!(patch.last().unwrap()["value"], selector["capgate/gossip"]);
    assert_contains(&json!(patch).to_string(), "capgate-gossip.b.svc:7946");
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_accepts_the_unit() {
    let site = Site::empty();
    let unit = repository("deploy/systemd/capgate.service");
    site.write(
        "capgate.service",
        std::fs::read_to_string(unit).unwrap().replace("/usr/local/bin/capgate", BINARY),
    );
    let report = finish(site.command("systemd-analyze").args(["verify", "./capgate.service"]), "");
    assert!(report.code == 0 && !report.stderr.contains("capgate.service"), "{report:?}");
}
