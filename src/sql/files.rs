//! Local files as tables: CSV, JSON Lines, Arrow IPC and raw vector files.
//!
//! DataFusion's own readers size their batches in rows, and must be told a text file's dialect.
//! These size them in bytes, work the dialect out, and name the file and line of any fault.

mod csv;
mod ipc;
mod json;
mod mapped;
mod raw;
mod records;
mod text;
mod types;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, StringArray};
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;

use self::raw::RawFile;
pub use self::raw::RawKind;
use self::records::Syntax;
use super::error::unreadable;
use super::source::{
    BATCH_BYTES, Batches, BlockingScanExec, Partition, SeekableFile, SeekableFiles, overlaps, projected, row_partitions,
};

/// Why a file cannot be read. The file's name is put before it.
type Fault = Box<dyn std::error::Error + Send + Sync>;
type FileBatches = Box<dyn Iterator<Item = Result<RecordBatch, Fault>> + Send>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text(Syntax),
    Arrow,
    Raw(RawKind),
}

impl Format {
    /// DataFusion's name for the format.
    pub fn name(self) -> &'static str {
        match self {
            Self::Text(Syntax::Csv) => "csv",
            Self::Text(Syntax::Json) => "json",
            Self::Arrow => "arrow",
            Self::Raw(_) => "raw",
        }
    }

    /// `ending` is in lower case, and without that of any compression.
    pub fn of(ending: &str) -> Option<Self> {
        match ending {
            "csv" | "tsv" | "tab" => Some(Self::Text(Syntax::Csv)),
            "json" | "jsonl" | "ndjson" => Some(Self::Text(Syntax::Json)),
            "arrow" | "arrows" | "feather" | "ipc" => Some(Self::Arrow),
            other => RawKind::ALL.iter().find(|(name, _)| *name == other).map(|&(_, kind)| Self::Raw(kind)),
        }
    }
}

#[derive(Debug)]
pub struct LocalFile {
    pub path: PathBuf,
    /// The columns that folders such as `year=2024/` give it.
    pub constants: Vec<(String, String)>,
}

#[derive(Clone, Debug)]
pub struct FileTable {
    format: Format,
    files: Arc<[LocalFile]>,
    /// One for each file, if the format is raw.
    headers: Arc<[RawFile]>,
    /// The files' own columns, and then those of their folders.
    schema: SchemaRef,
    own_columns: usize,
    partitions: usize,
}

impl FileTable {
    /// Reads enough of at least one file to know the columns. It blocks.
    pub fn open(format: Format, files: Vec<LocalFile>) -> Result<Self> {
        let (paths, mut headers) = (files.iter().map(|file| file.path.as_path()), Vec::new());
        let own = match format {
            Format::Text(syntax) => records::infer_schema(syntax, paths)?,
            Format::Arrow => one_schema(paths, ipc::schema)?,
            Format::Raw(kind) => one_schema(paths, |path| {
                let header = RawFile::open(path, kind)?;
                headers.push(header);
                Ok(header.schema())
            })?,
        };
        let (schema, own_columns) = (with_folder_columns(&own, &files), own.fields().len());
        Ok(Self { format, files: files.into(), headers: headers.into(), schema, own_columns, partitions: 1 })
    }

    /// The same table, read by several threads if its format allows that.
    pub fn split(&self, partitions: usize) -> Self {
        Self { partitions, ..self.clone() }
    }

    /// `None` unless the files are raw.
    pub fn describe(&self) -> Option<SeekableFiles> {
        let (format, _) = RawKind::ALL.iter().find(|(_, kind)| self.format == Format::Raw(*kind))?;
        let describe = |(file, header): (&LocalFile, &RawFile)| SeekableFile {
            path: file.path.clone(),
            rows: header.rows,
            constants: file.constants.iter().map(|(name, value)| (name.clone(), Some(value.clone()))).collect(),
        };
        let files = self.files.iter().zip(self.headers.iter()).map(describe).collect();
        Some(SeekableFiles { format: (*format).to_owned(), files, vector: None })
    }

    /// Reads `columns` of any range of the rows of raw files.
    pub fn row_reader(&self, columns: Arc<[usize]>, schema: SchemaRef) -> impl Fn(Range<usize>) -> Batches + use<> {
        let table = self.clone();
        move |rows| table.read_parts(overlaps(table.headers.iter().map(|header| header.rows), rows), &columns, &schema)
    }

    fn read_parts(&self, parts: Vec<(usize, Range<usize>)>, columns: &Arc<[usize]>, schema: &SchemaRef) -> Batches {
        let (table, columns, schema) = (self.clone(), Arc::clone(columns), Arc::clone(schema));
        Box::new(parts.into_iter().flat_map(move |(file, rows)| table.read(file, rows, &columns, &schema)))
    }

