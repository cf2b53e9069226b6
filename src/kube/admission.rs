//! The admission webhook (AdmissionReview v1). One route injects a labelled pod, and another
//! refuses one that would run without its sidecar.

use anyhow::{Context, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use serde_json::{Value, json};
use tracing::{info, warn};

use super::pod::{self, Plan, StateVolume};
use super::{Defaults, manifests, options, patch};
use crate::support::net::{self, json_reply, reply};

const API_VERSION: &str = "admission.k8s.io/v1";

/// A review can hold two objects of 3 MiB.
const LARGEST_REVIEW: usize = 7 << 20;

type Handler = fn(&Value, &Defaults) -> anyhow::Result<Option<Plan>>;

pub async fn answer(defaults: &Defaults, request: Request<Incoming>) -> Response<Bytes> {
    let handler: Handler = match (request.method(), request.uri().path()) {
        (&Method::GET, "/healthz" | "/readyz") => {
            return reply(StatusCode::OK, "text/plain", "ok\n");
        }
        (&Method::POST, "/mutate") => mutate,
        (&Method::POST, "/validate") => validate,
        _ => return reply(StatusCode::NOT_FOUND, "text/plain", "POST to /mutate or /validate\n"),
    };
    let body = net::read_body(request.into_body(), LARGEST_REVIEW).await;
    match body.map_err(Into::into).and_then(|body| review(&body, handler, defaults)) {
        Ok(review) => json_reply(StatusCode::OK, &review),
        Err(error) => reply(StatusCode::BAD_REQUEST, "text/plain", format!("{error:#}\n")),
    }
}

fn review(body: &[u8], handler: Handler, defaults: &Defaults) -> anyhow::Result<Value> {
    let review: Value = serde_json::from_slice(body).context("the body is not JSON")?;
    let request = &review["request"];
    ensure!(
        review["apiVersion"] == API_VERSION && request["uid"].is_string(),
        "the body is not an AdmissionReview of {API_VERSION} with a request"
    );
    let metadata = &request["object"]["metadata"];
    let namespace = request["namespace"].as_str();
    let pod = metadata["name"].as_str().or(metadata["generateName"].as_str());
    let mut response = json!({"uid": request["uid"], "allowed": true});
    match handler(request, defaults) {
        Ok(Some(Plan { patch, warnings, .. })) if !patch.0.is_empty() => {
            info!(namespace, pod, "injected");
            response["patchType"] = "JSONPatch".into();
            response["patch"] = BASE64_STANDARD.encode(serde_json::to_vec(&patch)?).into();
            response["warnings"] = warnings.iter().map(|it| format!("capgate: {it}")).collect();
        }
        Ok(_) => {}
        Err(error) => {
            let message = format!("capgate cannot protect this pod: {error:#}");
            warn!(namespace, pod, detail = message, "refused");
            response["allowed"] = false.into();
            response["status"] = json!({"code": 403, "message": message});
        }
    }
    Ok(json!({"apiVersion": API_VERSION, "kind": "AdmissionReview", "response": response}))
}

fn is_labelled(request: &Value, object: &str) -> anyhow::Result<bool> {
    let is_pod =
        request["kind"]["kind"].as_str().or(request[object]["kind"].as_str()) == Some("Pod");
    Ok(is_pod && options::inject_setting(&request[object]["metadata"], "labels")? == Some(true))
}

/// Injects a pod when it is created, which is the only time that containers can be added.
fn mutate(request: &Value, defaults: &Defaults) -> anyhow::Result<Option<Plan>> {
    let is_due = request["operation"] == "CREATE" && is_labelled(request, "object")?;
    let plan = |pod: &Value| {
        let mut plan = pod::plan(pod, defaults, patch::covers)?;
        // A pod does not show its Deployment's strategy, so this cannot be refused as `inject` does.
        if plan.state == StateVolume::Shared
            && pod["metadata"]["labels"]["pod-template-hash"].is_string()
        {
            plan.warnings.push(manifests::SHARED_STATE.into());
        }
        pod::check_same_policy(pod, defaults).map(|()| plan)
    };
    is_due.then(|| plan(&request["object"])).transpose()
}

/// A pod that had the label before is left alone, so that it can still be changed and deleted.
fn validate(request: &Value, defaults: &Defaults) -> anyhow::Result<Option<Plan>> {
    if !is_labelled(request, "oldObject").unwrap_or(false) && is_labelled(request, "object")? {
        pod::check_protected(&request["object"], defaults)?;
    }
    Ok(None)
}
