//! Finds the true neighbours of sampled rows in one pass over a side, and what each pair needs
//! of the sieves.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::plane::{Bounds, Plane};
use super::samples::SampledRows;
use crate::engine::execute::survey::stand_ins;
use crate::engine::execute::sweep::BucketStream;
use crate::engine::execute::{Bucket, Goal, Side};
use crate::engine::job::{Job, Mutex, Result};
use crate::engine::kernel::{Hits, Picks, STRIP, Strip};
use crate::engine::orchestrate::{
    Costs, Evidence, Geometry, Levels, Need, Observation, REACH_STEPS, Scores, Sieves, is_sparse,
};
use crate::engine::partition::Router;
use crate::engine::store::Selection;
use crate::engine::vector::{Codes, Encoder, Row};

/// The cost of the sieves is judged on every so many samples, with a few rows of each bucket.
const COST_SAMPLE_STEP: usize = 8;
const COST_ROWS: usize = 8;
/// The sampled rows that are compared with a bucket at once.
const VISITORS_AT_A_TIME: usize = 256;
/// The parts of a search take so many cells in turn.
const CELLS_IN_TURN: usize = 8;

pub(super) struct Survey<'a> {
    pub job: &'a Job,
    /// Rows of the left side of `geometry`.
    pub samples: &'a SampledRows,
    /// The right side of `geometry`.
    pub side: &'a Side<'a>,
    pub geometry: Geometry<'a>,
    pub scores: &'a Scores,
    /// Whether `geometry` has its sides the other way round than `scores`.
    pub mirrored: bool,
    /// [`SampledRows::depth`] of the side that is searched.
    pub depth: f32,
    /// See [`Join::may_meet_itself`](crate::engine::execute::Join::may_meet_itself).
    pub skips_copies: bool,
}

/// The neighbours of one sample so far: how many have each need.
type Findings = BTreeMap<Need, u64>;

/// What one part of a search has found.
#[derive(Clone, Serialize, Deserialize)]
pub struct Tally {
    findings: Vec<Findings>,
    costs: Vec<(Need, u64)>,
}

#[derive(Default)]
struct Scratch {
    strip: Strip,
    hits: Hits,
    products: Vec<f32>,
    /// The comparisons that each need adds. They are whole numbers, so their sum does not depend on the threads.
    costs: BTreeMap<Need, u64>,
}

