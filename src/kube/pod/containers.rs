//! The containers and volumes that a pod gets.

use serde_json::{Value, json};

use super::mesh::Mesh;
use super::{
    ADMIN_PORT, BINARY, CONFIG_VOLUME, GOSSIP_PORT, INTERCEPTOR, PROBES_VARIABLE, Pod, SIDECAR,
    STATE_VOLUME, TRAFFIC_PORT, hooks,
};
use crate::kube::options::{Mode, Options};
use crate::probe::{self, Probe};

pub const USER: u32 = 65532;

impl Pod<'_> {
    pub fn sidecar(&self, probes: &[Probe]) -> anyhow::Result<Value> {
        let Options { general, require_peer, workers, log, resources, state_volume, .. } =
            &self.options;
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
            (
                "CAPGATE_LISTEN_ON_EVERY_ADDRESS",
                (general.mode == Mode::Loopback).then(|| "true".into()),
            ),
            ("CAPGATE_UPSTREAM", Some(upstream)),
            ("CAPGATE_ADMIN__LISTEN", Some(format!("[::]:{ADMIN_PORT}"))),
            ("CAPGATE_STATE_DIR", Some("/var/lib/capgate".into())),
            ("CAPGATE_STATE_SUBDIR", state_volume.as_ref().map(|_| "capgate".into())),
            ("CAPGATE_PRE_STOP_DELAY", Some(format!("{}s", self.pre_stop_delay().unwrap_or(0)))),
            ("CAPGATE_WORKERS", Some(workers.to_string())),
            ("CAPGATE_LOG", log.clone()),
            ("CAPGATE_GOSSIP__LISTEN", gossip(format!("$(POD_IP):{GOSSIP_PORT}"))),
            ("CAPGATE_GOSSIP__PEERS", gossip(json!(general.gossip_peers).to_string())),
            ("CAPGATE_GOSSIP__SECRET_FILE", gossip("gossip.secret".into())),
            // The pod's image may be an older release, which would refuse to start with an unknown
            // CAPGATE_GOSSIP__ variable. It only warns of this one.
            ("CAPGATE_REQUIRE_PEER", gossip(require_peer.to_string())),
            // Set even when there are no probes, so that removing the last one changes the
            // container.
            (PROBES_VARIABLE, Some(probe::to_variable(probes)?)),
        ];
        let settings = settings.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let ask = |path, seconds, failures| {
            json!({
                "httpGet": {"path": path, "port": ADMIN_PORT},
                "periodSeconds": seconds, "timeoutSeconds": 3, "failureThreshold": failures,
            })
        };
        let mut sidecar = json!({
            "name": SIDECAR,
            "image": general.image,
            "command": [BINARY, "run"],
            "restartPolicy": "Always",
            "env": environment(settings),
            "ports": [{"name": "capgate-admin", "containerPort": ADMIN_PORT}],
            "startupProbe": ask("/startupz", 1, 300),
            "readinessProbe": ask("/readyz", 5, 2),
            "livenessProbe": ask("/healthz", 10, 6),
            "resources": resources,
            "securityContext": security_context(self.user()),
            "volumeMounts": [
                {"name": CONFIG_VOLUME, "mountPath": "/etc/capgate", "readOnly": true},
                {"name": state_volume.as_deref().unwrap_or(STATE_VOLUME), "mountPath": "/var/lib/capgate"},
            ],
        });
        if self.pre_stop_delay().is_some() {
            sidecar["lifecycle"] = hooks::lifecycle();
        }
        self.adapt_to_istio(&mut sidecar);
        Ok(sidecar)
    }

    /// `None` leaves it to the image, the pod or the cluster; OpenShift refuses any id but its own.
    /// The pod's user will not do if it is root, or if the state on a volume is the image's user's.
    fn user(&self) -> Option<u32> {
        let pods = self.spec()["securityContext"]["runAsUser"].as_u64();
        pods.filter(|id| *id == 0 || self.options.state_volume.is_some()).map(|_| USER)
    }

    pub fn interceptor(&self) -> Value {
        let mut command = vec![BINARY.into(), "intercept".into(), format!("--to={TRAFFIC_PORT}")];
        let of_mesh = self.mesh().map_or(&[][..], Mesh::status_ports).iter().copied();
        command.extend(self.own_ports().chain(of_mesh).map(|port| format!("--except-tcp={port}")));
        command.extend(self.options.excluded_ports.iter().map(|port| format!("--except={port}")));
        let mut security = security_context(Some(0));
        security["capabilities"]["add"] = json!(["NET_ADMIN"]);
        json!({
            "name": INTERCEPTOR,
            "image": self.options.general.image,
            "command": command,
            "resources": self.options.resources,
            "securityContext": security,
        })
    }

    /// One folder for the ConfigMap and the Secrets, so that the file can name them by bare names.
    pub fn volumes(&self) -> Vec<Value> {
        let general = &self.options.general;
        let secret = match &general.secret {
            Some(name) => json!({"name": name}),
            None => json!({"name": "capgate", "optional": true}),
        };
        let mut sources =
            vec![json!({"configMap": {"name": general.config_map}}), json!({"secret": secret})];
        if self.gossips() {
            sources.push(json!({"secret": {"name": general.gossip_secret}}));
        }
        let config = json!({"name": CONFIG_VOLUME, "projected": {"sources": sources}});
        let state = self
            .options
            .state_volume
            .is_none()
            .then(|| json!({"name": STATE_VOLUME, "emptyDir": {}}));
        [config].into_iter().chain(state).collect()
    }
}

/// The pod's address comes first, so that the others can use it as `$(POD_IP)`.
pub fn environment(variables: impl IntoIterator<Item = (&'static str, String)>) -> Value {
    let address =
        json!({"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}});
    let variables =
        variables.into_iter().map(|(name, value)| json!({"name": name, "value": value}));
    std::iter::once(address).chain(variables).collect()
}

pub fn security_context(user: Option<u32>) -> Value {
    let mut context = json!({
        "runAsNonRoot": user != Some(0),
        "allowPrivilegeEscalation": false,
        "readOnlyRootFilesystem": true,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    });
    if let Some(user) = user {
        context["runAsUser"] = user.into();
        context["runAsGroup"] = user.into();
    }
    context
}
