//! Scans heads as they are read, for two things that hyper does not report: the case of header
//! names, and whether there was both a `Content-Length` and a `Transfer-Encoding`.

use super::HeaderCase;
use super::name::Name;

/// No more of a line is needed than its name.
const LONGEST_START: usize = 256;

#[derive(Default)]
pub struct ScannedHead {
    pub header_case: HeaderCase,
    /// hyper lets `Transfer-Encoding` win and hides that there were both. That is safe for us, but
    /// a proxy in front of us may have chosen the other way.
    pub is_framed_twice: bool,
}

#[derive(Default)]
pub struct Scan {
    /// The start of the line that the last read ended in.
    partial: Vec<u8>,
    within: Option<Message>,
    states_length: bool,
    states_coding: bool,
    /// Whole heads that have not been asked about. More than one if the client pipelines.
    waiting: usize,
    /// What follows is a body, or not HTTP/1.
    pub is_off: bool,
    header_case: HeaderCase,
}

#[derive(Clone, Copy, PartialEq)]
enum Message {
    Request,
    InterimReply,
    Reply,
}

impl Scan {
    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !self.is_off && !bytes.is_empty() {
            let end = memchr::memchr(b'\n', bytes);
            match end {
                Some(end) if self.partial.is_empty() => self.note(&bytes[..end]),
                _ => self.note_in_pieces(&bytes[..end.unwrap_or(bytes.len())], end.is_some()),
            }
            bytes = end.map_or(&[], |end| &bytes[end + 1..]);
        }
    }

    #[cold]
    fn note_in_pieces(&mut self, piece: &[u8], ends_line: bool) {
        self.partial.extend(piece.iter().take(LONGEST_START - self.partial.len()));
        if ends_line {
            let line = std::mem::take(&mut self.partial);
            self.note(&line);
        }
    }

    fn note(&mut self, line: &[u8]) {
        match (self.within, line) {
            (None, b"" | b"\r") => {}
            (None, [b'H', b'T', b'T', b'P', b'/', _, _, _, _, status @ ..]) => {
                let is_interim = status.starts_with(b"1") && !status.starts_with(b"101");
                self.within = Some(if is_interim { Message::InterimReply } else { Message::Reply });
            }
            (None, _) => self.within = Some(Message::Request),
            (Some(Message::InterimReply), b"" | b"\r") => self.within = None,
            (Some(Message::InterimReply), _) => {}
            (Some(message), b"" | b"\r") => {
                self.is_off = message == Message::Reply || self.states_length || self.states_coding;
                self.within = None;
                self.waiting += 1;
            }
            (Some(_), _) => self.note_header(line),
        }
    }

    fn note_header(&mut self, line: &[u8]) {
        let Some(Name { text, differs_from_title_case }) = Name::starting(line) else { return };
        let is = |usual: &[u8]| {
            text == usual || differs_from_title_case && text.eq_ignore_ascii_case(usual)
        };
        self.states_length |= is(b"Content-Length");
        self.states_coding |= is(b"Transfer-Encoding");
        if differs_from_title_case {
            self.header_case.note(text.trim_ascii_end());
        }
    }

    /// The scan of the head that hyper has just parsed. It is empty if that head arrived in the
    /// same read as the previous body.
    pub fn take(&mut self) -> ScannedHead {
        if self.waiting == 0 {
            *self = Self { is_off: true, ..Self::default() };
            return ScannedHead::default();
        }
        self.waiting -= 1;
        if self.waiting > 0 || self.within.is_some() {
            return ScannedHead { header_case: self.header_case.clone(), is_framed_twice: false };
        }
        let is_framed_twice =
            std::mem::take(&mut self.states_length) & std::mem::take(&mut self.states_coding);
        ScannedHead { header_case: std::mem::take(&mut self.header_case), is_framed_twice }
    }

    /// The last message is over, so the next byte read starts a head.
    pub fn resume(&mut self) {
        self.is_off &= self.waiting > 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOTH: &str = "CONTENT-Length: 4\r\nTransfer-Encoding: chunked\r\n";

    fn scanned(text: &str, size: usize) -> Scan {
        let mut scan = Scan::default();
        for piece in text.as_bytes().chunks(size) {
            scan.feed(piece);
        }
        scan
    }

    #[test]
    fn double_framing_is_laid_to_its_own_request_however_the_bytes_arrive() {
        for (text, expected) in [
            (format!("\r\nPUT / HTTP/1.1\r\n{BOTH}\r\n"), [true, false]),
            ("PUT / HTTP/1.1\nContent-Length:4\ntransfer-encoding:x\n\n".into(), [true, false]),
            (format!("GET / HTTP/1.1\r\n\r\nPUT / HTTP/1.1\r\n{BOTH}\r\n"), [false, true]),
            (format!("PUT / HTTP/1.1\r\nX-{BOTH}\r\nPUT / HTTP/1.1\r\n{BOTH}\r\n"), [false, false]),
        ] {
            for size in 1..=text.len() {
                let mut scan = scanned(&text, size);
                assert_eq!(
                    [(); 2].map(|()| scan.take().is_framed_twice),
                    expected,
                    "{text:?} by {size}"
                );
            }
        }
    }

    #[test]
    fn the_final_heads_names_get_their_case_back_and_nothing_else_changes() {
        let text = "HTTP/1.1 103 x\r\nlink: a\r\n\r\nHTTP/1.1 200 OK\r\nETag : a\r\nx-a: 1\r\nGONE: 1\r\nX-a: 2\r\n\r\nvia: b\r\n";
        for size in 1..=text.len() {
            let mut head = *b"HTTP/1.1 200 Etag:\r\nX-A: Etag: \r\nX-A: 2\r\nEtag: a\r\nEtags: a\r\nLink: a\r\nVia: b\r\n";
            scanned(text, size).take().header_case.restore(&mut head);
            assert_eq!(&head, b"HTTP/1.1 200 Etag:\r\nx-a: Etag: \r\nX-a: 2\r\nETag: a\r\nEtags: a\r\nLink: a\r\nVia: b\r\n");
        }
    }
}
