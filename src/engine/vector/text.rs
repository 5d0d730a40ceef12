//! Vectors written as text: `[0.1, -2e-3]`, NumPy's `[0.1 0.2]`, PostgreSQL's `{0.1,0.2}`, and bare numbers.

use std::sync::Arc;

use arrow::array::{Array, AsArray, Float64Array, ListArray, NullBufferBuilder};
use arrow::buffer::OffsetBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field};

/// How programs write a value that is not there.
const MISSING: [&str; 9] = [
    "", "null", "none", "nan", "na", "n/a", "#n/a", "<na>", "\\n",
];

pub fn is_text(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => values.is_string(),
        other => other.is_string(),
    }
}

/// Whether the text stands for no vector, or for no value within one.
pub fn is_missing(text: &str) -> bool {
    MISSING.iter().any(|word| text.eq_ignore_ascii_case(word))
}

/// One number, which may have a decimal comma. It is `Some(None)` if it is missing, and `None` if it is no number.
pub fn number_in_text(text: &str) -> Option<Option<f64>> {
    let text = text.trim();
    if is_missing(text) {
        return Some(None);
    }
    text.parse()
        .or_else(|_| text.replacen(',', ".", 1).parse())
        .ok()
        .map(Some)
}

/// The text from the opening bracket on. Python prints `array([1, 2], dtype=float32)` and the like.
fn without_constructor(text: &str) -> &str {
    let inner = ["array(", "tensor("]
        .iter()
        .find_map(|name| text.strip_prefix(name)?.strip_suffix(')'));
    inner
        .and_then(|inner| Some(&inner[..=inner.rfind(']')?]))
        .unwrap_or(text)
}

/// Whether the text is meant as a vector, sound or not. `None` if it could be a missing one.
pub fn looks_like_vector(text: &str) -> Option<bool> {
    let text = text.trim();
    if is_missing(text) || ["[]", "{}"].contains(&text) {
        return None;
    }
    let Some(rest) = without_constructor(text).strip_prefix(['[', '{', '(']) else {
        return Some(false);
    };
    let mut words = rest
        .split(|letter: char| letter.is_whitespace() || ",;[]{}".contains(letter))
        .filter(|word| !word.is_empty());
    // "[1] A footnote" starts like a vector too.
    let closed = text.ends_with([']', '}', ')']) || text.ends_with("...");
    // Whole numbers in quotes are more likely to be labels, such as years.
    let has_labels = rest.trim_start().starts_with(['"', '\'']) && !rest.contains('.');
    Some(closed && !has_labels && words.next().is_some_and(|word| value(word).is_ok()))
}

/// Whether the text starts as several numbers without brackets do, parted by spaces, bars or commas.
pub fn looks_like_bare_vector(text: &str) -> bool {
    let words = || {
        text.trim()
            .split([' ', '\t', '\n', '\r', '|', ','])
            .filter(|word| !word.is_empty())
            .take(8)
    };
    // "1,234" and "2,5" are one number each.
    let is_one_number = text.contains(',')
        && words().count() < 4
        && words().filter(|word| word.contains('.')).count() < 2;
    words().count() > 1 && !is_one_number && words().all(|word| word.parse::<f64>().is_ok())
}

fn value(word: &str) -> Result<Option<f64>, String> {
    let as_numpy = || {
        word.strip_prefix("np.")?
            .split_once('(')?
            .1
            .strip_suffix(')')?
            .parse()
            .ok()
    };
    let in_quotes = || {
        ['"', '\''].iter().find_map(|&quote| {
            word.strip_prefix(quote)?
                .strip_suffix(quote)?
                .trim()
                .parse()
                .ok()
        })
    };
    match word.parse().ok().or_else(as_numpy).or_else(in_quotes) {
        Some(number) => Ok(Some(number)),
        None if word.is_empty() => Err("a number is missing between its commas".to_owned()),
        None if is_missing(word) => Ok(None),
        None if word.contains(['[', '{']) => {
            Err("it is a nested list. Flatten it first".to_owned())
        }
        None if word.contains(char::is_whitespace) => Err(format!(
            "'{}' is not a number. Separate all values by commas or all by spaces, and write decimals with a point",
            shortened(word)
        )),
        None => Err(format!("'{}' is not a number", shortened(word))),
    }
}

/// The start of a text, for a message.
pub fn shortened(text: &str) -> String {
    text.char_indices()
        .nth(40)
        .map_or_else(|| text.to_owned(), |(end, _)| format!("{}…", &text[..end]))
}

