//! `claims`, and any other table from JSON Pointers to the values that are allowed there.

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use toml::{Spanned, Value};

use super::braces::{self, Part};
use super::source::Source;
use crate::policy::claims::ClaimConditions;
use crate::policy::pattern::Pattern;
use crate::support::json::Pointer;
use crate::token::claim::Scalar;
use crate::token::condition::{Condition, Expected, Piece};
use crate::trust::derived::Derivations;

pub type ConditionsTable = BTreeMap<String, Spanned<Value>>;

/// `path` is that of the route whose `{name}`s the values may use.
pub fn conditions(
    table: &ConditionsTable,
    path: Option<&Pattern>,
    source: &Source,
) -> anyhow::Result<Vec<Condition>> {
    let condition = |name: &str, value: &Value| {
        let pointer = Pointer::parse(name).with_context(|| {
            format!(
                "write \"{name}\" as a JSON Pointer, such as \"/groups\", with ~1 for a / in a name"
            )
        })?;
        let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        ensure!(!values.is_empty(), "{name} has no values, so nothing could meet it");
        let allowed =
            values.iter().map(|value| expected(value, path)).collect::<anyhow::Result<_>>();
        Ok(Condition { pointer, allowed: allowed.with_context(|| name.to_owned())? })
    };
    table.iter().map(|(name, value)| source.at(value, |value| condition(name, value))).collect()
}

pub fn on_claims(
    table: &ConditionsTable,
    path: &Pattern,
    derivations: &mut Derivations,
    source: &Source,
) -> anyhow::Result<ClaimConditions> {
    let conditions = conditions(table, Some(path), source)?.into_iter();
    Ok(ClaimConditions(conditions.map(|it| (derivations.claim(it.pointer.clone()), it)).collect()))
}

fn expected(value: &Value, path: Option<&Pattern>) -> anyhow::Result<Expected> {
    let text = match value {
        Value::Boolean(value) => return Ok(Expected::Value(Scalar::Bool(*value))),
        Value::Integer(number) => return Ok(Expected::Value(Scalar::Integer((*number).into()))),
        Value::String(text) => text,
        _ => bail!("a value is text, a whole number, true or false, or a list of those"),
    };
    let is_prefix = text.ends_with('*');
    let mut pieces = Vec::new();
    for part in braces::split(text.strip_suffix('*').unwrap_or(text))? {
        pieces.push(match part {
            Part::Text(text) => Piece::Literal(text),
            Part::Hole(hole) => {
                let name = hole.strip_prefix('*').unwrap_or(hole);
                ensure!(
                    path.is_some_and(|path| path.has(name)),
                    "{{{name}}} is not from a route's path; write {{{{ and }}}} for braces of their own"
                );
                Piece::Parameter(name.to_owned())
            }
        });
    }
    Ok(match &pieces[..] {
        [] if !is_prefix => Expected::Value(Scalar::Text("".into())),
        [Piece::Literal(text)] if !is_prefix => Expected::Value(Scalar::Text(text.into())),
        _ => Expected::Text { pieces, is_prefix },
    })
}
