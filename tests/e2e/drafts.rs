//! The way to a first policy: `init`'s starting points, `suggest`, `tokens` and `schema`.

use crate::support::*;

const DESCRIPTION: &str = "
openapi: 3.1.0
servers: [{url: 'https://{host}/v{n}', variables: {host: {default: a.example}, n: {default: '2'}}}]
security: [{oauth: [read]}]
paths:
  /health: {get: {security: []}}
  /pets/{pet id}:
    get: {security: [{}, {oauth: [read]}]}
    put: {security: [{oauth: [write, admin]}, {key: []}]}
    delete: {security: [{oauth: [admin]}, {oauth: [owner]}]}
  /pets/secret: {get: {security: [{key: []}]}}
  /files/{name}: {get: {security: []}}
  /files/{name}.{kind}: {get: {}}
  /copy: {$ref: '#/components/pathItems/usual'}
  /elsewhere: {$ref: other.yaml}
  /split: {get: {$ref: other.yaml}, put: {$ref: '#/paths/~1pets~1{pet id}/put'}}
  /beside: {$ref: '#/components/pathItems/usual', delete: {security: [{oauth: [admin]}]}}
  /merged: {get: {security: [{oauth: [admin]}], <<: {security: []}}}
  /f/{id}.json: {get: {security: []}}
  /f/secret-{id}.json: {get: {}}
  /copy?beta=true: {post: {}}
  /mcp: {post: {}}
  /g/{id}.pdf: {get: {security: []}}
  /g/report-{id}.{kind}: {get: {}}
  /any: {$ref: '#/components/pathItems/usual', x-amazon-apigateway-any-method: {security: []}}
  /item: {security: [], get: {}}
components:
  pathItems: {usual: {post: {}}}
  securitySchemes: {oauth: {type: oauth2}, key: {type: apiKey, in: header, name: X-Key}}
";

fn status(site: &Site, scopes: &str, request: &str) -> Value {
    let (method, path) = request.split_once(' ').unwrap();
    let mut line = format!("explain --json --method {method} --path {path}");
    if !scopes.is_empty() {
        line += &format!(
            " --token {}",
            site.mint(&format!(
                "--key issuer.key --subject a --scope {}",
                scopes.replace(' ', " --scope ")
            ))
        );
    }
    site.run(&words(&line)).json()["status"].clone()
}