/// Some names for a message: the first few, and the number of the rest.
pub fn listed(mut names: impl Iterator<Item = String>) -> String {
    let first = names.by_ref().take(12).collect::<Vec<_>>().join(", ");
    match names.count() {
        0 => first,
        more => format!("{first} and {more} more"),
    }
}

/// What stands between the brackets of a vector, or between both pairs of `[[0.1, 0.2]]`.
fn between_brackets(text: &str) -> Option<&str> {
    let inner = [('[', ']'), ('{', '}'), ('(', ')')]
        .iter()
        .find_map(|&(open, close)| text.strip_prefix(open)?.strip_suffix(close))?;
    let only_row = inner
        .trim()
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'));
    Some(only_row.filter(|row| !row.contains('[')).unwrap_or(inner))
}

/// Builds a column of lists of Float64 from their text.
pub struct VectorLists {
    values: Vec<f64>,
    known_values: NullBufferBuilder,
    offsets: Vec<i32>,
    known_rows: NullBufferBuilder,
}

impl Default for VectorLists {
    fn default() -> Self {
        let [known_values, known_rows] = [0, 0].map(NullBufferBuilder::new);
        Self {
            values: Vec::new(),
            known_values,
            offsets: vec![0],
            known_rows,
        }
    }
}

impl VectorLists {
    /// Adds a vector in any spelling, or a missing one.
    pub fn push(&mut self, text: &str) -> Result<(), String> {
        let text = without_constructor(text.trim());
        if is_missing(text) {
            self.push_null();
            return Ok(());
        }
        let pushed = match between_brackets(text).or(looks_like_bare_vector(text).then_some(text)) {
            Some(numbers) => self.push_numbers(numbers),
            None => Err(format!(
                "'{}' is not a list of numbers in brackets, such as [0.1, 0.2]",
                shortened(text)
            )),
        };
        pushed.map_err(|fault| {
            if !text.contains("...") || looks_like_vector(text) != Some(true) {
                return fault;
            }
            "it was cut short with '...' when it was printed, as NumPy does with long arrays, so values are lost. \
             Save the vectors again, with .tolist() or as Parquet"
                .to_owned()
        })
    }

    /// Adds a vector of these numbers. They are parted by commas if there are any, else by bars, and else by spaces.
    pub fn push_numbers(&mut self, text: &str) -> Result<(), String> {
        let separator = [b',', b'|']
            .into_iter()
            .find(|separator| text.as_bytes().contains(separator));
        let start = self.values.len();
        if self
            .push_plain_numbers(text.as_bytes(), separator)
            .is_some()
        {
            self.known_values
                .append_n_non_nulls(self.values.len() - start);
            return self.end_row();
        }
        self.values.truncate(start);
        let mut push = |word: &str| {
            let value = value(word.trim())?;
            self.values.push(value.unwrap_or_default());
            self.known_values.append(value.is_some());
            Ok::<_, String>(())
        };
        match separator {
            Some(separator) => text.split(char::from(separator)).try_for_each(&mut push)?,
            None => text.split_whitespace().try_for_each(&mut push)?,
        }
        self.end_row()
    }

    /// The quick way, in one pass. It gives up on anything but numbers, spaces and `separator`.
    fn push_plain_numbers(&mut self, mut rest: &[u8], separator: Option<u8>) -> Option<()> {
        loop {
            rest = rest.trim_ascii_start();
            let (number, len) = lexical_core::parse_partial::<f64>(rest)
                .ok()
                .filter(|(_, len)| *len > 0)?;
            self.values.push(number);
            let after = rest[len..].trim_ascii_start();
            rest = match (after, separator) {
                ([], _) => return Some(()),
                ([next, after @ ..], Some(separator)) if *next == separator => after,
                (_, None) if after.len() + len < rest.len() => after,
                _ => return None,
            };
        }
    }

    pub fn push_null(&mut self) {
        self.offsets.push(self.offsets.last().copied().unwrap_or(0));
        self.known_rows.append(false);
    }

    fn end_row(&mut self) -> Result<(), String> {
        self.offsets.push(
            self.values
                .len()
                .try_into()
                .map_err(|_| "one batch holds too many values")?,
        );
        self.known_rows.append(true);
        Ok(())
    }

    pub fn finish(mut self) -> ListArray {
        let field = Field::new_list_field(DataType::Float64, true);
        let offsets = OffsetBuffer::new(self.offsets.into());
        let values = Float64Array::new(self.values.into(), self.known_values.finish());
        ListArray::new(
            Arc::new(field),
            offsets,
            Arc::new(values),
            self.known_rows.finish(),
        )
    }
}

