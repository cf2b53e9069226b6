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
        self.start_program("redis-server", more)
    }

    pub fn start_program(&mut self, program: &str, more: &str) -> &Process {
        let line = format!(
            "--bind 127.0.0.1 --port {} --appendonly yes --appendfsync always {more}",
            self.ports.nth(0)
        );
        let process =
            self.process.insert(Process::spawn(self.site.command(program).args(words(&line))));
        process.wait_for_log("Ready to accept connections");
        process
    }

    pub fn port(&self) -> u16 {
        self.ports.nth(0)
    }

    /// What redis-cli prints.
    pub fn ask(&self, line: &str) -> String {
        let line = format!("-h 127.0.0.1 -p {} {line}", self.port());
        finish(self.site.command("redis-cli").args(words(&line)), "").stdout.trim().to_owned()
    }

    pub fn keys(&self) -> Vec<String> {
        let listing = self.ask("KEYS *");
        let mut keys: Vec<_> = listing.lines().map(str::to_owned).collect();
        keys.sort();
        keys
    }

    pub fn url(&self) -> String {
        format!("redis = 'redis://127.0.0.1:{}'\ntimeout = '2s'", self.ports.nth(0))
    }
}
