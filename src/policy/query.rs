//! Query strings, read as generously as any server might.

use percent_encoding::percent_decode_str;

/// Every value that some server could take for the parameter `name`.
pub(super) fn values<'q>(query: &'q str, name: &'q str) -> impl Iterator<Item = String> + 'q {
    let pairs = query.split('&').filter(|pair| !pair.is_empty());
    // Older parsers also split at a semicolon.
    let pairs = pairs.flat_map(|pair| std::iter::once(pair).chain(pair.split(';').skip(1)));
    pairs.filter_map(move |pair| {
        let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
        reads_as(&decode(key), name).then(|| decode(value))
    })
}

/// Whether the query has `name` in the spelling that every server reads.
pub(super) fn states(query: &str, name: &str) -> bool {
    query.split('&').any(|pair| pair.split_once('=').is_some_and(|(key, _)| decode(key) == name))
}

/// PHP and Rack take `name[]` and `[name]` for `name`, PHP turns dots and spaces into
/// underscores, and ASP.NET ignores case.
fn reads_as(key: &str, name: &str) -> bool {
    fn folded(text: &str) -> impl Iterator<Item = char> {
        let base = text.trim_start_matches([' ', '[']).split(['[', ']', '\0']).next();
        let chars = base.unwrap_or_default().chars().flat_map(crate::support::json::fold_case);
        chars.map(|c| if matches!(c, '.' | ' ') { '_' } else { c })
    }
    folded(key).eq(folded(name))
}

fn decode(text: &str) -> String {
    percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned()
}
