//! The shapes of the paths that were seen, with ids folded into parameters. Its size is bounded.

use std::collections::BTreeMap;

const MOST_NODES: usize = 20_000;
const DEEPEST: usize = 12;

/// How many names can follow a segment before they are taken for ids.
const MOST_AFTER_A_PLURAL: usize = 8;
const MOST_NAMES: usize = 200;

#[derive(Default)]
pub struct Paths {
    root: Node,
    nodes: usize,
}

#[derive(Default)]
struct Node {
    /// By name in lower case, since routes that differ only in case would clash.
    named: BTreeMap<String, (String, Node)>,
    parameter: Option<Box<Node>>,
    /// It has had too many names, so every name now counts as an id.
    is_folded: bool,
    is_an_end: bool,
}

/// Whatever is not a plain word counts as one too, so a caller's text never becomes a route's syntax.
fn is_id(segment: &str) -> bool {
    let is_plain = segment.bytes().all(|it| it.is_ascii_alphanumeric() || b"._-".contains(&it));
    let digits = segment.bytes().filter(u8::is_ascii_digit).count();
    let is_hex = segment.bytes().all(|it| it.is_ascii_hexdigit() || it == b'-');
    let has_letter = segment.bytes().any(|it| it.is_ascii_alphabetic());
    let is_version = segment.starts_with('v') && segment.len() <= 9 && digits <= 2;
    !is_plain
        || segment.ends_with('.')
        || !has_letter
        || !is_version
            && (digits >= 4
                || is_hex && digits > 0 && segment.len() >= 7
                || digits >= 2 && segment.len() >= 16)
}

/// `None` for a path that no route can match.
fn segments(path: &str) -> Option<Vec<&str>> {
    let rest = path.strip_prefix('/')?;
    let segments = Vec::from_iter(rest.split_terminator('/'));
    let is_usable =
        segments.len() <= DEEPEST && segments.iter().all(|it| !["", ".", ".."].contains(it));
    is_usable.then_some(segments)
}

impl Paths {
    /// Half of the room is kept for callers with a valid token, so that a scanner cannot take it all.
    pub fn add(&mut self, path: &str, has_token: bool) {
        let share = if has_token { 1 } else { 2 };
        let Some(segments) = segments(path) else { return };
        let (mut node, mut before) = (&mut self.root, None);
        for segment in segments {
            let key = segment.to_ascii_lowercase();
            let is_new_name = !node.is_folded && !is_id(segment) && !node.named.contains_key(&key);
            let most = if before.is_some_and(|it: &str| it.ends_with('s')) {
                MOST_AFTER_A_PLURAL
            } else {
                MOST_NAMES
            };
            // Scanners try many first segments, and those are no ids.
            if is_new_name && before.is_none() && node.named.len() >= MOST_NAMES / share {
                return;
            }
            if is_new_name && node.named.len() >= most {
                node.fold();
            }
            let is_parameter = node.is_folded || is_id(segment);
            if if is_parameter { node.parameter.is_none() } else { is_new_name } {
                if self.nodes >= MOST_NODES / share {
                    return;
                }
                self.nodes += 1;
            }
            node = if is_parameter {
                node.parameter.get_or_insert_default()
            } else {
                &mut node
                    .named
                    .entry(key)
                    .or_insert_with(|| (segment.to_owned(), Node::default()))
                    .1
            };
            before = Some(if is_parameter { "" } else { segment });
        }
        node.is_an_end = true;
    }

    /// The route's path for this one, without a final slash. `None` if there was no room for it.
    pub fn shape_of(&self, path: &str) -> Option<String> {
        let (mut node, mut shape, mut count) = (&self.root, String::new(), 0);
        for segment in segments(path)? {
            if node.is_folded || is_id(segment) {
                count += 1;
                shape += &if count == 1 { "/{id}".into() } else { format!("/{{id{count}}}") };
                node = node.parameter.as_deref()?;
            } else {
                let (name, next) = node.named.get(&segment.to_ascii_lowercase())?;
                shape += &format!("/{name}");
                node = next;
            }
        }
        node.is_an_end.then_some(shape)
    }
}

impl Node {
    fn fold(&mut self) {
        self.is_folded = true;
        for (_, child) in std::mem::take(&mut self.named).into_values() {
            self.parameter.get_or_insert_default().absorb(child);
        }
    }

    fn absorb(&mut self, other: Self) {
        self.is_an_end |= other.is_an_end;
        for (key, (name, child)) in other.named {
            self.named.entry(key).or_insert_with(|| (name, Self::default())).1.absorb(child);
        }
        if let Some(child) = other.parameter {
            self.parameter.get_or_insert_default().absorb(*child);
        }
        if self.is_folded || other.is_folded {
            self.fold();
        }
    }
}
