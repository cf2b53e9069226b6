//! Keeps the docs' tables of settings in step with what the code reads.

use std::collections::BTreeSet;

use serde::de::DeserializeOwned;

use super::{File, Limits, LimitsTable};

const PAGE: &str = include_str!("../../docs/configuration.md");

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
    assert_eq!(
        LimitsTable::deserialize(toml::Deserializer::parse(&stated).unwrap()).unwrap(),
        Limits::default()
    );
}
