//! Decides whether a join goes by sketches, and with which gap and margin.

use super::cost::Model;
use super::index::{Index, prober_of};
use super::scan::Scan;
use super::setting::{CUTS, gap, safe_margin};
use super::survey::{Direction, Survey};
use crate::engine::execute::Join;
use crate::engine::execute::method::{Offer, Reasons};
use crate::engine::execute::recheck::require_room_for_copies;
use crate::engine::execute::survey::{
    ALWAYS_EXACT, REACHES, UNSURVEYED, margin, sketchable_radius,
};
use crate::engine::job::{
    Job, LIMIT_OPTIONS, LOG, Path, PlanningSizes, Recalls, Result, format_bytes,
};
use crate::engine::orchestrate::{Choices, Evidence, Nanos, Recall, calibrate};
use crate::engine::partition::Prober;
use crate::engine::vector::Metric;

/// The memory that the recheck takes for each row that probes.
const BYTES_PER_ROW: usize = 20;
/// Up to this many rows scan every cell, which costs less than a survey.
pub const UNCALIBRATED_ROWS: u64 = 1000;
/// A side with more than this many rows for each that probes is read only here and there.
const FEW_PROBE: u64 = 16;
/// A survey can show a recall only if the whole side would lose more rows than this at it.
const LEAST_MISSES: f64 = 24.0;

/// Whether a join of wide vectors could go by sketches. They prove nothing, and know only Euclidean distances.
pub fn may_sketch(job: &Job, metric: Metric, recall: Recall) -> bool {
    recall != Recall::EXACT && !metric.is_product() && job.tuning.path != Some(Path::Tiles)
}

/// The radius of a join that sketches suit, whatever the memory.
fn suitable_radius(job: &Job, join: &Join) -> Option<f32> {
    let [probing, indexed] = join.smaller_first().map(|side| side.rows());
    let recall = join.goal.recall;
    let can_be_surveyed = recall.allowed_misses() * indexed as f64 > LEAST_MISSES;
    let suits = may_sketch(job, join.space.metric, recall)
        && Prober::suits(join.space.dimensions)
        && indexed > ALWAYS_EXACT
        && probing + indexed < u32::MAX.into()
        && (probing <= UNCALIBRATED_ROWS || can_be_surveyed);
    sketchable_radius(&join.space, join.goal.threshold).filter(|_| suits)
}

/// The budget that the probing rows of each of so many `shares` need.
fn least_budget(join: &Join, shares: usize) -> usize {
    let [probing, _] = join.smaller_first();
    PlanningSizes::budget_for_probing_rows(probing.rows() as usize * BYTES_PER_ROW / shares)
}

/// Whether a join that is done in so many `shares` can go by sketches. It reads nothing.
pub fn is_possible(job: &Job, join: &Join, shares: usize) -> bool {
    suitable_radius(job, join).is_some()
        && least_budget(join, shares) <= job.memory.planning().budget
}

/// What a join would cost at a glance by sketches or tiles, if a probing row has so many `neighbours`.
pub fn cost_by_cells(job: &Job, join: &Join, neighbours: f64) -> Nanos {
    let [probing, indexed] = join.smaller_first();
    let estimate = Model {
        job,
        join,
        probing,
        indexed,
    }
    .with_neighbours(neighbours, true);
    if is_possible(job, join, 1) {
        estimate.sketches.min(estimate.tiles)
    } else {
        estimate.tiles
    }
}

