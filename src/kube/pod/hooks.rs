//! The preStop hooks that keep the app serving until its pod has left the Service.

use serde_json::{Value, json};

use super::{ADMIN_PORT, Pod};
use crate::kube::patch::{Patch, Step};

const PATH: &str = "/prestop";

pub fn lifecycle() -> Value {
    json!({"preStop": {"httpGet": {"path": PATH, "port": ADMIN_PORT}}})
}

pub fn is_ours(hook: &Value) -> bool {
    hook["httpGet"]["path"] == PATH && hook["httpGet"]["port"] == ADMIN_PORT
}

impl Pod<'_> {
    /// In seconds. `None` if there are to be no hooks, as for a Job, whose end they would delay.
    pub fn pre_stop_delay(&self) -> Option<u64> {
        let is_service = self.spec()["restartPolicy"].as_str().is_none_or(|it| it == "Always");
        // The hook's time comes out of the grace period, of which the app needs the most.
        let grace = self.spec()["terminationGracePeriodSeconds"].as_u64().unwrap_or(30);
        let usual = if is_service { (grace / 3).min(5) } else { 0 };
        Some(self.options.pre_stop_delay.unwrap_or(usual)).filter(|seconds| *seconds > 0)
    }

    /// The kubelet sends SIGTERM to a container as soon as its own hook ends, so each of the app's
    /// needs one. A hook of the app's own stays.
    pub fn add_hooks(&self, patch: &mut Patch) {
        let is_wanted = self.pre_stop_delay().is_some();
        for (path, container) in
            self.theirs().filter(|(path, _)| path.starts_with("/spec/containers/"))
        {
            let hook = &container["lifecycle"]["preStop"];
            if is_wanted && hook.is_null() {
                patch.set(
                    container,
                    path,
                    &["lifecycle", "preStop"],
                    lifecycle()["preStop"].take(),
                );
            } else if !is_wanted && is_ours(hook) {
                let rest =
                    if container["lifecycle"]["postStart"].is_null() { "" } else { "/preStop" };
                patch.0.push(Step::Remove { path: format!("{path}/lifecycle{rest}") });
            }
        }
    }
}
