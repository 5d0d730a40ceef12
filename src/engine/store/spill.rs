//! A temporary file of chunks, which is made only once the first chunk comes.

use std::sync::OnceLock;

use super::extent::write_chunk;
use super::writer::FileWriter;
use super::{Chunk, Extent, PagedFile, Segment};
use crate::engine::job::{Job, Mutex, Result};

#[derive(Default)]
pub struct Spill {
    writer: OnceLock<FileWriter>,
    /// Each with its place among those of its key.
    extents: Mutex<Vec<(i64, Extent)>>,
}

impl Spill {
    /// Writes a chunk as one extent, whose cell is `key`. Many threads may do so at once.
    /// Returns the memory that the list of extents takes.
    pub fn write(&self, job: &Job, key: u32, chunk: &Chunk) -> Result<usize> {
        self.write_at(job, key, chunk.rowids[0], chunk)
    }

    /// The same, for chunks that are not to be in the order of their first rowids.
    pub fn write_at(&self, job: &Job, key: u32, place: i64, chunk: &Chunk) -> Result<usize> {
        let writer = match (self.extents.lock(), self.writer.get()) {
            (_lock, Some(writer)) => writer,
            (_lock, None) => {
                let writer = FileWriter::new(PagedFile::temporary(job)?)?;
                self.writer.get_or_init(|| writer)
            }
        };
        let extent = write_chunk(job, writer, key, chunk)?;
        let extents = &mut *self.extents.lock();
        let bytes = extents.len() * extent.footprint();
        extents.push((place, extent));
        Ok(bytes)
    }

    /// The chunks by key, and then by their place. `None` if there are none.
    pub fn finish(self) -> Result<Option<Segment>> {
        let mut extents = self.extents.into_inner();
        extents.sort_by_key(|(first, extent)| (extent.cell, *first));
        let extents = extents.into_iter().map(|(_, extent)| extent).collect();
        Ok(self
            .writer
            .into_inner()
            .map(FileWriter::finish)
            .transpose()?
            .map(|file| Segment::new(file, extents)))
    }
}
