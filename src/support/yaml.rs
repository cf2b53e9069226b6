//! A YAML document that keeps each plain scalar as it was written.
//!
//! Kubernetes reads YAML 1.1, in which `yes` is true and `0644` is 420. Never interpreting what
//! is only passed on keeps the meaning, whichever parser reads the result.

use std::fmt::Write;

use anyhow::{Context, anyhow, bail, ensure};
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};
use serde_json::Value;

const DEEPEST: usize = 100;

/// The most that a document may grow to through aliases, beyond what its own length explains. Each
/// node counts 32, and each byte of text one.
const LARGEST: usize = 16 << 20;

const TRUE: [&str; 11] = ["true", "True", "TRUE", "yes", "Yes", "YES", "y", "Y", "on", "On", "ON"];
const FALSE: [&str; 11] =
    ["false", "False", "FALSE", "no", "No", "NO", "n", "N", "off", "Off", "OFF"];
const NULL: [&str; 5] = ["", "~", "null", "Null", "NULL"];

#[derive(Clone, PartialEq)]
pub enum Node {
    /// An unquoted scalar. Whether it is a string, a number or a boolean is left to whoever reads
    /// the output.
    Plain(String),
    Text(String),
    Tagged(String, String),
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

/// Whether `<<` can replace a key that stands before it.
#[derive(Clone, Copy, PartialEq)]
pub enum Merging {
    /// As Kubernetes reads it.
    LaterWins,
    /// As YAML defines it.
    StatedKeyWins,
}

struct Reader<'t> {
    merging: Merging,
    parser: Parser<'t, StrInput<'t>>,
    first_line: usize,
    anchors: foldhash::HashMap<usize, (Node, usize)>,
    size: usize,
    largest: usize,
}

impl<'t> Reader<'t> {
    fn next(&mut self) -> anyhow::Result<Event<'t>> {
        let event = self.parser.next().context("the document ends early")?;
        let line = |line: usize| self.first_line + line - 1;
        Ok(event
            .map_err(|error| anyhow!("line {}: {}", line(error.marker().line()), error.info()))?
            .0)
    }

    /// `None` at the end of a list or a map.
    fn node(&mut self, depth: usize) -> anyhow::Result<Option<Node>> {
        ensure!(depth <= DEEPEST, "the document is nested more than {DEEPEST} deep");
        let size_before = self.size;
        self.size += 32;
        let (node, anchor) = match self.next()? {
            Event::Alias(anchor) => {
                let (node, size) =
                    self.anchors.get(&anchor).context("an alias lies inside its own anchor")?;
                self.size += size;
                ensure!(
                    self.size <= self.largest && depth + node.depth() <= DEEPEST,
                    "the document's aliases expand too far"
                );
                (node.clone(), 0)
            }
            Event::Scalar(text, style, anchor, tag) => {
                self.size += text.len();
                let node = match tag.map(|tag| format!("{}{}", tag.handle, tag.suffix)) {
                    Some(tag) if tag != "tag:yaml.org,2002:str" && tag != "!" => {
                        Node::Tagged(tag, text.into())
                    }
                    None if style == ScalarStyle::Plain && !text.contains('\n') => {
                        Node::Plain(text.into())
                    }
                    _ => Node::Text(text.into()),
                };
                (node, anchor)
            }
            Event::SequenceStart(anchor, _) => {
                let items = std::iter::from_fn(|| self.node(depth + 1).transpose());
                (Node::List(items.collect::<Result<_, _>>()?), anchor)
            }
            Event::MappingStart(anchor, _) => (self.map(depth + 1)?, anchor),
            _ => return Ok(None),
        };
        if anchor > 0 {
            // The copy counts too, or anchors within anchors would multiply the document.
            let size = self.size - size_before;
            self.size += size;
            ensure!(self.size <= self.largest, "the document's anchors hold too much");
            self.anchors.insert(anchor, (node.clone(), size));
        }
        Ok(Some(node))
    }

    fn map(&mut self, depth: usize) -> anyhow::Result<Node> {
        let mut members = Vec::new();
        let mut places = foldhash::HashMap::default();
        let may_override = self.merging == Merging::LaterWins;
        let mut put = |(key, value): (Node, Node), is_merged: bool| {
            let place = *places.entry(key.scalar().map(str::to_owned)).or_insert(members.len());
            if place == members.len() || !is_merged || may_override {
                members.splice(place..members.len().min(place + 1), [(key, value)]);
            }
        };
        while let Some(key) = self.node(depth)? {
            ensure!(key.scalar().is_some(), "a key is a list or a map; is this a template?");
            let mut merged = match self.node(depth)?.context("a key has no value")? {
                Node::List(maps) if key == Node::Plain("<<".into()) => maps,
                map if key == Node::Plain("<<".into()) => vec![map],
                value => {
                    put((key, value), false);
                    continue;
                }
            };
            // Of several maps, the first wins.
            if may_override {
                merged.reverse();
            }
            for map in merged {
                let Node::Map(more) = map else { bail!("only maps can be merged with <<") };
                for member in more {
                    put(member, true);
                }
            }
        }
        Ok(Node::Map(members))
    }
}

