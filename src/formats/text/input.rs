//! A text file as UTF-8, however it is encoded, with as much look-ahead as a row needs.

use std::borrow::Cow;
use std::io::Read;

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::formats::compression::{Stream, peek};
use crate::formats::format::{BATCH_BYTES, ReadError};

/// No row is longer. It bounds the memory that an unclosed quote can take.
const LONGEST_ROW: usize = 64 << 20;

pub struct Input {
    stream: Stream,
    /// What has been read and not yet taken.
    text: Vec<u8>,
    /// The line on which `text` starts.
    line: u64,
    has_ended: bool,
}

/// Some text, and what follows it.
#[derive(Clone, Copy)]
pub struct Ahead<'a> {
    pub text: &'a [u8],
    /// Whether the file ends with it.
    pub is_last: bool,
    /// Whether it is as long as a row may be.
    pub is_full: bool,
}

impl Ahead<'_> {
    pub fn whole(text: &[u8]) -> Ahead<'_> {
        Ahead {
            text,
            is_last: true,
            is_full: false,
        }
    }

    /// The length of the first line with its end, if that is in sight.
    pub fn line_len(self) -> Option<usize> {
        memchr::memchr(b'\n', self.text)
            .map(|end| end + 1)
            .or(self.is_last.then_some(self.text.len()))
    }
}

impl Input {
    pub fn new(stream: Stream) -> Result<Self, ReadError> {
        let (head, stream) = peek(stream, 4)?;
        let encoding = match head[..] {
            [0xff, 0xfe, 0, 0] | [0, 0, ..] | [_, 0, 0, 0] => {
                return Err("it is UTF-32, or not text. Save it as UTF-8".into());
            }
            [b'P', b'K', 3, 4] => {
                return Err("it is a zip archive or a spreadsheet, not text".into());
            }
            [_, 0, ..] => Some(UTF_16LE),
            [0, _, ..] => Some(UTF_16BE),
            _ => None,
        };
        let decoded = DecodeReaderBytesBuilder::new()
            .encoding(encoding)
            .utf8_passthru(true)
            .strip_bom(true)
            .build(stream);
        let mut input = Self {
            stream: Box::new(decoded),
            text: Vec::new(),
            line: 1,
            has_ended: false,
        };
        input.read_more(0).map(|()| input)
    }

    /// From the byte `start` of what has not been taken.
    pub fn ahead(&self, start: usize) -> Ahead<'_> {
        Ahead {
            text: &self.text[start..],
            is_last: self.has_ended,
            is_full: self.text.len() - start > LONGEST_ROW,
        }
    }

    /// Reads on, for a row that begins at `start` and has not ended.
    pub fn read_more(&mut self, start: usize) -> Result<(), ReadError> {
        if self.ahead(start).is_full || self.has_ended {
            let fault = format!(
                "the row is longer than {} MB, which is the limit",
                LONGEST_ROW >> 20
            );
            return Err(self.fault(start, fault));
        }
        let seen = self.text.len() - start;
        let wanted = seen.max(BATCH_BYTES).min(LONGEST_ROW + 1 - seen);
        self.text.reserve_exact(wanted);
        let read = self
            .stream
            .by_ref()
            .take(wanted as u64)
            .read_to_end(&mut self.text);
        self.has_ended =
            read.map_err(|error| format!("it is cut short or damaged: {error}"))? < wanted;
        Ok(())
    }

    /// What `find` finds from `start` on, with as much more text as it needs. It must not ask for more at the end.
    pub fn find<T>(
        &mut self,
        start: usize,
        mut find: impl FnMut(Ahead) -> Result<Option<T>, String>,
    ) -> Result<T, ReadError> {
        loop {
            match find(self.ahead(start)).map_err(|fault| self.fault(start, fault))? {
                Some(found) => return Ok(found),
                None => self.read_more(start)?,
            }
        }
    }

    /// The first `len` bytes, and the line on which they start.
    pub fn take(&mut self, len: usize) -> (Vec<u8>, u64) {
        let rest = self.text.split_off(len);
        let line = self.line;
        self.line += lines_in(&self.text);
        (std::mem::replace(&mut self.text, rest), line)
    }

    /// An error about the row that begins at `start`.
    pub fn fault(&self, start: usize, fault: String) -> ReadError {
        format!(
            "line {}: {fault}",
            self.line + lines_in(&self.text[..start])
        )
        .into()
    }
}

pub fn lines_in(text: &[u8]) -> u64 {
    memchr::memchr_iter(b'\n', text).count() as u64
}

/// What is said of a file that has been read as [`decoded`] does where it is not UTF-8.
pub const CODE_PAGE_DOUBT: &str =
    "is not UTF-8, so it was read as Windows-1252. If its letters look wrong, save it as UTF-8";

/// The text of a row. It is owned only if it is not UTF-8, and `may_be_western`, and looks like Windows-1252.
pub fn decoded(row: &[u8], may_be_western: bool) -> Result<Cow<'_, str>, String> {
    if let Ok(text) = str::from_utf8(row) {
        return Ok(text.into());
    }
    // Other alphabets have long runs of such bytes, and damaged UTF-8 still has some sound letters.
    let is_western = !row
        .windows(4)
        .any(|run| run.iter().all(|byte| !byte.is_ascii()))
        && row.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
        && !row
            .iter()
            .any(|byte| [0x81, 0x8d, 0x8f, 0x90, 0x9d].contains(byte));
    match may_be_western && is_western {
        true => Ok(WINDOWS_1252.decode_without_bom_handling(row).0),
        false => Err(
            "its text is not UTF-8, and a code page cannot be guessed. Save the file as UTF-8"
                .into(),
        ),
    }
}
