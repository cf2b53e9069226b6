//! The patch that puts the sidecar into one pod, or pod template. No I/O.

mod containers;
mod hooks;
mod mesh;
mod probes;

use anyhow::{Context, bail, ensure};
use serde_json::{Value, json};

pub(super) use self::containers::{USER, environment, security_context};
use super::Defaults;
use super::options::{Mode, Options};
use super::patch::{Patch, Step, covers};
use crate::support::json::items;
use crate::support::text::quoted;

const SIDECAR: &str = "capgate";
const INTERCEPTOR: &str = "capgate-intercept";
const CONFIG_VOLUME: &str = "capgate-config";
const STATE_VOLUME: &str = "capgate-state";
pub(super) const BINARY: &str = "/usr/local/bin/capgate";
const PROBES_VARIABLE: &str = "CAPGATE_PROBE";

/// The cluster autoscaler keeps a node whose pods have an `emptyDir` that is not listed here.
const EVICTABLE_VOLUMES: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";

const TRAFFIC_PORT: u16 = 14080;
pub(super) const ADMIN_PORT: u16 = 14901;
pub(super) const GOSSIP_PORT: u16 = 7946;

pub(super) struct Plan {
    pub patch: Patch,
    pub warnings: Vec<String>,
    pub options: Options,
    pub state: StateVolume,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum StateVolume {
    EndsWithPod,
    /// Not among the pod's volumes, so it must be a StatefulSet's claim template.
    Unlisted,
    OfNode,
    /// Every pod of this template would mount the same one.
    Shared,
}

struct Pod<'a> {
    whole: &'a Value,
    options: Options,
}

/// Plans the patch for a pod. One of our containers that is already there is left as it is if
/// `is_kept` accepts it, so that additions by the API server and other webhooks survive.
pub(super) fn plan(
    whole: &Value,
    defaults: &Defaults,
    is_kept: fn(&Value, &Value) -> bool,
) -> anyhow::Result<Plan> {
    let pod = Pod { whole, options: Options::of(whole, defaults)? };
    pod.check()?;
    let mut patch = Patch::default();
    // Probes come first: their paths use container indices, which adding our containers shifts.
    let probes = pod.reroute_probes(&mut patch)?;
    pod.add_hooks(&mut patch);
    let mut containers = vec![pod.sidecar(&probes)?];
    match pod.options.general.mode {
        Mode::Redirect => containers.insert(0, pod.interceptor()),
        Mode::Loopback => pod.allow_low_port(&mut patch)?,
    }
    patch.put_named(whole, "/spec/initContainers", containers, &[INTERCEPTOR], is_kept);
    patch.put_named(whole, "/spec/volumes", pod.volumes(), &[STATE_VOLUME], is_kept);
    pod.keep_own_ports_from_mesh(&mut patch);
    if pod.options.state_volume.is_none() {
        pod.annotate_with(&mut patch, EVICTABLE_VOLUMES, [STATE_VOLUME.into()].into_iter());
    }
    if pod.gossips() {
        patch.set(whole, String::new(), &["metadata", "labels", "capgate/gossip"], "member".into());
    } else if whole["metadata"]["labels"]["capgate/gossip"].is_string() {
        patch.0.push(Step::Remove { path: "/metadata/labels/capgate~1gossip".into() });
    }
    Ok(Plan { patch, warnings: pod.warnings(), state: pod.state_volume(), options: pod.options })
}

/// Checks that a pod has its sidecar as it is about to be stored, after all other webhooks have
/// changed it.
pub(super) fn check_protected(whole: &Value, defaults: &Defaults) -> anyhow::Result<()> {
    let pod = Pod { whole, options: Options::of(whole, defaults)? };
    let first = items(&pod.spec()["initContainers"]).iter();
    let mut first = first.take_while(|container| name_of(container) != SIDECAR);
    let is_in_the_way = pod.options.general.mode == Mode::Loopback
        || first.clone().any(|it| name_of(it) == INTERCEPTOR);
    let sidecar = pod.ours(SIDECAR).filter(|it| it["restartPolicy"] == "Always" && is_in_the_way);
    let sidecar = sidecar.context("the pod is labelled capgate/inject but has no working sidecar; that takes a new pod, on Kubernetes 1.29 or later")?;
    pod.check()?;
    if let Some(early) = first.find(|container| container["restartPolicy"] == "Always") {
        bail!("container {} would run before the sidecar", quoted(name_of(early)));
    }
    // The image and the resources are not compared, because clusters have their own rules for
    // those.
    let is_as_wanted = |present: &Value, wanted: Value| {
        ["command", "args", "env", "envFrom"]
            .iter()
            .all(|name| covers(&present[name], &wanted[name]))
    };
    ensure!(
        is_as_wanted(sidecar, pod.sidecar(&pod.reroute_probes(&mut Patch::default())?)?)
            && pod.ours(INTERCEPTOR).is_none_or(|present| is_as_wanted(present, pod.interceptor())),
        "the sidecar's command or environment has been changed"
    );
    Ok(())
}

