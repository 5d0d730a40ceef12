//! What a file format must supply.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use serde::{Deserialize, Serialize};

use crate::engine::Objects;

/// The size that readers aim at for a batch.
pub const BATCH_BYTES: usize = 1 << 19;
/// The name of the vectors in a file that gives them none.
pub const VECTOR_COLUMN: &str = "embedding";

/// Why a file cannot be read, without the file's name.
pub type ReadError = Box<dyn std::error::Error + Send + Sync>;
/// Takes what the user should know of a file that can be read. It is worded to follow the name of the file.
pub type Warn = Arc<dyn Fn(&str) + Send + Sync>;
pub type FileBatches = Box<dyn Iterator<Item = Result<RecordBatch, ReadError>> + Send>;

#[derive(Debug, thiserror::Error)]
#[error("cannot read '{}': {cause}", .path.display())]
pub struct FileError {
    path: PathBuf,
    cause: ReadError,
}

impl FileError {
    pub fn new(path: &Path, cause: impl Into<ReadError>) -> Self {
        Self {
            path: path.to_owned(),
            cause: cause.into(),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DataFile {
    pub path: PathBuf,
    /// The columns that folders such as `year=2024/` give it, as text.
    pub partition_values: Vec<(String, Option<String>)>,
    /// The array to read, of a file that has several.
    pub array: Option<String>,
    pub metadata: Option<Box<Metadata>>,
    /// Only Parquet can be on object storage. `path` is then for messages alone.
    #[serde(skip)]
    pub remote: Option<RemoteFile>,
}

#[derive(Clone, Debug)]
pub struct RemoteFile {
    pub objects: Arc<dyn Objects>,
    pub name: String,
    pub size: u64,
}

impl DataFile {
    pub fn at(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            ..Self::default()
        }
    }
}

/// A file whose rows stand beside those of a file of vectors.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Metadata {
    /// The [name](Format::name) of its format.
    pub format: String,
    pub file: DataFile,
}

/// What to read of one file.
#[derive(Clone)]
pub struct Request {
    /// A reader gives those that the file has, by name. It may give them in the file's own types.
    pub columns: SchemaRef,
    /// Whether they are all of the table's columns, so that any other would be lost unseen.
    pub is_every_column: bool,
    /// All rows, unless the format [counts](Format::count_rows) them.
    pub rows: Range<usize>,
    /// The column whose every row is about to be checked for its length.
    pub vector: Option<String>,
    /// The threads that may parse text.
    pub threads: usize,
    pub warn: Warn,
}

/// All methods may block.
pub trait Format: Sync {
    /// As in `STORED AS`, in lower case.
    fn name(&self) -> &'static str;

    /// In lower case, the usual one first.
    fn extensions(&self) -> &[&'static str];

    /// Of the files in a folder, only those whose formats have the lowest rank are data.
    fn rank(&self) -> u8 {
        0
    }

    /// Whether a file is one matrix, which is read where it lies, and so cannot be compressed as a whole.
    fn is_raw(&self) -> bool {
        false
    }

    /// Whether a file may have several arrays, of which [`DataFile::array`] names one.
    fn has_arrays(&self) -> bool {
        false
    }

    /// The columns of a table of these files.
    fn schema(&self, files: &[DataFile]) -> Result<Schema, FileError>;

    /// What the user should know of a file that can be read.
    fn doubt(&self, _path: &Path) -> Option<&'static str> {
        None
    }

    /// The number of rows, if any range of them can be read on its own.
    fn count_rows(&self, _file: &DataFile) -> Result<Option<usize>, ReadError> {
        Ok(None)
    }

    /// Whether a read can start at any row without decoding many before it. The format must count the rows.
    fn starts_anywhere(&self, _file: &DataFile) -> bool {
        false
    }

    fn read(&self, file: &DataFile, request: Request) -> Result<FileBatches, ReadError>;
}

impl std::fmt::Debug for dyn Format {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

/// The ranges of consecutive parts with these lengths that `rows` covers, each within its part.
pub fn overlaps(
    lengths: impl Iterator<Item = usize>,
    rows: Range<usize>,
) -> Vec<(usize, Range<usize>)> {
    let mut start = 0_usize;
    let overlap = |(number, len)| {
        let within = rows.start.saturating_sub(start)..rows.end.saturating_sub(start).min(len);
        start = start.saturating_add(len);
        (!within.is_empty()).then_some((number, within))
    };
    lengths.enumerate().filter_map(overlap).collect()
}
