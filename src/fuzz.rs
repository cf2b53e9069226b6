//! What the fuzzers in `fuzz/` call. Each panics if a parser does, or breaks its promise.
#![allow(clippy::unwrap_used)]

use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use bytes::Bytes;
use clap::{Args, FromArgMatches};
use ed25519_dalek::SigningKey;
use futures_util::FutureExt;
use http::header::{HOST, LOCATION};
use http::request::Parts;
use percent_encoding::percent_decode;
use serde_json::{Value, json};

use crate::audit::chain::Link;
use crate::config::Config;
use crate::draft::openapi;
use crate::draft::traffic::Survey;
use crate::feeds::event_log::Page;
use crate::gossip::wire;
use crate::key;
use crate::key::jose::JoseKey;
use crate::kube::fleet::Additions;
use crate::kube::{Defaults, manifests};
use crate::policy::mcp::EventFilter;
use crate::policy::question::{self, Proxy};
use crate::policy::rewrite::Rewrite;
use crate::policy::route::Route;
use crate::policy::{Findings, Judge, Permit, dpop};
use crate::proxy::{self, Mapping, Preview, Scan};
use crate::revocation::event::Community;
use crate::revocation::{Record, RevocationSet, logout};
use crate::support::fingerprint::Fingerprint;
use crate::support::json::canonical::{self, Style};
use crate::support::json::{self};
use crate::support::time::Moment;
use crate::token::iss::Iss;
use crate::token::oauth::ClaimNames;
use crate::token::roster::Roster;
use crate::token::{self, Claims, Verifier, hearthnet, opaque};
use crate::trust::manifest::Manifest;

const NOW: i64 = 1_781_000_000;
const ISSUER: &str = "[[issuer]]\nname = 'a'\nformat = 'hearthnet'\n\
                      audience = 'ed25519:SCliXAGl-Hy2PSSohqZ5VD3Ke8R_zeAeUgtvfdJFcFQ'\n";

static ROOT: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::from_bytes(&[1; 32]));

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let id = key::public(&ROOT).node_id().clone();
    let text = format!(
        "upstream = 'http://127.0.0.1:1'
        issuer = [
            {{ name = 'a', format = 'hearthnet', audience = '{id}' }},
            {{ name = 'b', format = 'agentwrit', audience = 'api', keys = '{id}' }},
            {{ name = 'c', format = 'jwt', audience = 'api', iss = 'i', keys = '{id}' }},
            {{ name = 'd', format = 'agentid', audience = 'api', keys = '{id}' }},
        ]
        route = [
            {{ path = '/{{*all}}', public = true }},
            {{ path = '/admin/{{*rest}}', scope = 'admin' }},
            {{ path = '/notes/{{id}}', scope = 'notes:{{id}}', token_query = 't', token_cookie = 'c', token_basic = true, token_subprotocol = 't.' }},
            {{ path = '/call', capability_call = true }},
            {{ path = '/mcp', mcp = true, tools = {{ search = 'tool:search', '*' = 'admin' }} }},
            {{ path = '/tool', scope = 'tool:{{body:/params/name}}' }},
            {{ path = '/git/{{repo}}.git/{{*rest}}', scope = 'git:{{repo}}' }},
            {{ path = '/wiki/{{*rest}}', public = true, strip_prefix = '/wiki', upstream = 'http://127.0.0.1:1/app' }},
            {{ path = '/{{*all}}', host = ['admin.example', '*.admin.example'], scope = 'admin' }},
        ]"
    );
    Config::from_text(Path::new("capgate.toml"), text).unwrap()
});

static TOKEN: LazyLock<String> = LazyLock::new(|| {
    let claims = Claims {
        id: "t".into(),
        subject: "alice".into(),
        audiences: vec![key::public(&ROOT).node_id().to_string()],
        issued_at: Some(Moment::from_seconds(NOW)),
        expires_at: Some(Moment::from_seconds(NOW + 60)),
        scopes: ["rag.query@1.0", "notes:7", "tool:search"].map(Into::into).into(),
        constraints: [("corpus".into(), vec!["open".into()])].into(),
        ..Claims::default()
    };
    hearthnet::mint(
        &claims,
        hearthnet::Extras { max_uses: None, issued_via: "manual".into() },
        &ROOT,
    )
    .unwrap()
});

fn allows(target: &[u8], body: &[u8]) -> bool {
    route_that_allows(b"localhost", target, body).is_some()
}

