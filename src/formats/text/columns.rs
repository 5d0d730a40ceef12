//! Turns the values of text files into a schema, and into batches. Columns are matched by name.

use std::collections::HashMap;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};

use super::syntax::Rows;
use super::types::{ColumnBuilder, ColumnType, Value};
use crate::engine::columns::{MAX_DIMENSIONS, batch_of, looks_like_bare_vector, looks_like_vector};
use crate::formats::format::{ReadError, Request};

/// Types are judged on this much of the text, and on the first row of each file.
const SAMPLE_BYTES: usize = 32 << 20;
/// Text of this size is counted before it is parsed as a vector, which takes several times the memory.
const LONG_VALUE: usize = 4 << 20;
const DECLARE: &str = "Declare the columns with CREATE EXTERNAL TABLE";

/// Remembers which column each position of a row had last, since rows are mostly alike.
#[derive(Default)]
struct Recent(Vec<(String, Option<usize>)>);

impl Recent {
    #[inline]
    fn place(
        &mut self,
        position: usize,
        name: &str,
        find: impl FnOnce() -> Option<usize>,
    ) -> Option<usize> {
        if let Some((_, place)) = self.0.get(position).filter(|(known, _)| known == name) {
            return *place;
        }
        let place = find();
        self.0.truncate(position);
        self.0.push((name.to_owned(), place));
        place
    }
}

fn twice(name: &str) -> String {
    format!("the key \"{name}\" occurs twice")
}

/// What the rows so far show of one column.
struct Guess {
    name: String,
    column_type: ColumnType,
    has_negative: bool,
    /// The number of rows up to its latest value.
    rows: usize,
}

impl Guess {
    fn field(&self) -> Field {
        let has_both_extremes = self.column_type == ColumnType::Unsigned && self.has_negative;
        let column_type = if has_both_extremes {
            ColumnType::Text
        } else {
            self.column_type
        };
        Field::new(&self.name, column_type.data_type(), true)
    }
}

/// The types that the rows so far suggest.
#[derive(Default)]
pub struct Guesses {
    columns: Vec<Guess>,
    places: HashMap<String, usize>,
    recent: Recent,
    rows: usize,
    bytes: usize,
}

impl Guesses {
    fn place(&mut self, position: usize, name: &str) -> usize {
        let add = || {
            let place = self.places.entry(name.to_owned()).or_insert_with(|| {
                self.columns.push(Guess {
                    name: name.to_owned(),
                    column_type: ColumnType::Null,
                    has_negative: false,
                    rows: 0,
                });
                self.columns.len() - 1
            });
            Some(*place)
        };
        self.recent.place(position, name, add).unwrap_or_default()
    }

    pub fn declare(&mut self, names: &[String]) {
        names
            .iter()
            .enumerate()
            .for_each(|(position, name)| _ = self.place(position, name));
    }

    pub fn has_enough(&self) -> bool {
        self.bytes > SAMPLE_BYTES
    }

    pub fn schema(&self) -> Schema {
        Schema::new(self.columns.iter().map(Guess::field).collect::<Vec<_>>())
    }
}

impl Rows for Guesses {
    fn value(&mut self, position: usize, name: &str, value: Value) -> Result<(), String> {
        let place = self.place(position, name);
        let Guess {
            column_type,
            has_negative,
            rows,
            ..
        } = &mut self.columns[place];
        if *column_type != ColumnType::Text {
            *has_negative |= value.is_negative();
            *column_type = column_type.common(ColumnType::of(value));
        }
        if std::mem::replace(rows, self.rows + 1) > self.rows {
            Err(twice(name))
        } else {
            Ok(())
        }
    }

    fn end_row(&mut self, bytes: usize) -> bool {
        (self.rows, self.bytes) = (self.rows + 1, self.bytes + bytes);
        !self.has_enough()
    }
}

/// The columns that a scan reads.
pub struct Wanted {
    schema: SchemaRef,
    places: HashMap<String, usize>,
    types: Vec<ColumnType>,
    is_every_column: bool,
    /// Whether the scan is for vectors, which have a limit on their length.
    is_for_vectors: bool,
}

impl Wanted {
    pub fn new(
        Request {
            columns,
            is_every_column,
            vector,
            ..
        }: &Request,
    ) -> Self {
        Self {
            schema: columns.clone(),
            places: columns
                .fields()
                .iter()
                .map(|field| field.name().clone())
                .zip(0..)
                .collect(),
            types: columns
                .fields()
                .iter()
                .map(|field| ColumnType::with_type(field.data_type()))
                .collect(),
            is_every_column: *is_every_column,
            is_for_vectors: vector.is_some(),
        }
    }

    pub fn rows(&self) -> BatchBuilder<'_> {
        let columns = self
            .types
            .iter()
            .map(|&column_type| (ColumnBuilder::new(column_type), 0))
            .collect();
        BatchBuilder {
            wanted: self,
            columns,
            recent: Recent::default(),
            rows: 0,
        }
    }
}

pub struct BatchBuilder<'a> {
    wanted: &'a Wanted,
    /// Each with its number of rows.
    columns: Vec<(ColumnBuilder, usize)>,
    recent: Recent,
    rows: usize,
}

impl BatchBuilder<'_> {
    pub fn finish(self) -> Result<RecordBatch, ReadError> {
        let columns = self.columns.into_iter().map(|(column, _)| column.finish());
        Ok(batch_of(
            &self.wanted.schema,
            columns.collect::<Result<_, _>>()?,
            self.rows,
        )?)
    }
}

impl Rows for BatchBuilder<'_> {
    fn value(&mut self, position: usize, name: &str, value: Value) -> Result<(), String> {
        let place = self
            .recent
            .place(position, name, || self.wanted.places.get(name).copied());
        let text = value.text();
        let (Some(text), Some((column, rows))) =
            (text, place.map(|place| &mut self.columns[place]))
        else {
            let is_lost = self.wanted.is_every_column && text.is_some();
            return if is_lost {
                Err(format!(
                    "\"{name}\" is in none of the first rows. {DECLARE}"
                ))
            } else {
                Ok(())
            };
        };
        if std::mem::replace(rows, self.rows + 1) > self.rows {
            return Err(twice(name));
        }
        if self.wanted.is_for_vectors && text.len() > LONG_VALUE {
            check_length(name, text.trim_matches('"'))?;
        }
        column
            .push(value)
            .map_err(|fault| format!("\"{name}\" {fault}"))
    }

    fn end_row(&mut self, _: usize) -> bool {
        self.rows += 1;
        for (column, rows) in self
            .columns
            .iter_mut()
            .filter(|(_, rows)| *rows < self.rows)
        {
            column.push_null();
            *rows = self.rows;
        }
        true
    }
}

fn check_length(name: &str, text: &str) -> Result<(), String> {
    let is_vector = looks_like_vector(text) == Some(true) || looks_like_bare_vector(text);
    let words = text
        .as_bytes()
        .split(|byte| b",| \t\r\n".contains(byte))
        .filter(|word| !word.is_empty());
    match words.count() {
        values if is_vector && values > MAX_DIMENSIONS => Err(format!(
            "\"{name}\" has {values} values, but a vector can have at most {MAX_DIMENSIONS}"
        )),
        _ => Ok(()),
    }
}
