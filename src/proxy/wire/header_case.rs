//! Remembers the header names of a message that are not in Title-Case, since hyper writes every
//! name that way.

use std::ops::Range;

/// Names past this get Title-Case, as does one of more than 255 bytes.
const MOST_BYTES: usize = 16 << 10;
const USUAL_BYTES: usize = 256;

/// Each name, after a byte with its length.
#[derive(Clone, Default)]
pub struct HeaderCase(Vec<u8>);

impl HeaderCase {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn note(&mut self, name: &[u8]) {
        if let Ok(length) = u8::try_from(name.len())
            && self.0.len() < MOST_BYTES
        {
            if self.0.is_empty() {
                self.0.reserve(USUAL_BYTES);
            }
            self.0.push(length);
            self.0.extend_from_slice(name);
        }
    }

    /// Changes nothing but the case of letters.
    #[inline(never)]
    pub fn restore(&self, mut head: &mut [u8]) {
        // Names mostly come in the order noted, so the search goes on from the last one found.
        let mut from = 0;
        while let Some(end) = memchr::memchr(b'\n', head) {
            head = &mut head[end + 1..];
            let starts_line = |name: &[u8]| {
                head.get(name.len()) == Some(&b':') && head[..name.len()].eq_ignore_ascii_case(name)
            };
            let mut names = self.names(from..self.0.len()).chain(self.names(0..from));
            if let Some((name, next)) = names.find(|(name, _)| starts_line(name)) {
                head[..name.len()].copy_from_slice(name);
                from = next;
            }
        }
    }

    /// Each with the position of the next.
    fn names(
        &self,
        Range { mut start, end }: Range<usize>,
    ) -> impl Iterator<Item = (&[u8], usize)> {
        std::iter::from_fn(move || {
            let (&length, rest) = self.0.get(start..end)?.split_first()?;
            start += 1 + usize::from(length);
            Some((rest.get(..length.into())?, start))
        })
    }
}
