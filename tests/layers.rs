//! Imports run only down the layers that `src/lib.rs` lists, and no folders form a circle.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// A module's path from the crate's root.
type Module = Vec<String>;

/// Each file's module, and the paths that it names.
type Imports = BTreeMap<Module, Vec<Module>>;

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// Each top-level module with the number of its layer, counted from the top.
fn layers(lib: &str) -> BTreeMap<String, usize> {
    let mut layers = BTreeMap::new();
    let mut layer = 0;
    for line in lib.lines() {
        if line.starts_with("// ") {
            layer += 1;
        } else if let Some(name) = line.trim_start_matches("pub ").strip_prefix("mod ") {
            layers.insert(name.trim_end_matches(';').to_owned(), layer);
        }
    }
    layers
}

/// Unit tests may reach anywhere, for example to build a policy from a configuration's text.
fn read_imports(folder: &Path, module: &Module, imports: &mut Imports) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        let child = [module.as_slice(), &[name.to_owned()]].concat();
        if path.is_dir() {
            read_imports(&path, &child, imports);
        } else if path.extension().is_some_and(|it| it == "rs") && name != "tests" {
            let own = if name == "mod" { module.clone() } else { child };
            let text = fs::read_to_string(&path).unwrap();
            imports.insert(own.clone(), paths_in(&text, &own));
        }
    }
}

/// Every path that starts with `crate`, `super` or `self`, made absolute.
fn paths_in(text: &str, module: &Module) -> Vec<Module> {
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let code: Vec<_> = code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let mut spaced = code.join(" ").replace("::", " :: ");
    for mark in "{},;()<>&[]!.=|*".chars() {
        spaced = spaced.replace(mark, &format!(" {mark} "));
    }
    let words: Vec<_> = spaced.split_whitespace().collect();
    let mut paths = Vec::new();
    let mut rest = words.as_slice();
    while let Some(start) =
        rest.windows(2).position(|it| matches!(it, ["crate" | "super" | "self", "::"]))
    {
        rest = read_tree(&rest[start..], module.clone(), &mut paths);
    }
    paths
}

/// Reads one path, which may branch in braces, and returns the words after it.
fn read_tree<'a>(
    mut words: &'a [&'a str],
    mut path: Module,
    paths: &mut Vec<Module>,
) -> &'a [&'a str] {
    loop {
        match words[0] {
            "{" => {
                while words[0] != "}" && words[1] != "}" {
                    words = read_tree(&words[1..], path.clone(), paths);
                    if words[0] == "as" {
                        words = &words[2..];
                    }
                }
                return &words[if words[0] == "}" { 1 } else { 2 }..];
            }
            "crate" => path.clear(),
            "super" => _ = path.pop(),
            "self" => {}
            name => path.push(name.to_owned()),
        }
        if words[1] != "::" {
            paths.push(path);
            return &words[1..];
        }
        words = &words[2..];
    }
}

fn upward(imports: &Imports, layers: &BTreeMap<String, usize>) -> Vec<String> {
    let mut found = Vec::new();
    for (from, paths) in imports {
        // `lib.rs` and `main.rs` stand above every layer.
        let Some(own) = layers.get(&from[0]) else { continue };
        for to in paths.iter().filter(|to| layers.get(&to[0]).is_none_or(|layer| layer < own)) {
            found.push(format!("{} imports {}", from.join("::"), to.join("::")));
        }
    }
    found
}

/// The folders and top-level modules that reach themselves through their siblings.
fn in_circles(imports: &Imports) -> Vec<String> {
    let mut edges: BTreeMap<&[String], BTreeSet<&[String]>> = BTreeMap::new();
    for (from, paths) in imports {
        for to in paths {
            if let Some(depth) = from.iter().zip(to).position(|(a, b)| a != b) {
                edges.entry(&from[..=depth]).or_default().insert(&to[..=depth]);
            }
        }
    }
    let is_folder = |module: &[String]| {
        module.len() == 1
            || imports.keys().any(|it| it.len() > module.len() && it.starts_with(module))
    };
    let reaches_itself = |start: &[String]| {
        let mut reached = BTreeSet::new();
        let mut next = vec![start];
        while let Some(module) = next.pop() {
            next.extend(edges.get(module).into_iter().flatten().filter(|it| reached.insert(**it)));
        }
        reached.contains(start)
    };
    let in_circles = edges.keys().filter(|module| is_folder(module) && reaches_itself(module));
    in_circles.map(|module| module.join("::")).collect()
}

#[test]
fn imports_run_downward_and_no_folders_form_a_circle() {
    let mut imports = Imports::new();
    read_imports(&source(), &Module::new(), &mut imports);
    let layers = layers(&fs::read_to_string(source().join("lib.rs")).unwrap());
    assert!(layers["cli"] < layers["proxy"] && layers["proxy"] < layers["support"]);
    assert_eq!(upward(&imports, &layers), [""; 0]);
    assert_eq!(in_circles(&imports), [""; 0]);
}

#[test]
fn an_upward_import_and_a_circle_are_found() {
    let imports = [
        ("top/a/mod", "use crate::{low::Thing as Other, top::b::{self, One}};"),
        ("top/a/inner", ""),
        ("top/b", "fn f() { super::a::inner::g(); }"),
        ("low/mod", "// crate::top::Comment\nuse crate::top::Real;"),
    ];
    let read = |(file, text): (&str, &str)| {
        let module = file.split('/').filter(|name| *name != "mod").map(str::to_owned).collect();
        let paths = paths_in(text, &module);
        (module, paths)
    };
    let imports: Imports = imports.map(read).into();
    let layers = layers("// Top\nmod top;\n// Low\nmod low;");
    assert_eq!(upward(&imports, &layers), ["low imports top::Real"]);
    assert_eq!(in_circles(&imports), ["low", "top", "top::a"]);
}
