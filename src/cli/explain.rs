use std::net::Ipv4Addr;

use bytes::Bytes;
use clap::Args;
use http::header::{AUTHORIZATION, HOST};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Request, Uri};
use serde_json::json;

use super::{ConfigFile, Failure, Outcome, argument_text, note, printable, usage};
use crate::budget::{Demand, ledger};
use crate::denial::Denial;
use crate::policy::credential::HEARTHNET_TOKEN;
use crate::policy::{Findings, Judge, Permit};
use crate::proxy::{self, Dialect};
use crate::revocation::{self, RevocationSet};
use crate::time::Moment;
use crate::{files, store};

/// Judge one request offline, by the code that the proxy runs, and print each step
///
/// Sees the revocations and totals under state_dir. Spends no budget. Goes online only to
/// fetch the keys or the manifest of an issuer that publishes them.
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
        let mut head = self.head()?;
        let mut body = Bytes::from(match self.body.strip_prefix('@') {
            Some(path) => files::read_bytes(path.as_ref()).map_err(Failure::Usage)?.to_vec(),
            None => self.body.clone().into_bytes(),
        });
        let state = store::open_read_only(&config.state_dir)?;
        let revoked = match &state {
            Some((db, path)) => revocation::load(db, path)?,
            None => RevocationSet::default(),
        };
        for membership in &config.memberships {
            state.iter().try_for_each(|(db, _)| membership.recall(db))?;
            if let Err(error) = membership.fetch_once().await {
                note(format_args!("{}: {error:#}", membership.health.url));
            }
        }
        let at = self.at.unwrap_or_else(Moment::now);
        let judge = Judge { config: &config, revoked: &revoked, clock: || at, throttled_for: None };

        let mut findings = Findings { steps: Some(Vec::new()), ..Findings::default() };
        let mut permit = match proxy::normalise(&mut head) {
            Ok(()) => judge.decide(&head, &mut body, &mut findings).await,
            Err(denial) => Err(denial),
        };
        if let Some(denial) =
            permit.as_ref().err().filter(|denial| !denial.unknown_key_of.is_empty())
        {
            findings.steps = Some(Vec::new());
            for source in config.trust.sources_to_ask(denial) {
                match source.fetch_once().await {
                    Ok(()) => {
                        findings.passed("keys", || format!("fetched from {}", source.health.url))
                    }
                    Err(error) => note(format_args!(
                        "cannot fetch keys from {}: {error:#}",
                        source.health.url
                    )),
                }
            }
            permit = judge.decide(&head, &mut body, &mut findings).await;
        }
        let denial = match permit {
            Ok(_) if config.shared_budgets.is_some() => {
                findings.passed("budget", || "not looked at: budgets are in Redis".into());
                None
            }
            Ok(permit) => {
                look_at_budgets(&permit, state.as_ref().map(|(db, _)| db), &mut findings)?
            }
            Err(denial) => Some(denial),
        };
        self.print(&head, &findings, denial.as_ref());
        if denial.is_some() && judge.waive(&head, &findings).is_some() {
            note("In shadow mode, the sidecar would forward it all the same.");
        }
        denial.map_or(Ok(()), |_| Err(Failure::Refused))
    }

    fn head(&self) -> Result<Parts, Failure> {
        let (mut head, ()) = Request::new(()).into_parts();
        head.method = Method::from_bytes(self.method.to_uppercase().as_bytes())
            .map_err(|_| usage("--method is not an HTTP method"))?;
        head.uri = (self.path.parse::<Uri>().ok().filter(|uri| uri.path().starts_with('/')))
            .ok_or_else(|| {
                usage("--path must start with / and be percent-encoded as on the wire")
            })?;
        for header in &self.header {
            let parsed = header.split_once(':').and_then(|(name, value)| {
                Some((
                    name.trim().parse::<HeaderName>().ok()?,
                    value.trim().parse::<HeaderValue>().ok()?,
                ))
            });
            let (name, value) = parsed.ok_or_else(|| usage("write --header as 'Name: value'"))?;
            head.headers.append(name, value);
        }
        head.headers.entry(HOST).or_insert(HeaderValue::from_static("localhost"));
        if let Some(token) = &self.token {
            let token = argument_text(token)?;
            let (name, value) = if head.headers.contains_key(AUTHORIZATION) {
                (HEARTHNET_TOKEN, token)
            } else {
                (AUTHORIZATION, format!("Bearer {token}"))
            };
            let value = value.parse().map_err(|_| usage("the token must be one line of text"))?;
            head.headers.append(name, value);
        }
        Ok(head)
    }

    fn print(&self, head: &Parts, findings: &Findings, denial: Option<&Denial>) {
        let dialect = Dialect::of(head, findings.route);
        let status = denial.map_or(200, |denial| dialect.status(denial.reason).as_u16());
        let passed =
            findings.steps.iter().flatten().map(|(step, detail)| (*step, true, detail.as_str()));
        let steps =
            passed.chain(denial.map(|denial| (denial.reason.name(), false, &*denial.message)));
        if self.json {
            let caller = findings.caller.as_deref();
            let steps =
                steps.map(|(step, ok, detail)| json!({"step": step, "ok": ok, "detail": detail}));
            let verdict = json!({
                "allow": denial.is_none(),
                "reason": denial.map(|denial| denial.reason.name()),
                "status": status,
                "route": findings.route.filter(|route| route.is_configured()).map(|route| &route.path),
                "issuer": caller.map(|caller| &caller.issuer().name),
                "subject": caller.map(|caller| &caller.claims().subject),
                "token_id": caller.map(|caller| &caller.claims().id),
                "steps": steps.collect::<Vec<_>>(),
            });
            return say!("{verdict}");
        }
        for (step, ok, detail) in steps {
            say!("{:<4} {step:<10} {}", if ok { "ok" } else { "FAIL" }, printable(detail));
        }
        match denial {
            Some(denial) => say!("\nrefused: {status} {}", denial.reason.name()),
            None => say!("\nallowed"),
        }
    }
}

fn look_at_budgets(
    permit: &Permit,
    db: Option<&rusqlite::Connection>,
    findings: &mut Findings,
) -> anyhow::Result<Option<Denial>> {
    let Some(demand) = Demand::of(permit, Ipv4Addr::LOCALHOST.into()) else {
        findings.passed("budget", || "no limits apply".into());
        return Ok(None);
    };
    let reserved = db.map(|db| ledger::reserved(db, demand.account, demand.expires_at));
    let reserved = reserved.transpose()?.unwrap_or(0);
    if let Err(denial) = demand.check_possible(reserved) {
        return Ok(Some(denial));
    }
    let limits = [
        demand.total.map(|total| format!("{} of {total} calls left on disk", total - reserved)),
        demand.per_minute.map(|calls| format!("{calls} calls a minute")),
        demand.rate.map(|_| "the route's rate limit".to_owned()),
    ];
    let limits: Vec<_> = limits.into_iter().flatten().collect();
    findings.passed("budget", || {
        format!("{}; nothing spent, and rates are known only to the sidecar", limits.join(", "))
    });
    Ok(None)
}
