use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use super::{Failure, Outcome, bad_token, input, note, usage};
use crate::key_files;
use crate::policy::credential::HEARTHNET_TOKEN;
use crate::policy::signature::Envelope;
use crate::support::http_client::Remote;
use crate::support::json::canonical;
use crate::support::random;
use crate::support::time::Moment;
use crate::support::units::Interval;
use crate::token::hearthnet::{CALL_PATH, Version};
use crate::{key, token};

const LARGEST_REPLY: usize = 64 << 20;

/// Sign a HearthNet capability call, send it, and print the reply
#[derive(Args)]
#[command(after_help = "\
Example:
  capgate call http://127.0.0.1:8080 rag.query --token @token.txt --key caller.key \\
      --param corpus=public --input '{\"query\": \"tides\"}'")]
pub struct Call {
    /// The gateway or node
    url: String,
    /// name, or name@X.Y
    capability: String,
    /// The token, `-` for standard input, or @FILE. A member calls the authority without one
    #[arg(long, required_unless_present = "community")]
    token: Option<String>,
    /// The private key of the token's subject, or of the member
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// A text for `params`. Repeat for more
    #[arg(long, value_name = "NAME=VALUE")]
    param: Vec<String>,
    /// A JSON object, `-` for standard input, or @FILE
    #[arg(long, value_name = "JSON", default_value = "{}")]
    input: String,
    /// For X-HearthNet-Community [default: the token's audience]
    #[arg(long, value_name = "ID")]
    community: Option<String>,
    /// For X-HearthNet-Request-Id [default: a new one]
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
    /// The authority that signed the server's certificate [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// How long to wait for the whole reply
    #[arg(long, value_name = "DURATION", default_value = "2m")]
    timeout: Interval,
}

#[derive(Serialize)]
struct Body<'a> {
    capability: &'a str,
    version: &'a str,
    params: BTreeMap<&'a str, &'a str>,
    input: &'a RawValue,
}

impl Call {
    pub(super) async fn run(self) -> Outcome {
        let url = self.url.trim_end_matches(CALL_PATH);
        let remote = Remote::new(url, self.ca_file.as_deref()).map_err(Failure::Usage)?;
        let key = key_files::private_key(&self.key).map_err(Failure::Usage)?;
        let token = self.token.as_deref().map(input::token).transpose()?;
        let decoded = token.as_deref().map(token::decode).transpose().map_err(bad_token)?;
        let claims = decoded.map(|(_, claims)| claims).unwrap_or_default();
        let (capability, version) =
            self.capability.split_once('@').unwrap_or((&self.capability, "1.0"));
        let version = Version::parse(version)
            .ok_or_else(|| usage("write the capability as name or name@1.0"))?;
        let version = version.to_string();
        let body = self.body(capability, &version)?;

        let signer = key::public(&key);
        let envelope = Envelope {
            capability,
            version: &version,
            request_id: &self.request_id.clone().map_or_else(random::ulid, Ok)?,
            from: signer.node_id(),
            community: self
                .community
                .as_ref()
                .or(claims.audiences.first())
                .map_or("", String::as_str),
            timestamp: &Moment::this_second().to_string(),
        };
        let mut request = remote.post(CALL_PATH, &body);
        let token = token.map(|token| (HEARTHNET_TOKEN, token));
        for (name, value) in envelope.sign(&body, &key)?.into_iter().chain(token) {
            request = request.header(name.as_str(), &value);
        }
        let reply = request.limit(LARGEST_REPLY).timeout(self.timeout.0).send().await;
        let reply = reply.with_context(|| format!("cannot call {url}"))?;
        _ = std::io::stdout().write_all(&[reply.body().trim_ascii_end(), b"\n"].concat());
        if reply.status().is_success() {
            return Ok(());
        }
        note(format_args!("refused: {}", reply.status()));
        Err(Failure::Refused)
    }

    fn body(&self, capability: &str, version: &str) -> Result<Box<RawValue>, Failure> {
        let params: Option<_> = self.param.iter().map(|pair| pair.split_once('=')).collect();
        let params = params.ok_or_else(|| usage("write --param as name=value"))?;
        let input = input::text(&self.input)?;
        canonical::members(&input)
            .map_err(|error| usage(format!("--input is not a JSON object: {error}")))?;
        Ok(to_raw_value(&Body {
            capability,
            version,
            params,
            input: serde_json::from_str(&input)?,
        })?)
    }
}
