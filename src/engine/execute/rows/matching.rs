//! Matches the rows of two sides one to one: the nearest pairs first, each if both its rows are still free.
//!
//! The pairs are set aside by their rowids alone. The kept ones then get their columns as the candidates of a recheck do.

use arrow::array::BooleanBufferBuilder;
use bytemuck::{Pod, Zeroable};

use super::replay::{Replay, block_bytes, memory_for_pairs, replay};
use super::{NONE, reserve_per_row, rowids};
use crate::engine::execute::recheck::{Candidates, Recheck};
use crate::engine::execute::sweep::Stream;
use crate::engine::execute::{Bucket, Collector, Goal, Join, Pairs, Side};
use crate::engine::job::{Job, Mutex, Phase, Result, unset_bits};
use crate::engine::store::{BinWriter, Bins, Selection};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(8))]
struct Offer {
    left: u32,
    right: u32,
    distance: f64,
}

/// By rowid.
struct Matches {
    partners: Vec<u32>,
    is_taken: BooleanBufferBuilder,
}

impl Replay for Matches {
    type Pair = Offer;

    fn key(offer: &Offer) -> u128 {
        // Adding zero makes -0 and 0 one. The bits of a negative float are in reverse order.
        let bits = (offer.distance + 0.0).to_bits();
        let ordered = if offer.distance < 0.0 {
            !bits
        } else {
            bits | 1 << 63
        };
        u128::from(ordered) << 64 | u128::from(offer.left) << 32 | u128::from(offer.right)
    }

    fn is_open(&self, offer: &Offer) -> bool {
        self.partners[offer.left as usize] == NONE && !self.is_taken.get_bit(offer.right as usize)
    }

    fn apply(&mut self, offer: &Offer) {
        self.partners[offer.left as usize] = offer.right;
        self.is_taken.set_bit(offer.right as usize, true);
    }
}

impl Join<'_> {
    /// Gives the collectors the pairs that are kept. The join has two sides, whose rowids are below `ends`.
    pub fn match_rows<C: Collector>(
        &self,
        job: &Job,
        ends: [usize; 2],
        collector: impl Fn() -> C + Sync,
    ) -> Result<()> {
        if self.is_empty() {
            return self.run(job, collector);
        }
        // Checked now, and taken after the join, which can use the memory until then.
        let reserve = || reserve_per_row(job, ends[0] + ends[1], size_of::<u32>());
        reserve()?;
        let offers = Bins::new(job, job.memory.plan().resident_pairs());
        let blocks = job.memory.hold(memory_for_pairs(job));
        let goal = Goal {
            distances: true,
            ..self.goal
        };
        Join { goal, ..*self }.run(job, || Offers(offers.writer(1, block_bytes(job))))?;
        drop(blocks);

        job.begin(Phase::Fold, 0);
        let held = reserve()?;
        let mut matches = Matches {
            partners: vec![NONE; ends[0]],
            is_taken: unset_bits(ends[1]),
        };
        replay(job, &offers.finish()?, 0, &mut matches)?;

        let sides = [self.left, self.right_side()];
        let offset = sides[0].rows() as u32;
        let places = Mutex::new(vec![NONE; ends[1]]);
        with_places(job, sides[1], |first, rowids| {
            let places = &mut *places.lock();
            for (&rowid, place) in rowids.iter().zip(offset + first..) {
                places[rowid as usize] = place;
            }
            Ok(())
        })?;
        let places = places.into_inner();
        let candidates = Candidates::new(job, offset as usize);
        with_places(job, sides[0], |first, rowids| {
            let mut writer = candidates.writer();
            for (&rowid, place) in rowids.iter().zip(first..) {
                if let Some(&partner) = places.get(matches.partners[rowid as usize] as usize) {
                    writer.push(place, partner);
                }
            }
            writer.flush()
        })?;
        drop((matches, places, held));

        let _output = job.memory.hold(job.memory.plan().output());
        let recheck = Recheck {
            job,
            join: self,
            sides,
            offset,
        };
        recheck.run(candidates.finish()?, None, &|| Box::new(collector()))
    }
}

/// Calls `each` with runs of a side's rowids, and the place in the side of the first.
fn with_places(
    job: &Job,
    side: &Side,
    each: impl Fn(u32, &[i64]) -> Result<()> + Sync,
) -> Result<()> {
    let rowids = Selection::of_rows(false, Vec::new());
    let stream = Stream::new(job, side, &side.pieces, rowids);
    stream.map(job, |request, chunk| {
        each(request.rows.start as u32, &chunk.rowids)
    })?;
    Ok(())
}

struct Offers<'a>(BinWriter<'a, Offer>);

impl Collector for Offers<'_> {
    fn collect(&mut self, left: &Bucket, right: &Bucket, pairs: &Pairs) -> Result<()> {
        for ((left, right), &distance) in rowids(left, right, pairs).zip(&pairs.distances) {
            let offer = Offer {
                left: left as u32,
                right: right as u32,
                distance,
            };
            self.0.push(0, offer)?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.0.finish()
    }
}
