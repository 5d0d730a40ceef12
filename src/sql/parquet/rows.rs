//! Reads a range of the rows of some Parquet files as batches of the table's schema.

use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, new_null_array};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::format::DEFAULT_CAST_OPTIONS;
use datafusion::common::nested_struct::cast_column;
use datafusion::common::{ScalarValue, exec_datafusion_err};
use datafusion::error::Result;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
};

use super::vectors::VectorPages;
use crate::sql::error::unreadable;
use crate::sql::source::{BATCH_BYTES, Batches, SeekableFile, overlaps};

pub struct ParquetFile {
    path: PathBuf,
    pub rows: usize,
    /// The columns that the names of its folders give.
    constants: Vec<(String, ScalarValue)>,
}

fn footer(path: &Path) -> Result<ArrowReaderMetadata> {
    ArrowReaderMetadata::load(&File::open(path)?, ArrowReaderOptions::new()).map_err(Into::into)
}

fn group_lengths(footer: &ArrowReaderMetadata) -> impl Iterator<Item = usize> {
    footer.metadata().row_groups().iter().map(|group| group.num_rows().clamp(0, 1 << 40) as usize)
}

impl ParquetFile {
    /// Footers are not kept, since those of many files can outgrow the memory limit.
    pub fn open(path: PathBuf, constants: Vec<(String, ScalarValue)>) -> Result<Self> {
        let rows = group_lengths(&footer(&path).map_err(|error| unreadable(&path, error))?).sum();
        Ok(Self { path, rows, constants })
    }

    pub fn describe(&self) -> Option<SeekableFile> {
        let text = |(name, value): &(String, ScalarValue)| {
            Some((name.clone(), value.cast_to(&DataType::Utf8).ok()?.try_as_str()?.map(str::to_owned)))
        };
        let constants = self.constants.iter().map(text).collect::<Option<_>>()?;
        Some(SeekableFile { path: self.path.clone(), rows: self.rows, constants })
    }

    /// The file as it was described, for a scan of the columns `schema`.
    #[cfg(feature = "distributed")]
    pub fn described(file: &SeekableFile, schema: &SchemaRef) -> Result<Self> {
        let typed = |(name, text): &(String, Option<String>)| {
            let value = ScalarValue::Utf8(text.clone()).cast_to(schema.field_with_name(name).ok()?.data_type());
            Some(value.map(|value| (name.clone(), value)))
        };
        let constants = file.constants.iter().filter_map(typed).collect::<Result<_>>()?;
        Ok(Self { path: file.path.clone(), rows: file.rows, constants })
    }
}

pub struct Scan {
    pub files: Vec<ParquetFile>,
    pub schema: SchemaRef,
    pub vector: Option<String>,
}

impl Scan {
    pub fn read(self: Arc<Self>, rows: Range<usize>) -> Batches {
        Box::new(overlaps(self.files.iter().map(|file| file.rows), rows).into_iter().flat_map(move |(file, rows)| {
            let path = self.files[file].path.clone();
            let batches =
                Arc::clone(&self).read_file(file, rows).unwrap_or_else(|error| Box::new(std::iter::once(Err(error))));
            batches.map(move |batch| batch.map_err(|error| unreadable(&path, error.strip_backtrace())))
        }))
    }

    fn read_file(self: Arc<Self>, file: usize, rows: Range<usize>) -> Result<Batches> {
        let footer = footer(&self.files[file].path)?;
        if group_lengths(&footer).sum::<usize>() != self.files[file].rows {
            return Err(exec_datafusion_err!("it has changed since the query was planned"));
        }
        Ok(Box::new(overlaps(group_lengths(&footer), rows).into_iter().flat_map(move |(group, rows)| {
            let mut reader = GroupReader {
                scan: Arc::clone(&self),
                file,
                footer: footer.clone(),
                group,
                rows,
                readers: None,
                fast: true,
            };
            std::iter::from_fn(move || (!reader.rows.is_empty()).then(|| reader.next_batch()))
        })))
    }
}

struct GroupReader {
    scan: Arc<Scan>,
    file: usize,
    footer: ArrowReaderMetadata,
    group: usize,
    /// The rows still to read.
    rows: Range<usize>,
    readers: Option<Readers>,
    /// Whether the vector column may still be read by [`VectorPages`].
    fast: bool,
}

