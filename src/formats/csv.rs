//! The rows of a CSV file. Its delimiter is found from its first lines.

use std::io::{Read, Take};

use csv::{ByteRecord, Reader, ReaderBuilder};

use super::format::ReadError;
use super::records::{Records, TextFormat};
use super::text::{LONGEST_ROW, Stream, as_utf8, peek};
use super::types::Value;
use crate::engine::columns::looks_like_vector;

pub const CSV: TextFormat =
    TextFormat { extensions: &["csv", "tsv", "tab"], name: "csv", open: |text| Ok(Box::new(CsvRecords::open(text)?)) };

const DELIMITERS: [u8; 4] = *b",;\t|";
/// A row put after the file's last. The parser ends an unclosed quote silently, and swallows this with it.
const LAST_ROW: &[u8] = b"\n\0\n";

struct CsvRecords {
    reader: Reader<Take<Stream>>,
    record: ByteRecord,
    names: Vec<String>,
    /// Whether `record` is a row that has not been handed out.
    pending: bool,
    ended: bool,
}

fn reader<R: Read>(source: R, delimiter: u8) -> Reader<R> {
    ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .buffer_capacity(1 << 16)
        .from_reader(source)
}

/// Spreadsheets write empty rows as delimiters alone. `""` alone is a row with a missing value.
fn is_blank(record: &ByteRecord) -> bool {
    record.iter().all(|field| field.trim_ascii().is_empty()) && (record.len() > 1 || !record.as_slice().is_empty())
}

/// The delimiter that splits the first line, and the lines after it alike.
fn find_delimiter(head: &[u8]) -> Result<u8, ReadError> {
    let judge = |delimiter: u8| {
        let mut reader = reader(head, delimiter);
        let rows = reader.byte_records().flatten().filter(|record| !is_blank(record));
        let widths: Vec<usize> = rows.take(20).map(|record| record.len()).collect();
        // The last line may be cut short.
        let whole = &widths[..widths.len().saturating_sub(1).max(widths.len().min(2))];
        let width = widths.first().copied().unwrap_or(0);
        (width > 1 && whole.iter().all(|&other| other == width), width)
    };
    let mut judged = DELIMITERS.map(|delimiter| (judge(delimiter), delimiter));
    judged.sort_by_key(|&(verdict, _)| std::cmp::Reverse(verdict));
    match judged {
        [(best @ (true, _), first), (next, second), ..] if best == next => Err(format!(
            "both {:?} and {:?} could be its delimiter. Name one with CREATE EXTERNAL TABLE ... OPTIONS ('format.delimiter' ...)",
            char::from(first),
            char::from(second)
        )
        .into()),
        [(_, delimiter), ..] => Ok(delimiter),
    }
}

impl CsvRecords {
    fn open(stream: Stream) -> Result<Self, ReadError> {
        let (head, stream) = peek(stream, 1 << 18)?;
        // Excel's first line `sep=;` names the delimiter.
        let named =
            if let [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', ..] = head[..] { Some(delimiter) } else { None };
        let stream: Stream = Box::new(stream.chain(LAST_ROW));
        let reader = reader(stream.take(LONGEST_ROW), named.map_or_else(|| find_delimiter(&head), Ok)?);
        let mut file = Self { reader, record: ByteRecord::new(), names: Vec::new(), pending: false, ended: false };
        if (named.is_some() && !file.advance()?) || !file.advance()? {
            return Ok(file);
        }
        let first = file.record.iter().map(|name| as_utf8(name).map(str::trim)).collect::<Result<Vec<_>, _>>()?;
        let is_decimal = |text: &str| text.contains('.') && text.parse::<f64>().is_ok();
        file.pending =
            first.iter().any(|text| looks_like_vector(text) == Some(true)) || first.iter().all(|text| is_decimal(text));
        for (number, name) in (1..).zip(first) {
            let name = if file.pending || name.is_empty() { format!("column_{number}") } else { name.to_owned() };
            if file.names.contains(&name) {
                return Err(format!("two columns are called \"{name}\" in line {}. Rename one", file.line()).into());
            }
            file.names.push(name);
        }
        Ok(file)
    }

    /// Reads the next row that is not blank, if there is one.
    fn advance(&mut self) -> Result<bool, ReadError> {
        while !self.ended {
            self.reader.get_mut().set_limit(LONGEST_ROW);
            let found = self.reader.read_byte_record(&mut self.record)?;
            if !found || self.reader.get_ref().limit() == 0 || self.record.as_slice().ends_with(LAST_ROW) {
                return Err("a quote that opens in this row is never closed".into());
            }
            self.ended = self.record.as_slice() == b"\0"
                && self.record.len() == 1
                && !self.reader.read_byte_record(&mut ByteRecord::new())?;
            if !self.ended && !is_blank(&self.record) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Records for CsvRecords {
    fn names(&self) -> &[String] {
        &self.names
    }

    fn line(&self) -> u64 {
        self.record.position().map_or(1, csv::Position::line)
    }

    fn next(&mut self, each: &mut dyn FnMut(&str, Value) -> Result<(), ReadError>) -> Result<Option<usize>, ReadError> {
        if !std::mem::take(&mut self.pending) && !self.advance()? {
            return Ok(None);
        }
        let (found, expected) = (self.record.len(), self.names.len());
        if found != expected {
            return Err(format!(
                "the row has {found} fields, but the file's first row has {expected}. \
                 Put quotes around values that hold the delimiter, and remove any title or note around the table"
            )
            .into());
        }
        for (name, field) in self.names.iter().zip(&self.record).filter(|(_, field)| !field.is_empty()) {
            each(name, Value::Bare(as_utf8(field)?))?;
        }
        Ok(Some(self.record.as_slice().len()))
    }
}
