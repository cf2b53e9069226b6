//! The binary, in a folder of its own.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};

use super::{
    MEMBER, Message, OTHER_MEMBER, REVOKER, ROOT, Request, Value, json, wait_for, wait_until,
};

pub const BINARY: &str = env!("CARGO_BIN_EXE_capgate");

const USUAL_ROUTES: &str = r#"
[[route]]
path = "/bus/v1/call"
capability_call = true

[[route]]
path = "/public/{*rest}"
public = true

[[route]]
path = "/{*rest}"
scope = "read"
"#;

/// The parts of a configuration that tests vary.
#[derive(Clone, Copy, Default)]
pub struct Setup<'a> {
    pub top: &'a str,
    /// More settings for the issuer `home`; further tables may follow.
    pub issuer: &'a str,
    /// Besides the usual three.
    pub routes: &'a str,
}

impl Setup<'_> {
    pub fn site(self, upstream: &str) -> Site {
        let Self { top, issuer, routes } = self;
        let root = ROOT.id();
        let revoker = REVOKER.id();
        let member = MEMBER.id();
        let other = OTHER_MEMBER.hex();
        Site::serving(
            upstream,
            &format!(
                "{top}\n[[issuer]]\nname = 'home'\nformat = 'hearthnet'\naudience = '{root}'\n\
                 keys = ['{member}', '{other}']\nrevokers = ['{revoker}']\n{issuer}\n{USUAL_ROUTES}\n{routes}"
            ),
        )
    }

    pub fn start(self, upstream: &super::Server) -> Sidecar {
        self.site(&upstream.url()).start()
    }
}

/// A sidecar that trusts only the issuer `idp`, with `top` and these routes and no others.
pub fn jwt_site(upstream: &str, top: &str, routes: &str) -> Site {
    Site::serving(upstream, &format!("{top}\n{}\n{routes}", super::jwt_issuer()))
}

#[derive(Clone)]
pub struct Site(Arc<tempfile::TempDir>);

#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{self:?}");
        self.stdout.trim().to_owned()
    }

    #[track_caller]
    pub fn fails(self, code: i32) -> String {
        assert_eq!(self.code, code, "{self:?}");
        self.stderr
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }
}

impl Site {
    pub fn empty() -> Self {
        Self(Arc::new(tempfile::tempdir().unwrap()))
    }

    /// `rest` follows the listeners and the upstream in `capgate.toml`.
    pub fn serving(upstream: &str, rest: &str) -> Self {
        let site = Self::empty();
        let ports = "listen = '127.0.0.1:0'\nadmin.listen = '127.0.0.1:0'";
        site.write("capgate.toml", format!("{ports}\nupstream = '{upstream}'\n{rest}"));
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    #[track_caller]
    pub fn edit(&self, from: &str, to: &str) {
        let text = self.read("capgate.toml");
        super::assert_contains(&text, from);
        self.write("capgate.toml", text.replacen(from, to, 1));
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.0.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("CAPGATE_"))
        {
            command.env_remove(name);
        }
        command
    }

    pub fn run(&self, args: &[&str]) -> Output {
        finish(self.command(BINARY).args(args), "")
    }

    /// `capgate token mint` with these arguments.
    #[track_caller]
    pub fn mint(&self, line: &str) -> String {
        self.run(&[vec!["token", "mint"], super::words(line)].concat()).ok()
    }

    pub fn explain(&self, token: &str, args: &[&str]) -> Value {
        self.run(&[&["explain", "--json", "--token", token], args].concat()).json()
    }

    pub fn start(&self) -> Sidecar {
        self.launch().ready()
    }

    /// Starts it, and does not wait for it to be ready.
    pub fn launch(&self) -> Sidecar {
        self.spawn(self.command(BINARY).arg("run"))
    }

    /// Returns once the ports are open.
    pub fn spawn(&self, command: &mut Command) -> Sidecar {
        let process = Process::spawn(command);
        let line = process.wait_for_log("\"listening\"");
        let port = |name: &str| line[name].as_str().unwrap().parse().unwrap();
        Sidecar {
            gossip_address: line["gossip"].as_str().map(str::to_owned),
            address: port(if line["listen"].is_null() { "forward_auth" } else { "listen" }),
            admin_address: port("admin"),
            process,
            site: self.clone(),
        }
    }
}

