//! The centres of cells of bits.
//!
//! A centre has a one where its rows have more ones than all rows do. A row's *score* for it is their distance, less the
//! mean distance of all rows. Centres by majority would lie near the middle of all rows, and one of them would draw most.

use serde::{Deserialize, Serialize};

use super::words::Words;
use crate::engine::job::{Groups, Job, Result};
use crate::engine::kernel::{BitTile, Kernel, differing_bits};

pub const TRAINING_ROUNDS: usize = 4;
/// The rows that a thread assigns at a time.
const ROWS_AT_A_TIME: usize = 256;

#[derive(Clone, Serialize, Deserialize)]
pub struct Centres {
    rows: Vec<Vec<u64>>,
    mean_distances: Vec<i32>,
}

/// Compares rows with all centres.
pub struct Scorer<'a> {
    centres: &'a Centres,
    kernel: Kernel,
    tile: BitTile,
}

/// For each bit, how many of `rows` have it set.
fn count_ones<'a>(width: usize, rows: impl Iterator<Item = &'a [u64]>) -> Vec<u32> {
    let mut counts = vec![[0_u32; 64]; width];
    for row in rows {
        for (counts, word) in counts.iter_mut().zip(row) {
            for (bit, count) in counts.iter_mut().enumerate() {
                *count += (word >> bit) as u32 & 1;
            }
        }
    }
    counts.into_flattened()
}

impl Centres {
    /// At most `count` centres by k-means, and the share of `sample` that each cell has.
    pub fn train(
        job: &Job,
        kernel: Kernel,
        sample: &Words,
        count: usize,
    ) -> Result<(Self, Vec<f64>)> {
        let total = sample.len() as u64;
        let ones = count_ones(sample.width, sample.rows());
        let centre_of = |members: &[u32]| {
            let own = count_ones(
                sample.width,
                members.iter().map(|&row| sample.row(row as usize)),
            );
            let mut centre = vec![0; sample.width];
            let mut distances = 0;
            for (bit, (&own, &all)) in own.iter().zip(&ones).enumerate() {
                let is_set = u64::from(own) * total > u64::from(all) * members.len() as u64;
                centre[bit / 64] |= u64::from(is_set) << (bit % 64);
                distances += if is_set {
                    total - u64::from(all)
                } else {
                    all.into()
                };
            }
            (centre, (distances / total) as i32)
        };
        let mut cells =
            Vec::from_iter((0..count).map(|cell| vec![(cell * sample.len() / count) as u32]));
        let mut centres = Self {
            rows: Vec::new(),
            mean_distances: Vec::new(),
        };
        for _ in 0..TRAINING_ROUNDS {
            cells.retain(|members| !members.is_empty());
            (centres.rows, centres.mean_distances) = job
                .map(cells.len(), |cell| Ok(centre_of(&cells[cell])))?
                .into_iter()
                .unzip();
            let scorer = centres.scorer(kernel);
            let homes = job.map(sample.len().div_ceil(ROWS_AT_A_TIME), |run| {
                Ok(scorer.homes(
                    sample
                        .rows()
                        .skip(run * ROWS_AT_A_TIME)
                        .take(ROWS_AT_A_TIME),
                ))
            })?;
            let members = Groups::new(
                centres.len(),
                homes
                    .iter()
                    .flatten()
                    .map(|&home| home as usize)
                    .zip(0_u32..),
            );
            cells = members
                .iter()
                .map(|(_, members)| members.to_vec())
                .collect();
        }
        Ok((
            centres,
            cells
                .iter()
                .map(|members| members.len() as f64 / total as f64)
                .collect(),
        ))
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// The memory that they take together with a [`Scorer`].
    pub fn bytes(&self) -> usize {
        self.len() * (2 * size_of_val(&self.rows[0][..]) + 48)
    }

    /// How much worse a row scores for `cell` than for its `home`.
    pub fn gap(&self, row: &[u64], home: u32, cell: u32) -> i32 {
        let score =
            |cell: usize| differing_bits(row, &self.rows[cell]) as i32 - self.mean_distances[cell];
        score(cell as usize) - score(home as usize)
    }

    pub fn scorer(&self, kernel: Kernel) -> Scorer<'_> {
        let mut tile = BitTile::default();
        tile.fill(self.rows[0].len(), self.rows.iter().map(Vec::as_slice));
        Scorer {
            centres: self,
            kernel,
            tile,
        }
    }
}

impl Scorer<'_> {
    /// Fills `gaps` with a row's gap for each cell, and returns its *home*: the first cell that scores best.
    pub fn locate(&self, row: &[u64], gaps: &mut Vec<i32>) -> u32 {
        self.kernel.bit_distances(&self.tile, row, gaps);
        self.kernel.vectorised(
            #[inline(always)]
            || {
                for (score, mean) in gaps.iter_mut().zip(&self.centres.mean_distances) {
                    *score -= mean;
                }
                let best = gaps.iter().copied().fold(i32::MAX, i32::min);
                for score in gaps.iter_mut() {
                    *score -= best;
                }
                gaps.iter().position(|&gap| gap == 0).unwrap_or(0) as u32
            },
        )
    }

    pub fn homes<'r>(&self, rows: impl Iterator<Item = &'r [u64]>) -> Vec<u32> {
        let mut gaps = Vec::new();
        rows.map(|row| self.locate(row, &mut gaps)).collect()
    }
}
