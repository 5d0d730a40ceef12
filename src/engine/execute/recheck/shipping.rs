//! Sends candidates to the processes that recheck them.
//!
//! A candidate goes by its later row. So all that find it send it to the same process, which reports it once.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::candidates::{Candidates, Graph, Writer, unpack};
use crate::engine::execute::sweep::{Stream, memory_full};
use crate::engine::job::{Job, Result};
use crate::engine::store::{Location, Packer, Segment, Shipment};

/// Cuts the rows of a join into bins of equal length.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RowBins {
    pub rows_each: usize,
    pub count: usize,
}

impl RowBins {
    pub fn new(rows: usize, count: usize) -> Self {
        Self {
            rows_each: rows.div_ceil(count),
            count,
        }
    }

    pub fn rows_of(self, bins: Range<usize>) -> Range<usize> {
        bins.start * self.rows_each..bins.end * self.rows_each
    }

    fn of(self, pair: u64) -> usize {
        let (_, later) = unpack(pair);
        later / self.rows_each
    }

    /// Leaves no `pairs`.
    fn pack(self, job: &Job, pairs: &mut Vec<u64>, packer: &Packer) -> Result<()> {
        job.sort(pairs);
        pairs.dedup();
        let by_bin = pairs.chunk_by(|&a, &b| self.of(a) == self.of(b));
        packer.add_all(by_bin.map(|pairs| (self.of(pairs[0]), pairs)), 1)?;
        pairs.clear();
        Ok(())
    }
}

impl Graph {
    pub fn ship(&self, job: &Job, location: &Location, bins: RowBins) -> Result<Shipment> {
        Shipment::pack(job, location, |packer| {
            let at_a_time = (memory_full(job) / size_of::<u64>()).min(self.len());
            let _held = job.memory.hold(at_a_time * size_of::<u64>());
            let mut pairs = Vec::with_capacity(at_a_time);
            self.pairs.read(job, 0, &mut |words| {
                if pairs.len() + words.len() > at_a_time {
                    bins.pack(job, &mut pairs, packer)?;
                }
                pairs.extend_from_slice(bytemuck::cast_slice(words));
                job.check()
            })?;
            bins.pack(job, &mut pairs, packer)
        })
    }

    /// The candidates in the `shipments` of a join that has so many `probing_rows`.
    pub fn receive(
        job: &Job,
        location: &Location,
        shipments: &[Shipment],
        probing_rows: usize,
    ) -> Result<Self> {
        let segments = Shipment::open(shipments, location)?;
        let pieces = Vec::from_iter(segments.iter().flat_map(Segment::pieces));
        let candidates = Candidates::new(job, probing_rows);
        let writers: Vec<Writer> = Stream::of_words(job, &pieces).drain(
            job,
            || candidates.writer(),
            |writer, _, chunk| {
                for (first, second) in chunk.rowids.iter().map(|&pair| unpack(pair as u64)) {
                    writer.push_in_order(first as u32, second as u32);
                    writer.flush_if_full()?;
                }
                Ok(())
            },
        )?;
        for mut writer in writers {
            writer.flush()?;
        }
        candidates.finish()
    }
}
