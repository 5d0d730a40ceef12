//! Files of one format, read as one table.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, new_null_array};
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::beside::{side_by_side, unequal_rows};
use super::format::{FileBatches, Metadata, ReadError, Request, overlaps};
use super::stamps::Stamp;
use super::{DataFile, FileError, Format, VECTOR_COLUMN, Warn, format_named};
use crate::engine::columns::{Likelihood, batch_of, likelihood};

/// The rows of a batch whose vectors may be sparse. Those are made dense later, at up to a megabyte each.
const SPARSE_ROWS: usize = 64;

type Batches = Box<dyn Iterator<Item = Result<RecordBatch, FileError>> + Send>;

/// Converts a file's column to the table's type.
type Cast = fn(&ArrayRef, &DataType) -> Result<ArrayRef, ReadError>;

/// The files of one scan. Another process can be given it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FileSet {
    format: String,
    /// Each with the number of its rows, if the format counts them.
    files: Vec<(DataFile, Option<usize>)>,
    /// As in [`Request`].
    pub is_every_column: bool,
    pub vector: Option<String>,
    pub threads: usize,
    /// If the files are to be read again, how each and its metadata must stay.
    #[serde(skip)]
    stamps: Vec<Vec<Option<Stamp>>>,
}

impl FileSet {
    /// Counts the rows if it can. Footers and headers are not kept, since those of many files can outgrow the memory limit.
    pub fn open(format: &dyn Format, files: Vec<DataFile>) -> Result<Self, FileError> {
        let count = |file: DataFile| match count_rows(format, &file) {
            Ok(rows) => Ok((file, rows)),
            Err(error) => Err(FileError::new(&file.path, error)),
        };
        // Object storage is slow to answer, and takes many requests at once.
        let remote = files.iter().filter(|file| file.remote.is_some()).count();
        let pool = (remote > 1).then(|| {
            rayon::ThreadPoolBuilder::new()
                .num_threads(remote.min(16))
                .build()
                .ok()
        });
        let files = match pool.flatten() {
            Some(pool) => {
                pool.install(|| files.into_par_iter().map(count).collect::<Result<_, _>>())?
            }
            None => files.into_iter().map(count).collect::<Result<_, _>>()?,
        };
        Ok(Self {
            format: format.name().to_owned(),
            files,
            is_every_column: false,
            vector: None,
            threads: 1,
            stamps: Vec::new(),
        })
    }

    pub fn files(&self) -> impl ExactSizeIterator<Item = &DataFile> {
        self.files.iter().map(|(file, _)| file)
    }

    #[cfg(feature = "distributed")]
    pub fn files_mut(&mut self) -> impl Iterator<Item = &mut DataFile> {
        self.files.iter_mut().map(|(file, _)| file)
    }

    /// The number of rows, if any range of them can be read on its own.
    pub fn rows(&self) -> Option<usize> {
        self.files.iter().map(|(_, rows)| *rows).sum()
    }

    /// The same files, if any range of their rows is cheap to read. From now on a read fails if its file has changed.
    pub fn pinned(&self) -> Option<Self> {
        let format = known_format(&self.format).ok()?;
        let is_cheap = |(file, rows): &(DataFile, Option<usize>)| {
            let metadata_is_cheap = |it: &Metadata| {
                format_named(&it.format).is_some_and(|format| format.starts_anywhere(&it.file))
            };
            rows.is_some()
                && file.remote.is_none()
                && format.starts_anywhere(file)
                && file.metadata.as_deref().is_none_or(metadata_is_cheap)
        };
        self.files.iter().all(is_cheap).then(|| Self {
            stamps: self.files().map(DataFile::stamps).collect(),
            ..self.clone()
        })
    }

    fn check_unchanged(&self, file: usize) -> Result<(), ReadError> {
        match self.stamps.get(file) {
            Some(stamps) if *stamps != self.files[file].0.stamps() => {
                Err("it has changed while the statement ran. Run the statement again".into())
            }
            _ => Ok(()),
        }
    }

