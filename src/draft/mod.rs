//! First drafts of a policy, from an API description or from recorded traffic. No I/O.

pub mod openapi;
mod paths;
pub mod traffic;

use std::fmt::{self, Display};

use serde_json::Value;

use crate::support::json::canonical::ascii_only;

/// A `[[route]]` table.
pub struct Route {
    path: String,
    methods: Vec<String>,
    access: Access,
    remarks: Vec<String>,
}

#[derive(Clone, PartialEq)]
enum Access {
    Public,
    Token {
        scopes: Vec<String>,
        needs_all: bool,
        is_optional: bool,
    },
    /// A table all the same, or a wider route would take these requests.
    Closed,
}

impl Access {
    fn all_of(scopes: Vec<String>) -> Self {
        Self::Token { scopes, needs_all: true, is_optional: false }
    }
}

impl Route {
    pub fn is_closed(&self) -> bool {
        self.access == Access::Closed
    }
}

/// One line of comment, whatever the text holds.
pub fn comment(text: &str) -> String {
    let shown = |c: char| {
        if c == ' ' || c.is_ascii_graphic() {
            c.to_string()
        } else {
            c.escape_default().to_string()
        }
    };
    format!("# {}", text.chars().map(shown).collect::<String>()).trim_end().to_owned() + "\n"
}

/// Other people's text inside a comment, with quotes that show where it ends.
fn cited(text: &str) -> String {
    ascii_only(&Value::from(crate::support::text::shortened(text)).to_string())
}

fn string(text: &str) -> String {
    toml::Value::from(text).to_string()
}

fn list(texts: &[String]) -> String {
    format!("[{}]", texts.iter().map(|text| string(text)).collect::<Vec<_>>().join(", "))
}

impl Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f)?;
        for remark in &self.remarks {
            f.write_str(&comment(remark))?;
        }
        writeln!(f, "[[route]]\npath = {}\nmethods = {}", string(&self.path), list(&self.methods))?;
        match &self.access {
            Access::Public => writeln!(f, "public = true"),
            Access::Closed => {
                writeln!(f, "scope = \"capgate:closed\"    # no token should have this")
            }
            Access::Token { scopes, needs_all, is_optional } => {
                match &scopes[..] {
                    [scope] => writeln!(f, "scope = {}", string(scope))?,
                    _ if *needs_all => writeln!(f, "scope = {}", list(scopes))?,
                    _ => writeln!(f, "any_scope = {}", list(scopes))?,
                }
                f.write_str(if *is_optional { "optional = true\n" } else { "" })
            }
        }
    }
}
