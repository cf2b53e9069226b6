//! Discovery, heartbeats, and what AgentWrit's monitoring expects.

use crate::support::*;

#[test]
fn an_agent_is_found_where_it_says_and_is_revoked_when_its_heartbeats_stop() {
    let service =
        TokenService::start("heartbeat_interval = '1s'\nrevoke_after_missed_heartbeats = 3");
    let admin = service.admin();
    let [agent, other] = [MEMBER, OTHER_MEMBER].map(|key| service.agent(&admin, key));
    let bind = |token: &str| {
        service
            .request("PUT", "/v1/discovery")
            .bearer(token)
            .json(&json!({"endpoint": "https://a.example"}))
            .send()
            .status()
    };
    let in_its_name = service.delegate(&other.token, &agent, "read:notes:1").field("access_token");
    assert_eq!([bind(&in_its_name), bind(&admin), bind(&agent.token)], [403, 403, 200]);
    assert_eq!(service.post("/v1/heartbeat", &agent.token, json!({})).json()["interval"], 1);
    let look_up = || service.get(&format!("/v1/discovery?agent_id={}", agent.id), &other.token);
    let found = look_up().json();
    assert_eq!((&found["endpoint"], &found["alive"]), (&json!("https://a.example"), &json!(true)));
    wait_until("the revocation", || !service.is_valid(&agent.token));
    assert_eq!(look_up().status(), 404);
}

#[test]
fn the_brokers_metrics_events_and_scopes_with_a_space_are_there() {
    let service = TokenService::start("");
    let admin = service.admin();
    let app = service.app(&admin, "crew");
    let path = format!("/v1/admin/apps/{}", app["app_id"].as_str().unwrap());
    let scopes = json!(["read:notes:*", "read:files:my report"]);
    service.request("PUT", &path).bearer(&admin).json(&json!({"scopes": scopes})).send();
    assert_eq!(service.get(&path, &admin).json()["scopes"], scopes);
    let session = service.sign_in(&app);
    let launch = |scope| service.launch(&session, json!({"allowed_scope": [scope]})).status();
    assert_eq!(["read:files:my report", "read:files:my"].map(launch), [201, 403]);
    service.agent(&session, MEMBER);
    for kind in ["scopes_ceiling_updated", "resource_accessed"] {
        assert_eq!(
            service.get(&format!("/v1/audit/events?event_type={kind}"), &admin).json()["total"],
            1
        );
    }
    let metrics = service.get("/v1/metrics", "").text();
    assert_eq!(metrics.lines().filter(|line| line.starts_with("# TYPE agentwrit_")).count(), 12);
    for line in [
        "agentwrit_tokens_issued_total{scope=\"read:notes:*\"} 1",
        "agentwrit_registrations_total{status=\"success\"} 1",
        "agentwrit_launch_tokens_created_total 2",
        "agentwrit_active_agents 1",
    ] {
        assert_contains(&metrics, line);
    }
}
