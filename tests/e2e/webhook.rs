//! The admission webhook. A sidecar that trusts its certificate stands for the API server's TLS.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::inject::{inject, pod};
use crate::support::*;

pub struct Webhook {
    process: Process,
    url: String,
    client: Sidecar,
    site: Site,
}

pub fn labelled(changes: Value) -> Value {
    merged(pod(json!({"metadata": {"labels": {"capgate/inject": "true"}}})), &changes)
}

fn certify(site: &Site, authority: &Authority) {
    let leaf = authority.issue();
    site.write("tls.crt", leaf.certificate);
    site.write("tls.key", leaf.key);
    site.write("ca.crt", authority.pem());
}

fn client_of(url: &str, ca: &str, name: &str) -> Sidecar {
    let rest = format!(
        "[upstream_tls]\nca_file = 'ca.crt'\nserver_name = '{name}'\n[[route]]\npath = '/{{*all}}'\npublic = true"
    );
    let site = Site::serving(url, &rest);
    site.write("ca.crt", ca);
    site.start()
}

impl Webhook {
    fn start() -> Self {
        let site = Site::empty();
        certify(&site, &Authority::new());
        Self::run(site, &words("webhook --cert-file tls.crt --key-file tls.key"), "localhost")
    }

    pub fn run(site: Site, args: &[impl AsRef<std::ffi::OsStr>], name: &str) -> Self {
        let process = Process::spawn(site.command(BINARY).args(args).arg("--listen=127.0.0.1:0"));
        let url =
            format!("https://{}", process.wait_for_log("listening")["listen"].as_str().unwrap());
        Self { client: client_of(&url, &site.read("ca.crt"), name), process, url, site }
    }

    fn review(&self, path: &str, object: &Value, old: Option<&Value>) -> Value {
        let operation = if old.is_some() { "UPDATE" } else { "CREATE" };
        let request = json!({"uid": "u-1", "kind": {"kind": object["kind"]}, "operation": operation, "object": object, "oldObject": old});
        let review = json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": request});
        let reply =
            self.client.request("POST", &format!("{path}?timeout=10s")).json(&review).send().json();
        assert_eq!(
            (&reply["apiVersion"], &reply["response"]["uid"]),
            (&review["apiVersion"], &json!("u-1"))
        );
        reply["response"].clone()
    }

    pub fn patch(&self, object: &Value) -> Vec<Value> {
        let response = self.review("/mutate", object, None);
        assert_eq!(response["allowed"], true, "{response}");
        let steps =
            |patch| serde_json::from_slice(&BASE64_STANDARD.decode(patch).unwrap()).unwrap();
        response["patch"].as_str().map(steps).unwrap_or_default()
    }
}

#[test]
fn only_labelled_pods_are_patched_and_only_once() {
    let webhook = Webhook::start();
    assert!(webhook.patch(&pod(json!({}))).is_empty());
    let paths: Vec<_> =
        webhook.patch(&labelled(json!({}))).iter().map(|step| step["path"].clone()).collect();
    assert_eq!(
        paths,
        [
            "/spec/containers/0/lifecycle",
            "/spec/initContainers",
            "/spec/volumes",
            "/metadata/annotations"
        ]
    );

    // As the API server fills it in before it calls again.
    let mut stored = inject(&labelled(json!({})));
    let sidecar = &mut stored["spec"]["initContainers"][1];
    sidecar["imagePullPolicy"] = "IfNotPresent".into();
    sidecar["ports"][0]["protocol"] = "TCP".into();
    sidecar["env"][0]["valueFrom"]["fieldRef"]["apiVersion"] = "v1".into();
    sidecar["volumeMounts"]
        .as_array_mut()
        .unwrap()
        .push(json!({"name": "account", "mountPath": "/run"}));
    assert_eq!(webhook.patch(&stored), [] as [Value; 0]);
}

