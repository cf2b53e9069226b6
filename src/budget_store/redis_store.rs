//! Budgets that all replicas share, in Redis or Valkey. Each request is one atomic script call.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Context, anyhow};
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, Script};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::Used;
use crate::budget::{Demand, Payer, refusal};
use crate::denial::Denial;
use crate::key::secret::Secret;
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;
use crate::telemetry::health::FeedHealth;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("charge.lua")));

/// Part of every key, so that a version with another data layout never misreads these entries.
const FORMAT_VERSION: u8 = 1;
const PING_INTERVAL: Duration = Duration::from_secs(1);
const SECRET_GOOD_FOR: Duration = Duration::from_secs(10);
const RECONNECT_PAUSE: Duration = Duration::from_millis(200);

/// How long a total outlives its token, for replicas whose clocks lag.
const TOTALS_GRACE: Duration = Duration::from_hours(1);

/// Shorter for request ids, of which there is one for every call.
const REQUEST_GRACE: Duration = Duration::from_mins(2);

/// `[budgets]`, validated.
#[derive(Clone)]
pub struct Settings {
    pub client: Client,
    pub key_prefix: String,
    pub timeout: Duration,
    pub local_on_outage: bool,
    pub clock_skew: Duration,
}

impl Settings {
    pub fn fingerprint(&self) -> Fingerprint {
        let info = self.client.get_connection_info();
        let login = info.redis_settings();
        let rest = (&self.key_prefix, self.timeout, self.local_on_outage);
        Fingerprint::of(&[&format!(
            "{} {:?} {rest:?}",
            info.addr(),
            (login.db(), login.username(), login.password())
        )])
    }
}

pub struct RedisStore {
    pub settings: Settings,
    /// `None` during an outage, so that requests are refused at once and not each after a timeout.
    connection: Mutex<Option<MultiplexedConnection>>,
    failed: Notify,
    /// The shared secret, and when it was read.
    secret: Mutex<Option<(Secret, Instant)>>,
    pub health: FeedHealth,
}

/// What is needed to refund a charge.
pub struct Receipt {
    store: Arc<RedisStore>,
    call: Call,
    slot: u64,
}

struct Call {
    keys: [String; 3],
    numbers: [String; 5],
}

impl RedisStore {
    pub fn start(settings: Settings) -> Arc<Self> {
        // Report only the address, because the URL may hold a password.
        let address = settings.client.get_connection_info().addr().to_string();
        let health = FeedHealth::new("budget store", "all".into(), address);
        let store = Arc::new(Self {
            settings,
            connection: Mutex::default(),
            failed: Notify::new(),
            secret: Mutex::default(),
            health,
        });
        tokio::spawn(Arc::clone(&store).stay_connected());
        store
    }

    async fn stay_connected(self: Arc<Self>) {
        loop {
            let Err(error) = self.use_one_connection().await;
            *self.connection.lock() = None;
            self.health.record("connection", Err(&error));
            self.health.declare_caught_up();
            sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn use_one_connection(&self) -> anyhow::Result<std::convert::Infallible> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(self.settings.timeout.max(Duration::from_secs(2))))
            .set_response_timeout(Some(self.settings.timeout));
        let connecting = self.settings.client.get_multiplexed_async_connection_with_config(&config);
        let mut connection = connecting.await.map_err(plain)?;
        let mut is_new = true;
        loop {
            // A replica answers PING, but after a failover we must find the new primary.
            let info: String =
                redis::cmd("INFO").query_async(&mut connection).await.or_else(|error| {
                    if error.code() == Some("NOPERM") {
                        Ok(String::new())
                    } else {
                        Err(plain(error))
                    }
                })?;
            anyhow::ensure!(
                !info.contains("role:slave"),
                "the server is a replica, and takes no writes"
            );
            if std::mem::take(&mut is_new) {
                warn_if_forgetful(&info);
            }
            *self.connection.lock() = Some(connection.clone());
            self.health.record("connection", Ok(()));
            self.health.declare_caught_up();
            _ = timeout(PING_INTERVAL, self.failed.notified()).await;
        }
    }

    /// The outer error is an outage, and the inner one a refusal.
    pub async fn charge(
        self: &Arc<Self>,
        demand: &Demand<'_>,
    ) -> anyhow::Result<Result<Receipt, Denial>> {
        let call = self.call(demand);
        let (verdict, number, _) = self.run("charge", &call, 0).await?;
        Ok(match verdict.as_str() {
            "charged" => Ok(Receipt { store: Arc::clone(self), call, slot: number }),
            refused => Err(denial(refused, number, demand)),
        })
    }

    /// As [`Self::charge`], but nothing is written.
    pub async fn check(&self, demand: &Demand<'_>) -> anyhow::Result<Result<(), Denial>> {
        let (verdict, number, _) = self.run("check", &self.call(demand), 0).await?;
        Ok(match verdict.as_str() {
            "available" => Ok(()),
            refused => Err(denial(refused, number, demand)),
        })
    }

