//! The file's text with the environment laid over it, and errors that point into either.

use std::borrow::Cow;
use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

use crate::support::cgroup;
use crate::support::text::nearest;

const ENV_PREFIX: &str = "CAPGATE_";

/// Variables with our prefix that commands read, and that therefore override no setting.
const OTHER_VARIABLES: [&str; 3] = ["CAPGATE_LOG", "CAPGATE_CONFIG", "CAPGATE_ADMIN_TOKEN"];

pub struct Source {
    path: PathBuf,
    text: String,
    /// Settings from environment variables. So that an error can name the variable, each is given a
    /// span past the end of the text, offset by its index here.
    overrides: Vec<(String, String)>,
    /// The memory limit of the process that read the file, in bytes.
    pub cgroup_memory: Option<u64>,
}

impl Source {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        if !path.exists() {
            anyhow::bail!(
                "{} does not exist; name the file with --config, or write one with `capgate init`",
                path.display()
            );
        }
        let text = crate::support::files::read_text(path)?.to_string();
        let unicode = std::env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        Ok(Self { cgroup_memory: cgroup::memory_limit(), ..Self::new(path, text, unicode) })
    }

    pub fn new(
        path: &Path,
        text: String,
        environment: impl Iterator<Item = (String, String)>,
    ) -> Self {
        let overrides = environment.filter(|(name, _)| {
            name.starts_with(ENV_PREFIX)
                && !OTHER_VARIABLES.contains(&&**name)
                && !is_service_link(name)
        });
        Self { path: path.to_owned(), text, overrides: overrides.collect(), cgroup_memory: None }
    }

    /// The folder that paths in the file are relative to.
    pub fn base(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// The settings, and the names of the variables that match none.
    pub fn settings<T: DeserializeOwned>(&self) -> anyhow::Result<(T, Vec<&str>)> {
        let mut root = DeTable::parse(&self.text).map_err(|error| {
            self.error(
                error.span(),
                format!("{}; {}", error.message().trim(), self.syntax_remedy(&error)),
            )
        })?;
        let mut ignored = Vec::new();
        for (index, (name, value)) in self.overrides.iter().enumerate() {
            let key = match name.as_str() {
                // Injection uses this name, which older releases ignore instead of refusing.
                "CAPGATE_REQUIRE_PEER" => "gossip__require_peer".into(),
                _ => name[ENV_PREFIX.len()..].to_lowercase(),
            };
            if !key.contains("__") && !has_key::<T>(&key) {
                // A header may take its secret from one.
                ignored.extend(
                    (!self.text.contains(&format!("{{env:{name}}}"))).then_some(name.as_str()),
                );
                continue;
            }
            let at = self.text.len() + 1 + index;
            lay_over(root.get_mut(), &key, value, at..at).ok_or_else(|| {
                anyhow!("{name}: only top-level and table settings can be overridden")
            })?;
        }
        let settings = T::deserialize(Deserializer::from(root))
            .map_err(|error| self.error(error.span(), reworded(error.message())))?;
        Ok((settings, ignored))
    }

    /// `file:line: message`, or the variable's name for an override.
    pub fn error(
        &self,
        span: impl Into<Option<Range<usize>>>,
        message: impl Display,
    ) -> anyhow::Error {
        let Some(span) = span.into() else {
            return anyhow!("{}: {message:#}", self.path.display());
        };
        match span.start.checked_sub(self.text.len() + 1).and_then(|at| self.overrides.get(at)) {
            Some((variable, _)) => anyhow!("{variable}: {message:#}"),
            None => anyhow!("{}:{}: {message:#}", self.path.display(), self.line(&span)),
        }
    }

    /// Runs a check of one setting, and places its error there.
    pub fn at<'v, T, U>(
        &self,
        setting: &'v Spanned<T>,
        check: impl FnOnce(&'v T) -> anyhow::Result<U>,
    ) -> anyhow::Result<U> {
        check(setting.get_ref()).map_err(|error| self.error(setting.span(), error))
    }

    pub fn at_optional<'v, T, U>(
        &self,
        setting: &'v Option<Spanned<T>>,
        check: impl FnOnce(&'v T) -> anyhow::Result<U>,
    ) -> anyhow::Result<Option<U>> {
        setting.as_ref().map(|setting| self.at(setting, check)).transpose()
    }

    pub fn line(&self, span: &Range<usize>) -> usize {
        self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1
    }

    fn syntax_remedy(&self, error: &toml::de::Error) -> &'static str {
        let line = error.span().and_then(|span| self.text.lines().nth(self.line(&span) - 1));
        let line = line.unwrap_or_default();
        if line.contains(['“', '”', '‘', '’']) {
            "replace the curly quotes with straight ones"
        } else if line.contains('\u{a0}') {
            "replace the no-break spaces with ordinary ones"
        } else if line.contains('\\') {
            "put text that has backslashes in 'single quotes'"
        } else if error.message().contains("duplicate") {
            "keep one of the two, and write [[route]] and [[issuer]] with double brackets"
        } else {
            "settings are written key = \"value\""
        }
    }
}

/// Kubernetes sets these for each Service of the namespace, and so for any that is named capgate-….
fn is_service_link(name: &str) -> bool {
    !name.contains("__")
        && (name.ends_with("_SERVICE_HOST") || name.ends_with("_PORT") || name.contains("_PORT_"))
}

fn has_key<T: DeserializeOwned>(key: &str) -> bool {
    let probe = toml::Table::from_iter([(key.to_owned(), toml::Value::Boolean(true))]);
    !probe.try_into::<T>().is_err_and(|error| error.message().starts_with("unknown field"))
}

fn lay_over<'a>(
    table: &mut DeTable<'a>,
    key: &str,
    value: &'a str,
    span: Range<usize>,
) -> Option<()> {
    let spanned = |key: &str| Spanned::new(span.clone(), Cow::Owned(key.to_owned()));
    if let Some((outer, inner)) = key.split_once("__") {
        let empty = Spanned::new(span.clone(), DeValue::Table(DeTable::new()));
        return match table.entry(spanned(outer)).or_insert(empty).get_mut() {
            DeValue::Table(table) => lay_over(table, inner, value, span),
            _ => None,
        };
    }
    let value = value.trim();
    let typed = match DeValue::parse(value).map(Spanned::into_inner) {
        Ok(DeValue::Float(_) | DeValue::Datetime(_)) | Err(_) => DeValue::String(value.into()),
        Ok(typed) => typed,
    };
    table.insert(spanned(key), Spanned::new(span.clone(), typed));
    Some(())
}

/// serde's messages, in the terms of someone editing a file.
fn reworded(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    match names.next() {
        Some(unknown) if message.starts_with("unknown field") => match nearest(unknown, names) {
            Some(known) => format!("unknown key `{unknown}`; the nearest known key is `{known}`"),
            None => format!("unknown key `{unknown}`"),
        },
        Some(missing) if message.starts_with("missing field") => {
            format!("this table has no `{missing}`; add it")
        }
        _ if message.contains("map, expected a sequence") => {
            "this table can repeat, so write its name in double brackets, as in [[route]]".into()
        }
        _ => message.trim().replace("unknown variant", "unknown value"),
    }
}
