//! A configured text with `{holes}` in it. `{{` and `}}` stand for braces of its own.

use anyhow::{Context, ensure};

pub enum Part<'a> {
    Text(String),
    Hole(&'a str),
}

pub fn split(mut rest: &str) -> anyhow::Result<Vec<Part<'_>>> {
    let mut parts = Vec::new();
    while !rest.is_empty() {
        let (text, after) = if let Some(after) = rest.strip_prefix("{{").or(rest.strip_prefix("}}"))
        {
            (&rest[..1], after)
        } else if let Some(open) = rest.strip_prefix('{') {
            let (hole, after) = open.split_once('}').context("a { is not closed")?;
            parts.push(Part::Hole(hole));
            rest = after;
            continue;
        } else {
            rest.split_at(rest.find(['{', '}']).unwrap_or(rest.len()))
        };
        ensure!(!text.is_empty(), "a }} has no {{ before it; write }}}} for a brace of its own");
        match parts.last_mut() {
            Some(Part::Text(before)) => before.push_str(text),
            _ => parts.push(Part::Text(text.to_owned())),
        }
        rest = after;
    }
    Ok(parts)
}