    /// The `columns` of one file. Only a raw file can be read in part.
    fn read(&self, number: usize, rows: Range<usize>, columns: &Arc<[usize]>, schema: &SchemaRef) -> Batches {
        let own: Vec<usize> = columns.iter().copied().filter(|&at| at < self.own_columns).collect();
        let (path, is_whole) = (&self.files[number].path, own.len() == self.own_columns);
        let batches = self.schema.project(&own).map_err(Fault::from).and_then(|wanted| match self.format {
            Format::Text(syntax) => records::read(syntax, path, wanted, is_whole),
            Format::Arrow => ipc::read(path, wanted),
            Format::Raw(_) => self.headers[number].read(path, rows, wanted),
        });
        let (table, columns, schema) = (self.clone(), Arc::clone(columns), Arc::clone(schema));
        let batches = batches.unwrap_or_else(|fault| Box::new(std::iter::once(Err(fault))));
        Box::new(batches.map(move |batch| {
            let file = &table.files[number];
            let batch = batch.map_err(|fault| unreadable(&file.path, fault))?;
            let constant = |at: usize| -> ArrayRef {
                let found = file.constants.iter().find(|(name, _)| name == schema.field(at).name());
                Arc::new(StringArray::from(vec![found.map(|(_, value)| value.as_str()); batch.num_rows()]))
            };
            let mut read = batch.columns().iter().cloned();
            let columns = columns
                .iter()
                .enumerate()
                .filter_map(|(place, &at)| if at < table.own_columns { read.next() } else { Some(constant(place)) });
            Ok(batch_of(Arc::clone(&schema), columns.collect(), batch.num_rows())?)
        }))
    }
}

/// The columns `own`, and then those that only the folders of `files` give.
pub fn with_folder_columns(own: &Schema, files: &[LocalFile]) -> SchemaRef {
    let mut fields = own.fields().to_vec();
    for (name, _) in files.iter().flat_map(|file| &file.constants) {
        if !fields.iter().any(|field| field.name() == name) {
            fields.push(Arc::new(Field::new(name, DataType::Utf8, true)));
        }
    }
    Arc::new(Schema::new(fields))
}

fn batch_of(schema: SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch, arrow::error::ArrowError> {
    RecordBatch::try_new_with_options(schema, columns, &RecordBatchOptions::new().with_row_count(Some(rows)))
}

/// The schema of the first file, which all others must share.
fn one_schema<'a>(
    paths: impl Iterator<Item = &'a Path>,
    mut read: impl FnMut(&Path) -> Result<Schema, Fault>,
) -> Result<Schema> {
    let columns = |schema: &Schema| {
        schema
            .fields()
            .iter()
            .map(|field| format!("\"{}\" {}", field.name(), field.data_type()))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let mut first: Option<(&Path, Schema)> = None;
    for path in paths {
        let own = read(path).map_err(|fault| unreadable(path, fault))?;
        let (first_path, expected) = first.get_or_insert_with(|| (path, own.clone()));
        if columns(&own) != columns(expected) {
            let (own, expected, first) = (columns(&own), columns(expected), first_path.display());
            return Err(unreadable(path, format!("it has the columns {own}, but '{first}' has {expected}")));
        }
        let either = |(ours, theirs): (&FieldRef, &FieldRef)| {
            ours.as_ref().clone().with_nullable(ours.is_nullable() || theirs.is_nullable())
        };
        expected.fields = expected.fields.iter().zip(own.fields()).map(either).collect();
    }
    Ok(first.map_or_else(Schema::empty, |(_, schema)| schema))
}

#[async_trait]
impl TableProvider for FileTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns: Arc<[usize]> = projected(projection, &self.schema).into();
        let schema = Arc::new(self.schema.project(&columns)?);
        let (files, seekable) = (self.files.len(), self.describe());
        let partitions = match &seekable {
            Some(seekable) => {
                let rows = seekable.files.iter().map(|file| file.rows).sum();
                row_partitions(rows, self.partitions, self.row_reader(columns, Arc::clone(&schema)))
            }
            None => {
                let (table, schema) = (self.clone(), Arc::clone(&schema));
                let open = move || table.read_parts((0..files).map(|file| (file, 0..0)).collect(), &columns, &schema);
                vec![Partition { rows: None, open: Arc::new(open) }]
            }
        };
        Ok(Arc::new(BlockingScanExec::new("FileScanExec", format!("files={files}"), schema, partitions, seekable)))
    }
}
