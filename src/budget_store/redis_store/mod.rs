//! Budgets that all replicas share, in Redis or Valkey. Each request is one atomic script call.

mod batch;
mod call;
mod servers;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use self::call::{Answer, Call, FORMAT_VERSION, Mode};
use self::servers::{Connection, plain};
pub use self::servers::{Primary, Servers};
use super::Used;
use crate::budget::Demand;
use crate::denial::Denial;
use crate::key::secret::Secret;
use crate::support::fingerprint::Fingerprint;
use crate::support::random;
use crate::telemetry::health::FeedHealth;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const RECONNECT_PAUSE: Duration = Duration::from_millis(200);
const FAILURE_SHOWS_FOR: Duration = Duration::from_secs(3);
const SECRET_GOOD_FOR: Duration = Duration::from_secs(10);

/// Their keys fall into unrelated slots, so that together they try each primary of a small Cluster.
const PROBES_OF_A_CLUSTER: usize = 24;

/// Among the health's events: a call that this sidecar counted alone.
pub const LOCAL_FALLBACK: &str = "counted_locally";

/// The other events: why a call failed, with the words of Redis's error that show it.
pub const CAUSES: [(&str, &[&str]); 5] = [
    ("full", &["OOM", "MISCONF", "maxmemory"]),
    (
        "denied",
        &[
            "NOPERM",
            "NoPerm",
            "NOAUTH",
            "WRONGPASS",
            "ACL",
            "permission",
            "uthentication",
            "can't run this command",
            "can't access",
        ],
    ),
    ("read_only", &["READONLY", "ReadOnly", "read only", "NOREPLICAS"]),
    ("cluster", &["CLUSTERDOWN", "ClusterDown", "TryAgain", "Moved", "MOVED"]),
    ("unreachable", &[""]),
];

/// `[budgets]`, validated.
#[derive(Clone)]
pub struct Settings {
    pub servers: Servers,
    pub key_prefix: String,
    pub timeout: Duration,
    pub local_on_outage: bool,
    pub clock_skew: Duration,
}

impl Settings {
    pub fn fingerprint(&self) -> Fingerprint {
        let rest = (&self.key_prefix, self.timeout, self.local_on_outage);
        Fingerprint::of(&[&self.servers.in_full(), &format!("{rest:?}")])
    }
}

pub struct RedisStore {
    pub settings: Settings,
    /// `None` during an outage, so that requests are refused at once and not each after a timeout.
    connection: Mutex<Option<Connection>>,
    failed: Notify,
    /// The last failure of a real call, which may have been on a primary that no probe reaches.
    last_failure: Mutex<Option<(String, Instant)>>,
    /// The shared secret, and when it was read.
    secret: Mutex<Option<(Secret, Instant)>>,
    pub health: FeedHealth,
}

/// What is needed to refund a charge.
pub struct Receipt {
    store: Arc<RedisStore>,
    call: Call,
    second: u64,
}

impl RedisStore {
    pub fn start(settings: Settings) -> Arc<Self> {
        let store = Arc::new(Self {
            health: FeedHealth::new("budget store", "all".into(), settings.servers.addresses()),
            settings,
            connection: Mutex::default(),
            failed: Notify::new(),
            last_failure: Mutex::default(),
            secret: Mutex::default(),
        });
        tokio::spawn(Arc::clone(&store).stay_connected());
        store
    }

    async fn stay_connected(self: Arc<Self>) {
        let mut epoch = 0;
        loop {
            let Err(error) = self.use_one_connection(&mut epoch).await;
            *self.connection.lock() = None;
            self.report(Some(&error));
            sleep(RECONNECT_PAUSE).await;
        }
    }

    /// Until no charge works on it. After a failover, connecting again finds the new primary.
    async fn use_one_connection(&self, epoch: &mut u64) -> anyhow::Result<Infallible> {
        let Settings { servers, timeout: limit, .. } = &self.settings;
        let (connection, address) = servers.connect(*limit, epoch).await?;
        let mut failure = self.probe(&connection).await?;
        warn_if_forgetful(&connection).await;
        *self.connection.lock() = Some(connection.clone());
        loop {
            self.report(failure.as_ref());
            // A burst of failed calls brings the next probe forward, but not without a pause.
            sleep(RECONNECT_PAUSE / 4).await;
            _ = timeout(PROBE_INTERVAL, self.failed.notified()).await;
            failure = self.probe(&connection).await?;
            // A primary that is cut off from its sentinels goes on taking writes, which are then lost.
            if let Ok(Some(primary)) = servers.current_primary(*limit, epoch).await {
                ensure!(*primary.addr() == address, "the primary is now {}", primary.addr());
            }
        }
    }

    /// Makes trial charges. Fails if none works, and returns the error if only some do.
    async fn probe(&self, connection: &Connection) -> anyhow::Result<Option<anyhow::Error>> {
        let Settings { key_prefix, timeout, .. } = &self.settings;
        let count = if connection.is_cluster() { PROBES_OF_A_CLUSTER } else { 1 };
        let try_one = async |index: usize| {
            let call = Call::trial(Fingerprint::of(&["probe", &index.to_string()]));
            call.run(Mode::Probe, connection, key_prefix, *timeout).await.err()
        };
        let mut errors: Vec<_> =
            join_all((0..count).map(try_one)).await.into_iter().flatten().collect();
        let works_in_part = errors.len() < count;
        match errors.pop().map(plain) {
            Some(error) if !works_in_part => Err(error),
            error => Ok(error),
        }
    }

