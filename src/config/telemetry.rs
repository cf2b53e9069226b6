//! `[audit]` and `[tracing]`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use serde::Deserialize;
use toml::Spanned;
use zeroize::Zeroizing;

use super::source::Source;
use crate::support::files;
use crate::support::http_client::Remote;
use crate::support::units::Size;
use crate::telemetry::trace::Exporter;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AuditTable {
    #[serde(default)]
    pub allowed: bool,
    pub max_size: Option<Spanned<Size>>,
}

pub fn audit_size(setting: &Option<Spanned<Size>>, source: &Source) -> anyhow::Result<u64> {
    let size = source.at_optional(setting, |&Size(bytes)| {
        ensure!(bytes >= 64 << 10, "the audit log needs at least \"64KiB\"");
        Ok(bytes)
    });
    Ok(size?.unwrap_or(256 << 20))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TracingTable {
    otlp_endpoint: Spanned<String>,
    service_name: Option<String>,
    sample_one_in: Option<u32>,
    headers_file: Option<Spanned<PathBuf>>,
    ca_file: Option<PathBuf>,
}

impl TracingTable {
    pub fn exporter(self, source: &Source) -> anyhow::Result<Arc<Exporter>> {
        let ca_file = self.ca_file.map(|path| source.base().join(path));
        let collector = source.at(&self.otlp_endpoint, |url| {
            let base = url.trim().trim_end_matches('/').trim_end_matches("/v1/traces");
            Remote::new(&format!("{base}/v1/traces"), ca_file.as_deref())
        })?;
        let headers = source.at_optional(&self.headers_file, |path| {
            let text = files::read_text(&source.base().join(path))?;
            let header = |line: &str| {
                let (name, value) = line.split_once(':')?;
                let name = name.trim().parse::<http::HeaderName>().ok()?;
                Some((name, Zeroizing::new(value.trim().to_owned())))
            };
            let lines = text.lines().filter(|line| !line.trim().is_empty());
            lines.map(header).collect::<Option<_>>().context("write one `Name: value` on each line")
        })?;
        Ok(Arc::new(Exporter::new(
            collector,
            headers.unwrap_or_default(),
            self.service_name.unwrap_or_else(|| "capgate".into()),
            self.sample_one_in.unwrap_or(1),
        )))
    }
}
