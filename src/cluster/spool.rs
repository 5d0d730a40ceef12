//! Holds a task's output back until all of it has come, so that the task can be run again if it does not.

use std::io::{self, Read, Seek, Write};
use std::path::PathBuf;

use arrow::array::RecordBatch;
use datafusion::execution::TaskContext;
use tempfile::SpooledTempFile;

use super::message::read_rows;
use crate::engine::{Error, Result};
use crate::sql::error::from_datafusion;

/// More than this goes to a file.
const RESIDENT_BYTES: usize = 4 << 20;

pub struct Spool {
    file: SpooledTempFile,
    folder: PathBuf,
    /// Of each batch.
    lengths: Vec<usize>,
}

impl Spool {
    pub fn new(context: &TaskContext) -> Self {
        let folder = context
            .runtime_env()
            .disk_manager
            .temp_dir_paths()
            .pop()
            .unwrap_or_else(std::env::temp_dir);
        Self {
            file: tempfile::spooled_tempfile_in(RESIDENT_BYTES, &folder),
            folder,
            lengths: Vec::new(),
        }
    }

    pub fn batches(&self) -> usize {
        self.lengths.len()
    }

    pub fn push(&mut self, batch: &[u8]) -> Result<()> {
        self.lengths.push(batch.len());
        self.file
            .write_all(batch)
            .map_err(Error::io("write a temporary file in", &self.folder))
    }

    pub fn replay(self, each: &mut dyn FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        let Self {
            mut file,
            folder,
            lengths,
        } = self;
        let mut bytes = Vec::new();
        let failed = |error: io::Error| Error::io("read a temporary file in", &folder)(error);
        file.rewind().map_err(failed)?;
        lengths.into_iter().try_for_each(|len| {
            bytes.resize(len, 0);
            file.read_exact(&mut bytes).map_err(failed)?;
            each(read_rows(&bytes).map_err(from_datafusion)?)
        })
    }
}