struct Readers {
    batch_rows: usize,
    vectors: Option<(String, VectorPages)>,
    others: Option<ParquetRecordBatchReader>,
}

impl GroupReader {
    fn open(&self) -> Result<Readers> {
        let (path, file_schema) = (&self.scan.files[self.file].path, self.footer.schema());
        let group = self.footer.metadata().row_group(self.group);
        let mut roots: Vec<usize> =
            self.scan.schema.fields().iter().filter_map(|field| file_schema.index_of(field.name()).ok()).collect();
        let leaves = |root: usize| {
            (0..group.num_columns()).filter(move |&leaf| group.schema_descr().get_column_root_idx(leaf) == root)
        };
        let decoded_bytes = |leaf: usize| {
            group.column(leaf).uncompressed_size().max(group.column(leaf).num_values().saturating_mul(4)).max(0)
                as usize
        };
        let bytes = roots.iter().flat_map(|&root| leaves(root)).map(decoded_bytes).fold(0, usize::saturating_add);
        let batch_rows = (BATCH_BYTES / (bytes / group.num_rows().max(1) as usize).max(1)).clamp(1, 8192);

        // Skipping pages by counting values is sound only if all rows have one length.
        let regular = |root: &usize| {
            let field = file_schema.field(*root);
            matches!(field.data_type(), DataType::FixedSizeList(..)) || Some(field.name()) == self.scan.vector.as_ref()
        };
        let mut vectors = None;
        if let Some(at) = roots.iter().position(regular).filter(|_| self.fast)
            && let Some(leaf) = leaves(roots[at]).next()
            && let Some(pages) = VectorPages::open(
                File::open(path)?,
                group,
                leaf,
                file_schema.field(roots[at]).data_type(),
                self.rows.start,
            )
        {
            vectors = Some((file_schema.field(roots.remove(at)).name().clone(), pages));
        }
        let others = (!roots.is_empty()).then(|| -> Result<_> {
            let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(File::open(path)?, self.footer.clone());
            let builder = builder
                .with_projection(ProjectionMask::roots(group.schema_descr(), roots))
                .with_row_groups(vec![self.group]);
            Ok(builder.with_offset(self.rows.start).with_limit(self.rows.len()).with_batch_size(batch_rows).build()?)
        });
        Ok(Readers { batch_rows, vectors, others: others.transpose()? })
    }

    fn next_batch(&mut self) -> Result<RecordBatch> {
        let mut readers = self.readers.take().map_or_else(|| self.open(), Ok)?;
        let rows = readers.batch_rows.min(self.rows.len());
        let mut vectors = None;
        if let Some((name, pages)) = &mut readers.vectors {
            let Some(column) = pages.read(rows) else {
                // Arrow's reader takes over from here. It handles every case, and names any fault.
                self.fast = false;
                return self.next_batch();
            };
            vectors = Some((&*name, column));
        }
        let others = readers.others.as_mut().and_then(Iterator::next).transpose()?;
        if readers.others.is_some() && others.as_ref().map(RecordBatch::num_rows) != Some(rows) {
            return Err(exec_datafusion_err!("row group {} has fewer rows than its footer says", self.group));
        }

        let constants = &self.scan.files[self.file].constants;
        let column = |field: &arrow::datatypes::FieldRef| -> Result<ArrayRef> {
            let read = vectors.as_ref().filter(|(name, _)| *name == field.name()).map(|(_, column)| column);
            match (
                constants.iter().find(|(name, _)| name == field.name()),
                read.or_else(|| others.as_ref()?.column_by_name(field.name())),
            ) {
                (Some((_, value)), _) => value.cast_to(field.data_type())?.to_array_of_size(rows),
                (None, Some(column)) if column.data_type() == field.data_type() => Ok(Arc::clone(column)),
                (None, Some(column)) => cast_column(column, field.data_type(), &DEFAULT_CAST_OPTIONS),
                (None, None) => Ok(new_null_array(field.data_type(), rows)),
            }
        };
        let columns = self.scan.schema.fields().iter().map(column).collect::<Result<_>>()?;
        self.rows.start += rows;
        self.readers = Some(readers);
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(&self.scan.schema),
            columns,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )?)
    }
}
