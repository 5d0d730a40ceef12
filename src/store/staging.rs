//! Holds a source's rows until the centres are known: in memory if they fit, and else on disk.

use std::sync::Arc;

use parking_lot::Mutex;

use super::extent::write_chunk;
use super::writer::FileWriter;
use super::{Chunk, Extent, NO_CELL, PagedFile, Segment, TempFiles, read_bytes};
use crate::job::{Error, Held, Job, Result};
use crate::partition::Sample;

/// Resident rows leave this much room each, for sorting them and for folds over them.
const BYTES_PER_ROW: usize = 16;

pub(super) struct Staging<'a> {
    job: &'a Job,
    temp: &'a dyn TempFiles,
    sample: Option<&'a Sample<'a>>,
    /// The bytes that may stay in memory.
    capacity: usize,
    state: Mutex<State>,
}

struct State {
    resident: Vec<(u32, Chunk)>,
    held: Held,
    writer: Option<Arc<FileWriter>>,
    /// Each with its first rowid.
    spilled: Vec<(i64, Extent)>,
}

/// The rows in rowid order, those with no distance last. Their cell is 0, or [`NO_CELL`].
pub(super) enum Staged {
    Resident(Vec<(u32, Chunk)>, Held),
    Spilled(Segment),
}

impl<'a> Staging<'a> {
    pub fn new(job: &'a Job, temp: &'a dyn TempFiles, sample: Option<&'a Sample<'a>>) -> Self {
        let state = State { resident: Vec::new(), held: job.memory.hold(0), writer: None, spilled: Vec::new() };
        // Bucketing copies the rows once more, so they can take a little under half.
        Self { job, temp, sample, capacity: job.memory.available() * 2 / 5, state: Mutex::new(state) }
    }

    pub fn chunk_bytes(&self) -> usize {
        read_bytes(self.job).min(1 << 20)
    }

    pub fn push(&self, chunk: Chunk, has_distance: bool) -> Result<()> {
        if let Some(sample) = self.sample.filter(|_| has_distance) {
            sample.add(&chunk.rowids, &chunk.vectors);
        }
        let (writer, chunks, _held) = {
            let state = &mut *self.state.lock();
            state.held.resize(state.held.bytes() + chunk.bytes() + BYTES_PER_ROW * chunk.len());
            state.resident.push((if has_distance { 0 } else { NO_CELL }, chunk));
            let writer = match &state.writer {
                Some(writer) => writer,
                None if state.held.bytes() <= self.capacity => return Ok(()),
                None => state.writer.insert(Arc::new(FileWriter::new(PagedFile::temporary(self.temp)?)?)),
            };
            (
                Arc::clone(writer),
                std::mem::take(&mut state.resident),
                std::mem::replace(&mut state.held, self.job.memory.hold(0)),
            )
        };
        for (cell, chunk) in chunks {
            let extent = write_chunk(self.job, &writer, cell, &chunk)?;
            self.state.lock().spilled.push((chunk.rowids[0], extent));
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Staged> {
        let State { mut resident, held, writer, mut spilled } = self.state.into_inner();
        let Some(writer) = writer else {
            resident.sort_by_key(|(cell, chunk)| (*cell, chunk.rowids[0]));
            return Ok(Staged::Resident(resident, held));
        };
        let writer = Arc::into_inner(writer).ok_or_else(|| Error::Internal("rows are still being staged".into()))?;
        spilled.sort_by_key(|(first, extent)| (extent.cell, *first));
        Ok(Staged::Spilled(Segment {
            file: writer.finish()?,
            extents: spilled.into_iter().map(|(_, extent)| extent).collect(),
        }))
    }
}
