//! Decides whether a nearest join goes by links. Only the rounds themselves show how many it takes, so they run here.

use super::method::{Links, recheck_offset};
use super::rounds::Rounds;
use super::samples::SampledCodes;
use super::shape::Shape;
use super::shelves::code_all;
use super::survey::{SampledRows, Shown, Survey, sample_size};
use crate::engine::execute::method::{Offer, Reasons};
use crate::engine::execute::nearest::join::Nearest;
use crate::engine::execute::survey::ALWAYS_EXACT;
use crate::engine::execute::{Join, Ranking};
use crate::engine::job::{Job, Path, PlanningSizes, Recalls, Result};
use crate::engine::orchestrate::cost::LINKED_ROW;
use crate::engine::orchestrate::{CostModel, Recall};
use crate::engine::vector::Metric;

/// With fewer rows on a side, probing is as quick.
const LEAST_ROWS: usize = 20_000;
/// Longer lists take too long to search.
const MOST_NEIGHBOURS: usize = 256;
/// A part must hold many leaves.
const LEAST_PART_ROWS: usize = 2000;
/// The memory that the rounds, and then the recheck, take for each row.
const BYTES_PER_ROW: usize = 12;
const MOST_ROUNDS: usize = 16;
/// If a later round keeps this share of the misses, the next one has larger leaves. If it keeps the second share, none follows.
const SLOW: f64 = 0.5;
const STALLED: f64 = 0.95;
const MOST_LEAF_ROWS: usize = 2048;
/// Rows are *hard* if groups part this many times the true pairs that may be missed (phases, text and lines).
const HARD_PARTED: f64 = 1.8;
/// They are *scattered* if groups part this share of all true pairs. Parts then lack most neighbours of neighbours, and rows hop.
const SCATTERED_PARTED: f64 = 0.2;
/// They hop from this round on. A hop reads a row for each pair, so it pays only once the lists are good.
const HOPS_FROM: usize = 2;
/// The first round takes about this share of the time of all, and this share if the rows hop (phases, text and lines).
const FIRST_OF_USUAL: f64 = 0.7;
const FIRST_OF_SCATTERED: f64 = 0.3;

/// The work for a row of a join, in pairs of codes.
struct Work {
    by_links: f64,
    /// Times the root of the right rows, and the root of the dimensions.
    by_probing: f64,
}

/// Before any row is read (phases, sift and text).
const USUAL_WORK: Work = Work {
    by_links: 4000.0,
    by_probing: 1.5,
};
/// For scattered rows that do not fit in memory (phases, lines).
const SCATTERED_WORK: Work = Work {
    by_links: 45_000.0,
    by_probing: 6.0,
};

fn is_forced(job: &Job) -> bool {
    job.tuning.path == Some(Path::Leaves)
}

/// Whether a nearest join of so many left and right `rows` could go by links. They prove nothing, and know only Euclidean
/// distances.
pub fn may_link(job: &Job, metric: Metric, recall: Recall, rows: [usize; 2]) -> bool {
    let least_rows = if is_forced(job) {
        ALWAYS_EXACT as usize
    } else {
        LEAST_ROWS
    };
    recall != Recall::EXACT
        && !metric.is_product()
        && job.tuning.path.is_none_or(|path| path == Path::Leaves)
        && rows.iter().all(|&rows| rows > least_rows)
        && rows[0] + rows[1] < i32::MAX as usize
}

/// The shape of the links, if they can do a join. It reads nothing.
fn possible_shape(job: &Job, join: &Nearest) -> Option<Shape> {
    let rows = [join.left, join.right].map(|side| side.rows() as usize);
    let sizes = job.memory.planning();
    let sample_bytes = sample_size(join).saturating_mul(join.space.length * size_of::<f32>());
    let suits = may_link(job, join.space.metric, join.recall, rows)
        && !join.refuses_pairs()
        && join.k <= MOST_NEIGHBOURS
        && sample_size(join) <= rows[0] / 4
        && sample_bytes <= sizes.survey_rows;
    let fits = |shape: &Shape| {
        let least_budget =
            PlanningSizes::budget_for_probing_rows(shape.rows as usize * BYTES_PER_ROW);
        shape.part_rows() >= LEAST_PART_ROWS && least_budget <= sizes.budget
    };
    suits.then(|| Shape::of(job, join)).filter(fits)
}

