//! Keeps the docs' tables of settings in step with what the code reads.

use std::collections::BTreeSet;

use serde::de::DeserializeOwned;

use super::{File, LimitsTable};
use crate::proxy::Limits;

pub const PAGE: &str = include_str!("../../docs/configuration.md");

/// The keys that `T` accepts in the table that `header` opens, read from serde's error message.
fn keys_of<T: DeserializeOwned>(header: &str) -> BTreeSet<String> {
    let error = toml::from_str::<T>(&format!("{header}\nnot_a_key = 0")).err().unwrap();
    assert!(error.message().starts_with("unknown field"), "{header}: {error}");
    error.message().split('`').skip(3).step_by(2).map(str::to_owned).collect()
}

/// The keys and the second cell of each row, in the tables whose first column is `Key`.
fn rows(section: &str) -> impl Iterator<Item = (&str, &str)> {
    let tables = section.trim().split("\n\n").filter(|block| block.starts_with("| Key |"));
    tables.flat_map(|table| table.lines().skip(2)).flat_map(|row| {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        let keys = cells[1].split('`').skip(1).step_by(2);
        keys.map(move |key| (key.split(' ').next().unwrap(), cells[2]))
    })
}

/// The last cell of the key's row, as plain text, with its default. `table` is a heading's words.
pub fn described(page: &str, table: &str, key: &str) -> Option<String> {
    let is_it = |section: &&str| {
        section.lines().next().is_some_and(|title| title.trim_matches(['`', '[', ']']) == table)
    };
    let section = page.split("\n## ").find(is_it)?;
    let blocks = section.split("\n\n").filter(|block| block.starts_with("| Key |"));
    let cells = |row: &str| {
        Vec::from_iter(row.trim_matches('|').split('|').map(|cell| cell.trim().to_owned()))
    };
    blocks.into_iter().find_map(|block| {
        let heading = cells(block.lines().next()?);
        let names_key = |row: &Vec<String>| {
            row[0].split('`').skip(1).step_by(2).any(|it| it.split(' ').next() == Some(key))
        };
        let row = block.lines().skip(2).map(cells).find(names_key)?;
        let default = heading
            .iter()
            .position(|it| it == "Default")
            .map(|at| &row[at])
            .filter(|it| !it.is_empty());
        let text = format!(
            "{}.{}",
            row.last()?.trim_end_matches('.'),
            default.map_or(String::new(), |it| format!(" Default: {it}."))
        );
        // Of a link, only the words.
        let mut parts = text.split("](");
        let first = parts.next()?.to_owned();
        Some(parts.fold(first, |mut text, part| {
            _ = text.rfind('[').map(|at| text.remove(at));
            text + part.split_once(')').map_or(part, |it| it.1)
        }))
    })
}

/// Each section of `page` is named for its table, except the first.
pub fn assert_complete<T: DeserializeOwned>(page: &str) {
    let sections = page.split("\n## ").skip(1).map(|section| section.split_once('\n').unwrap());
    let (tables, top): (Vec<_>, Vec<_>) = sections.partition(|(title, _)| title.starts_with("`["));
    let named = |section| rows(section).map(|(key, _)| key.to_owned()).collect::<BTreeSet<_>>();
    let mut at_top: BTreeSet<_> = top.iter().flat_map(|(_, section)| named(section)).collect();
    for (title, section) in tables {
        assert_eq!(named(section), keys_of::<T>(title.trim_matches('`')), "{title}");
        at_top.insert(title.trim_matches(['`', '[', ']']).to_owned());
    }
    assert_eq!(at_top, keys_of::<T>(""));
}

#[test]
fn the_reference_has_every_key_and_no_other() {
    assert_complete::<File>(PAGE);
    for header in ["[issuer.grants]", "[[issuer.delegations]]"] {
        for key in keys_of::<File>(&format!("[[issuer]]\n{header}")) {
            assert!(PAGE.split(['`', ' ', ',']).any(|word| word == key), "{header} {key}");
        }
    }
}

#[test]
fn the_stated_limits_are_the_defaults() {
    let section = PAGE.split("\n## ").find(|section| section.starts_with("`[limits]`")).unwrap();
    let stated = rows(section).filter_map(|(key, default)| {
        Some(format!("{key} = {}\n", default.strip_prefix('`')?.split('`').next()?))
    });
    let stated: String = stated.collect();
    assert!(stated.lines().count() > 10);
    assert_eq!(toml::from_str::<LimitsTable>(&stated).unwrap().limits(None), Limits::default());
}
