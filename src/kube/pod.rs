//! The patch that puts the sidecar into one pod, or pod template. No I/O.

use anyhow::{Context, bail, ensure};
use serde_json::{Value, json};

use super::Defaults;
use super::options::{Mode, Options};
use super::patch::{Patch, Step};
use super::probe::{self, Kind, Probe};
use crate::denial::quoted;

const SIDECAR: &str = "capgate";
const INTERCEPTOR: &str = "capgate-intercept";
const CONFIG_VOLUME: &str = "capgate-config";
const STATE_VOLUME: &str = "capgate-state";
const BINARY: &str = "/usr/local/bin/capgate";
const PROBES_VARIABLE: &str = "CAPGATE_PROBE";

const TRAFFIC_PORT: u16 = 14080;
const ADMIN_PORT: u16 = 14901;
const GOSSIP_PORT: u16 = 7946;
const USER: u32 = 65532;

pub(super) struct Plan {
    pub patch: Patch,
    pub warnings: Vec<String>,
}

struct Pod<'a> {
    whole: &'a Value,
    options: Options,
}

pub(super) fn plan(whole: &Value, defaults: &Defaults) -> anyhow::Result<Plan> {
    let pod = Pod { whole, options: Options::of(whole, defaults)? };
    pod.check()?;
    let mut patch = Patch::default();
    // First, while the containers are still in their places.
    let probes = pod.reroute_probes(&mut patch)?;
    let mut containers = vec![pod.sidecar(&probes)?];
    match pod.options.general.mode {
        Mode::Redirect => containers.insert(0, pod.interceptor()),
        Mode::Loopback => pod.allow_low_port(&mut patch)?,
    }
    patch.put_named(whole, "/spec/initContainers", containers, &[INTERCEPTOR]);
    patch.put_named(whole, "/spec/volumes", pod.volumes(), &[STATE_VOLUME]);
    if pod.gossips() {
        patch.set(whole, String::new(), &["metadata", "labels", "capgate/gossip"], "member".into());
    }
    Ok(Plan { patch, warnings: pod.warnings() })
}

