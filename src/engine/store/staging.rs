//! Holds a source's rows until the centres are known: in memory if they fit, and else on disk.

use super::spill::Spill;
use super::{Chunk, NO_CELL, Segment};
use crate::engine::job::{Held, Job, Mutex, Result};
use crate::engine::partition::Sample;

/// Resident rows leave this much room each, for sorting them and for folds over them.
const BYTES_PER_ROW: usize = 16;

pub(super) struct Staging<'a> {
    job: &'a Job,
    sample: Option<&'a Sample<'a>>,
    /// The bytes that may stay in memory.
    capacity: usize,
    state: Mutex<State>,
    spill: Spill,
}

struct State {
    resident: Vec<(u32, Chunk)>,
    held: Held,
    is_spilling: bool,
}

/// The rows in rowid order, those with no distance last. Their cell is 0, or [`NO_CELL`].
pub(super) enum Staged {
    Resident(Vec<(u32, Chunk)>, Held),
    Spilled(Segment),
}

impl<'a> Staging<'a> {
    pub fn new(job: &'a Job, sample: Option<&'a Sample<'a>>) -> Self {
        let state = State {
            resident: Vec::new(),
            held: job.memory.hold(0),
            is_spilling: false,
        };
        Self {
            job,
            sample,
            capacity: job.memory.plan().staged_rows(job.memory.free()),
            state: Mutex::new(state),
            spill: Spill::default(),
        }
    }

    pub fn chunk_bytes(&self) -> usize {
        self.job.memory.plan().chunk
    }

    pub fn push(&self, chunk: Chunk, has_distance: bool) -> Result<()> {
        if let Some(sample) = self.sample.filter(|_| has_distance) {
            sample.add(&chunk.rowids, &chunk.vectors);
        }
        let (chunks, _held) = {
            let state = &mut *self.state.lock();
            state
                .held
                .resize(state.held.bytes() + chunk.bytes() + BYTES_PER_ROW * chunk.len());
            state
                .resident
                .push((if has_distance { 0 } else { NO_CELL }, chunk));
            state.is_spilling |= state.held.bytes() > self.capacity;
            if !state.is_spilling {
                return Ok(());
            }
            (
                std::mem::take(&mut state.resident),
                std::mem::replace(&mut state.held, self.job.memory.hold(0)),
            )
        };
        chunks
            .iter()
            .try_for_each(|(cell, chunk)| self.spill.write(self.job, *cell, chunk).map(drop))
    }

    pub fn finish(self) -> Result<Staged> {
        let State {
            mut resident, held, ..
        } = self.state.into_inner();
        resident.sort_by_key(|(cell, chunk)| (*cell, chunk.rowids[0]));
        Ok(self
            .spill
            .finish()?
            .map_or(Staged::Resident(resident, held), Staged::Spilled))
    }
}