/// Indents the lines within brackets. Kubernetes lets them start at any column, and our YAML 1.2
/// parser does not.
fn reindented(text: &str) -> String {
    const MOST_LINES: usize = 500;
    const COMPLAINTS: [&str; 2] = ["invalid indentation", "invalid indentation in flow construct"];
    let mut text = text.to_owned();
    let mut last = 0;
    for _ in 0..MOST_LINES {
        let error = Parser::new_from_str(&text).find_map(Result::err);
        let error = error.filter(|it| COMPLAINTS.contains(&it.info()) && it.marker().line() > last);
        let Some(error) = error else { break };
        last = error.marker().line();
        let start = text.split_inclusive('\n').take(last - 1).map(str::len).sum();
        text.insert_str(start, &" ".repeat(80));
    }
    text
}

impl Node {
    /// `None` if `text`, which starts at `first_line` of its file, has only comments.
    pub fn parse(text: &str, first_line: usize, merging: Merging) -> anyhow::Result<Option<Self>> {
        let text = reindented(text);
        let parser = Parser::new_from_str(&text);
        let mut reader = Reader {
            merging,
            parser,
            first_line,
            anchors: Default::default(),
            size: 0,
            largest: LARGEST + 8 * text.len(),
        };
        let mut document = None;
        loop {
            match reader.next()? {
                Event::DocumentStart(_) if document.is_some() => {
                    bail!("separate documents with ---")
                }
                Event::DocumentStart(_) => document = reader.node(0)?,
                Event::StreamEnd => return Ok(document),
                _ => {}
            }
        }
    }

    pub fn scalar(&self) -> Option<&str> {
        match self {
            Self::Plain(text) | Self::Text(text) | Self::Tagged(_, text) => Some(text),
            Self::List(_) | Self::Map(_) => None,
        }
    }

    fn depth(&self) -> usize {
        let deepest = match self {
            Self::List(items) => items.iter().map(Self::depth).max(),
            Self::Map(members) => members.iter().map(|(_, value)| value.depth()).max(),
            _ => None,
        };
        1 + deepest.unwrap_or(0)
    }

    /// The node as JSON. It matches Kubernetes' reading for the fields that injection looks at.
    pub fn to_json(&self) -> Value {
        match self {
            Self::Plain(text) | Self::Tagged(_, text) => match text.as_str() {
                text if NULL.contains(&text) => Value::Null,
                text if TRUE.contains(&text) || FALSE.contains(&text) => {
                    TRUE.contains(&text).into()
                }
                text => text.parse().map_or_else(|_| text.into(), Value::Number),
            },
            Self::Text(text) => text.as_str().into(),
            Self::List(items) => items.iter().map(Self::to_json).collect(),
            Self::Map(members) => members
                .iter()
                .map(|(key, value)| (key.scalar().unwrap_or_default(), value.to_json()))
                .collect(),
        }
    }

