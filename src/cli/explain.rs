use bytes::Bytes;
use clap::Args;
use serde_json::json;

use super::offline::{self, Evaluator, Verdict};
use super::{ConfigFile, Failure, Outcome, input, note, printable, usage};
use crate::support::time::Moment;
use crate::support::{files, store};

/// Judge one request offline, by the code that the proxy runs, and print each step
///
/// Also shows the request as the upstream would get it, with secrets hidden.
/// Sees the revocations and totals under state_dir. Spends no budget. Goes online only to
/// fetch an issuer's keys or manifest, or to ask it about an opaque token.
#[derive(Args)]
#[command(after_help = "\
Example:
  capgate explain --token @token.txt --method POST --path /bus/v1/call \\
      --body '{\"capability\": \"rag.query\", \"params\": {\"corpus\": \"public\"}}'")]
pub struct Explain {
    #[command(flatten)]
    file: ConfigFile,
    /// The token, `-` for standard input, or @FILE. Leave it out if a header carries it
    #[arg(long)]
    token: Option<String>,
    /// The path, with its query if it has one
    #[arg(long)]
    path: String,
    #[arg(long, default_value = "GET")]
    method: String,
    /// A request header. Repeat for more
    #[arg(long, short = 'H', value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// The request body, or @FILE
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    body: String,
    /// Judge as at this time [default: now]
    #[arg(long, value_name = "UNIX_SECONDS", allow_negative_numbers = true)]
    at: Option<Moment>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Explain {
    pub(super) async fn run(self) -> Outcome {
        let config = self.file.load()?;
        let headers: Option<Vec<_>> = self.header.iter().map(|it| it.split_once(':')).collect();
        let headers = headers.ok_or_else(|| usage("write --header as 'Name: value'"))?;
        if let Some(argument) = self.token.as_deref().filter(|it| input::names_token_file(it)) {
            return Err(input::missing_at_sign(argument));
        }
        let token = self.token.as_deref().map(input::text).transpose()?;
        let token = token.map(|pasted| config.trust().pasted_token(&pasted));
        let head = offline::head(&self.method, &self.path, headers, token).map_err(usage)?;
        let body = Bytes::from(match self.body.strip_prefix('@') {
            Some(path) => files::read_bytes(path.as_ref()).map_err(Failure::Usage)?.to_vec(),
            None => self.body.clone().into_bytes(),
        });
        let state = store::open_read_only(&config.admin.state_dir)?;
        let evaluator = Evaluator::new(config, state).await?;
        let verdict = evaluator.judge(head, body, self.at.unwrap_or_else(Moment::now)).await?;
        self.print(&verdict);
        if verdict.is_waived {
            note("In shadow mode, the sidecar would forward it all the same.");
        }
        verdict.denial.map_or(Ok(()), |_| Err(Failure::Refused))
    }

    fn print(&self, verdict: &Verdict) {
        let findings = &verdict.findings;
        let denial = verdict.denial.as_ref();
        let status = verdict.status;
        let passed =
            findings.steps.iter().flatten().map(|(step, detail)| (*step, true, detail.as_str()));
        let failed = denial.map(|denial| (denial.reason.name(), denial.in_full()));
        let steps =
            passed.chain(failed.as_ref().map(|(step, detail)| (*step, false, detail.as_str())));
        if self.json {
            let caller = findings.caller.as_deref();
            let steps =
                steps.map(|(step, ok, detail)| json!({"step": step, "ok": ok, "detail": detail}));
            let verdict = json!({
                "allow": denial.is_none(),
                "reason": denial.map(|denial| denial.reason.name()),
                "status": status,
                "route": verdict.route(),
                "issuer": caller.map(|caller| &caller.issuer().name),
                "subject": caller.map(|caller| &caller.claims().subject),
                "token_id": caller.map(|caller| &caller.claims().id),
                "steps": steps.collect::<Vec<_>>(),
                "upstream": verdict.upstream,
            });
            return say!("{verdict}");
        }
        for (step, ok, detail) in steps {
            say!("{:<4} {step:<10} {}", if ok { "ok" } else { "FAIL" }, printable(detail));
        }
        if let Some(upstream) = &verdict.upstream {
            say!("");
            for line in upstream.to_string().lines() {
                say!("{}", printable(line));
            }
        }
        match denial {
            Some(denial) => say!("\nrefused: {status} {}", denial.reason.name()),
            None => say!("\nallowed"),
        }
    }
}
