//! Chooses the sieves for a join, and lists the pairs of cells that they let through.

use super::Join;
use super::samples::{SampledRows, misses_by_depth};
use super::survey::Survey;
use crate::engine::job::{Job, Phase, Result};
use crate::engine::orchestrate::{CellGraph, Costs, Geometry, Need, Recall, Scores, Sieves};

/// With up to this many rows on each side, the answer is always exact.
pub(super) const ALWAYS_EXACT: u64 = 2000;
/// The cost of holding one row against one plane, in distance computations.
const ROW_COST: f64 = 4.0;

pub(super) fn sieve_cells(job: &Job, join: &Join) -> Result<(Sieves, CellGraph)> {
    job.begin(Phase::Graph, 0);
    let geometry = join.geometry();
    let graph_bytes = job.memory.budget() / 4;
    let sides = (geometry.left.cells.len(), join.right.map(|_| geometry.right.cells.len()));
    let mut sieves = Sieves::EXACT;
    let (lefts, rights) = (geometry.left.rows(), geometry.right.rows());
    let samples = sample_count(job, join).filter(|&count| lefts.max(rights) > ALWAYS_EXACT.max(4 * count as u64));
    if let Some(samples) = samples.filter(|&count| lefts.min(rights) <= count as u64) {
        let pairs = pairs_in_reach(job, join, samples.min((10.0 / join.recall.allowed_misses()) as usize))?;
        let recall = 1.0 - misses_by_depth(join.recall);
        if pairs.len() <= graph_bytes / 2 / CellGraph::BYTES_PER_PAIR {
            return Ok((
                Sieves { pair_recall: recall, row_recall: recall, ..sieves },
                CellGraph::new(sides.0, sides.1, Some(pairs.iter().copied())),
            ));
        }
    } else if let Some(samples) = samples {
        // A pair in no list can only be found with all others, so lists are long. They shrink before rows are sampled.
        let scores = Scores::new(job, &geometry, 2 * graph_bytes)?;
        let _held = job.memory.hold(scores.bytes());
        sieves = measure(job, join, &scores, samples)?;
        job.begin(Phase::Graph, 0);
        if sieves.cut < Scores::ALL {
            let kept = scores.iter().filter(|(.., levels)| levels[sieves.score] <= sieves.cut).map(|(a, b, _)| (a, b));
            return Ok((sieves, CellGraph::new(sides.0, sides.1, Some(kept))));
        }
    }
    let pairs = geometry.possible_pairs(job, graph_bytes / 4 / CellGraph::BYTES_PER_PAIR)?;
    Ok((sieves, CellGraph::new(sides.0, sides.1, pairs.as_ref().map(|pairs| pairs.iter().copied()))))
}

/// How many rows of each side to sample. `None` if no sample that fits in memory can show the recall.
fn sample_count(job: &Job, join: &Join) -> Option<usize> {
    let (lefts, rights) = (join.left.rows(), join.right.unwrap_or(join.left).rows());
    // More rows give a tighter bound and so a cheaper join, but each is compared with a whole side.
    let (affordable, misses) = (lefts.min(rights) as f64 / 300.0, join.recall.allowed_misses());
    let wanted = affordable.clamp(400.0, (30.0 / misses).max(1500.0)).max(12.0 / misses);
    let wanted = job.tuning.sampled_rows.unwrap_or(wanted as usize);
    let count = wanted.min(job.memory.budget() / 4 / SampledRows::bytes_per_row(&join.space, join.element()));
    let enough = count as f64 * misses > 3.0;
    (join.recall != Recall::EXACT && enough).then_some(count)
}

/// For a side with too few rows to sample: the pairs of cells that any of its rows can reach. The
/// other side is not scanned, and only its depth is estimated, from `count` rows.
fn pairs_in_reach(job: &Job, join: &Join, count: usize) -> Result<Vec<(u32, u32)>> {
    let right = join.right.unwrap_or(join.left);
    let swapped = right.rows() < join.left.rows();
    let (few, many, geometry) =
        if swapped { (right, join.left, join.geometry().mirrored()) } else { (join.left, right, join.geometry()) };
    let depth =
        SampledRows::draw(job, many, &geometry.mirrored(), count)?.depth(job, &geometry.mirrored(), join.recall)?;
    let samples = SampledRows::all(job, few, &geometry)?;
    let mut pairs = Vec::new();
    for (visitors, cell) in samples.visitors(job, &geometry, depth)?.iter().zip(0..) {
        let mut own: Vec<u32> = visitors.set_indices().map(|sample| samples.addresses[sample].0).collect();
        own.dedup();
        pairs.extend(own.into_iter().map(|own| if swapped { (cell, own) } else { (own, cell) }));
    }
    Ok(pairs)
}

fn measure(job: &Job, join: &Join, scores: &Scores, count: usize) -> Result<Sieves> {
    let geometry = join.geometry();
    job.begin(Phase::Calibrate, join.left.rows() + join.right.map_or(0, |right| right.rows()));
    let left = SampledRows::draw(job, join.left, &geometry, count)?;
    let survey = |samples, side, geometry, mirrored, depth| {
        Survey { job, samples, side, geometry, scores, mirrored, depth, skips_copies: join.may_meet_itself() }
            .run(join.recall)
    };
    let (evidence, mut costs) = match join.right {
        None => {
            let (evidence, mut costs) =
                survey(&left, join.left, geometry, false, left.depth(job, &geometry, join.recall)?)?;
            costs.0.iter_mut().for_each(|(_, cost)| *cost /= 2.0);
            (vec![evidence], costs)
        }
        Some(right_side) => {
            let mirrored = geometry.mirrored();
            let right = SampledRows::draw(job, right_side, &mirrored, count)?;
            let (of_left, costs) =
                survey(&left, right_side, geometry, false, right.depth(job, &mirrored, join.recall)?)?;
            let (of_right, _) = survey(&right, join.left, mirrored, true, left.depth(job, &geometry, join.recall)?)?;
            (vec![of_left, of_right], costs)
        }
    };
    add_edge_costs(&geometry, scores, &mut costs);
    Ok(Sieves::calibrate(&evidence, &costs, join.recall, &job.tuning))
}

/// An edge costs something even if the row sieve then drops all its rows.
fn add_edge_costs(geometry: &Geometry, scores: &Scores, costs: &mut Costs) {
    let (left, right) = (geometry.left, geometry.right);
    let mut by_levels = std::collections::BTreeMap::new();
    for (a, b, levels) in scores.iter() {
        *by_levels.entry(levels).or_insert(0) += left.cells[a as usize].rows + right.cells[b as usize].rows;
    }
    let all = (left.rows() * right.cells.len() as u64 + right.rows() * left.cells.len() as u64)
        / if geometry.symmetric { 2 } else { 1 };
    by_levels.insert([Scores::ALL; 2], all.saturating_sub(by_levels.values().sum()));
    costs.0.extend(by_levels.into_iter().map(|(levels, rows)| (Need { levels, reach: 0 }, ROW_COST * rows as f64)));
}
