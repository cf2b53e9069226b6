use clap::{Args, value_parser};

use super::Outcome;
use crate::kube::intercept;

/// Redirect all inbound TCP of this network namespace to the sidecar, and close UDP and SCTP
///
/// The init step of an injected pod. On a host it would take SSH too. Needs nft and CAP_NET_ADMIN;
/// `nft delete table inet capgate` undoes it.
#[derive(Args)]
pub struct Intercept {
    /// The sidecar's traffic port
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    to: u16,
    /// Ports to leave open and unguarded, separated by commas
    #[arg(long, value_name = "PORTS", value_delimiter = ',')]
    except: Vec<u16>,
    /// The same, for TCP alone
    #[arg(long, value_name = "PORTS", value_delimiter = ',')]
    except_tcp: Vec<u16>,
    /// Only print the rules
    #[arg(long)]
    print: bool,
}

impl Intercept {
    pub(super) fn run(self) -> Outcome {
        let rules = intercept::rules(self.to, &self.except, &self.except_tcp);
        if self.print {
            say!("{}", rules.trim_end());
            return Ok(());
        }
        Ok(intercept::install(&rules)?)
    }
}
