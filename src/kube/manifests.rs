//! Finds the pods in a file of manifests and injects them. Other documents keep their text.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use serde_json::Value;

use super::fleet::Additions;
use super::options::LOCAL_IMAGE;
use super::pod::{Plan, StateVolume};
use super::{Defaults, options, pod};
use crate::support::json::items;
use crate::support::yaml::{Merging, Node};

pub(super) const SHARED_STATE: &str = "only one sidecar at a time can use capgate/state-volume; \
    use a StatefulSet with a claim template, or one replica and the strategy Recreate";

#[derive(Default)]
pub struct Injected {
    pub text: String,
    pub pods: usize,
    pub warnings: Vec<String>,
    /// How the first pod of each namespace was injected, and its secrets for pulling images.
    namespaces: BTreeMap<Option<String>, (Defaults, Value)>,
    /// The objects in the file that have one of our names.
    ours: BTreeMap<Identity, Value>,
}

/// An object's kind, namespace and name.
type Identity = [Option<String>; 3];

fn identity(object: &Value) -> Identity {
    let metadata = &object["metadata"];
    [&object["kind"], &metadata["namespace"], &metadata["name"]]
        .map(|it| it.as_str().map(str::to_owned))
}

pub fn inject(text: &str, defaults: Defaults, additions: &Additions) -> anyhow::Result<Injected> {
    let defaults = &additions.adjust(defaults);
    let mut injected = Injected::default();
    // Each file that went into this one may have begun with a byte-order mark.
    let text =
        &String::from_iter(text.split_inclusive('\n').map(|it| it.trim_start_matches('\u{feff}')));
    let objects = serde_json::Deserializer::from_str(text).into_iter::<Value>();
    if let Ok(objects) = objects.collect::<Result<Vec<_>, _>>() {
        for object in objects {
            let mut node = Node::from(&object);
            injected.add_to(&mut node, &object, "", None, defaults)?;
            injected.text += &format!("{:#}\n", node.to_json());
        }
        injected.append(additions, |object| format!("{object:#}\n"));
        return Ok(injected);
    }
    let mut first_line = 1;
    for document in documents(text) {
        let mut node = Node::parse(document, first_line, Merging::LaterWins)?;
        let mut changed = None;
        if let Some(node) = &mut node
            && injected.add_to(node, &node.to_json(), "", None, defaults)?
        {
            changed = Some(preamble(document) + &node.to_yaml());
        }
        injected.text += changed.as_deref().unwrap_or(document);
        first_line += document.lines().count();
    }
    injected.append(additions, |object| format!("---\n{}", Node::from(object).to_yaml()));
    Ok(injected)
}

fn check_state_volume(plan: &Plan, kind: &str, spec: &Value) -> anyhow::Result<()> {
    let job = &spec["jobTemplate"]["spec"];
    let counts = [&spec["replicas"], &spec["parallelism"], &job["parallelism"]];
    let has_several = counts.iter().any(|count| count.as_u64() > Some(1));
    let is_zero = |surge: &Value| *surge == 0 || surge == "0%";
    let overlaps = match kind {
        "Deployment" => {
            spec["strategy"]["type"] != "Recreate"
                && !is_zero(&spec["strategy"]["rollingUpdate"]["maxSurge"])
        }
        "DaemonSet" => {
            plan.state == StateVolume::Shared
                || spec["updateStrategy"]["rollingUpdate"]
                    .get("maxSurge")
                    .is_some_and(|it| !is_zero(it))
        }
        _ => false,
    };
    match plan.state {
        StateVolume::EndsWithPod => {}
        StateVolume::OfNode | StateVolume::Shared => {
            ensure!(!has_several && !overlaps, SHARED_STATE)
        }
        StateVolume::Unlisted => {
            let is_it = |claim: &Value| {
                claim["metadata"]["name"].as_str() == plan.options.state_volume.as_deref()
            };
            ensure!(
                items(&spec["volumeClaimTemplates"]).iter().any(is_it),
                "capgate/state-volume names no volume or claim template"
            );
        }
    }
    Ok(())
}

/// What will go wrong with the pod, though it is protected.
fn advice(plan: &Plan) -> Vec<String> {
    let general = &plan.options.general;
    let forgets = general.gossip_peers.is_empty() && plan.state == StateVolume::EndsWithPod;
    let forgets = forgets.then(|| {
        "a new pod will not know what was revoked with `capgate revoke`, so a rollout lets those tokens in again; add --fleet".into()
    });
    let is_local = (general.image == LOCAL_IMAGE)
        .then(|| format!("no registry has the image {LOCAL_IMAGE}; name yours with --image"));
    forgets.into_iter().chain(is_local).collect()
}

fn is_marker(line: &str) -> bool {
    line.strip_prefix("---")
        .is_some_and(|rest| rest.is_empty() || rest.starts_with(char::is_whitespace))
}

fn is_comment(line: &str) -> bool {
    line.trim_start().starts_with('#') || line.trim().is_empty()
}

