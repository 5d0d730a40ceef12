//! Takes pairs in any order, and gives them back in the order of their earlier row.
//!
//! They are dealt out to ranges of that row, and a range too large to sort is dealt out again. By
//! the time a range comes up, most of its pairs no longer matter, and are neither sorted nor rewritten.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::job::{Job, Result};
use crate::store::{FullShelves, Shelves, TempFiles};

const SHELVES: u32 = 16;

/// A pair of rows, by their ranks.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Link {
    pub earlier: u32,
    pub later: u32,
    pub distance: f64,
}

/// Gets links in the order of their earlier row.
pub trait LinkSink {
    /// Once this is false of a link, it stays so.
    fn wants(&self, link: &Link) -> bool;

    fn take(&mut self, link: &Link);
}

pub struct Links<'a> {
    job: &'a Job,
    temp: &'a dyn TempFiles,
    shelves: Shelves<'a>,
    /// Each shelf takes 2 to this power of ranks, from `first` on.
    shift: u32,
    first: u32,
}

/// One thread's unfinished blocks.
pub struct LinkWriter<'a> {
    links: &'a Links<'a>,
    blocks: [Vec<Link>; SHELVES as usize],
    block_len: usize,
}

impl<'a> Links<'a> {
    /// The memory that links take while they are being written: resident blocks, and those of the writers.
    pub fn memory(job: &Job) -> usize {
        job.memory.budget() / 32 + job.memory.budget() / 10
    }

    /// For links whose earlier row lies in `ranks`.
    pub fn new(job: &'a Job, temp: &'a dyn TempFiles, ranks: Range<u32>) -> Self {
        let shift = (ranks.len() as u32).div_ceil(SHELVES).next_power_of_two().ilog2();
        Self { job, temp, shelves: Shelves::new(job, temp, job.memory.budget() / 32), shift, first: ranks.start }
    }

    pub fn writer(&self) -> LinkWriter<'_> {
        let bytes = self.job.memory.budget() / 12 / SHELVES as usize / self.job.threads();
        LinkWriter {
            links: self,
            blocks: Default::default(),
            block_len: bytes.min(4 << 20).div_ceil(size_of::<Link>()),
        }
    }

    pub fn replay(self, sink: &mut impl LinkSink) -> Result<()> {
        let Self { job, temp, shift, first, .. } = self;
        let shelves = self.shelves.finish()?;
        for shelf in 0..SHELVES {
            let (bytes, start) = (shelves.bytes(shelf), first.saturating_add(shelf << shift));
            if shift == 0 {
                read(job, &shelves, shelf, |links| {
                    links.iter().for_each(|link| sink.take(link));
                    Ok(())
                })?;
            } else if bytes <= job.memory.budget() / 8 {
                let (mut wanted, _held) = (Vec::with_capacity(bytes / size_of::<Link>()), job.memory.hold(bytes));
                read(job, &shelves, shelf, |links| {
                    wanted.extend(links.iter().copied().filter(|link| sink.wants(link)));
                    Ok(())
                })?;
                wanted.sort_unstable_by_key(|link| link.earlier);
                wanted.iter().for_each(|link| sink.take(link));
            } else {
                let finer = Self::new(job, temp, start..start.saturating_add(1 << shift));
                let mut writer = finer.writer();
                read(job, &shelves, shelf, |links| {
                    links.iter().filter(|link| sink.wants(link)).try_for_each(|link| writer.push(*link))
                })?;
                writer.finish()?;
                drop(writer);
                finer.replay(sink)?;
            }
        }
        job.discard(shelves);
        Ok(())
    }
}

fn read(job: &Job, shelves: &FullShelves, shelf: u32, mut each: impl FnMut(&[Link]) -> Result<()>) -> Result<()> {
    shelves.read(job, shelf, &mut |words| job.check().and_then(|()| each(bytemuck::cast_slice(words))))
}

impl LinkWriter<'_> {
    #[inline]
    pub fn push(&mut self, link: Link) -> Result<()> {
        let shelf = (link.earlier - self.links.first) >> self.links.shift;
        let block = &mut self.blocks[shelf as usize];
        if block.len() == block.capacity() {
            block.reserve_exact(block.len().max(64).min(self.block_len - block.len()));
        }
        block.push(link);
        if block.len() < self.block_len { Ok(()) } else { self.flush(shelf) }
    }

    fn flush(&mut self, shelf: u32) -> Result<()> {
        let block = &mut self.blocks[shelf as usize];
        if !block.is_empty() {
            self.links.shelves.put(shelf, bytemuck::cast_slice(block))?;
            block.clear();
        }
        Ok(())
    }

    pub fn finish(&mut self) -> Result<()> {
        (0..SHELVES).try_for_each(|shelf| self.flush(shelf))
    }
}
