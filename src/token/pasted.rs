//! Tokens as people paste them: wrapped, quoted, or with the header that they came in.
//!
//! This is for commands and the admin port. The token of a request is always read as it was sent.

use percent_encoding::percent_decode_str;

use super::{Claims, Format, LONGEST_TOKEN, Unproven, decode, fragment};

/// Leaves room for line breaks and quotation marks around the longest token.
const LONGEST_PASTE: usize = 4 * LONGEST_TOKEN;

/// The longest header or variable name that is taken for one.
const LONGEST_NAME: usize = 40;

/// Words that stand before a token in a header, a `curl` command or a shell script.
const LEADING_WORDS: [&str; 7] = ["bearer", "agentid", "dpop", "token", "-h", "--header", "export"];

/// What a text that somebody supplied turns out to be.
pub enum Pasted {
    Token(Box<Token>),
    /// Part of a token, or a token among other text. It must not be stored or shown.
    Damaged(Unproven),
    /// Nothing like a token, so it may be an id or a subject.
    Other,
}

/// A token that decodes. Its signature has not been checked.
pub struct Token {
    /// As a client would send it.
    pub text: String,
    pub format: &'static Format,
    pub claims: Claims,
}

pub fn read(pasted: &str) -> Pasted {
    if pasted.len() > LONGEST_PASTE {
        return Pasted::Damaged(Unproven::Malformed("the token is longer than 64 KiB"));
    }
    let text = token_text(pasted);
    match decode(&text) {
        Ok((format, claims)) => Pasted::Token(Box::new(Token { text, format, claims })),
        Err(why) if fragment::is_in(&words(pasted).concat()) => Pasted::Damaged(why),
        Err(_) => Pasted::Other,
    }
}

/// Whether free text, such as a reason, has a token or a part of one in it.
pub fn may_hold_token(text: &str) -> bool {
    !matches!(read(text), Pasted::Other)
}

/// The token without what mail, chat, editors and shells put in and around it. Only characters
/// that no format uses are removed from inside it, so a token that is already bare stays the same.
pub fn token_text(pasted: &str) -> String {
    let mut text = String::new();
    for word in words(pasted) {
        if !text.is_empty() {
            text.push_str(&word);
            continue;
        }
        let word = without_name(&word);
        if !LEADING_WORDS.iter().any(|leading| word.eq_ignore_ascii_case(leading)) {
            text.push_str(word);
        }
    }
    // A final dot ends a sentence, unless it is all that is left of a JWT's signature.
    match text.strip_suffix('.') {
        Some(rest) if decode(&text).is_err() => rest.trim_end_matches(is_punctuation).to_owned(),
        _ => text,
    }
}

/// What a text may stand for if it is an opaque token, the most literal first. Such a token can hold
/// any character, so only its issuer can say which is right.
pub fn opaque_readings(pasted: &str) -> Vec<String> {
    let literal = pasted.trim_matches(|c: char| c.is_whitespace() || is_invisible(c));
    let is_leading = |word: &&str| {
        word.ends_with(':') || LEADING_WORDS.iter().any(|it| word.eq_ignore_ascii_case(it))
    };
    let words = literal.split_whitespace().map(|word| word.trim_matches(is_quotation_mark));
    let unwrapped: Vec<_> = words.skip_while(is_leading).collect();
    let mut readings = vec![literal.to_owned(), unwrapped.join(" "), token_text(pasted)];
    readings.dedup();
    readings
}

/// Characters that show as nothing, and that editors and web pages add to long words.
pub fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{180e}' | '\u{feff}')
        || matches!(c, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
}

pub fn is_quotation_mark(c: char) -> bool {
    matches!(c, '"' | '\'' | '`' | '«' | '»' | '‹' | '›' | '「' | '」' | '\u{2018}'..='\u{201f}')
}

/// The pieces between white space, with escapes undone and the punctuation at their ends removed.
fn words(pasted: &str) -> Vec<String> {
    let text = percent_decode_str(pasted).decode_utf8_lossy();
    let text = text.replace(is_invisible, "");
    let text = text.replace("\\r", " ").replace("\\n", " ").replace("\\/", "/");
    let words = text.split_whitespace().map(|word| word.trim_matches(is_punctuation));
    words.filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

fn is_punctuation(c: char) -> bool {
    is_quotation_mark(c) || "<>()[]{}|*\\,;".contains(c)
}

/// What follows `Name:` or `NAME=`, or the whole word if it starts with neither.
fn without_name(word: &str) -> &str {
    let Some((name, value)) = word.split_once([':', '=']) else { return word };
    let name = name.trim_end_matches(is_quotation_mark);
    // An `=` may also be base64's padding, in a JWT or at the end of an opaque token.
    let is_padding = word[name.len()..].starts_with('=')
        && (value.starts_with(['=', '.']) || value.is_empty() && name.contains(char::is_lowercase));
    let is_name = !is_padding
        && (1..=LONGEST_NAME).contains(&name.len())
        && name.bytes().all(super::jws::is_base64url)
        && name != "hntoken";
    if is_name { value.trim_start_matches(is_punctuation) } else { word }
}