/// The scan for so many `shares`, unless the tiles are the only way or the cheaper one.
pub fn offer(
    job: &Job,
    join: &Join,
    shares: usize,
    reasons: &mut Reasons,
) -> Result<Option<Offer<Scan>>> {
    let Some(radius) = suitable_radius(job, join) else {
        return Ok(None);
    };
    if !is_possible(job, join, shares) {
        // An operator's budget is five eighths of the limit.
        let limit = format_bytes(least_budget(join, shares) as u64 * 8 / 5 + (1 << 20));
        log::warn!(
            target: LOG,
            "the memory limit is too small to join this many rows by sketches, so the join goes by tiles, \
             which may be several times slower. Sketches need a limit of {limit} ({LIMIT_OPTIONS})"
        );
        reasons.ruled_out("sketches", format_args!("they need a limit of {limit}"));
        return Ok(None);
    }

    let [probing, indexed] = join.smaller_first();
    let model = Model {
        job,
        join,
        probing,
        indexed,
    };
    let is_forced = job.tuning.path.is_some();
    let is_calibrated = probing.rows() > UNCALIBRATED_ROWS;
    if !is_forced
        && !model
            .at_a_glance(radius, is_calibrated)?
            .note(reasons, "at a glance")
    {
        return Ok(None);
    }

    // The survey and the recheck read single rows.
    for side in join.sides() {
        if shares == 1 && probing.rows() * FEW_PROBE >= side.rows() {
            side.expect_single_reads(job)?;
        }
    }

    let recall = join.goal.recall;
    let mut scan = Scan {
        left_probes: std::ptr::eq(probing, join.left),
        first_row: None,
        radius,
        gap: f32::INFINITY,
        margin: safe_margin(recall, join.space.dimensions),
        heads: None,
    };
    let prober = prober_of(job, indexed);
    let mut evidence = Vec::new();
    if is_calibrated && join.right.is_some() && !(join.goal.only_left_rows && scan.left_probes) {
        evidence.push(survey_of_indexed(job, join, &prober, radius)?);
    }
    let index = Index::new(job, indexed, prober, probing.rows() as usize / shares)?;
    if !is_calibrated {
        let recalls = Recalls::both(1.0 - recall.allowed_misses() / 20.0);
        return Ok(Some(Offer {
            method: scan,
            recalls,
            prepared: Some(index),
        }));
    }

    let direction = if join.right.is_some() {
        Direction::Sample
    } else {
        Direction::Either
    };
    let survey = Survey {
        job,
        join,
        sampled: probing,
        searched: indexed,
        index: &index,
        judge: &index.prober,
        direction,
        radius,
    };
    let findings = survey.run()?;
    evidence.push(findings.evidence.clone());
    for side in &mut evidence {
        join.goal.discount(side);
    }
    let allows = |cut, reach| cut <= findings.widest_cut && reach < REACHES - 1;
    let choices = Choices {
        scores: &[0],
        cuts: CUTS.into(),
        reaches: REACHES.into(),
        allows: &allows,
    };
    let allowed = recall.allowed_misses() * (1.0 - UNSURVEYED);
    let Some(setting) = calibrate(&evidence, &model.costs(&findings), allowed, choices) else {
        reasons.ruled_out("sketches", "no setting shows the recall");
        return Ok(None);
    };
    if !is_forced
        && !model
            .after_survey(&findings, &setting)
            .note(reasons, "after the survey")
    {
        return Ok(None);
    }
    if shares == 1 {
        require_room_for_copies(job, join, findings.matched_share())?;
    }
    drop((evidence, findings));
    scan.gap = gap(setting.cut) * radius.max(f32::MIN_POSITIVE);
    scan.margin = margin(setting.reach);
    scan.heads = survey.head_test(scan.gap)?;
    Ok(Some(Offer {
        method: scan,
        recalls: setting.recalls,
        prepared: Some(index),
    }))
}

/// Shows the recall of the indexed side's rows in a cross join. For that, the probing side is indexed for a while.
fn survey_of_indexed(job: &Job, join: &Join, judge: &Prober, radius: f32) -> Result<Evidence> {
    let [probing, indexed] = join.smaller_first();
    let _held = job.memory.hold(judge.bytes());
    let index = &Index::new(job, probing, prober_of(job, probing), 0)?;
    let survey = Survey {
        job,
        join,
        sampled: indexed,
        searched: probing,
        index,
        judge,
        direction: Direction::Neighbour,
        radius,
    };
    Ok(survey.run()?.evidence)
}
