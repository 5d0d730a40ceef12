//! What the first rows of a CSV file show: its delimiter, its quoting, and where its table starts.

use std::borrow::Cow;

use super::fields::{Dialect, Ending};
use super::header::{Fields, holds_vector, is_evident_header, number};
use super::input::{Ahead, decoded};
use crate::engine::columns::looks_like_vector;
use crate::formats::format::ReadError;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The rows that show the delimiter and the header.
const JUDGED_ROWS: usize = 20;
/// The most lines of a title and notes above a table.
const MOST_NOTE_LINES: usize = 16;

/// The first rows that lie whole in `ahead` and are not blank. They end at the first fault.
pub fn first_rows(dialect: Dialect, mut ahead: Ahead<'_>) -> Vec<Cow<'_, str>> {
    let rows = std::iter::from_fn(move || {
        let len = dialect.row_len(ahead).ok()?.filter(|&len| len > 0)?;
        let row = ahead.text.split_off(..len)?;
        Some(decoded(row, true).unwrap_or_else(|_| String::from_utf8_lossy(row)))
    });
    rows.filter(|row| !dialect.is_blank(row))
        .take(JUDGED_ROWS)
        .collect()
}

/// Whether rows of these widths make a table. A file that was cut short has its fault in the last row.
fn are_alike(widths: &[usize]) -> bool {
    let whole = &widths[..widths.len().saturating_sub(1).max(widths.len().min(2))];
    whole.iter().all(|&width| width == widths[0])
}

/// Whether the rows have commas, and each is the decimal mark of a number.
fn has_decimal_commas(dialect: Dialect, rows: &[Cow<str>]) -> bool {
    let mut with_comma = rows
        .iter()
        .flat_map(|row| dialect.fields(row))
        .filter(|field| field.contains(','))
        .peekable();
    dialect.delimiter != b','
        && with_comma.peek().is_some()
        && with_comma.all(|field| number(&field).is_some())
}

/// The delimiter that splits the first rows alike. One that leaves vectors or numbers whole goes before one that makes more fields.
pub fn find_delimiter(ahead: Ahead) -> Result<u8, ReadError> {
    let judge = |delimiter: u8| {
        let dialect = Dialect {
            delimiter,
            quotes: true,
            width: 0,
        };
        let rows = first_rows(dialect, ahead);
        let widths: Vec<usize> = rows.iter().map(|row| dialect.fields(row).count()).collect();
        let width = widths.first().copied().unwrap_or(0);
        let is_alike = are_alike(&widths);
        let is_vector = |field: Cow<str>| {
            if width > 1 {
                holds_vector(&field)
            } else {
                looks_like_vector(&field) == Some(true)
            }
        };
        let has_vector = rows
            .first()
            .is_some_and(|row| dialect.fields(row).any(is_vector));
        let keeps_values = has_vector || (width > 1 && has_decimal_commas(dialect, &rows));
        (is_alike && keeps_values, is_alike && width > 1, width)
    };
    let mut judged = DELIMITERS.map(|delimiter| (judge(delimiter), delimiter));
    judged.sort_by_key(|&(verdict, _)| std::cmp::Reverse(verdict));
    match judged {
        [(best @ (_, true, _), first), (next, second), ..] if best == next => Err(format!(
            "both {:?} and {:?} could be its delimiter. Name one with CREATE EXTERNAL TABLE ... OPTIONS ('format.delimiter' ...)",
            char::from(first),
            char::from(second)
        )
        .into()),
        [(_, delimiter), ..] => Ok(delimiter),
    }
}

/// Whether some row in sight of a tab-separated file shows that its quote marks are text.
pub fn has_stray_quote(dialect: Dialect, mut ahead: Ahead) -> bool {
    loop {
        match dialect.ending(ahead) {
            Ending::After(len) if len > 0 => ahead.text = &ahead.text[len..],
            ending => return ending == Ending::StrayQuote,
        }
    }
}

/// The bytes before the table, if a title or notes stand there.
pub fn notes_len(all: Ahead) -> usize {
    let line_ends = memchr::memchr_iter(b'\n', all.text).map(|end| end + 1);
    for start in std::iter::once(0).chain(line_ends).take(MOST_NOTE_LINES) {
        let ahead = Ahead {
            text: &all.text[start..],
            ..all
        };
        let Ok(delimiter) = find_delimiter(ahead) else {
            continue;
        };
        let dialect = Dialect {
            delimiter,
            quotes: true,
            width: 0,
        };
        let lines = first_rows(dialect, ahead);
        let rows: Vec<Fields> = lines
            .iter()
            .map(|line| dialect.fields(line).collect())
            .collect();
        let Some((first, later)) = rows.split_first() else {
            continue;
        };
        let is_table = first.len() > 1 && are_alike(&rows.iter().map(Vec::len).collect::<Vec<_>>());
        let is_note = |line: &str| is_note(dialect, line, later.first().unwrap_or(first));
        if !is_table || is_note(&lines[0]) {
            continue;
        }
        // Whatever could be a row is never passed over.
        let above = String::from_utf8_lossy(&all.text[..start]);
        let mut notes = above.lines().filter(|line| !dialect.is_blank(line));
        let are_comments = notes.clone().all(|line| line.starts_with('#'));
        return if are_comments || (notes.all(is_note) && is_evident_header(first, later)) {
            start
        } else {
            0
        };
    }
    0
}

/// Whether a line is a note, and no part of the table that has the fields of this `row`.
fn is_note(dialect: Dialect, line: &str, row: &Fields) -> bool {
    let fields: Fields = dialect.fields(line).collect();
    // A spreadsheet fills a title's row up with empty fields.
    let is_padded = fields.iter().skip(1).all(|field| field.trim().is_empty());
    let is_spaced = |fields: &Fields| fields.iter().skip(1).any(|field| field.starts_with(' '));
    fields.len() != row.len() || is_padded || (is_spaced(&fields) && !is_spaced(row))
}