    pub async fn used(&self, demand: &Demand<'_>) -> anyhow::Result<Used> {
        let (_, total, this_minute) = self.run("look", &self.call(demand), 0).await?;
        Ok(Used { total, this_minute })
    }

    /// A random secret that all replicas agree on. It is offered again now and then, so that they
    /// still agree after Redis has lost its data.
    pub async fn shared_secret(&self) -> anyhow::Result<Secret> {
        let known = self.secret.lock().clone();
        let offer = match &known {
            Some((secret, at)) if at.elapsed() < SECRET_GOOD_FOR => return Ok(secret.clone()),
            Some((secret, _)) => secret.clone(),
            None => crate::support::random::bytes::<32>()?.to_vec().into(),
        };
        let secret =
            self.agree_on(&offer).await.or_else(|error| known.map(|it| it.0).ok_or(error))?;
        *self.secret.lock() = Some((secret.clone(), Instant::now()));
        Ok(secret)
    }

    async fn agree_on(&self, offer: &[u8]) -> anyhow::Result<Secret> {
        let mut connection = self.connection.lock().clone().context("Redis is not connected")?;
        let key = format!("{}:{FORMAT_VERSION}:secret", self.settings.key_prefix);
        let mut commands = redis::pipe();
        commands.cmd("SET").arg(&key).arg(offer).arg("NX").ignore().cmd("GET").arg(&key);
        let (secret,): (Vec<u8>,) = commands.query_async(&mut connection).await.map_err(plain)?;
        anyhow::ensure!(secret.len() == offer.len(), "{key} does not hold a secret");
        Ok(secret.into())
    }

    fn call(&self, demand: &Demand) -> Call {
        // The braces keep one account's keys in one hash slot.
        let account = format!(
            "{}:{FORMAT_VERSION}:{{{}}}",
            self.settings.key_prefix,
            hex::encode(demand.account.0)
        );
        let route = demand.rate.map_or(String::new(), |rate| hex::encode(rate.id.0));
        let or_none = |number: Option<String>| number.unwrap_or_else(|| "-1".into());
        // Relative, because Redis's clock may be ahead of the token's.
        let life = Moment::from_seconds(demand.expires_at).since(Moment::now());
        let grace = if demand.payer == Payer::Request { REQUEST_GRACE } else { TOTALS_GRACE };
        let keep = life.saturating_add(self.settings.clock_skew + grace).as_secs();
        Call {
            keys: [
                format!("{account}:total"),
                format!("{account}:minute"),
                format!("{account}:rate:{route}"),
            ],
            numbers: [
                demand.total.map(|total| total.to_string()),
                u32::try_from(keep).ok().map(|seconds| seconds.to_string()),
                demand.per_minute.map(|calls| calls.to_string()),
                demand
                    .rate
                    .map(|rate| (rate.quota.replenish_interval().as_secs_f64() * 1e6).to_string()),
                demand.rate.map(|rate| rate.quota.burst_size().to_string()),
            ]
            .map(or_none),
        }
    }

    async fn run(&self, mode: &str, call: &Call, slot: u64) -> anyhow::Result<(String, u64, u64)> {
        let mut connection = self.connection.lock().clone().context("Redis is not connected")?;
        let mut invocation = SCRIPT.key(&call.keys[..]);
        let outcome = invocation
            .arg(mode)
            .arg(&call.numbers[..])
            .arg(slot)
            .invoke_async(&mut connection)
            .await;
        outcome.map_err(plain).inspect_err(|_| self.failed.notify_one())
    }
}

impl Receipt {
    /// Gives the call back. If this fails the call stays spent, so the budget is never exceeded.
    pub async fn refund(self) {
        _ = self.store.run("refund", &self.call, self.slot).await;
    }

    /// As [`Self::refund`], and the route's rate is given back too.
    pub async fn cancel(self) {
        _ = self.store.run("cancel", &self.call, self.slot).await;
    }
}

fn denial(verdict: &str, wait_micros: u64, demand: &Demand) -> Denial {
    let wait = Duration::from_micros(wait_micros);
    match verdict {
        "spent" => refusal::spent(demand.total.unwrap_or(0)),
        "token_rate" => refusal::over_token_rate(demand.per_minute.unwrap_or(0), wait),
        _ => refusal::over_route_rate(wait),
    }
}

/// Keeps only the message, since the redis crate repeats it in the error's source.
fn plain(error: redis::RedisError) -> anyhow::Error {
    anyhow!("{error}")
}

fn warn_if_forgetful(info: &str) {
    if info.contains("aof_enabled:0") {
        warn!("Redis has appendonly off; if it restarts, spent tokens get their calls back");
    }
    if info.contains("maxmemory_policy:") && !info.contains("maxmemory_policy:noeviction") {
        warn!(
            "Redis may evict keys, which gives spent tokens their calls back; set maxmemory-policy noeviction"
        );
    }
}
