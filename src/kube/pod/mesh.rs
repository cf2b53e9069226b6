//! Pods that are also in a service mesh: Istio with sidecars, Istio's ambient mode, or Linkerd.

use anyhow::{bail, ensure};
use serde_json::{Value, json};

use super::{ADMIN_PORT, BINARY, Pod, name_of};
use crate::kube::options::Mode;
use crate::kube::patch::Patch;

#[derive(Clone, Copy, PartialEq)]
pub enum Mesh {
    Istio,
    Ambient,
    Linkerd,
}

/// Where a mesh's proxy takes connections, which it then passes to the app from inside the pod.
const PROXY_PORTS: [u16; 4] = [15001, 15006, 15008, 4143];

const ISTIO_AGENT_PORT: u16 = 15020;

const USE_LOOPBACK: &str =
    "set the annotation capgate/mode: loopback, and bind the app to 127.0.0.1";

impl Mesh {
    /// Those of the proxy's own probes and metrics.
    pub fn status_ports(self) -> &'static [u16] {
        match self {
            Self::Istio => &[ISTIO_AGENT_PORT, 15021, 15090],
            Self::Linkerd => &[4191],
            Self::Ambient => &[],
        }
    }

    /// The annotation that lists the ports which the mesh leaves alone.
    fn skipped_ports_annotation(self) -> Option<&'static str> {
        match self {
            Self::Istio => Some("traffic.sidecar.istio.io/excludeInboundPorts"),
            Self::Linkerd => Some("config.linkerd.io/skip-inbound-ports"),
            Self::Ambient => None,
        }
    }
}

/// Istio points a probe or hook at its agent, which then makes the original request.
pub fn is_wrapped_by_istio(handler: &Value) -> bool {
    let path = handler["httpGet"]["path"].as_str().unwrap_or_default();
    handler["httpGet"]["port"] == ISTIO_AGENT_PORT
        && ["/app-health/", "/app-lifecycle/"].iter().any(|start| path.starts_with(start))
}

pub fn is_proxy(container: &Value) -> bool {
    ["istio-proxy", "linkerd-proxy"].contains(&name_of(container))
}

impl Pod<'_> {
    /// A mesh that goes by the namespace's labels shows only once it has added its container.
    pub fn mesh(&self) -> Option<Mesh> {
        let metadata = &self.whole["metadata"];
        let says = |key: &str, value: &str| {
            ["labels", "annotations"].iter().any(|it| metadata[it][key] == value)
        };
        let has = |name: &str| self.theirs().any(|(_, container)| name_of(container) == name);
        let has_revision = metadata["labels"]["istio.io/rev"].is_string()
            && !says("sidecar.istio.io/inject", "false");
        let is_ambient = says("istio.io/dataplane-mode", "ambient")
            || says("ambient.istio.io/redirection", "enabled");
        if has("istio-proxy")
            || says("sidecar.istio.io/inject", "true")
            || has_revision && !is_ambient
        {
            Some(Mesh::Istio)
        } else if has("linkerd-proxy") || says("linkerd.io/inject", "enabled") {
            Some(Mesh::Linkerd)
        } else {
            is_ambient.then_some(Mesh::Ambient)
        }
    }

    pub fn check_mesh(&self) -> anyhow::Result<()> {
        if self.options.general.mode == Mode::Loopback {
            return Ok(());
        }
        if let Some(port) = PROXY_PORTS.iter().find(|it| self.options.excluded_ports.contains(it)) {
            bail!(
                "port {port} is a mesh proxy's, and callers would reach the app through it with no token; {USE_LOOPBACK}"
            );
        }
        ensure!(
            self.mesh() != Some(Mesh::Ambient),
            "in an ambient mesh, ztunnel reaches the app from inside the pod, past the redirect; {USE_LOOPBACK}"
        );
        Ok(())
    }

    pub fn mesh_warning(&self) -> Option<String> {
        (self.mesh().is_some() && self.options.general.mode == Mode::Redirect).then(|| {
            format!("the redirect comes before the mesh's proxy, so callers that use the mesh's TLS will fail; {USE_LOOPBACK}")
        })
    }

    /// The sidecar starts before the mesh's proxy does, so its probes and gossip must not need that.
    pub fn keep_own_ports_from_mesh(&self, patch: &mut Patch) {
        let Some(key) = self.mesh().and_then(Mesh::skipped_ports_annotation) else { return };
        self.annotate_with(patch, key, self.own_ports().map(|port| port.to_string()));
    }

    /// Istio sends HTTP probes through its proxy, which starts only once our startup probe has
    /// passed, so that one is a command. What it has made of the others stays, as it may be needed.
    pub fn adapt_to_istio(&self, sidecar: &mut Value) {
        if let Some(probe) =
            sidecar["startupProbe"].as_object_mut().filter(|_| self.mesh() == Some(Mesh::Istio))
        {
            let url = format!("--url=http://127.0.0.1:{ADMIN_PORT}/startupz");
            probe.remove("httpGet");
            probe.insert("exec".into(), json!({"command": [BINARY, "health", url]}));
        }
        let Some(present) = self.ours(super::SIDECAR) else { return };
        for place in ["/readinessProbe", "/livenessProbe", "/lifecycle/preStop"] {
            let wrapped = present.pointer(place).filter(|it| is_wrapped_by_istio(it));
            if let Some((wrapped, ours)) = wrapped.zip(sidecar.pointer_mut(place)) {
                ours["httpGet"] = wrapped["httpGet"].clone();
            }
        }
    }
}
