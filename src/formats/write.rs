//! Writes the files that DataFusion has no writer for. A file gets its name only once it is whole.

use std::fs::File;
use std::io::{BufWriter, Seek, Write};
use std::path::Path;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Schema};
use arrow::ipc::writer::StreamWriter;

use super::raw::npy_header;
use super::{Compression, Draft};
use crate::engine::columns::{element_type, is_text, listed, lists, parse_vectors};

type WriteError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone, Copy, Debug)]
pub enum Container {
    Npy,
    ArrowStream(Option<Compression>),
}

impl Container {
    /// Whether it can hold these columns.
    pub fn check(self, schema: &Schema) -> Result<(), String> {
        let (Self::Npy, fields) = (self, schema.fields()) else {
            return Ok(());
        };
        if fields.len() == 1 && npy_header(&npy_element(fields[0].data_type()), 0, 0).is_some() {
            return Ok(());
        }
        let columns = listed(
            fields
                .iter()
                .map(|field| format!("\"{}\" {}", field.name(), field.data_type())),
        );
        Err(format!(
            "a .npy file holds one column, of lists of floats or integers, but the query has {columns}. \
             Select the vectors alone, and write the other columns to a file of their own"
        ))
    }
}

fn npy_element(vectors: &DataType) -> DataType {
    if is_text(vectors) {
        DataType::Float64
    } else {
        element_type(vectors).cloned().unwrap_or(DataType::Null)
    }
}

pub struct FileWriter {
    file: BufWriter<File>,
    draft: Draft,
    state: State,
    rows: usize,
}

enum State {
    /// The element, and the length of the vectors once that is known.
    Npy(DataType, Option<usize>),
    ArrowStream(Box<StreamWriter<Vec<u8>>>, Option<Compression>),
}

impl FileWriter {
    /// `container` has [checked](Container::check) the schema.
    pub fn create(path: &Path, container: Container, schema: &Schema) -> Result<Self, WriteError> {
        let mut draft = Draft::default();
        let file = BufWriter::with_capacity(1 << 18, draft.create(path)?);
        let state = match (container, schema.field(0).data_type()) {
            (Container::Npy, vectors @ DataType::FixedSizeList(_, len)) => {
                State::Npy(npy_element(vectors), Some(*len as usize))
            }
            (Container::Npy, vectors) => State::Npy(npy_element(vectors), None),
            (Container::ArrowStream(compression), _) => State::ArrowStream(
                Box::new(StreamWriter::try_new(Vec::new(), schema)?),
                compression,
            ),
        };
        let mut writer = Self {
            file,
            draft,
            state,
            rows: 0,
        };
        writer.write_pending().map(|()| writer)
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<(), WriteError> {
        match &mut self.state {
            State::Npy(_, dimensions) => {
                write_vectors(&mut self.file, batch.column(0), self.rows, dimensions)?
            }
            State::ArrowStream(writer, _) => {
                writer.write(batch)?;
                self.write_pending()?;
            }
        }
        self.rows += batch.num_rows();
        Ok(())
    }

    /// Writes what is not rows of a matrix: its header as it now stands, or what Arrow has encoded.
    fn write_pending(&mut self) -> Result<(), WriteError> {
        match &mut self.state {
            State::Npy(element, dimensions) => {
                self.file.rewind()?;
                self.file.write_all(
                    &npy_header(element, self.rows, dimensions.unwrap_or(1)).unwrap_or_default(),
                )?
            }
            State::ArrowStream(writer, None) => {
                self.file.write_all(&std::mem::take(writer.get_mut()))?
            }
            State::ArrowStream(writer, Some(compression)) => {
                compression.compress(&std::mem::take(writer.get_mut()), &mut self.file)?
            }
        }
        Ok(())
    }

    /// Returns the number of rows.
    pub fn finish(mut self) -> Result<usize, WriteError> {
        if let State::ArrowStream(writer, _) = &mut self.state {
            writer.finish()?;
        }
        self.write_pending()?;
        drop(self.file.into_inner().map_err(|error| error.into_error())?);
        self.draft.publish()?;
        Ok(self.rows)
    }
}

/// The rows of `column` are numbered from `first`.
fn write_vectors(
    file: &mut impl Write,
    column: &ArrayRef,
    first: usize,
    dimensions: &mut Option<usize>,
) -> Result<(), WriteError> {
    let column = match is_text(column.data_type()) {
        true => Arc::new(
            parse_vectors(column)
                .map_err(|(row, fault)| format!("row {}: {fault}", first + row))?,
        ),
        false => Arc::clone(column),
    };
    let (values, ranges) = lists(&column)?;
    let data = values.to_data();
    let width = values.data_type().primitive_width().unwrap_or(0);
    for (at, range) in ranges.into_iter().enumerate() {
        let row = first + at;
        let len = range.len();
        if column.is_null(at)
            || values
                .nulls()
                .is_some_and(|nulls| nulls.slice(range.start, len).null_count() > 0)
        {
            return Err(format!(
                "row {row} is NULL or has a NULL value, which NumPy cannot hold. Filter it out"
            )
            .into());
        }
        match *dimensions.get_or_insert(len) {
            expected if expected != len => {
                return Err(format!(
                    "row {row} has {len} values, but earlier rows have {expected}"
                )
                .into());
            }
            _ => file.write_all(
                &data.buffers()[0][(data.offset() + range.start) * width..][..len * width],
            )?,
        }
    }
    Ok(())
}