/// Each starts at its `---`, or at the directives before that.
fn documents(text: &str) -> Vec<&str> {
    let mut documents = Vec::new();
    let mut start = 0;
    let mut at = 0;
    let mut has_directives = false;
    for line in text.split_inclusive('\n') {
        let is_directive = line.starts_with("%YAML") || line.starts_with("%TAG");
        if (is_marker(line) || is_directive) && !has_directives {
            documents.push(&text[std::mem::replace(&mut start, at)..at]);
        }
        has_directives = is_directive || has_directives && !is_marker(line);
        at += line.len();
    }
    documents.push(&text[start..]);
    documents
}

/// The `---` and the comments above the content, where Helm names a document's source.
fn preamble(document: &str) -> String {
    let lines = document.split_inclusive('\n').filter(|line| !line.starts_with('%'));
    let lines = lines.take_while(|line| is_marker(line) || is_comment(line));
    lines
        .map(|line| if is_marker(line) && !is_comment(&line[3..]) { "---\n" } else { line })
        .collect()
}

fn template_of(group: &str, kind: &str) -> Option<&'static str> {
    match (group, kind) {
        ("", "Pod") => Some(""),
        ("batch", "CronJob") => Some("/spec/jobTemplate/spec/template"),
        ("", "ReplicationController")
        | ("apps", "Deployment" | "StatefulSet" | "DaemonSet" | "ReplicaSet")
        | ("batch", "Job") => Some("/spec/template"),
        _ => None,
    }
}

impl Injected {
    /// An object that the file already has is left as it is there.
    fn append(&mut self, additions: &Additions, write: impl Fn(&Value) -> String) {
        for (namespace, (like, pull_secrets)) in &self.namespaces {
            for object in &additions.objects(namespace.as_deref(), like, pull_secrets) {
                if let Some(present) = self.ours.get(&identity(object)) {
                    let [kind, _, name] = identity(object).map(Option::unwrap_or_default);
                    self.warnings.extend((present != object).then(|| {
                        format!("{kind}/{name} is left as the file has it, though the flags ask for another; take it out to get that")
                    }));
                    continue;
                }
                if !self.text.ends_with('\n') {
                    self.text.push('\n');
                }
                self.text += &write(object);
            }
        }
    }

    /// `object` is what lies at `pointer`. The items of a typed list take their kind from `list`.
    fn add_to(
        &mut self,
        document: &mut Node,
        object: &Value,
        pointer: &str,
        list: Option<(&str, &str)>,
        defaults: &Defaults,
    ) -> anyhow::Result<bool> {
        let version = object["apiVersion"].as_str().or(list.map(|list| list.0)).unwrap_or_default();
        let kind = object["kind"].as_str().or(list.map(|list| list.1)).unwrap_or_default();
        if let (Some(of), Some(items)) = (kind.strip_suffix("List"), object["items"].as_array()) {
            let mut is_changed = false;
            for (index, item) in items.iter().enumerate() {
                let pointer = format!("{pointer}/items/{index}");
                is_changed |=
                    self.add_to(document, item, &pointer, Some((version, of)), defaults)?;
            }
            return Ok(is_changed);
        }
        if object["metadata"]["name"].as_str().is_some_and(|name| name.starts_with("capgate-")) {
            self.ours.insert(identity(object), object.clone());
        }
        let name = format!("{kind}/{}", object["metadata"]["name"].as_str().unwrap_or("(unnamed)"));
        let Some(template) = template_of(version.rsplit_once('/').map_or("", |it| it.0), kind)
        else {
            if object.pointer("/spec/template/spec/containers").is_some() {
                self.warnings
                    .push(format!("{name} is of a kind that is not injected; use the webhook"));
            }
            return Ok(false);
        };
        let pod = object.pointer(template).unwrap_or(&Value::Null);
        let plan = || {
            let wishes = ["labels", "annotations"]
                .map(|place| options::inject_setting(&pod["metadata"], place));
            let is_unwanted =
                wishes.into_iter().collect::<Result<Vec<_>, _>>()?.contains(&Some(false));
            (!is_unwanted).then(|| pod::plan(pod, defaults, Value::eq)).transpose()
        };
        let Some(plan) = plan().with_context(|| format!("cannot inject {name}"))? else {
            return Ok(false);
        };
        check_state_volume(&plan, kind, &object["spec"])
            .with_context(|| format!("cannot inject {name}"))?;
        for step in &plan.patch.0 {
            let applied = step.apply(document, &format!("{pointer}{template}"));
            applied.with_context(|| format!("{name} is not shaped like a pod"))?;
        }
        let annotations = object["metadata"]["annotations"].as_object().into_iter().flatten();
        let misplaced =
            annotations.filter(|(key, _)| key.starts_with("capgate/") && !template.is_empty());
        let misplaced = misplaced.map(|(key, _)| format!("{key} counts only on the pod template"));
        let advice = advice(&plan);
        let warnings = plan.warnings.into_iter().chain(misplaced).chain(advice);
        self.warnings.extend(warnings.map(|it| format!("{name}: {it}")));
        let [_, namespace, _] = identity(object);
        self.namespaces
            .entry(namespace)
            .or_insert((plan.options.general, pod["spec"]["imagePullSecrets"].clone()));
        self.pods += 1;
        Ok(!plan.patch.0.is_empty())
    }
}
