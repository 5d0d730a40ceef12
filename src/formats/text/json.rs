//! JSON files: a row on each line, or one array of rows. A row is an object, or else an array that is its vector.

use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::input::{Ahead, Input};
use super::syntax::{Rows, Syntax};
use super::types::{Value, unquoted};
use crate::formats::VECTOR_COLUMN;
use crate::formats::format::ReadError;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Json {
    Lines,
    Array { is_closed: bool },
}

/// Takes an object's entries in their order, and leaves them as text.
struct Entries;

impl<'a> Visitor<'a> for Entries {
    type Value = Vec<(&'a RawValue, &'a RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

/// The keys, with their quotes, and the values of a row. A vector has no key.
fn entries(row: &str) -> serde_json::Result<Vec<(Option<&str>, &str)>> {
    if row.starts_with('[') || row == "null" {
        return Ok(vec![(None, serde_json::from_str::<&RawValue>(row)?.get())]);
    }
    let mut parser = serde_json::Deserializer::from_str(row);
    let entries = parser.deserialize_map(Entries)?;
    parser.end().map(|()| {
        entries
            .into_iter()
            .map(|(key, value)| (Some(key.get()), value.get()))
            .collect()
    })
}

/// Python writes `NaN` and `Infinity`, which JSON does not have.
fn without_python_words(line: &str) -> String {
    let mut quoted = false;
    let mut escaped = false;
    let is_quote = |letter: char| {
        let found = letter == '"' && !escaped;
        escaped = letter == '\\' && !escaped;
        found
    };
    let mend = |part: &str| {
        quoted = !quoted;
        if quoted {
            part.replace("NaN", "null").replace("Infinity", "1e999")
        } else {
            part.to_owned()
        }
    };
    line.split_inclusive(is_quote).map(mend).collect()
}

/// The place of the comma or the bracket that ends the element of an array with which `text` starts.
fn element_end(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    let mut depth = 0_usize;
    loop {
        let is_mark = |&byte: &u8| {
            matches!(byte, b'"' | b'[' | b']' | b'{' | b'}') || (byte == b',' && depth == 0)
        };
        at += text[at..].iter().position(is_mark)?;
        match text[at] {
            b'"' => loop {
                at += 1 + memchr::memchr2(b'"', b'\\', text.get(at + 1..)?)?;
                if text[at] == b'"' {
                    break;
                }
                at += 1;
            },
            b'[' | b'{' => depth += 1,
            b',' | b']' if depth == 0 => return Some(at),
            _ => depth = depth.saturating_sub(1),
        }
        at += 1;
    }
}

/// Whether text that starts with `[` is one array of rows. If not, each line is a vector.
fn is_array_of_rows(text: &[u8]) -> bool {
    let inner = text[1..].trim_ascii_start();
    let (line, rest) = text.split_at(memchr::memchr(b'\n', text).unwrap_or(text.len()));
    let holds_rows =
        matches!(inner.first(), Some(b'{' | b'[' | b']') | None) || inner.starts_with(b"null");
    holds_rows
        && (rest.trim_ascii().is_empty() || serde_json::from_slice::<&RawValue>(line).is_err())
}

impl Syntax for Json {
    fn open(input: &mut Input) -> Result<Self, ReadError> {
        let all = input.ahead(0).text.len();
        let text = input.ahead(0).text.trim_ascii_start();
        if !text.starts_with(b"[") || !is_array_of_rows(text) {
            return Ok(Self::Lines);
        }
        input.take(all - text.len() + 1);
        Ok(Self::Array { is_closed: false })
    }

    fn row_len(&mut self, ahead: Ahead) -> Result<Option<usize>, String> {
        match self {
            Self::Lines => Ok(ahead.line_len()),
            Self::Array { is_closed: true } if ahead.text.trim_ascii().is_empty() => {
                Ok(Some(ahead.text.len()))
            }
            Self::Array { is_closed: true } => {
                Err("something follows the array that the file starts with".into())
            }
            Self::Array { is_closed } => {
                let Some(end) = element_end(ahead.text) else {
                    return if ahead.is_last {
                        self.end().map(|()| None)
                    } else {
                        Ok(None)
                    };
                };
                *is_closed = ahead.text[end] == b']';
                Ok(Some(end + 1))
            }
        }
    }

    fn end(&self) -> Result<(), String> {
        match self {
            Self::Array { is_closed: false } => {
                Err("the file ends within its array. It is cut short".into())
            }
            _ => Ok(()),
        }
    }

    fn parse(&self, row: &str, rows: &mut impl Rows) -> Result<bool, String> {
        let row = if *self == Self::Lines {
            row
        } else {
            row.strip_suffix([',', ']']).unwrap_or(row)
        };
        // Files that were put end to end each keep their byte-order mark.
        let row = row.trim_start_matches('\u{feff}').trim_ascii();
        let mended = std::cell::OnceCell::new();
        if row.is_empty() {
            return Ok(false);
        }
        let entries =
            entries(row).or_else(|_| entries(mended.get_or_init(|| without_python_words(row))));
        let entries = entries.map_err(|error| {
            let error = error.to_string().replace("line 1 ", "");
            match self {
                Self::Array { .. } => format!("this element of the array is not an object or a vector ({error})"),
                Self::Lines => format!(
                    "the line is not one JSON object ({error}). A file has a whole object on each line, or is one \
                     array of them, as pandas writes with to_json(orient='records')"
                ),
            }
        })?;
        for (position, (key, value)) in entries
            .into_iter()
            .enumerate()
            .filter(|(_, entry)| *entry != (None, "null"))
        {
            let name = key.map_or(VECTOR_COLUMN.into(), unquoted);
            rows.value(
                position,
                &name,
                if value == "null" {
                    Value::Null
                } else {
                    Value::Json(value)
                },
            )?;
        }
        Ok(true)
    }
}
