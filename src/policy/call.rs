//! A HearthNet capability call, as the upstream will read it.

use http::{HeaderMap, HeaderName};

use super::credential::one_value;
use crate::denial::{Denial, Reason};
use crate::support::headers::folds_to;
use crate::support::json::{Json, Object};
use crate::support::text::quoted;
use crate::token::hearthnet::Version;
use crate::token::scope::Needed;

pub(super) const CAPABILITY: HeaderName = HeaderName::from_static("x-hearthnet-capability");
pub(super) const VERSION: HeaderName = HeaderName::from_static("x-hearthnet-capability-version");

const FEDERATION_PROXY: &str = "federation.proxy";
const TOOL_CALL: &str = "llm.tools.call";
const MOST_WRAPPINGS: usize = 3;

pub struct Call<'a> {
    pub capability: &'a str,
    pub version: Version,
    pub params: &'a Object<'a>,
    pub input: &'a Object<'a>,
}

impl<'a> Call<'a> {
    pub fn read(headers: &'a HeaderMap, body: &'a Object<'a>) -> Result<Self, Denial> {
        let header_name = header(headers, &CAPABILITY)?;
        let body_name = text(body, "capability")?;
        let header_version = header(headers, &VERSION)?.map(parse_version).transpose()?;
        let body_version = text(body, "version")?.map(parse_version).transpose()?;
        // A server that finds the capability in the body does not look at the version header.
        let body_version = body_version.or(body_name.map(|_| Version::DEFAULT));
        let capability = agreed(body_name, header_name)?
            .ok_or_else(|| bad("the call names no capability, in its body or in its headers"))?;
        Self::new(capability, agreed(body_version, header_version)?, body)
    }

    fn new(
        capability: &'a str,
        version: Option<Version>,
        body: &'a Object<'a>,
    ) -> Result<Self, Denial> {
        let odd = |c: char| c == '@' || c.is_whitespace() || c.is_control();
        if capability.is_empty() || capability.contains(odd) {
            return Err(bad(
                "a capability is a name without spaces or @; its version goes in \"version\"",
            ));
        }
        Ok(Self {
            capability,
            version: version.unwrap_or(Version::DEFAULT),
            params: object(body, "params")?,
            input: object(body, "input")?,
        })
    }

    /// This call and those wrapped in it, less any that only relays another.
    pub(super) fn unwrapped(self) -> Result<Vec<Self>, Denial> {
        let mut calls = Vec::new();
        let mut call = self;
        for _ in 0..=MOST_WRAPPINGS {
            let inner = call.wrapped()?;
            if call.capability != FEDERATION_PROXY {
                calls.push(call);
            }
            match inner {
                Some(inner) => call = inner,
                None => return Ok(calls),
            }
        }
        Err(bad("the call is wrapped more than 3 times"))
    }

    fn wrapped(&self) -> Result<Option<Self>, Denial> {
        let (holder, other, body_key) = match self.capability {
            FEDERATION_PROXY => (self.params, self.input, "body"),
            TOOL_CALL => (self.input, self.params, "target_body"),
            _ => return Ok(None),
        };
        let target = text(holder, "target_capability")?
            .ok_or_else(|| bad("the wrapping call has no target_capability"))?;
        agreed(Some(target), text(other, "target_capability")?)?;
        let (capability, version) = match target.split_once('@') {
            Some((name, version)) => (name, parse_version(version)?),
            None => (target, Version::DEFAULT),
        };
        let body = object(self.input, body_key)?;
        agreed(Some(capability), text(body, "capability")?)?;
        agreed(Some(version), text(body, "version")?.map(parse_version).transpose()?)?;
        Self::new(capability, Some(version), body).map(Some)
    }

    pub(super) fn scope(&self) -> Needed {
        let mut needed = Needed::default();
        // Although it comes from the request, the scope is pushed as configured text so that its
        // `@` separates. There is no surrounding template that it could break out of.
        needed.push_configured(&format!("{}@{}", self.capability, self.version));
        needed
    }
}

fn agreed<T: PartialEq + std::fmt::Display>(
    one: Option<T>,
    other: Option<T>,
) -> Result<Option<T>, Denial> {
    match (one, other) {
        (Some(one), Some(other)) if one != other => {
            Err(bad("the call names its capability or version twice, and differently")
                .with_mismatch(format!(
                    "{} and {}",
                    quoted(&one.to_string()),
                    quoted(&other.to_string())
                )))
        }
        (one, other) => Ok(one.or(other)),
    }
}

pub(super) fn header<'h>(
    headers: &'h HeaderMap,
    name: &HeaderName,
) -> Result<Option<&'h str>, Denial> {
    if headers.keys().any(|other| other != name && folds_to(other, name.as_str())) {
        return Err(bad(format!("a header could be read as {name}")));
    }
    let value = one_value(headers, name)?.map(|value| value.to_str());
    value.transpose().map_err(|_| bad(format!("the {name} header is not ASCII")))
}

fn text<'a>(object: &'a Object, key: &str) -> Result<Option<&'a str>, Denial> {
    match object.get(key)? {
        None => Ok(None),
        Some(Json::Text(text)) => Ok(Some(text)),
        Some(_) => Err(bad(format!("the call's \"{key}\" must be a string"))),
    }
}

fn object<'a>(parent: &'a Object<'a>, key: &str) -> Result<&'a Object<'a>, Denial> {
    match parent.get(key)? {
        None | Some(Json::Null) => Ok(Object::EMPTY),
        Some(Json::Object(object)) => Ok(object),
        Some(_) => Err(bad(format!("the call's \"{key}\" must be an object"))),
    }
}

fn parse_version(text: &str) -> Result<Version, Denial> {
    Version::parse(text).ok_or_else(|| bad("a version is written as \"1\" or \"1.0\""))
}

fn bad(why: impl Into<std::borrow::Cow<'static, str>>) -> Denial {
    Reason::BadRequest.because(why)
}
