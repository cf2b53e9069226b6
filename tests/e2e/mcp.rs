//! Routes with `mcp = true`. examples/mcp-tools.sh runs the official SDK through one.

use std::io::Write;

use crate::support::*;

const ROUTE: &str = r#"
[[route]]
path = "/mcp"
mcp = true
origins = ["https://app.example"]

[route.tools]
search = "read"
delete_all = { scope = "admin", claims = { "/groups" = "ops" }, rate_limit = { per_minute = 1 } }
open_issue = { scope = "write", arguments = { "/repo" = ["acme/shop", "docs/*"] } }

[route.resources]
"notes://private/*" = "admin"
"db://h:5432/*" = "read"
"db://h/p/*" = "admin"
"file:///secret.*" = "admin"
"doc://a?private*" = "admin"
"#;
const PUBLIC_URL: &str = "public_url = 'https://tools.example'";
const FORBIDDEN: &str = "403 token_scope_insufficient";
const MALFORMED: &str = "400 bad_request";

fn lists() -> Value {
    json!({"jsonrpc": "2.0", "id": 7, "result": {
        "tools": [{"name": "search", "description": "a\nb"}, {"name": "delete_all"}, {"name": "echo"}, {}],
        "resources": [{"uri": "notes://public"}, {"uri": "notes://private/1"}],
        "resourceTemplates": [{"uriTemplate": "notes://private/{id}"}],
        "nextCursor": "2", "ttlMs": 500, "cacheScope": "public",
    }})
}

fn start_before(upstream: &Server) -> Sidecar {
    jwt_site(&upstream.url(), PUBLIC_URL, ROUTE).start()
}

/// Answers everything with [`lists`], and opens the session `s-1` if the request has none.
fn server() -> Server {
    Server::answering(|request| {
        let session = request.header("mcp-session-id").unwrap_or("s-1");
        Some(json_reply(200, &lists()).replacen(
            "\r\n",
            &format!("\r\nMcp-Session-Id: {session}\r\n"),
            1,
        ))
    })
}

fn with_scope(scope: &str) -> String {
    jwt(json!({"scope": scope}))
}

fn rpc(sidecar: &Sidecar, token: &str, method: &str, params: Value) -> Request {
    let message = json!({"jsonrpc": "2.0", "id": 7, "method": method, "params": params});
    sidecar.request("POST", "/mcp").bearer(token).json(&message)
}

fn call(sidecar: &Sidecar, token: &str, tool: &str) -> Request {
    rpc(sidecar, token, "tools/call", json!({"name": tool}))
}

