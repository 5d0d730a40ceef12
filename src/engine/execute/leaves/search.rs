//! Compares the signs of sampled rows with those of all rows of the other side, or of a sample of them.

use serde::{Deserialize, Serialize};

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
#[derive(Clone, Default, Serialize, Deserialize)]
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

/// Sampled rows, ready to meet others.
struct Lookers<'a> {
    records: Records<'a>,
    twos: Vec<Two>,
    found: Vec<Mutex<Found>>,
}

/// Two lookers that follow each other, or the last one alone.
struct Two {
    first: u32,
    pair: RowPair,
    /// As [`Kernel::near_nibbles`](crate::engine::kernel::Kernel::near_nibbles) takes them.
    most: [u16; 2],
    ends: [usize; 2],
}

/// One thread's scratch space, and its count of the near heads of each looker.
struct Scratch {
    tile: NibbleTile,
    near: Vec<Near>,
    near_heads: Vec<u32>,
}

impl Lookers<'_> {
    fn scratch(&self) -> Scratch {
        Scratch {
            tile: NibbleTile::default(),
            near: Vec::new(),
            near_heads: vec![0; self.found.len()],
        }
    }

    fn finish(self, scratches: &[Scratch]) -> Vec<Found> {
        let mut found = Vec::from_iter(self.found.into_iter().map(Mutex::into_inner));
        for (at, found) in found.iter_mut().enumerate() {
            found.near_heads = scratches.iter().map(|it| it.near_heads[at]).sum();
            found.checked.choose();
        }
        found
    }
}

impl Search<'_> {
    /// Searches all rows of the other side. `numbers` rise, and are of rows of `side`.
    pub fn run(&self, side: usize, numbers: &[u32]) -> Result<Vec<Found>> {
        let Self { job, signs, .. } = *self;
        let words = signs.pick(job, numbers)?;
        let lookers = self.prepare(signs.records(&words));
        let scratches = signs.drain(
            job,
            signs.other(side),
            || lookers.scratch(),
            |scratch, first, records| self.meet(&lookers, scratch, records, |at| first + at),
        )?;
        Ok(lookers.finish(&scratches))
    }

    /// Searches only the `others`. Both lists of numbers rise.
    pub fn run_among(&self, numbers: &[u32], others: &[u32]) -> Result<Vec<Found>> {
        let Self { job, signs, .. } = *self;
        let words = signs.pick(job, numbers)?;
        let other_words = signs.pick(job, others)?;
        let lookers = self.prepare(signs.records(&words));
        let scratches = job.drain(
            other_words.chunks(TILE_ROWS * signs.width),
            || lookers.scratch(),
            |scratch, words| {
                let records = signs.records(words);
                self.meet(&lookers, scratch, records, |at| records.get(at).number())
            },
        )?;
        Ok(lookers.finish(&scratches))
    }

    fn prepare<'r>(&self, records: Records<'r>) -> Lookers<'r> {
        let two = |first: u32| {
            let has_second = first + 1 < records.len();
            let own = [first, first + u32::from(has_second)].map(|at| records.get(at));
            let mut pair = RowPair::default();
            pair.fill(self.filtered(own[0]), self.filtered(own[1]));
            Two {
                first,
                pair,
                most: own.map(|row| self.most(row)),
                ends: [usize::MAX, if has_second { usize::MAX } else { 0 }],
            }
        };
        let found = |row: Record| {
            Mutex::new(Found {
                number: row.number(),
                ..Found::default()
            })
        };
        Lookers {
            records,
            twos: (0..records.len()).step_by(2).map(two).collect(),
            found: records.iter().map(found).collect(),
        }
    }

    /// Has all lookers meet some `others`. `number` gives the row of each of those.
    fn meet(
        &self,
        lookers: &Lookers,
        scratch: &mut Scratch,
        others: Records,
        number: impl Fn(u32) -> u32,
    ) -> Result<()> {
        let Self { job, signs, .. } = *self;
        let Scratch {
            tile,
            near,
            near_heads,
        } = scratch;
        let kernel = self.join.space.kernel;
        let depth = self.filtered(lookers.records.get(0)).len() / STRETCH;
        let tiles = others.words.chunks(TILE_ROWS * signs.width);
        for (words, start) in tiles.zip((0..).step_by(TILE_ROWS)) {
            kernel.vectorised(
                #[inline(always)]
                || {
                    tile.fill(depth, signs.records(words).iter().map(Record::signs));
                    for two in &lookers.twos {
                        near.clear();
                        kernel.near_nibbles(tile, &two.pair, two.most, two.ends, near);
                        for near in near.iter() {
                            let looker = two.first + u32::from(near.of);
                            let at = start + near.place;
                            near_heads[looker as usize] += 1;
                            self.note(lookers, looker, others.get(at), number(at), near);
                        }
                    }
                },
            );
            job.check()?;
        }
        let compared = u64::from(others.len()) * u64::from(lookers.records.len());
        job.stats.distance_computations.add(compared);
        Ok(())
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

    /// The head of the `other` row, which has this `number`, is `near` that of a `looker`.
    #[inline(always)]
    fn note(&self, lookers: &Lookers, looker: u32, other: Record, number: u32, near: &Near) {
        let own = lookers.records.get(looker);
        if number == own.number()
            || near.distance > self.most(other)
            || !self.limits.admit(own, other)
        {
            return;
        }
        let margin = self.limits.margin_needed(own, other);
        let found = &mut *lookers.found[looker as usize].lock();
        found.candidates[usize::from(reach_for(margin))] += 1;
        found.likely += u32::from(margin <= 0.0);
        if margin <= CHECKED_MARGIN {
            found.checked.add(own.number() as usize, number, ());
        }
    }
}
