//! Metrics, the dashboard and alerts made of them, and traces.

use std::collections::BTreeSet;

use crate::support::*;

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const PARENT: &str = "b7ad6b7169203331";

/// The metrics of a sidecar that has every feature on, and has used each.
fn every_metric() -> String {
    let puppet = Puppet::new();
    let dead = DeadPort::new();
    let collector = Server::ok();
    let log = EventLog::new();
    let top = format!(
        "catch_up_timeout = '0s'\nlimits.memory = '1GiB'\ntracing.otlp_endpoint = '{}'\n\
         gossip = {{ listen = '127.0.0.1:0', secret_file = 'secret', join_timeout = '0s' }}\n\
         budgets.redis = '{}'",
        collector.url(),
        dead.url().replace("http", "redis")
    );
    let issuer = format!(
        "{}{}{}jwks_url = '{}'",
        log.subscription(),
        peer_issuer(""),
        jwt_issuer(),
        dead.url()
    );
    let routes = format!(
        "[[route]]\npath = '/try'\nscope = 'x'\nmode = 'shadow'\nupstream = '{}'\n[[route]]\npath = '/mcp'\nmcp = true",
        collector.url()
    );
    let site = Setup { top: &top, issuer: &issuer, routes: &routes }.site(&puppet.server.url());
    site.write("secret", "s".repeat(32));
    let sidecar = site.start();
    sidecar.admin("POST", "/v1/reload").send();
    sidecar.get("/try").send();
    let message = json!({"jsonrpc": "2.0", "id": 1, "method": "tasks/list"});
    sidecar.request("POST", "/mcp").bearer(&token()).json(&message).send();
    sidecar.verdict(&PEER_MEMBER.token(json!({})));
    let (mut client, _server) =
        puppet.event_stream(sidecar.get("/notes").bearer(&token_with_id("t")));
    log.add([MEMBER.revokes(1, "t")]);
    assert!(client.closes());
    let is_whole = |text: &String| {
        ["capgate_spans_total{", "capgate_feed_events{"].iter().all(|it| text.contains(it))
    };
    wait_for("spans and events", || Some(sidecar.metrics()).filter(is_whole))
}

fn names_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("capgate_") || word.starts_with("hearthnet_")).collect()
}

fn shipped(name: &str) -> String {
    std::fs::read_to_string(repository(name)).unwrap()
}

#[test]
fn the_dashboard_the_alerts_and_the_docs_name_only_metrics_that_are_exported() {
    let metrics = every_metric();
    let exported = names_in(&metrics);
    for file in [
        "deploy/monitoring/dashboard.json",
        "deploy/monitoring/alerts.yml",
        "docs/monitoring.md",
        "docs/runbook.md",
    ] {
        let text = shipped(file);
        let unknown: Vec<_> = names_in(&text).difference(&exported).copied().collect();
        assert!(!names_in(&text).is_empty() && unknown.is_empty(), "{file}: {unknown:?}");
    }
    let page = shipped("docs/monitoring.md");
    for family in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    {
        assert!(names_in(&page).contains(family), "{family} is not in docs/monitoring.md");
    }
}

#[test]
#[ignore = "needs promtool, from Debian's prometheus"]
fn promtool_accepts_the_metrics_the_alerts_and_the_dashboards_queries() {
    let site = Site::empty();
    let promtool =
        |args: &[&str], input: &str| finish(site.command("promtool").args(args), input).ok();
    promtool(&["check", "metrics"], &every_metric());
    promtool(&["check", "rules", repository("deploy/monitoring/alerts.yml").to_str().unwrap()], "");
    promtool(
        &["test", "rules", repository("tests/monitoring/alerts_test.yml").to_str().unwrap()],
        "",
    );

    let dashboard: Value =
        serde_json::from_str(&shipped("deploy/monitoring/dashboard.json")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let rule = |target: &Value| json!({"record": "panel", "expr": target["expr"].as_str().unwrap().replace("$__rate_interval", "1m")});
    let rules: Vec<_> = targets.map(rule).collect();
    assert!(rules.len() > 10);
    site.write("panels.yml", json!({"groups": [{"name": "panels", "rules": rules}]}).to_string());
    promtool(&["check", "rules", "--lint=none", "panels.yml"], "");
}

#[test]
fn latencies_and_the_cache_are_counted_and_callers_add_no_series() {
    let sidecar = Setup::default().start(&Server::ok());
    let round = |index: usize| {
        let token = MEMBER.token(json!({"sub": format!("user-{index}")}));
        assert_eq!(sidecar.get(&format!("/notes/{index}")).bearer(&token).passes(2), 2);
        sidecar
            .request(&format!("M{index}"), "/x")
            .bearer(&Key(100 + index as u8).token(json!({})))
            .send();
        sidecar.metrics()
    };
    let series = |text: &str| {
        Vec::from_iter(text.lines().map(|line| line.rsplit_once(' ').unwrap().0.to_owned()))
    };
    let first = round(1);
    let second = round(2);
    assert_eq!(series(&first), series(&second));
    for sample in [
        "capgate_added_latency_seconds_count{route=\"/{*rest}\"} 6",
        "capgate_upstream_latency_seconds_count{route=\"/{*rest}\"} 4",
        "capgate_token_cache_lookups_total{result=\"hit\"} 2",
        "capgate_token_cache_lookups_total{result=\"miss\"} 4",
    ] {
        assert_contains(&second, sample);
    }
    assert_contains(&sidecar.cli(&["status"]).ok(), "4 allowed, 2 token_invalid");
    let asked = Request::new(sidecar.admin_address, "GET", "/metrics")
        .header("Accept", "application/openmetrics-text");
    assert_contains(&asked.send().text(), "# TYPE capgate_requests counter");
}

#[test]
fn trace_context_passes_untouched_when_export_is_off() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    let context = format!("00-{TRACE}-{PARENT}-01");
    let request = sidecar.get("/notes").header("traceparent", &context).header("tracestate", "a=1");
    request.clone().bearer(&token()).send();
    assert_eq!(
        (upstream.last().all("traceparent"), upstream.last().all("tracestate")),
        (vec![&*context], vec!["a=1"])
    );
    request.send();
    assert_eq!(sidecar.process.wait_for_log("token_missing")["trace_id"], TRACE);
}

