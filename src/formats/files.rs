//! Files of one format, read as one table.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, new_null_array};
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

use super::format::{FileBatches, ReadError, Request, overlaps};
use super::{FileError, Format, format_named};
use crate::engine::columns::batch_of;

type Batches = Box<dyn Iterator<Item = Result<RecordBatch, FileError>> + Send>;

/// Converts a file's column to the table's type.
type Cast = fn(&ArrayRef, &DataType) -> Result<ArrayRef, ReadError>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DataFile {
    pub path: PathBuf,
    /// The columns that folders such as `year=2024/` give it, as text.
    pub partition_values: Vec<(String, Option<String>)>,
}

/// The files of one scan. Another process can be given it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FileSet {
    format: String,
    /// Each with the number of its rows, if the format counts them.
    files: Vec<(DataFile, Option<usize>)>,
    /// As in [`Request`].
    pub is_every_column: bool,
    pub vector: Option<String>,
}

impl FileSet {
    /// Counts the rows if it can. Footers and headers are not kept, since those of many files can outgrow the memory limit.
    pub fn open(format: &dyn Format, files: Vec<DataFile>) -> Result<Self, FileError> {
        let count = |file: DataFile| match format.count_rows(&file.path) {
            Ok(rows) => Ok((file, rows)),
            Err(error) => Err(FileError::new(&file.path, error)),
        };
        let files = files.into_iter().map(count).collect::<Result<_, _>>()?;
        Ok(Self { format: format.name().to_owned(), files, is_every_column: false, vector: None })
    }

    pub fn files(&self) -> impl ExactSizeIterator<Item = &DataFile> {
        self.files.iter().map(|(file, _)| file)
    }

    /// The number of rows, if any range of them can be read on its own.
    pub fn rows(&self) -> Option<usize> {
        self.files.iter().map(|(_, rows)| *rows).sum()
    }

    fn overlaps(&self, rows: Range<usize>) -> Vec<(usize, Range<usize>)> {
        overlaps(self.files.iter().map(|(_, rows)| rows.unwrap_or(0)), rows)
    }

    /// Only the files that hold `rows`, and the position of the first of those rows in them.
    #[cfg(feature = "distributed")]
    pub fn narrowed(&self, rows: Range<usize>) -> (Self, usize) {
        let own = self.overlaps(rows);
        let files = own.iter().map(|(file, _)| self.files[*file].clone()).collect();
        let narrowed = Self { format: self.format.clone(), files, vector: self.vector.clone(), ..*self };
        (narrowed, own.first().map_or(0, |(_, rows)| rows.start))
    }

    /// Reads the columns `schema` of some rows, or of all. Only the iterator blocks.
    pub fn read(self: Arc<Self>, schema: SchemaRef, rows: Option<Range<usize>>, cast: Cast) -> Batches {
        let all = || (0..self.files.len()).map(|file| (file, 0..usize::MAX)).collect();
        let parts = rows.map_or_else(all, |rows| self.overlaps(rows));
        Box::new(parts.into_iter().flat_map(move |(file, rows)| {
            let batches =
                self.read_file(file, &schema, rows).unwrap_or_else(|error| Box::new(std::iter::once(Err(error))));
            let (file, schema) = (self.files[file].0.clone(), Arc::clone(&schema));
            batches.map(move |batch| {
                batch
                    .and_then(|batch| file.complete(&batch, &schema, cast))
                    .map_err(|error| FileError::new(&file.path, error))
            })
        }))
    }

    fn read_file(&self, number: usize, schema: &Schema, rows: Range<usize>) -> Result<FileBatches, ReadError> {
        let ((file, count), format) = (&self.files[number], format_named(&self.format).ok_or("its format is unknown")?);
        if format.count_rows(&file.path)? != *count {
            return Err("it has changed since the query was planned".into());
        }
        let columns = schema.fields().iter().filter(|field| file.partition_value(field).is_none()).cloned();
        let columns = Arc::new(Schema::new(columns.collect::<Vec<_>>()));
        format.read(
            &file.path,
            Request { columns, is_every_column: self.is_every_column, rows, vector: self.vector.clone() },
        )
    }
}

impl DataFile {
    fn partition_value(&self, field: &FieldRef) -> Option<Option<&str>> {
        self.partition_values.iter().find(|(name, _)| name == field.name()).map(|(_, value)| value.as_deref())
    }

    /// Adds the partition values to a batch of the file, and NULL for the columns that it lacks.
    fn complete(&self, batch: &RecordBatch, schema: &SchemaRef, cast: Cast) -> Result<RecordBatch, ReadError> {
        let column = |field: &FieldRef| match (self.partition_value(field), batch.column_by_name(field.name())) {
            (Some(value), _) => {
                cast(&(Arc::new(StringArray::from(vec![value; batch.num_rows()])) as _), field.data_type())
            }
            (None, Some(column)) if column.data_type() == field.data_type() => Ok(Arc::clone(column)),
            (None, Some(column)) => cast(column, field.data_type()),
            (None, None) => Ok(new_null_array(field.data_type(), batch.num_rows())),
        };
        Ok(batch_of(schema, schema.fields().iter().map(column).collect::<Result<_, _>>()?, batch.num_rows())?)
    }
}

/// Divides `rows` into at most `most` ranges, none too short to be worth a thread.
pub fn even_ranges(rows: Range<usize>, most: usize) -> impl Iterator<Item = Range<usize>> {
    const LEAST_ROWS: usize = 1024;
    let count = most.min(rows.len() / LEAST_ROWS).max(1);
    let start = move |number: usize| rows.start + rows.len() * number / count;
    (0..count).map(move |number| start(number)..start(number + 1))
}
