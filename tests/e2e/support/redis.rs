//! A real Redis that a test starts.

use super::{Ports, Process, Site, finish, words};

pub struct Redis {
    pub site: Site,
    pub ports: Ports,
    pub process: Option<Process>,
}

impl Redis {
    pub fn new() -> Self {
        Self { site: Site::empty(), ports: Ports::reserve(), process: None }
    }

    pub fn start(&mut self, more: &str) -> &Process {
        let line = format!(
            "--bind 127.0.0.1 --port {} --appendonly yes --appendfsync always {more}",
            self.ports.nth(0)
        );
        let process = self
            .process
            .insert(Process::spawn(self.site.command("redis-server").args(words(&line))));
        process.wait_for_log("Ready to accept connections");
        process
    }

    pub fn keys(&self) -> Vec<String> {
        let port = self.ports.nth(0).to_string();
        let mut command = self.site.command("redis-cli");
        let listing = finish(command.args(["-h", "127.0.0.1", "-p", &port, "KEYS", "*"]), "").ok();
        let mut keys: Vec<_> = listing.lines().map(str::to_owned).collect();
        keys.sort();
        keys
    }

    pub fn url(&self) -> String {
        format!("redis = 'redis://127.0.0.1:{}'\ntimeout = '2s'", self.ports.nth(0))
    }
}
