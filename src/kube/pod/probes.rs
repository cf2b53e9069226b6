//! The app's probes, pointed at the sidecar.

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use super::{ADMIN_PORT, PROBES_VARIABLE, Pod, SIDECAR, items, mesh, name_of, port_number};
use crate::kube::options::Mode;
use crate::kube::patch::{Patch, Step};
use crate::probe::{self, Kind, Probe};

impl Pod<'_> {
    /// Points the app's probes at the admin port. The kubelet has no token, so it asks the sidecar,
    /// which runs the original probe.
    pub fn reroute_probes(&self, patch: &mut Patch) -> anyhow::Result<Vec<Probe>> {
        let variables = self.ours(SIDECAR).map_or(&[][..], |sidecar| items(&sidecar["env"]));
        let earlier = variables.iter().find(|variable| variable["name"] == PROBES_VARIABLE);
        let earlier =
            earlier.and_then(|variable| probe::from_variable(variable["value"].as_str()?));
        let mut probes = Vec::new();
        for (path, container) in self.theirs() {
            for role in ["startup", "readiness", "liveness"] {
                let name = format!("{}/{role}", name_of(container));
                let member = format!("{role}Probe");
                let stated = &container[&member];
                if mesh::is_wrapped_by_istio(stated) {
                    // What Istio wrapped is either our probe, which must go on working, or the app's.
                    let known = earlier.iter().flatten().find(|probe| probe.name == name);
                    ensure!(
                        earlier.is_some() || self.options.general.mode == Mode::Redirect,
                        "Istio has already taken over the probe {name}, which would need a token; \
                         inject capgate first, or \
                         set the annotation sidecar.istio.io/rewriteAppHTTPProbers: \"false\""
                    );
                    probes.extend(known.cloned());
                    continue;
                }
                let url = format!("{}{name}", probe::PATH);
                if stated["httpGet"]["path"] == *url && stated["httpGet"]["port"] == ADMIN_PORT {
                    let known = earlier.iter().flatten().find(|probe| probe.name == name);
                    let lost = || {
                        format!(
                            "the probe {name} points at a sidecar that is gone; inject the original"
                        )
                    };
                    // This probe was rerouted before. Start again from the original, since the
                    // mode, the guarded ports or the timeout may have changed.
                    let (handler, action) = original(known.with_context(lost)?);
                    let as_before =
                        json!({handler: action, "timeoutSeconds": stated["timeoutSeconds"]});
                    match self.probe(name, &as_before, container)? {
                        Some((_, probe)) => probes.push(probe),
                        None => patch.0.extend([
                            Step::Remove { path: format!("{path}/{member}/httpGet") },
                            Step::Add { path: format!("{path}/{member}/{handler}"), value: action },
                        ]),
                    }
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

    /// `None` for a probe whose traffic does not pass through the sidecar.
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
            Mode::Redirect => !self.is_excluded(port),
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
}

/// A probe as the manifest stated it before it was rerouted.
fn original(probe: &Probe) -> (&'static str, Value) {
    let Probe { port, path, service, headers, .. } = probe;
    let headers: Vec<_> =
        headers.iter().map(|(name, value)| json!({"name": name, "value": value})).collect();
    let http =
        |scheme| json!({"port": port, "path": path, "scheme": scheme, "httpHeaders": headers});
    match probe.kind {
        Kind::Http => ("httpGet", http("HTTP")),
        Kind::Https => ("httpGet", http("HTTPS")),
        Kind::Tcp => ("tcpSocket", json!({"port": port})),
        Kind::Grpc => ("grpc", json!({"port": port, "service": service})),
    }
}
