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
            self.duplicate_of[link.later as usize] = link.earlier;
            self.distances[link.later as usize] = link.distance;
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
        let plan = job.memory.plan();
        plan.resident_pairs() + plan.link_blocks()
    }

    /// For links whose earlier row lies in `ranks`.
    pub fn new(job: &'a Job, ranks: Range<u32>) -> Self {
        let shift = (ranks.len() as u32)
            .div_ceil(BINS)
            .next_power_of_two()
            .ilog2();
        Self {
            job,
            bins: Bins::new(job, job.memory.plan().resident_pairs()),
            shift,
            first: ranks.start,
        }
    }

    pub fn writer(&self) -> LinkWriter<'_> {
        let bytes = self.job.memory.plan().link_blocks() / BINS as usize / self.job.threads();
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
                    for link in links.iter() {
                        decisions.apply(link);
                    }
                    Ok(())
                })?;
            } else if bytes <= job.memory.plan().sorted_links() {
                let mut wanted = Vec::with_capacity(bytes / size_of::<Link>());
                let _held = job.memory.hold(bytes);
                read(job, &bins, bin, |links| {
                    wanted.extend(links.iter().copied().filter(|link| decisions.is_open(link)));
                    Ok(())
                })?;
                wanted.sort_unstable_by_key(|link| link.earlier);
                for link in &wanted {
                    decisions.apply(link);
                }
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

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn links_that_outgrow_the_memory_are_replayed_in_order() {
        let rows = 200_000;
        let job = Job::for_test(1 << 20, 1);
        let mut chain = Vec::from_iter((1..rows).map(|later| Link {
            earlier: later - 1,
            later,
            distance: 0.5,
        }));
        chain.shuffle(&mut StdRng::seed_from_u64(5));
        let links = Links::new(&job, 0..rows);
        let mut writer = links.writer();
        chain
            .into_iter()
            .try_for_each(|link| writer.push(link))
            .unwrap();
        writer.finish().unwrap();
        drop(writer);
        let mut decisions = Decisions {
            duplicate_of: vec![NONE; rows as usize],
            distances: vec![0.0; rows as usize],
        };
        links.replay(&mut decisions).unwrap();
        // In a chain, each kept row drops the next, which then cannot drop its own next.
        let expected = (0..rows).map(|rank| if rank % 2 == 0 { NONE } else { rank - 1 });
        assert!(decisions.duplicate_of.into_iter().eq(expected));
        assert!(job.stats.bytes_written.get() > 0);
    }
}