fn route_that_allows(host: &[u8], target: &[u8], body: &[u8]) -> Option<&'static Route> {
    Some(permit_for(host, target, body)?.route())
}

fn permit_for(host: &[u8], target: &[u8], body: &[u8]) -> Option<Permit<'static>> {
    let request = http::Request::post(target).header("host", host);
    let (head, ()) = request.header("x-hearthnet-token", &*TOKEN).body(()).ok()?.into_parts();
    decide(&head, body)
}

fn decide(head: &Parts, body: &[u8]) -> Option<Permit<'static>> {
    static REVOKED: LazyLock<RevocationSet> = LazyLock::new(RevocationSet::default);
    let clock = || Moment::from_seconds(NOW);
    let judge = Judge { policy: CONFIG.policy(), revoked: &REVOKED, clock, throttled_for: None };
    let mut body = Bytes::copy_from_slice(body);
    judge.decide(head, &mut body, &mut Findings::default()).now_or_never().unwrap().ok()
}

/// The input as a token, and inside each of the encodings that tokens have. None is signed.
pub fn tokens(data: &[u8]) {
    let (header, payload) = data.split_at(memchr::memchr(b'\n', data).unwrap_or(0));
    let jws = [header, payload, &[0; 64]].map(|part| BASE64URL.encode(part)).join(".");
    let whole = base64::prelude::BASE64_STANDARD.encode(data);
    let texts = [
        String::from_utf8_lossy(data).into(),
        format!("hntoken://v1/{jws}"),
        jws,
        hex::encode(data),
        format!("joy_t_{whole}"),
        whole,
        BASE64URL.encode(data),
    ];
    for text in texts {
        token::pasted::read(&text);
        if let Ok((_, claims)) = token::decode(&text) {
            serde_json::to_string(&claims).unwrap();
        }
        assert!(
            CONFIG
                .policy()
                .trust
                .verify(text.as_bytes(), |_| true, Moment::from_seconds(NOW))
                .is_err()
        );
    }
}

/// The input is a path, perhaps after a host. Checks that nothing is allowed which a lenient server
/// would read as a guarded host or path, or as a path outside the base path.
pub fn paths(data: &[u8]) {
    let Some(slash) = memchr::memchr(b'/', data) else { return };
    let (host, target) = data.split_at(slash);
    let host = if host.is_empty() { b"localhost" } else { host };
    let Some(route) = route_that_allows(host, target, b"") else { return };
    let host = percent_decode(host).decode_utf8_lossy().to_lowercase();
    for name in host.split(['@', ',', ' ', ':', ';', '\\']).map(|it| it.trim_end_matches('.')) {
        assert!(name != "admin.example" && !name.ends_with(".admin.example"));
    }
    let path = target.split(|byte| b"?#".contains(byte)).next().unwrap();
    let mut path = route.rewrite.as_ref().map_or(path.to_vec(), |it| it.to_upstream(path));
    for _ in 0..3 {
        let mut stack = Vec::new();
        for segment in path.split(|byte| b"/\\".contains(byte)) {
            match segment.split(|&byte| byte == b';').next().unwrap() {
                b"" | b"." => {}
                b".." => drop(stack.pop()),
                name => stack.push(name.to_ascii_lowercase()),
            }
        }
        let is_repository = |name: &[u8]| name.len() > 4 && name.ends_with(b".git");
        match &stack[..] {
            served if route.rewrite.is_some() => assert!(served.starts_with(&[b"app".into()])),
            [git, name, ..] if git == b"git" => assert!(!is_repository(name)),
            served => assert!(!served.starts_with(&[b"admin".into()])),
        }
        path = percent_decode(&path).collect();
    }
}

