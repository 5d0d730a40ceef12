//! Compares the signs of sampled rows with those of all rows of the other side.

use super::limits::Limits;
use super::router::routed;
use super::signs::{Records, Signs};
use crate::engine::execute::Join;
use crate::engine::execute::survey::{CHECKED_MARGIN, Checked, REACHES, reach_for};
use crate::engine::job::{Job, Mutex, Result};
use crate::engine::kernel::{Near, NibbleTile, RowPair, STRETCH};
use crate::engine::vector::Record;

/// A tile of the heads of so many rows stays in the CPU's first cache.
const TILE_ROWS: usize = 256;

/// What the search shows of one sampled row.
#[derive(Default)]
pub(super) struct Found {
    /// Its number among all rows of the join.
    pub number: u32,
    /// The rows whose heads are near.
    pub near_heads: u32,
    /// Its candidates, by the reach that they need.
    pub candidates: [u32; REACHES as usize],
    /// Those that need no margin. They are about as many as its neighbours.
    pub likely: u32,
    pub checked: Checked<()>,
}

pub(super) struct Search<'a> {
    pub job: &'a Job,
    pub join: &'a Join<'a>,
    pub signs: &'a Signs,
    /// They have the widest margin.
    pub limits: &'a Limits,
}

impl Search<'_> {
    /// `numbers` rise, and are of rows of `side`.
    pub fn run(&self, side: usize, numbers: &[u32]) -> Result<Vec<Found>> {
        let Self { job, signs, .. } = *self;
        let kernel = self.join.space.kernel;
        let words = signs.pick(job, numbers)?;
        let samples = signs.records(&words);
        let found = |&number: &u32| {
            Mutex::new(Found {
                number,
                ..Found::default()
            })
        };
        let found = Vec::from_iter(numbers.iter().map(found));
        let prepare = |first: u32| {
            let own = [first, (first + 1).min(samples.len() - 1)].map(|at| samples.get(at));
            let mut pair = RowPair::default();
            pair.fill(self.filtered(own[0]), self.filtered(own[1]));
            let second_end = if first + 1 < samples.len() {
                usize::MAX
            } else {
                0
            };
            (
                first,
                pair,
                own.map(|row| self.most(row)),
                [usize::MAX, second_end],
            )
        };
        let pairs = Vec::from_iter((0..samples.len()).step_by(2).map(prepare));
        let depth = self.filtered(samples.get(0)).len() / STRETCH;

        let scratch = || {
            (
                NibbleTile::default(),
                Vec::<Near>::new(),
                vec![0; numbers.len()],
            )
        };
        let states = signs.drain(
            job,
            signs.other(side),
            scratch,
            |(tile, near, near_heads), first, records| {
                let tiles = records
                    .words
                    .chunks(TILE_ROWS * signs.width)
                    .map(|words| signs.records(words));
                for (rows, first) in tiles.zip((first..).step_by(TILE_ROWS)) {
                    kernel.vectorised(
                        #[inline(always)]
                        || {
                            tile.fill(depth, rows.iter().map(Record::signs));
                            for (sample, pair, most, ends) in &pairs {
                                near.clear();
                                kernel.near_nibbles(tile, pair, *most, *ends, near);
                                for near in near.iter() {
                                    let sample = sample + u32::from(near.of);
                                    near_heads[sample as usize] += 1;
                                    self.note(
                                        samples.get(sample),
                                        rows,
                                        first,
                                        near,
                                        &found[sample as usize],
                                    );
                                }
                            }
                        },
                    );
                    job.check()?;
                }
                let compared = u64::from(records.len()) * u64::from(samples.len());
                job.stats.distance_computations.add(compared);
                Ok(())
            },
        )?;
        let mut found = Vec::from_iter(found.into_iter().map(Mutex::into_inner));
        for (at, found) in found.iter_mut().enumerate() {
            found.near_heads = states.iter().map(|(_, _, near_heads)| near_heads[at]).sum();
            found.checked.choose();
        }
        Ok(found)
    }

    /// The signs that are compared first. Bits may be in any order, so their heads are no fair sample of them, and the
    /// survey must see what those miss.
    #[inline(always)]
    fn filtered<'r>(&self, row: Record<'r>) -> &'r [u64] {
        if self.join.space.metric.counts_bits() {
            routed(row)
        } else {
            row.head()
        }
    }

    #[inline(always)]
    fn most(&self, row: Record) -> u16 {
        if self.join.space.metric.counts_bits() {
            self.join.goal.threshold as u16
        } else {
            self.limits.head(row)
        }
    }

    /// `near` is one of `rows`, which are numbered from `first`.
    #[inline(always)]
    fn note(&self, own: Record, rows: Records, first: u32, near: &Near, found: &Mutex<Found>) {
        let other = rows.get(near.place);
        let number = first + near.place;
        if number == own.number()
            || near.distance > self.most(other)
            || !self.limits.admit(own, other)
        {
            return;
        }
        let margin = self.limits.margin_needed(own, other);
        let found = &mut *found.lock();
        found.candidates[usize::from(reach_for(margin))] += 1;
        found.likely += u32::from(margin <= 0.0);
        if margin <= CHECKED_MARGIN {
            found.checked.add(own.number() as usize, number, ());
        }
    }
}
