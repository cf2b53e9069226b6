//! Imports run only down the layers that `src/lib.rs` lists, and form no circle.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// A module's path from the crate's root.
type Module = Vec<String>;

/// Each file's module, and the paths that it names.
type Imports = BTreeMap<Module, Vec<Import>>;

struct Import {
    path: Module,
    /// The name that a `use` gives it, under which other modules can import it in turn.
    name: Option<String>,
}

/// Every `// ` line in `lib.rs` starts a layer, so a stray comment there would change the count.
const LAYERS: usize = 7;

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
        if name == "tests" {
            continue;
        }
        if path.is_dir() {
            read_imports(&path, &child, imports);
        } else if path.extension().is_some_and(|it| it == "rs") {
            let own = if name == "mod" { module.clone() } else { child };
            let text = fs::read_to_string(&path).unwrap();
            imports.insert(own.clone(), paths_in(&text, &own));
        }
    }
}

/// Every path that starts with `crate`, `super` or `self`, or follows `use` and starts with a child
/// module, made absolute.
fn paths_in(text: &str, module: &Module) -> Vec<Import> {
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let code: Vec<_> = code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let mut spaced = code.join(" ").replace("::", " :: ");
    for mark in "{},;()<>&[]!.=|*".chars() {
        spaced = spaced.replace(mark, &format!(" {mark} "));
    }
    let words: Vec<_> = spaced.split_whitespace().collect();
    let mut paths = Vec::new();
    let mut rest = words.as_slice();
    while let [first, second, after @ ..] = rest {
        let is_child = || words.windows(2).any(|it| it == ["mod", *second]);
        let is_ours = |word| matches!(word, "crate" | "super" | "self");
        if *first == "use" && after.first() == Some(&"::") && (is_ours(second) || is_child()) {
            rest = read_tree(&rest[1..], module.clone(), true, &mut paths);
        } else if is_ours(first) && *second == "::" {
            rest = read_tree(rest, module.clone(), false, &mut paths);
        } else {
            rest = &rest[1..];
        }
    }
    paths
}

/// Reads one path, which may branch in braces, and returns the words after it.
fn read_tree<'a>(
    mut words: &'a [&'a str],
    mut path: Module,
    is_use: bool,
    paths: &mut Vec<Import>,
) -> &'a [&'a str] {
    loop {
        match words[0] {
            "{" => {
                while words[0] != "}" && words[1] != "}" {
                    words = read_tree(&words[1..], path.clone(), is_use, paths);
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
            let name = if words[1] == "as" { Some(words[2].into()) } else { path.last().cloned() };
            paths.push(Import { name: name.filter(|_| is_use), path });
            return &words[1..];
        }
        words = &words[2..];
    }
}

/// Follows re-exports, so that each path leads to the module that defines what it names.
fn resolve(path: &[String], imports: &Imports) -> Module {
    let Some(depth) = (1..path.len()).rfind(|&depth| imports.contains_key(&path[..depth])) else {
        return path.to_vec();
    };
    let (module, inside) = path.split_at(depth);
    let is_module = imports.contains_key(path);
    match imports[module].iter().find(|it| !is_module && it.name.as_ref() == inside.first()) {
        Some(source) => resolve(&[&source.path, &inside[1..]].concat(), imports),
        None => path.to_vec(),
    }
}

fn upward(imports: &Imports, layers: &BTreeMap<String, usize>) -> Vec<String> {
    let mut found = Vec::new();
    for (from, paths) in imports {
        // `lib.rs` and `main.rs` stand above every layer.
        let Some(own) = layers.get(&from[0]) else { continue };
        let paths = paths.iter().map(|import| &import.path);
        for to in paths.filter(|to| layers.get(&to[0]).is_none_or(|layer| layer < own)) {
            found.push(format!("{} imports {}", from.join("::"), to.join("::")));
        }
    }
    found
}

/// The folders and files that reach themselves through their siblings.
fn in_circles(imports: &Imports) -> Vec<String> {
    let mut resolved = Vec::new();
    for (from, paths) in imports {
        for Import { path, .. } in paths {
            resolved.extend([(from, path.clone()), (from, resolve(path, imports))]);
        }
    }
    let mut edges: BTreeMap<&[String], BTreeSet<&[String]>> = BTreeMap::new();
    for (from, to) in &resolved {
        if let Some(depth) = from.iter().zip(to).position(|(a, b)| a != b) {
            edges.entry(&from[..=depth]).or_default().insert(&to[..=depth]);
        }
    }
    let reaches_itself = |start: &[String]| {
        let mut reached = BTreeSet::new();
        let mut next = vec![start];
        while let Some(module) = next.pop() {
            next.extend(edges.get(module).into_iter().flatten().filter(|it| reached.insert(**it)));
        }
        reached.contains(start)
    };
    let in_circles = edges.keys().filter(|module| reaches_itself(module));
    in_circles.map(|module| module.join("::")).collect()
}

#[test]
fn imports_run_downward_and_form_no_circle() {
    let mut imports = Imports::new();
    read_imports(&source(), &Module::new(), &mut imports);
    let layers = layers(&fs::read_to_string(source().join("lib.rs")).unwrap());
    assert_eq!(layers.values().max(), Some(&LAYERS));
    assert_eq!(layers.values().collect::<BTreeSet<_>>().len(), LAYERS);
    // A re-export with `*` could not be followed.
    assert!(imports.values().flatten().all(|it| it.name.as_deref() != Some("*")));
    assert!(layers["cli"] < layers["proxy"] && layers["proxy"] < layers["support"]);
    assert_eq!(upward(&imports, &layers), [""; 0]);
    assert_eq!(in_circles(&imports), [""; 0]);
}

fn imports_of(files: &[(&str, &str)]) -> Imports {
    let read = |(file, text): &(&str, &str)| {
        let module = file.split('/').filter(|name| *name != "mod").map(str::to_owned).collect();
        let paths = paths_in(text, &module);
        (module, paths)
    };
    files.iter().map(read).collect()
}

#[test]
fn an_upward_import_and_a_circle_are_found() {
    let imports = [
        ("top/a/mod", "use crate::{low::Thing as Other, top::b::{self, One}};"),
        ("top/a/inner", ""),
        ("top/b", "fn f() { super::a::inner::g(); }"),
        ("low/mod", "// crate::top::Comment\nuse crate::top::Real;"),
    ];
    let imports = imports_of(&imports);
    let layers = layers("// Top\nmod top;\n// Low\nmod low;");
    assert_eq!(upward(&imports, &layers), ["low imports top::Real"]);
    assert_eq!(in_circles(&imports), ["low", "top", "top::a", "top::b"]);
}

#[test]
fn a_circle_through_a_re_export_is_found() {
    for re_export in [
        "pub use self::a::Proxy;",
        "mod a; pub use a::{Other, Proxy};",
        "use self::a::inner::Shared as Proxy;",
    ] {
        let imports = imports_of(&[
            ("top/mod", re_export),
            ("top/a/mod", "pub use self::inner::Proxy;"),
            ("top/a/inner", "use crate::top::b::inner::Socket;"),
            ("top/b/inner", "use crate::top::Proxy;"),
        ]);
        assert_eq!(in_circles(&imports), ["top::a", "top::b"], "{re_export}");
    }
}