pub fn finish(command: &mut Command, input: &str) -> Output {
    let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Output {
        code: output.status.code().unwrap(),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}

/// A child process, killed when dropped. Its output is gathered as it comes.
pub struct Process {
    child: Child,
    log: Arc<Mutex<String>>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let log = Arc::new(Mutex::new(String::new()));
        let pipes: [Box<dyn std::io::Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        for pipe in pipes {
            let log = Arc::clone(&log);
            std::thread::spawn(move || {
                for line in BufReader::new(pipe).lines().map_while(Result::ok) {
                    *log.lock().unwrap() += &(line + "\n");
                }
            });
        }
        Self { child, log }
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// The first line that holds `part`, as JSON if it is that.
    #[track_caller]
    pub fn wait_for_log(&self, part: &str) -> Value {
        let line = wait_for(part, || {
            self.log().lines().find(|line| line.contains(part)).map(str::to_owned)
        });
        serde_json::from_str(&line).unwrap_or(Value::String(line))
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        wait_for("the process to exit", || self.child.try_wait().unwrap()).code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- output of process {}:\n{}", self.child.id(), self.log());
        }
    }
}

pub struct Sidecar {
    pub process: Process,
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    pub gossip_address: Option<String>,
    pub site: Site,
}

impl Sidecar {
    pub fn ready(self) -> Self {
        wait_until("readiness", || self.is_ready());
        self
    }

    pub fn is_ready(&self) -> bool {
        Request::new(self.admin_address, "GET", "/readyz").send().status() == 200
    }

    pub fn request(&self, method: &str, target: &str) -> Request {
        Request::new(self.address, method, target)
    }

    pub fn get(&self, target: &str) -> Request {
        self.request("GET", target)
    }

    pub fn call(&self, token: &str) -> Request {
        self.request("POST", "/bus/v1/call").token(token)
    }

    /// The answer to a plain read with this token.
    #[track_caller]
    pub fn verdict(&self, token: &str) -> String {
        self.get("/notes").bearer(token).verdict()
    }

    #[track_caller]
    pub fn wait_for_verdict(&self, token: &str, verdict: &str) {
        wait_until(verdict, || self.verdict(token) == verdict);
    }

    pub fn admin(&self, method: &str, target: &str) -> Request {
        Request::new(self.admin_address, method, target)
            .bearer(self.site.read("state/admin.token").trim())
    }

    pub fn try_revoke(&self, order: &Value) -> Message {
        self.admin("POST", "/v1/revoke").json(order).send()
    }

    #[track_caller]
    pub fn revoke(&self, level: &str, target: &str) {
        let reply = self.try_revoke(&json!({"level": level, "target": target}));
        assert_eq!(reply.status(), 200, "{}", reply.text());
    }

    pub fn status(&self) -> Value {
        self.admin("GET", "/v1/status").send().json()
    }

    #[track_caller]
    pub fn audit(&self, query: &str) -> Vec<Value> {
        let page = self.admin("GET", &format!("/v1/audit/events?limit=1000&{query}")).send().json();
        page["events"].as_array().unwrap_or_else(|| panic!("{page}")).clone()
    }

    pub fn peers(&self) -> usize {
        let is_in_step = |peer: &&Value| peer["age_seconds"].is_number();
        self.status()["peers"].as_array().unwrap().iter().filter(is_in_step).count()
    }

    pub fn metrics(&self) -> String {
        Request::new(self.admin_address, "GET", "/metrics").send().text()
    }

    /// Runs a command that talks to this sidecar's admin port.
    pub fn cli(&self, args: &[&str]) -> Output {
        self.site.run(&[args, &["--admin", &self.admin_address.to_string()]].concat())
    }

    pub fn stop(mut self) -> Site {
        self.process.signal(Signal::TERM);
        assert_eq!(self.process.exit_code(), Some(0));
        self.site
    }

    /// As `kill -9`.
    pub fn crash(self) -> Site {
        self.site
    }
}