#[test]
fn an_api_description_gives_routes_and_what_they_cannot_say_stays_closed() {
    let site = Site::empty();
    let saved = format!("\u{feff}{}", DESCRIPTION.replace('\n', "\r\n"));
    site.write("api.yaml", saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let warnings = site
        .run(&words("init --openapi api.yaml --mcp --upstream http://127.0.0.1:1/v2/mcp"))
        .stderr;
    for path in ["/pets/secret", "/files/{name}.{kind}", "/elsewhere"] {
        assert_contains(&warnings, &format!("GET \"{path}\" is left closed"));
    }
    for (scopes, request, expected) in [
        ("", "GET /v2/health", 200),
        ("", "GET /health", 404),
        ("", "GET /v2/pets/7", 200),
        ("other", "GET /v2/pets/7", 403),
        ("write", "PUT /v2/pets/7", 403),
        ("write admin", "PUT /v2/pets/7", 200),
        ("owner", "DELETE /v2/pets/7", 200),
        ("read", "GET /v2/pets/secret", 403),
        ("", "GET /v2/files/a.txt", 401),
        ("read", "POST /v2/copy", 200),
        ("read", "GET /v2/elsewhere", 403),
        ("read", "GET /v2/split", 403),
        ("write admin", "PUT /v2/split", 200),
        ("admin", "DELETE /v2/beside", 200),
        ("", "GET /v2/merged", 401),
        ("", "GET /v2/f/secret-1.json", 401),
        ("read", "POST /v2/mcp", 400),
        ("", "GET /v2/g/report-1.pdf", 401),
        ("", "GET /v2/any", 200),
        ("", "POST /v2/any", 401),
        ("", "GET /v2/item", 401),
    ] {
        assert_eq!(status(&site, scopes, request), expected, "{scopes}: {request}");
    }
}

#[test]
fn version_2_is_read_and_a_file_that_is_no_description_writes_nothing() {
    let site = Site::empty();
    for (text, cause) in [
        ("a: 1", "no `openapi`"),
        ("{\"openapi\": ", "not valid JSON"),
        ("openapi: 4.0.0", "\"4.0.0\""),
        ("swagger: 2.0", "no operation"),
    ] {
        site.write("api", text);
        assert_contains(&site.run(&words("init --openapi api")).fails(2), cause);
        assert!(!site.path("issuer.key").exists());
    }
    let schemes = json!({"jwt": {"type": "apiKey", "in": "header", "name": "Authorization"}});
    let paths = json!({"/a": {"get": {"security": [{"jwt": []}]}}, "/b": {"get": {}}});
    site.write("api", json!({"swagger": "2.0", "basePath": "/api/", "securityDefinitions": schemes, "paths": paths}).to_string());
    assert_contains(&site.run(&words("init --openapi api")).stderr, "state no security");
    assert_eq!([status(&site, "x", "GET /api/a"), status(&site, "", "GET /api/b")], [200, 401]);
}

#[test]
fn init_takes_the_issuers_name_from_the_provider_and_the_mcp_path_from_the_upstream() {
    let provider = Server::answering(|asked| {
        Some(json_reply(200, &json!({"issuer": format!("http://{}/", asked.header("host")?)})))
    });
    let site = Site::empty();
    let line = format!(
        "init --oidc {} --audience tools --mcp --upstream http://127.0.0.1:1/rpc",
        provider.url()
    );
    assert_eq!(site.run(&words(&line)).stderr, "");
    let written = site.read("capgate.toml");
    for part in [
        &format!("iss = \"{}/\"", provider.url()),
        "path = \"/rpc\"",
        "upstream = \"http://127.0.0.1:1\"",
    ] {
        assert_contains(&written, part);
    }
    assert!(!site.path("issuer.key").exists());
    let dead = DeadPort::new();
    assert_contains(
        &site.run(&words(&format!("init later --oidc {} --audience a", dead.url()))).stderr,
        "cannot read",
    );
    site.run(&words("check --config later/capgate.toml")).ok();
}

fn in_shadow_with_no_routes(upstream: &Server) -> Sidecar {
    let site =
        Site::serving(&upstream.url(), &format!("[audit]\nallowed = true\n{}", jwt_issuer()));
    site.write("capgate.toml", format!("mode = 'shadow'\n{}", site.read("capgate.toml")));
    site.start()
}

#[test]
fn a_shadow_run_with_no_routes_gives_a_draft_that_admits_the_same_traffic() {
    let upstream = Server::ok();
    let sidecar = in_shadow_with_no_routes(&upstream);
    assert_contains(&sidecar.site.run(&["suggest"]).fails(1), "has no request");
    let reader = jwt(json!({"sub": "ann", "scope": "notes:read"}));
    let hostile =
        jwt(json!({"sub": "x\"\n[[route]]\npath = '/{*all}'\npublic = true", "scope": "other"}));
    let mut paths =
        Vec::from_iter((0..12).map(|it| format!("/api/users/user{}/keys", char::from(b'a' + it))));
    paths.extend(
        ["/notes/17", "/notes/3f2b8c1e-5d4a-4b6c-9e7f-0a1b2c3d4e5f", "/notes/%7B*rest%7D"]
            .map(String::from),
    );
    for path in &paths {
        assert_eq!(sidecar.get(path).bearer(&reader).verdict(), "200");
    }
    sidecar.request("DELETE", "/notes/18").bearer(&hostile).send();
    sidecar.get("/health").send();
    assert_eq!(sidecar.status()["shadowed"], json!({"no_route": 17}));
    let site = sidecar.stop();

    let draft = site.run(&["suggest"]).ok();
    let routes = &toml::from_str::<Value>(&draft).unwrap()["route"];
    let route = |path, method, scope| json!({"path": path, "methods": [method], "scope": scope});
    let expected = [
        route("/api/users/{id}/keys", "GET", "users:read"),
        route("/health", "GET", "health:read"),
        route("/notes/{id}", "DELETE", "notes:write"),
        route("/notes/{id}", "GET", "notes:read"),
    ];
    assert_eq!(*routes, json!(expected));
    assert_contains(&draft, "15 requests: \"notes:read\", \"users:read\" (lacking)");

    site.write("capgate.toml", format!("{}\n{draft}", site.read("capgate.toml")));
    let again = site.run(&["suggest"]).ok();
    let refused = again.split_once("would refuse:").unwrap().1;
    assert_contains(
        refused,
        "12 requests to GET /api/users/{id}/keys, as token_scope_insufficient",
    );
    assert_contains(refused, "1 request to GET /health, as token_missing");
    assert!(!refused.contains("GET /notes") && !refused.contains("\n[[route]]"), "{again}");
}

#[test]
fn a_draft_takes_nothing_from_a_route_and_no_token_goes_to_a_provider_of_other_routes() {
    let (upstream, provider) = (Server::ok(), Introspection::start());
    let sidecar = in_shadow_with_no_routes(&upstream);
    let routes = "[[route]]\npath = '/{tenant}/admin'\nscope = 'admin'\nissuers = ['partner']";
    let site = sidecar.stop();
    site.write("client.secret", CLIENT_SECRET);
    site.write(
        "capgate.toml",
        format!("{}\n{}\n{routes}", site.read("capgate.toml"), provider.issuer("partner")),
    );
    let sidecar = site.start();
    assert_eq!(sidecar.get("/acme/17").bearer("a-key-of-the-legacy-service").verdict(), "200");
    assert!(provider.asked_about().is_empty());
    let draft = sidecar.stop().run(&["suggest"]).ok();
    assert_contains(&draft, "# path = \"/acme/{id}\"");
    assert_eq!(toml::from_str::<Value>(&draft).unwrap(), json!({}));
}

#[test]
fn tokens_shows_who_calls_and_what_is_left() {
    let upstream = Server::ok();
    let sidecar = Setup::default().start(&upstream);
    assert_contains(&sidecar.cli(&["tokens"]).stderr, "No such token");
    let budgeted = token_with_scope(json!({"max_calls_total": 5, "rate_limit_per_minute": 9}));
    assert_eq!(sidecar.get("/notes").token(&budgeted).passes(2), 2);
    assert_eq!(sidecar.verdict(&token_with_id("gone")), "200");
    sidecar.revoke("token", "gone");
    let table = sidecar.cli(&["tokens"]).ok();
    assert!(
        table
            .lines()
            .any(|row| ["alice", "7 of 9", "3 of 5", "valid"].iter().all(|it| row.contains(it))),
        "{table}"
    );
    assert!(
        table.lines().any(|row| row.contains("gone") && row.ends_with("token_revoked")),
        "{table}"
    );
    let found = sidecar.admin("GET", "/v1/tokens?limit=1").send();
    assert_eq!(
        (&found.json()["count"], found.json()["tokens"].as_array().unwrap().len()),
        (&json!(2), 1)
    );
    assert!(!found.text().contains("hntoken"));
    assert_eq!(sidecar.cli(&words("tokens --json --subject bob")).json()["count"], 0);

    let off = "recording of allowed requests is off";
    assert_contains(&sidecar.site.run(&words("audit query --subject nobody")).stderr, off);
    assert_contains(&sidecar.admin("GET", "/v1/audit/events?subject=nobody").send().text(), off);
    assert!(!sidecar.site.run(&words("audit query --reason token_expired")).stderr.contains(off));
}

#[test]
#[ignore = "needs Python with jsonschema"]
fn another_validator_finds_the_samples_valid_by_the_schema_and_a_typo_not() {
    let script = "import json, jsonschema, sys, tomllib\njsonschema.validate(tomllib.loads(sys.stdin.read()), json.load(open('schema.json')))";
    let site = Site::empty();
    site.write("schema.json", site.run(&["schema"]).ok());
    let validate = |text: &str| finish(site.command("python3").args(["-c", script]), text);
    let files = ["config", "examples"]
        .into_iter()
        .flat_map(|it| std::fs::read_dir(repository(it)).unwrap());
    for path in files
        .map(|it| it.unwrap().path())
        .filter(|it| it.extension().is_some_and(|it| it == "toml") && !it.ends_with("policy.toml"))
    {
        drop(validate(&std::fs::read_to_string(path).unwrap()).ok());
    }
    for wrong in
        ["lisen = 'x'", "workers = 'two'", "mode = 'shade'", "[[route]]\npath = '/'\npublic = 1"]
    {
        assert_contains(&validate(wrong).fails(1), "ValidationError");
    }
}

#[test]
fn an_error_that_compares_two_values_shows_the_operator_both_and_the_caller_no_key_id() {
    let site = jwt_site("http://127.0.0.1:1", "", "[[route]]\npath = '/'\nscope = []");
    let explained = |token: &str| site.explain(token, &["--path", "/"])["steps"].to_string();
    assert_contains(&explained(&jwt(json!({"exp": now() - 100}))), "it is now ");
    let foreign = MEMBER.jwt(json!({"alg": "ES256", "kid": "theirs"}), json!({}));
    assert_contains(&explained(&foreign), "its kid is 'theirs', with ES256; the trusted kids are");
    assert!(!site.start().get("/").bearer(&foreign).send().text().contains("trusted kids"));
}
