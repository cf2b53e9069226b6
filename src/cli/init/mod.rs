use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow};
use clap::Args;
use ed25519_dalek::SigningKey;
use tokio::time::timeout;

use super::{Failure, Outcome, note, printable, usage};
use crate::config::Config;
use crate::draft::{comment, openapi};
use crate::key_sources::provider::Document;
use crate::support::files::{self, Readers};
use crate::support::http_client::Remote;
use crate::token::iss::Iss;
use crate::{key, key_files};

const DISCOVERY_PATH: &str = "/.well-known/openid-configuration";

const NODE_ADVICE: &str = "\
# A HearthNet node announces its own port: start it on 127.0.0.1, and listen here on that same
# port at the machine's network address, such as \"192.168.1.20:7080\".
";

/// Write a commented capgate.toml and fresh keys. Overwrites nothing
#[derive(Args)]
#[command(after_help = "\
Examples:
  capgate init --upstream http://127.0.0.1:3000
  capgate init --oidc https://id.example/realms/shop --audience orders --openapi orders.yaml
  capgate init --mcp --upstream http://127.0.0.1:8000/mcp")]
pub struct Init {
    /// Where to write them
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// The service to protect
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:7080")]
    upstream: String,
    /// A HearthNet node whose event log to subscribe to
    #[arg(long, value_name = "URL", conflicts_with = "oidc")]
    revocations_from: Option<String>,
    /// Take the tokens of this OpenID provider, in place of ones that you mint. It is asked for its name
    #[arg(long, value_name = "URL", requires = "audience")]
    oidc: Option<String>,
    /// The name that the provider's tokens give this service, in `aud`
    #[arg(long, requires = "oidc")]
    audience: Option<String>,
    /// The service is an MCP server, at the upstream's path or else at /mcp
    #[arg(long)]
    mcp: bool,
    /// Take the routes and scopes from this OpenAPI description, in JSON or YAML
    #[arg(long, value_name = "FILE")]
    openapi: Option<PathBuf>,
}

struct NewKey {
    file: &'static str,
    purpose: &'static str,
    /// What stands for its id in the templates.
    mark: &'static str,
    key: SigningKey,
}

/// Puts values in place of their marks, in one pass, so that a value is never taken for a mark.
fn filled(template: &str, values: &[(&str, &str)]) -> String {
    let fill =
        |line: &str| match values.iter().find(|(mark, _)| line.contains(&format!("\"{mark}\""))) {
            Some((mark, value)) => {
                line.replace(&format!("\"{mark}\""), &toml::Value::from(*value).to_string())
            }
            None => line.to_owned(),
        };
    template.split_inclusive('\n').map(fill).collect()
}

impl Init {
    pub(super) async fn run(self) -> Outcome {
        let keys = self.new_keys()?;
        let config_file = self.dir.join("capgate.toml");
        let mut all =
            keys.iter().map(|key| self.dir.join(key.file)).chain([config_file.clone()]).rev();
        if let Some(taken) = all.find(|path| path.exists()) {
            return Err(anyhow!(
                "{} already exists, so nothing was written; name another folder",
                taken.display()
            )
            .into());
        }
        let text = self.configuration(&keys).await?;
        Config::from_text(&config_file, text.clone())
            .context("nothing was written")
            .map_err(Failure::Usage)?;

        std::fs::create_dir_all(&self.dir)
            .with_context(|| format!("cannot create {}", self.dir.display()))?;
        for key in &keys {
            key_files::create_private(&self.dir.join(key.file), &key.key)?;
        }
        files::create(&config_file, text.as_bytes(), Readers::Everyone)?;
        self.say_what_is_next(&keys);
        Ok(())
    }

    fn new_keys(&self) -> anyhow::Result<Vec<NewKey>> {
        let all = [
            (
                "community.key",
                "the community's root key, which can sign and revoke any token",
                "COMMUNITY_ID",
            ),
            ("issuer.key", "a member's key, for minting tokens", "ISSUER_ID"),
            ("restore.key", "an operator's key, for undoing a revocation", "RESTORE_ID"),
        ];
        let wanted = all.into_iter().skip(if self.oidc.is_some() { 2 } else { 0 });
        wanted
            .map(|(file, purpose, mark)| Ok(NewKey { file, purpose, mark, key: key::generate()? }))
            .collect()
    }

    async fn configuration(&self, keys: &[NewKey]) -> Result<String, Failure> {
        let ids = Vec::from_iter(keys.iter().map(|it| (it.mark, key::public(&it.key))));
        let (upstream, mcp_path) = self.upstream_and_mcp_path();
        let mut values = Vec::from_iter(ids.iter().map(|(mark, key)| (*mark, &**key.node_id())));
        values.extend([("UPSTREAM", upstream), ("MCP_PATH", mcp_path)]);
        values.extend(self.revocations_from.as_deref().map(|url| ("NODE_URL", url)));
        let is_for_node = self.is_for_node();
        let described = self
            .openapi
            .as_deref()
            .map(|file| routes_described_in(file, self.mcp.then_some(mcp_path)))
            .transpose()?;

        let mut text = filled(include_str!("top.toml"), &values)
            .replace("# NODE_ADVICE\n", if is_for_node { NODE_ADVICE } else { "" });
        text += &match self.oidc.as_ref().zip(self.audience.as_ref()) {
            Some((url, audience)) => provider(url, audience).await?,
            None => {
                let feed = if self.revocations_from.is_some() {
                    "revocations_from = [\"NODE_URL\"]"
                } else {
                    "# revocations_from = [\"http://127.0.0.1:7080\"]"
                };
                filled(
                    &include_str!("hearthnet_issuer.toml").replace("# REVOCATIONS_FROM", feed),
                    &values,
                )
            }
        };
        text += "# The most specific path wins. A request that matches no route is refused.\n";
        if is_for_node {
            text += include_str!("node_routes.toml");
        }
        if self.mcp {
            text += &filled(include_str!("mcp_routes.toml"), &values);
        }
        Ok(text
            + described.as_deref().unwrap_or(if self.mcp {
                ""
            } else {
                include_str!("any_routes.toml")
            }))
    }

