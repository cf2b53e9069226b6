//! `[budgets]`: the Redis in which replicas share their budgets.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo};
use serde::Deserialize;
use toml::Spanned;

use super::source::Source;
use crate::budget_store::redis_store::{Primary, Servers, Settings};
use crate::support::units::{Interval, Texts};
use crate::support::{files, tls};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BudgetsTable {
    redis: Option<Spanned<Texts>>,
    sentinels: Option<Spanned<Texts>>,
    primary: Option<Spanned<String>>,
    username: Option<String>,
    password_file: Option<Spanned<PathBuf>>,
    sentinel_password_file: Option<Spanned<PathBuf>>,
    ca_file: Option<Spanned<PathBuf>>,
    key_prefix: Option<String>,
    timeout: Option<Interval>,
    on_outage: Option<OnOutage>,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum OnOutage {
    Deny,
    Local,
}

impl BudgetsTable {
    pub fn settings(
        &self,
        clock_skew: Duration,
        source: &Source,
    ) -> anyhow::Result<Option<Settings>> {
        Ok(self.servers(source)?.map(|servers| Settings {
            servers,
            key_prefix: self.key_prefix.clone().unwrap_or_else(|| "capgate".into()),
            timeout: self.timeout.map_or(Duration::from_millis(500), |timeout| timeout.0),
            local_on_outage: self.on_outage == Some(OnOutage::Local),
            clock_skew,
        }))
    }

    fn servers(&self, source: &Source) -> anyhow::Result<Option<Servers>> {
        let read = |setting| {
            source
                .at_optional(setting, |path: &PathBuf| files::read_text(&source.base().join(path)))
        };
        let (password, sentinel_password) =
            (read(&self.password_file)?, read(&self.sentinel_password_file)?);
        let authorities = source.at_optional(&self.ca_file, |path| {
            let path = source.base().join(path);
            tls::roots(Some(&path))?;
            Ok(files::read_text(&path)?.as_bytes().to_vec())
        })?;
        source.at_optional(&self.primary, |_| {
            ensure!(self.sentinels.is_some(), "`primary` needs `sentinels`");
            Ok(())
        })?;
        let signed_in = |node: &ConnectionInfo| {
            let login = with_password(node.redis_settings().clone(), password.as_deref());
            self.username.iter().fold(login, RedisConnectionInfo::set_username)
        };
        let Some(setting) = self.sentinels.as_ref().or(self.redis.as_ref()) else {
            return Ok(None);
        };
        let servers = source.at(setting, |Texts(urls)| {
            let nodes: Vec<_> = urls.iter().map(|url| self.node(url)).collect::<Result<_, _>>()?;
            let first = nodes.first().context("the list is empty")?;
            let has_tls =
                |node: &ConnectionInfo| matches!(node.addr(), ConnectionAddr::TcpTls { .. });
            ensure!(
                nodes.iter().all(|node| has_tls(node) == has_tls(first)),
                "write all with redis://, or all with rediss://"
            );
            ensure!(
                authorities.is_none() || has_tls(first),
                "`ca_file` is for TLS, so the URL must start with rediss://"
            );
            if self.sentinels.is_none() {
                let nodes = nodes
                    .iter()
                    .map(|node| node.clone().set_redis_settings(signed_in(node)))
                    .collect();
                return Ok(Servers { nodes, primary: None, authorities: authorities.clone() });
            }
            ensure!(self.redis.is_none(), "set one of `redis` and `sentinels`");
            let name = self
                .primary
                .clone()
                .context("`sentinels` needs `primary`, as they call it")?
                .into_inner();
            let primary = Some(Primary { name, login: signed_in(first) });
            let as_sentinel = |node: &ConnectionInfo| {
                let login = with_password(
                    node.redis_settings().clone().set_db(0),
                    sentinel_password.as_deref(),
                );
                node.clone().set_redis_settings(login)
            };
            Ok(Servers {
                nodes: nodes.iter().map(as_sentinel).collect(),
                primary,
                authorities: authorities.clone(),
            })
        });
        servers.map(Some)
    }

    fn node(&self, url: &str) -> anyhow::Result<ConnectionInfo> {
        let is_bare = self.sentinels.is_some() && !url.contains("://");
        let url = format!("{}{}", if is_bare { "redis://" } else { "" }, url.trim());
        // The Redis client's own error is dropped, because it may quote the password.
        let node = url.into_connection_info().ok();
        node.context("write it as \"redis://host:6379\", or as \"rediss://host:6379\" for TLS")
    }
}

fn with_password(login: RedisConnectionInfo, password: Option<&String>) -> RedisConnectionInfo {
    password
        .iter()
        .fold(login, |login, password| login.set_password(password.trim_end_matches('\n')))
}