/// For a pod as it is about to be stored, whatever other webhooks have done to it.
pub(super) fn check_protected(whole: &Value, defaults: &Defaults) -> anyhow::Result<()> {
    let pod = Pod { whole, options: Options::of(whole, defaults)? };
    let has_sidecar = pod.ours(SIDECAR).is_some_and(|sidecar| sidecar["restartPolicy"] == "Always");
    let is_in_the_way =
        pod.options.general.mode == Mode::Loopback || pod.ours(INTERCEPTOR).is_some();
    ensure!(
        has_sidecar && is_in_the_way && whole["spec"]["hostNetwork"] != true,
        "the pod is labelled capgate/inject but has no working sidecar; that takes a new pod, on Kubernetes 1.29 or later"
    );
    Ok(())
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn port_number(value: &Value) -> Option<u16> {
    value.as_u64()?.try_into().ok()
}

fn name_of(item: &Value) -> &str {
    item["name"].as_str().unwrap_or_default()
}

impl Pod<'_> {
    fn spec(&self) -> &Value {
        &self.whole["spec"]
    }

    fn ours(&self, name: &str) -> Option<&Value> {
        items(&self.spec()["initContainers"]).iter().find(|container| container["name"] == name)
    }

    /// All containers but ours, each with its path.
    fn theirs(&self) -> impl Iterator<Item = (String, &Value)> {
        let all = ["containers", "initContainers"].into_iter().flat_map(|list| {
            let containers = items(&self.spec()[list]).iter().enumerate();
            containers.map(move |(index, container)| (format!("/spec/{list}/{index}"), container))
        });
        all.filter(|(_, container)| ![SIDECAR, INTERCEPTOR].contains(&name_of(container)))
    }

    fn declared_ports(&self, is_tcp: bool) -> Vec<u16> {
        let ports = self.theirs().flat_map(|(_, container)| items(&container["ports"]));
        let ports =
            ports.filter(|port| port["protocol"].as_str().is_none_or(|it| it == "TCP") == is_tcp);
        let ports = ports.filter_map(|port| port_number(&port["containerPort"]));
        ports.filter(|port| !self.options.excluded_ports.contains(port)).collect()
    }

    fn gossips(&self) -> bool {
        !self.options.general.gossip_peers.is_empty()
    }

    fn own_ports(&self) -> impl Iterator<Item = u16> {
        [ADMIN_PORT].into_iter().chain(self.gossips().then_some(GOSSIP_PORT))
    }

    /// In loopback mode.
    fn app_port(&self) -> anyhow::Result<u16> {
        match (self.options.port, self.declared_ports(true).as_slice()) {
            (Some(port), _) | (None, &[port]) => Ok(port),
            _ => bail!("loopback mode guards one port; name it in the annotation capgate/port"),
        }
    }

    fn check(&self) -> anyhow::Result<()> {
        let spec = self.spec();
        let containers = items(&spec["containers"]);
        ensure!(!containers.is_empty(), "it has no containers");
        for list in ["initContainers", "volumes"] {
            ensure!(spec[list].is_array() || spec[list].is_null(), "its `{list}` is not a list");
        }
        ensure!(
            spec["hostNetwork"] != true,
            "with hostNetwork, the sidecar would take the node's ports"
        );
        ensure!(spec["os"]["name"] != "windows", "the sidecar runs only on Linux");
        let inits = [SIDECAR, INTERCEPTOR].into_iter().filter_map(|name| self.ours(name));
        let strangers = containers.iter().chain(inits.filter(|it| it["command"][0] != BINARY));
        if let Some(name) =
            strangers.map(name_of).find(|name| [SIDECAR, INTERCEPTOR].contains(name))
        {
            bail!("it has a container of its own named {name}; rename that");
        }
        let is_taken = |port: &u16| {
            self.declared_ports(true).contains(port) || self.options.excluded_ports.contains(port)
        };
        if let Some(port) = self.own_ports().chain([TRAFFIC_PORT]).find(is_taken) {
            bail!("it uses port {port}, which the sidecar needs");
        }
        ensure!(
            self.options.port.is_none() || self.options.general.mode == Mode::Loopback,
            "capgate/port is for loopback mode; otherwise all ports are guarded but capgate/exclude-ports"
        );
        Ok(())
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.options.general.mode == Mode::Loopback {
            let others = self
                .declared_ports(true)
                .into_iter()
                .filter(|port| self.app_port().ok() != Some(*port));
            warnings
                .extend(others.map(|port| format!("port {port} is not guarded in loopback mode")));
            return warnings;
        }
        for port in self.declared_ports(false) {
            warnings.push(format!(
                "port {port} is not TCP and will be closed; see capgate/exclude-ports"
            ));
        }
        for (_, container) in self.theirs() {
            let (name, security) = (quoted(name_of(container)), &container["securityContext"]);
            let added = items(&security["capabilities"]["add"]);
            if security["privileged"] == true
                || added.iter().any(|it| it == "NET_ADMIN" || it == "ALL")
            {
                warnings.push(format!("container {name} has the privilege to undo the redirect"));
            }
            if ["postStart", "preStop"]
                .iter()
                .any(|hook| container["lifecycle"][hook]["httpGet"].is_object())
            {
                warnings.push(format!(
                    "container {name} has an httpGet hook, which needs a public route"
                ));
            }
        }
        warnings
    }

    /// The kubelet has no token. So it asks the sidecar, which makes the original probe.
    fn reroute_probes(&self, patch: &mut Patch) -> anyhow::Result<Vec<Probe>> {
        let variables = self.ours(SIDECAR).map_or(&[][..], |sidecar| items(&sidecar["env"]));
        let earlier = variables.iter().find(|variable| variable["name"] == PROBES_VARIABLE);
        let earlier =
            earlier.and_then(|variable| probe::from_variable(variable["value"].as_str()?));
        let mut probes = Vec::new();
        for (path, container) in self.theirs() {
            for role in ["startup", "readiness", "liveness"] {
                let (name, member) =
                    (format!("{}/{role}", name_of(container)), format!("{role}Probe"));
                let (stated, url) = (&container[&member], format!("{}{name}", probe::PATH));
                if stated["httpGet"]["path"] == *url && stated["httpGet"]["port"] == ADMIN_PORT {
                    let known = earlier.iter().flatten().find(|probe| probe.name == name);
                    let lost = || {
                        format!(
                            "the probe {name} points at a sidecar that is gone; inject the original"
                        )
                    };
                    probes.push(known.with_context(lost)?.clone());
                    continue;
                }
                let Some((handler, probe)) = self.probe(name, stated, container)? else { continue };
                let path = format!("{path}/{member}");
                if handler != "httpGet" {
                    patch.0.push(Step::Remove { path: format!("{path}/{handler}") });
                }
                patch.set(stated, path, &["httpGet"], json!({"path": url, "port": ADMIN_PORT}));
                probes.push(probe);
            }
        }
        Ok(probes)
    }

    /// `None` for a probe that does not meet the sidecar.
    fn probe(
        &self,
        name: String,
        stated: &Value,
        container: &Value,
    ) -> anyhow::Result<Option<(&'static str, Probe)>> {
        let scheme = if stated["httpGet"]["scheme"] == "HTTPS" { Kind::Https } else { Kind::Http };
        let handlers = [("httpGet", scheme), ("tcpSocket", Kind::Tcp), ("grpc", Kind::Grpc)];
        let Some((handler, kind)) =
            handlers.into_iter().find(|(handler, _)| stated[handler].is_object())
        else {
            return Ok(None);
        };
        let action = &stated[handler];
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let named = items(&container["ports"]).iter().find(|port| port["name"] == action["port"]);
        let port = port_number(named.map_or(&action["port"], |port| &port["containerPort"]));
        let port = port.or_else(|| action["port"].as_str()?.parse().ok());
        let port =
            port.with_context(|| format!("the probe {name} names no port of its container"))?;
        let is_guarded = match self.options.general.mode {
            Mode::Redirect => !self.options.excluded_ports.contains(&port),
            Mode::Loopback => port == self.app_port()?,
        };
        let headers = items(&action["httpHeaders"]).iter();
        let probe = Probe {
            name,
            kind,
            port,
            loopback: self.options.general.mode == Mode::Loopback,
            path: text(&action["path"]),
            headers: headers
                .map(|header| (text(&header["name"]), text(&header["value"])))
                .collect(),
            service: text(&action["service"]),
            timeout_seconds: stated["timeoutSeconds"]
                .as_u64()
                .map_or(1, |it| it.clamp(1, 3600) as u32),
        };
        Ok((is_guarded && text(&action["host"]).is_empty()).then_some((handler, probe)))
    }

    fn sidecar(&self, probes: &[Probe]) -> anyhow::Result<Value> {
        let Options { general, workers, log, resources, state_volume, .. } = &self.options;
        let (listen, upstream) = match general.mode {
            Mode::Redirect => {
                (format!("[::]:{TRAFFIC_PORT}"), crate::proxy::ORIGINAL_DESTINATION.into())
            }
            Mode::Loopback => {
                let port = self.app_port()?;
                (format!("$(POD_IP):{port}"), format!("mirror://127.0.0.1:{port}"))
            }
        };
        let gossip = |value: String| self.gossips().then_some(value);
        let settings = [
            ("CAPGATE_CONFIG", Some("/etc/capgate/capgate.toml".into())),
            ("CAPGATE_LISTEN", Some(listen)),
            ("CAPGATE_UPSTREAM", Some(upstream)),
            ("CAPGATE_ADMIN__LISTEN", Some(format!("[::]:{ADMIN_PORT}"))),
            ("CAPGATE_STATE_DIR", Some("/var/lib/capgate".into())),
            ("CAPGATE_WORKERS", Some(workers.to_string())),
            ("CAPGATE_LOG", log.clone()),
            ("CAPGATE_GOSSIP__LISTEN", gossip(format!("$(POD_IP):{GOSSIP_PORT}"))),
            ("CAPGATE_GOSSIP__PEERS", gossip(json!(general.gossip_peers).to_string())),
            ("CAPGATE_GOSSIP__SECRET_FILE", gossip("gossip.secret".into())),
            // Even if empty, so that a probe that has gone is a difference.
            (PROBES_VARIABLE, Some(probe::to_variable(probes)?)),
        ];
        let address =
            json!({"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}});
        let settings = settings
            .into_iter()
            .filter_map(|(name, value)| Some(json!({"name": name, "value": value?})));
        let ask = |path, seconds, failures| {
            json!({
                "httpGet": {"path": path, "port": ADMIN_PORT},
                "periodSeconds": seconds, "timeoutSeconds": 3, "failureThreshold": failures,
            })
        };
        let mut security = security_context(USER);
        security["runAsNonRoot"] = true.into();
        Ok(json!({
            "name": SIDECAR,
            "image": general.image,
            "command": [BINARY, "run"],
            "restartPolicy": "Always",
            "env": std::iter::once(address).chain(settings).collect::<Vec<_>>(),
            "ports": [{"name": "capgate-admin", "containerPort": ADMIN_PORT}],
            "startupProbe": ask("/readyz", 1, 300),
            "readinessProbe": ask("/readyz", 5, 2),
            "livenessProbe": ask("/healthz", 10, 6),
            "resources": resources,
            "securityContext": security,
            "volumeMounts": [
                {"name": CONFIG_VOLUME, "mountPath": "/etc/capgate", "readOnly": true},
                {"name": state_volume.as_deref().unwrap_or(STATE_VOLUME), "mountPath": "/var/lib/capgate"},
            ],
        }))
    }

    fn interceptor(&self) -> Value {
        let excepted = self.own_ports().chain(self.options.excluded_ports.iter().copied());
        let excepted: Vec<_> = excepted.map(|port| port.to_string()).collect();
        let mut security = security_context(0);
        security["runAsNonRoot"] = false.into();
        security["capabilities"]["add"] = json!(["NET_ADMIN"]);
        json!({
            "name": INTERCEPTOR,
            "image": self.options.general.image,
            "command": [BINARY, "intercept", "--to", TRAFFIC_PORT.to_string(), "--except", excepted.join(",")],
            "resources": self.options.resources,
            "securityContext": security,
        })
    }

    /// One folder for the ConfigMap and the Secrets, so that the file can name them by bare names.
    fn volumes(&self) -> Vec<Value> {
        let general = &self.options.general;
        let secret = match &general.secret {
            Some(name) => json!({"name": name}),
            None => json!({"name": "capgate", "optional": true}),
        };
        let mut sources =
            vec![json!({"configMap": {"name": general.config_map}}), json!({"secret": secret})];
        sources.extend(self.gossips().then(|| json!({"secret": {"name": general.gossip_secret}})));
        let config = json!({"name": CONFIG_VOLUME, "projected": {"sources": sources}});
        let state = self
            .options
            .state_volume
            .is_none()
            .then(|| json!({"name": STATE_VOLUME, "emptyDir": {}}));
        [config].into_iter().chain(state).collect()
    }

    /// The sidecar is not root. Even the restricted Pod Security Standard allows this sysctl.
    fn allow_low_port(&self, patch: &mut Patch) -> anyhow::Result<()> {
        const NAME: &str = "net.ipv4.ip_unprivileged_port_start";
        let (port, sysctls) = (self.app_port()?, items(&self.spec()["securityContext"]["sysctls"]));
        if port < 1024 && sysctls.iter().all(|sysctl| sysctl["name"] != NAME) {
            let all = [sysctls, &[json!({"name": NAME, "value": port.to_string()})]].concat();
            patch.set(self.spec(), "/spec".into(), &["securityContext", "sysctls"], all.into());
        }
        Ok(())
    }
}

fn security_context(user: u32) -> Value {
    json!({
        "runAsUser": user,
        "runAsGroup": user,
        "allowPrivilegeEscalation": false,
        "readOnlyRootFilesystem": true,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    })
}
