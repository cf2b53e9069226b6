//! How to inject one pod: the command line's defaults, with the pod's annotations laid over them.

use anyhow::{Context, bail, ensure};
use clap::{Args, ValueEnum};
use serde_json::{Value, json};

use crate::support::text::{nearest, quoted};

const PREFIX: &str = "capgate/";
const INJECT: &str = "capgate/inject";

/// What the Dockerfile's instructions build. No registry has it.
pub(super) const LOCAL_IMAGE: &str = concat!("capgate:", env!("CARGO_PKG_VERSION"));

const ANNOTATIONS: [&str; 18] = [
    "inject",
    "image",
    "config-map",
    "secret",
    "mode",
    "port",
    "exclude-ports",
    "gossip-peers",
    "gossip-secret",
    "require-peer",
    "state-volume",
    "pre-stop-delay",
    "workers",
    "log",
    "cpu-request",
    "cpu-limit",
    "memory-request",
    "memory-limit",
];

/// Each gives way to the pod's annotation of the same name.
#[derive(Args, Clone)]
#[command(next_help_heading = "Defaults, which a pod's capgate/… annotations override")]
pub struct Defaults {
    /// The sidecar's image
    #[arg(long, default_value = LOCAL_IMAGE)]
    pub(super) image: String,
    /// The ConfigMap that holds capgate.toml
    #[arg(long, value_name = "NAME", default_value = "capgate")]
    pub(super) config_map: String,
    /// A Secret whose files appear beside capgate.toml [default: `capgate`, if there is one]
    #[arg(long, value_name = "NAME")]
    pub(super) secret: Option<String>,
    /// How traffic reaches the sidecar
    #[arg(long, value_enum, default_value_t = Mode::Redirect)]
    pub(super) mode: Mode,
    /// Join the fleet at these seeds, separated by commas
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
    pub(super) gossip_peers: Vec<String>,
    /// The Secret that holds gossip.secret
    #[arg(long, value_name = "NAME", default_value = "capgate-gossip")]
    pub(super) gossip_secret: String,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Mode {
    /// An init step with NET_ADMIN redirects all inbound ports
    Redirect,
    /// No privileges: the app binds 127.0.0.1, and the sidecar the same port of the pod's address
    Loopback,
}

pub(super) struct Options {
    pub general: Defaults,
    pub port: Option<u16>,
    pub excluded_ports: Vec<u16>,
    pub require_peer: bool,
    pub state_volume: Option<String>,
    /// In seconds.
    pub pre_stop_delay: Option<u64>,
    pub workers: u16,
    pub log: Option<String>,
    pub resources: Value,
}

/// What the label or annotation `capgate/inject` says, if there is one.
pub(super) fn inject_setting(metadata: &Value, place: &str) -> anyhow::Result<Option<bool>> {
    match &metadata[place][INJECT] {
        Value::Null => Ok(None),
        Value::String(text) if text == "true" || text == "false" => Ok(Some(text == "true")),
        other => bail!("{INJECT} must be \"true\" or \"false\", in quotes, and is {other}"),
    }
}

impl Options {
    pub fn of(pod: &Value, defaults: &Defaults) -> anyhow::Result<Self> {
        let mut options = Self {
            general: defaults.clone(),
            port: None,
            excluded_ports: Vec::new(),
            require_peer: true,
            state_volume: None,
            pre_stop_delay: None,
            workers: 2,
            log: None,
            resources: json!({"requests": {"cpu": "50m", "memory": "32Mi"}, "limits": {"memory": "512Mi"}}),
        };
        for (key, value) in pod["metadata"]["annotations"].as_object().into_iter().flatten() {
            let Some(name) = key.strip_prefix(PREFIX) else { continue };
            let text = value.as_str().context("put its value in quotes");
            text.and_then(|text| options.set(name, text.trim()))
                .with_context(|| format!("the annotation {}", quoted(key)))?;
        }
        for name in ["cpu", "memory"] {
            let [request, limit] =
                ["requests", "limits"].map(|it| options.resources[it][name].as_str());
            if let Some((request, limit)) =
                request.zip(limit).filter(|it| amount(it.0) > amount(it.1))
            {
                bail!(
                    "{PREFIX}{name}-request is {request}, above {PREFIX}{name}-limit, which is {limit}; set both"
                );
            }
        }
        Ok(options)
    }

    fn set(&mut self, name: &str, text: &str) -> anyhow::Result<()> {
        let list = || text.split(',').map(str::trim).filter(|item| !item.is_empty());
        let word = || {
            ensure!(!text.is_empty() && !text.contains(char::is_whitespace), "it must be one word");
            Ok(text.to_owned())
        };
        let general = &mut self.general;
        match name {
            "inject" => {}
            "image" => general.image = word()?,
            "config-map" => general.config_map = word()?,
            "secret" => general.secret = Some(word()?),
            "mode" => {
                general.mode =
                    Mode::from_str(text, false).ok().context("use redirect or loopback")?
            }
            "port" => self.port = Some(port(text)?),
            "exclude-ports" => self.excluded_ports = list().map(port).collect::<Result<_, _>>()?,
            "gossip-peers" => general.gossip_peers = list().map(str::to_owned).collect(),
            "gossip-secret" => general.gossip_secret = word()?,
            "require-peer" => self.require_peer = text.parse().ok().context("use true or false")?,
            "state-volume" => self.state_volume = Some(word()?),
            "pre-stop-delay" => {
                let seconds =
                    text.strip_suffix('s').unwrap_or(text).parse().ok().filter(|it| *it <= 600);
                self.pre_stop_delay =
                    Some(seconds.context("write it as \"5s\", from 0 to 600 seconds")?);
            }
            "workers" => {
                let count = text.parse().ok().filter(|count| (1..=1024).contains(count));
                self.workers = count.context("use a number from 1 to 1024")?;
            }
            "log" => {
                let level = text.parse::<tracing::level_filters::LevelFilter>();
                level.ok().context("use off, error, warn, info or debug")?;
                self.log = Some(word()?);
            }
            "cpu-request" => self.resources["requests"]["cpu"] = quantity(text, 1e-3)?,
            "cpu-limit" => self.resources["limits"]["cpu"] = quantity(text, 1e-3)?,
            "memory-request" => self.resources["requests"]["memory"] = quantity(text, 1e6)?,
            "memory-limit" => self.resources["limits"]["memory"] = quantity(text, 1e6)?,
            _ => bail!(
                "there is no such setting; the nearest is {PREFIX}{}",
                nearest(name, ANNOTATIONS.into_iter()).unwrap_or_default()
            ),
        }
        Ok(())
    }
}

fn port(text: &str) -> anyhow::Result<u16> {
    let port = text.parse().ok().filter(|port| *port > 0);
    port.with_context(|| format!("{} is not a port number", quoted(text)))
}

fn amount(quantity: &str) -> Option<f64> {
    let number = quantity.trim_end_matches(char::is_alphabetic);
    let unit = match &quantity[number.len()..] {
        "" => 1.0,
        "m" => 1e-3,
        unit => {
            let (letter, base) = unit.strip_suffix('i').map_or((unit, 1000_f64), |it| (it, 1024.0));
            let letters = [if base == 1000.0 { "k" } else { "K" }, "M", "G", "T"];
            base.powi(1 + letters.iter().position(|it| *it == letter)? as i32)
        }
    };
    Some(number.parse::<f64>().ok()? * unit)
}

fn quantity(text: &str, least: f64) -> anyhow::Result<Value> {
    ensure!(
        amount(text) >= Some(least),
        "write a quantity such as 100m of a CPU or 128Mi of memory"
    );
    Ok(text.into())
}
