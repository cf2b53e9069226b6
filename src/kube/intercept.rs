//! The nftables rules that send a network namespace's inbound connections to the sidecar.

use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};

/// One transaction, for IPv4 and IPv6, that replaces any earlier rules of ours.
pub fn rules(to: u16, except: &[u16], except_tcp: &[u16]) -> String {
    let exceptions = except
        .iter()
        .map(|port| format!("    meta l4proto {{ 6, 17, 132 }} th dport {port} accept\n"));
    let for_tcp = except_tcp.iter().map(|port| format!("    tcp dport {port} accept\n"));
    let exceptions: String = exceptions.chain(for_tcp).collect();
    format!(
        "table inet capgate
delete table inet capgate
table inet capgate {{
  chain to_sidecar {{
    type nat hook prerouting priority -110;
    iifname \"lo\" accept
{exceptions}    meta l4proto 6 redirect to :{to}
  }}
  # What is not redirected would reach the app unjudged: UDP, SCTP, and TCP that is not tracked.
  chain nothing_else {{
    type filter hook input priority 0;
    iifname \"lo\" accept
    ct state established,related accept
{exceptions}    tcp dport {to} accept
    meta l4proto {{ 6, 17, 132 }} drop
  }}
}}
"
    )
}

pub fn install(rules: &str) -> anyhow::Result<()> {
    let nft = Command::new("nft").args(["-f", "-"]).stdin(Stdio::piped()).spawn();
    let mut nft = nft.context("cannot run nft; install nftables")?;
    let written = nft.stdin.take().map(|mut input| input.write_all(rules.as_bytes()));
    ensure!(
        nft.wait()?.success(),
        "nft refused the rules; they need CAP_NET_ADMIN, and Linux 5.2 or later with nf_tables"
    );
    Ok(written.transpose().map(drop)?)
}