    fn report(&self, error: Option<&anyhow::Error>) {
        let described = error.map(|error| anyhow!("{}: {error:#}", self.count_failure(error)));
        let recent =
            self.last_failure.lock().clone().filter(|(_, at)| at.elapsed() < FAILURE_SHOWS_FOR);
        let described = described.or(recent.map(|(text, _)| anyhow!(text)));
        self.health.record("charge", described.as_ref().map_or(Ok(()), Err));
        self.health.declare_caught_up();
    }

    fn count_failure(&self, error: &anyhow::Error) -> &'static str {
        let text = format!("{error:#}");
        let shown = CAUSES.iter().find(|(_, words)| words.iter().any(|word| text.contains(word)));
        let cause = shown.map_or("", |(cause, _)| cause);
        self.count(cause);
        cause
    }

    pub(super) fn count(&self, event: &'static str) {
        self.health.update_events(|events| *events.entry(event).or_default() += 1);
    }

    /// The outer error is an outage, and the inner one a refusal.
    pub async fn charge(
        self: &Arc<Self>,
        demand: &Demand<'_>,
    ) -> anyhow::Result<Result<Receipt, Denial>> {
        let call = Call::of(demand, self.settings.clock_skew);
        let answer = self.run(Mode::Charge, &call).await?;
        Ok(match answer.refusal(demand) {
            None => Ok(Receipt { store: Arc::clone(self), call, second: answer.first }),
            Some(denial) => Err(denial),
        })
    }

    /// As [`Self::charge`], but nothing is written.
    pub async fn check(&self, demand: &Demand<'_>) -> anyhow::Result<Result<(), Denial>> {
        let answer = self.run(Mode::Check, &Call::of(demand, self.settings.clock_skew)).await?;
        Ok(answer.refusal(demand).map_or(Ok(()), Err))
    }

    pub async fn used(&self, demand: &Demand<'_>) -> anyhow::Result<Used> {
        let answer = self.run(Mode::Look, &Call::of(demand, self.settings.clock_skew)).await?;
        Ok(Used { total: answer.first, this_minute: answer.second })
    }

    /// A random secret that all replicas agree on. It is offered again now and then, so that they
    /// still agree after Redis has lost its data.
    pub async fn shared_secret(&self) -> anyhow::Result<Secret> {
        let known = self.secret.lock().clone();
        let offer = match &known {
            Some((secret, at)) if at.elapsed() < SECRET_GOOD_FOR => return Ok(secret.clone()),
            Some((secret, _)) => secret.clone(),
            None => random::bytes::<32>()?.to_vec().into(),
        };
        let secret =
            self.agree_on(&offer).await.or_else(|error| known.map(|it| it.0).ok_or(error))?;
        *self.secret.lock() = Some((secret.clone(), Instant::now()));
        Ok(secret)
    }

    async fn agree_on(&self, offer: &[u8]) -> anyhow::Result<Secret> {
        let connection = self.connection()?;
        let key = format!("{}:{FORMAT_VERSION}:secret", self.settings.key_prefix);
        let _: redis::Value = connection
            .send(redis::cmd("SET").arg(&key).arg(offer).arg("NX").take())
            .await
            .map_err(plain)?;
        let secret: Vec<u8> =
            connection.send(redis::cmd("GET").arg(&key).take()).await.map_err(plain)?;
        ensure!(secret.len() == offer.len(), "{key} does not hold a secret");
        Ok(secret.into())
    }

    fn connection(&self) -> anyhow::Result<Connection> {
        let connection = self.connection.lock().clone();
        connection.ok_or_else(|| {
            anyhow!("Redis cannot be used: {}", self.health.report().error.unwrap_or_default())
        })
    }

    async fn run(&self, mode: Mode, call: &Call) -> anyhow::Result<Answer> {
        let Settings { key_prefix, timeout, .. } = &self.settings;
        let outcome = call.run(mode, &self.connection()?, key_prefix, *timeout).await;
        outcome.map_err(plain).inspect_err(|error| {
            let described = format!("{}: {error:#}", self.count_failure(error));
            *self.last_failure.lock() = Some((described, Instant::now()));
            self.failed.notify_one();
        })
    }
}

impl Receipt {
    /// Gives the call back. If this fails the call stays spent, so the budget is never exceeded.
    pub async fn refund(self) {
        _ = self.store.run(Mode::Refund(self.second), &self.call).await;
    }

    /// As [`Self::refund`], and the route's rate is given back too.
    pub async fn cancel(self) {
        _ = self.store.run(Mode::Cancel(self.second), &self.call).await;
    }
}

/// Says nothing if the ACL denies INFO.
async fn warn_if_forgetful(connection: &Connection) {
    let info: redis::Value = connection.send(redis::cmd("INFO")).await.unwrap_or(redis::Value::Nil);
    let info = format!("{info:?}");
    if info.contains("aof_enabled:0") {
        warn!("Redis has appendonly off; if it restarts, spent tokens get their calls back");
    }
    if info.matches("maxmemory_policy:").count()
        > info.matches("maxmemory_policy:noeviction").count()
    {
        warn!(
            "Redis may evict keys, which gives spent tokens their calls back; set maxmemory-policy noeviction"
        );
    }
}
