//! Holds chunks that come from all threads: in memory if they fit, and else on disk.

use super::extent::unpaged_extent;
use super::file::Unpaged;
use super::spill::Spill;
use super::{Chunk, PagedFile, Segment};
use crate::engine::job::{Held, Job, Mutex, Result};

/// Once the memory is full, each new chunk takes this many to the disk with it. So all threads share that work.
const SPILLED_AT_A_TIME: usize = 8;

pub struct Shelf<'a> {
    job: &'a Job,
    /// The bytes that may stay in memory.
    capacity: usize,
    /// The room that each row in memory leaves for later steps.
    room_per_row: usize,
    state: Mutex<State>,
    spill: Spill,
}

struct State {
    /// Each with its cell and its place.
    resident: Vec<(u32, i64, Chunk)>,
    held: Held,
    is_spilling: bool,
}

/// The chunks by cell, and then by their places.
pub enum Shelved {
    Resident(Vec<(u32, Chunk)>, Held),
    Spilled(Segment),
}

impl<'a> Shelf<'a> {
    pub fn new(job: &'a Job, capacity: usize, room_per_row: usize) -> Self {
        let state = State {
            resident: Vec::new(),
            held: job.memory.hold(0),
            is_spilling: false,
        };
        Self {
            job,
            capacity,
            room_per_row,
            state: Mutex::new(state),
            spill: Spill::default(),
        }
    }

    pub fn push(&self, cell: u32, place: i64, chunk: Chunk) -> Result<()> {
        let (chunks, _held) = {
            let state = &mut *self.state.lock();
            state.held.resize(state.held.bytes() + self.weight(&chunk));
            state.resident.push((cell, place, chunk));
            state.is_spilling |= state.held.bytes() > self.capacity;
            if !state.is_spilling {
                return Ok(());
            }
            let staying = state.resident.len().saturating_sub(SPILLED_AT_A_TIME);
            let chunks = state.resident.split_off(staying);
            let bytes = chunks.iter().map(|(_, _, chunk)| self.weight(chunk)).sum();
            state.held.resize(state.held.bytes() - bytes);
            (chunks, self.job.memory.hold(bytes))
        };
        chunks.into_iter().try_for_each(|placed| self.write(placed))
    }

    fn weight(&self, chunk: &Chunk) -> usize {
        chunk.bytes() + self.room_per_row * chunk.len()
    }

    fn write(&self, (cell, place, chunk): (u32, i64, Chunk)) -> Result<()> {
        self.spill.write_at(self.job, cell, place, &chunk).map(drop)
    }

    /// Adds a block of words. An extent of nothing but rowids is one.
    pub fn push_words(&self, cell: u32, place: i64, words: Vec<u64>) -> Result<()> {
        let words: Vec<i64> = bytemuck::cast_vec(words);
        self.push(cell, place, Chunk::of_rowids(words.into()))
    }

    pub fn finish(mut self) -> Result<Shelved> {
        let state = self.state.get_mut();
        if state.is_spilling {
            let left_over = std::mem::take(&mut state.resident);
            self.job
                .for_each(left_over.into_iter(), |placed| self.write(placed))?;
        }
        let State {
            mut resident, held, ..
        } = self.state.into_inner();
        resident.sort_by_key(|&(cell, place, _)| (cell, place));
        let resident = resident.into_iter().map(|(cell, _, chunk)| (cell, chunk));
        Ok(match self.spill.finish()? {
            Some(segment) => Shelved::Spilled(segment),
            None => Shelved::Resident(resident.collect(), held),
        })
    }
}

impl Shelved {
    pub fn into_segment(self) -> Segment {
        match self {
            Self::Spilled(segment) => segment,
            Self::Resident(chunks, held) => {
                let extent = |(number, (cell, chunk)): (usize, &(u32, Chunk))| {
                    unpaged_extent(*cell, number, chunk)
                };
                let extents = chunks.iter().enumerate().map(extent).collect();
                let chunks = chunks.into_iter().map(|(_, chunk)| chunk).collect();
                Segment::new(
                    PagedFile::of_chunks(Unpaged::InMemory(chunks, held)),
                    extents,
                )
            }
        }
    }
}
