use super::*;
use crate::key;

impl Config {
    /// An issuer `home`, whose root has the seed of all ones, and then `rest`.
    pub fn for_test(rest: &str) -> Self {
        load(&format!("{}{rest}", start()), &[]).unwrap()
    }
}

fn start() -> String {
    let root = key::public(&ed25519_dalek::SigningKey::from_bytes(&[1; 32]));
    let issuer = format!(
        "[[issuer]]\nname = 'home'\nformat = 'hearthnet'\naudience = '{}'\n",
        root.node_id()
    );
    format!("upstream = 'http://127.0.0.1:7080'\n{issuer}")
}

const ROUTE: &str = "[[route]]\npath = '/'\npublic = true\n";

fn load(text: &str, environment: &[(&str, &str)]) -> Result<Config, String> {
    let environment = environment.iter().map(|&(name, value)| (name.into(), value.into()));
    let source = Source::new(Path::new("etc/capgate.toml"), text.into(), environment);
    Config::build(&source).map_err(|error| format!("{error:#}"))
}

#[test]
fn an_error_gives_the_file_the_line_and_the_remedy() {
    for (rest, line, remedy) in [
        ("revokcations_from = []", 6, "the nearest known key is `revocations_from`"),
        ("max_ttl = 3600", 6, "a duration such as \"24h\""),
        ("poll_interval = '0s'", 6, "at least"),
        ("reread_interval = '5m'\nrevocations_from = 'http://a'", 6, "at most \"30s\""),
        ("keys = ['ed25519:ERXU-TWH2-J3UB-E===']", 6, "43 base64url characters"),
        ("keys = ['missing.pem']", 6, "cannot read etc/missing.pem"),
        (
            "keys = ['0100000000000000000000000000000000000000000000000000000000000000']",
            6,
            "not a usable",
        ),
        ("revocations_from = ['node:7080']", 6, "write a URL such as"),
        ("ca_file = “ca.pem”", 6, "curly quotes"),
        ("ca_file = \"C:\\keys\\ca.pem\"", 6, "single quotes"),
        ("[[issuer]]\nname = 'home'\nformat = 'hearthnet'", 7, "two issuers"),
        ("[[issuer]]\nname = 'b'\nformat = 'hearthnet'", 7, "no `audience`"),
        ("[[issuer]]\nname = 'b'\nformat = 'HearthNet'", 8, "the nearest is \"hearthnet\""),
        ("[[issuer]]\nname = 'b'\nformat = 'jwt'\naudience = 'a'", 7, "needs `iss`"),
        ("[[issuer]]\nname = 'b'\nformat = 'jwt'\naudience = 'a'\niss = 'i'", 7, "trusts no key"),
        (
            "[[issuer]]\nname = 'b'\nformat = 'jwt'\naudience = 'a'\niss = 'i'\nalgorithms = ['none']",
            11,
            "not one of",
        ),
        ("[[issuer]]\nname = 'b'\nformat = 'joy'\naudience = 'a'", 7, "no `delegations`"),
        ("[[issuer]]\nname = 'b'\nformat = 'continuity'", 7, "no `secret_files`"),
        (
            "[[issuer]]\nname = 'b'\nformat = 'continuity'\naudience = 'a'",
            8,
            "`audience` means nothing",
        ),
        ("revocations_from = ['http://[::1%1]:7080/']", 6, "the URL is not valid"),
        ("[[route]]\npath = '/a'\nscope = '{body:name}'", 8, "JSON Pointer"),
        ("[[route]]\npath = '/a'\npublic = true\ntoken_query = 't'", 7, "looks at no token"),
        ("[cors]\norigins = ['app.example']", 7, "https://app.example"),
        ("[cors]\norigins = '*'\nallow_credentials = true", 7, "any site"),
        ("[tls]\ncert_file = 'no.crt'\nkey_file = 'no.key'", 7, "cannot read etc/no.crt"),
        ("[gossip]\npeers = []", 6, "has no `secret_file`"),
        ("[budgets]\nredis = 'localhost'", 7, "redis://host:6379"),
        ("[[route]]\npath = '/a'\nscope = []\nupstream = 'http://a/v1?a'", 9, "no query"),
        (
            "[[route]]\npath = '/a'\nscope = []\nrate_limit = { per_minute = 1, burst = 4000000000 }",
            9,
            "too high",
        ),
        ("[limits]\nheaders = 'big'", 7, "such as \"64KiB\""),
        ("[admin]\nlisten = '9901'", 7, "an address with a port"),
        ("[[route]]\npublic = true", 6, "has no `path`"),
        ("[[route]]\npath = '/a'", 7, "exactly one of"),
        ("[[route]]\npath = '/a'\npublic = true\nscope = 'x'", 7, "exactly one of"),
        ("[[route]]\npath = '/a/*'\npublic = true", 7, "{*rest}"),
        ("[[route]]\npath = '/{*a}/b'\npublic = true", 7, "must come last"),
        ("[[route]]\npath = '/a/../b'\npublic = true", 7, "different ways"),
        ("[[route]]\npath = '/a'\nscope = 'x:{id}'", 8, "has no {id}"),
        ("[[route]]\npath = '/a'\nany_scope = []", 8, "`scope = []`"),
        ("[[route]]\npath = '/a'\nscope = []\nissuers = ['hoem']", 9, "the nearest is \"home\""),
        ("[[route]]\npath = '/a'\nscope = []\nrate_limit = { burst = 1 }", 9, "`per_second`"),
        (
            "[[route]]\npath = '/{a}'\nscope = []\n[[route]]\npath = '/{b}'\npublic = true",
            10,
            "on line 7",
        ),
        (
            "[[route]]\npath = '/a'\nscope = []\n[[route]]\npath = '/A/'\npublic = true",
            10,
            "on line 7",
        ),
    ] {
        let error = load(&format!("{}{rest}\n{ROUTE}", start()), &[]).err().unwrap();
        assert!(
            error.starts_with(&format!("etc/capgate.toml:{line}: ")) && error.contains(remedy),
            "{rest}\n{error}"
        );
    }
}

#[test]
fn the_environment_overrides_the_file() {
    let text = start() + ROUTE;
    let config = load(
        &text,
        &[
            ("CAPGATE_UPSTREAM", "http://[::1]:9"),
            ("CAPGATE_WORKERS", "3"),
            ("CAPGATE_FORWARD_TOKEN", "true"),
            ("CAPGATE_ADMIN__LISTEN", "0.0.0.0:1"),
            ("CAPGATE_LIMITS__HEADERS", "8KiB"),
            ("CAPGATE_WROKERS", "2"),
            ("CAPGATE_WEBHOOK_PORT_443_TCP_ADDR", "10.0.0.1"),
            ("CAPGATE_SERVICE_PORT", "80"),
        ],
    );
    let config = config.unwrap();
    assert_eq!(config.proxy.upstream.as_ref().unwrap().to_string(), "http://[::1]:9");
    assert_eq!(
        (config.workers, config.policy().forward_token, config.proxy.limits.headers),
        (3, true, 8192)
    );
    assert_eq!(config.admin.listen.to_string(), "0.0.0.0:1");
    assert_eq!(config.admin.token_file, Path::new("etc/state/admin.token"));
    assert_eq!(config.warnings, ["CAPGATE_WROKERS names no setting and is ignored"]);

    let error = load(&text, &[("CAPGATE_ADMIN__LISEN", "x")]).err().unwrap();
    assert_eq!(
        error,
        "CAPGATE_ADMIN__LISEN: unknown key `lisen`; the nearest known key is `listen`"
    );
}
