//! Where temporary files come from.

use std::path::Path;

use tempfile::NamedTempFile;

use super::{Error, Result};

/// A temporary file that is removed when this is dropped.
pub trait TempFile: Send + Sync {
    fn path(&self) -> &Path;
    /// Fails if the file may not grow by `bytes`.
    fn grow(&self, bytes: u64) -> Result<()>;
}

pub trait TempFiles: Send + Sync {
    fn create(&self) -> Result<Box<dyn TempFile>>;
}

/// Files in the system's temporary folder, with no limit but the disk.
pub(super) struct SystemTempFiles;

impl TempFiles for SystemTempFiles {
    fn create(&self) -> Result<Box<dyn TempFile>> {
        Ok(Box::new(NamedTempFile::new().map_err(Error::io(
            "create a file in",
            &std::env::temp_dir(),
        ))?))
    }
}

impl TempFile for NamedTempFile {
    fn path(&self) -> &Path {
        self.path()
    }

    fn grow(&self, _: u64) -> Result<()> {
        Ok(())
    }
}