    pub fn of_text(text: &str) -> Self {
        let is_word = text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '/')
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c))
            && ![&TRUE[..], &FALSE, &NULL].concat().contains(&text);
        if is_word { Self::Plain(text.into()) } else { Self::Text(text.into()) }
    }

    pub fn to_yaml(&self) -> String {
        let mut out = String::new();
        self.write(&mut out, 0, "");
        out
    }

    /// Writes the node, continuing the current line after `gap`, and ends with a line break.
    fn write(&self, out: &mut String, indent: usize, gap: &str) {
        let new_line = |out: &mut String, index| match index {
            0 => out.push_str(gap),
            _ => out.push_str(&" ".repeat(indent)),
        };
        match self {
            Self::List(items) if !items.is_empty() => {
                for (index, item) in items.iter().enumerate() {
                    new_line(out, index);
                    out.push('-');
                    item.write(out, indent + 2, " ");
                }
            }
            Self::Map(members) if !members.is_empty() => {
                for (index, (key, value)) in members.iter().enumerate() {
                    new_line(out, index);
                    _ = write!(out, "{}:", key.inline());
                    let gap = if value.depth() > 1 {
                        format!("\n{}", " ".repeat(indent + 2))
                    } else {
                        " ".into()
                    };
                    value.write(out, indent + 2, &gap);
                }
            }
            Self::Text(text) if fits_a_block(text) => {
                _ = writeln!(out, "{gap}|{}", if text.ends_with('\n') { "" } else { "-" });
                for line in text.lines() {
                    let indent = if line.is_empty() { 0 } else { indent };
                    _ = writeln!(out, "{}{line}", " ".repeat(indent));
                }
            }
            _ => _ = writeln!(out, "{gap}{}", self.inline()),
        }
    }

    fn inline(&self) -> String {
        match self {
            Self::Plain(text) if text.is_empty() => "null".into(),
            Self::Plain(text) if may_stand_bare(text) => text.clone(),
            Self::Plain(text) | Self::Text(text) => in_quotes(text),
            Self::Tagged(tag, text) => format!("!<{tag}> {}", in_quotes(text)),
            Self::List(_) => "[]".into(),
            Self::Map(_) => "{}".into(),
        }
    }
}

/// Within brackets, the parser takes some plain scalars that mean something else outside them.
fn may_stand_bare(text: &str) -> bool {
    let first_word = text.split([' ', '\t']).next().unwrap_or_default();
    !["-", "?", ":", "---", "..."].contains(&first_word)
        && !text.starts_with(['|', '>', '%', '@', '`', '#', '\u{feff}'])
        && !text.ends_with(':')
}

/// Control characters, and those that YAML 1.1 takes for a line end or refuses.
fn needs_escape(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

fn fits_a_block(text: &str) -> bool {
    text.contains('\n')
        && !text.starts_with(char::is_whitespace)
        && !text.ends_with("\n\n")
        && text.split('\n').all(|line| !line.contains(needs_escape) && !line.ends_with(' '))
}

fn in_quotes(text: &str) -> String {
    let escape = |c: char| if needs_escape(c) { format!("\\u{:04x}", c as u32) } else { c.into() };
    Value::from(text).to_string().chars().map(escape).collect()
}

impl From<&Value> for Node {
    fn from(value: &Value) -> Self {
        match value {
            Value::String(text) => Self::of_text(text),
            Value::Array(items) => Self::List(items.iter().map(Into::into).collect()),
            Value::Object(members) => Self::Map(
                members.iter().map(|(name, value)| (Self::of_text(name), value.into())).collect(),
            ),
            other => Self::Plain(other.to_string()),
        }
    }
}
