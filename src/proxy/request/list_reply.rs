//! The body of a reply that may hold an MCP list: decompressed, and filtered.

use std::io::Write;

use anyhow::{Context, bail, ensure};
use flate2::write::{MultiGzDecoder, ZlibDecoder};
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, TRANSFER_ENCODING};

use crate::policy::mcp::{EventFilter, LARGEST_LIST, ListFilter, may_hold_list};

/// Deflate expands by at most about a thousand, so a piece of this size stays within a few MiB.
const PIECE: usize = 4 << 10;

pub struct ListReply {
    decoder: Decoder,
    form: Form,
}

enum Decoder {
    Identity,
    Gzip(MultiGzDecoder<Vec<u8>>),
    Deflate(ZlibDecoder<Vec<u8>>),
}

enum Form {
    Json { lists: ListFilter, whole: Vec<u8>, is_strict: bool },
    Events(EventFilter),
}

impl ListReply {
    /// `is_list` if it says that it is the list that was asked for. Otherwise the reply only may turn out to hold one.
    pub fn new(headers: &HeaderMap, lists: ListFilter, is_list: bool) -> anyhow::Result<Self> {
        let in_lower_case = |name| {
            let values: Vec<_> = headers
                .get_all(name)
                .iter()
                .map(|it| String::from_utf8_lossy(it.as_bytes()))
                .collect();
            values.join(",").to_lowercase()
        };
        ensure!(
            !headers.contains_key(TRANSFER_ENCODING),
            "it has a transfer coding besides chunked"
        );
        let decoder = match in_lower_case(CONTENT_ENCODING).trim() {
            "" | "identity" => Decoder::Identity,
            "gzip" | "x-gzip" => Decoder::Gzip(MultiGzDecoder::new(Vec::new())),
            "deflate" => Decoder::Deflate(ZlibDecoder::new(Vec::new())),
            _ => bail!(
                "it is compressed with neither gzip nor deflate, although identity was asked for"
            ),
        };
        let form = match in_lower_case(CONTENT_TYPE).split(';').next().map(str::trim) {
            Some("text/event-stream") => Form::Events(EventFilter::new(lists, is_list)),
            _ => Form::Json { lists, whole: Vec::new(), is_strict: is_list },
        };
        Ok(Self { decoder, form })
    }

    pub fn is_event_stream(&self) -> bool {
        matches!(self.form, Form::Events(_))
    }

    /// Appends to `out` what may be passed on, now that `data` has arrived.
    pub fn feed(&mut self, data: &[u8], out: &mut Vec<u8>) -> anyhow::Result<()> {
        for piece in data.chunks(PIECE) {
            let plain = self.decoder.decode(piece).context("it cannot be decompressed")?;
            match &mut self.form {
                Form::Json { whole, .. } => {
                    whole.extend(plain);
                    ensure!(whole.len() <= LARGEST_LIST, "it is larger than {LARGEST_LIST} bytes");
                }
                Form::Events(events) => {
                    events.feed(&plain, out)?;
                    ensure!(out.len() <= 2 * LARGEST_LIST, "it is compressed too tightly");
                }
            }
        }
        Ok(())
    }

    pub fn finish(&mut self, out: &mut Vec<u8>) -> anyhow::Result<()> {
        if let Decoder::Gzip(decoder) = &mut self.decoder {
            decoder.try_finish().context("it is cut short")?;
        }
        match &mut self.form {
            Form::Json { whole, .. } if whole.is_empty() => {}
            Form::Json { lists, whole, is_strict } => match lists.apply(whole) {
                Err(why) if *is_strict || may_hold_list(whole) => return Err(why),
                filtered => *out = filtered.ok().flatten().unwrap_or_else(|| std::mem::take(whole)),
            },
            Form::Events(events) => events.finish(out)?,
        }
        Ok(())
    }
}

impl Decoder {
    fn decode(&mut self, piece: &[u8]) -> std::io::Result<Vec<u8>> {
        let write =
            |decoder: &mut dyn Write| decoder.write_all(piece).and_then(|()| decoder.flush());
        match self {
            Self::Identity => Ok(piece.to_vec()),
            Self::Gzip(decoder) => write(decoder).map(|()| std::mem::take(decoder.get_mut())),
            Self::Deflate(decoder) => write(decoder).map(|()| std::mem::take(decoder.get_mut())),
        }
    }
}
