//! A file mapped into memory, whose pages are given back once they have been read.
#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::buffer::Buffer;
use memmap2::Mmap;

use super::format::ReadError;

pub struct Mapped {
    file: File,
    map: Arc<Mmap>,
}

struct Shared(Arc<Mmap>);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Mapped {
    pub fn open(path: &Path) -> Result<Self, ReadError> {
        let file = File::open(path)?;
        // SAFETY: the map is only read. Nothing can stop another process from cutting the file short,
        // so each batch checks its length first, and the manual says not to change a file in use.
        let map = Arc::new(unsafe { Mmap::map(&file)? });
        Ok(Self { file, map })
    }

    pub fn bytes(&self) -> Result<Buffer, ReadError> {
        if self.file.metadata()?.len() != self.map.len() as u64 {
            return Err("it has changed while it was being read".into());
        }
        Ok(bytes::Bytes::from_owner(Shared(Arc::clone(&self.map))).into())
    }

    /// Takes the pages of `range` out of this process's resident memory.
    #[cfg_attr(not(unix), allow(unused_variables))]
    pub fn release(&self, range: Range<usize>) {
        /// A page fault maps the pages around it too.
        const AROUND: usize = 2 << 20;
        let start = range.start.saturating_sub(AROUND);
        // SAFETY: the map is shared and never written, so a later read gets the same bytes again.
        #[cfg(unix)]
        let _ = unsafe {
            self.map.unchecked_advise_range(
                memmap2::UncheckedAdvice::DontNeed,
                start,
                range.end - start,
            )
        };
    }
}