    fn overlaps(&self, rows: Range<usize>) -> Vec<(usize, Range<usize>)> {
        overlaps(self.files.iter().map(|(_, rows)| rows.unwrap_or(0)), rows)
    }

    /// Only the files that hold `rows`, and the position of the first of those rows in them.
    #[cfg(feature = "distributed")]
    pub fn narrowed(&self, rows: Range<usize>) -> (Self, usize) {
        let own = self.overlaps(rows);
        let files = own
            .iter()
            .map(|(file, _)| self.files[*file].clone())
            .collect();
        let narrowed = Self {
            format: self.format.clone(),
            files,
            vector: self.vector.clone(),
            stamps: Vec::new(),
            ..*self
        };
        (narrowed, own.first().map_or(0, |(_, rows)| rows.start))
    }

    /// Reads the columns `schema` of some rows, or of all. Only the iterator blocks. `warn` gets whole warnings.
    pub fn read(
        self: Arc<Self>,
        schema: SchemaRef,
        rows: Option<Range<usize>>,
        cast: Cast,
        warn: Warn,
    ) -> Batches {
        let all = || {
            (0..self.files.len())
                .map(|file| (file, 0..usize::MAX))
                .collect()
        };
        let parts = rows.map_or_else(all, |rows| self.overlaps(rows));
        Box::new(parts.into_iter().flat_map(move |(file, rows)| {
            let batches = self
                .read_file(file, &schema, rows, &warn)
                .unwrap_or_else(|error| Box::new(std::iter::once(Err(error))));
            let may_be_sparse = schema
                .fields()
                .iter()
                .any(|field| is_spark_vector(field.data_type()));
            let batches = if may_be_sparse {
                in_slices(batches, SPARSE_ROWS)
            } else {
                batches
            };
            let all = Arc::clone(&self);
            let schema = Arc::clone(&schema);
            batches.map(move |batch| {
                let (own, _) = &all.files[file];
                // The check follows the read, so that no batch of a changed file is passed on.
                all.check_unchanged(file)
                    .and(batch)
                    .and_then(|batch| own.complete(&batch, &schema, cast))
                    .map_err(|error| FileError::new(&own.path, error))
            })
        }))
    }

    fn read_file(
        &self,
        number: usize,
        schema: &Schema,
        rows: Range<usize>,
        warn: &Warn,
    ) -> Result<FileBatches, ReadError> {
        let (file, count) = &self.files[number];
        let format = known_format(&self.format)?;
        if count_rows(format, file)? != *count {
            return Err("it has changed since the query was planned".into());
        }
        let request = |read: &DataFile, is_wanted: &dyn Fn(&FieldRef) -> bool| {
            let columns = schema
                .fields()
                .iter()
                .filter(|field| file.partition_value(field).is_none() && is_wanted(field));
            let columns = Arc::new(Schema::new(columns.cloned().collect::<Vec<_>>()));
            let Self {
                is_every_column,
                threads,
                ..
            } = *self;
            let name = read.path.display().to_string();
            let warn = Arc::clone(warn);
            let warn = Arc::new(move |doubt: &str| warn(&format!("'{name}' {doubt}")));
            Request {
                columns,
                is_every_column,
                rows: rows.clone(),
                vector: self.vector.clone(),
                threads,
                warn,
            }
        };
        let Some(metadata) = &file.metadata else {
            return format.read(file, request(file, &|_| true));
        };
        let vectors = format.read(file, request(file, &|field| field.name() == VECTOR_COLUMN))?;
        let others = known_format(&metadata.format)?.read(
            &metadata.file,
            request(&metadata.file, &|field| field.name() != VECTOR_COLUMN),
        );
        let others = others.unwrap_or_else(|error| Box::new(std::iter::once(Err(error))));
        Ok(side_by_side(vectors, others, &metadata.file.path))
    }
}

/// Whether the type is Spark ML's struct for a vector, which is dense or sparse.
pub fn is_spark_vector(data_type: &DataType) -> bool {
    let DataType::Struct(fields) = data_type else {
        return false;
    };
    fields
        .iter()
        .map(|field| field.name())
        .eq(["type", "size", "indices", "values"])
        && fields[..2]
            .iter()
            .all(|field| field.data_type().is_integer() || field.data_type().is_null())
        && likelihood(fields[3].data_type()) > Some(Likelihood::Text)
}

