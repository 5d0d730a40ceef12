//! The rows of a JSON Lines file: one object on each line.

use std::fmt;
use std::io::{BufRead, BufReader, Read};

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::format::ReadError;
use super::records::{Records, TextFormat};
use super::text::{LONGEST_ROW, Stream, as_utf8};
use super::types::Value;

pub const JSON_LINES: TextFormat = TextFormat {
    extensions: &["jsonl", "ndjson", "json"],
    name: "json",
    open: |text| {
        Ok(Box::new(JsonRecords { reader: BufReader::with_capacity(1 << 16, text), text: Vec::new(), line: 0 }))
    },
};

struct JsonRecords {
    reader: BufReader<Stream>,
    text: Vec<u8>,
    line: u64,
}

/// Takes an object's entries in their order, and leaves the values as text.
struct Entries;

impl<'a> Visitor<'a> for Entries {
    type Value = Vec<(String, &'a RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

fn entries(line: &str) -> serde_json::Result<Vec<(String, &RawValue)>> {
    let mut parser = serde_json::Deserializer::from_str(line);
    let entries = parser.deserialize_map(Entries)?;
    parser.end().map(|()| entries)
}

/// Python writes `NaN` and `Infinity`, which JSON does not have.
fn without_python_words(line: &str) -> String {
    let (mut quoted, mut escaped) = (false, false);
    let is_quote = |letter: char| {
        let found = letter == '"' && !escaped;
        escaped = letter == '\\' && !escaped;
        found
    };
    let mend = |part: &str| {
        quoted = !quoted;
        if quoted { part.replace("NaN", "null").replace("Infinity", "1e999") } else { part.to_owned() }
    };
    line.split_inclusive(is_quote).map(mend).collect()
}

impl Records for JsonRecords {
    fn line(&self) -> u64 {
        self.line
    }

    fn next(&mut self, each: &mut dyn FnMut(&str, Value) -> Result<(), ReadError>) -> Result<Option<usize>, ReadError> {
        self.text.clear();
        while self.text.trim_ascii().is_empty() {
            self.text.clear();
            self.line += 1;
            if self.reader.by_ref().take(LONGEST_ROW).read_until(b'\n', &mut self.text)? == 0 {
                return Ok(None);
            }
        }
        let (line, mended);
        // Files that were put end to end each keep their byte-order mark.
        line = as_utf8(&self.text)?.trim_start_matches('\u{feff}');
        let entries = match entries(line) {
            Ok(entries) => entries,
            Err(_) => {
                mended = without_python_words(line);
                entries(&mended).map_err(|error| {
                    format!(
                        "the line is not one JSON object ({}). JSON Lines has a whole object on each line, \
                         as pandas writes with to_json(orient='records', lines=True)",
                        error.to_string().replace("line 1 ", "")
                    )
                })?
            }
        };
        for (at, (name, value)) in entries.iter().enumerate() {
            if entries[..at].iter().any(|(earlier, _)| earlier == name) {
                return Err(format!("the key \"{name}\" occurs twice").into());
            }
            match value.get() {
                "null" => each(name, Value::Null)?,
                text if text.starts_with('"') => each(name, Value::Text(&serde_json::from_str::<String>(text)?))?,
                other => each(name, Value::Json(other))?,
            }
        }
        Ok(Some(line.len()))
    }
}
