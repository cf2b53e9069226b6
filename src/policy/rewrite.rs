//! How a route changes a request's path and host on the way to the upstream, and back.

use anyhow::{Context, ensure};
use http::HeaderValue;
use http::uri::PathAndQuery;
use percent_encoding::percent_decode;

use super::pattern::{Pattern, Segment};
use super::spelling;
use crate::denial::{Denial, Reason};

#[derive(Clone, Default, PartialEq)]
pub struct Rewrite {
    /// Taken off the front of the path.
    pub prefix: Prefix,
    /// Put in its place.
    pub base: Prefix,
    pub host: Option<HeaderValue>,
}

/// The first segments of a path. It may have none.
#[derive(Clone, Default, PartialEq)]
pub struct Prefix {
    /// As it is sent, with no slash at its end.
    text: String,
    segments: Vec<Vec<u8>>,
}

impl Prefix {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let text = text.strip_suffix('/').unwrap_or(text);
        if text.is_empty() {
            return Ok(Self::default());
        }
        let literal = |segment| match segment {
            Segment::Literal(text) if !text.is_empty() => Some(text),
            _ => None,
        };
        let segments = Pattern::parse(text)?.0.into_iter().map(literal).collect::<Option<_>>();
        ensure!(
            text.is_ascii() && text.parse::<PathAndQuery>().is_ok(),
            "percent-encode the characters of \"{text}\" that a URL cannot hold"
        );
        let segments = segments.context("write a plain path, such as \"/app\"")?;
        Ok(Self { text: text.to_owned(), segments })
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn is_empty(&self) -> bool {
        self.text.is_empty()
    }

    /// Whether every path that `pattern` matches starts with this.
    pub fn starts(&self, pattern: &Pattern) -> bool {
        let literals = self.segments.iter().cloned().map(Segment::Literal);
        pattern.0.starts_with(&literals.collect::<Vec<_>>())
    }

    /// What follows these segments in `path`, which is nothing or starts with a slash.
    pub fn rest_of<'p>(&self, path: &'p [u8]) -> Option<&'p [u8]> {
        self.segments.iter().try_fold(path, |rest, wanted| {
            let rest = rest.strip_prefix(b"/")?;
            let (segment, rest) = rest.split_at(memchr::memchr(b'/', rest).unwrap_or(rest.len()));
            percent_decode(segment).eq(wanted.iter().copied()).then_some(rest)
        })
    }

    fn followed_by(&self, rest: &[u8]) -> Vec<u8> {
        let path = [self.text.as_bytes(), rest].concat();
        if path.is_empty() { b"/".into() } else { path }
    }
}

impl Rewrite {
    /// Refuses a path of which some reading would lead out of the base path, or to another host.
    pub fn check(&self, path: &[u8]) -> Result<(), Denial> {
        let rest = self.stripped(path);
        if rest.is_empty() || self.prefix.is_empty() && self.base.is_empty() {
            return Ok(());
        }
        let readings = spelling::other_readings(rest)?;
        // A server that parses its target as a URL takes `//a/admin` for `/admin` on the host `a`.
        let names_a_host = |reading: &[u8]| self.base.is_empty() && reading.starts_with(b"//");
        if names_a_host(rest) || readings.iter().any(|reading| names_a_host(reading)) {
            return Err(Reason::BadRequest.because("the path has two slashes after its prefix"));
        }
        Ok(())
    }

    pub fn to_upstream(&self, path: &[u8]) -> Vec<u8> {
        self.base.followed_by(self.stripped(path))
    }

    /// The path at which clients find this path of the upstream, if they can.
    pub fn to_client(&self, path: &[u8]) -> Option<Vec<u8>> {
        Some(self.prefix.followed_by(self.base.rest_of(path)?))
    }

    /// The upstream's paths that `pattern` leads to.
    pub(super) fn reach_of(&self, pattern: &Pattern) -> Pattern {
        let base = self.base.segments.iter().cloned().map(Segment::Literal);
        Pattern(base.chain(pattern.0.iter().skip(self.prefix.segments.len()).cloned()).collect())
    }

    /// Only shadow mode forwards a path that lacks the prefix.
    fn stripped<'p>(&self, path: &'p [u8]) -> &'p [u8] {
        self.prefix.rest_of(path).unwrap_or(path)
    }
}
