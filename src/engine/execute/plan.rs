//! Chooses the sieves for a join, and lists the pairs of cells that they let through.

use super::Join;
use super::samples::{SampledRows, misses_by_depth};
use super::survey::{Survey, Tally};
use crate::engine::job::{Job, Phase, Result};
use crate::engine::orchestrate::{CellGraph, Costs, Geometry, Need, Recall, Scores, Sieves};

/// With up to this many rows on each side, the answer is always exact.
pub(super) const ALWAYS_EXACT: u64 = 2000;
/// The cost of holding one row against one plane, in distance computations.
const ROW_COST: f64 = 4.0;

/// What one process has found in its part of each of a join's surveys.
pub(super) type Searched = Vec<Tally>;

/// If `searched` is empty, any survey is done here.
pub(super) fn sieve_cells(
    job: &Job,
    join: &Join,
    searched: &[Searched],
) -> Result<(Sieves, CellGraph)> {
    job.begin(Phase::Graph, 0);
    let geometry = join.geometry();
    let graph_bytes = graph_bytes(job);
    let mut sieves = Sieves::EXACT;
    let sides = (
        geometry.left.cells.len(),
        join.right.map(|_| geometry.right.cells.len()),
    );
    if let Some(samples) = survey_size(job, join) {
        let scores = Scores::new(job, &geometry, 2 * graph_bytes)?;
        let _held = job.memory.hold(scores.bytes());
        sieves = with_surveys(job, join, &scores, samples, |surveys| {
            measure(job, join, &scores, surveys, searched)
        })?;
        job.begin(Phase::Graph, 0);
        if sieves.cut < Scores::ALL {
            let kept = scores
                .iter()
                .filter(|(.., levels)| levels[sieves.score] <= sieves.cut)
                .map(|(a, b, _)| (a, b));
            return Ok((sieves, CellGraph::new(sides.0, sides.1, Some(kept))));
        }
    } else if let Some(samples) = sample_count(job, join) {
        let pairs = pairs_in_reach(
            job,
            join,
            samples.min((10.0 / join.recall.allowed_misses()) as usize),
        )?;
        let recall = 1.0 - misses_by_depth(join.recall);
        if pairs.len() <= graph_bytes / 2 / CellGraph::BYTES_PER_PAIR {
            return Ok((
                Sieves {
                    pair_recall: recall,
                    row_recall: recall,
                    ..sieves
                },
                CellGraph::new(sides.0, sides.1, Some(pairs.iter().copied())),
            ));
        }
    }
    let pairs = geometry.possible_pairs(job, graph_bytes / 4 / CellGraph::BYTES_PER_PAIR)?;
    Ok((
        sieves,
        CellGraph::new(
            sides.0,
            sides.1,
            pairs.as_ref().map(|pairs| pairs.iter().copied()),
        ),
    ))
}

/// A pair in no list of scores can only be found with all others, so those get twice as much. They shrink before rows are sampled.
fn graph_bytes(job: &Job) -> usize {
    job.memory.planning_budget() / 4
}

/// The rows of each side whose neighbours calibration looks for, if both sides have more than so many.
pub(super) fn survey_size(job: &Job, join: &Join) -> Option<usize> {
    sample_count(job, join)
        .filter(|&count| join.left.rows().min(join.right_side().rows()) > count as u64)
}

/// Does the part with this `number`, of `count`, of the surveys of a join that has any.
pub(super) fn search_part(job: &Job, join: &Join, number: usize, count: usize) -> Result<Searched> {
    let scores = Scores::new(job, &join.geometry(), 2 * graph_bytes(job))?;
    let _held = job.memory.hold(scores.bytes());
    with_surveys(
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
    )
}

/// How many rows of each side to sample. `None` if no sample that fits in memory can show the recall, or if none would save work.
fn sample_count(job: &Job, join: &Join) -> Option<usize> {
    let lefts = join.left.rows();
    let rights = join.right_side().rows();
    // More rows give a tighter bound and so a cheaper join, but each is compared with a whole side.
    let affordable = lefts.min(rights) as f64 / 300.0;
    let misses = join.recall.allowed_misses();
    let wanted = affordable
        .clamp(400.0, (30.0 / misses).max(1500.0))
        .max(12.0 / misses);
    let wanted = job.tuning.sampled_rows.unwrap_or(wanted as usize);
    let count = wanted.min(
        job.memory.planning_budget() / 4 / SampledRows::bytes_per_row(&join.space, join.element()),
    );
    let enough =
        count as f64 * misses > 3.0 && lefts.max(rights) > ALWAYS_EXACT.max(4 * count as u64);
    (join.recall != Recall::EXACT && enough).then_some(count)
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
        join.recall,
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
    let depth = left.depth(job, &geometry, join.recall)?;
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
        depth: right.depth(job, &mirrored, join.recall)?,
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
    searched: &[Searched],
) -> Result<Sieves> {
    let conclude = |(at, survey): (usize, &Survey)| {
        let own = searched
            .is_empty()
            .then(|| survey.search(0, 1))
            .transpose()?;
        survey.conclude(
            searched.iter().map(|part| &part[at]).chain(&own),
            join.recall,
        )
    };
    let (evidence, mut costs): (Vec<_>, Vec<Costs>) = surveys
        .iter()
        .enumerate()
        .map(conclude)
        .collect::<Result<_>>()?;
    costs[0]
        .0
        .iter_mut()
        .filter(|_| join.right.is_none())
        .for_each(|(_, cost)| *cost /= 2.0);
    add_edge_costs(&join.geometry(), scores, &mut costs[0]);
    Ok(Sieves::calibrate(
        &evidence,
        &costs[0],
        join.recall,
        &job.tuning,
    ))
}

/// An edge costs something even if the row sieve then drops all its rows.
fn add_edge_costs(geometry: &Geometry, scores: &Scores, costs: &mut Costs) {
    let left = geometry.left;
    let right = geometry.right;
    let mut by_levels = std::collections::BTreeMap::new();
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
    costs.0.extend(
        by_levels
            .into_iter()
            .map(|(levels, rows)| (Need { levels, reach: 0 }, ROW_COST * rows as f64)),
    );
}