/// The input is a request's head, in which `TOKEN` stands for a good token. It is judged as it is,
/// and as each proxy's question. Its headers are also those of the reply.
pub fn headers(data: &[u8]) {
    let text = String::from_utf8_lossy(data).replace("TOKEN", &TOKEN);
    let mut lines = text.lines().filter_map(|line| line.split_once(' '));
    let Some((method, target)) = lines.next() else { return };
    let request = lines.fold(http::Request::builder(), |request, (name, value)| {
        request.header(name.trim_end_matches(':'), value)
    });
    let Ok(request) = request.method(method).uri(target).body(()) else { return };
    let (received, ()) = request.into_parts();
    for asking in
        [Proxy::Envoy, Proxy::Nginx, Proxy::IngressNginx].map(Some).into_iter().chain([None])
    {
        let mut head = received.clone();
        let settings = question::Settings { proxy: asking, sends_body: false };
        let adopted = proxy::normalise(&mut head).and_then(|()| settings.adopt_request(&mut head));
        let Some(permit) = adopted.ok().and_then(|()| decide(&head, b"")) else { continue };
        assert!(permit.caller().is_some() || !permit.route().rule.needs_token());
        let Ok(Some(preview)) = Preview::of(&head, &permit, &CONFIG.proxy) else { continue };
        for (name, value) in preview.headers {
            let is_subject = name.replace(['_', '.'], "-") == "x-capgate-subject";
            assert!(!is_subject || permit.caller().is_some() && value == "alice");
        }
        if let Some(rewrite) = &permit.route().rewrite {
            check_location_stays_on_its_host(&head, rewrite);
        }
    }
}

fn check_location_stays_on_its_host(head: &Parts, rewrite: &Rewrite) {
    let mut reply = head.headers.clone();
    let upstream = &"127.0.0.1:1".parse().unwrap();
    let (host, path) = (head.headers.get(HOST), head.uri.path().as_bytes());
    Mapping { rewrite, upstream, host, forwarded_host: None, path }.apply(&mut reply);
    let names_host = |headers: &http::HeaderMap| {
        headers.get(LOCATION).is_some_and(|url| matches!(url.as_bytes(), [b'/', b'/' | b'\\', ..]))
    };
    assert!(!names_host(&reply) || names_host(&head.headers));
}

/// The input as a DPoP proof's header and payload, as a key, and as an opaque token and its
/// issuer's answer. No proof is signed, and only an answer that says so makes a token active.
pub fn oauth(data: &[u8]) {
    let now = Moment::from_seconds(NOW);
    let text = String::from_utf8_lossy(data);
    let (header, payload) = text.split_once('\n').unwrap_or_default();
    let key = serde_json::from_str::<Value>(header)
        .ok()
        .and_then(|it| JoseKey::from_jwk(&it["jwk"]).ok());
    let expected = dpop::Expected {
        method: &http::Method::GET,
        origins: &["https://a".into()],
        path: "/~a",
        token: b"t",
        key_thumbprint: &key.and_then(|key| key.thumbprint()).unwrap_or_default(),
        clock_skew: Duration::ZERO,
    };
    let proof =
        [header.as_bytes(), payload.as_bytes(), &[1; 64]].map(|part| BASE64URL.encode(part));
    assert!(dpop::check(proof.join(".").as_bytes(), &expected, now).is_err());
    let der = base64::prelude::BASE64_STANDARD.encode(data);
    for label in ["PUBLIC KEY", "RSA PUBLIC KEY", "CERTIFICATE"] {
        _ = JoseKey::from_published_pem(&format!(
            "-----BEGIN {label}-----\n{der}\n-----END {label}-----"
        ));
    }

    static PROVIDER: LazyLock<opaque::Provider> = LazyLock::new(|| opaque::Provider {
        iss: Iss(vec!["https://a/{tenantid}".into()]),
        prefix: String::new(),
        others: Vec::new(),
        names: ClaimNames {
            total: json::Pointer::parse("/a/0"),
            ..ClaimNames::with_scopes_in("b.c")
        },
        answers: Default::default(),
    });
    opaque::has_shape(&text);
    let token = Fingerprint::of(&["t"]);
    if PROVIDER.answers.note(token, data, Moment::from_seconds(NOW + 1)).is_ok()
        && PROVIDER.authenticate("t", now).is_ok()
    {
        assert_eq!(serde_json::from_slice::<Value>(data).unwrap()["active"], true);
    }
}

