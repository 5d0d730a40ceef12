//! Decides whether a join goes by leaves, and with how many rounds and which margin.

use super::cost::{Model, least_cost};
use super::limits::{Limits, Tolerance};
use super::method::Leaves;
use super::search::Search;
use super::signs::Signs;
use super::survey::{Survey, Witnesses};
use super::tree::{Sample, Split, leaf_rows_for};
use crate::engine::execute::method::{Offer, Reasons};
use crate::engine::execute::recheck::require_room_for_copies;
use crate::engine::execute::sketched::cost_by_cells;
use crate::engine::execute::survey::{
    ALWAYS_EXACT, REACHES, UNSURVEYED, deviations, draw, glimpse, margin, sketchable_radius,
};
use crate::engine::execute::{Goal, Join};
use crate::engine::job::{Job, Path, Phase, PlanningSizes, Result};
use crate::engine::orchestrate::{Choices, Nanos, Recall, Setting, calibrate};
use crate::engine::partition::Prober;
use crate::engine::vector::{Points, Space};

/// With fewer rows on a side, other methods are as quick.
const LEAST_ROWS: u64 = 20_000;
/// Leaves find too few of the pairs whose radius is more than this share of the rows' distance from their middle.
const WIDEST_RADIUS: f32 = 0.7;
/// Shorter rows of bits have too few for a leader to tell them apart.
const LEAST_BITS: usize = 96;
/// Beyond this share of misses, the survey would need too many rows.
const LEAST_MISSES: f64 = 0.0009;
/// Two clumps that the sample has not met are missed as often as any pair, and may own most pairs. So no more than
/// this share is missed, whatever the recall.
const MOST_MISSES: f64 = 0.1;
/// The heads of the survey's search lose this share of the allowed misses, if all pairs are at the threshold.
const SEARCH_MISSES: f64 = 0.1;
const MOST_ROUNDS: u8 = 16;
/// The memory that the rounds, and then the recheck, take for each row.
const BYTES_PER_ROW: usize = 12;
/// The rows that show where the middle of all lies.
const MIDDLE_ROWS: usize = 512;
/// If more than this share of their pairs are near, a leaf is full of candidates.
const DENSE_SHARE: f64 = 0.0005;
/// The trees are grown on one row in so many, but on no fewer rows than this.
const STRIDE: usize = 32;
const LEAST_TREE_ROWS: usize = 8192;

/// The cheapest other way to join.
#[derive(Clone, Copy)]
pub enum Rival {
    Masks(Nanos),
    /// Sketches or tiles, whose cost depends on what the signs show.
    Cells,
}

fn is_forced(job: &Job) -> bool {
    job.tuning.path == Some(Path::Leaves)
}

fn radius_of(space: &Space, goal: Goal) -> Option<f32> {
    if space.metric.counts_bits() {
        return Some(goal.threshold.min(space.length as f64).floor() as f32);
    }
    sketchable_radius(space, goal.threshold)
}

/// Whether leaves are worth a look for two sides with so many `rows`. `spread` is the usual distance of a point from the
/// middle of all, if that is known.
pub fn suits_leaves(
    job: &Job,
    space: &Space,
    goal: Goal,
    rows: [u64; 2],
    spread: Option<f32>,
) -> bool {
    let is_wide = match space.metric.counts_bits() {
        true => space.length >= LEAST_BITS,
        false => Prober::suits(space.dimensions) && !space.metric.is_product(),
    };
    let least_rows = if is_forced(job) {
        ALWAYS_EXACT
    } else {
        LEAST_ROWS
    };
    let is_narrow = |radius: f32| {
        is_forced(job) || spread.is_none_or(|spread| radius <= WIDEST_RADIUS * spread)
    };
    is_wide
        && job.tuning.path.is_none_or(|path| path == Path::Leaves)
        && goal.recall != Recall::EXACT
        && goal.recall.allowed_misses() >= LEAST_MISSES
        && rows
            .iter()
            .all(|&rows| rows > least_rows && rows < i32::MAX as u64)
        && radius_of(space, goal).is_some_and(is_narrow)
}

/// Whether a join can go by leaves. It reads nothing.
pub fn is_possible(job: &Job, join: &Join) -> bool {
    let rows = join.smaller_first().map(|side| side.rows());
    suits_leaves(job, &join.space, join.goal, rows, None)
        && PlanningSizes::budget_for_probing_rows(join.rows() as usize * BYTES_PER_ROW)
            <= job.memory.planning().budget
}

