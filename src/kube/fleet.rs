//! The objects that make a namespace's sidecars a fleet. The chart has the same ones.

use clap::{Args, ValueEnum};
use serde_json::{Value, json};

use super::Defaults;
use super::pod::{ADMIN_PORT, BINARY, GOSSIP_PORT, USER, environment, security_context};
use crate::support::json::items;

const SERVICE: &str = "capgate-gossip";
const MEMBER: &str = "capgate-member";

/// It serves nobody: a configuration needs a route, and forward auth listens on loopback.
const MEMBER_CONFIG: &str = "\
[forward_auth]

[[route]]
path = \"/\"
public = true
";

#[derive(Args, Default)]
#[command(next_help_heading = "Objects to add")]
pub struct Additions {
    /// Keep revocations through rollouts: add the gossip Service, and a member with a lasting volume
    #[arg(long)]
    fleet: bool,
    /// Add a NetworkPolicy for gossip. Say what the namespace's other policies do
    #[arg(long, value_enum, requires = "fleet", value_name = "NAMESPACE_IS")]
    network_policy: Option<Baseline>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Baseline {
    /// There are none. Close the gossip port to all but members, and the admin port, and leave the rest open
    Open,
    /// They deny ingress by default. Let gossip in
    DenyIngress,
    /// They deny egress too. Let gossip in and out, and DNS out
    DenyAll,
}

impl Additions {
    pub(super) fn adjust(&self, mut defaults: Defaults) -> Defaults {
        if self.fleet {
            defaults.gossip_peers.push(format!("{SERVICE}:{GOSSIP_PORT}"));
        }
        defaults
    }

    /// For one namespace. `like` is how its first pod was injected.
    pub(super) fn objects(
        &self,
        namespace: Option<&str>,
        like: &Defaults,
        pull_secrets: &Value,
    ) -> Vec<Value> {
        if !self.fleet {
            return Vec::new();
        }
        let members = json!({"capgate/gossip": "member"});
        let service = json!({
            "clusterIP": "None",
            // A sidecar is not ready until it has found its peers.
            "publishNotReadyAddresses": true,
            "selector": members,
            "ports": [{"name": "gossip", "port": GOSSIP_PORT}],
        });
        let objects = [
            ("v1", "Service", SERVICE, "spec", service),
            ("v1", "ConfigMap", MEMBER, "data", json!({"capgate.toml": MEMBER_CONFIG})),
            ("apps/v1", "StatefulSet", MEMBER, "spec", durable_member(like, pull_secrets)),
        ];
        let policies = self.network_policy.map(|baseline| {
            (
                "networking.k8s.io/v1",
                "NetworkPolicy",
                SERVICE,
                "spec",
                network_policy(&members, baseline),
            )
        });
        let whole = |(version, kind, name, part, content): (&str, &str, &str, &str, Value)| {
            let mut object = json!({"apiVersion": version, "kind": kind, "metadata": {"name": name}, part: content});
            if let Some(namespace) = namespace {
                object["metadata"]["namespace"] = namespace.into();
            }
            object
        };
        objects.into_iter().chain(policies).map(whole).collect()
    }
}

fn network_policy(members: &Value, baseline: Baseline) -> Value {
    let selector = json!({"matchLabels": members});
    let (peers, gossip) =
        (json!([{"podSelector": selector}]), json!([{"protocol": "TCP", "port": GOSSIP_PORT}]));
    let mut ingress = vec![json!({"from": peers, "ports": gossip})];
    if baseline == Baseline::Open {
        let ranges =
            [(1, GOSSIP_PORT - 1), (GOSSIP_PORT + 1, ADMIN_PORT - 1), (ADMIN_PORT + 1, u16::MAX)];
        let tcp =
            ranges.map(|(first, last)| json!({"protocol": "TCP", "port": first, "endPort": last}));
        let others = ["UDP", "SCTP"].map(|protocol| json!({"protocol": protocol}));
        ingress.push(json!({"ports": Vec::from_iter(tcp.into_iter().chain(others))}));
    }
    let mut policy =
        json!({"podSelector": selector, "policyTypes": ["Ingress"], "ingress": ingress});
    if baseline == Baseline::DenyAll {
        let dns = ["UDP", "TCP"].map(|protocol| json!({"protocol": protocol, "port": 53}));
        policy["policyTypes"] = json!(["Ingress", "Egress"]);
        policy["egress"] = json!([{"to": peers, "ports": gossip}, {"ports": dns}]);
    }
    policy
}

/// A sidecar with no app, which holds the revocations while no other pod runs.
fn durable_member(like: &Defaults, pull_secrets: &Value) -> Value {
    let name = json!({"app.kubernetes.io/name": MEMBER});
    let mut labels = name.clone();
    labels["capgate/gossip"] = "member".into();
    labels["capgate/inject"] = "false".into();
    let variables = [
        ("CAPGATE_CONFIG", "/etc/capgate/capgate.toml".to_owned()),
        ("CAPGATE_STATE_DIR", "/var/lib/capgate/state".into()),
        ("CAPGATE_WORKERS", "1".into()),
        ("CAPGATE_ADMIN__LISTEN", format!("[::]:{ADMIN_PORT}")),
        ("CAPGATE_GOSSIP__LISTEN", format!("$(POD_IP):{GOSSIP_PORT}")),
        ("CAPGATE_GOSSIP__PEERS", json!(like.gossip_peers).to_string()),
        ("CAPGATE_GOSSIP__SECRET_FILE", "gossip.secret".into()),
    ];
    let sources =
        json!([{"configMap": {"name": MEMBER}}, {"secret": {"name": like.gossip_secret}}]);
    json!({
        "serviceName": SERVICE,
        "replicas": 1,
        "selector": {"matchLabels": name},
        "template": {
            "metadata": {"labels": labels},
            "spec": {
                "automountServiceAccountToken": false,
                "imagePullSecrets": items(pull_secrets),
                "securityContext": {"fsGroup": USER, "fsGroupChangePolicy": "OnRootMismatch"},
                "containers": [{
                    "name": "member",
                    "image": like.image,
                    "command": [BINARY, "run"],
                    "env": environment(variables),
                    // The user's own, which applying this again does not overwrite.
                    "envFrom": [{"configMapRef": {"name": "capgate-member-settings", "optional": true}}],
                    "readinessProbe": {"httpGet": {"path": "/readyz", "port": ADMIN_PORT}, "periodSeconds": 3},
                    "livenessProbe": {"httpGet": {"path": "/healthz", "port": ADMIN_PORT}, "failureThreshold": 12},
                    "resources": {"requests": {"cpu": "10m", "memory": "32Mi"}, "limits": {"memory": "512Mi"}},
                    "securityContext": security_context(None),
                    "volumeMounts": [
                        {"name": "config", "mountPath": "/etc/capgate", "readOnly": true},
                        {"name": "state", "mountPath": "/var/lib/capgate"},
                    ],
                }],
                "volumes": [{"name": "config", "projected": {"sources": sources}}],
            },
        },
        "volumeClaimTemplates": [{
            "metadata": {"name": "state"},
            "spec": {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "2Gi"}}},
        }],
    })
}