/// Each line of the input is the value of one of a route's settings. If they are valid, the route
/// is asked for.
pub fn settings(data: &[u8]) {
    const KEYS: [&str; 9] = [
        "path",
        "scope",
        "host",
        "strip_prefix",
        "upstream_headers.X-A",
        "claims.'/a'",
        "rate_limit.by",
        "token_scheme",
        "rewrite_host",
    ];
    // The fuzzer must not open files of its own choosing.
    let Some(text) = str::from_utf8(data).ok().filter(|text| !text.contains("file:")) else {
        return;
    };
    let stated = KEYS.iter().zip(text.lines()).filter(|(_, value)| !value.is_empty());
    let route: String = stated.map(|(key, value)| format!("{key} = {}\n", json!(value))).collect();
    let file = format!(
        "upstream = 'http://127.0.0.1:1'\n{ISSUER}[[route]]\nrate_limit.per_second = 1\n{route}"
    );
    if let Ok(config) = Config::from_text(Path::new("capgate.toml"), file) {
        config.notes();
        let routes = config.policy().router.for_host(&http::HeaderMap::new());
        _ = routes.map(|it| it.resolve(&http::Method::GET, b"/a/b.c").map(drop));
    }
}

/// Checks that an allowed body means the same to a second JSON parser.
pub fn calls(data: &[u8]) {
    let read = || serde_json::from_slice::<Value>(data).unwrap();
    if allows(b"/tool", data) {
        assert_eq!(read()["params"]["name"], "search");
    }
    if allows(b"/call", data) && read()["capability"] != "federation.proxy" {
        let call = read();
        let is_open = |corpus: &Value| corpus == "open";
        let corpus = &call["params"]["corpus"];
        assert_eq!(call["capability"], "rag.query");
        assert!(
            is_open(corpus)
                || corpus.as_array().is_some_and(|all| !all.is_empty() && all.iter().all(is_open))
        );
    }
}