/// The webhook must not silently give a pod that came with a sidecar another policy.
pub(super) fn check_same_policy(whole: &Value, defaults: &Defaults) -> anyhow::Result<()> {
    let pod = Pod { whole, options: Options::of(whole, defaults)? };
    let config = items(&pod.spec()["volumes"]).iter().find(|it| name_of(it) == CONFIG_VOLUME);
    let policy = |volume: &Value| [0, 1].map(|index| volume["projected"]["sources"][index].clone());
    let is_same = config.is_none_or(|volume| policy(volume) == policy(&pod.volumes()[0]))
        && pod.ours(INTERCEPTOR).is_some() == (pod.options.general.mode == Mode::Redirect);
    ensure!(
        is_same || pod.ours(SIDECAR).is_none(),
        "it was injected with another mode, ConfigMap or Secret; state those in annotations, or drop the label"
    );
    Ok(())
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
        let ports = self
            .theirs()
            .filter(|(_, it)| !mesh::is_proxy(it))
            .flat_map(|(_, container)| items(&container["ports"]));
        let ports =
            ports.filter(|port| port["protocol"].as_str().is_none_or(|it| it == "TCP") == is_tcp);
        let ports = ports.filter_map(|port| port_number(&port["containerPort"]));
        ports.filter(|port| !self.is_excluded(*port)).collect()
    }

    fn is_excluded(&self, port: u16) -> bool {
        self.options.excluded_ports.contains(&port)
            || self.mesh().is_some_and(|mesh| mesh.status_ports().contains(&port))
    }

    fn state_volume(&self) -> StateVolume {
        let Some(name) = &self.options.state_volume else { return StateVolume::EndsWithPod };
        match items(&self.spec()["volumes"]).iter().find(|volume| name_of(volume) == name) {
            None => StateVolume::Unlisted,
            Some(volume) if volume.get("emptyDir").or(volume.get("ephemeral")).is_some() => {
                StateVolume::EndsWithPod
            }
            Some(volume) if volume.get("hostPath").is_some() => StateVolume::OfNode,
            Some(_) => StateVolume::Shared,
        }
    }

    /// Adds to an annotation that is a list with commas.
    fn annotate_with(&self, patch: &mut Patch, key: &str, more: impl Iterator<Item = String>) {
        let present = self.whole["metadata"]["annotations"][key].as_str().unwrap_or_default();
        let mut list: Vec<_> = present
            .split(',')
            .map(str::trim)
            .filter(|it| !it.is_empty())
            .map(str::to_owned)
            .collect();
        let missing: Vec<_> = more.filter(|item| !list.contains(item)).collect();
        if !missing.is_empty() {
            list.extend(missing);
            patch.set(
                self.whole,
                String::new(),
                &["metadata", "annotations", key],
                list.join(",").into(),
            );
        }
    }

    fn gossips(&self) -> bool {
        !self.options.general.gossip_peers.is_empty()
    }

    fn own_ports(&self) -> impl Iterator<Item = u16> {
        [ADMIN_PORT].into_iter().chain(self.gossips().then_some(GOSSIP_PORT))
    }

    /// The app's port, which the sidecar shares in loopback mode.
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
        let mut names = foldhash::HashSet::default();
        if let Some((_, twin)) = self.theirs().find(|(_, it)| !names.insert(name_of(it))) {
            bail!("it has two containers named {}", quoted(name_of(twin)));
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
        self.check_mesh()
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.mesh_warning());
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
            let name = quoted(name_of(container));
            let security = &container["securityContext"];
            let added = items(&security["capabilities"]["add"]);
            if security["privileged"] == true
                || added.iter().any(|it| it == "NET_ADMIN" || it == "ALL")
            {
                warnings.push(format!("container {name} has the privilege to undo the redirect"));
            }
            if ["postStart", "preStop"].iter().map(|hook| &container["lifecycle"][hook]).any(
                |hook| {
                    hook["httpGet"].is_object()
                        && !hooks::is_ours(hook)
                        && !mesh::is_wrapped_by_istio(hook)
                },
            ) {
                warnings.push(format!(
                    "container {name} has an httpGet hook, which needs a public route"
                ));
            }
        }
        warnings
    }

    /// Lets the sidecar, which is not root, bind a port below 1024. Even the restricted Pod
    /// Security Standard allows this sysctl.
    fn allow_low_port(&self, patch: &mut Patch) -> anyhow::Result<()> {
        const NAME: &str = "net.ipv4.ip_unprivileged_port_start";
        let port = self.app_port()?;
        let sysctls = items(&self.spec()["securityContext"]["sysctls"]);
        if port < 1024 && sysctls.iter().all(|sysctl| sysctl["name"] != NAME) {
            let all = [sysctls, &[json!({"name": NAME, "value": port.to_string()})]].concat();
            patch.set(self.spec(), "/spec".into(), &["securityContext", "sysctls"], all.into());
        }
        Ok(())
    }
}
