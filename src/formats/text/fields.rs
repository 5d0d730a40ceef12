//! The rows and fields of delimited text.
//!
//! A general reader neither says where a row ends without copying it, nor tells a quote mark in plain text from quoting.

use std::borrow::Cow;

use memchr::{memchr, memchr_iter, memchr2, memchr3};

use super::input::Ahead;

#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: u8,
    /// If not, quote marks are always text.
    pub quotes: bool,
    /// The fields of a row, or 0 if that is not known yet.
    pub width: usize,
}

/// How a row ends, if its quote marks are taken for quoting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// After so many bytes.
    After(usize),
    NotInSight,
    /// A quote mark is not quoting as a program writes it. Taken for that, it would swallow rows or be lost.
    StrayQuote,
}

impl Dialect {
    pub fn ending(
        self,
        ahead @ Ahead {
            text,
            is_last,
            is_full,
        }: Ahead,
    ) -> Ending {
        let mut at = 0;
        let mut spans_lines = false;
        let end = loop {
            let Some(next) = memchr3(
                if self.quotes { b'"' } else { b'\n' },
                b'\n',
                b'\r',
                &text[at..],
            ) else {
                break is_last.then_some(text.len());
            };
            at += next + 1;
            if text[at - 1] != b'"' {
                break Some(at);
            } else if at > 1 && text[at - 2] != self.delimiter {
                continue;
            }
            let Some(len) =
                quoted_len(&text[at..]).filter(|len| is_last || at + len + 1 < text.len())
            else {
                return if is_last || is_full {
                    Ending::StrayQuote
                } else {
                    Ending::NotInSight
                };
            };
            let has_lines = memchr2(b'\n', b'\r', &text[at..at + len]).is_some();
            (at, spans_lines) = (at + len + 1, spans_lines || has_lines);
            let is_sound = text
                .get(at)
                .is_none_or(|next| [self.delimiter, b'\n', b'\r'].contains(next));
            if !is_sound && (has_lines || self.delimiter == b'\t') {
                return Ending::StrayQuote;
            }
        };
        match end {
            Some(end) if spans_lines && self.has_whole_lines(&ahead.text[..end]) => {
                Ending::StrayQuote
            }
            Some(end) => Ending::After(end),
            None => Ending::NotInSight,
        }
    }

    /// Whether each line of some text has the tabs of a whole row.
    fn has_whole_lines(self, text: &[u8]) -> bool {
        let mut lines = text
            .split(|byte| b"\r\n".contains(byte))
            .filter(|line| !line.is_empty());
        self.delimiter == b'\t'
            && self.width > 1
            && lines.all(|line| memchr_iter(b'\t', line).count() + 1 == self.width)
    }

    /// The length of the first row with its line end. `None` if that is not in sight.
    pub fn row_len(self, ahead: Ahead) -> Result<Option<usize>, String> {
        match self.ending(ahead) {
            Ending::After(len) => Ok(Some(len)),
            Ending::NotInSight => Ok(None),
            // Most programs write tab-separated text without quoting.
            Ending::StrayQuote if self.delimiter == b'\t' => Self { quotes: false, ..self }.row_len(ahead),
            Ending::StrayQuote if ahead.is_full => {
                Err("the row is longer than 64 MB, which is the limit, or a quote that opens in it is never closed"
                    .into())
            }
            Ending::StrayQuote => Err("a quote that opens in this row is never closed at the end of a field".into()),
        }
    }

    /// Of a row that [`Self::row_len`] has measured.
    pub fn fields(self, row: &str) -> impl Iterator<Item = Cow<'_, str>> {
        let is_plain = || {
            self.delimiter == b'\t'
                && self.ending(Ahead::whole(row.as_bytes())) == Ending::StrayQuote
        };
        let quotes = self.quotes && !is_plain();
        let mut rest = Some(row.strip_suffix(['\n', '\r']).unwrap_or(row));
        std::iter::from_fn(move || {
            let text = rest?;
            let inner = text.strip_prefix('"').filter(|_| quotes);
            let quoted = inner.and_then(|inner| Some(&inner[..quoted_len(inner.as_bytes())?]));
            let start = quoted.map_or(0, |quoted| quoted.len() + 2);
            let end = memchr(self.delimiter, &text.as_bytes()[start..]).map(|len| start + len);
            let plain = &text[start..end.unwrap_or(text.len())];
            rest = end.map(|end| &text[end + 1..]);
            Some(match quoted {
                None => plain.into(),
                Some(quoted) if plain.is_empty() && !quoted.contains('"') => quoted.into(),
                Some(quoted) => (quoted.replace("\"\"", "\"") + plain).into(),
            })
        })
    }

    /// Spreadsheets write empty rows as delimiters alone. `""` alone is a row with a missing value.
    pub fn is_blank(self, row: &str) -> bool {
        row.bytes()
            .all(|byte| byte.is_ascii_whitespace() || byte == self.delimiter || byte == b'"')
            && row.trim_end_matches(['\n', '\r']) != "\"\""
            && self.fields(row).all(|field| field.trim_ascii().is_empty())
    }
}

/// The bytes before the quote mark that closes a quote. Two in a row stand for one.
fn quoted_len(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr(b'"', &text[at..])?;
        if text.get(at + 1) != Some(&b'"') {
            return Some(at);
        }
        at += 2;
    }
}
