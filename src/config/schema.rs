//! Keeps `schema.json` in step with the code, by asking the parser what it takes at each key.

use serde_json::{Map, Value, json};

use super::File;
use super::reference::{PAGE, described};

/// Writes a value at one key of a file.
type Place<'p> = &'p dyn Fn(&str) -> String;

/// The parser's complaint about this value there.
fn complaint(place: Place, value: &str) -> String {
    toml::from_str::<File>(&place(value))
        .err()
        .map(|it| it.message().to_owned())
        .unwrap_or_default()
}

fn takes_type(place: Place, value: &str) -> bool {
    !complaint(place, value).starts_with("invalid type")
}

/// What follows the first name in a complaint such as "unknown field `x`, expected `a` or `b`".
fn expected(complaint: &str, start: &str) -> Option<Vec<String>> {
    complaint
        .starts_with(start)
        .then(|| complaint.split('`').skip(3).step_by(2).map(str::to_owned).collect())
}

/// `section` is the manual's heading for this table, if it has one.
fn table(place: Place, keys: Vec<String>, section: &str) -> Value {
    let property = |key: String| {
        let own = if section == "Top level" { key.as_str() } else { "" };
        let mut schema = value_at(&|value| place(&format!("{{ {key} = {value} }}")), own);
        if let Some(text) = described(PAGE, section, &key) {
            schema["description"] = text.into();
        }
        (key, schema)
    };
    json!({"properties": Map::from_iter(keys.into_iter().map(property)), "additionalProperties": false})
}

fn value_at(place: Place, section: &str) -> Value {
    let samples = [
        ("boolean", "true"),
        ("integer", "1"),
        ("string", "'x'"),
        ("array", "[]"),
        ("object", "{}"),
    ];
    let mut types =
        Vec::from_iter(samples.iter().filter(|it| takes_type(place, it.1)).map(|it| it.0));
    if let Some(names) = expected(&complaint(place, "'x'"), "unknown variant") {
        return json!({"enum": names});
    }
    if types.len() == samples.len() {
        return json!({});
    }
    let mut schema = json!({});
    if let Some(keys) = expected(&complaint(place, "{ x = 0 }"), "unknown field") {
        schema = table(place, keys, section);
        let is_also_texts = types.contains(&"string");
        // serde also reads a table from a list of its values, which nobody writes.
        types.retain(|it| *it != "array" || is_also_texts);
    } else if types.contains(&"object") {
        schema["additionalProperties"] =
            value_at(&|value| place(&format!("{{ x = {value} }}")), "");
    }
    if types.contains(&"array") {
        schema["items"] = value_at(&|value| place(&format!("[{value}]")), section);
    }
    schema["type"] = if let [one] = types[..] { one.into() } else { types.into() };
    schema
}

#[test]
fn the_schema_is_in_step_with_the_code() {
    let whole = |table: &str| table.trim()[1..table.trim().len() - 1].to_owned();
    let mut schema = table(
        &whole,
        expected(&complaint(&whole, "{ x = 0 }"), "unknown field").unwrap(),
        "Top level",
    );
    let formats = crate::token::FORMATS.iter().map(|format| format.name).chain(["opaque"]);
    let issuer = &mut schema["properties"]["issuer"]["items"];
    issuer["properties"]["format"]["enum"] =
        std::collections::BTreeSet::from_iter(formats).into_iter().collect();
    issuer["required"] = json!(["name", "format"]);
    schema["properties"]["route"]["items"]["required"] = json!(["path"]);
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "capgate.toml".into();
    schema["type"] = "object".into();
    schema.sort_all_objects();
    let text = format!("{schema:#}\n");
    if std::env::var_os("WRITE_SCHEMA").is_some() {
        return std::fs::write(
            concat!(env!("CARGO_MANIFEST_DIR"), "/src/config/schema.json"),
            text,
        )
        .unwrap();
    }
    assert!(
        text == super::SCHEMA,
        "run `WRITE_SCHEMA=1 cargo test --lib schema`, and commit the result"
    );
}
