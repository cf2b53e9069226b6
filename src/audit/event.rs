//! One thing that happened, as the members of a JSON object.

use std::io::Write;

use serde::Serialize;

use crate::denial::Denial;
use crate::denial::TokenRecord;
use crate::support::json::canonical::ascii_only;
use crate::support::time::Moment;

/// Bounds a record, whatever a token or a caller says.
pub(super) const LONGEST_TEXT: usize = 2048;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    RequestAllowed,
    RequestRefused,
    BudgetExhausted,
    UpstreamFailed,
    StreamCut,
    Revocation,
    Restore,
    Reload,
    KeysChanged,
    AdminRefused,
    Started,
    Stopped,
    Summary,
    Loss,
    Pruned,
    /// An event type that the token service defines.
    Named(&'static str),
}

impl Kind {
    pub(super) const OF_SIDECARS: [Self; 15] = [
        Self::RequestAllowed,
        Self::RequestRefused,
        Self::BudgetExhausted,
        Self::UpstreamFailed,
        Self::StreamCut,
        Self::Revocation,
        Self::Restore,
        Self::Reload,
        Self::KeysChanged,
        Self::AdminRefused,
        Self::Started,
        Self::Stopped,
        Self::Summary,
        Self::Loss,
        Self::Pruned,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::RequestAllowed => "request_allowed",
            Self::RequestRefused => "request_refused",
            Self::BudgetExhausted => "budget_exhausted",
            Self::UpstreamFailed => "upstream_failed",
            Self::StreamCut => "stream_cut",
            Self::Revocation => "revocation",
            Self::Restore => "restore",
            Self::Reload => "reload",
            Self::KeysChanged => "keys_changed",
            Self::AdminRefused => "admin_refused",
            Self::Started => "started",
            Self::Stopped => "stopped",
            Self::Summary => "summary",
            Self::Loss => "loss",
            Self::Pruned => "pruned",
            Self::Named(name) => name,
        }
    }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Outcome {
    Allowed,
    #[value(alias = "refused")]
    Denied,
    /// Would have been refused, but for shadow mode
    Shadow,
    Success,
    Failure,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Allowed => "allowed",
            Self::Denied => "denied",
            Self::Shadow => "shadow",
            Self::Success => "success",
            Self::Failure => "failure",
        }
    }
}

/// Printable ASCII only, so that no caller's text can act on a terminal or start a line.
pub struct Event(Vec<u8>);

impl Event {
    pub fn new(kind: Kind, outcome: Outcome) -> Self {
        let mut members = Vec::with_capacity(512);
        _ = write!(members, r#""time":"{:.3}""#, Moment::now());
        Self(members).text("type", kind.name()).text("outcome", outcome.name())
    }

    pub fn reload(error: Option<&str>) -> Self {
        let outcome = if error.is_some() { Outcome::Failure } else { Outcome::Success };
        Self::new(Kind::Reload, outcome).text("detail", error)
    }

    /// Adds a text member, unless `text` is `None`.
    pub fn text<'t>(mut self, name: &'static str, text: impl Into<Option<&'t str>>) -> Self {
        let Some(text) = text.into() else { return self };
        let text = &text[..text.floor_char_boundary(LONGEST_TEXT)];
        let needs_escape =
            |byte: u8| !(b' '..=b'~').contains(&byte) | (byte == b'"') | (byte == b'\\');
        if text.bytes().fold(false, |found, byte| found | needs_escape(byte)) {
            return self.value(name, text);
        }
        self.push([",\"", name, "\":\"", text, "\""]);
        self
    }

    pub fn value(mut self, name: &'static str, value: impl Serialize) -> Self {
        let json = serde_json::to_string(&value).unwrap_or_else(|_| "null".into());
        self.push([",\"", name, "\":", &ascii_only(&json)]);
        self
    }

    pub fn token(self, token: Option<&TokenRecord>) -> Self {
        let Some(token) = token else { return self };
        self.text("issuer", &*token.issuer)
            .text("subject", &*token.subject)
            .text("token_id", &*token.id)
            .text("task_id", token.task.as_deref())
    }

    pub fn denial(self, denial: &Denial) -> Self {
        self.text("reason", denial.reason.name())
            .text("detail", &*denial.message)
            .text("cause", denial.for_operator())
            .text("revocation_id", denial.revocation.map(|id| id.to_string()).as_deref())
    }

    fn push<const N: usize>(&mut self, pieces: [&str; N]) {
        for piece in pieces.iter() {
            self.0.extend_from_slice(piece.as_bytes());
        }
    }

    pub(super) fn members(&self) -> &[u8] {
        &self.0
    }
}