/// The leaves for a join that so many `workers` share, if they show the recall and cost less than the `rival`.
pub fn offer(
    job: &Job,
    join: &Join,
    workers: usize,
    rival: Rival,
    reasons: &mut Reasons,
) -> Result<Option<Offer<Leaves>>> {
    let radius = radius_of(&join.space, join.goal).filter(|_| is_possible(job, join));
    let Some(radius) = radius else {
        return Ok(None);
    };

    let to_beat = |neighbours: f64| match rival {
        _ if is_forced(job) => Nanos(f64::MAX),
        Rival::Masks(cost) => cost,
        Rival::Cells => cost_by_cells(job, join, neighbours),
    };
    // A share has its own rows and all that come before them.
    let repeats = (workers + 1) as f64 / 2.0;
    if least_cost(join, repeats) > to_beat(0.0) {
        reasons.cost("leaves at least", least_cost(join, repeats));
        return Ok(None);
    }
    let origin = match origin_of(job, join, radius)? {
        Ok(origin) => origin,
        Err(why) => {
            reasons.ruled_out("leaves", why);
            return Ok(None);
        }
    };

    let signs = Signs::of(job, join, &origin)?;
    job.begin(Phase::Calibrate, 0);
    let allowed_misses = join.goal.recall.allowed_misses().min(MOST_MISSES);
    let widest = Tolerance {
        radius,
        margin: margin(REACHES - 2),
        head_margin: deviations(allowed_misses * SEARCH_MISSES),
    };
    let limits = Limits::new(&join.space, widest);
    let search = Search {
        job,
        join,
        signs: &signs,
        limits: &limits,
    };
    let survey = Survey {
        search,
        origin: &origin,
        tolerance: widest,
        allowed_misses,
    };
    let found = survey.first_look(0)?;
    let glance = Model {
        job,
        join,
        found: &found,
        repeats,
    };
    if glance.at_a_glance() > to_beat(glance.neighbours()) {
        reasons.cost("at a glance leaves", glance.at_a_glance());
        return Ok(None);
    }

    let samples = survey.complete(0, found)?;
    let mut witnesses = vec![survey.witnesses(0, &samples)?];
    let first_is_left = std::ptr::eq(join.smaller_first()[0], join.left);
    if join.right.is_some() && !(join.goal.only_left_rows && first_is_left) {
        let of_second = survey.complete(1, survey.first_look(1)?)?;
        witnesses.push(survey.witnesses(1, &of_second)?);
    }
    let model = Model {
        job,
        join,
        found: &samples.whole,
        repeats,
    };
    let to_beat = to_beat(model.neighbours());
    let rounds = Rounds {
        model: &model,
        signs: &signs,
        allowed: allowed_misses * (1.0 - UNSURVEYED),
        to_beat,
    };
    let Some((setting, trees, tree_bytes)) = rounds.cheapest(&mut witnesses)? else {
        reasons.ruled_out(
            "leaves",
            format_args!("no rounds show the recall in under {to_beat}"),
        );
        return Ok(None);
    };
    if workers == 1 {
        require_room_for_copies(job, join, model.matched_share(setting.reach.into()))?;
    }
    reasons.cost("leaves", setting.cost);
    if matches!(rival, Rival::Cells) && !is_forced(job) {
        reasons.cost("cells", to_beat);
    }
    // The survey of bits has seen what these very heads miss.
    let tolerance = if join.space.metric.counts_bits() {
        widest
    } else {
        Tolerance::with_margin(radius, margin(setting.reach))
    };
    Ok(Some(Offer {
        method: Leaves {
            origin,
            tolerance,
            trees,
            tree_bytes,
        },
        recalls: setting.recalls,
        prepared: Some(signs),
    }))
}

/// The point from which signs are taken, or why a few rows show that signs are not worth making. For bits it is empty.
fn origin_of(job: &Job, join: &Join, radius: f32) -> Result<Result<Vec<f32>, &'static str>> {
    if join.space.metric.counts_bits() {
        return Ok(Ok(Vec::new()));
    }
    if let Some(side) = join.sides().find(|side| side.store.was_signed()) {
        return Ok(Ok(side.store.layout.centres.get(0).to_vec()));
    }
    let sides = join.smaller_first();
    let count =
        MIDDLE_ROWS.min(job.memory.planning().glance / join.space.dimensions / size_of::<f32>());
    let sample = glimpse(job, &join.space, sides[1], count)?;
    let points = Points::of_rows(&join.space, sample.chunk.vectors.rows());
    let (origin, spread) = points.middle();
    if !suits_leaves(
        job,
        &join.space,
        join.goal,
        sides.map(|side| side.rows()),
        Some(spread),
    ) {
        return Ok(Err("the threshold is too wide"));
    }
    if join.right.is_none() && !is_forced(job) && are_dense(job, &join.space, &points, radius)? {
        return Ok(Err("rows have too many neighbours"));
    }
    Ok(Ok(origin))
}

