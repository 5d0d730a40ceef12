//! The pairs that sketches have let through, set aside until their rows can be read.
//!
//! The probing side's rows are numbered from 0. In a cross join those of the indexed side follow.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::engine::job::{Held, Job, Result};
use crate::engine::store::{Bins, FullBins};

pub(super) fn pack(first: u32, second: u32) -> u64 {
    u64::from(second) << 32 | u64::from(first)
}

pub(super) fn unpack(pair: u64) -> (usize, usize) {
    (pair as u32 as usize, (pair >> 32) as usize)
}

pub struct Candidates<'a> {
    job: &'a Job,
    bins: Bins<'a>,
    degrees: Vec<AtomicU32>,
    homes: Vec<AtomicU32>,
    held: Held,
}

/// All candidates. Each may come twice.
pub struct Graph {
    /// In bin 0.
    pub pairs: FullBins,
    /// For each probing row, the candidates that it is in, and its *home*. Rows of a pair tend to have one home, or two
    /// whose numbers are near.
    pub degrees: Vec<u32>,
    pub homes: Vec<u32>,
    pub _held: Held,
}

/// One thread's pairs.
pub struct Writer<'a> {
    candidates: &'a Candidates<'a>,
    pairs: Vec<u64>,
    block_len: usize,
}

impl<'a> Candidates<'a> {
    /// Each probing row has a degree and a home.
    pub const BYTES_PER_ROW: usize = 2 * size_of::<u32>();

    pub fn new(job: &'a Job, probing_rows: usize) -> Self {
        let zeros = || (0..probing_rows).map(|_| AtomicU32::new(0)).collect();
        let held = job.memory.hold(probing_rows * Self::BYTES_PER_ROW);
        Self {
            job,
            bins: Bins::new(job, job.memory.plan().resident_pairs()),
            degrees: zeros(),
            homes: zeros(),
            held,
        }
    }

    /// For candidates that other processes will recheck. It keeps nothing for any row.
    pub fn without_degrees(job: &'a Job) -> Self {
        Self::new(job, 0)
    }

    pub fn writer(&self) -> Writer<'_> {
        let bytes = self.job.memory.plan().candidate_block();
        Writer {
            candidates: self,
            pairs: Vec::new(),
            block_len: bytes / size_of::<u64>(),
        }
    }

    pub fn set_home(&self, row: u32, cell: u32) {
        self.homes[row as usize].store(cell, Relaxed);
    }

    pub fn finish(self) -> Result<Graph> {
        let [degrees, homes] = [self.degrees, self.homes]
            .map(|all| all.into_iter().map(AtomicU32::into_inner).collect());
        Ok(Graph {
            pairs: self.bins.finish()?,
            degrees,
            homes,
            _held: self.held,
        })
    }
}

impl Graph {
    pub fn len(&self) -> usize {
        self.pairs.bytes(0) / size_of::<u64>()
    }
}

impl Writer<'_> {
    #[inline(always)]
    pub fn push(&mut self, x: u32, y: u32) {
        self.push_in_order(x.min(y), x.max(y));
    }

    /// For a nearest join, in which a pair is a candidate of its `first` row alone.
    #[inline(always)]
    pub fn push_in_order(&mut self, first: u32, second: u32) {
        self.pairs.push(pack(first, second));
    }

    pub fn flush_if_full(&mut self) -> Result<()> {
        if self.pairs.len() >= self.block_len {
            self.flush()
        } else {
            Ok(())
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.pairs.is_empty() {
            return Ok(());
        }
        let Candidates { bins, degrees, .. } = self.candidates;
        for (first, second) in self.pairs.iter().copied().map(unpack) {
            // In a cross join the second row is of the indexed side, and has no degree.
            for degree in [first, second]
                .into_iter()
                .filter_map(|row| degrees.get(row))
            {
                degree.fetch_add(1, Relaxed);
            }
        }
        bins.put(0, bytemuck::cast_slice(&self.pairs))
            .map(|()| self.pairs.clear())
    }
}
