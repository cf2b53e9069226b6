use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use clap::{Args, Parser};
use serde::Deserialize;
use toml::Spanned;

use super::mint::Mint;
use super::offline::{self, Evaluator, Verdict};
use super::{ConfigFile, Failure, Outcome, printable, usage};
use crate::config::Source;
use crate::denial::Reason;
use crate::support::files;
use crate::support::text::nearest;
use crate::support::time::Moment;
use crate::token::pasted::{self, Pasted};

/// Run a table of requests against a configuration, and fail if a verdict is not the expected one
///
/// Needs no sidecar, and sees no stored revocations or budgets. Paths in FILE are relative to it.
/// Shows the request as the upstream would get it, with secrets hidden, where a case fails or its
/// route sets headers or changes the path.
#[derive(Args)]
#[command(after_help = r#"FILE is TOML:
  [tokens]
  reader = { mint = "--key test.key --subject alice --scope read" }

  [[case]]
  name = "a reader cannot delete"
  token = "reader"
  method = "DELETE"
  path = "/notes/7"
  expect = "token_scope_insufficient"    # or "allow", or "deny" for any refusal"#)]
pub struct Test {
    /// The table of cases
    #[arg(value_name = "FILE")]
    cases: PathBuf,
    #[command(flatten)]
    file: ConfigFile,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    #[serde(default)]
    tokens: BTreeMap<String, Spanned<Token>>,
    #[serde(default)]
    case: Vec<Case>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Token {
    Text(String),
    File(PathBuf),
    /// The arguments of `capgate token mint`.
    Mint(String),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: Option<String>,
    method: Option<String>,
    path: Spanned<String>,
    token: Option<Spanned<String>>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    #[serde(default)]
    body: String,
    at: Option<Spanned<toml::Value>>,
    expect: Spanned<String>,
    status: Option<u16>,
    route: Option<String>,
    subject: Option<String>,
    upstream_target: Option<String>,
    /// An empty value stands for a header that must be absent.
    #[serde(default)]
    upstream_headers: BTreeMap<String, String>,
    /// The refusal is only recorded.
    #[serde(default)]
    shadow: bool,
}

#[derive(Parser)]
#[command(no_binary_name = true)]
struct MintLine {
    #[command(flatten)]
    mint: Mint,
}

impl Test {
    pub(super) async fn run(self) -> Outcome {
        let evaluator = Evaluator::new(self.file.load()?, None).await?;
        let text = files::read_text(&self.cases).map_err(Failure::Usage)?;
        let source = Source::new(&self.cases, text.to_string(), std::iter::empty());
        let (table, _): (Table, _) = source.settings().map_err(Failure::Usage)?;
        if table.case.is_empty() {
            return Err(usage(source.error(None, "there is no [[case]], so nothing is tested")));
        }
        let mut tokens = BTreeMap::new();
        for (name, token) in &table.tokens {
            let text = source.at(token, |token| token.text(source.base(), &evaluator));
            tokens.insert(name.as_str(), text.map_err(Failure::Usage)?);
        }
        let mut failed = 0;
        for case in &table.case {
            let verdict = case.run(&evaluator, &tokens, &source).await.map_err(Failure::Usage)?;
            let faults = case.faults(&verdict);
            let request = format!("{} {}", case.method(), case.path.get_ref());
            let name = printable(case.name.as_ref().unwrap_or(&request));
            if faults.is_empty() {
                say!("ok   {name}");
            } else {
                failed += 1;
                say!("FAIL {name} ({}:{})", self.cases.display(), source.line(&case.expect.span()));
            }
            let changes_requests = verdict.findings.route.is_some_and(|route| {
                route.rewrite.is_some() || route.rule.upstream_headers.all().next().is_some()
            });
            let shown =
                verdict.upstream.as_ref().filter(|_| changes_requests || !faults.is_empty());
            let shown = shown.map(ToString::to_string).unwrap_or_default();
            for line in faults.iter().map(String::as_str).chain(shown.lines()) {
                say!("     {}", printable(line));
            }
        }
        say!("\n{} passed, {failed} failed", table.case.len() - failed);
        if failed == 0 { Ok(()) } else { Err(Failure::Refused) }
    }
}

impl Token {
    fn text(&self, base: &Path, evaluator: &Evaluator) -> anyhow::Result<String> {
        let trust = evaluator.config.trust();
        match self {
            Self::Text(text) => Ok(trust.pasted_token(text)),
            Self::File(path) => Ok(trust.pasted_token(&files::read_text(&base.join(path))?)),
            Self::Mint(line) => {
                let words = shlex::split(line).context("a quote is not closed")?;
                let line = MintLine::try_parse_from(words).map_err(|error| {
                    let text = error.to_string();
                    let cause = text.split("\n\n").next().unwrap_or_default();
                    anyhow::anyhow!("{}", cause.trim_start_matches("error: ").replace('\n', ""))
                })?;
                line.mint.token_for(&evaluator.config, base)
            }
        }
    }
}

impl Case {
    fn method(&self) -> &str {
        self.method.as_deref().unwrap_or("GET")
    }

