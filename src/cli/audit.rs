use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use serde_json::Value;

use super::{ConfigFile, Failure, Outcome, input, note, printable, usage};
use crate::audit::query::Query;
use crate::audit::verify::{Known, verify};
use crate::audit::{Folder, Head};
use crate::config::Admin;
use crate::support::json::canonical::ascii_only;

#[derive(Subcommand)]
pub enum Audit {
    /// Check the whole chain, and name the first record that was edited, removed or reordered
    Verify {
        #[command(flatten)]
        location: LogLocation,
        /// A head exported earlier, or @FILE. It shows a log that was cut short or rewritten
        #[arg(long, value_name = "SEQ:HASH")]
        head: Option<String>,
        /// The record that the log must start with. For an archive of closed files
        #[arg(long, value_name = "SEQ")]
        from: Option<u64>,
    },
    /// Check the chain and print its head, to be kept on another machine
    Head {
        #[command(flatten)]
        location: LogLocation,
    },
    /// Print the records that match all the filters, oldest first
    #[command(after_help = "\
Examples:
  capgate audit query --request-id 6f1c0e2a9b3d4c57    why was this refused?
  capgate audit query --token @token.txt               who used this token?
  capgate audit query --type revocation --since 1h")]
    Query {
        #[command(flatten)]
        location: LogLocation,
        #[command(flatten)]
        query: Box<Query>,
        /// Print each record whole, as one line of JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
pub struct LogLocation {
    #[command(flatten)]
    file: ConfigFile,
    /// The log's folder [default: `audit` under the configuration's state_dir]
    #[arg(long)]
    dir: Option<PathBuf>,
}

impl LogLocation {
    fn folder(self) -> Result<Folder, Failure> {
        Ok(self.find()?.0)
    }

    /// Also the configuration's settings, if it took those to find the log.
    fn find(self) -> Result<(Folder, Option<Admin>), Failure> {
        if let Some(path) = self.dir {
            return Ok((Folder::at(path), None));
        }
        let admin = Admin::load(&self.file.config).map_err(Failure::Usage)?;
        Ok((Folder::under(&admin.state_dir), Some(admin)))
    }
}

impl Audit {
    pub(super) fn run(self) -> Outcome {
        match self {
            Self::Verify { location, head, from } => {
                let head = head.map(|head| input::text(&head)?.parse::<Head>().map_err(usage));
                let log =
                    verify(&location.folder()?, Known { head: head.transpose()?, first: from })?;
                say!(
                    "The chain is intact: records {} to {}.\nhead {}",
                    log.first,
                    log.head.seq,
                    log.head
                );
                if log.first > 1 && from.is_none() {
                    say!(
                        "The log says that it pruned the records before {}. No head can confirm that.",
                        log.first
                    );
                }
                if log.losses > 0 {
                    say!("It admits to missing events; see `capgate audit query --type loss`.");
                }
            }
            Self::Head { location } => {
                say!("{}", verify(&location.folder()?, Known::default())?.head)
            }
            Self::Query { location, mut query, json } => {
                if !query.exact {
                    read_filters(&mut query)?;
                }
                let query = query.checked().map_err(Failure::Usage)?;
                let (folder, admin) = location.find()?;
                let mut is_empty = true;
                let next = query.run(&folder, |record| {
                    is_empty = false;
                    say!(
                        "{}",
                        if json { ascii_only(&record.to_string()) } else { in_words(&record) }
                    );
                })?;
                match next {
                    Some(after) => {
                        note(format_args!("There are more; go on with --after {after}."))
                    }
                    None if is_empty => {
                        note("No record matches.");
                        if let Some(why) =
                            admin.and_then(|it| query.recording_off(it.audits_allowed))
                        {
                            note(why);
                        }
                        if let Some(id) = &query.token {
                            input::warn_of_stray_characters(id);
                        }
                    }
                    None => {}
                }
            }
        }
        Ok(())
    }
}

/// Replaces `-` and `@FILE` with the text that they stand for.
fn read_filters(query: &mut Query) -> Outcome {
    let filters = [&query.token, &query.subject, &query.task];
    if filters.iter().filter(|filter| filter.as_deref() == Some("-")).count() > 1 {
        return Err(usage("only one filter can be read from standard input"));
    }
    if let Some(path) = filters.into_iter().flatten().find(|text| input::names_token_file(text)) {
        return Err(input::missing_at_sign(path));
    }
    query.token = query.token.as_deref().map(input::text).transpose()?;
    query.subject = query.subject.as_deref().map(read_name).transpose()?;
    query.task = query.task.as_deref().map(read_name).transpose()?;
    Ok(())
}

/// A subject or a task may start with `@`, so it names a file only if that file exists.
fn read_name(argument: &str) -> Result<String, Failure> {
    let is_file = argument.strip_prefix('@').is_some_and(|path| Path::new(path).exists());
    if !is_file && argument != "-" {
        return Ok(argument.to_owned());
    }
    let text = input::text(argument)?;
    if text.is_empty() {
        return Err(usage(format!("there is no text in {}", printable(argument))));
    }
    Ok(text)
}

fn in_words(record: &Value) -> String {
    let word = |(name, value): (&String, &Value)| match (name.as_str(), value) {
        ("v" | "hash" | "prev_hash", _) => None,
        ("seq", _) => Some(value.to_string()),
        ("time" | "type" | "outcome", Value::String(text)) => Some(text.clone()),
        (_, Value::String(text)) if !text.is_empty() && !text.contains([' ', '"']) => {
            Some(format!("{name}={text}"))
        }
        _ => Some(format!("{name}={value}")),
    };
    let words: Vec<_> = record.as_object().into_iter().flatten().filter_map(word).collect();
    printable(&words.join(" "))
}
