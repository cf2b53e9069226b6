//! The headers that a route adds for the upstream: from the token's claims, and its own secrets.

use std::io::Write;

use http::HeaderName;
use zeroize::Zeroizing;

use crate::support::headers::fold_together;
use crate::trust::Caller;
use crate::trust::derived::{ClaimId, MemoId};

#[derive(Clone, PartialEq)]
pub struct Header {
    pub name: HeaderName,
    /// The name as the configuration writes it.
    pub spelling: String,
    /// Empty for a header that is only to be removed.
    pub parts: Vec<Part>,
}

#[derive(Clone, PartialEq)]
pub enum Part {
    Text(String),
    Secret(Zeroizing<String>),
    Claim(ClaimId),
    Subject,
    Issuer,
}

/// What becomes of the headers that hold a secret.
#[derive(Clone, Copy, PartialEq)]
pub enum Secrets {
    Withheld,
    Sent,
    /// Written with a placeholder, for showing to an operator.
    Hidden,
}

/// One route's headers.
#[derive(Default, PartialEq)]
pub struct UpstreamHeaders {
    /// Those that depend on the token and hold no secret, and where each token keeps their lines.
    pub of_token: Option<(Vec<Header>, MemoId)>,
    pub others: Vec<Header>,
}

/// Every header that some route sets. No client may send one, on any route.
#[derive(Default)]
pub struct ReservedHeaders(Vec<Reserved>);

pub struct Reserved {
    pub name: HeaderName,
    holds_secret: bool,
    /// Some route fills it from the token, or with plain text.
    holds_more: bool,
}

impl Reserved {
    /// Whether it says nothing about the caller, so that a client's own copy could only be a password.
    pub fn is_only_secret(&self) -> bool {
        self.holds_secret && !self.holds_more
    }
}

impl Header {
    pub fn holds_secret(&self) -> bool {
        self.parts.iter().any(|part| matches!(part, Part::Secret(_)))
    }

    pub fn needs_token(&self) -> bool {
        self.parts.iter().any(|part| !matches!(part, Part::Text(_) | Part::Secret(_)))
    }

    /// Whether it names a caller, and not the issuer who vouches for that name.
    pub fn omits_issuer(&self) -> bool {
        self.needs_token() && !self.parts.contains(&Part::Issuer)
    }

    /// Appends the header's line, unless one of its parts has no value.
    fn write(&self, lines: &mut Vec<u8>, caller: Option<&Caller>, secrets: Secrets) {
        let start = lines.len();
        lines.extend_from_slice(self.spelling.as_bytes());
        lines.extend_from_slice(b": ");
        let has_value = |part| {
            let before = lines.len();
            self.write_part(part, lines, caller, secrets);
            lines.len() > before
        };
        if !self.parts.is_empty() && self.parts.iter().all(has_value) {
            lines.extend_from_slice(b"\r\n");
        } else {
            lines.truncate(start);
        }
    }

    fn write_part(
        &self,
        part: &Part,
        out: &mut Vec<u8>,
        caller: Option<&Caller>,
        secrets: Secrets,
    ) {
        match (part, caller) {
            (Part::Text(text), _) => out.extend_from_slice(text.as_bytes()),
            (Part::Secret(secret), _) => out.extend_from_slice(match secrets {
                Secrets::Withheld => b"",
                Secrets::Sent => secret.as_bytes(),
                Secrets::Hidden => b"<secret>",
            }),
            (_, None) => {}
            (Part::Subject, Some(caller)) => self.escape(&caller.claims().subject, out),
            (Part::Issuer, Some(caller)) => self.escape(&caller.issuer().name, out),
            (Part::Claim(id), Some(caller)) => {
                let values = caller.claim(*id).iter().map(ToString::to_string);
                for (index, value) in values.filter(|value| !value.is_empty()).enumerate() {
                    out.extend((index > 0).then_some(b','));
                    self.escape(&value, out);
                }
            }
        }
    }

    /// Percent-encodes whatever could end the line, a list item or a quoted string, and whatever a
    /// server might trim or decode into another value.
    fn escape(&self, value: &str, out: &mut Vec<u8>) {
        let has_quotes = |part: &Part| matches!(part, Part::Text(text) if text.contains('"'));
        let may_be_quoted = self.parts.iter().any(has_quotes);
        for (at, byte) in value.bytes().enumerate() {
            let is_plain = match byte {
                b'%' | b',' | b';' | b'"' => false,
                b'\\' => !may_be_quoted,
                b' ' => at != 0 && at != value.len() - 1,
                _ => byte.is_ascii_graphic(),
            };
            if is_plain {
                out.push(byte);
            } else {
                _ = write!(out, "%{byte:02X}");
            }
        }
    }
}

impl UpstreamHeaders {
    /// Appends whole header lines.
    pub fn write(&self, lines: &mut Vec<u8>, caller: Option<&Caller>, secrets: Secrets) {
        if let (Some((headers, memo)), Some(caller)) = (&self.of_token, caller) {
            lines.extend_from_slice(caller.memo(*memo, || {
                let mut lines = Vec::new();
                for header in headers {
                    header.write(&mut lines, Some(caller), Secrets::Withheld);
                }
                lines
            }));
        }
        for header in &self.others {
            header.write(lines, caller, secrets);
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Header> {
        self.of_token.iter().flat_map(|(headers, _)| headers).chain(&self.others)
    }

    pub fn sets(&self, name: &HeaderName) -> bool {
        self.all().any(|header| header.name == name)
    }
}

impl ReservedHeaders {
    pub fn add(&mut self, header: &Header) {
        let holds_secret = header.holds_secret();
        let holds_more = header.needs_token() || !holds_secret && !header.parts.is_empty();
        match self.0.iter_mut().find(|known| known.name == header.name) {
            Some(known) => {
                known.holds_secret |= holds_secret;
                known.holds_more |= holds_more;
            }
            None => self.0.push(Reserved { name: header.name.clone(), holds_secret, holds_more }),
        }
    }

    pub fn all(&self) -> &[Reserved] {
        &self.0
    }

    /// The reserved header that a server could take `name` for.
    pub fn find(&self, name: &HeaderName) -> Option<&Reserved> {
        self.0.iter().find(|reserved| fold_together(name, &reserved.name))
    }
}
