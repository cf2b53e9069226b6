//! Two hosts, which are network namespaces joined by one cable.

use std::process::Command;

use super::{Output, Site, finish, fresh_id, words};

pub struct Host {
    namespace: String,
    pub ip: &'static str,
    pub ipv6: &'static str,
}

fn ip(arguments: &str) {
    finish(Site::empty().command("ip").args(words(arguments)), "").ok();
}

impl Host {
    pub fn pair() -> [Self; 2] {
        let hosts = [("10.213.0.1", "fd13::1"), ("10.213.0.2", "fd13::2")].map(|(ip, ipv6)| Self {
            namespace: format!("capgate-{}-{}", std::process::id(), fresh_id()),
            ip,
            ipv6,
        });
        for host in &hosts {
            ip(&format!("netns add {}", host.namespace));
        }
        let [one, other] = [&hosts[0].namespace, &hosts[1].namespace];
        ip(&format!("link add cable netns {one} type veth peer name cable netns {other}"));
        for host in &hosts {
            host.set(&format!("addr add {}/24 dev cable", host.ip));
            host.set(&format!("addr add {}/64 dev cable nodad", host.ipv6));
            host.set("link set cable up");
            host.set("link set lo up");
        }
        hosts
    }

    /// With `ip`.
    pub fn set(&self, setting: &str) {
        ip(&format!("-n {} {setting}", self.namespace));
    }

    pub fn command(&self, site: &Site, program: &str) -> Command {
        let mut command = site.command("ip");
        command.args(["netns", "exec", &self.namespace, program]);
        command
    }

    pub fn run(&self, site: &Site, program: &str, arguments: &[&str]) -> Output {
        finish(self.command(site, program).args(arguments), "")
    }

    /// Packets vanish, so neither side is told.
    pub fn drop_packets(&self, dropping: bool) {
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
