//! Finds the pods in a file of manifests and injects them. Other documents keep their text.

use anyhow::Context;
use serde_json::Value;

use super::yaml::Node;
use super::{Defaults, options, pod};

#[derive(Default)]
pub struct Injected {
    pub text: String,
    pub pods: usize,
    pub warnings: Vec<String>,
}

pub fn inject(text: &str, defaults: &Defaults) -> anyhow::Result<Injected> {
    let mut injected = Injected::default();
    let objects = serde_json::Deserializer::from_str(text).into_iter::<Value>();
    if let Ok(objects) = objects.collect::<Result<Vec<_>, _>>() {
        for object in objects {
            let mut node = Node::from(&object);
            injected.add_to(&mut node, &object, "", None, defaults)?;
            injected.text += &format!("{:#}\n", node.to_json());
        }
        return Ok(injected);
    }
    let mut first_line = 1;
    for document in documents(text) {
        // Each file that went into this one may have begun with a byte-order mark.
        let document = &document.replacen("\n\u{feff}", "\n", 1);
        let mut node = Node::parse(document, first_line)?;
        let mut changed = None;
        if let Some(node) = &mut node
            && injected.add_to(node, &node.to_json(), "", None, defaults)?
        {
            changed = Some(preamble(document) + &node.to_yaml());
        }
        injected.text += changed.as_deref().unwrap_or(document);
        first_line += document.lines().count();
    }
    Ok(injected)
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
        for step in &plan.patch.0 {
            let applied = document.apply(&format!("{pointer}{template}"), step);
            applied.with_context(|| format!("{name} is not shaped like a pod"))?;
        }
        let annotations = object["metadata"]["annotations"].as_object().into_iter().flatten();
        let misplaced =
            annotations.filter(|(key, _)| key.starts_with("capgate/") && !template.is_empty());
        let misplaced = misplaced.map(|(key, _)| format!("{key} counts only on the pod template"));
        self.warnings
            .extend(plan.warnings.into_iter().chain(misplaced).map(|it| format!("{name}: {it}")));
        self.pods += 1;
        Ok(!plan.patch.0.is_empty())
    }
}
