//! Chooses the sieves for a join, and lists the pairs of cells that they let through.

use std::collections::BTreeMap;

use super::edge::{Comparison, Proof};
use super::samples::{SampledRows, misses_by_depth};
use super::survey::{Survey, Tally};
use super::{Tiles, prefix};
use crate::engine::execute::Join;
use crate::engine::execute::method::{Offer, Reasons};
use crate::engine::execute::survey::{ALWAYS_EXACT, fixed_size};
use crate::engine::job::{Job, Phase, Recalls, Result};
use crate::engine::orchestrate::{CellGraph, Costs, Geometry, Need, Recall, Scores, Sieves};

/// A sample would show at least this many misses at the recall that is asked for.
const LEAST_MISSES: f64 = 12.0;

/// What one process has found in its part of each of a join's surveys.
pub type Tallies = Vec<Tally>;

/// Pairs of a left and a right cell. `None` stands for all.
type CellPairs = Option<Vec<(u32, u32)>>;

/// `tallies` are the parts of the survey that other processes have done. With none, it is done here.
pub fn offer(
    job: &Job,
    join: &Join,
    tallies: &[Tallies],
    reasons: &mut Reasons,
) -> Result<Offer<Tiles>> {
    let (sieves, cell_pairs) = sieve_cells(job, join, tallies)?;
    if let Some(cost) = sieves.cost {
        reasons.cost("comparisons", cost);
    }
    let dimensions = join.space.dimensions;
    let prefix = if sieves.reach >= 1.0 {
        prefix::choose(job, join)?
    } else {
        dimensions
    };
    // A prefix can rule a pair out, but not in.
    let proof = if join.goal.distances || prefix < dimensions {
        Proof::Distance
    } else {
        Proof::Match
    };
    let comparison = Comparison {
        reach: sieves.reach,
        prefix,
        proof,
    };
    Ok(Offer {
        method: Tiles {
            cell_pairs,
            comparison,
        },
        recalls: sieves.recalls,
        prepared: (),
    })
}

fn sieve_cells(job: &Job, join: &Join, tallies: &[Tallies]) -> Result<(Sieves, CellPairs)> {
    job.begin(Phase::Graph, 0);
    let geometry = join.geometry();
    let most_pairs = job.memory.planning().cell_pairs / CellGraph::BYTES_PER_PAIR;
    let mut sieves = Sieves::EXACT;
    if let Some(samples) = survey_size(job, join) {
        let scores = scores_of(job, join)?;
        let _held = job.memory.hold(scores.bytes());
        sieves = with_surveys(job, join, &scores, samples, |surveys| {
            measure(job, join, &scores, surveys, tallies)
        })?;
        job.begin(Phase::Graph, 0);
        if sieves.cut < Scores::ALL {
            let kept = scores
                .iter()
                .filter(|(.., levels)| levels[sieves.score] <= sieves.cut);
            return Ok((sieves, Some(kept.map(|(a, b, _)| (a, b)).collect())));
        }
    } else if let Some(samples) = sample_count(job, join) {
        let recall = join.goal.recall;
        let pairs = pairs_in_reach(
            job,
            join,
            samples.min((10.0 / recall.allowed_misses()) as usize),
        )?;
        if pairs.len() <= most_pairs {
            sieves.recalls = Recalls::both(1.0 - misses_by_depth(recall));
            return Ok((sieves, Some(pairs)));
        }
    }
    // The list has a copy while it is made.
    Ok((sieves, geometry.possible_pairs(job, most_pairs / 2)?))
}

/// The rows of each side whose neighbours calibration looks for, if both sides have more than so many.
pub fn survey_size(job: &Job, join: &Join) -> Option<usize> {
    sample_count(job, join)
        .filter(|&count| join.left.rows().min(join.right_side().rows()) > count as u64)
}

/// Does the part with this `number`, of `count`, of the surveys of a join that has any.
pub fn search_part(job: &Job, join: &Join, number: usize, count: usize) -> Result<Tallies> {
    let scores = scores_of(job, join)?;
    let held = job.memory.hold(scores.bytes());
    let tallies = with_surveys(
        job,
        join,
        &scores,
        survey_size(job, join).unwrap_or(1),
        |surveys| {
            surveys
                .iter()
                .map(|survey| survey.search(number, count))
                .collect()
        },
    )?;
    // This process may be the one that makes the plan.
    if let Some(kept) = join.left.kept {
        kept.put(scores, held.bytes());
    }
    Ok(tallies)
}

fn scores_of(job: &Job, join: &Join) -> Result<Scores> {
    match join.left.kept.and_then(|kept| kept.take(job)) {
        Some((scores, _)) => Ok(scores),
        None => Scores::new(job, &join.geometry(), job.memory.planning().cell_scores),
    }
}

