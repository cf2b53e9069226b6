//! Finds the servers that take writes: one alone, a Cluster, or the primary of a Sentinel set.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use futures_util::future::join_all;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo, RedisConnectionInfo, RedisResult, TlsCertificates,
};

use super::batch;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Servers {
    /// The servers themselves, or their sentinels. There is at least one.
    pub nodes: Vec<ConnectionInfo>,
    pub primary: Option<Primary>,
    /// In PEM. `None` for the system's.
    pub authorities: Option<Vec<u8>>,
}

/// What the sentinels call it, and how to sign in there.
#[derive(Clone)]
pub struct Primary {
    pub name: String,
    pub login: RedisConnectionInfo,
}

#[derive(Clone)]
pub enum Connection {
    Single(Arc<MultiplexedConnection>),
    Cluster(ClusterConnection),
}

impl Connection {
    pub async fn send<T: FromRedisValue>(&self, command: Cmd) -> RedisResult<T> {
        match self {
            Self::Single(connection) => {
                Ok(T::from_redis_value(batch::send(connection, command).await?)?)
            }
            Self::Cluster(connection) => {
                Box::pin(command.query_async(&mut connection.clone())).await
            }
        }
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self, Self::Cluster(_))
    }
}

impl Servers {
    /// Only the addresses, because a URL may hold a password.
    pub fn addresses(&self) -> String {
        self.nodes.iter().map(|node| node.addr().to_string()).collect::<Vec<_>>().join(",")
    }

    /// A text that changes when any setting does. It holds the passwords.
    pub(super) fn in_full(&self) -> String {
        let logins = self.nodes.iter().map(ConnectionInfo::redis_settings);
        let logins = logins.chain(self.primary.as_ref().map(|primary| &primary.login));
        let logins: Vec<_> = logins.map(|it| (it.db(), it.username(), it.password())).collect();
        format!("{} {:?} {logins:?}", self.addresses(), self.primary.as_ref().map(|it| &it.name))
    }

    /// Also returns the address of the server that it began with.
    pub(super) async fn connect(
        &self,
        timeout: Duration,
        epoch: &mut u64,
    ) -> anyhow::Result<(Connection, ConnectionAddr)> {
        if let Some(primary) = self.current_primary(timeout, epoch).await? {
            return Ok((
                Connection::Single(self.open(&primary, timeout).await?.into()),
                primary.addr().clone(),
            ));
        }
        let mut failure = anyhow!("no server is named");
        for node in &self.nodes {
            match self.connect_through(node, timeout).await {
                Ok(connection) => return Ok((connection, node.addr().clone())),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    async fn connect_through(
        &self,
        node: &ConnectionInfo,
        timeout: Duration,
    ) -> anyhow::Result<Connection> {
        let mut single = self.open(node, timeout).await?;
        let slots: RedisResult<redis::Value> =
            redis::cmd("CLUSTER").arg("SLOTS").query_async(&mut single).await;
        match slots {
            Ok(_) => {}
            // Two lone servers would each grant every budget.
            Err(error) if self.nodes.len() > 1 => {
                return Err(plain(error).context("a list of servers must be a Cluster"));
            }
            // Some proxies hang up at a command that they do not know.
            Err(error) if error.code().is_none() => {
                return Ok(Connection::Single(self.open(node, timeout).await?.into()));
            }
            Err(_) => return Ok(Connection::Single(single.into())),
        }
        let mut builder = ClusterClient::builder(self.nodes.clone())
            .connection_timeout(timeout.max(CONNECT_TIMEOUT))
            .response_timeout(timeout)
            .overall_response_timeout(Some(timeout))
            // While a slot moves, its keys cannot be used together. That lasts for milliseconds.
            // The crate overflows when it works out the wait for a retry past the fiftieth.
            .retries(40)
            .min_retry_wait(10)
            .max_retry_wait(30);
        if self.authorities.is_some() {
            builder = builder.certs(self.certificates());
        }
        Ok(Connection::Cluster(
            builder.build().map_err(plain)?.get_async_connection().await.map_err(plain)?,
        ))
    }

    /// By the sentinel that knows of the latest failover. `None` if there are no sentinels.
    /// `epoch` numbers the latest failover that any has told of.
    ///
    /// The redis crate's own Sentinel client needs ROLE or INFO at the primary, which the usual ACL
    /// denies. A trial charge shows as well whether it is the primary.
    pub(super) async fn current_primary(
        &self,
        timeout: Duration,
        epoch: &mut u64,
    ) -> anyhow::Result<Option<ConnectionInfo>> {
        let Some(Primary { name, login }) = &self.primary else { return Ok(None) };
        let ask = async |sentinel: &ConnectionInfo| {
            let mut connection = self.open(sentinel, timeout).await?;
            // Until a failover has ended, MASTER gives the new epoch with the old address.
            let mut questions = redis::pipe();
            for question in ["MASTER", "GET-MASTER-ADDR-BY-NAME"] {
                questions.cmd("SENTINEL").arg(question).arg(name);
            }
            let (known, (host, port)): (HashMap<String, String>, (String, u16)) =
                questions.query_async(&mut connection).await.map_err(plain)?;
            let epoch = known.get("config-epoch").context("its answer has no config-epoch")?;
            let address = match sentinel.addr() {
                ConnectionAddr::TcpTls { .. } => {
                    ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None }
                }
                _ => ConnectionAddr::Tcp(host, port),
            };
            anyhow::Ok((epoch.parse::<u64>()?, address))
        };
        let answers = join_all(self.nodes.iter().map(ask)).await;
        let all_answered = answers.iter().all(Result::is_ok);
        let latest =
            answers.into_iter().max_by_key(|answer| answer.as_ref().ok().map(|(epoch, _)| *epoch));
        let (latest, address) =
            latest.context("no sentinel is named")?.context("no sentinel names the primary")?;
        // If all agree on an earlier epoch, they have been set up anew.
        ensure!(
            latest >= *epoch || all_answered,
            "the sentinels that answer have missed a failover"
        );
        *epoch = latest;
        Ok(Some(address.into_connection_info()?.set_redis_settings(login.clone())))
    }

    async fn open(
        &self,
        node: &ConnectionInfo,
        timeout: Duration,
    ) -> anyhow::Result<MultiplexedConnection> {
        let client = match node.addr() {
            ConnectionAddr::TcpTls { .. } => {
                Client::build_with_tls(node.clone(), self.certificates())
            }
            _ => Client::open(node.clone()),
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(timeout.max(CONNECT_TIMEOUT)))
            .set_response_timeout(Some(timeout));
        client
            .map_err(plain)?
            .get_multiplexed_async_connection_with_config(&config)
            .await
            .map_err(plain)
    }

    fn certificates(&self) -> TlsCertificates {
        TlsCertificates { client_tls: None, root_cert: self.authorities.clone() }
    }
}

/// Keeps only the message, since the redis crate repeats it in the error's source.
pub(super) fn plain(error: redis::RedisError) -> anyhow::Error {
    anyhow!("{error}")
}