impl Survey<'_> {
    /// Searches the part with this `number`, of `count`.
    pub fn search(&self, number: usize, count: usize) -> Result<Tally> {
        let Self {
            job, side, samples, ..
        } = *self;
        let visitors = samples.visitors(job, &self.geometry, self.depth, |cell| {
            cell / CELLS_IN_TURN % count == number
        })?;
        let _held = job.memory.hold(visitors.len() * samples.len() / 8);
        let buckets: Vec<usize> = (0..side.buckets.len())
            .filter(|&at| visitors[side.buckets[at].cell as usize].count_set_bits() > 0)
            .collect();
        let selection = Selection::of_rows(true, Vec::new());
        let positions = side.first_positions();
        let findings: Vec<Mutex<Findings>> = (0..samples.len()).map(|_| Mutex::default()).collect();

        let space = &self.geometry.space;
        let stream = BucketStream::new(job, side, &buckets, &selection);
        let scratches = stream.drain(job, Scratch::default, |scratch, at, chunk| {
            let number = buckets[at];
            let bucket = Bucket::of_side(job, space, side, number, chunk, space.dimensions, None);
            let visitors = Vec::from_iter(visitors[bucket.cell as usize].set_indices());
            for visitors in visitors.chunks(VISITORS_AT_A_TIME) {
                self.visit(&bucket, positions[number], visitors, &findings, scratch);
            }
            job.stats.done.add(bucket.len() as u64);
            Ok(())
        })?;

        let costs = scratches
            .into_iter()
            .flat_map(|scratch| scratch.costs)
            .collect();
        Ok(Tally {
            findings: findings.into_iter().map(Mutex::into_inner).collect(),
            costs,
        })
    }

    /// What all parts of the search show together.
    pub fn conclude<'t>(
        &self,
        parts: impl Iterator<Item = &'t Tally>,
        goal: Goal,
    ) -> Result<(Evidence, Costs)> {
        let samples = self.samples;
        let mut findings = vec![Findings::default(); self.samples.len()];
        let mut costs = BTreeMap::new();
        for part in parts {
            for (all, own) in findings.iter_mut().zip(&part.findings) {
                for (&need, count) in own {
                    *all.entry(need).or_insert(0) += count;
                }
            }
            for &(need, compared) in &part.costs {
                *costs.entry(need).or_insert(0) += compared;
            }
        }
        let observe = |(found, &weight): (&Findings, &f64)| Observation {
            weight,
            neighbours: found
                .iter()
                .map(|(&need, &count)| (need, count as f64))
                .collect(),
            ..Observation::default()
        };
        let mut evidence: Evidence = findings.iter().zip(&samples.weights).map(observe).collect();
        goal.discount(&mut evidence);
        if is_sparse(&evidence, goal.recall) {
            self.add_stand_ins(&mut evidence)?;
        }
        let each = self.geometry.costs().tile_pair();
        let costs = costs
            .into_iter()
            .map(|(need, compared)| (need, each * compared as f64));
        Ok((evidence, Costs(costs.collect())))
    }

    fn levels(&self, own: u32, other: u32) -> Levels {
        if self.mirrored {
            self.scores.levels(other, own)
        } else {
            self.scores.levels(own, other)
        }
    }

    /// Compares samples with a bucket whose first row is at `position` in its cell.
    fn visit(
        &self,
        bucket: &Bucket,
        position: usize,
        visitors: &[usize],
        findings: &[Mutex<Findings>],
        scratch: &mut Scratch,
    ) {
        let Geometry {
            space,
            threshold,
            right,
            ..
        } = self.geometry;
        let samples = self.samples;
        let radius = visitors
            .iter()
            .filter_map(|&sample| {
                self.geometry
                    .radius(samples.addresses[sample].0, bucket.cell)
            })
            .fold(0.0, f32::max);
        let bounds = |codes: &Codes, at: usize, norm: f64| {
            Bounds::new(
                codes.square(at),
                codes.square(at),
                codes.errors()[at],
                radius,
                threshold.allowance(norm),
            )
        };
        let mut codes = Codes::with_capacity(space.dimensions, visitors.len());
        let mut encoder = Encoder::new(&space);
        let mut left = Picks::with_capacity(visitors.len());
        let mut rows = Picks::with_capacity(bucket.len());
        for (at, &sample) in visitors.iter().enumerate() {
            let (row, norm) = samples.row(sample);
            encoder.push_row(
                &mut codes,
                row,
                norm,
                right.centres.get(bucket.cell as usize),
            );
            codes.pick(&mut left, at, bounds(&codes, at, norm).term);
        }
        let row_bounds: Vec<Bounds> = (0..bucket.len())
            .map(|row| bounds(&bucket.codes, row, bucket.norm(row)))
            .collect();
        for (row, bounds) in row_bounds.iter().enumerate() {
            bucket.codes.pick(&mut rows, row, bounds.term);
        }
        let mut nearest = Vec::with_capacity(visitors.len());
        space.kernel.nearest(
            &mut scratch.strip,
            codes.picked(&left),
            bucket.codes.picked(&rows),
            &mut nearest,
        );
        self.job
            .stats
            .distance_computations
            .add((visitors.len() * bucket.len()) as u64);

        // Few samples have a candidate here. Those are compared again, this time to list the rows.
        let mut close = Picks::default();
        for (at, (&sample, &(_, value))) in visitors.iter().zip(&nearest).enumerate() {
            if value <= 0.0 {
                codes.pick(&mut close, at, left.term(at));
            }
            if sample % COST_SAMPLE_STEP == 0 {
                self.add_costs(sample, bucket, position, scratch);
            }
        }
        for first in (0..close.len()).step_by(STRIP) {
            let Scratch { strip, hits, .. } = scratch;
            space.kernel.matches(
                strip,
                codes.picked(&close),
                first,
                bucket.codes.picked(&rows),
                0..bucket.len(),
                hits,
            );
            let mut matched: [Vec<usize>; STRIP] = Default::default();
            for (i, row, value) in scratch.hits.iter() {
                let at = close.row(i);
                let address = (bucket.cell, position + row);
                let sample = visitors[at];
                let is_copy = || samples.row(sample).0.bytes == bucket.row(row).0.bytes;
                if (self.geometry.symmetric && address == samples.addresses[sample])
                    || (self.skips_copies && is_copy())
                {
                    continue;
                }
                let certain =
                    value + bounds(&codes, at, samples.row(sample).1).doubt + row_bounds[row].doubt
                        <= 0.0;
                if certain
                    || space.distance(samples.row(sample), bucket.row(row)) <= threshold.distance
                {
                    matched[i - first].push(row);
                }
            }
            for (i, rows) in matched
                .iter()
                .enumerate()
                .filter(|(_, rows)| !rows.is_empty())
            {
                let sample = visitors[close.row(first + i)];
                let mut counts = [0; REACH_STEPS as usize + 1];
                let levels = self.each_reach(sample, bucket, rows, scratch, |reach| {
                    counts[usize::from(reach)] += 1
                });
                let neighbours = &mut *findings[sample].lock();
                for (reach, count) in (0..).zip(counts).filter(|&(_, count)| count > 0) {
                    *neighbours.entry(Need { levels, reach }).or_insert(0) += count
                }
            }
        }
    }

    /// The reach that the join needs to compare a sampled row with each of `rows`, by the join's own
    /// arithmetic. Returns the levels of the two cells.
    fn each_reach(
        &self,
        sample: usize,
        bucket: &Bucket,
        rows: &[usize],
        scratch: &mut Scratch,
        mut each: impl FnMut(u8),
    ) -> Levels {
        let Geometry {
            space, left, right, ..
        } = self.geometry;
        let samples = self.samples;
        let own = samples.addresses[sample].0;
        let levels = self.levels(own, bucket.cell);
        let radius = self.geometry.radius(own, bucket.cell).unwrap_or(0.0);
        let mut direction = Codes::with_capacity(space.dimensions, 1);
        Encoder::new(&space).push_point(
            &mut direction,
            left.centres.get(own as usize),
            right.centres.get(bucket.cell as usize),
        );
        let plane = Plane::new(&direction, 0, space.dimensions, false);
        let mut keys = |plane: Plane, codes: &Codes, rows: &[usize]| {
            let mut picks = Picks::with_capacity(rows.len());
            for &row in rows.iter() {
                codes.pick(&mut picks, row, 0.0);
            }
            scratch.products.clear();
            space.kernel.products(
                &mut scratch.strip,
                direction.all(),
                codes.picked(&picks),
                &mut scratch.products,
            );
            rows.iter()
                .zip(&scratch.products)
                .map(|(&row, &product)| plane.key(product, codes.errors()[row]))
                .collect::<Vec<f32>>()
        };
        let own_key = keys(plane, &samples.codes, &[sample])[0];
        for key in keys(plane.opposite(), &bucket.codes, rows) {
            each(Sieves::need(levels, own_key + key, radius).reach);
        }
        levels
    }

    /// Counts the comparisons that each setting would make for this sample, from a few rows.
    fn add_costs(&self, sample: usize, bucket: &Bucket, position: usize, scratch: &mut Scratch) {
        let step = (self.side.cells[bucket.cell as usize].rows as usize).div_ceil(COST_ROWS);
        let first = (self.job.hash(sample as u64) as usize % step + step - position % step) % step;
        let rows: Vec<usize> = (first..bucket.len()).step_by(step).collect();
        let mut reaches = Vec::new();
        let levels = self.each_reach(sample, bucket, &rows, scratch, |reach| reaches.push(reach));
        let cost = (self.samples.weights[sample] * (step * COST_SAMPLE_STEP) as f64) as u64;
        for reach in reaches {
            *scratch.costs.entry(Need { levels, reach }).or_insert(0) += cost;
        }
    }

    /// Notes what the stand-ins of each sampled row would need.
    fn add_stand_ins(&self, evidence: &mut Evidence) -> Result<()> {
        let Geometry {
            space, left, right, ..
        } = self.geometry;
        let (numbers, occupied) = right.occupied();
        let router = Router::new(self.job, &space, &occupied)?;
        let of_sample = |sample: usize| {
            let own = self.samples.addresses[sample].0;
            let point = self.samples.points.get(sample);
            let home = numbers
                [router.assign(&space.of_points(), std::iter::once(Row::of(point)))[0] as usize];
            let radius_to = |other: u32| self.geometry.radius(own, other).unwrap_or(0.0);
            let moved = stand_ins(
                self.job,
                &space,
                &self.samples.points,
                sample,
                radius_to(home),
            );
            let cells = router.assign(&space.of_points(), moved.iter().map(Row::of));
            let mut needs = Vec::new();
            for (stand_in, cell) in moved.iter().zip(cells) {
                let other = numbers[cell as usize];
                let centres = left
                    .centres
                    .get(own as usize)
                    .iter()
                    .zip(right.centres.get(other as usize));
                let along: f32 = point
                    .iter()
                    .zip(stand_in)
                    .zip(centres)
                    .map(|((x, y), (a, b))| (x - y) * (a - b))
                    .sum();
                let gap = along / self.geometry.centre_distance(own, other);
                needs.push((
                    Sieves::need(self.levels(own, other), gap, radius_to(other)),
                    1.0 / moved.len() as f64,
                ));
            }
            Ok(needs)
        };
        for (row, needs) in evidence
            .iter_mut()
            .zip(self.job.map(self.samples.len(), of_sample)?)
        {
            row.stand_in = needs;
        }
        Ok(())
    }
}
