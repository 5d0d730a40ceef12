//! Turns the rows of text files into a schema and batches. Columns are matched by name.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayBuilder, StringBuilder};
use arrow::datatypes::{Field, Schema};
use datafusion::error::Result;

use super::csv::CsvRecords;
use super::json::JsonRecords;
use super::types::Kind;
use super::{BATCH_BYTES, Fault, FileBatches, batch_of, text};
use crate::sql::error::unreadable;
use crate::vector::shortened;

/// Types are judged on this much of the text, and on the first row of each file.
const SAMPLE_BYTES: usize = 32 << 20;
const DECLARE: &str = "Declare the columns with CREATE EXTERNAL TABLE";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    Csv,
    Json,
}

#[derive(Clone, Copy)]
pub enum Cell<'a> {
    Null,
    /// A field of a CSV file, which may stand for any type.
    Bare(&'a str),
    /// A JSON string, decoded.
    Text(&'a str),
    /// Any other JSON value, as it is written.
    Json(&'a str),
}

pub trait Records: Send {
    /// The columns that the file declares.
    fn names(&self) -> &[String] {
        &[]
    }

    /// The line on which the latest row starts.
    fn line(&self) -> u64;

    /// Calls `each` with the next row's values, each name at most once. Returns the row's bytes, if there is one.
    fn next(&mut self, each: &mut dyn FnMut(&str, Cell) -> Result<(), Fault>) -> Result<Option<usize>, Fault>;
}

fn open(syntax: Syntax, path: &Path) -> Result<Box<dyn Records>, Fault> {
    Ok(match syntax {
        Syntax::Csv => Box::new(CsvRecords::open(text::open(path)?)?),
        Syntax::Json => Box::new(JsonRecords::open(text::open(path)?)),
    })
}

fn next_row(
    records: &mut dyn Records,
    each: &mut dyn FnMut(&str, Cell) -> Result<(), Fault>,
) -> Result<Option<usize>, Fault> {
    records.next(each).map_err(|fault| format!("line {}: {fault}", records.line()).into())
}

pub fn infer_schema<'a>(syntax: Syntax, paths: impl Iterator<Item = &'a Path>) -> Result<Schema> {
    let (mut columns, mut places, mut sampled) = (Vec::<(String, Kind)>::new(), HashMap::<String, usize>::new(), 0);
    let mut see = |name: &str, cell: Cell| {
        let at = places.get(name).copied().unwrap_or_else(|| {
            places.insert(name.to_owned(), columns.len());
            columns.push((name.to_owned(), Kind::Null));
            columns.len() - 1
        });
        let kind = &mut columns[at].1;
        *kind = if *kind == Kind::Text { Kind::Text } else { kind.common(Kind::of(cell)) };
        Ok(())
    };
    let mut sample = |path: &Path| -> Result<(), Fault> {
        let mut records = open(syntax, path)?;
        records.names().iter().try_for_each(|name| see(name, Cell::Null))?;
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
        sample(path).map_err(|fault| unreadable(path, fault))?;
    }
    if columns.is_empty() {
        return Err(unreadable(last, "it is empty"));
    }
    Ok(Schema::new(
        columns.into_iter().map(|(name, kind)| Field::new(name, kind.data_type(), true)).collect::<Vec<_>>(),
    ))
}

/// Reads the `wanted` columns. If they are meant to be `all`, any other is an error, or it would be lost unseen.
pub fn read(syntax: Syntax, path: &Path, wanted: Schema, all: bool) -> Result<FileBatches, Fault> {
    let (mut records, schema) = (open(syntax, path)?, Arc::new(wanted));
    let places: HashMap<String, usize> = schema.fields().iter().map(|field| field.name().clone()).zip(0..).collect();
    let kinds: Vec<Kind> = schema.fields().iter().map(|field| Kind::with_type(field.data_type())).collect();
    let mut next = move || {
        let mut texts: Vec<StringBuilder> = kinds.iter().map(|_| StringBuilder::new()).collect();
        let (mut rows, mut bytes) = (0, 0);
        while bytes < BATCH_BYTES && rows < 8192 {
            let mut keep = |name: &str, cell: Cell| {
                let (Cell::Bare(text) | Cell::Text(text) | Cell::Json(text)) = cell else { return Ok(()) };
                match places.get(name).map(|&at| (at, kinds[at])) {
                    Some((at, Kind::Text)) => texts[at].append_value(text),
                    Some((at, kind)) if kind.common(Kind::of(cell)) == kind => texts[at].append_value(text.trim()),
                    Some((_, kind)) => {
                        let (text, expected) = (shortened(text), kind.data_type());
                        return Err(format!(
                            "\"{name}\" is '{text}', but earlier rows are {expected}. {DECLARE}, or correct that row"
                        )
                        .into());
                    }
                    None if all => return Err(format!("\"{name}\" is in none of the first rows. {DECLARE}").into()),
                    None => {}
                }
                Ok(())
            };
            let Some(len) = next_row(records.as_mut(), &mut keep)? else { break };
            (rows, bytes) = (rows + 1, bytes + len);
            texts.iter_mut().filter(|texts| texts.len() < rows).for_each(StringBuilder::append_null);
        }
        let columns = kinds.iter().zip(&mut texts).map(|(kind, texts)| kind.convert(texts.finish()));
        Ok(Some(batch_of(Arc::clone(&schema), columns.collect::<Result<_, _>>()?, rows)?).filter(|_| rows > 0))
    };
    Ok(Box::new(std::iter::from_fn(move || next().transpose())))
}
