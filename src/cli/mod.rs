//! The command line. One file a command.

/// As `println!`, but a closed pipe is no reason to panic.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        _ = writeln!(std::io::stdout(), $($text)*);
    }};
}

mod admin_port;
mod audit;
mod authority;
mod call;
mod check;
mod demo;
mod egress;
mod explain;
mod federation;
mod health;
mod init;
mod inject;
mod input;
mod inspect;
mod intercept;
mod key;
mod mint;
mod offline;
mod restore;
mod revocations;
mod revoke;
mod run;
mod status;
mod suggest;
mod test;
mod tokens;
mod webhook;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, CommandFactory, Parser, Subcommand};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::config::Config;
use crate::denial::Denial;
use crate::token::{FORMATS, Format, Unproven, pasted};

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
    Test(test::Test),
    Suggest(suggest::Suggest),
    /// Print the configuration's JSON Schema, with which editors complete and check capgate.toml
    #[command(
        after_help = "Example:\n  capgate schema > capgate.schema.json\nThen make this the first line of capgate.toml:\n  #:schema ./capgate.schema.json"
    )]
    Schema,
    /// Make keys and print their public halves
    #[command(subcommand)]
    Key(key::Key),
    /// Mint and decode tokens
    #[command(subcommand)]
    Token(Token),
    Revoke(revoke::Revoke),
    Revocations(revocations::Revocations),
    Restore(restore::Restore),
    Status(status::Status),
    Tokens(tokens::Tokens),
    Health(health::Health),
    /// Check and search the audit log
    #[command(subcommand)]
    Audit(audit::Audit),
    Call(call::Call),
    Egress(egress::Egress),
    /// Set up peer communities
    #[command(subcommand)]
    Federation(federation::Federation),
    Inject(inject::Inject),
    Webhook(webhook::Webhook),
    Intercept(intercept::Intercept),
    Authority(authority::Authority),
    /// Print a script that completes commands in a shell
    #[command(after_help = "Example, for ~/.bashrc:\n  source <(capgate completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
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
        let issuers = config.trust().issuers().iter();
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
    /// The command's answer is negative, and it has already printed why.
    Refused,
}

impl Failure {
    fn into_error(self) -> anyhow::Error {
        match self {
            Self::Usage(error) | Self::Failed(error) => error,
            Self::Refused => anyhow::anyhow!("refused"),
        }
    }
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
    usage(&Denial::from(why).message)
}

pub fn main() -> ExitCode {
    let outcome = match parse_command() {
        Command::Demo(demo) => block_on(demo.run()),
        Command::Init(init) => block_on(init.run()),
        Command::Run(run) => block_on(run.run()),
        Command::Check(check) => check.run(),
        Command::Explain(explain) => block_on(explain.run()),
        Command::Test(test) => block_on(test.run()),
        Command::Suggest(suggest) => suggest.run(),
        Command::Tokens(tokens) => block_on(tokens.run()),
        Command::Schema => {
            say!("{}", crate::config::SCHEMA.trim_end());
            Ok(())
        }
        Command::Audit(audit) => audit.run(),
        Command::Key(key) => key.run(),
        Command::Token(Token::Mint(mint)) => mint.run(),
        Command::Token(Token::Inspect(inspect)) => inspect.run(),
        Command::Revoke(revoke) => block_on(revoke.run()),
        Command::Revocations(list) => block_on(list.run()),
        Command::Restore(restore) => block_on(restore.run()),
        Command::Status(status) => block_on(status.run()),
        Command::Call(call) => block_on(call.run()),
        Command::Egress(egress) => block_on(egress.run()),
        Command::Federation(federation) => federation.run(),
        Command::Health(health) => block_on(health.run()),
        Command::Inject(inject) => inject.run(),
        Command::Webhook(webhook) => block_on(webhook.run()),
        Command::Intercept(intercept) => intercept.run(),
        Command::Authority(authority) => block_on(authority.run()),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "capgate", &mut script);
            say!("{}", String::from_utf8_lossy(&script).trim_end());
            Ok(())
        }
    };
    let (status, error) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Refused) => return ExitCode::FAILURE,
        Err(Failure::Failed(error)) => (1, error),
        Err(Failure::Usage(error)) => (2, error),
    };
    let message = format!("error: {error:#}");
    note(without_token_arguments(message));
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

fn arguments() -> Vec<String> {
    std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect()
}

/// An error about a file or a server quotes its name, and a token may have been given there.
fn without_token_arguments(mut message: String) -> String {
    for argument in arguments() {
        let option = argument.split_once('=').filter(|_| argument.starts_with("--"));
        let value = option.map_or(&*argument, |(_, value)| value);
        if matches!(pasted::read(value), pasted::Pasted::Token(_)) {
            message = message.replace(value, "(a token)");
        }
    }
    message
}

/// Exits on bad usage, as clap does, but never prints a token that was among the arguments.
fn parse_command() -> Command {
    let error = match Command::try_parse() {
        Ok(command) => return command,
        Err(error) => error,
    };
    if error.use_stderr()
        && let Some(message) = input::without_tokens(&error.to_string(), &arguments())
    {
        note(message.trim_end());
        note("Put a token in quotes if it has spaces or line breaks, or give it as @FILE.");
        std::process::exit(error.exit_code());
    }
    error.exit()
}

/// Text from a token or a server, with nothing in it that a terminal would act on.
fn printable(text: &str) -> String {
    let acts = |c: char| {
        // Line and paragraph separators, and the marks that hide in text or turn it around.
        c.is_control() || matches!(c, '\u{2028}' | '\u{2029}') || pasted::is_invisible(c)
    };
    let shown = |c: char| if acts(c) { c.escape_debug().to_string() } else { c.into() };
    text.chars().map(shown).collect()
}

/// Catches SIGXFSZ, so that reaching a file-size limit fails the write and does not end the
/// process.
fn survive_file_size_limit() -> std::io::Result<Signal> {
    signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))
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