/// The input as a client's message, and as a server's event stream. Only the tool `search` may be
/// called or listed, and it makes no difference how the stream is split into reads.
pub fn mcp(data: &[u8]) {
    if allows(b"/mcp", data) {
        let message: Value = serde_json::from_slice(data).unwrap();
        assert!(message["method"] != "tools/call" || message["params"]["name"] == "search");
    }
    let list =
        permit_for(b"localhost", b"/mcp", br#"{"jsonrpc":"2.0","id":1,"method":"tools/list"}"#)
            .unwrap();
    let filtered = |piece: usize| {
        let mut filter = EventFilter::new(list.mcp().unwrap().lists.clone(), false);
        let mut out = Vec::new();
        let fed = data.chunks(piece).try_for_each(|bytes| filter.feed(bytes, &mut out));
        _ = fed.and_then(|()| filter.finish(&mut out));
        out
    };
    let out = filtered(usize::MAX);
    assert_eq!(out, filtered(3));
    for event in String::from_utf8_lossy(&out).split("\n\n") {
        let data: Vec<_> = event.lines().filter_map(|line| line.strip_prefix("data: ")).collect();
        let message: Value = serde_json::from_str(&data.join("\n")).unwrap_or_default();
        assert!(
            json::items(&message["result"]["tools"]).iter().all(|tool| tool["name"] == "search")
        );
    }
}

/// The canonical form is JSON, is its own canonical form, and loses no member.
pub fn canonical_json(data: &[u8]) {
    _ = json::parse_object(data);
    let Some(members) = str::from_utf8(data).ok().and_then(|text| canonical::members(text).ok())
    else {
        return;
    };
    for style in [Style::Canonical, Style::CanonicalRounded, Style::PythonAscii] {
        let Ok(text) = canonical::object(&members, style) else { continue };
        let again = canonical::members(&text).unwrap();
        assert!(again.keys().eq(members.keys()));
        // Rounding can turn a fraction into a whole number, which is then written otherwise.
        if !matches!(style, Style::CanonicalRounded) {
            assert_eq!(canonical::object(&again, style).unwrap(), text);
        }
    }
}

/// Events, pages of them, manifests and logouts. None that the root did not sign has any effect.
pub fn events(data: &[u8]) {
    let root = key::public(&ROOT);
    let Ok(text) = str::from_utf8(data) else { return };
    let text = text.replace("ROOT", root.node_id());
    _ = Page::read(data);
    assert!(Manifest::verify(&text, root.node_id(), &root).is_err());
    let (header, payload) = text.split_once('\n').unwrap_or_default();
    _ = logout::Event::parse(&[header, payload, "x"].map(|part| BASE64URL.encode(part)).join("."));
    if let Ok(header) = serde_json::from_str(&text) {
        let roster = Roster::new([root.clone()].into_iter().collect(), Default::default(), false);
        let community = Community { name: "a".into(), id: root.node_id().clone(), root, roster };
        assert!(
            community
                .judge(&header, &text, &RevocationSet::default(), Moment::from_seconds(NOW))
                .is_err()
        );
    }
}

/// A record that is accepted is within bounds, and reaches the next peer unchanged.
pub fn gossip(data: &[u8]) {
    _ = (wire::decode_request(data), wire::decode_response(data));
    let Ok((_, records)) = wire::decode_records(data) else { return };
    let set = RevocationSet::default();
    for record in &records {
        assert!(record.is_within_bounds());
        set.insert(record);
        if let Record::Revocation(revocation) = record {
            _ = revocation.revoked_at.to_string();
        }
    }
    if let Some(message) = wire::Version::Two.encode_records(&records) {
        assert_eq!(wire::decode_records(&message), Ok((wire::Version::Two, records)));
    }
}

/// Checks that restoring header names' case changes nothing else, however the head is split into
/// reads. Also runs the parsers of single lines.
pub fn lines(data: &[u8]) {
    let mut scan = Scan::default();
    for piece in data.chunks(usize::from(*data.first().unwrap_or(&0)) + 1) {
        scan.feed(piece);
    }
    let mut head = data.to_ascii_uppercase();
    scan.take().header_case.restore(&mut head);
    assert!(head.eq_ignore_ascii_case(data));
    _ = Link::read(data);
    _ = crate::audit::query::Query::from_url(&String::from_utf8_lossy(data));
    if let Ok(value) = http::HeaderValue::from_bytes(data) {
        let names = ["traceparent", "x-forwarded-for"].map(http::HeaderName::from_static);
        let headers = names.into_iter().map(|name| (name, value.clone())).collect();
        crate::telemetry::trace::Parent::of(&headers);
        let all = crate::proxy::TrustedProxies(vec![ipnet::IpNet::default()]);
        all.client(std::net::Ipv4Addr::LOCALHOST.into(), &headers);
    }
}

/// Checks that an injected manifest parses again, and that a second injection changes nothing.
pub fn kubernetes(data: &[u8]) {
    static DEFAULTS: LazyLock<Defaults> = LazyLock::new(|| {
        Defaults::from_arg_matches(
            &Defaults::augment_args(clap::Command::new("x")).get_matches_from(["x"]),
        )
        .unwrap()
    });
    let inject = |text: &str| {
        manifests::inject(text, DEFAULTS.clone(), &Additions::default())
            .map(|injected| injected.text)
    };
    if let Ok(once) = crate::support::files::decode(data).and_then(|text| inject(&text)) {
        assert_eq!(inject(&once).unwrap(), once);
    }
}

/// As an API description, and as lines of a method and a path: either draft is a valid configuration.
pub fn drafts(data: &[u8]) {
    let Ok(text) = str::from_utf8(data) else { return };
    let check = |routes: String| {
        let file = format!("upstream = 'http://127.0.0.1:1'\nmode = 'shadow'\n{ISSUER}{routes}");
        Config::from_text(Path::new("capgate.toml"), file).unwrap();
    };
    if let Ok(draft) = openapi::draft(text, None) {
        check(draft.routes.iter().map(ToString::to_string).collect());
    }
    let record = |(method, path)| json!({"type": "request_allowed", "method": method, "path": path, "host": "a", "issuer": "a", "subject": path});
    let records = Vec::from_iter(text.lines().filter_map(|line| line.split_once(' ')).map(record));
    let mut survey = Survey::new(CONFIG.policy());
    for record in &records {
        survey.add(record);
    }
    let mut suggestion = survey.finish();
    for record in &records {
        suggestion.add(record);
    }
    check(suggestion.to_string());
}

#[test]
fn every_seed_and_every_finding_passes() {
    type Target = fn(&[u8]);
    let targets: [(_, Target); 13] = [
        ("tokens", tokens),
        ("paths", paths),
        ("headers", headers),
        ("oauth", oauth),
        ("settings", settings),
        ("calls", calls),
        ("mcp", mcp),
        ("canonical_json", canonical_json),
        ("events", events),
        ("gossip", gossip),
        ("lines", lines),
        ("kubernetes", kubernetes),
        ("drafts", drafts),
    ];
    assert!(allows(b"/notes/7", b"") && allows(b"/tool", br#"{"params": {"name": "search"}}"#));
    for (name, target) in targets {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz").join(name);
        for file in std::fs::read_dir(folder).unwrap() {
            target(&std::fs::read(file.unwrap().path()).unwrap());
        }
    }
}
