use bytes::Bytes;
use ed25519_dalek::SigningKey;
use serde_json::{Value, json};

use super::*;
use crate::config::Config;
use crate::key;
use crate::revocation::RevocationSet;
use crate::support::time::Moment;
use crate::token::{Claims, hearthnet};

const NOW: i64 = 1_781_000_000;
const ALLOWED: &str = "allowed";
const OUT_OF_SCOPE: &str = "token_scope_insufficient";
const BAD: &str = "bad_request";

struct Gate {
    config: Config,
    token: String,
}

impl Gate {
    fn new(routes: &str, scopes: &[&str], constraints: Value) -> Self {
        let root = SigningKey::from_bytes(&[1; 32]);
        let claims = Claims {
            id: "t-1".into(),
            subject: "alice".into(),
            audiences: vec![key::public(&root).node_id().to_string()],
            issued_at: Some(Moment::from_seconds(NOW)),
            expires_at: Some(Moment::from_seconds(NOW + 60)),
            scopes: scopes.iter().map(|&scope| scope.into()).collect(),
            constraints: serde_json::from_value(constraints).unwrap(),
            ..Claims::default()
        };
        let extras = hearthnet::Extras { max_uses: None, issued_via: "manual".into() };
        let config = Config::for_test(&format!(
            "{routes}\n[[route]]\npath = '/call'\ncapability_call = true"
        ));
        Self { config, token: hearthnet::mint(&claims, extras, &root).unwrap() }
    }

    async fn verdict(&self, line: &str, headers: &[(&str, &str)], body: &str) -> &'static str {
        let (method, target) = line.split_once(' ').unwrap();
        let request = http::Request::builder()
            .method(method)
            .uri(target)
            .header("x-hearthnet-token", &self.token);
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let (head, ()) = request.body(()).unwrap().into_parts();
        let revoked = RevocationSet::default();
        let judge = Judge {
            policy: self.config.policy(),
            revoked: &revoked,
            clock: || Moment::from_seconds(NOW),
            throttled_for: None,
        };
        let verdict =
            judge.decide(&head, &mut Bytes::from(body.to_owned()), &mut Findings::default()).await;
        verdict.map_or_else(|denial| denial.reason.name(), |_| ALLOWED)
    }

    async fn call(&self, body: &Value) -> &'static str {
        self.verdict("POST /call", &[], &body.to_string()).await
    }

    async fn get(&self, target: &str) -> &'static str {
        self.verdict(&format!("GET {target}"), &[], "").await
    }
}

