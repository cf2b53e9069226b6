//! One run of `charge.lua`: its keys, its arguments, and what it answers.

use std::sync::LazyLock;
use std::time::Duration;

use redis::{Cmd, ErrorKind, RedisResult, Script, ServerErrorKind};

use super::servers::Connection;
use crate::budget::{Demand, Payer, refusal};
use crate::denial::Denial;
use crate::support::fingerprint::Fingerprint;
use crate::support::random;
use crate::support::time::Moment;

const SOURCE: &str = include_str!("charge.lua");
static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(SOURCE));

/// Part of every key, so that a version with another data layout never misreads these entries.
pub const FORMAT_VERSION: u8 = 1;

/// How long a total outlives its token, for replicas whose clocks lag.
const TOTALS_GRACE: Duration = Duration::from_hours(1);

/// Shorter for request ids, of which there is one for every call.
const REQUEST_GRACE: Duration = Duration::from_mins(2);

/// A limit of `None` is sent as -1.
pub struct Call {
    account: Fingerprint,
    total: Option<u64>,
    keep_seconds: Option<u64>,
    per_minute: Option<u64>,
    rate: Option<Rate>,
}

struct Rate {
    id: Fingerprint,
    period_nanos: u64,
    burst: u64,
}

#[derive(Clone, Copy)]
pub enum Mode {
    Charge,
    Check,
    Look,
    /// This and the next name the second in which the call was charged.
    Refund(u64),
    Cancel(u64),
    Probe,
}

pub struct Answer {
    verdict: u8,
    pub first: u64,
    pub second: u64,
}

impl Answer {
    pub fn refusal(&self, demand: &Demand) -> Option<Denial> {
        let wait = Duration::from_micros(self.first);
        match self.verdict {
            0 => None,
            1 => Some(refusal::spent(demand.total.unwrap_or(0))),
            2 => Some(refusal::over_token_rate(demand.per_minute.unwrap_or(0), wait)),
            _ => Some(refusal::over_route_rate(wait)),
        }
    }
}

impl Call {
    pub fn of(demand: &Demand, clock_skew: Duration) -> Self {
        // Relative, because Redis's clock may be ahead of the token's.
        let keep = || {
            let life = Moment::from_seconds(demand.expires_at).since(Moment::now());
            let grace = if demand.payer == Payer::Request { REQUEST_GRACE } else { TOTALS_GRACE };
            u32::try_from(life.saturating_add(clock_skew + grace).as_secs()).ok().map(u64::from)
        };
        Self {
            account: demand.account,
            total: demand.total,
            keep_seconds: demand.total.and_then(|_| keep()),
            per_minute: demand.per_minute,
            rate: demand.rate.map(|rate| Rate {
                id: rate.id,
                period_nanos: rate.quota.replenish_interval().as_nanos() as u64,
                burst: rate.quota.burst_size().get().into(),
            }),
        }
    }

    /// Has every kind of budget, so that it takes every command that a real call can. They are too
    /// large to run out, since a refusal would write nothing and so prove nothing.
    pub fn trial(account: Fingerprint) -> Self {
        const PLENTY: u64 = 1 << 40;
        let rate = Some(Rate { id: account, period_nanos: 1_000_000, burst: PLENTY });
        Self {
            account,
            total: Some(PLENTY),
            keep_seconds: Some(60),
            per_minute: Some(PLENTY),
            rate,
        }
    }

    /// `timeout` is how long a Cluster's client may go on repeating it.
    pub async fn run(
        &self,
        mode: Mode,
        connection: &Connection,
        key_prefix: &str,
        timeout: Duration,
    ) -> RedisResult<Answer> {
        // That client sends a command again if its connection breaks, so the script must know it again.
        let writes = matches!(mode, Mode::Charge | Mode::Refund(_) | Mode::Cancel(_));
        let id = (writes && connection.is_cluster()).then(random::bytes).transpose();
        let id = id.map_err(|_| (ErrorKind::Client, "there is no randomness"))?.map(Fingerprint);
        let remember_for = 2 * timeout + Duration::from_secs(5);
        let command =
            |verb, script| self.command(verb, script, key_prefix, mode, id.zip(Some(remember_for)));
        let mut answer = connection.send(command("EVALSHA", SCRIPT.get_hash())).await;
        if answer
            .as_ref()
            .is_err_and(|it| it.kind() == ErrorKind::Server(ServerErrorKind::NoScript))
        {
            answer = match connection {
                Connection::Cluster(_) => connection.send(command("EVAL", SOURCE)).await,
                Connection::Single(single) => {
                    SCRIPT.load_async(&mut (**single).clone()).await?;
                    connection.send(command("EVALSHA", SCRIPT.get_hash())).await
                }
            };
        }
        answer.map(|(verdict, first, second)| Answer { verdict, first, second })
    }

    fn command(
        &self,
        verb: &str,
        script: &str,
        key_prefix: &str,
        mode: Mode,
        once: Option<(Fingerprint, Duration)>,
    ) -> Cmd {
        let keys = [
            self.total.map(|_| ("total", None)),
            self.per_minute.map(|_| ("minute", None)),
            self.rate.as_ref().map(|rate| ("rate:", Some(rate.id))),
            once.map(|(id, _)| ("call:", Some(id))),
        ];
        let mut command = Cmd::with_capacity(16, 256 + script.len());
        command.arg(verb).arg(script).arg(keys.iter().flatten().count());
        // The braces keep one account's keys in one hash slot.
        let mut key = [
            key_prefix.as_bytes(),
            &[b':', b'0' + FORMAT_VERSION],
            b":{",
            &hex_of(self.account),
            b"}:",
        ]
        .concat();
        let start = key.len();
        for (name, id) in keys.into_iter().flatten() {
            key.truncate(start);
            key.extend_from_slice(name.as_bytes());
            key.extend(id.map(hex_of).into_iter().flatten());
            command.arg(&key[..]);
        }
        let (name, second) = match mode {
            Mode::Charge => ("charge", 0),
            Mode::Check => ("check", 0),
            Mode::Look => ("look", 0),
            Mode::Refund(second) => ("refund", second),
            Mode::Cancel(second) => ("cancel", second),
            Mode::Probe => ("probe", 0),
        };
        command.arg(name);
        let rate = self.rate.as_ref();
        let remember_ms = once.map(|(_, time)| time.as_millis() as u64);
        for number in [
            self.total,
            self.keep_seconds,
            self.per_minute,
            rate.map(|it| it.period_nanos),
            rate.map(|it| it.burst),
            Some(second),
            remember_ms,
        ] {
            match number {
                Some(number) => command.arg(number),
                None => command.arg("-1"),
            };
        }
        command
    }
}

fn hex_of(fingerprint: Fingerprint) -> [u8; 32] {
    let mut digits = [0; 32];
    _ = hex::encode_to_slice(fingerprint.0, &mut digits);
    digits
}
