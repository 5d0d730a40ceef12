//! Decides whether a join goes by leaves, and with how many rounds and which margin.

use serde::{Deserialize, Serialize};

use super::cost::{Model, least_cost};
use super::growing::Rounds;
use super::limits::{Limits, Tolerance};
use super::method::Leaves;
use super::rival::{Rival, is_forced};
use super::search::{Found, Search};
use super::signs::Signs;
use super::survey::{Survey, Surveyor, Witnesses};
use crate::engine::execute::method::{Offer, Reasons};
use crate::engine::execute::recheck::require_room_for_copies;
use crate::engine::execute::survey::{
    ALWAYS_EXACT, REACHES, UNSURVEYED, deviations, glimpse, margin, sketchable_radius,
};
use crate::engine::execute::{Goal, Join};
use crate::engine::job::{Job, Path, Phase, PlanningSizes, Result};
use crate::engine::orchestrate::Recall;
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
/// The memory that the rounds, and then the recheck, take for each row.
const BYTES_PER_ROW: usize = 12;
/// The rows that show where the middle of all lies.
const MIDDLE_ROWS: usize = 512;
/// If more than this share of their pairs are near, a leaf is full of candidates.
const DENSE_SHARE: f64 = 0.0005;

/// Who runs the rounds.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Sharing {
    /// So many processes, or one, each with a range of rows. A range of a self-join also meets all rows before it.
    Ranges(usize),
    /// Several processes, which send each other signs and candidates.
    Exchange,
}

impl Sharing {
    /// How many times each row is routed in a round, by all processes together.
    fn repeats(self) -> f64 {
        match self {
            Self::Ranges(count) => (count + 1) as f64 / 2.0,
            Self::Exchange => 1.0,
        }
    }
}

/// A join for which signs are worth making.
#[derive(Clone, Serialize, Deserialize)]
pub struct Prospect {
    /// The point from which signs are taken.
    pub(super) origin: Vec<f32>,
    radius: f32,
    rival: Rival,
    sharing: Sharing,
}

/// What a survey, or one surveyor's part of it, has shown.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Findings {
    /// The sampled rows of the smaller side.
    found: Vec<Found>,
    /// For each side whose recall counts.
    witnesses: Vec<Witnesses>,
}

impl Findings {
    pub fn append(&mut self, mut other: Self) {
        self.found.append(&mut other.found);
        for (side, more) in other.witnesses.into_iter().enumerate() {
            match self.witnesses.get_mut(side) {
                Some(own) => own.append(more),
                None => self.witnesses.push(more),
            }
        }
    }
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

/// The leaves for so many `workers` with a range of rows each, if they show the recall and cost less than the `rival`.
pub fn offer(
    job: &Job,
    join: &Join,
    workers: usize,
    rival: Rival,
    reasons: &mut Reasons,
) -> Result<Option<Offer<Leaves>>> {
    let Some(prospect) = Prospect::of(job, join, Sharing::Ranges(workers), rival, reasons)? else {
        return Ok(None);
    };
    // The survey and the recheck read single rows.
    for side in join.sides().filter(|_| workers == 1) {
        side.expect_single_reads(job)?;
    }
    let signs = Signs::of(job, join, &prospect.origin)?;
    let Some(findings) = prospect.survey(job, join, &signs, Surveyor::ALONE, reasons)? else {
        return Ok(None);
    };
    prospect.offer(job, join, signs, findings, reasons)
}

fn allowed_misses(join: &Join) -> f64 {
    join.goal.recall.allowed_misses().min(MOST_MISSES)
}

/// The stages of planning. Each may rule the leaves out, and then adds to the `reasons` and gives `None`.
impl Prospect {
    /// Looks at a few rows.
    pub(in super::super) fn of(
        job: &Job,
        join: &Join,
        sharing: Sharing,
        rival: Rival,
        reasons: &mut Reasons,
    ) -> Result<Option<Self>> {
        let radius = radius_of(&join.space, join.goal).filter(|_| is_possible(job, join));
        let Some(radius) = radius else {
            return Ok(None);
        };
        let least = least_cost(join, sharing.repeats());
        if least > rival.cost(job, join, 0.0) {
            reasons.cost("leaves at least", least);
            return Ok(None);
        }
        let origin = origin_of(job, join, radius)?;
        let origin = origin.map_err(|why| reasons.ruled_out("leaves", why));
        Ok(origin.ok().map(|origin| Self {
            origin,
            radius,
            rival,
            sharing,
        }))
    }

    /// The tolerance of the survey's search.
    fn widest(&self, join: &Join) -> Tolerance {
        Tolerance {
            radius: self.radius,
            margin: margin(REACHES - 2),
            head_margin: deviations(allowed_misses(join) * SEARCH_MISSES),
        }
    }

    fn model<'a>(&self, job: &'a Job, join: &'a Join, found: &'a [Found]) -> Model<'a> {
        Model {
            job,
            join,
            found,
            repeats: self.sharing.repeats(),
        }
    }

    /// Finds the true neighbours of sampled rows.
    pub(super) fn survey(
        &self,
        job: &Job,
        join: &Join,
        signs: &Signs,
        surveyor: Surveyor,
        reasons: &mut Reasons,
    ) -> Result<Option<Findings>> {
        job.begin(Phase::Calibrate, 0);
        let limits = Limits::new(&join.space, self.widest(join));
        let search = Search {
            job,
            join,
            signs,
            limits: &limits,
        };
        let survey = Survey {
            search,
            origin: &self.origin,
            tolerance: self.widest(join),
            allowed_misses: allowed_misses(join),
            surveyor,
        };
        let found = survey.first_look(0)?;
        let glance = self.model(job, join, &found);
        if glance.at_a_glance() > self.rival.cost(job, join, glance.neighbours()) {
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
        Ok(Some(Findings {
            found: samples.whole,
            witnesses,
        }))
    }

    /// Grows the trees, and chooses the rounds and the margin.
    pub(super) fn offer(
        self,
        job: &Job,
        join: &Join,
        signs: Signs,
        mut findings: Findings,
        reasons: &mut Reasons,
    ) -> Result<Option<Offer<Leaves>>> {
        let model = self.model(job, join, &findings.found);
        let to_beat = self.rival.cost(job, join, model.neighbours());
        let rounds = Rounds {
            model: &model,
            signs: &signs,
            allowed: allowed_misses(join) * (1.0 - UNSURVEYED),
            to_beat,
        };
        let Some((setting, trees)) = rounds.cheapest(&mut findings.witnesses)? else {
            reasons.ruled_out(
                "leaves",
                format_args!("no rounds show the recall in under {to_beat}"),
            );
            return Ok(None);
        };
        if matches!(self.sharing, Sharing::Ranges(1)) {
            require_room_for_copies(job, join, model.matched_share(setting.reach.into()))?;
        }
        reasons.cost("leaves", setting.cost);
        if matches!(self.rival, Rival::Cells) && !is_forced(job) {
            reasons.cost("cells", to_beat);
        }
        // The survey of bits has seen what these very heads miss.
        let tolerance = if join.space.metric.counts_bits() {
            self.widest(join)
        } else {
            Tolerance::with_margin(self.radius, margin(setting.reach))
        };
        Ok(Some(Offer {
            method: Leaves {
                origin: self.origin,
                tolerance,
                trees,
            },
            recalls: setting.recalls,
            prepared: Some(signs),
        }))
    }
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