fn are_dense(job: &Job, space: &Space, points: &Points, radius: f32) -> Result<bool> {
    let earlier_neighbours = |at: usize| {
        let is_near =
            |other: &&[f32]| space.squared_distance(points.get(at), other) <= radius * radius;
        Ok(points.iter().take(at).filter(is_near).count())
    };
    let pairs: usize = job.map(points.len(), earlier_neighbours)?.into_iter().sum();
    Ok(pairs as f64 > DENSE_SHARE * (points.len().pow(2) / 2) as f64)
}

/// Grows trees until the sampled pairs show both recalls.
struct Rounds<'a> {
    model: &'a Model<'a>,
    signs: &'a Signs,
    allowed: f64,
    to_beat: Nanos,
}

impl Rounds<'_> {
    /// The cheapest setting, its trees and their size. A further round may pay for itself by a smaller margin.
    fn cheapest(
        &self,
        witnesses: &mut [Witnesses],
    ) -> Result<Option<(Setting, Vec<Split>, usize)>> {
        let Model { job, join, .. } = *self.model;
        let sizes = job.memory.planning();
        let record_bytes = self.signs.width * size_of::<u64>();
        let rows = self.signs.rows();
        let stride = (rows / LEAST_TREE_ROWS)
            .clamp(1, STRIDE)
            .max((rows * record_bytes).div_ceil(sizes.survey_round));
        let numbers = Vec::from_iter(
            draw(job, rows as u64, rows / stride, 0)
                .into_iter()
                .map(|row| row as u32),
        );
        let words = self.signs.pick(job, &numbers)?;
        let held = size_of_val(&words[..]) + witnesses.iter().map(Witnesses::bytes).sum::<usize>();
        let _held = job.memory.hold(held);

        let mut trees = Vec::new();
        let mut costs = Vec::new();
        let mut bytes = 0;
        let mut best: Option<Setting> = None;
        for round in 0..MOST_ROUNDS {
            let sample = Sample {
                records: self.signs.records(&words),
                stride,
                leaf_rows: leaf_rows_for(rows, record_bytes, sizes.trees - bytes),
                group_rows: sizes.sign_group / record_bytes,
            };
            let (tree, work) = Split::grow(job, join.space.kernel, sample, round.into())?;
            bytes += work.bytes;
            if bytes > sizes.trees || work.largest_group > sample.group_rows {
                job.log(format_args!("round {} would not fit in memory", round + 1));
                break;
            }
            for side in witnesses.iter_mut() {
                side.try_round(job, join.space.kernel, &tree, round)?;
            }
            trees.push(tree);
            costs.push(self.model.round(&work));
            job.log(format_args!(
                "round {} would take {}, and finds {:.4} of the sampled pairs",
                round + 1,
                costs[costs.len() - 1],
                witnesses[0].found_share()
            ));
            let earlier = best;
            best = self.calibrate(witnesses, &costs);
            let next_costs = costs.iter().copied().sum::<Nanos>() + costs[0];
            let cannot_gain = |best: Setting| {
                best.reach == 0 || earlier.is_some_and(|earlier| earlier.cut == best.cut)
            };
            if next_costs > best.map_or(self.to_beat, |best| best.cost)
                || best.is_some_and(cannot_gain)
            {
                break;
            }
        }
        Ok(best.filter(|best| best.cost < self.to_beat).map(|best| {
            trees.truncate(usize::from(best.cut) + 1);
            (best, trees, bytes)
        }))
    }

    /// The cheapest setting with the rounds so far, which have these `costs`.
    fn calibrate(&self, witnesses: &[Witnesses], costs: &[Nanos]) -> Option<Setting> {
        let rounds = costs.len() as u8;
        let mut evidence = Vec::from_iter(witnesses.iter().map(|side| side.evidence(rounds)));
        for side in &mut evidence {
            self.model.join.goal.discount(side);
        }
        let choices = Choices {
            scores: &[0],
            cuts: costs.len() + 1,
            reaches: REACHES.into(),
            allows: &|cut, reach| cut < rounds && reach < REACHES - 1,
        };
        calibrate(&evidence, &self.model.costs(costs), self.allowed, choices)
    }
}