#[test]
fn a_labelled_pod_is_refused_rather_than_left_unprotected() {
    let webhook = Webhook::start();
    let is_allowed = |path, object: &Value, old: Option<&Value>| {
        webhook.review(path, object, old)["allowed"] == true
    };
    let mistyped = pod(json!({"metadata": {"labels": {"capgate/inject": "yes"}}}));
    let decoy =
        labelled(json!({"spec": {"initContainers": [{"name": "capgate", "image": "true"}]}}));
    for bad in [&mistyped, &decoy, &labelled(json!({"spec": {"hostNetwork": true}}))] {
        assert!(!is_allowed("/mutate", bad, None) && !is_allowed("/validate", bad, None));
    }
    let bare = labelled(json!({}));
    let protected = inject(&labelled(json!({})));
    assert!(is_allowed("/validate", &protected, None));
    let mut stripped = protected.clone();
    stripped["spec"]["initContainers"].as_array_mut().unwrap().remove(0);
    let mut shadowed = protected.clone();
    let mut overtaken = protected.clone();
    let variables = shadowed["spec"]["initContainers"][1]["env"].as_array_mut().unwrap();
    variables.push(json!({"name": "CAPGATE_MODE", "value": "shadow"}));
    let early = json!({"name": "agent", "restartPolicy": "Always"});
    overtaken["spec"]["initContainers"].as_array_mut().unwrap().insert(0, early);
    for changed in [&stripped, &shadowed, &overtaken] {
        assert!(!is_allowed("/validate", changed, None));
    }
    assert!(is_allowed("/validate", &inject(&overtaken), None));
    let mut stricter = protected.clone();
    stricter["spec"]["volumes"][0]["projected"]["sources"][0]["configMap"]["name"] =
        "strict".into();
    assert!(!is_allowed("/mutate", &stricter, None));
    assert!(!is_allowed("/validate", &bare, Some(&pod(json!({})))));
    assert!(is_allowed("/validate", &bare, Some(&bare)));
    assert_eq!(webhook.client.request("POST", "/mutate").body("{}").send().status(), 400);
}

#[test]
fn a_new_certificate_is_served_at_once_and_a_broken_one_is_not() {
    let mut webhook = Webhook::start();
    let status = |ca: &str| client_of(&webhook.url, ca, "localhost").get("/readyz").send().status();
    let old = webhook.site.read("ca.crt");
    let new = Authority::new();
    webhook.site.write("tls.key", new.issue().key);
    assert_eq!(status(&old), 200);
    certify(&webhook.site, &new);
    assert_eq!((status(&old), status(&new.pem())), (502, 200));
    webhook.process.signal(rustix::process::Signal::TERM);
    assert_eq!(webhook.process.exit_code(), Some(0));
}

#[test]
#[ignore = "needs Python with jsonpatch"]
fn another_implementation_of_json_patch_gets_what_inject_does() {
    let webhook = Webhook::start();
    let probed = |name: &str| json!({"name": name, "image": "a", "livenessProbe": {"tcpSocket": {"port": 1}}, "readinessProbe": {"httpGet": {"port": 2}}});
    let crowded = labelled(json!({
        "metadata": {"annotations": {"capgate/gossip-peers": "seed:1"}},
        "spec": {"containers": [probed("a")], "initContainers": [probed("b")], "volumes": [{"name": "v"}]},
    }));
    let mut overtaken = inject(&crowded);
    overtaken["spec"]["initContainers"].as_array_mut().unwrap().insert(0, probed("c"));
    let script = "import json, sys, jsonpatch; print(json.dumps(jsonpatch.apply_patch(*json.load(sys.stdin))))";
    for pod in [labelled(json!({})), crowded, overtaken] {
        let input = json!([pod, webhook.patch(&pod)]).to_string();
        let patched = finish(webhook.site.command("python3").args(["-c", script]), &input).json();
        assert_eq!(patched, inject(&pod));
        assert!(patched != pod && webhook.patch(&patched).is_empty());
    }
}
