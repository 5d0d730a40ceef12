//! Turns the rows of text files into a schema and batches. Columns are matched by name.

use std::collections::HashMap;
use std::path::Path;

use arrow::array::{ArrayBuilder, StringBuilder};
use arrow::datatypes::{Field, Schema};

use super::format::{BATCH_BYTES, FileBatches, ReadError, Request};
use super::text::{self, Stream};
use super::types::{ColumnType, Value};
use super::{FileError, Format};
use crate::engine::columns::{batch_of, shortened};

/// Types are judged on this much of the text, and on the first row of each file.
const SAMPLE_BYTES: usize = 32 << 20;
const DECLARE: &str = "Declare the columns with CREATE EXTERNAL TABLE";

pub trait Records: Send {
    /// The columns that the file declares.
    fn names(&self) -> &[String] {
        &[]
    }

    /// The line on which the latest row starts.
    fn line(&self) -> u64;

    /// Calls `each` with the next row's values, each name at most once. Returns the row's bytes, if there is one.
    fn next(&mut self, each: &mut dyn FnMut(&str, Value) -> Result<(), ReadError>) -> Result<Option<usize>, ReadError>;
}

pub struct TextFormat {
    pub name: &'static str,
    pub extensions: &'static [&'static str],
    pub open: fn(Stream) -> Result<Box<dyn Records>, ReadError>,
}

impl Format for TextFormat {
    fn name(&self) -> &'static str {
        self.name
    }

    fn extensions(&self) -> &[&'static str] {
        self.extensions
    }

    fn schema(&self, paths: &[&Path]) -> Result<Schema, FileError> {
        infer_schema(self, paths)
    }

    fn read(&self, path: &Path, request: Request) -> Result<FileBatches, ReadError> {
        Ok(read((self.open)(text::open(path)?)?, request))
    }
}

fn next_row(
    records: &mut dyn Records,
    each: &mut dyn FnMut(&str, Value) -> Result<(), ReadError>,
) -> Result<Option<usize>, ReadError> {
    records.next(each).map_err(|error| format!("line {}: {error}", records.line()).into())
}

fn infer_schema(format: &TextFormat, paths: &[&Path]) -> Result<Schema, FileError> {
    let (mut columns, mut places, mut sampled) =
        (Vec::<(String, ColumnType)>::new(), HashMap::<String, usize>::new(), 0);
    let mut see = |name: &str, value: Value| {
        let at = places.get(name).copied().unwrap_or_else(|| {
            places.insert(name.to_owned(), columns.len());
            columns.push((name.to_owned(), ColumnType::Null));
            columns.len() - 1
        });
        let column_type = &mut columns[at].1;
        *column_type =
            if *column_type == ColumnType::Text { ColumnType::Text } else { column_type.common(ColumnType::of(value)) };
        Ok(())
    };
    let mut sample = |path: &Path| -> Result<(), ReadError> {
        let mut records = (format.open)(text::open(path)?)?;
        records.names().iter().try_for_each(|name| see(name, Value::Null))?;
        while let Some(bytes) = next_row(records.as_mut(), &mut see)? {
            sampled += bytes + 1;
            if sampled > SAMPLE_BYTES {
                break;
            }
        }
        Ok(())
    };
    let mut last = Path::new("");
    for path in paths {
        last = path;
        sample(path).map_err(|error| FileError::new(path, error))?;
    }
    if columns.is_empty() {
        return Err(FileError::new(last, "it is empty"));
    }
    Ok(Schema::new(
        columns
            .into_iter()
            .map(|(name, column_type)| Field::new(name, column_type.data_type(), true))
            .collect::<Vec<_>>(),
    ))
}

fn read(mut records: Box<dyn Records>, Request { columns: schema, is_every_column, .. }: Request) -> FileBatches {
    let places: HashMap<String, usize> = schema.fields().iter().map(|field| field.name().clone()).zip(0..).collect();
    let column_types: Vec<ColumnType> =
        schema.fields().iter().map(|field| ColumnType::with_type(field.data_type())).collect();
    let mut next = move || {
        let mut texts: Vec<StringBuilder> = column_types.iter().map(|_| StringBuilder::new()).collect();
        let (mut rows, mut bytes) = (0, 0);
        while bytes < BATCH_BYTES && rows < 8192 {
            let mut keep = |name: &str, value: Value| {
                let (Value::Bare(text) | Value::Text(text) | Value::Json(text)) = value else { return Ok(()) };
                match places.get(name).map(|&at| (at, column_types[at])) {
                    Some((at, ColumnType::Text)) => texts[at].append_value(text),
                    Some((at, column_type)) if column_type.common(ColumnType::of(value)) == column_type => {
                        texts[at].append_value(text.trim())
                    }
                    Some((_, column_type)) => {
                        let (text, expected) = (shortened(text), column_type.data_type());
                        return Err(format!(
                            "\"{name}\" is '{text}', but earlier rows are {expected}. {DECLARE}, or correct that row"
                        )
                        .into());
                    }
                    None if is_every_column => {
                        return Err(format!("\"{name}\" is in none of the first rows. {DECLARE}").into());
                    }
                    None => {}
                }
                Ok(())
            };
            let Some(len) = next_row(records.as_mut(), &mut keep)? else { break };
            (rows, bytes) = (rows + 1, bytes + len);
            texts.iter_mut().filter(|texts| texts.len() < rows).for_each(StringBuilder::append_null);
        }
        let columns =
            column_types.iter().zip(&mut texts).map(|(column_type, texts)| column_type.convert(texts.finish()));
        Ok(Some(batch_of(&schema, columns.collect::<Result<_, _>>()?, rows)?).filter(|_| rows > 0))
    };
    Box::new(std::iter::from_fn(move || next().transpose()))
}