fn in_slices(batches: FileBatches, rows: usize) -> FileBatches {
    Box::new(batches.flat_map(move |batch| match batch {
        Ok(batch) => {
            let starts = (0..batch.num_rows()).step_by(rows);
            starts
                .map(|start| Ok(batch.slice(start, rows.min(batch.num_rows() - start))))
                .collect()
        }
        Err(error) => vec![Err(error)],
    }))
}

/// Reads all of a file, and returns the number of its rows.
pub fn rows_by_reading(format: &dyn Format, file: &DataFile) -> Result<usize, FileError> {
    let columns = Arc::new(format.schema(std::slice::from_ref(file))?);
    let warn = Arc::new(|_: &str| ());
    let request = Request {
        columns,
        is_every_column: true,
        rows: 0..usize::MAX,
        vector: None,
        threads: 1,
        warn,
    };
    let count = || {
        format
            .read(file, request)?
            .map(|batch| Ok(batch?.num_rows()))
            .sum::<Result<usize, ReadError>>()
    };
    count().map_err(|error| FileError::new(&file.path, error))
}

fn known_format(name: &str) -> Result<&'static dyn Format, ReadError> {
    Ok(format_named(name).ok_or("its format is unknown")?)
}

/// As [`Format::count_rows`], for a file and its metadata.
fn count_rows(format: &dyn Format, file: &DataFile) -> Result<Option<usize>, ReadError> {
    let own = format.count_rows(file)?;
    let Some(metadata) = &file.metadata else {
        return Ok(own);
    };
    let path = &metadata.file.path;
    let other = known_format(&metadata.format)?
        .count_rows(&metadata.file)
        .map_err(|error| FileError::new(path, error))?;
    match own.zip(other) {
        Some((own, other)) if own != other => Err(unequal_rows(own, other, path)),
        both => Ok(both.map(|(own, _)| own)),
    }
}

impl DataFile {
    fn stamps(&self) -> Vec<Option<Stamp>> {
        let metadata = self.metadata.iter().map(|metadata| &metadata.file);
        std::iter::once(self)
            .chain(metadata)
            .map(|file| Stamp::of(&file.path))
            .collect()
    }

    fn partition_value(&self, field: &FieldRef) -> Option<Option<&str>> {
        self.partition_values
            .iter()
            .rfind(|(name, _)| name == field.name())
            .map(|(_, value)| value.as_deref())
    }

    /// Adds the partition values to a batch of the file, and NULL for the columns that it lacks.
    fn complete(
        &self,
        batch: &RecordBatch,
        schema: &SchemaRef,
        cast: Cast,
    ) -> Result<RecordBatch, ReadError> {
        if batch.schema_ref() == schema && self.partition_values.is_empty() {
            return Ok(batch.clone());
        }
        let column = |field: &FieldRef| match (
            self.partition_value(field),
            batch.column_by_name(field.name()),
        ) {
            (Some(value), _) => cast(
                &(Arc::new(StringArray::from(vec![value; batch.num_rows()])) as _),
                field.data_type(),
            ),
            (None, Some(column)) if column.data_type() == field.data_type() => {
                Ok(Arc::clone(column))
            }
            (None, Some(column)) => cast(column, field.data_type()),
            (None, None) => Ok(new_null_array(field.data_type(), batch.num_rows())),
        };
        Ok(batch_of(
            schema,
            schema
                .fields()
                .iter()
                .map(column)
                .collect::<Result<_, _>>()?,
            batch.num_rows(),
        )?)
    }
}

/// Divides `rows` into at most `most` ranges, none too short to be worth a thread.
pub fn even_ranges(rows: Range<usize>, most: usize) -> impl Iterator<Item = Range<usize>> {
    const LEAST_ROWS: usize = 1024;
    let count = most.min(rows.len() / LEAST_ROWS).max(1);
    let start = move |number: usize| rows.start + rows.len() * number / count;
    (0..count).map(move |number| start(number)..start(number + 1))
}
