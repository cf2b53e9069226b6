//! Filters the lists in a stream of server-sent events, one event at a time.

use anyhow::{bail, ensure};

use super::list::{LARGEST_LIST, ListFilter, may_hold_list};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// Events are written afresh, so that no client can split the stream otherwise than we did.
pub struct EventFilter {
    lists: ListFilter,
    /// The stream answers a request for a list, so all of it must be readable.
    is_strict: bool,
    line: Vec<u8>,
    is_after_return: bool,
    /// The event's lines so far, except for its data.
    fields: Vec<u8>,
    /// Each line of it ends with a line feed.
    data: Vec<u8>,
}

impl EventFilter {
    pub fn new(lists: ListFilter, is_strict: bool) -> Self {
        Self {
            lists,
            is_strict,
            line: Vec::new(),
            is_after_return: false,
            fields: Vec::new(),
            data: Vec::new(),
        }
    }

    /// Appends the events that `bytes` completes to `out`.
    pub fn feed(&mut self, mut bytes: &[u8], out: &mut Vec<u8>) -> anyhow::Result<()> {
        while !bytes.is_empty() {
            if std::mem::take(&mut self.is_after_return) {
                bytes = bytes.strip_prefix(b"\n").unwrap_or(bytes);
            }
            let end = memchr::memchr2(b'\r', b'\n', bytes).unwrap_or(bytes.len());
            let (text, rest) = bytes.split_at(end);
            self.line.extend_from_slice(text);
            let held = self.line.len() + self.fields.len() + self.data.len();
            ensure!(held <= LARGEST_LIST, "an event is larger than {LARGEST_LIST} bytes");
            let Some((line_end, rest)) = rest.split_first() else { break };
            self.is_after_return = *line_end == b'\r';
            let line = std::mem::take(&mut self.line);
            self.take_line(line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&line), out)?;
            bytes = rest;
        }
        Ok(())
    }

    /// Some servers end the stream without ending its last event.
    pub fn finish(&mut self, out: &mut Vec<u8>) -> anyhow::Result<()> {
        self.is_after_return = false;
        let is_within_event =
            [&self.line, &self.fields, &self.data].iter().any(|it| !it.is_empty());
        if is_within_event { self.feed(b"\n\n", out) } else { Ok(()) }
    }

    fn take_line(&mut self, line: &[u8], out: &mut Vec<u8>) -> anyhow::Result<()> {
        let (name, value) = line.split_at(memchr::memchr(b':', line).unwrap_or(line.len()));
        let value = value.strip_prefix(b": ").or_else(|| value.strip_prefix(b":")).unwrap_or(value);
        let (kept, text) = match name {
            b"" if line.is_empty() => return self.end_event(out),
            // A comment keeps the connection alive, so it does not wait.
            b"" => (out, line),
            b"event" if value == b"endpoint" => {
                bail!("it uses the HTTP+SSE transport of 2024-11-05")
            }
            b"data" => (&mut self.data, value),
            b"event" | b"id" | b"retry" => (&mut self.fields, line),
            _ if self.is_strict && may_hold_list(line) => bail!("it is not an event stream"),
            _ => return Ok(()),
        };
        kept.extend_from_slice(text);
        kept.push(b'\n');
        Ok(())
    }

    fn end_event(&mut self, out: &mut Vec<u8>) -> anyhow::Result<()> {
        let data = std::mem::take(&mut self.data);
        let filtered = match self.lists.apply(&data) {
            Err(why) if may_hold_list(&data) || self.is_strict && !data.trim_ascii().is_empty() => {
                return Err(why);
            }
            filtered => filtered.ok().flatten(),
        };
        out.append(&mut self.fields);
        let lines = filtered.as_deref().or(data.strip_suffix(b"\n"));
        for line in lines.into_iter().flat_map(|lines| lines.split(|byte| *byte == b'\n')) {
            out.extend([b"data: ", line, b"\n"].concat());
        }
        out.push(b'\n');
        Ok(())
    }
}