/// Notes what links and probing would cost, and says whether links are the cheaper. Bits do not probe, but compare all pairs.
fn are_cheaper(
    join: &Nearest,
    shape: &Shape,
    work: Work,
    when: &str,
    reasons: &mut Reasons,
) -> bool {
    let [left, right] = [join.left, join.right].map(|side| side.rows() as f64);
    let dimensions = join.space.length;
    let pair = CostModel { dimensions }.tile_pair();
    let probing_row = if join.space.metric.counts_bits() {
        CostModel {
            dimensions: join.space.dimensions,
        }
        .bit_pair()
            * right
    } else {
        pair * (work.by_probing * (right * dimensions as f64).sqrt()).min(right)
    };
    let of_links = (LINKED_ROW + pair * work.by_links) * f64::from(shape.rows);
    let of_probing = (LINKED_ROW + probing_row) * left;
    reasons.cost(&format!("{when} links"), of_links);
    reasons.cost("probing", of_probing);
    of_links <= of_probing
}

/// The links of a join, if they cost less than probing and reach the recall.
pub fn offer(
    job: &Job,
    whole: &Join,
    ranking: Ranking,
    reasons: &mut Reasons,
) -> Result<Option<Offer<Links>>> {
    let join = &Nearest::of(whole, ranking);
    let Some(shape) = &possible_shape(job, join) else {
        return Ok(None);
    };
    if !is_forced(job) && !are_cheaper(join, shape, USUAL_WORK, "at a glance", reasons) {
        return Ok(None);
    }

    if !shape.is_one_part() {
        job.require_temp_space(shape.least_temp_bytes() as u64)?;
    }
    let origin = join.right.store.layout.centres.median();
    let sample = SampledRows::draw(job, join, &origin)?;
    let codes = code_all(job, join, shape, &origin, &sample)?;
    let mut survey = sample.finish(*shape)?;
    let samples = SampledCodes::pick(job, &survey, &codes)?;
    let parted = samples.parted_share(job, shape)?;
    job.log(format_args!("groups part {parted:.3} of the sampled pairs"));
    if parted > HARD_PARTED * survey.allowed_misses {
        survey.shape = shape.for_hard_rows();
    }
    let is_scattered = parted > SCATTERED_PARTED;
    let is_slow = is_scattered && !survey.shape.is_one_part() && !is_forced(job);
    if is_slow && !are_cheaper(join, shape, SCATTERED_WORK, "after the survey", reasons) {
        return Ok(None);
    }

    let hops_from = job.tuning.hops_from.or(is_scattered.then_some(HOPS_FROM));
    let first_share = if is_slow {
        FIRST_OF_SCATTERED
    } else {
        FIRST_OF_USUAL
    };
    let mut rounds = Rounds::new(job, &survey, codes, samples)?;
    let Some((count, shown)) = run_until_shown(job, &mut rounds, &survey, hops_from, first_share)?
    else {
        reasons.ruled_out(
            "links",
            format_args!("their recall stays near {:.2}", survey.recall_of_lists()),
        );
        return Ok(None);
    };
    Ok(Some(Offer {
        method: Links {
            ranking,
            rounds: count,
            hops: rounds.hops,
            candidates: shown.candidates,
        },
        recalls: Recalls::both(shown.recall),
        prepared: Some(rounds.finish(shown, recheck_offset(join))?),
    }))
}

/// Returns the number of rounds and what the survey then shows, unless the rounds stop gaining before it shows the recall.
/// From the round `hops_from` on, rows hop after each. The first is likely to take this share of the time.
fn run_until_shown(
    job: &Job,
    rounds: &mut Rounds,
    survey: &Survey,
    hops_from: Option<usize>,
    first_share: f64,
) -> Result<Option<(usize, Shown)>> {
    let mut leaf_rows = survey.shape.leaf_rows;
    let mut earlier_misses = 1.0;
    for round in 1..=MOST_ROUNDS {
        rounds.run(round, leaf_rows, if round == 1 { first_share } else { 1.0 })?;
        if hops_from.is_some_and(|first| round >= first) && survey.shown().is_none() {
            rounds.hop()?;
        }
        let recall = survey.recall_of_lists();
        job.log(format_args!(
            "after round {round} the lists hold {recall:.4} of the sampled neighbours"
        ));
        if let Some(shown) = survey.shown() {
            return Ok(Some((round, shown)));
        }
        let misses = 1.0 - recall;
        if misses >= STALLED * earlier_misses {
            break;
        }
        if round > 1 && misses > SLOW * earlier_misses {
            leaf_rows = (2 * leaf_rows).min(MOST_LEAF_ROWS);
        }
        earlier_misses = misses;
    }
    Ok(None)
}
