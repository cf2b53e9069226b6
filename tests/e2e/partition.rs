//! A fleet on two hosts, which are network namespaces joined by one cable.

use crate::support::*;

struct Host {
    namespace: String,
    ip: &'static str,
}

fn ip(arguments: &str) {
    finish(Site::empty().command("ip").args(words(arguments)), "").ok();
}

impl Host {
    fn pair() -> [Self; 2] {
        let hosts = [("east", "10.213.0.1"), ("west", "10.213.0.2")].map(|(side, ip)| Self {
            namespace: format!("capgate-{side}-{}", std::process::id()),
            ip,
        });
        hosts.iter().for_each(|host| ip(&format!("netns add {}", host.namespace)));
        ip(&format!(
            "link add cable netns {} type veth peer name cable netns {}",
            hosts[0].namespace, hosts[1].namespace
        ));
        for host in &hosts {
            for setting in [
                &format!("addr add {}/24 dev cable", host.ip),
                "link set cable up",
                "link set lo up",
            ] {
                ip(&format!("-n {} {setting}", host.namespace));
            }
        }
        hosts
    }

    fn run(&self, site: &Site, program: &str, arguments: &[&str]) -> Output {
        finish(
            site.command("ip").args(["netns", "exec", &self.namespace, program]).args(arguments),
            "",
        )
    }

    /// Packets vanish, so neither side is told.
    fn drop_packets(&self, dropping: bool) {
        let rules = "add table inet cut; add chain inet cut in { type filter hook input priority 0; }; add rule inet cut in iifname cable drop";
        self.run(&Site::empty(), "nft", &[if dropping { rules } else { "delete table inet cut" }])
            .ok();
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        ip(&format!("netns delete {}", self.namespace));
    }
}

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
        Self {
            host,
            sidecar: site.spawn(site.command("ip").args([
                "netns",
                "exec",
                &host.namespace,
                BINARY,
                "run",
            ])),
        }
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