/// A sampled request, one that is not, and a refusal without a trace. Returns the upstream's
/// `traceparent`s, and what the collector received.
fn traced() -> (Vec<String>, Vec<Message>) {
    let upstream = Server::ok();
    let collector = Server::ok();
    let top =
        format!("tracing = {{ otlp_endpoint = '{}', headers_file = 'headers' }}", collector.url());
    let site = Setup { top: &top, ..Setup::default() }.site(&upstream.url());
    site.write("headers", "X-Api-Key: k\r\n");
    let sidecar = site.start();
    for flags in ["01", "00"] {
        let context = format!("00-{TRACE}-{PARENT}-{flags}");
        sidecar.get("/notes?secret=1").bearer(&token()).header("traceparent", context).send();
    }
    sidecar.get("/notes").send();
    sidecar.stop();
    let contexts =
        upstream.seen().iter().map(|it| it.header("traceparent").unwrap().to_owned()).collect();
    (contexts, collector.seen())
}

#[test]
fn a_sampled_request_becomes_a_span_between_the_callers_and_the_upstreams() {
    let (contexts, exports) = traced();
    assert_eq!((exports[0].target(), exports[0].header("x-api-key")), ("/v1/traces", Some("k")));
    let spans = |export: &Message| {
        export.json()["resourceSpans"][0]["scopeSpans"][0]["spans"].as_array().unwrap().clone()
    };
    let [child, root] = exports.iter().flat_map(spans).collect::<Vec<_>>().try_into().unwrap();
    assert_eq!((&child["traceId"], &child["parentSpanId"]), (&json!(TRACE), &json!(PARENT)));
    let ours = format!("00-{TRACE}-{}-01", child["spanId"].as_str().unwrap());
    assert_eq!(contexts, [ours, format!("00-{TRACE}-{PARENT}-00")]);
    assert!(!child.to_string().contains("secret"));
    assert_ne!(root["traceId"], TRACE);
    assert_contains(&root["attributes"].to_string(), "token_missing");
}

#[test]
#[ignore = "needs Python with opentelemetry-proto"]
fn an_export_fits_otlps_own_schema() {
    let script = "import sys; from google.protobuf.json_format import Parse\n\
        from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest as R\n\
        print(Parse(sys.stdin.read(), R()).resource_spans[0].scope_spans[0].spans[0].name)";
    let export = traced().1[0].text();
    assert_eq!(
        finish(Site::empty().command("python3").args(["-c", script]), &export).ok(),
        "/{*rest}"
    );
}

#[test]
fn trace_flags_are_kept_and_rejected_spans_are_not_counted_as_exported() {
    let upstream = Server::ok();
    let rejection = json!({"partialSuccess": {"rejectedSpans": "1", "errorMessage": "too old"}});
    let collector = Server::answering(move |_| Some(json_reply(200, &rejection)));
    let top = format!("tracing.otlp_endpoint = '{}'", collector.url());
    let sidecar = Setup { top: &top, ..Setup::default() }.start(&upstream);
    sidecar
        .get("/notes")
        .bearer(&token())
        .header("traceparent", format!("00-{TRACE}-{PARENT}-03"))
        .send();
    let passed_on = upstream.last().header("traceparent").unwrap().to_owned();
    assert!(passed_on.ends_with("-03") && !passed_on.contains(PARENT), "{passed_on}");
    sidecar.process.wait_for_log("too old");
    wait_until("the count", || {
        sidecar.status()["trace_collector"]["events"] == json!({"dropped": 1})
    });
}
