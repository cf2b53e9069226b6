//! A fleet on two hosts.

use crate::support::*;

struct Member<'a> {
    host: &'a Host,
    sidecar: Sidecar,
}

impl<'a> Member<'a> {
    fn start(host: &'a Host, port: u16, seed: &Host) -> Self {
        let table = format!(
            "[gossip]\nlisten = '0.0.0.0:{port}'\nsecret_file = 'secret'\npeers = ['{}:7001']\nsync_interval = '500ms'",
            seed.ip
        );
        let site = Setup { routes: &table, ..Setup::default() }.site("http://127.0.0.1:1");
        site.write("secret", "x".repeat(32));
        Self { host, sidecar: site.spawn(host.command(&site, BINARY).arg("run")) }
    }

    fn cli(&self, arguments: &str) -> Output {
        let line = format!("{arguments} --admin {}", self.sidecar.admin_address);
        self.host.run(&self.sidecar.site, BINARY, &words(&line))
    }

    fn peers(&self) -> usize {
        self.cli("status --json").json()["peers"].as_array().unwrap().len()
    }

    /// The upstream is dead, so a token that passes gets `upstream_unreachable`.
    fn refuses(&self, id: &str) -> bool {
        let url = format!("http://{}/notes", self.sidecar.address);
        let reply = self.host.run(
            &self.sidecar.site,
            "curl",
            &["-s", "--noproxy", "*", "--oauth2-bearer", &token_with_id(id), &url],
        );
        reply.json()["reason"] == "token_revoked"
    }
}

#[test]
#[ignore = "needs root, iproute2, nftables and curl"]
fn revocations_from_both_sides_of_a_partition_meet_when_it_heals() {
    let [east, west] = &Host::pair();
    let fleet = [(east, 7001), (east, 7002), (west, 7001), (west, 7002)]
        .map(|(host, port)| Member::start(host, port, east));
    wait_until("a full mesh", || fleet.iter().all(|member| member.peers() == 3));

    west.drop_packets(true);
    wait_until("each side to be alone", || fleet.iter().all(|member| member.peers() == 1));
    fleet[1].cli("revoke in-the-east").ok();
    fleet[2].cli("revoke in-the-west").ok();
    wait_until("each side to have its own", || {
        fleet[0].refuses("in-the-east") && fleet[3].refuses("in-the-west")
    });
    assert!(!fleet[0].refuses("in-the-west") && !fleet[3].refuses("in-the-east"));

    west.drop_packets(false);
    wait_until("all to have both", || {
        fleet.iter().all(|member| member.refuses("in-the-east") && member.refuses("in-the-west"))
    });
}
