//! Arguments that are given as themselves, as `-` for standard input, or as `@FILE`.

use std::path::Path;

use super::{Failure, note, printable, usage};
use crate::support::files;
use crate::token::pasted::{self, Pasted};

/// An argument is kept as it is. A file or standard input loses only the line ends around it.
pub(super) fn text(argument: &str) -> Result<String, Failure> {
    let content = match argument.strip_prefix('@') {
        Some(path) if !Path::new(path).exists() && pasted::may_hold_token(path) => {
            return Err(usage("@ goes before the name of a file; give a token without it"));
        }
        Some(path) => files::read_text(Path::new(path)),
        None if argument == "-" => files::read_standard_input(),
        None => return Ok(argument.to_owned()),
    };
    Ok(content.map_err(Failure::Usage)?.trim_matches('\n').to_owned())
}

/// A token as a client would send it, however it was pasted.
pub(super) fn token(argument: &str) -> Result<String, Failure> {
    Ok(pasted::token_text(&text(argument)?))
}

/// Whether the argument names a file with a token in it, and so lacks its `@`.
pub(super) fn names_token_file(argument: &str) -> bool {
    let path = Path::new(argument);
    path.is_file()
        && files::read_text(path).is_ok_and(|text| matches!(pasted::read(&text), Pasted::Token(_)))
}

pub(super) fn missing_at_sign(argument: &str) -> Failure {
    usage(format!("{argument} is a file; write @{argument} to use the token in it"))
}

/// Ids and subjects are compared exactly, so what a paste may have added to one is pointed out.
pub(super) fn warn_of_stray_characters(name: &str) {
    let is_stray = |c: char| c.is_whitespace() || pasted::is_quotation_mark(c);
    if name.starts_with(is_stray) || name.ends_with(is_stray) || name.contains(pasted::is_invisible)
    {
        note(format_args!(
            "warning: [{}] has white space, quotes or invisible characters, and matches only a \
             token that has them too",
            printable(name)
        ));
    }
}

/// Removes tokens from a usage message. It may quote any argument, and the shell may have split a
/// token over several.
pub(super) fn without_tokens(message: &str, arguments: &[String]) -> Option<String> {
    const SHORTEST_HIDDEN: usize = 16;
    if !pasted::may_hold_token(&arguments.join(" ")) {
        return None;
    }
    let mut message = message.to_owned();
    for argument in arguments {
        let value = match argument.split_once('=') {
            Some((option, value)) if option.starts_with("--") => value,
            _ => argument,
        };
        let is_option = value.starts_with("--") && !value.contains(char::is_uppercase);
        if value.len() >= SHORTEST_HIDDEN && !is_option {
            message = message.replace(value, "…");
        }
    }
    Some(message)
}