/// A column of text as lists of Float64. A fault comes with the number of its row.
pub fn parse_vectors(column: &dyn Array) -> Result<ListArray, (usize, String)> {
    let texts = cast(column, &DataType::Utf8View).map_err(|error| (0, error.to_string()))?;
    let mut lists = VectorLists::default();
    for (row, text) in texts.as_string_view().iter().enumerate() {
        lists
            .push(text.unwrap_or_default())
            .map_err(|fault| (row, fault))?;
    }
    Ok(lists.finish())
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::engine::job::{fuzz_rounds, mutate};

    fn parsed(text: &str) -> Result<Option<Vec<Option<f64>>>, String> {
        let mut lists = VectorLists::default();
        lists.push(text)?;
        let row = lists.finish().iter().next().unwrap();
        Ok(row.map(|row| {
            row.as_primitive::<arrow::datatypes::Float64Type>()
                .iter()
                .collect()
        }))
    }

    #[test]
    fn every_spelling_gives_the_same_values() {
        for text in [
            "[0.1, -2e-3]",
            " [ 1.0e-01\n -2.0e-03 ] ",
            "{0.1,-0.002}",
            "[[0.1, -0.002]]",
            "(+.1, -2E-3)",
            "[np.float32(0.1), np.float32(-0.002)]",
            "array([ 0.1  , -0.002], dtype=float32)",
            "tensor([0.1, -0.002])",
            "[\"0.1\", \"-2e-3\"]",
            "['0.1', '-0.002']",
        ] {
            assert_eq!(
                parsed(text),
                Ok(Some(vec![Some(0.1), Some(-0.002)])),
                "{text}"
            );
            assert_eq!(looks_like_vector(text), Some(true), "{text}");
        }
        for text in ["0.1 -2e-3", " 0.1|-0.002", "0.1,-0.002"] {
            assert_eq!(
                parsed(text),
                Ok(Some(vec![Some(0.1), Some(-0.002)])),
                "{text}"
            );
        }
        assert_eq!(
            ["1,234", "1,234.5", "0.5", "1 egg"].map(looks_like_bare_vector),
            [false; 4]
        );
        assert_eq!(parsed("{1,NULL}"), Ok(Some(vec![Some(1.0), None])));
        assert_eq!((parsed("\\N"), parsed("[]")), (Ok(None), Ok(Some(vec![]))));
        for text in [
            "[1] A footnote",
            "{\"a\": 1}",
            "(see above)",
            "12",
            "[\"2019\", \"2020\"]",
        ] {
            assert_eq!(looks_like_vector(text), Some(false), "{text}");
        }
    }

    #[test]
    fn faults_are_named() {
        for (text, fault) in [
            ("[0.1 0.2 ... 0.3]", "cut short"),
            ("[0.1, 0.2, ...", "cut short"),
            ("[[1, 2], [3, 4]]", "nested"),
            ("[0,1 0,2]", "decimals with a point"),
            ("[1,,2]", "missing"),
            ("[1, x]", "'x' is not a number"),
            ("[1-2 3]", "'1-2' is not a number"),
            ("[1, 2", "in brackets"),
        ] {
            assert!(parsed(text).unwrap_err().contains(fault), "{text}");
        }
    }

    #[test]
    fn fuzzed_text_is_refused_or_read_as_json_would() {
        let mut random = StdRng::seed_from_u64(1);
        let tokens: &[&[u8]] = &[
            b",",
            b" ",
            b"[",
            b"]",
            b"e",
            b"-",
            b"...",
            b"null",
            b"np.(",
            "é…".as_bytes(),
        ];
        let mut compared = 0;
        for _ in 0..fuzz_rounds() {
            let seed = ["[0.5, -25e-2, 3, null]", "array([1. 2.], dtype=f)", "{1,2}"]
                .choose(&mut random)
                .unwrap();
            let bytes = mutate(&mut random, seed.as_bytes(), tokens);
            let text = String::from_utf8_lossy(&bytes);
            let (found, _) = (parsed(&text), looks_like_vector(&text));
            if let Ok(expected) = serde_json::from_str::<Vec<Option<f64>>>(&text) {
                let found = found.unwrap().unwrap();
                let single = |values: Vec<Option<f64>>| {
                    values
                        .iter()
                        .map(|value| value.map(|x| x as f32))
                        .collect::<Vec<_>>()
                };
                assert_eq!(single(found), single(expected), "{text}");
                compared += 1;
            }
        }
        assert!(compared > 100);
    }
}
