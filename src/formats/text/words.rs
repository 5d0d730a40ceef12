//! Word vectors as text, as word2vec, GloVe and fastText write them: a word and its numbers on each line.
//! Lines of numbers alone, as `numpy.savetxt` writes them, are vectors without words.

use super::input::{Ahead, Input};
use super::syntax::{Rows, Syntax};
use super::types::Value;
use crate::engine::columns::{MAX_DIMENSIONS, shortened};
use crate::formats::VECTOR_COLUMN;
use crate::formats::format::ReadError;

/// The lines that show whether there are words.
const JUDGED_LINES: usize = 200;

#[derive(Clone)]
pub struct Words {
    names: Vec<String>,
    /// The numbers that follow each word, if there are words.
    dimensions: Option<usize>,
    /// The rows that a first line of counts promises, and those so far.
    promised: Option<u64>,
    rows: u64,
}

fn tokens(line: &str) -> impl DoubleEndedIterator<Item = &str> + Clone {
    line.split_ascii_whitespace()
}

fn is_number(token: &str) -> bool {
    token.trim_end_matches(',').parse::<f64>().is_ok()
}

/// `numpy.savetxt` starts a header with `#`, which can be a word too.
fn is_comment(line: &str) -> bool {
    line.starts_with('#') && !(tokens(line).count() > 2 && tokens(line).skip(1).all(is_number))
}

impl Syntax for Words {
    fn open(input: &mut Input) -> Result<Self, ReadError> {
        let first_len = input.find(0, |ahead| Ok(ahead.line_len()))?;
        input.find(first_len, |ahead| Ok(ahead.line_len()))?;
        let Ahead { text, is_last, .. } = input.ahead(0);
        let whole = text
            .split_inclusive(|&byte| byte == b'\n')
            .filter(|line| is_last || line.ends_with(b"\n"));
        let lines: Vec<_> = whole
            .take(JUDGED_LINES)
            .map(String::from_utf8_lossy)
            .collect();
        let lines: Vec<&str> = lines
            .iter()
            .map(|line| &line[..])
            .filter(|line| tokens(line).next().is_some())
            .collect();

        let counts: Vec<_> = lines
            .iter()
            .take(1)
            .flat_map(|line| tokens(line))
            .take(3)
            .map(str::parse::<u64>)
            .collect();
        let (promised, dimensions) = match (&counts[..], lines.get(1)) {
            (&[Ok(rows), Ok(dimensions)], next)
                if next.map_or(rows == 0, |next| {
                    tokens(next).count() > 2 && tokens(next).count() as u64 > dimensions
                }) =>
            {
                (Some(rows), Some(dimensions as usize))
            }
            _ => {
                let rows = || lines.iter().filter(|line| !is_comment(line));
                let firsts = || {
                    rows().filter_map(|line| {
                        line.split([' ', '\t', ',']).find(|token| !token.is_empty())
                    })
                };
                // Whole numbers before decimals are ids, as of the nodes of a graph.
                let has_ids = firsts().all(|first| first.parse::<u64>().is_ok())
                    && rows().all(|line| line.contains('.') && !line.contains(','));
                let has_words = has_ids || !firsts().all(|first| is_number(first.trim_ascii()));
                (
                    None,
                    rows().next().filter(|_| has_words).map(|line| {
                        tokens(line)
                            .rev()
                            .take(tokens(line).count() - 1)
                            .take_while(|token| is_number(token))
                            .count()
                    }),
                )
            }
        };
        match dimensions {
            Some(0) => {
                return Err(
                    "it is not word vectors, with a word and its numbers on each line. If it is a table, name it .csv"
                        .into(),
                );
            }
            Some(len) if len > MAX_DIMENSIONS => {
                return Err(format!(
                    "its rows have {len} values, but a vector can have at most {MAX_DIMENSIONS}"
                )
                .into());
            }
            _ => {}
        }
        let names = dimensions
            .map(|_| "word")
            .into_iter()
            .chain(lines.first().map(|_| VECTOR_COLUMN))
            .map(str::to_owned)
            .collect();
        let counts_len = text.len() - text.trim_ascii_start().len();
        let counts_len = counts_len + input.ahead(counts_len).line_len().unwrap_or(0);
        input.take(if promised.is_some() { counts_len } else { 0 });
        Ok(Self {
            names,
            dimensions,
            promised,
            rows: 0,
        })
    }

    fn names(&self) -> &[String] {
        &self.names
    }

    fn row_len(&mut self, ahead: Ahead) -> Result<Option<usize>, String> {
        Ok(ahead
            .line_len()
            .inspect(|&len| self.rows += u64::from(!ahead.text[..len].trim_ascii().is_empty())))
    }

    fn end(&self) -> Result<(), String> {
        match self.promised {
            Some(promised) if promised != self.rows => Err(format!(
                "the file ends after {} words, but its first line says {promised}. If it is meant to, remove that line",
                self.rows
            )),
            _ => Ok(()),
        }
    }

    fn parse(&self, row: &str, rows: &mut impl Rows) -> Result<bool, String> {
        let row = row.trim_ascii_end();
        let Some(dimensions) = self.dimensions.filter(|_| !row.is_empty()) else {
            let is_row = !row.is_empty() && !row.starts_with('#');
            return if is_row {
                rows.value(0, VECTOR_COLUMN, Value::Numbers(row))
                    .map(|()| true)
            } else {
                Ok(false)
            };
        };
        // A word may have spaces in it, so the numbers are counted from the end.
        let start = tokens(row)
            .nth_back(dimensions - 1)
            .map_or(0, |first| first.as_ptr().addr() - row.as_ptr().addr());
        let word = row[..start].trim_ascii();
        let numbers = &row[start..];
        let has_more = tokens(word)
            .skip(1)
            .last()
            .is_some_and(|last| last.contains('.') && is_number(last));
        if start == 0 || has_more || !tokens(numbers).take(1).all(is_number) {
            return Err(format!(
                "'{}' is not a word and {dimensions} numbers, as the other rows are",
                shortened(row)
            ));
        }
        rows.value(0, "word", Value::Text(word))?;
        rows.value(1, VECTOR_COLUMN, Value::Numbers(numbers))
            .map(|()| true)
    }
}
