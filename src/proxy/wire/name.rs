//! The name in a header line, read eight bytes at a time.

pub struct Name<'a> {
    pub text: &'a [u8],
    /// Whether it may be other than Title-Case. `_` and `^` pass for capitals.
    pub differs_from_title_case: bool,
}

/// Each byte of a word has its flag in its top bit.
const FLAGS: u64 = each(0x80);

impl<'a> Name<'a> {
    /// `None` if the line has no colon.
    #[inline]
    pub fn starting(line: &'a [u8]) -> Option<Self> {
        let mut at = 0;
        let mut differences = 0;
        let mut after_dash = 0x80;
        loop {
            let word = first_word(line.get(at..)?);
            let colons = flag(word, b':');
            let dashes = flag(word, b'-');
            // In ASCII, bit 6 marks a letter and bit 5 a small one.
            let letters = word << 1;
            let small = word << 2;
            let starts = after_dash | dashes << 8;
            let before_colon = colons.wrapping_sub(1) & !colons;
            differences |= letters & !(small ^ starts) & before_colon & FLAGS;
            if colons != 0 {
                let text = &line[..at + colons.trailing_zeros() as usize / 8];
                return Some(Self { text, differs_from_title_case: differences != 0 });
            }
            at += 8;
            after_dash = dashes >> 56;
        }
    }
}

/// The first byte is the lowest.
fn first_word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// Flags the bytes of `word` that are `byte`.
fn flag(word: u64, byte: u8) -> u64 {
    let difference = word ^ each(byte);
    !(((difference & !FLAGS) + !FLAGS) | difference) & FLAGS
}

const fn each(byte: u8) -> u64 {
    u64::from_le_bytes([byte; 8])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_name_is_flagged_exactly_if_title_case_would_change_it() {
        let words = ["A", "Zz", "Length", "Authorization", "B3", "3b", "", "a", "ZZ", "B3X", "z.A"];
        let names = prop::collection::vec(prop::sample::select(words.to_vec()), 1..5);
        let values = prop::collection::vec(any::<u8>(), 0..12);
        crate::support::seeded::check(4000, (names, values), |(words, value)| {
            let differs_from_title_case = words.iter().any(|word| {
                let (first, rest) = word.split_at(word.len().min(1));
                first != first.to_uppercase() || rest != rest.to_lowercase()
            });
            let text = words.join("-").into_bytes();
            assert!(Name::starting(&text).is_none());
            let line = [&text[..], b":", &value].concat();
            let name = Name::starting(&line).unwrap();
            assert_eq!(
                (name.text, name.differs_from_title_case),
                (&text[..], differs_from_title_case)
            );
        });
    }
}
