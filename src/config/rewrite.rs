//! `strip_prefix` and `rewrite_host`.

use anyhow::{Context, bail};
use http::HeaderValue;
use toml::{Spanned, Value};

use super::source::Source;
use crate::policy::host;
use crate::policy::rewrite::{Prefix, Rewrite};
use crate::proxy::Upstream;

/// The keys that the top level and a route both have.
#[derive(Clone, Copy)]
pub struct RewriteKeys<'a> {
    pub strip_prefix: Option<&'a Spanned<String>>,
    pub rewrite_host: Option<&'a Spanned<Value>>,
}

impl RewriteKeys<'_> {
    pub fn or(self, inherited: Self) -> Self {
        Self {
            strip_prefix: self.strip_prefix.or(inherited.strip_prefix),
            rewrite_host: self.rewrite_host.or(inherited.rewrite_host),
        }
    }

    /// `None` if nothing changes on the way to `upstream`.
    pub fn rewrite(
        self,
        upstream: Option<&Upstream>,
        source: &Source,
    ) -> anyhow::Result<Option<Rewrite>> {
        let prefix = self.strip_prefix.map(|it| source.at(it, |text| Prefix::parse(text)));
        let host = self.rewrite_host.map(|it| source.at(it, |value| host_for(value, upstream)));
        let rewrite = Rewrite {
            prefix: prefix.transpose()?.unwrap_or_default(),
            base: upstream.map(|upstream| upstream.base.clone()).unwrap_or_default(),
            host: host.transpose()?.flatten(),
        };
        Ok(Some(rewrite).filter(|rewrite| *rewrite != Rewrite::default()))
    }
}

fn host_for(setting: &Value, upstream: Option<&Upstream>) -> anyhow::Result<Option<HeaderValue>> {
    match setting {
        Value::Boolean(false) => Ok(None),
        Value::Boolean(true) => Ok(upstream.and_then(|it| it.authority.as_str().parse().ok())),
        Value::String(text) => {
            let host = host::canonical(text.as_bytes()).and_then(|_| text.parse().ok());
            host.map(Some).context("write the host as \"app.internal\" or \"localhost:3000\"")
        }
        _ => bail!("`rewrite_host` is true, false, or a host such as \"localhost:3000\""),
    }
}
