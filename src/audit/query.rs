//! Searches the log, oldest record first.

use std::ops::ControlFlow;

use anyhow::{Context, anyhow, bail, ensure};
use clap::{Args, ValueEnum};
use memchr::memmem::Finder;
use serde::Serialize;
use serde_json::Value;

use super::event::LONGEST_TEXT;
use super::{Folder, Kind, Outcome};
use crate::denial::{Denial, Reason};
use crate::support::json::canonical::ascii_only;
use crate::support::text::{nearest, quoted};
use crate::support::time::Moment;
use crate::support::units::Span;
use crate::token::Claims;
use crate::token::pasted::{self, Pasted};

const LARGEST_PAGE: usize = 1000;

/// The same on the command line and in a URL.
#[derive(Args, Default)]
#[group(skip)]
pub struct Query {
    /// Only this subject, or that of this token; also `-` or @FILE
    #[arg(long)]
    pub subject: Option<String>,
    /// Only this token: its id, or its whole text, `-` or @FILE
    #[arg(long, visible_alias = "token-id", allow_hyphen_values = true)]
    pub token: Option<String>,
    /// Only this task id, or that of this token; also `-` or @FILE
    #[arg(long, visible_alias = "task-id")]
    pub task: Option<String>,
    /// Take --token, --subject and --task as written, even if they look like a token or a file
    #[arg(long)]
    pub exact: bool,
    /// Only this type, such as request_refused or revocation
    #[arg(long = "type", value_name = "TYPE")]
    kind: Option<String>,
    /// Only this outcome
    #[arg(long)]
    outcome: Option<Outcome>,
    /// Only this request
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
    /// Only refusals with this reason
    #[arg(long)]
    reason: Option<String>,
    /// Only this issuer's tokens
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
    /// From this time on: RFC 3339, a date in UTC, Unix seconds, or an age such as 15m
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Moment>,
    /// Up to this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<Moment>,
    /// Only records after this one
    #[arg(long, value_name = "SEQ", default_value_t, hide_default_value = true)]
    after: u64,
    /// At most this many
    #[arg(long, value_name = "COUNT")]
    limit: Option<std::num::NonZeroUsize>,
}

#[derive(Serialize)]
pub struct Page {
    events: Vec<Value>,
    /// The next page's `after`.
    next: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    note: Option<&'static str>,
}

impl Page {
    pub fn noting_if_empty(self, note: Option<&'static str>) -> Self {
        Self { note: note.filter(|_| self.events.is_empty()), ..self }
    }
}

pub fn time(text: &str) -> Result<Moment, &'static str> {
    let by_age = |_| text.parse().map(|Span(age)| Moment::now() - age);
    (text.parse().or_else(by_age).or_else(|_| format!("{text}T00:00:00Z").parse())).map_err(
        |_| "write a time such as 2026-06-09T10:13:20Z, Unix seconds, or an age such as 15m",
    )
}

/// A whole token stands for one of its claims. Any other text is compared as it is.
fn claim_filter(
    name: &str,
    text: Option<String>,
    claim: fn(Claims) -> Option<String>,
) -> anyhow::Result<Option<String>> {
    let Some(text) = text else { return Ok(None) };
    match pasted::read(&text) {
        Pasted::Token(token) => {
            claim(token.claims).map(Some).with_context(|| format!("that token has no {name}"))
        }
        Pasted::Damaged(why) => bail!(
            "the {name} filter looks like a token, but {}; if it really is an id or a name, add \
             --exact (on the admin port, exact=true)",
            Denial::from(why).message
        ),
        Pasted::Other => Ok(Some(text)),
    }
}

impl Query {
    pub fn between(since: Option<Moment>, until: Moment) -> Self {
        Self { since, until: Some(until), ..Self::default() }
    }