#[tokio::test]
async fn a_call_is_judged_as_the_upstream_will_read_it() {
    let gate = Gate::new("", &["rag.query@1.2"], json!({}));
    let name = "x-hearthnet-capability";
    let version = "x-hearthnet-capability-version";
    let kind = "content-type";
    let plain = r#"{"capability":"rag.query"}"#;
    let form = [(kind, "application/x-www-form-urlencoded")];
    for (headers, body, expected) in [
        (&[][..], plain, ALLOWED),
        (&[], r#"{"capability":"rag.\u0071uery","version":"1","params":null}"#, ALLOWED),
        (&[], r#"{"capability":"rag.query","version":"1.3"}"#, OUT_OF_SCOPE),
        (&[], r#"{"capability":"rag.query","version":1.0}"#, BAD),
        (&[], r#"{"capability":"rag.query","version":" 1_0"}"#, BAD),
        (&[], r#"{"capability":"rag.query@1.0"}"#, BAD),
        (&[], r#"{"capability":"rag.query","capability":"rag.ingest"}"#, BAD),
        (&[], r#"{"capability":"rag.query","Capability":"rag.ingest"}"#, BAD),
        (&[], r#"{"capability":"rag.query","params":[]}"#, BAD),
        (&[], r#"[{"capability":"rag.query"}]"#, BAD),
        (&[], "{}", BAD),
        (&[(name, "rag.query"), (version, "1.1")], "{}", ALLOWED),
        (&[(name, "rag.query"), (version, "1")], plain, ALLOWED),
        (&[(name, "rag.query")], r#"{"capability":"rag.ingest"}"#, BAD),
        (&[(name, "rag.query")], r#"{"version":"2.0"}"#, OUT_OF_SCOPE),
        (&[(version, "1.1")], plain, BAD),
        (&[(name, "rag.query"), (name, "rag.ingest")], "{}", BAD),
        (&[("x_hearthnet_capability", "rag.ingest")], plain, BAD),
        (&[("content-encoding", "gzip")], plain, BAD),
        (&[(kind, "application/json; charset=\"UTF-8\"")], plain, ALLOWED),
        (&[(kind, "application/json; charset=utf-7")], plain, BAD),
        (&form, plain, ALLOWED),
        (&form, r#"{"capability":"rag.query","x":"&capability=rag.ingest&"}"#, BAD),
    ] {
        assert_eq!(gate.verdict("POST /call", headers, body).await, expected, "{headers:?} {body}");
    }
}

#[tokio::test]
async fn no_call_that_a_real_node_served_from_elsewhere_gets_through() {
    let scopes = ["rag.query", "rag.federated_query", "llm.chat", "embed.text"];
    let gate =
        Gate::new("", &scopes, json!({"corpus": ["harbour-emergency"], "model": ["small-model"]}));
    let vectors = crate::support::vectors::load("hearthnet-protocol");
    let mut allowed = Vec::new();
    for call in vectors["params_constraints"]["observed"].as_array().unwrap() {
        if gate.call(call).await == ALLOWED {
            allowed.push((call["capability"].as_str().unwrap(), call["served_from"].as_str()));
        }
    }
    assert_eq!(allowed, [("rag.query", None), ("llm.chat", Some("small-model"))]);
}

#[tokio::test]
async fn constrained_parameters_hold_allowed_strings_and_are_stated_where_it_matters() {
    let extra = "[[must_state]]\ncapability = 'files.*'\nparams = ['corpus']";
    let scopes = ["rag.query", "rag.federated_query", "rag.list_corpora", "files.get", "chat.send"];
    let gate = Gate::new(extra, &scopes, json!({"corpus": ["a", "b", ""]}));
    for (capability, params, input, expected) in [
        ("rag.query", json!({"corpus": ["a", "b"]}), json!({"corpus": "b"}), ALLOWED),
        ("rag.query", json!({"corpus": ["a", "c"]}), json!({}), OUT_OF_SCOPE),
        ("rag.query", json!({"corpus": [["a"]]}), json!({}), OUT_OF_SCOPE),
        ("rag.query", json!({"corpus": ""}), json!({}), OUT_OF_SCOPE),
        ("rag.query", json!({"corpus": "a", "Corpus": "c"}), json!({}), BAD),
        ("rag.federated_query", json!({"corpus": "a"}), json!({"corpus": "a"}), ALLOWED),
        ("rag.list_corpora", json!({}), json!({}), ALLOWED),
        ("files.get", json!({}), json!({}), OUT_OF_SCOPE),
        ("chat.send", json!({}), json!({}), ALLOWED),
        ("chat.send", json!({}), json!({"corpus": "c"}), OUT_OF_SCOPE),
    ] {
        let call = json!({"capability": capability, "params": params, "input": input});
        assert_eq!(gate.call(&call).await, expected, "{call}");
    }
}

#[tokio::test]
async fn a_wrapped_call_is_judged_by_the_call_inside() {
    let query = |corpus| json!({"params": {"corpus": corpus}});
    let proxy = |target, body| json!({"capability": "federation.proxy", "params": {"target_capability": target}, "input": {"body": body}});
    let tool = |target, body| json!({"capability": "llm.tools.call", "input": {"target_capability": target, "target_body": body}});
    let gate = Gate::new("", &["rag.query@1.0", "llm.tools.call"], json!({"corpus": ["a"]}));
    let deep =
        (0..3).fold(proxy("rag.query", query("a")), |inner, _| proxy("federation.proxy", inner));
    for (call, expected) in [
        (proxy("rag.query@1.0", query("a")), ALLOWED),
        (proxy("rag.query@2.0", query("a")), OUT_OF_SCOPE),
        (proxy("rag.query", query("b")), OUT_OF_SCOPE),
        (proxy("rag.query", json!({"capability": "rag.ingest"})), BAD),
        (tool("rag.query", query("a")), ALLOWED),
        (tool("rag.ingest", query("a")), OUT_OF_SCOPE),
        (proxy("llm.tools.call", tool("rag.query", query("b"))), OUT_OF_SCOPE),
        (json!({"capability": "llm.tools.call"}), BAD),
        (deep, BAD),
    ] {
        assert_eq!(gate.call(&call).await, expected, "{call}");
    }
    let without_tools = Gate::new("", &["rag.query"], json!({}));
    assert_eq!(without_tools.call(&tool("rag.query", query("a"))).await, OUT_OF_SCOPE);
}

#[tokio::test]
async fn on_other_routes_constraints_bind_the_path_and_the_query() {
    let routes = "[[route]]\npath = '/corpora/{corpus}'\nscope = 'rag.query'\n\
                  [[route]]\npath = '/search'\nscope = 'rag.query'\n[[route]]\npath = '/about'\nscope = []";
    let gate = Gate::new(routes, &["rag.query"], json!({"corpus": ["a b"]}));
    for target in ["/corpora/a%20b", "/search?corpus=a+b", "/about"] {
        assert_eq!(gate.get(target).await, ALLOWED, "{target}");
    }
    for target in [
        "/corpora/c",
        "/corpora/a%20b?corpus=c",
        "/search",
        "/search?Corpus=a+b",
        "/about?corpus",
        "/about?corpus=a+b&corpus=c",
        "/about?%63orpus=c",
        "/about?corpus[]=c",
        "/about?x=1;corpus=c",
        "/about?CORPUS=c",
    ] {
        assert_eq!(gate.get(target).await, OUT_OF_SCOPE, "{target}");
    }
}

#[tokio::test]
async fn routes_ask_for_all_scopes_any_scope_a_subject_or_an_issuer() {
    let routes = "[[issuer]]\nname = 'away'\nformat = 'hearthnet'\naudience = 'ed25519:JG9J2PpO6BJSgiaoobSZFOwlDTLMc00woWUbHss1o-Y'\n\
        [[route]]\npath = '/notes/{id}'\nscope = ['read', 'notes:{id}']\n\
        [[route]]\npath = '/either/{x}'\nany_scope = ['admin', '{x}']\n\
        [[route]]\npath = '/users/{name}'\nscope = []\nsubject = '{name}'\n\
        [[route]]\npath = '/away'\nscope = []\nissuers = ['away']";
    let gate = Gate::new(routes, &["read", "notes:7"], json!({}));
    for (target, expected) in [
        ("/notes/7", ALLOWED),
        ("/notes/8", OUT_OF_SCOPE),
        ("/notes/7@1.0", OUT_OF_SCOPE),
        ("/either/read", ALLOWED),
        ("/either/write", OUT_OF_SCOPE),
        ("/users/alice", ALLOWED),
        ("/users/bob", OUT_OF_SCOPE),
        ("/away", "token_invalid"),
        ("/nowhere", "no_route"),
    ] {
        assert_eq!(gate.get(target).await, expected, "{target}");
    }
}

#[tokio::test]
async fn a_method_override_cannot_change_the_rule() {
    let routes = "[[route]]\npath = '/n'\nscope = 'read'\n[[route]]\npath = '/n'\nmethods = ['DELETE']\nscope = 'admin'";
    let gate = Gate::new(routes, &["read"], json!({}));
    assert_eq!(gate.verdict("POST /n", &[("x-http-method-override", "PATCH")], "").await, ALLOWED);
    assert_eq!(gate.verdict("POST /n", &[("x-http-method-override", "delete")], "").await, BAD);
    assert_eq!(gate.verdict("POST /n?_method=DELETE", &[], "").await, BAD);
    assert_eq!(gate.verdict("delete /n", &[], "").await, BAD);
}

#[test]
fn idle_tokens_leave_the_cache() {
    let Gate { config, token } = Gate::new("", &[], json!({}));
    let cache = config.trust().cache();
    for _ in 0..3 {
        config.trust().verify(token.as_bytes(), |_| true, Moment::from_seconds(NOW)).unwrap();
        cache.sweep(1);
        assert_eq!(cache.len(), 1);
    }
    cache.sweep(1);
    assert_eq!(cache.len(), 0);
}

#[tokio::test]
async fn a_scope_can_be_filled_from_the_body() {
    let routes = "[[route]]\npath = '/rpc'\nscope = 'note:{body:/a~1b/0/id}'\n\
                  [[route]]\npath = '/mine'\nscope = []\nsubject = '{body:/user}'";
    let gate = Gate::new(routes, &["note:7", "note:a:b", "note:"], json!({}));
    for (item, expected) in [
        (r#"{"id":"7"}"#, ALLOWED),
        (r#"{"id":7}"#, ALLOWED),
        (r#"{"id":"8"}"#, OUT_OF_SCOPE),
        (r#"{"id":"a:b"}"#, OUT_OF_SCOPE),
        (r#"{"id":"7@1.0"}"#, OUT_OF_SCOPE),
        (r#"{"id":""}"#, BAD),
        (r#"{"id":7.0}"#, BAD),
        (r#"{"id":9007199254740993}"#, BAD),
        (r#"{"id":["7"]}"#, BAD),
        (r#"{"id":"7","ID":"8"}"#, BAD),
        ("{}", BAD),
    ] {
        assert_eq!(
            gate.verdict("POST /rpc", &[], &format!(r#"{{"a/b":[{item}]}}"#)).await,
            expected,
            "{item}"
        );
    }
    assert_eq!(gate.verdict("POST /mine", &[], r#"{"user":"alice"}"#).await, ALLOWED);
    assert_eq!(gate.verdict("POST /mine", &[], r#"{"user":"bob"}"#).await, OUT_OF_SCOPE);
}

#[tokio::test]
async fn a_respelled_path_cannot_shed_a_parameter_by_falling_to_an_equal_rule() {
    let routes = "[[route]]\npath = '/{*rest}'\nscope = 'read'\n[[route]]\npath = '/rag/{corpus}'\nscope = 'read'\n\
                  [[route]]\npath = '/orgs/{id}/{*rest}'\nscope = 'read:{id}'\n[[route]]\npath = '/orgs/{org}/users/{id}'\nscope = 'read:{id}'";
    let gate = Gate::new(routes, &["read", "read:mine"], json!({"corpus": ["public"]}));
    assert_eq!([gate.get("/rag/public").await, gate.get("/orgs/mine/x").await], [ALLOWED; 2]);
    for target in [
        "/rag/secret/",
        "/RAG/secret",
        "//rag/secret",
        "/rag%2Fsecret",
        "/orgs/mine/Users/victim",
        "/orgs/mine/users/victim/",
    ] {
        assert_eq!(gate.get(target).await, BAD, "{target}");
    }
    assert_eq!(
        gate.verdict("GET /q?corpus=public", &[("x-original-url", "/q?corpus=secret")], "").await,
        BAD
    );
}