#[test]
fn a_message_that_could_be_read_as_two_is_refused() {
    let upstream = server();
    let sidecar = start_before(&upstream);
    let token = with_scope("");
    let verdict = |members: &str| {
        sidecar
            .request("POST", "/mcp")
            .bearer(&token)
            .body(format!(r#"{{"jsonrpc":"2.0",{members}}}"#))
            .verdict()
    };
    for members in [
        r#""id":1,"method":"tools/call","params":{"name":"echo"},"result":{}"#,
        r#""id":1,"method":"tools/call","params":{"name":"echo"},"error":null"#,
        r#""id":1,"result":{},"Method":"tools/call""#,
        r#""id":1,"result":{},"error":{}"#,
        r#""method":"tools/call","params":{"name":"echo"}"#,
        r#""id":null,"method":"ping""#,
        r#""id":1,"method":"Tools/Call""#,
        r#""id":1,"method":"tools/call:echo""#,
        r#""method":"notifications/../tools/call""#,
        r#""id":1,"method":"tools/call","params":["echo"]"#,
        r#""id":1,"method":"tools/call","params":{"name":"search","NAME":"echo"}"#,
    ] {
        assert_eq!(verdict(members), MALFORMED, "{members}");
    }
    let batch = sidecar.request("POST", "/mcp").bearer(&token).body("[{}]").send();
    assert_contains(&batch.text(), "batch");
    assert_eq!(verdict(r#""id":1,"method":"notifications/initialized""#), FORBIDDEN);
    assert_eq!(upstream.connections(), 0);
    for members in [
        r#""id":1,"method":"initialize""#,
        r#""method":"notifications/cancelled","params":{"requestId":1}"#,
        r#""id":"a","result":{"role":"assistant"}"#,
        r#""id":1,"error":{"code":-1,"message":"no"}"#,
    ] {
        assert_eq!(verdict(members), "200", "{members}");
    }
}

#[test]
fn the_headers_must_agree_with_the_body_and_the_origin_must_be_known() {
    let upstream = server();
    let sidecar = start_before(&upstream);
    let token = with_scope("mcp:tools/call");
    let meta = json!({"io.modelcontextprotocol/protocolVersion": "2026-07-28"});
    let send = |headers: &[(&str, &str)]| {
        let request = rpc(&sidecar, &token, "tools/call", json!({"name": "écho", "_meta": meta}));
        headers.iter().fold(request, |request, (name, value)| request.header(name, value)).send()
    };
    let version = ("MCP-Protocol-Version", "2026-07-28");
    let (method, name) = (("Mcp-Method", "tools/call"), ("Mcp-Name", "=?base64?w6ljaG8=?="));
    for headers in [
        &[version, method, ("Mcp-Name", "search")][..],
        &[version, ("Mcp-Method", "ping"), name],
        &[("MCP-Protocol-Version", "2025-11-25"), method, name],
        &[version, method],
        &[method, name],
    ] {
        let reply = send(headers);
        assert_eq!(
            (reply.status(), &reply.json()["error"]["code"]),
            (400, &json!(-32020)),
            "{headers:?}"
        );
    }
    assert_eq!(send(&[version, method, name, ("Mcp_Name", "search")]).verdict(), MALFORMED);
    for (origin, verdict) in [
        ("https://tools.example", "200"),
        ("https://app.example", "200"),
        ("https://evil.example", "403 origin_forbidden"),
        ("null", "403 origin_forbidden"),
    ] {
        assert_eq!(send(&[version, method, name, ("Origin", origin)]).verdict(), verdict);
    }
}

#[test]
fn a_tool_needs_its_name_or_its_scope_and_always_its_conditions() {
    let upstream = server();
    let sidecar = start_before(&upstream);
    for (scope, tool, verdict) in [
        ("read", "search", "200"),
        ("mcp:tools/call:search", "search", "200"),
        ("mcp:tools/call:search", "echo", FORBIDDEN),
        ("mcp:tools/call", "echo", "200"),
        ("mcp:tools/call", "search", FORBIDDEN),
        ("mcp:tools/call", "Delete-All ", MALFORMED),
        ("admin mcp:tools/call:delete_all", "delete_all", FORBIDDEN),
    ] {
        assert_eq!(call(&sidecar, &with_scope(scope), tool).verdict(), verdict, "{scope} {tool}");
    }
    let admin = jwt(json!({"scope": "admin read", "groups": ["ops"]}));
    let verdicts =
        ["delete_all", "delete_all", "search"].map(|it| call(&sidecar, &admin, it).verdict());
    assert_eq!(verdicts, ["200", "429 rate_limited", "200"]);
    for (arguments, verdict) in [
        (json!({"repo": "acme/shop"}), "200"),
        (json!({"repo": ["acme/shop", "docs/a"]}), "200"),
        (json!({"repo": ["acme/shop", "acme/pay"]}), FORBIDDEN),
        (json!({"repo": "docs/../acme/pay"}), FORBIDDEN),
        (json!({"repo": {"acme/shop": 1}}), FORBIDDEN),
        (json!({"repo": []}), FORBIDDEN),
        (json!({}), FORBIDDEN),
        (json!({"repo": "acme/shop", "Repo": "acme/pay"}), MALFORMED),
    ] {
        let params = json!({"name": "open_issue", "arguments": arguments});
        assert_eq!(
            rpc(&sidecar, &with_scope("write"), "tools/call", params).verdict(),
            verdict,
            "{arguments}"
        );
    }
}

#[test]
fn no_other_method_reaches_a_resource_that_the_token_may_not_read() {
    let upstream = server();
    let sidecar = start_before(&upstream);
    let methods = "mcp:completion/complete mcp:resources/subscribe mcp:subscriptions/listen";
    let verdicts = |scope: &str, uri: &str| {
        let token = with_scope(scope);
        [
            ("resources/read", json!({"uri": uri})),
            ("resources/subscribe", json!({"uri": uri})),
            ("subscriptions/listen", json!({"notifications": {"resourceSubscriptions": [uri]}})),
            ("completion/complete", json!({"ref": {"type": "ref/resource", "uri": uri}})),
        ]
        .map(|(method, params)| rpc(&sidecar, &token, method, params).send().status())
    };
    let alone = "mcp:resources/read:notes://public";
    assert_eq!(verdicts(alone, "notes://public"), [200, 403, 403, 403]);
    assert_eq!(verdicts(&format!("{methods} {alone}"), "notes://public"), [200; 4]);
    assert_eq!(verdicts(&format!("{methods} {alone}"), "notes://other"), [403; 4]);
    let blanket = format!("{methods} mcp:resources/read");
    assert_eq!(verdicts(&blanket, "notes://private/1"), [403; 4]);
    assert_eq!(verdicts(&blanket, "notes://{path}")[3], 403);
    assert_eq!(
        [verdicts(&blanket, "file:///secretary")[0], verdicts("admin", "db://h/p/1")[0]],
        [200; 2]
    );
    for disguised in [
        "NOTES://private/1",
        "notes://private:1/1",
        "notes:private/1",
        "notes://private./1",
        "notes://private",
        "db://h:5432/p/1",
        "doc://a/?private",
        "notes://private;x/1",
        "notes://%70rivate/1",
        "notes://a/%2e%2e/private/1",
    ] {
        assert_eq!(verdicts(&blanket, disguised), [400; 4], "{disguised}");
    }
}

#[test]
fn a_total_counts_only_the_calls_that_do_work() {
    let upstream = server();
    let sidecar = Setup { routes: ROUTE, ..Setup::default() }.start(&upstream);
    let token = token_with_scope(json!({
        "capabilities": ["mcp:tools/call:echo"], "max_calls_total": 1, "rate_limit_per_minute": 100,
        "params_constraints": {"corpus": ["open"]},
    }));
    let echo = |corpus| {
        rpc(
            &sidecar,
            &token,
            "tools/call",
            json!({"name": "echo", "arguments": {"corpus": corpus}}),
        )
        .verdict()
    };
    let free = || {
        ["initialize", "ping", "tools/list"]
            .map(|it| rpc(&sidecar, &token, it, json!({})).verdict())
    };
    assert_eq!(free(), ["200"; 3]);
    assert_eq!(["closed", "open", "open"].map(echo), [FORBIDDEN, "200", "401 token_spent"]);
    assert_eq!(free(), ["200"; 3]);
}

#[test]
fn each_format_with_scopes_can_name_a_tool() {
    let upstream = server();
    for format in ["agentwrit", "agentid"] {
        let issuer = format!(
            "[[issuer]]\nname = 'i'\nformat = '{format}'\naudience = 'api'\nkeys = '{}'",
            MEMBER.id()
        );
        let site = Site::serving(&upstream.url(), &(issuer + ROUTE));
        site.write("key", MEMBER.seed());
        let token = site.mint(&format!(
            "--format {format} --key key --subject a --scope mcp:tools/call:echo --scope mcp:logging/setLevel:*"
        ));
        let sidecar = site.start();
        assert_eq!(
            ["echo", "search"].map(|it| call(&sidecar, &token, it).verdict()),
            ["200", FORBIDDEN]
        );
        assert_eq!(rpc(&sidecar, &token, "logging/setLevel", json!({})).verdict(), "200");
    }
}

fn gzipped(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// What the client gets if the server answers `request` with these headers and this body.
fn relayed(upstream: &Puppet, request: Request, headers: &str, body: &[u8]) -> Message {
    let mut client = request.open();
    let head = format!(
        "HTTP/1.1 200 OK\r\n{headers}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    // In one piece, since the sidecar may hang up as soon as it has seen the head.
    upstream.asked().send([head.as_bytes(), body].concat());
    client.message().unwrap()
}

#[test]
fn a_list_shows_only_what_the_caller_may_use_however_it_is_sent() {
    let upstream = Puppet::new();
    let sidecar = start_before(&upstream.server);
    let token = with_scope("read mcp:resources/read");
    let shown = json!({
        "tools": [{"name": "search", "description": "a\nb"}], "resources": [{"uri": "notes://public"}],
        "resourceTemplates": [], "nextCursor": "2", "ttlMs": 500, "cacheScope": "private",
    });
    let plain = serde_json::to_string_pretty(&lists()).unwrap();
    let events =
        format!("\u{feff}: hi\r\rid: 1\r\ndata: {}\r\n\r\n", plain.replace('\n', "\r\ndata:"));
    let (json, stream) = ("Content-Type: application/json", "Content-Type: text/event-stream");
    let list = || rpc(&sidecar, &token, "tools/list", json!({}));
    let resumed =
        || sidecar.get("/mcp").bearer(&token).header("MCP-Protocol-Version", "2025-11-25");
    for (request, headers, body) in [
        (list(), json.to_owned(), plain.clone().into_bytes()),
        (list(), format!("{json}\r\nContent-Encoding: gzip"), gzipped(&plain)),
        (list(), stream.to_owned(), events.clone().into_bytes()),
        (list(), format!("{stream}\r\nContent-Encoding: gzip"), gzipped(&events)),
        (resumed(), stream.to_owned(), events.trim_end().into()),
    ] {
        let reply = relayed(&upstream, request, &headers, &body);
        let text = reply.text();
        let data: String = text.lines().filter_map(|line| line.strip_prefix("data: ")).collect();
        let message: Value =
            serde_json::from_str(if data.is_empty() { &text } else { &data }).unwrap();
        assert_eq!(message["result"], shown, "{headers}");
        assert_contains(reply.header("cache-control").unwrap(), "private");
    }
    let other = relayed(&upstream, call(&sidecar, &token, "search"), stream, events.as_bytes());
    assert_eq!(other.text(), events);
}

#[test]
fn a_list_that_cannot_be_read_is_an_error() {
    let upstream = Puppet::new();
    let sidecar = start_before(&upstream.server);
    let whole = lists().to_string();
    for (headers, body) in [
        ("Content-Type: application/json", whole[..whole.len() - 1].to_owned()),
        ("Content-Type: application/json", format!("[{whole}]")),
        ("Content-Type: application/json", r#"{"result":{"tools":{"delete_all":1}}}"#.into()),
        ("Content-Encoding: br", whole.clone()),
        ("Content-Encoding: gzip", whole.clone()),
        ("Content-Type: text/event-stream", format!("data: {whole},\n\n")),
        ("Content-Type: text/event-stream", whole.clone()),
    ] {
        let request = rpc(&sidecar, &with_scope("read"), "tools/list", json!({}));
        let text = relayed(&upstream, request, headers, body.as_bytes()).text();
        assert!(text.contains("cannot be filtered") && !text.contains("delete_all"), "{text}");
    }
}

#[test]
fn a_servers_own_error_passes_though_it_speaks_of_tools() {
    let upstream =
        Server::answering(|_| Some(json_reply(429, &json!("too many tools/list calls"))));
    let reply = rpc(&start_before(&upstream), &with_scope("read"), "tools/list", json!({})).send();
    assert_eq!(reply.status(), 429);
}

#[test]
fn a_refusal_names_its_cause_the_scope_that_would_do_and_the_metadata() {
    let upstream = server();
    let notes = "[[route]]\npath = '/notes/{id}'\nscope = 'notes'\nresource_metadata = true";
    let sidecar = jwt_site(&upstream.url(), PUBLIC_URL, &format!("{ROUTE}{notes}")).start();
    let well_known = "/.well-known/oauth-protected-resource";
    let metadata = |path| format!("resource_metadata=\"https://tools.example{well_known}{path}\"");
    let challenge = |request: Request| request.send().header("www-authenticate").map(str::to_owned);
    let token = with_scope("write");
    let refused = call(&sidecar, &token, "search").send().json();
    assert_eq!(refused["id"], 7);
    assert_contains(
        refused["error"]["message"].as_str().unwrap(),
        "'search' needs the scope 'read'",
    );
    for (request, parameters, path) in [
        (call(&sidecar, &token, "search"), r#"error="insufficient_scope", scope="read""#, "/mcp"),
        (sidecar.request("POST", "/mcp"), r#"scope="admin read write""#, "/mcp"),
        (
            sidecar.get("/notes/1").bearer(&token),
            r#"error="insufficient_scope", scope="notes""#,
            "/notes",
        ),
    ] {
        assert_eq!(
            challenge(request).unwrap(),
            format!("Bearer realm=\"capgate\", {parameters}, {}", metadata(path))
        );
    }
    assert_eq!(challenge(call(&sidecar, &token, "open_issue")), None);
    for (path, resource) in [("", "/mcp"), ("/mcp", "/mcp"), ("/notes", "/notes")] {
        let document = sidecar.get(&format!("{well_known}{path}")).send().json();
        assert_eq!(document["resource"], format!("https://tools.example{resource}"));
        assert_eq!(document["authorization_servers"], json!([ISS]));
    }
    assert_eq!(sidecar.get(&format!("{well_known}/other")).verdict(), "404 no_route");
}

fn open_session(sidecar: &Sidecar) -> String {
    let opened = rpc(sidecar, &with_scope(""), "initialize", json!({})).send();
    opened.header("mcp-session-id").unwrap().to_owned()
}

fn ping_in(session: &str, sidecar: &Sidecar, subject: &str) -> String {
    let token = jwt(json!({"sub": subject}));
    rpc(sidecar, &token, "ping", json!({})).header("Mcp-Session-Id", session).verdict()
}

#[test]
fn a_session_is_its_subjects_across_replicas_and_restarts() {
    let upstream = server();
    let gossip =
        "[gossip]\nlisten = '127.0.0.1:0'\nsecret_file = 'fleet.secret'\njoin_timeout = '100ms'";
    let [first, second] = [(); 2].map(|()| {
        let site = jwt_site(&upstream.url(), "", &format!("{ROUTE}{gossip}"));
        site.write("fleet.secret", "0123456789abcdef0123456789abcdef");
        site.start()
    });
    let session = open_session(&first);
    assert_eq!(ping_in(&session, &second, "alice"), "200");
    assert_eq!(upstream.last().header("mcp-session-id"), Some("s-1"));
    for (session, subject) in
        [(&*session, "bo"), ("s-1", "alice"), (&session.replace("s-1", "s-2"), "alice")]
    {
        assert_eq!(ping_in(session, &first, subject), "404 session_unknown");
    }
    let alone = start_before(&upstream);
    let session = open_session(&alone);
    assert_eq!(ping_in(&session, &alone.stop().start(), "alice"), "200");
}

#[test]
#[ignore = "needs redis-server"]
fn replicas_that_share_only_redis_share_their_sessions() {
    let mut redis = Redis::new();
    redis.start("");
    let upstream = server();
    let routes = format!("{ROUTE}[budgets]\n{}", redis.url());
    let [first, second] = [(); 2].map(|()| jwt_site(&upstream.url(), "", &routes).start());
    let session = open_session(&first);
    assert_eq!(
        ["alice", "bo"].map(|it| ping_in(&session, &second, it)),
        ["200", "404 session_unknown"]
    );
}

#[test]
fn a_list_is_filtered_also_as_the_reply_to_another_request_with_its_id() {
    let upstream = server();
    let sidecar = start_before(&upstream);
    let session = open_session(&sidecar);
    for method in ["tools/list", "ping"] {
        let request =
            rpc(&sidecar, &with_scope(""), method, json!({})).header("Mcp-Session-Id", &session);
        assert_eq!(request.send().json()["result"]["tools"], json!([]));
    }
}

#[test]
fn a_list_cannot_take_the_id_of_an_open_request() {
    let upstream = Puppet::new();
    let sidecar = start_before(&upstream.server);
    let request = |method| rpc(&sidecar, &with_scope(""), method, json!({}));
    let opened = relayed(&upstream, request("initialize"), "Mcp-Session-Id: s", b"{}");
    let request =
        |method| request(method).header("Mcp-Session-Id", opened.header("mcp-session-id").unwrap());
    let _ping = upstream.event_stream(request("ping"));
    assert_eq!(request("tools/list").verdict(), MALFORMED);
}

#[test]
fn a_call_that_takes_the_last_of_a_rate_can_still_answer_the_server() {
    let upstream = server();
    let route = "[[route]]\npath = '/mcp'\nmcp = true\nrate_limit = { per_minute = 1 }";
    let sidecar = jwt_site(&upstream.url(), "", route).start();
    let token = with_scope("mcp:tools/call");
    let reply = || {
        sidecar
            .request("POST", "/mcp")
            .bearer(&token)
            .json(&json!({"jsonrpc": "2.0", "id": 1, "result": {}}))
    };
    let verdicts = [call(&sidecar, &token, "a"), reply(), call(&sidecar, &token, "a"), reply()]
        .map(|it| it.send().status());
    assert_eq!(verdicts, [200, 200, 429, 429]);
}

#[test]
fn revocation_cuts_a_sessions_stream_and_the_old_transport_is_refused() {
    let upstream = Puppet::new();
    let sidecar = start_before(&upstream.server);
    let token = with_scope("");
    for request in [sidecar.get("/mcp"), sidecar.request("POST", "/mcp?session_id=1")] {
        assert_contains(&request.bearer(&token).send().text(), "use Streamable HTTP");
    }
    assert_eq!(sidecar.get("/mcp").verdict(), "401 token_missing");
    let listen = sidecar.get("/mcp").bearer(&token).header("MCP-Protocol-Version", "2025-11-25");
    let (mut client, mut server) = upstream.event_stream(listen);
    server.send_chunk("data: {\"method\":").send_chunk("\"ping\"}\n\n");
    assert_eq!(client.chunk().unwrap(), b"data: {\"method\":\"ping\"}\n\n");
    sidecar.revoke("agent", "alice");
    assert!(client.is_reset());
}

#[test]
fn the_audit_log_and_the_metrics_name_the_tool_and_not_its_arguments() {
    let upstream = server();
    let sidecar = start_before(&upstream);
    let token = with_scope("write mcp:tools/call:echo");
    for tool in ["echo", "made-up", "open_issue"] {
        rpc(&sidecar, &token, "tools/call", json!({"name": tool, "arguments": {"repo": "hush"}}))
            .send();
    }
    let metrics = sidecar.metrics();
    for (tool, reason) in [
        ("echo", "allowed"),
        ("(other)", "token_scope_insufficient"),
        ("open_issue", "token_scope_insufficient"),
    ] {
        assert_contains(
            &metrics,
            &format!(r#"method="tools/call",tool="{tool}",reason="{reason}"}} 1"#),
        );
    }
    wait_until("the record", || {
        sidecar.audit("").iter().any(|record| record["tool"] == "open_issue")
    });
    assert!(
        !(all_text_under(&sidecar.site.path("state")) + &sidecar.process.log()).contains("hush")
    );
}
