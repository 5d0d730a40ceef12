//! Decides whether a join goes by sketches, and with which gap and margin.

use super::index::Index;
use super::run::Plan;
use super::setting::{CUTS, REACHES, gap, margin, safe_margin};
use super::survey::{Direction, Findings, Survey};
use crate::engine::execute::plan::ALWAYS_EXACT;
use crate::engine::execute::{Join, Side};
use crate::engine::job::{Job, Path, Phase, Result};
use crate::engine::orchestrate::{Choices, Costs, Need, Recall, calibrate};
use crate::engine::partition::Prober;
use crate::engine::vector::{Metric, Threshold};

/// The memory that the recheck takes for each row that probes.
const BYTES_PER_ROW: usize = 20;
/// So few rows scan every cell, which costs less than a survey.
const FEW_ROWS: u64 = 1000;
/// The share of the allowed misses that is set aside for those that the survey cannot see.
const UNSURVEYED: f64 = 0.05;

/// Nanoseconds for each dimension: of a pair by sketches, by the tile and by its values, and of making a row's tables or code.
const SKETCH_COST: f64 = 0.0022;
const TILE_COST: f64 = 0.01;
const RECHECK_COST: f64 = 0.3;
const ROW_COST: f64 = 3.0;
/// Nanoseconds of setting one candidate aside and sorting it, and of a byte to or from the disk.
const CANDIDATE_COST: f64 = 100.0;
const BYTE_COST: f64 = 1.5;

/// Whether a join of wide vectors could go by sketches. They prove nothing, and know only Euclidean distances.
pub fn may_sketch(job: &Job, metric: Metric, recall: Recall) -> bool {
    recall != Recall::EXACT && metric != Metric::NegativeInnerProduct && job.tuning.path != Some(Path::Tiles)
}

/// Runs `work` with the plan, unless the tiles are the only way or the cheaper one.
pub fn plan<T>(job: &Job, join: &Join, work: impl FnOnce(Plan) -> Result<T>) -> Result<Option<T>> {
    let right = join.right.unwrap_or(join.left);
    let [probing, indexed] = if right.rows() < join.left.rows() { [right, join.left] } else { [join.left, right] };
    let radius = Threshold::new(&join.space, join.threshold).radius(0.0, 0.0).filter(|&radius| radius < 1e15);
    let is_possible = may_sketch(job, join.space.metric, join.recall)
        && Prober::suits(join.space.dimensions)
        && (probing.rows() > 0 && indexed.rows() > ALWAYS_EXACT && probing.rows() + indexed.rows() < u32::MAX.into())
        && probing.rows() as usize * BYTES_PER_ROW <= job.memory.budget() / 3
        && (probing.rows() <= FEW_ROWS || join.recall.allowed_misses() * indexed.rows() as f64 > 24.0);
    let Some(radius) = radius.filter(|_| is_possible) else { return Ok(None) };

    let prober_of = |side: &Side| {
        let prober = Prober::new(&side.store.layout.space, &side.store.layout.centres);
        (job.memory.hold(prober.bytes()), prober)
    };
    let (_held, prober) = prober_of(indexed);
    let survey = |sampled, index: &Index, direction| {
        job.begin(Phase::Calibrate, 0);
        Survey { job, join, sampled, index, judge: &prober, direction, radius }.run()
    };
    let is_calibrated = probing.rows() > FEW_ROWS;
    let mut evidence = Vec::new();
    if is_calibrated && join.right.is_some() {
        let (_held, theirs) = prober_of(probing);
        evidence.push(survey(indexed, &Index::new(job, probing, &theirs)?, Direction::Neighbour)?.evidence);
    }
    let index = Index::new(job, indexed, &prober)?;
    if !is_calibrated {
        let recall = 1.0 - join.recall.allowed_misses() / 20.0;
        return work(Plan {
            index,
            probing,
            radius,
            gap: f32::INFINITY,
            margin: safe_margin(join.recall),
            recalls: (recall, recall),
        })
        .map(Some);
    }

    let direction = if join.right.is_some() { Direction::Sample } else { Direction::Either };
    let findings = survey(probing, &index, direction)?;
    let model = Model { job, join, probing, index: &index, findings: &findings };
    evidence.push(findings.evidence.clone());
    let allows = |cut, reach| cut <= findings.widest_cut && reach < REACHES - 1;
    let choices = Choices { scores: &[0], cuts: CUTS.into(), reaches: REACHES.into(), allows: &allows };
    let setting = calibrate(&evidence, &model.costs(), join.recall.allowed_misses() * (1.0 - UNSURVEYED), choices);
    let pays = |cost: f64, cut| job.tuning.path.is_some() || cost + model.fixed_cost() <= model.tile_cost(cut);
    let Some(setting) = setting.filter(|setting| pays(setting.cost, setting.cut)) else { return Ok(None) };
    let (gap, recalls) = (gap(setting.cut) * radius.max(f32::MIN_POSITIVE), (setting.pair_recall, setting.row_recall));
    drop((evidence, findings));
    work(Plan { index, probing, radius, gap, margin: margin(setting.reach), recalls }).map(Some)
}

