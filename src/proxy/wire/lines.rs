//! The headers that capgate adds to a request, kept as text.

use http::{HeaderMap, HeaderName, HeaderValue};

#[derive(Default)]
pub struct HeaderLines(pub(super) Vec<u8>);

impl HeaderLines {
    #[inline]
    pub fn add(&mut self, name: &'static str, value: &HeaderValue) {
        self.0.extend_from_slice(name.as_bytes());
        self.0.extend_from_slice(b": ");
        self.0.extend_from_slice(value.as_bytes());
        self.0.extend_from_slice(b"\r\n");
    }

    /// `text` is whole header lines, each with its line end.
    pub fn add_text(&mut self, text: &[u8]) {
        self.0.extend_from_slice(text);
    }

    /// For appending whole header lines.
    pub fn text_mut(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }

    #[inline(never)]
    pub fn append_to(&self, headers: &mut HeaderMap) {
        let header = |line: &[u8]| {
            let (name, value) = line.split_at(memchr::memchr(b':', line)?);
            Some((HeaderName::from_bytes(name).ok()?, value[1..].trim_ascii().try_into().ok()?))
        };
        for (name, value) in self.0.split(|&byte| byte == b'\n').filter_map(header) {
            headers.append(name, value);
        }
    }
}
