//! Takes pairs in any order, and gives them back in the order of their earlier row.
//!
//! They are spilled by ranges of that row, and a range too large to sort is divided again. By
//! the time a range comes up, most of its pairs no longer matter, and are neither sorted nor rewritten.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::NONE;
use crate::engine::job::{Job, Result};
use crate::engine::store::{BinWriter, Bins, FullBins};

const BINS: u32 = 16;
/// The shares of the budget, as divisors, of the blocks that stay in memory and of those being filled.
const RESIDENT_SHARE: usize = 32;
const WRITERS_SHARE: usize = 12;

/// A pair of rows, by their ranks.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Link {
    pub earlier: u32,
    pub later: u32,
    pub distance: f64,
}

/// By rank. A kept row's distance is the one to its copies.
#[derive(Default)]
pub struct Decisions {
    pub duplicate_of: Vec<u32>,
    pub distances: Vec<f64>,
}

impl Decisions {
    /// Whether both rows are still kept. Once this is false of a link, it stays so.
    fn is_open(&self, link: &Link) -> bool {
        self.duplicate_of[link.earlier as usize] == NONE
            && self.duplicate_of[link.later as usize] == NONE
    }

    /// Links must come in the order of their earlier row.
    fn apply(&mut self, link: &Link) {
        if self.is_open(link) {
            (
                self.duplicate_of[link.later as usize],
                self.distances[link.later as usize],
            ) = (link.earlier, link.distance);
        }
    }
}

pub struct Links<'a> {
    job: &'a Job,
    bins: Bins<'a>,
    /// Each bin takes 2 to this power of ranks, from `first` on.
    shift: u32,
    first: u32,
}

/// One thread's unfinished blocks.
pub struct LinkWriter<'a> {
    links: &'a Links<'a>,
    blocks: BinWriter<'a, Link>,
}

impl<'a> Links<'a> {
    /// The memory that links take while they are being written: resident blocks, and those of the writers.
    pub fn memory(job: &Job) -> usize {
        job.memory.budget() / RESIDENT_SHARE + job.memory.budget() / WRITERS_SHARE
    }

    /// For links whose earlier row lies in `ranks`.
    pub fn new(job: &'a Job, ranks: Range<u32>) -> Self {
        let shift = (ranks.len() as u32)
            .div_ceil(BINS)
            .next_power_of_two()
            .ilog2();
        Self {
            job,
            bins: Bins::new(job, job.memory.budget() / RESIDENT_SHARE),
            shift,
            first: ranks.start,
        }
    }

    pub fn writer(&self) -> LinkWriter<'_> {
        let bytes = self.job.memory.budget() / WRITERS_SHARE / BINS as usize / self.job.threads();
        LinkWriter {
            links: self,
            blocks: self.bins.writer(BINS as usize, bytes.min(4 << 20)),
        }
    }

    pub fn replay(self, decisions: &mut Decisions) -> Result<()> {
        let Self {
            job, shift, first, ..
        } = self;
        let bins = self.bins.finish()?;
        for bin in 0..BINS {
            let bytes = bins.bytes(bin);
            let start = first.saturating_add(bin << shift);
            if shift == 0 {
                read(job, &bins, bin, |links| {
                    links.iter().for_each(|link| decisions.apply(link));
                    Ok(())
                })?;
            } else if bytes <= job.memory.budget() / 8 {
                let mut wanted = Vec::with_capacity(bytes / size_of::<Link>());
                let _held = job.memory.hold(bytes);
                read(job, &bins, bin, |links| {
                    wanted.extend(links.iter().copied().filter(|link| decisions.is_open(link)));
                    Ok(())
                })?;
                wanted.sort_unstable_by_key(|link| link.earlier);
                wanted.iter().for_each(|link| decisions.apply(link));
            } else {
                let finer = Self::new(job, start..start.saturating_add(1 << shift));
                let mut writer = finer.writer();
                read(job, &bins, bin, |links| {
                    links
                        .iter()
                        .filter(|link| decisions.is_open(link))
                        .try_for_each(|link| writer.push(*link))
                })?;
                writer.finish()?;
                drop(writer);
                finer.replay(decisions)?;
            }
        }
        job.discard(bins);
        Ok(())
    }
}

fn read(
    job: &Job,
    bins: &FullBins,
    bin: u32,
    mut each: impl FnMut(&[Link]) -> Result<()>,
) -> Result<()> {
    bins.read(job, bin, &mut |words| {
        job.check().and_then(|()| each(bytemuck::cast_slice(words)))
    })
}

impl LinkWriter<'_> {
    #[inline]
    pub fn push(&mut self, link: Link) -> Result<()> {
        self.blocks
            .push((link.earlier - self.links.first) >> self.links.shift, link)
    }

    pub fn finish(&mut self) -> Result<()> {
        self.blocks.finish()
    }
}
