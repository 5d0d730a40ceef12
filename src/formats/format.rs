//! What a file format must supply.

use std::ops::Range;
use std::path::{Path, PathBuf};

use arrow::array::RecordBatch;
use arrow::datatypes::{FieldRef, Schema, SchemaRef};

/// The size that readers aim at for a batch.
pub const BATCH_BYTES: usize = 1 << 19;

/// Why a file cannot be read, without the file's name.
pub type ReadError = Box<dyn std::error::Error + Send + Sync>;
pub type FileBatches = Box<dyn Iterator<Item = Result<RecordBatch, ReadError>> + Send>;

#[derive(Debug, thiserror::Error)]
#[error("cannot read '{}': {cause}", .path.display())]
pub struct FileError {
    path: PathBuf,
    cause: ReadError,
}

impl FileError {
    pub fn new(path: &Path, cause: impl Into<ReadError>) -> Self {
        Self { path: path.to_owned(), cause: cause.into() }
    }
}

/// What to read of one file.
pub struct Request {
    /// A reader gives those that the file has, by name. It may give them in the file's own types.
    pub columns: SchemaRef,
    /// Whether they are all of the table's columns, so that any other would be lost unseen.
    pub is_every_column: bool,
    /// All rows, unless the format [counts](Format::count_rows) them.
    pub rows: Range<usize>,
    /// The column whose every row is about to be checked for its length.
    pub vector: Option<String>,
}

/// All methods may block.
pub trait Format: Sync {
    /// As in `STORED AS`, in lower case.
    fn name(&self) -> &'static str;

    /// In lower case, the usual one first.
    fn extensions(&self) -> &[&'static str];

    /// Whether the whole file may be compressed, as in `.csv.gz`.
    fn may_be_compressed(&self) -> bool {
        true
    }

    /// The columns of a table of these files.
    fn schema(&self, paths: &[&Path]) -> Result<Schema, FileError>;

    /// The number of rows, if any range of them can be read on its own.
    fn count_rows(&self, _path: &Path) -> Result<Option<usize>, ReadError> {
        Ok(None)
    }

    fn read(&self, path: &Path, request: Request) -> Result<FileBatches, ReadError>;
}

impl std::fmt::Debug for dyn Format {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

/// The schema of the first file, which all others must share.
pub fn shared_schema(paths: &[&Path], read: impl Fn(&Path) -> Result<Schema, ReadError>) -> Result<Schema, FileError> {
    let columns = |schema: &Schema| {
        let columns = schema.fields().iter().map(|field| format!("\"{}\" {}", field.name(), field.data_type()));
        columns.collect::<Vec<_>>().join(", ")
    };
    let mut shared: Option<Schema> = None;
    for path in paths {
        let own = read(path).map_err(|error| FileError::new(path, error))?;
        let expected = shared.get_or_insert_with(|| own.clone());
        if columns(&own) != columns(expected) {
            let (own, expected, first) = (columns(&own), columns(expected), paths[0].display());
            return Err(FileError::new(path, format!("it has the columns {own}, but '{first}' has {expected}")));
        }
        let either = |(ours, theirs): (&FieldRef, &FieldRef)| {
            ours.as_ref().clone().with_nullable(ours.is_nullable() || theirs.is_nullable())
        };
        expected.fields = expected.fields.iter().zip(own.fields()).map(either).collect();
    }
    Ok(shared.unwrap_or_else(Schema::empty))
}

/// The ranges of consecutive parts with these lengths that `rows` covers, each within its part.
pub fn overlaps(lengths: impl Iterator<Item = usize>, rows: Range<usize>) -> Vec<(usize, Range<usize>)> {
    let mut start = 0_usize;
    let overlap = |(number, len)| {
        let within = rows.start.saturating_sub(start)..rows.end.saturating_sub(start).min(len);
        start = start.saturating_add(len);
        (!within.is_empty()).then_some((number, within))
    };
    lengths.enumerate().filter_map(overlap).collect()
}
