use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use clap::Args;

use super::{Failure, Outcome, note, printable, usage};
use crate::kube::fleet::Additions;
use crate::kube::{Defaults, manifests};
use crate::support::files;

/// Add the sidecar to the pods in Kubernetes manifests, and print the result
///
/// Takes Pods, Deployments, StatefulSets, DaemonSets, ReplicaSets, Jobs, CronJobs and Lists, in YAML
/// or JSON. Other documents pass unchanged. Injecting twice changes nothing more.
#[derive(Args)]
#[command(after_help = "\
Example:
  kubectl create configmap capgate --from-file capgate.toml
  kubectl create secret generic capgate-gossip --from-literal gossip.secret=$(openssl rand -hex 32)
  capgate inject --fleet --image IMAGE -f app.yaml | kubectl apply -f -")]
pub struct Inject {
    /// The manifests, or `-` for standard input
    #[arg(short, long, visible_alias = "filename", value_name = "FILE")]
    file: PathBuf,
    #[command(flatten)]
    defaults: Defaults,
    #[command(flatten)]
    additions: Additions,
}

impl Inject {
    pub(super) fn run(self) -> Outcome {
        let (text, name) = match self.file.to_str() {
            Some("-") => (files::read_standard_input(), "standard input".into()),
            _ => (files::read_text(&self.file), self.file.display().to_string()),
        };
        let injected =
            manifests::inject(&text.map_err(Failure::Usage)?, self.defaults, &self.additions);
        let injected = injected.map_err(|error| usage(printable(&format!("{name}: {error:#}"))))?;
        for warning in &injected.warnings {
            note(format_args!("warning: {}", printable(warning)));
        }
        if injected.pods == 0 {
            note(format_args!(
                "warning: NOTHING WAS INJECTED. {name} has no pod to inject, so nothing in it is protected"
            ));
        }
        Ok(std::io::stdout()
            .write_all(injected.text.as_bytes())
            .context("cannot write the result")?)
    }
}