    async fn run<'c>(
        &self,
        evaluator: &'c Evaluator,
        tokens: &BTreeMap<&str, String>,
        source: &Source,
    ) -> anyhow::Result<Verdict<'c>> {
        source.at(&self.expect, |expected| {
            let known = || Reason::ALL.iter().map(|it| it.name()).chain(["allow", "deny"]);
            ensure!(
                known().any(|known| known == expected),
                "`expect` is \"allow\", \"deny\" or a reason; the nearest is \"{}\"",
                nearest(expected, known()).unwrap_or_default()
            );
            Ok(())
        })?;
        let token = source.at_optional(&self.token, |name| {
            match (tokens.get(name.as_str()), pasted::read(name)) {
                (Some(text), _) => Ok(text.clone()),
                (None, Pasted::Token(token)) => Ok(token.text),
                (None, _) => bail!("this is neither a name under [tokens] nor a token"),
            }
        })?;
        let at = source.at_optional(&self.at, |time| {
            let text = time.as_str().map_or_else(|| time.to_string(), str::to_owned);
            text.parse::<Moment>().map_err(anyhow::Error::msg)
        })?;
        let headers = self.headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let head = source.at(&self.path, |path| {
            offline::head(self.method(), path, headers, token).map_err(anyhow::Error::msg)
        })?;
        evaluator.judge(head, self.body.clone().into(), at.unwrap_or_else(Moment::now)).await
    }

    /// Each way in which the verdict differs from the expected one.
    fn faults(&self, verdict: &Verdict) -> Vec<String> {
        let expected = self.expect.get_ref();
        let (is_right, got) = match &verdict.denial {
            None => (expected == "allow", "allow".to_owned()),
            Some(denial) => (
                ["deny", denial.reason.name()].contains(&&**expected),
                format!("{}: {}", denial.reason.name(), denial.in_full()),
            ),
        };
        let subject = verdict.findings.caller.as_ref().map(|caller| &*caller.claims().subject);
        let [wanted_status, status] =
            [self.status, Some(verdict.status)].map(|it| it.map(|it| it.to_string()));
        let upstream = verdict.upstream.as_ref();
        let details = [
            ("status", wanted_status.as_deref(), status.as_deref()),
            ("route", self.route.as_deref(), verdict.route()),
            ("subject", self.subject.as_deref(), subject),
            ("upstream_target", self.upstream_target.as_deref(), upstream.map(|it| &*it.target)),
        ];
        let headers = self.upstream_headers.iter().filter_map(|(name, wanted)| {
            let mut sent = upstream.iter().flat_map(|upstream| &upstream.headers);
            let got = sent.find(|(sent, _)| sent.eq_ignore_ascii_case(name)).map(|it| &*it.1);
            let [wanted, got] = [wanted.as_str(), got.unwrap_or_default()];
            (wanted != got)
                .then(|| format!("expected the header {name} to be \"{wanted}\", got \"{got}\""))
        });
        let details = details.into_iter().filter_map(|(name, wanted, got)| {
            let wanted = wanted.filter(|wanted| Some(*wanted) != got)?;
            Some(format!("expected {name} {wanted}, got {}", got.unwrap_or("none")))
        });
        (!is_right)
            .then(|| format!("expected {expected}, got {got}"))
            .into_iter()
            .chain(details)
            .chain(headers)
            .chain(match (self.shadow, verdict.is_waived) {
                (false, true) => {
                    Some("shadow mode forwards it; if that is meant, add `shadow = true`".into())
                }
                (true, false) => Some("expected a refusal that shadow mode forwards".into()),
                _ => None,
            })
            .collect()
    }
}