    fn is_for_node(&self) -> bool {
        self.oidc.is_none() && !self.mcp && self.openapi.is_none()
    }

    /// People know an MCP server by its endpoint's whole URL, whose path is not a base path.
    fn upstream_and_mcp_path(&self) -> (&str, &str) {
        let start = self.upstream.find("://").filter(|_| self.mcp).map(|at| at + 3);
        let path = start.and_then(|start| Some(start + self.upstream[start..].find('/')?));
        let parts = path.map(|at| self.upstream.split_at(at)).filter(|(_, path)| *path != "/");
        parts.unwrap_or((&self.upstream, "/mcp"))
    }

    fn say_what_is_next(&self, keys: &[NewKey]) {
        say!("Wrote to {}:\n  capgate.toml   the sidecar's configuration", self.dir.display());
        for NewKey { file, purpose, .. } in keys {
            say!("  {file:<14} {purpose}");
        }
        if self.is_for_node() {
            say!(
                "\nGET /health and GET /manifest need no token. Remove those routes if yours should."
            );
        }
        say!(
            "\nThe sidecar needs no key file; in production keep keys on another machine. Next, in that folder:\n  capgate run"
        );
        let scope = match self {
            Self { mcp: true, .. } => "mcp:tools/call",
            Self { openapi: Some(_), .. } => "SCOPE_OF_A_ROUTE",
            _ => "read",
        };
        if self.oidc.is_some() {
            say!("  TOKEN=...    # an access token from the provider, with the scope {scope}");
        } else {
            say!("  TOKEN=$(capgate token mint --key issuer.key --subject alice --scope {scope})");
        }
        if self.mcp {
            say!(
                "Then point the client at http://127.0.0.1:8080{}, with \"Authorization: Bearer $TOKEN\".",
                self.upstream_and_mcp_path().1
            );
        } else {
            let path = if self.openapi.is_some() { "PATH" } else { "" };
            say!("  curl -H \"Authorization: Bearer $TOKEN\" http://127.0.0.1:8080/{path}");
        }
    }
}

fn routes_described_in(file: &Path, mcp_path: Option<&str>) -> Result<String, Failure> {
    let text = files::read_text(file).map_err(Failure::Usage)?;
    let draft = openapi::draft(&text, mcp_path)
        .map_err(|error| usage(printable(&format!("{}: {error:#}", file.display()))))?;
    const MOST_SHOWN: usize = 20;
    for warning in draft.warnings.iter().take(MOST_SHOWN) {
        note(format_args!("warning: {}", printable(warning)));
    }
    if let more @ 1.. = draft.warnings.len().saturating_sub(MOST_SHOWN) {
        note(format_args!(
            "warning: there are {more} more; search capgate.toml for \"left closed\""
        ));
    }
    let general =
        draft.warnings.iter().filter(|it| !it.contains("left closed")).map(|it| comment(it));
    Ok(general.chain(draft.routes.iter().map(ToString::to_string)).collect())
}

/// The issuer's table. Its name is taken from the provider, since a final slash must be just right.
async fn provider(url: &str, audience: &str) -> Result<String, Failure> {
    let given = url.strip_suffix(DISCOVERY_PATH).unwrap_or(url);
    let discovery = format!("{}{DISCOVERY_PATH}", given.trim_end_matches('/'));
    let remote = Remote::public(&discovery, None).context("--oidc").map_err(Failure::Usage)?;
    let document = Document { remote, ca_file: None, token_file: None };
    let stated = timeout(Duration::from_secs(5), document.discover(&Iss::default())).await;
    let stated = stated.ok().context("no answer within 5s").flatten().map(|it| it.issuer);
    let iss = match &stated {
        Ok(iss) if iss.trim_end_matches('/') != given.trim_end_matches('/') => {
            note(printable(&format!(
                "warning: the provider at {given} calls itself {iss}, so that is `iss`; make sure that its tokens do too"
            )));
            iss
        }
        Ok(iss) => iss,
        Err(error) => {
            note(printable(&format!(
                "warning: cannot read {discovery}: {error:#}. Make sure that `iss` is exactly what tokens state"
            )));
            given
        }
    };
    Ok(filled(
        include_str!("oidc_issuer.toml"),
        &[("ISS", iss), ("AUDIENCE", audience), ("DISCOVERY_URL", &discovery)],
    ))
}
