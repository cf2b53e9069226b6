//! The command line. One file a command.

/// As `println!`, but a closed pipe is no reason to panic.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        _ = writeln!(std::io::stdout(), $($text)*);
    }};
}

mod admin_port;
mod call;
mod check;
mod demo;
mod explain;
mod federation;
mod init;
mod inspect;
mod key;
mod mint;
mod revoke;
mod run;
mod status;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::config::Config;
use crate::denial::Denial;
use crate::files;
use crate::token::{FORMATS, Format, Unproven};

/// Enforces capability tokens in front of an HTTP service.
#[derive(Parser)]
#[command(
    version,
    max_term_width = 100,
    after_help = "\
Start with `capgate demo`, or `capgate init` for your own service.

Exit status: 0 success or allowed, 1 refused or failed, 2 bad usage or bad configuration."
)]
enum Command {
    Demo(demo::Demo),
    Init(init::Init),
    Run(run::Run),
    Check(check::Check),
    Explain(explain::Explain),
    /// Make keys and print their public halves
    #[command(subcommand)]
    Key(key::Key),
    /// Mint and decode tokens
    #[command(subcommand)]
    Token(Token),
    Revoke(revoke::Revoke),
    Status(status::Status),
    Call(call::Call),
    /// Set up peer communities
    #[command(subcommand)]
    Federation(federation::Federation),
}

#[derive(Subcommand)]
enum Token {
    Mint(Box<mint::Mint>),
    Inspect(inspect::Inspect),
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(
        long,
        short,
        value_name = "FILE",
        env = "CAPGATE_CONFIG",
        default_value = "capgate.toml"
    )]
    config: PathBuf,
}

impl ConfigFile {
    fn load(&self) -> Result<Config, Failure> {
        Config::load(&self.config).map_err(Failure::Usage)
    }

    /// The community of the issuer of this name, or else our own.
    fn community(&self, issuer_name: Option<&str>) -> Result<String, Failure> {
        let config = self.load()?;
        let issuers = config.trust.issuers().iter();
        let issuers = issuers.filter(|issuer| {
            issuer_name.map_or(issuer.peer.is_none(), |name| *name == *issuer.name)
        });
        match issuers.filter_map(|issuer| issuer.community.as_deref()).collect::<Vec<_>>()[..] {
            [id] => Ok(id.to_owned()),
            _ => Err(usage("say which community is meant, with --community")),
        }
    }
}

enum Failure {
    /// Bad usage or bad configuration.
    Usage(anyhow::Error),
    Failed(anyhow::Error),
    /// The answer is no, and has been printed.
    Refused,
}

type Outcome = Result<(), Failure>;

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

fn usage(message: impl std::fmt::Display) -> Failure {
    Failure::Usage(anyhow::anyhow!("{message:#}"))
}

fn bad_token(why: Unproven) -> Failure {
    usage(Denial::from(why).message)
}

pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Demo(demo) => block_on(demo.run()),
        Command::Init(init) => init.run(),
        Command::Run(run) => block_on(run.run()),
        Command::Check(check) => check.run(),
        Command::Explain(explain) => block_on(explain.run()),
        Command::Key(key) => key.run(),
        Command::Token(Token::Mint(mint)) => mint.run(),
        Command::Token(Token::Inspect(inspect)) => inspect.run(),
        Command::Revoke(revoke) => block_on(revoke.run()),
        Command::Status(status) => block_on(status.run()),
        Command::Call(call) => block_on(call.run()),
        Command::Federation(federation) => federation.run(),
    };
    let (status, error) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Refused) => return ExitCode::FAILURE,
        Err(Failure::Failed(error)) => (1, error),
        Err(Failure::Usage(error)) => (2, error),
    };
    note(format_args!("error: {error:#}"));
    ExitCode::from(status)
}

fn format_name() -> impl TypedValueParser<Value = &'static Format> {
    let names = PossibleValuesParser::new(FORMATS.iter().map(|format| format.name));
    names.try_map(|name| Format::named(&name).ok_or("unknown format"))
}

/// A line on standard error, for what is not the result.
fn note(text: impl std::fmt::Display) {
    _ = writeln!(std::io::stderr(), "{text}");
}

fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(command);
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// An argument given as itself, as `-` for standard input, or as `@FILE`.
fn argument_text(argument: &str) -> Result<String, Failure> {
    let text = match argument.strip_prefix('@') {
        Some(path) => files::read_text(Path::new(path)),
        None if argument == "-" => files::read_bounded(std::io::stdin())
            .and_then(|bytes| files::decode(&bytes))
            .context("cannot read standard input"),
        None => return Ok(argument.trim().to_owned()),
    };
    Ok(text.map_err(Failure::Usage)?.trim().to_owned())
}

/// Text from a token or a server, with nothing in it that a terminal would act on.
fn printable(text: &str) -> String {
    let shown = |c: char| if c.is_control() { c.escape_debug().to_string() } else { c.into() };
    text.chars().map(shown).collect()
}

/// SIGTERM and Ctrl-C, caught from the moment this is made.
struct StopSignals([Signal; 2]);

impl StopSignals {
    fn catch() -> std::io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}
