//! The containers and volumes that a pod gets.

use serde_json::{Value, json};

use super::{
    ADMIN_PORT, BINARY, CONFIG_VOLUME, GOSSIP_PORT, INTERCEPTOR, PROBES_VARIABLE, Pod, SIDECAR,
    STATE_VOLUME, TRAFFIC_PORT,
};
use crate::kube::options::{Mode, Options};
use crate::probe::{self, Probe};

const USER: u32 = 65532;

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
            ("CAPGATE_UPSTREAM", Some(upstream)),
            ("CAPGATE_ADMIN__LISTEN", Some(format!("[::]:{ADMIN_PORT}"))),
            ("CAPGATE_STATE_DIR", Some("/var/lib/capgate".into())),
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
            "startupProbe": ask("/startupz", 1, 300),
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

    pub fn interceptor(&self) -> Value {
        let mut command = vec![BINARY.into(), "intercept".into(), format!("--to={TRAFFIC_PORT}")];
        command.extend(self.own_ports().map(|port| format!("--except-tcp={port}")));
        command.extend(self.options.excluded_ports.iter().map(|port| format!("--except={port}")));
        let mut security = security_context(0);
        security["runAsNonRoot"] = false.into();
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
