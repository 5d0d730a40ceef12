//! What a join would cost by sketches and by tiles, in nanoseconds of one core.
//!
//! The choice decides which pairs are missed. So it depends on the budget, and on neither the CPU nor the spare memory.

use super::index::Index;
use super::survey::Findings;
use crate::engine::execute::stream::{Numbered, stratified};
use crate::engine::execute::{Join, Side};
use crate::engine::job::{Error, Job, Result};
use crate::engine::kernel::{Hits, Picks, STRIP, Strip};
use crate::engine::orchestrate::{Costs, Need, Setting};
use crate::engine::vector::{Codes, Encoder, rotated_width};

/// For each dimension: a pair by sketches, by the tile and by its floats, and making a row's tables or its code.
const SKETCH_COST: f64 = 0.0035;
const TILE_COST: f64 = 0.008;
const RECHECK_COST: f64 = 0.35;
const ROW_COST: f64 = 3.0;
/// Setting one candidate aside and sorting it, and moving a byte to or from the disk.
const CANDIDATE_COST: f64 = 120.0;
const BYTE_COST: f64 = 2.0;
/// Before a survey: the cells of average size that a row scans, and the candidates for each pair.
const USUAL_CELLS: f64 = 10.0;
const USUAL_CANDIDATES: f64 = 2.0;

pub(super) struct Model<'a> {
    pub job: &'a Job,
    pub join: &'a Join<'a>,
    pub probing: &'a Side<'a>,
    pub indexed: &'a Side<'a>,
}

/// For each probing row.
#[derive(Clone, Copy)]
struct Load {
    scanned: f64,
    candidates: f64,
    pairs: f64,
    /// The chance that it has a neighbour.
    matched: f64,
}

