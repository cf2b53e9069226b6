//! The serialisations that HearthNet signs. All have sorted keys and no spaces.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde_json::value::RawValue;

use super::{Json, JsonError};

#[derive(Clone, Copy, Debug)]
pub enum Style {
    /// The contract's canonical JSON: raw UTF-8, and whole floats written as integers.
    Canonical,
    /// Canonical JSON as HearthNet's code writes it, with floats cut to six digits.
    CanonicalRounded,
    /// Python's `json.dumps` with sorted keys: ASCII only, and floats as they are.
    PythonAscii,
}

impl Style {
    pub const BOTH_ROUNDINGS: [Self; 2] = [Self::CanonicalRounded, Self::Canonical];
}

/// An object's members, still as text, so that integers keep every digit.
pub type Members<'a> = BTreeMap<String, &'a RawValue>;

pub fn members(text: &str) -> Result<Members<'_>, JsonError> {
    // Refuses repeated keys, and bounds the recursion of `write_value`.
    serde_json::from_str::<Json>(text)?;
    Ok(serde_json::from_str(text)?)
}

pub fn object(members: &Members<'_>, style: Style) -> Result<String, JsonError> {
    let mut out = String::new();
    write_object(&mut out, members, style)?;
    Ok(out)
}

fn write_object(out: &mut String, members: &Members<'_>, style: Style) -> Result<(), JsonError> {
    out.push('{');
    for (index, (key, value)) in members.iter().enumerate() {
        if index > 0 {
            out.push(',');
        }
        write_text(out, key, style)?;
        out.push(':');
        write_value(out, value.get(), style)?;
    }
    out.push('}');
    Ok(())
}

fn write_value(out: &mut String, text: &str, style: Style) -> Result<(), JsonError> {
    match text.bytes().next() {
        Some(b'{') => write_object(out, &serde_json::from_str(text)?, style)?,
        Some(b'[') => {
            out.push('[');
            for (index, item) in serde_json::from_str::<Vec<&RawValue>>(text)?.iter().enumerate() {
                if index > 0 {
                    out.push(',');
                }
                write_value(out, item.get(), style)?;
            }
            out.push(']');
        }
        Some(b'"') => write_text(out, &serde_json::from_str::<String>(text)?, style)?,
        Some(b'-' | b'0'..=b'9') if text.contains(['.', 'e', 'E']) => {
            out.push_str(&float(serde_json::from_str(text)?, style));
        }
        _ => out.push_str(if text == "-0" { "0" } else { text }),
    }
    Ok(())
}

fn write_text(out: &mut String, text: &str, style: Style) -> Result<(), JsonError> {
    let escaped = serde_json::to_string(text)?;
    match style {
        Style::PythonAscii => out.push_str(&ascii_only(&escaped)),
        Style::Canonical | Style::CanonicalRounded => out.push_str(&escaped),
    }
    Ok(())
}

/// The same JSON with everything beyond printable ASCII written as `\u` escapes, as Python does.
pub fn ascii_only(json: &str) -> String {
    let mut out = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ ..0x7f) => out.push(byte.into()),
            _ => _ = write!(out, "\\u{unit:04x}"),
        }
    }
    out
}

fn float(value: f64, style: Style) -> String {
    const PYTHON_PLAIN_DIGITS: i32 = 16;
    let is_whole = value.fract() == 0.0 && value.abs() < 1e16;
    match style {
        Style::PythonAscii if is_whole => format!("{value:.1}"),
        _ if is_whole => format!("{}", value as i64),
        Style::CanonicalRounded => general(&format!("{value:.5e}"), 6),
        Style::Canonical | Style::PythonAscii => {
            general(&format!("{value:e}"), PYTHON_PLAIN_DIGITS)
        }
    }
}

/// Rewrites Rust's scientific notation as C's `%g` would print it.
fn general(scientific: &str, plain_digits: i32) -> String {
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((scientific, "0"));
    let exponent: i32 = exponent.parse().unwrap_or_default();
    if (-4..plain_digits).contains(&exponent) {
        return scientific.parse::<f64>().unwrap_or_default().to_string();
    }
    let mantissa = mantissa.trim_end_matches('0').trim_end_matches('.');
    format!("{mantissa}e{exponent:+03}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(text: &str, style: Style) -> String {
        let mut out = String::new();
        write_value(&mut out, text, style).unwrap();
        out
    }

    #[test]
    fn matches_hearthnets_own_output() {
        let vectors = crate::support::vectors::load("hearthnet-protocol");
        let pairs = vectors["canonical_json"].as_array().unwrap();
        assert_eq!(pairs.len(), 10);
        for pair in pairs {
            let input = pair["input_text"].as_str().unwrap();
            assert_eq!(written(input, Style::CanonicalRounded), pair["output_text"]);
        }
    }

    #[test]
    fn the_other_styles_keep_every_digit() {
        let text = r#"[1.0,51.4321987,0.00001,1e16,-0.0,"ü\u007f"]"#;
        assert_eq!(written(text, Style::Canonical), "[1,51.4321987,1e-05,1e+16,0,\"ü\u{7f}\"]");
        assert_eq!(
            written(text, Style::PythonAscii),
            r#"[1.0,51.4321987,1e-05,1e+16,-0.0,"\u00fc\u007f"]"#
        );
    }
}