/// What the rest of a join would cost. It depends on the budget, and on neither the CPU nor the spare memory.
struct Model<'a> {
    job: &'a Job,
    join: &'a Join<'a>,
    probing: &'a Side<'a>,
    index: &'a Index<'a>,
    findings: &'a Findings,
}

impl Model<'_> {
    /// Of the scans and the candidates.
    fn costs(&self) -> Costs {
        let (work, dimensions) = (&self.findings.work, self.join.space.dimensions as f64);
        let mut costs = Vec::new();
        for (cut, (&scanned, halves)) in (0..).zip(work.scanned.iter().zip(&work.half_candidates)) {
            let cost = |reach: u8, amount: f64| (Need { levels: [cut; 2], reach }, amount * self.rows_per_sample());
            costs.push(cost(0, scanned as f64 * SKETCH_COST * dimensions));
            let each = (CANDIDATE_COST + self.recheck_cost()) / 2.0;
            costs.extend((0..).zip(halves).map(|(reach, &halves)| cost(reach, halves as f64 * each)));
        }
        Costs(costs)
    }

    fn rows_per_sample(&self) -> f64 {
        self.probing.rows() as f64 / self.findings.evidence.len() as f64
    }

    fn recheck_cost(&self) -> f64 {
        RECHECK_COST * self.join.space.dimensions as f64 * (self.join.element().bytes() as f64 / 4.0).min(1.0)
    }

    /// Of one pass over a side that finds each row's cells, if it does, and moves its bytes so many times.
    fn pass_cost(&self, side: &Side, locates: bool, moves: f64) -> f64 {
        let cells = if locates { self.index.prober.cells() as f64 } else { 0.0 };
        let disk = if self.overflow(side) > 0.4 { moves * BYTE_COST * side.element.bytes() as f64 } else { 0.0 };
        side.rows() as f64 * self.join.space.dimensions as f64 * (ROW_COST + SKETCH_COST * cells + disk)
    }

    /// The values of a side, in budgets.
    fn overflow(&self, side: &Side) -> f64 {
        (side.rows() as usize * self.join.space.dimensions * side.element.bytes()) as f64
            / self.job.memory.budget() as f64
    }

    /// Of the passes that probe, and of the recheck's.
    fn fixed_cost(&self) -> f64 {
        let (indexed, evidence) = (self.index.side, &self.findings.evidence);
        let parts = (indexed.rows() as usize).div_ceil(Index::rows_within(indexed, self.job.memory.budget() * 2 / 3));
        let matched = evidence.iter().filter(|row| !row.neighbours.is_empty()).count() as f64 / evidence.len() as f64;
        let moves = 1.0 + (self.overflow(self.probing) * matched / 2.0).min(3.0 * matched);
        parts as f64 * self.pass_cost(self.probing, true, 1.0) + matched.sqrt() * self.pass_cost(indexed, false, moves)
    }

    /// Of sorting, surveying and joining by tiles. They meet each pair of a self-join once, not twice.
    fn tile_cost(&self, cut: u8) -> f64 {
        let loads = 1.0 + (self.overflow(self.probing) / 2.0).min(8.0);
        let passes = |side: &Side| {
            let sort = if side.store.is_sorted { 0.0 } else { self.pass_cost(side, true, 3.0) };
            sort + (1.0 + loads) * self.pass_cost(side, false, 1.0)
        };
        let scanned = self.findings.work.scanned[..=cut.into()].iter().sum::<u64>() as f64;
        let pairs: f64 = self.findings.evidence.iter().flat_map(|row| &row.neighbours).map(|(_, count)| count).sum();
        let rechecks = if self.join.distances { pairs * self.recheck_cost() } else { 0.0 };
        let comparing = (scanned * TILE_COST * self.join.space.dimensions as f64 + rechecks) * self.rows_per_sample();
        passes(self.join.left) + self.join.right.map_or(-comparing / 2.0, passes) + comparing
    }
}