impl Model<'_> {
    /// Whether sketches are worth making, to judge by the pairs among a few rows. Uncalibrated rows scan every cell.
    pub fn is_promising(&self, radius: f32, is_calibrated: bool) -> Result<bool> {
        let rows = self.indexed.rows() as f64;
        let cells = self.indexed.cells.len() as f64;
        let neighbours = self.share_of_pairs(radius)? * rows;
        let pairs = neighbours / self.copies_of_pair();
        let load = Load {
            scanned: if is_calibrated {
                rows.min(USUAL_CELLS * rows / cells)
            } else {
                rows
            },
            candidates: USUAL_CANDIDATES * pairs,
            pairs,
            matched: neighbours / (1.0 + neighbours),
        };
        let making = self
            .join
            .sides()
            .filter(|side| !side.has_sketches())
            .map(|side| self.pass_cost(side, true, 1.0))
            .sum::<f64>();
        Ok(making + self.by_sketches(load) <= self.by_tiles(load))
    }

    /// Whether the rest of the join costs less with this setting than by tiles.
    pub fn pays(&self, findings: &Findings, &Setting { cut, reach, .. }: &Setting) -> bool {
        let Findings { evidence, work, .. } = findings;
        let samples = evidence.len() as f64;
        let cuts = ..=usize::from(cut);
        let halves: u64 = work.half_candidates[cuts]
            .iter()
            .flat_map(|halves| &halves[..=reach.into()])
            .sum();
        let neighbours: f64 = evidence
            .iter()
            .flat_map(|row| &row.neighbours)
            .map(|(_, count)| count)
            .sum();
        let load = Load {
            scanned: work.scanned[cuts].iter().sum::<u64>() as f64 / samples,
            candidates: halves as f64 / 2.0 / samples,
            pairs: neighbours / self.copies_of_pair() / samples,
            matched: findings.matched_share(),
        };
        self.by_sketches(load) <= self.by_tiles(load)
    }

    /// What each setting adds, for the rows of the sample.
    pub fn costs(&self, findings: &Findings) -> Costs {
        let work = &findings.work;
        let matched = findings.matched_share();
        // A candidate also costs the reading of its rows, unless they are read for another one anyway.
        let reading = if self.is_on_disk(self.indexed) {
            (1.0 - matched).powi(4) * 8.0 * BYTE_COST * self.row_bytes()
        } else {
            0.0
        };
        let mut costs = Vec::new();
        for (cut, (&scanned, halves)) in (0..).zip(work.scanned.iter().zip(&work.half_candidates)) {
            let cost = |reach: u8, amount: f64| {
                (
                    Need {
                        levels: [cut; 2],
                        reach,
                    },
                    amount,
                )
            };
            costs.push(cost(0, scanned as f64 * self.sketch_cost()));
            let each = (CANDIDATE_COST + self.recheck_cost() + reading) / 2.0;
            costs.extend(
                (0..)
                    .zip(halves)
                    .map(|(reach, &halves)| cost(reach, halves as f64 * each)),
            );
        }
        Costs(costs)
    }

    fn by_sketches(
        &self,
        Load {
            scanned,
            candidates,
            pairs,
            matched,
        }: Load,
    ) -> f64 {
        let parts = (self.indexed.rows() as usize).div_ceil(Index::rows_within(
            self.indexed,
            self.job.memory.planning_budget() * 2 / 3,
        ));
        let each =
            scanned * self.sketch_cost() + candidates * (CANDIDATE_COST + self.recheck_cost());
        // The recheck reads the rows that have a candidate, and copies them if they make many groups.
        let touched =
            matched * pairs.max(1.0) * self.probing.rows() as f64 / self.indexed.rows() as f64;
        let moves = (8.0 * touched).min(1.0)
            + (self.overflow(self.probing) * matched / 2.0).min(3.5 * matched);
        parts as f64 * self.pass_cost(self.probing, true, 1.0)
            + self.pass_cost(self.indexed, false, moves)
            + self.probing.rows() as f64 * each
    }

    /// They sort, survey and load each side. They meet each pair of a self-join once, and the row sieve drops about half.
    fn by_tiles(&self, Load { scanned, pairs, .. }: Load) -> f64 {
        let loads = 1.0 + (self.overflow(self.probing) / 2.0).min(8.0);
        let passes = |side: &Side| {
            let sort = if side.store.is_sorted {
                0.0
            } else {
                self.pass_cost(side, true, self.overflow(side).clamp(2.0, 4.0))
            };
            sort + (1.0 + loads) * self.pass_cost(side, false, 1.0)
        };
        let rechecks = if self.join.distances {
            pairs * self.recheck_cost()
        } else {
            0.0
        };
        let each = scanned / self.copies_of_pair() * TILE_COST * self.dimensions() + rechecks;
        self.join.sides().map(passes).sum::<f64>() + self.probing.rows() as f64 * each
    }

    /// Of a pass over a side that finds each row's cells, if it `locates`, and moves its bytes so many times.
    fn pass_cost(&self, side: &Side, locates: bool, moves: f64) -> f64 {
        let work = if locates {
            2.0 * ROW_COST * self.dimensions()
                + self.sketch_cost() * self.indexed.cells.len() as f64
        } else {
            ROW_COST / 2.0 * self.dimensions()
        };
        let disk = if self.is_on_disk(side) {
            moves * BYTE_COST * self.row_bytes()
        } else {
            0.0
        };
        side.rows() as f64 * (work + disk)
    }

    /// How many rows count a pair among their neighbours.
    fn copies_of_pair(&self) -> f64 {
        if self.join.right.is_some() { 1.0 } else { 2.0 }
    }

    fn dimensions(&self) -> f64 {
        self.join.space.dimensions as f64
    }

    fn row_bytes(&self) -> f64 {
        self.dimensions() * self.join.element().bytes() as f64
    }

    fn sketch_cost(&self) -> f64 {
        SKETCH_COST * rotated_width(self.join.space.dimensions) as f64
    }

    fn recheck_cost(&self) -> f64 {
        RECHECK_COST * self.dimensions().min(self.row_bytes() / 4.0)
    }

    /// The values of a side, in budgets.
    fn overflow(&self, side: &Side) -> f64 {
        side.rows() as f64 * self.row_bytes() / self.job.memory.planning_budget() as f64
    }

    fn is_on_disk(&self, side: &Side) -> bool {
        self.overflow(side) > 0.4
    }

    /// The share of all pairs that is within `radius`. The sample has about as many as one row has.
    fn share_of_pairs(&self, radius: f32) -> Result<f64> {
        let job = self.job;
        let space = self.join.space;
        let count = (self.indexed.rows().isqrt() as usize)
            .min(job.memory.planning_budget() / 16 / Codes::bytes_per_row(space.dimensions))
            .max(1);
        let origin = self.indexed.store.layout.centres.median();
        let sample = |side: &Side, round: u64| {
            let rows = stratified(job, side.rows(), count, round);
            let parts = Numbered::of(side).map_rows(job, &rows, |_, vectors| Ok(vec![vectors]))?;
            let mut codes = Codes::with_capacity(space.dimensions, count);
            let mut encoder = Encoder::new(&space);
            parts
                .iter()
                .flat_map(|part| part.rows())
                .for_each(|row| encoder.push_row(&mut codes, row, space.norm(row), &origin));
            let mut picks = Picks::with_capacity(count);
            (0..count).for_each(|at| {
                codes.pick(&mut picks, at, codes.square(at) - radius * radius / 2.0)
            });
            Ok::<_, Error>((codes, picks))
        };
        let left = sample(self.probing, 0)?;
        let right = self
            .join
            .right
            .map(|_| sample(self.indexed, 1))
            .transpose()?;
        let others = right.as_ref().unwrap_or(&left);
        let is_symmetric = right.is_none();
        let found = job.map_with(
            count.div_ceil(STRIP),
            <(Strip, Hits)>::default,
            |(strip, hits), number| {
                space.kernel.matches(
                    strip,
                    left.0.picked(&left.1),
                    number * STRIP,
                    others.0.picked(&others.1),
                    0..count,
                    hits,
                );
                Ok(hits
                    .iter()
                    .filter(|&(x, y, _)| !is_symmetric || x != y)
                    .count())
            },
        )?;
        Ok(found.iter().sum::<usize>() as f64 / (count * count) as f64)
    }
}
