//! Shortens the codes of an exact join in which the row sieve drops little.
//!
//! The distance over the leading dimensions is a lower bound, so testing only those loses no pair.
//! It lets more candidates through to the recheck, and a sample shows where the two costs balance.

use super::samples::SampledRows;
use crate::engine::execute::Join;
use crate::engine::job::{Job, Result};
use crate::engine::kernel::LANE;
use crate::engine::orchestrate::CostModel;
use crate::engine::vector::{Points, squared_distance};

const SAMPLE: usize = 256;
/// With fewer pairs of rows than this, the sample costs more than it can save.
const MANY_PAIRS: u64 = 200_000_000;
/// A comparison costs as much as if its codes were this many lanes longer.
const OVERHEAD_LANES: usize = 3;

/// The number of leading dimensions that codes should cover.
pub(super) fn choose(job: &Job, join: &Join) -> Result<usize> {
    let geometry = join.geometry();
    let dimensions = join.space.dimensions;
    let right = join.right_side();
    let lanes = dimensions.div_ceil(LANE);
    if let Some(prefix) = job.tuning.prefix {
        return Ok(prefix.min(dimensions));
    }
    let fits = 2 * SAMPLE * SampledRows::bytes_per_row(&join.space, join.element())
        <= job.memory.planning().survey_rows;
    if lanes < 8 || !fits || join.left.rows().saturating_mul(right.rows()) < MANY_PAIRS {
        return Ok(dimensions);
    }
    // Different counts draw different rows, even from one side.
    let xs = SampledRows::draw(job, join.left, &geometry, SAMPLE)?;
    let ys = SampledRows::draw(job, right, &geometry.mirrored(), SAMPLE - 1)?;
    // For each sampled left row: the weight of all its pairs, and of those that pass the row sieve
    // by the number of lanes that it takes to rule them out.
    let tallies = job.map(xs.len(), |i| {
        let mut all = 0.0;
        let mut by_lanes = vec![0.0; lanes + 1];
        for j in 0..ys.len() {
            let a = xs.addresses[i].0;
            let b = ys.addresses[j].0;
            let weight = xs.weights[i] * ys.weights[j];
            let x = xs.points.get(i);
            let y = ys.points.get(j);
            let radius = geometry.radius(a, b).unwrap_or(0.0);
            let square = |point: &[f32], centres: &Points, cell: u32| {
                join.space
                    .squared_distance(point, centres.get(cell as usize))
            };
            let lefts = geometry.left.centres;
            let rights = geometry.right.centres;
            let gap = square(x, rights, b) - square(x, lefts, a) + square(y, lefts, a)
                - square(y, rights, b);
            all += weight;
            if gap <= 2.0 * radius * geometry.centre_distance(a, b) {
                let mut sum = 0.0;
                let beyond = |(x, y)| {
                    sum += squared_distance(x, y);
                    // The margin stands for the rounding of the codes.
                    sum > 1.08 * radius * radius
                };
                by_lanes[x
                    .chunks(LANE)
                    .zip(y.chunks(LANE))
                    .position(beyond)
                    .unwrap_or(lanes)] += weight;
            }
        }
        Ok((all, by_lanes))
    })?;
    let all: f64 = tallies.iter().map(|(all, _)| all).sum();
    let passing = |depth: usize| {
        tallies
            .iter()
            .flat_map(|(_, by_lanes)| &by_lanes[depth..])
            .sum::<f64>()
            / all
    };
    // Short codes weaken the row sieve, so they are charged for every pair. Only whole codes can
    // prove a match, which spares its recheck when no distance is wanted.
    let cost = |depth: usize| {
        let is_whole = depth == lanes;
        let compared = if is_whole { passing(0) } else { 1.0 };
        let rechecked = if is_whole && !join.goal.distances {
            0.0
        } else {
            passing(depth)
        };
        let codes = CostModel {
            dimensions: (depth + OVERHEAD_LANES) * LANE,
        };
        codes.tile_pair() * compared + join.costs().recheck(size_of::<f32>()) * rechecked
    };
    let cheapest = (1..=lanes).min_by(|&a, &b| cost(a).0.total_cmp(&cost(b).0));
    Ok(cheapest.map_or(dimensions, |depth| dimensions.min(depth * LANE)))
}
