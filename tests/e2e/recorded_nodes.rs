//! What two running HearthNet nodes and their own clients sent, sent again.

use crate::support::*;

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn headers(request: &Value) -> impl Iterator<Item = (&String, &str)> {
    request["headers"].as_object().unwrap().iter().map(|(name, value)| (name, text(value)))
}

/// The status that the request gets at the time when it was recorded, and the reason if it is refused.
fn explained(site: &Site, request: &Value) -> Value {
    let mut command = site.command(BINARY);
    command.args(["explain", "--json", "--at", &request["at"].to_string()]);
    command.args(["--method", text(&request["method"]), "--path", text(&request["path"])]);
    for (name, value) in headers(request) {
        command.args(["-H", &format!("{name}: {value}")]);
    }
    if request["body"] != "" {
        command.args(["--body", text(&request["body"])]);
    }
    let output = finish(&mut command, "");
    let verdict = output.json();
    if output.code == 0 {
        json!([200, null])
    } else {
        json!([verdict["status"], verdict["reason"]])
    }
}

#[test]
fn real_nodes_calls_get_their_verdicts_and_their_events_revoke() {
    let recorded = vectors("hearthnet-nodes");
    let log = EventLog::new();
    log.add(recorded["event_log"]["page"]["events"].as_array().unwrap().clone());
    let mut count = 0;
    for name in ["gateway", "peer_gateway"] {
        let site = Site::empty();
        let home = "name = \"home\"\n";
        let config = text(&recorded["configs"][name])
            .replace(home, &format!("{home}{}", log.subscription()));
        site.write(
            "capgate.toml",
            format!("listen = '127.0.0.1:0'\nadmin.listen = '127.0.0.1:0'\n{config}"),
        );
        let requests =
            recorded["requests"].as_array().unwrap().iter().filter(|it| it["config"] == name);
        let (before, after): (Vec<_>, Vec<_>) = requests.partition(|it| it["after"].is_null());
        let mut check = |requests: &[&Value]| {
            for request in requests {
                let expected = json!([request["expect"]["status"], request["expect"]["reason"]]);
                assert_eq!(explained(&site, request), expected, "{}", request["name"]);
                count += 1;
            }
        };
        check(&before);
        assert!(after.iter().all(|request| explained(&site, request)[0] == 200));
        site.start().stop();
        check(&after);
    }
    assert_eq!(count, 20);
}

#[test]
fn the_token_service_takes_the_real_clients_requests() {
    let recorded = vectors("hearthnet-nodes");
    let site =
        TokenService::site(text(&recorded["configs"]["authority"]).split_once('\n').unwrap().1);
    site.write("authority.key", text(&recorded["keys"]["authority"]["seed_hex"]));
    let service = TokenService::start_in(site);
    for sent in
        recorded["token_service"].as_array().unwrap().iter().filter(|it| it["needs"].is_null())
    {
        let theirs = headers(sent).filter(|(name, _)| name.starts_with("X-") || *name == "Accept");
        let request = theirs
            .fold(service.request("POST", text(&sent["path"])), |it, (name, value)| {
                it.header(name, value)
            });
        let reply =
            request.header("Content-Type", "application/json").body(text(&sent["body"])).send();
        assert_eq!(reply.status(), sent["expect"]["status"], "{}", sent["name"]);
        for field in sent["expect"]["top_level_fields"].as_array().into_iter().flatten() {
            assert_contains(&reply.text(), &field.to_string());
        }
    }
}
