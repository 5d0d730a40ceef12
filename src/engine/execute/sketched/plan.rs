//! Decides whether a join goes by sketches, and with which gap and margin.

use super::cost::Model;
use super::index::{Index, prober_of};
use super::run::{Plan, Scan};
use super::setting::{CUTS, HeadTest, REACHES, gap, margin, safe_margin};
use super::survey::{Direction, Survey};
use crate::engine::execute::plan::ALWAYS_EXACT;
use crate::engine::execute::{Join, Side};
use crate::engine::job::{Job, Path, Result};
use crate::engine::orchestrate::{Choices, Recall, calibrate};
use crate::engine::partition::Prober;
use crate::engine::vector::{Metric, Threshold};

/// The memory that the recheck takes for each row that probes.
const BYTES_PER_ROW: usize = 20;
/// So few rows scan every cell, which costs less than a survey.
pub const UNCALIBRATED_ROWS: u64 = 1000;
/// A side with more than so many rows for each that probes is read only here and there.
const FEW_PROBE: u64 = 16;
/// The share of the allowed misses that is set aside for those that the survey cannot see.
const UNSURVEYED: f64 = 0.05 + HeadTest::MISSES;

/// Whether a join of wide vectors could go by sketches. They prove nothing, and know only Euclidean distances.
pub fn may_sketch(job: &Job, metric: Metric, recall: Recall) -> bool {
    recall != Recall::EXACT && !metric.is_product() && job.tuning.path != Some(Path::Tiles)
}

/// The side that probes, and the one that is indexed.
fn sides<'a>(join: &Join<'a>) -> [&'a Side<'a>; 2] {
    let right = join.right_side();
    if right.rows() < join.left.rows() {
        [right, join.left]
    } else {
        [join.left, right]
    }
}

/// Whether a join that is done in so many `shares` can go by sketches. It reads nothing.
pub fn is_possible(job: &Job, join: &Join, shares: usize) -> bool {
    let [probing, indexed] = sides(join).map(Side::rows);
    may_sketch(job, join.space.metric, join.recall)
        && Prober::suits(join.space.dimensions)
        && (probing > 0 && indexed > ALWAYS_EXACT && probing + indexed < u32::MAX.into())
        && probing as usize * BYTES_PER_ROW / shares <= job.memory.planning_budget() / 3
        && (probing <= UNCALIBRATED_ROWS || join.recall.allowed_misses() * indexed as f64 > 24.0)
}

/// Runs `work` with the plan for so many `shares`, unless the tiles are the only way or the cheaper one.
pub fn plan<T>(
    job: &Job,
    join: &Join,
    shares: usize,
    work: impl FnOnce(Plan) -> Result<T>,
) -> Result<Option<T>> {
    let [probing, indexed] = sides(join);
    let radius = Threshold::new(&join.space, join.threshold)
        .radius(0.0, 0.0)
        .filter(|&radius| radius < 1e15);
    let Some(radius) = radius.filter(|_| is_possible(job, join, shares)) else {
        return Ok(None);
    };
    let left_probes = std::ptr::eq(probing, join.left);

    let model = Model {
        job,
        join,
        probing,
        indexed,
    };
    let is_calibrated = probing.rows() > UNCALIBRATED_ROWS;
    if job.tuning.path.is_none() && !model.is_promising(radius, is_calibrated)? {
        return Ok(None);
    }

    // The survey and the recheck read single rows, and each would be a request to object storage.
    let wants_much = |side: &&Side| {
        shares == 1 && probing.rows() * FEW_PROBE >= side.rows() && side.is_most_of_store()
    };
    join.sides()
        .filter(wants_much)
        .try_for_each(|side| side.store.download(job))?;

    let (_held, prober) = prober_of(job, indexed);
    let mut evidence = Vec::new();
    if is_calibrated && join.right.is_some() && !(join.only_left_rows && left_probes) {
        let (_held, theirs) = prober_of(job, probing);
        let direction = Direction::Neighbour;
        let index = &Index::new(job, probing, &theirs)?;
        evidence.push(
            Survey {
                job,
                join,
                sampled: indexed,
                index,
                judge: &prober,
                direction,
                radius,
            }
            .run()?
            .evidence,
        );
    }
    let index = Index::new(job, indexed, &prober)?;
    if !is_calibrated {
        let margin = safe_margin(join.recall, join.space.dimensions);
        let recall = 1.0 - join.recall.allowed_misses() / 20.0;
        let scan = Scan {
            left_probes,
            radius,
            gap: f32::INFINITY,
            margin,
            heads: None,
            recalls: (recall, recall),
        };
        return work(Plan { index, scan }).map(Some);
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
        index: &index,
        judge: &prober,
        direction,
        radius,
    };
    let findings = survey.run()?;
    evidence.push(findings.evidence.clone());
    let allows = |cut, reach| cut <= findings.widest_cut && reach < REACHES - 1;
    let choices = Choices {
        scores: &[0],
        cuts: CUTS.into(),
        reaches: REACHES.into(),
        allows: &allows,
    };
    let setting = calibrate(
        &evidence,
        &model.costs(&findings),
        join.recall.allowed_misses() * (1.0 - UNSURVEYED),
        choices,
    );
    let Some(setting) =
        setting.filter(|setting| job.tuning.path.is_some() || model.pays(&findings, setting))
    else {
        return Ok(None);
    };
    let gap = gap(setting.cut) * radius.max(f32::MIN_POSITIVE);
    let recalls = (setting.pair_recall, setting.row_recall);
    drop((evidence, findings));
    let heads = survey.head_test(gap)?;
    work(Plan {
        index,
        scan: Scan {
            left_probes,
            radius,
            gap,
            margin: margin(setting.reach),
            heads,
            recalls,
        },
    })
    .map(Some)
}
