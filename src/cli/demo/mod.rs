mod node;
mod tour;

use std::net::{Ipv4Addr, SocketAddr};

use clap::Args;
use tracing::level_filters::LevelFilter;

use self::tour::Tour;
use super::{Failure, Outcome, StopSignals};
use crate::config::Config;
use crate::key;
use crate::proxy::Phase;
use crate::sidecar::Sidecar;
use crate::support::net;
use crate::support::units::Listen;
use crate::telemetry::logs;

/// Tour a sample service behind a sidecar, on loopback with throwaway keys
#[derive(Args)]
pub struct Demo {
    /// Exit after the tour, with status 1 if any step went wrong
    #[arg(long)]
    once: bool,
    /// Run only the sample service and its event log, to try your own sidecar against
    #[arg(long, value_name = "HOST:PORT", num_args = 0..=1, default_missing_value = "127.0.0.1:7080", conflicts_with = "once")]
    service_only: Option<Listen>,
}

impl Demo {
    pub(super) async fn run(self) -> Outcome {
        let _flush = logs::start(LevelFilter::WARN).map_err(Failure::Usage)?;
        let mut signals = StopSignals::catch()?;
        let any_port = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        let listener =
            net::bind(self.service_only.map_or(any_port, |listen| listen.0), "--service-only")?;
        let node_url = format!("http://{}", listener.local_addr()?);
        tokio::spawn(node::serve(listener));
        if self.service_only.is_some() {
            say!("The sample service and its event log are at {node_url}. Ctrl-C stops them.");
            signals.next().await;
            return Ok(());
        }

        let folder = tempfile::Builder::new().prefix("capgate-demo-").tempdir()?;
        let root = key::generate()?;
        let community = key::public(&root).node_id().to_string();
        let text = format!(
            r#"listen = "{any_port}"
            upstream = "{node_url}"
            admin.listen = "{any_port}"
            issuer = [{{ name = "home", format = "hearthnet", audience = "{community}", revocations_from = "{node_url}" }}]
            route = [{{ path = "/bus/v1/call", capability_call = true }}]"#
        );
        let running = Sidecar::start(
            Config::from_text(&folder.path().join("capgate.toml"), text)?,
            None,
            None,
        )
        .await?;
        running.sidecar.reached(Phase::Ready).await;
        let tour = Tour::new(&running.sidecar, &node_url, root)?;
        let mut outcome = tour.run().await;
        if outcome.is_ok() && !self.once {
            outcome = tour.invite();
            signals.next().await;
        }
        running.stop().await?;
        Ok(outcome?)
    }
}
