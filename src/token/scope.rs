//! A scope that a request needs.

use std::ops::Range;

/// Remembers which parts came from the request. Those are literal: no format may find a
/// separator in them, except for the colons of a tail.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Needed {
    text: String,
    from_request: Vec<Range<usize>>,
    /// Where a final value from the request starts, if it may have several segments.
    tail: Option<usize>,
}

impl Needed {
    pub fn push_configured(&mut self, text: &str) {
        self.text.push_str(text);
    }

    pub fn push_from_request(&mut self, text: &str) {
        self.from_request.push(self.text.len()..self.text.len() + text.len());
        self.text.push_str(text);
    }

    /// Nothing may be pushed after this.
    pub fn push_tail(&mut self, text: &str) {
        self.tail = Some(self.text.len());
        self.text.push_str(text);
    }

    /// The same scope with its tail as one literal segment, if it has a tail.
    pub fn with_tail_whole(&self) -> Option<Self> {
        let start = self.tail?;
        let mut whole = Self { tail: None, ..self.clone() };
        whole.from_request.push(start..self.text.len());
        Some(whole)
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The positions of `separator`, outside the parts that came from the request.
    pub fn separators(&self, separator: u8) -> impl DoubleEndedIterator<Item = usize> {
        let positions = self
            .text
            .bytes()
            .enumerate()
            .filter_map(move |(at, byte)| (byte == separator).then_some(at));
        let literal_from = self.tail.filter(|_| separator != b':').unwrap_or(usize::MAX);
        positions.filter(move |at| {
            *at < literal_from && !self.from_request.iter().any(|range| range.contains(at))
        })
    }

    /// The parts between the configured colons.
    pub fn segments(&self) -> impl Iterator<Item = &str> {
        let mut start = 0;
        let ends = self.separators(b':').chain([self.text.len()]);
        ends.map(move |end| &self.text[std::mem::replace(&mut start, end + 1)..end])
    }

    /// Whether the request put in a colon, which a comparison of whole texts would take for a
    /// configured one: `{a}:{b}` must not turn `x:y` and `z` into `x` and `y:z`.
    pub fn adds_a_segment(&self) -> bool {
        self.from_request.iter().any(|range| self.text[range.clone()].contains(':'))
    }
}

pub fn covers_exactly(granted: &str, needed: &Needed) -> bool {
    granted == needed.text && !needed.adds_a_segment()
}

#[cfg(test)]
impl Needed {
    /// `"a:<b>"`: the text between angle brackets comes from the request.
    pub fn sketch(text: &str) -> Self {
        let mut needed = Self::default();
        for (index, part) in text.split(['<', '>']).enumerate() {
            if index % 2 == 0 {
                needed.push_configured(part);
            } else {
                needed.push_from_request(part);
            }
        }
        needed
    }
}