    /// Why it may have found nothing, if it asks for records that are not being written.
    pub fn recording_off(&self, audits_allowed: bool) -> Option<&'static str> {
        let may_be_allowed =
            self.kind.as_deref().is_none_or(|kind| kind == Kind::RequestAllowed.name())
                && self.outcome.is_none_or(|outcome| outcome == Outcome::Allowed)
                && self.reason.is_none();
        (may_be_allowed && !audits_allowed).then_some(
            "The recording of allowed requests is off; set `allowed = true` under [audit] to turn it on.",
        )
    }

    pub fn from_url(query: &str) -> anyhow::Result<Self> {
        let mut this = Self::default();
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            let wrong = |why: &str| anyhow!("{name}: {why}");
            // URL decoding turns a bare `+` into a space. In a time, it can only be a UTC offset's
            // sign.
            let moment = || time(&value.replace(' ', "+")).map(Some).map_err(wrong);
            let text = Some(value.to_string());
            match &*name {
                "subject" => this.subject = text,
                "token" | "token_id" => this.token = text,
                "task" | "task_id" => this.task = text,
                "type" | "event_type" => this.kind = text,
                "request_id" => this.request_id = text,
                "reason" => this.reason = text,
                "issuer" => this.issuer = text,
                "exact" => this.exact = value.parse().map_err(|_| wrong("use true or false"))?,
                "outcome" => {
                    let known = "use allowed, denied, shadow, success or failure";
                    this.outcome = Some(Outcome::from_str(&value, true).map_err(|_| wrong(known))?);
                }
                "since" => this.since = moment()?,
                "until" => this.until = moment()?,
                "after" => this.after = value.parse().map_err(|_| wrong("use a whole number"))?,
                "limit" => this.limit = Some(value.parse().map_err(|_| wrong("use 1 or more"))?),
                _ => bail!(
                    "{} is not a filter; they are subject, token_id, task_id, exact, type, outcome, \
                     request_id, reason, issuer, since, until, after and limit",
                    quoted(&name)
                ),
            }
        }
        this.checked()
    }

    /// Refuses a filter that could never match, since its empty result would look like an
    /// all-clear.
    pub fn checked(mut self) -> anyhow::Result<Self> {
        if !self.exact {
            self.token = claim_filter("token", self.token, |claims| Some(claims.id))?;
            self.subject = claim_filter("subject", self.subject, |claims| Some(claims.subject))?;
            self.task = claim_filter("task", self.task, |claims| claims.task)?;
            let is_blank = self.token.as_deref().is_some_and(|id| id.trim().is_empty());
            ensure!(!is_blank, "the token is blank");
        }
        if let (Some(since), Some(until)) = (self.since, self.until) {
            ensure!(since <= until, "`since` is later than `until`, so no record can match");
        }
        let reasons = || Reason::ALL.iter().map(|reason| reason.name());
        if let Some(reason) = self.reason.as_deref().filter(|it| !reasons().any(|name| name == *it))
        {
            let near = reasons().find(|name| name.contains(reason)).or(nearest(reason, reasons()));
            bail!("{} is no reason; the nearest is {}", quoted(reason), near.unwrap_or_default());
        }
        // The token service defines many more types, so an unknown type is taken for a typo only if
        // it is one edit away from a known one.
        if let Some(kind) = &self.kind
            && let Some(near) =
                Kind::OF_SIDECARS.iter().find(|it| strsim::osa_distance(it.name(), kind) == 1)
        {
            bail!("{} is no type; the nearest is {}", quoted(kind), near.name());
        }
        Ok(self)
    }

    pub fn page(mut self, folder: &Folder) -> anyhow::Result<Page> {
        self.limit = self.limit.map_or(100, |limit| limit.get().min(LARGEST_PAGE)).try_into().ok();
        let mut events = Vec::new();
        let next = self.run(folder, |record| events.push(record))?;
        Ok(Page { events, next, note: None })
    }

    /// If there are more than `limit`, returns the `after` that gives the rest.
    pub fn run(&self, folder: &Folder, mut take: impl FnMut(Value)) -> anyhow::Result<Option<u64>> {
        // Searching the bytes is exact, because records are always serialised the same way and
        // quotes inside their strings are escaped.
        let member = |(name, value): (&str, Option<&str>)| {
            // A record holds only the start of a very long text.
            let value = value.map(|text| &text[..text.floor_char_boundary(LONGEST_TEXT)])?;
            let member = ascii_only(&format!("\"{name}\":{}", Value::from(value)));
            Some(Finder::new(&member).into_owned())
        };
        let members: Vec<_> = self.members().into_iter().filter_map(member).collect();
        let mut left = self.limit.map_or(usize::MAX, Into::into);
        let mut last = self.after;
        let segments = folder.segments()?;
        let start = segments.iter().rposition(|segment| segment.first <= self.after).unwrap_or(0);
        for segment in &segments[start..] {
            let more = segment.read(|line| {
                // Skip a line without a line end: it may still be being written, and `verify`
                // ignores it too.
                let is_wanted = line.ends_with(b"\n")
                    && members.iter().all(|member| member.find(line).is_some());
                let Some((seq, record)) = is_wanted.then(|| self.in_range(line)).flatten() else {
                    return ControlFlow::Continue(());
                };
                if left == 0 {
                    return ControlFlow::Break(last);
                }
                left -= 1;
                last = seq;
                take(record);
                ControlFlow::Continue(())
            })?;
            if more.is_some() {
                return Ok(more);
            }
        }
        Ok(None)
    }

    fn members(&self) -> [(&str, Option<&str>); 8] {
        [
            ("request_id", self.request_id.as_deref()),
            ("token_id", self.token.as_deref()),
            ("subject", self.subject.as_deref()),
            ("task_id", self.task.as_deref()),
            ("reason", self.reason.as_deref()),
            ("type", self.kind.as_deref()),
            ("issuer", self.issuer.as_deref()),
            ("outcome", self.outcome.map(Outcome::name)),
        ]
    }

    fn in_range(&self, line: &[u8]) -> Option<(u64, Value)> {
        #[derive(serde::Deserialize)]
        struct Position<'a> {
            seq: u64,
            time: &'a str,
        }

        let Position { seq, time } = serde_json::from_slice(line).ok()?;
        let time = Moment::from(time.parse::<jiff::Timestamp>().ok()?);
        let is_within = seq > self.after
            && self.since.is_none_or(|since| since <= time)
            && self.until.is_none_or(|until| time <= until);
        is_within.then(|| Some((seq, serde_json::from_slice(line).ok()?)))?
    }
}