/// How many rows of each side to sample. `None` if no sample that fits in memory can show the recall, or if none would save work.
fn sample_count(job: &Job, join: &Join) -> Option<usize> {
    let lefts = join.left.rows();
    let rights = join.right_side().rows();
    let wanted = fixed_size(job, lefts.min(rights), join.goal.recall, LEAST_MISSES);
    let row_bytes = SampledRows::bytes_per_row(&join.space, join.element());
    let count = wanted.min(job.memory.planning().survey_rows / row_bytes);
    let misses = join.goal.recall.allowed_misses();
    let enough =
        count as f64 * misses > 3.0 && lefts.max(rights) > ALWAYS_EXACT.max(4 * count as u64);
    (join.goal.recall != Recall::EXACT && enough).then_some(count)
}

/// For a side with too few rows to sample: the pairs of cells that any of its rows can reach. The
/// other side is not scanned, and only its depth is estimated, from `count` rows.
fn pairs_in_reach(job: &Job, join: &Join, count: usize) -> Result<Vec<(u32, u32)>> {
    let right = join.right_side();
    let swapped = right.rows() < join.left.rows();
    let (few, many, geometry) = if swapped {
        (right, join.left, join.geometry().mirrored())
    } else {
        (join.left, right, join.geometry())
    };
    let depth = SampledRows::draw(job, many, &geometry.mirrored(), count)?.depth(
        job,
        &geometry.mirrored(),
        join.goal.recall,
    )?;
    let samples = SampledRows::all(job, few, &geometry)?;
    let mut pairs = Vec::new();
    for (visitors, cell) in samples
        .visitors(job, &geometry, depth, |_| true)?
        .iter()
        .zip(0..)
    {
        let mut own: Vec<u32> = visitors
            .set_indices()
            .map(|sample| samples.addresses[sample].0)
            .collect();
        own.dedup();
        pairs.extend(
            own.into_iter()
                .map(|own| if swapped { (cell, own) } else { (own, cell) }),
        );
    }
    Ok(pairs)
}

/// Runs `work` with the survey of the left side's rows, and in a cross join with that of the right side's too.
fn with_surveys<T>(
    job: &Job,
    join: &Join,
    scores: &Scores,
    count: usize,
    work: impl FnOnce(&[Survey]) -> Result<T>,
) -> Result<T> {
    let geometry = join.geometry();
    let mirrored = join.geometry().mirrored();
    job.begin(
        Phase::Calibrate,
        join.left.rows() + join.right.map_or(0, |right| right.rows()),
    );
    let left = SampledRows::draw(job, join.left, &geometry, count)?;
    let depth = left.depth(job, &geometry, join.goal.recall)?;
    let skips_copies = join.may_meet_itself();
    let own = Survey {
        job,
        samples: &left,
        side: join.left,
        geometry,
        scores,
        mirrored: false,
        depth,
        skips_copies,
    };
    let Some(side) = join.right else {
        return work(&[own]);
    };
    let right = SampledRows::draw(job, side, &mirrored, count)?;
    let of_left = Survey {
        side,
        depth: right.depth(job, &mirrored, join.goal.recall)?,
        ..own
    };
    work(&[
        of_left,
        Survey {
            samples: &right,
            geometry: mirrored,
            mirrored: true,
            ..own
        },
    ])
}

fn measure(
    job: &Job,
    join: &Join,
    scores: &Scores,
    surveys: &[Survey],
    tallies: &[Tallies],
) -> Result<Sieves> {
    let conclude = |(at, survey): (usize, &Survey)| {
        let own = tallies
            .is_empty()
            .then(|| survey.search(0, 1))
            .transpose()?;
        survey.conclude(tallies.iter().map(|part| &part[at]).chain(&own), join.goal)
    };
    let (evidence, mut costs): (Vec<_>, Vec<Costs>) = surveys
        .iter()
        .enumerate()
        .map(conclude)
        .collect::<Result<_>>()?;
    if join.right.is_none() {
        // A self-join compares each pair once, and the survey has counted it from both its rows.
        for (_, cost) in &mut costs[0].0 {
            *cost = *cost * 0.5;
        }
    }
    add_edge_costs(&join.geometry(), scores, &mut costs[0]);
    Ok(Sieves::calibrate(
        &evidence,
        &costs[0],
        join.goal.recall,
        &job.tuning,
    ))
}

/// An edge costs something even if the row sieve then drops all its rows.
fn add_edge_costs(geometry: &Geometry, scores: &Scores, costs: &mut Costs) {
    let left = geometry.left;
    let right = geometry.right;
    let mut by_levels = BTreeMap::new();
    for (a, b, levels) in scores.iter() {
        *by_levels.entry(levels).or_insert(0) +=
            left.cells[a as usize].rows + right.cells[b as usize].rows;
    }
    let all = (left.rows() * right.cells.len() as u64 + right.rows() * left.cells.len() as u64)
        / if geometry.symmetric { 2 } else { 1 };
    by_levels.insert(
        [Scores::ALL; 2],
        all.saturating_sub(by_levels.values().sum()),
    );
    costs.0.extend(by_levels.into_iter().map(|(levels, rows)| {
        (
            Need { levels, reach: 0 },
            geometry.costs().project_row() * rows as f64,
        )
    }));
}
