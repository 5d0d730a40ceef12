//! The client's part: it hands out the steps of a join.

use arrow::array::AsArray;
use arrow::datatypes::{Float64Type, Int64Type};
use serde::de::DeserializeOwned;

use super::exchange::Exchange;
use super::groups::{GroupShare, large_groups, with_groups};
use super::rounds::{Each, Rounds};
use super::shares;
use super::step::{Action, Call, Share};
use crate::engine::execute::leaves::{self, Fallback};
use crate::engine::execute::plan::Planner;
use crate::engine::execute::survey::ALWAYS_EXACT;
use crate::engine::execute::tiles::survey_size;
use crate::engine::execute::{Bucket, Collector, Join, JoinSide, Orientation, OutputColumn, Pairs};
use crate::engine::job::{Emits, Job, Phase, Result};
use crate::engine::store::{Chunk, Place, Scratch, random_id};

/// Each part of a survey draws the sample again, which pays only if it then searches so many rows.
const ROWS_PER_SURVEY: u64 = 250_000;

pub struct Dispatch<'a> {
    job: &'a Job,
    join: Join<'a>,
    rounds: Rounds<'a>,
    emits: Emits,
}

impl<'a> Dispatch<'a> {
    /// `None` unless other processes are to do the join. They send rowids and distances.
    pub fn of(job: &'a Job, join: &Join<'a>) -> Option<Self> {
        let left = join.left;
        let others = join
            .right
            .filter(|right| !std::ptr::eq(right.store, left.store));
        let stores = [left]
            .into_iter()
            .chain(others)
            .map(|side| Some(side.remote?.address.clone()));
        let call = Call {
            id: random_id(),
            stores: stores.collect::<Option<_>>()?,
            attributes: join
                .sides()
                .map(|side| side.selection.columns.clone())
                .collect(),
            keys: join.sides().map(|side| side.keys.clone()).collect(),
            metric: join.space.metric,
            goal: join.goal,
            budget: job.memory.budget(),
            columns: JoinSide::BOTH
                .map(OutputColumn::Rowid)
                .into_iter()
                .chain([OutputColumn::Distance])
                .collect(),
            orientation: Orientation::AsFound,
        };
        Some(Self {
            job,
            join: *join,
            rounds: Rounds {
                workers: left.remote?.workers,
                call,
            },
            emits: Emits::Pairs,
        })
    }

    /// Makes the processes send these columns instead.
    pub fn answering(mut self, columns: &[OutputColumn], orientation: Orientation) -> Self {
        self.rounds.call.columns = columns.to_vec();
        self.rounds.call.orientation = orientation;
        self.emits = Emits::Answer;
        self
    }

    /// Gives `collector` the pairs, in buckets that have only rowids.
    pub(in super::super) fn collect(&self, collector: &mut impl Collector) -> Result<()> {
        self.find(&mut |batch| {
            let [left, right] = [0, 1].map(|at| {
                let rowids = batch
                    .column(at)
                    .as_primitive::<Int64Type>()
                    .values()
                    .clone();
                Bucket::uncoded(
                    Chunk::of_rowids(rowids),
                    Vec::new(),
                    self.job.memory.hold(0),
                )
            });
            collector.collect(
                &left,
                &right,
                &Pairs::row_by_row(
                    batch
                        .column(2)
                        .as_primitive::<Float64Type>()
                        .values()
                        .to_vec(),
                ),
            )
        })?;
        collector.finish()
    }

    pub fn find(&self, each: Each) -> Result<()> {
        let join = &self.join;
        if join.is_empty() {
            return Ok(());
        }
        let is_small = join.sides().all(|side| side.rows() <= ALWAYS_EXACT);
        if self.rounds.workers.shares() == 1 || is_small {
            let whole = shares::whole(join, &Action::Whole(None));
            return self.run(Phase::Join, vec![whole], each);
        }
        if !join.left.keys.is_empty() {
            return self.find_by_groups(each);
        }
        let mut fallback = None;
        if let Some(scratch) = self.scratch_for_leaves()? {
            match self.exchange(&scratch).until_recheck()? {
                Ok(shares) => return self.run(Phase::Recheck, shares, each),
                Err(instead) => fallback = Some(instead),
            }
        }
        self.run(Phase::Join, self.plan(fallback)?, each)
    }

    /// Has `shares` performed that emit pairs.
    fn run(&self, phase: Phase, shares: Vec<Share>, each: Each) -> Result<()> {
        self.job.begin(phase, 0);
        self.rounds.run(shares, self.emits, each)
    }

    /// As [`Join::run_across`]. Each process plans its own range of the left rows.
    pub fn find_across(&self, labels: &[Vec<usize>], each: Each) -> Result<()> {
        if self.join.is_empty() {
            return Ok(());
        }
        let action = Action::Across(labels.to_vec());
        let shares = shares::of_rows(&self.join, self.rounds.workers.count(), &action);
        self.run(Phase::Join, shares, each)
    }

    /// As [`Join::pair_with_itself`].
    pub fn pair_with_itself(&self, each: Each) -> Result<()> {
        self.rounds.run(
            shares::of_cells(
                self.join.left,
                self.rounds.workers.count(),
                &Action::PairWithItself,
            ),
            self.emits,
            each,
        )
    }

    /// A place for an exchange, if there is one and the join may go by leaves.
    fn scratch_for_leaves(&self) -> Result<Option<Scratch>> {
        let Self { job, join, .. } = self;
        if join.goal.ranking.is_some() || !leaves::is_possible(job, join) {
            return Ok(None);
        }
        job.begin(Phase::Calibrate, 0);
        self.rounds.workers.scratch()
    }

    fn exchange(&self, scratch: &Scratch) -> Exchange<'_> {
        Exchange {
            job: self.job,
            join: &self.join,
            rounds: &self.rounds,
            place: Place::of(&scratch.location),
        }
    }

    /// Asks one executor to plan the join and to cut it into shares. All executors share the survey of the tiles.
    fn plan(&self, fallback: Option<Fallback>) -> Result<Vec<Share>> {
        let Self { job, join, .. } = self;
        job.begin(Phase::Calibrate, 0);
        let shares = self.rounds.workers.shares();
        let workers = self.rounds.workers.count();
        let plan = |tallies| {
            let action = Action::Plan {
                shares,
                workers,
                fallback: fallback.clone(),
                tallies,
            };
            self.rounds.ask::<Share>(vec![shares::whole(join, &action)])
        };
        if !Planner::needs_tiles(job, join, shares) {
            let shares = plan(None)?;
            if !shares.is_empty() {
                return Ok(shares);
            }
        }
        let worthwhile = (join.rows() / ROWS_PER_SURVEY).max(2) as usize;
        let count = survey_size(job, join).map_or(0, |_| workers.min(worthwhile));
        let surveys =
            (0..count).map(|number| shares::whole(join, &Action::Survey { number, count }));
        plan(Some(self.rounds.ask(surveys.collect())?))
    }

    fn find_by_groups(&self, each: Each) -> Result<()> {
        let Self {
            job, join, emits, ..
        } = self;
        let count = self.rounds.workers.count();
        let large = large_groups(job, join, count)?;
        let share = |number| {
            shares::whole(
                join,
                &Action::Whole(Some(GroupShare {
                    number,
                    count,
                    large: large.clone(),
                })),
            )
        };
        self.run(Phase::Join, (0..count).map(share).collect(), each)?;
        large.iter().try_for_each(|&key| {
            let sides = with_groups(job, join, &|other| other == key)?;
            let sides = Vec::from_iter(sides.into_iter().map(|side| side.unscoped(job)));
            let call = Call {
                id: random_id(),
                keys: vec![Vec::new()],
                ..self.rounds.call.clone()
            };
            Dispatch {
                job,
                join: join.of(&sides[0], sides.get(1)),
                rounds: Rounds {
                    call,
                    ..self.rounds
                },
                emits: *emits,
            }
            .find(each)
        })
    }

    /// The reply of one process that gets all rows, of which each side has some.
    pub(in super::super) fn ask_one<T: DeserializeOwned>(&self, action: &Action) -> Result<T> {
        self.rounds.ask_one(shares::whole(&self.join, action))
    }

    /// The replies of all, which each get some of the left side's cells.
    pub(in super::super) fn ask_all<T: DeserializeOwned>(&self, action: &Action) -> Result<Vec<T>> {
        self.rounds.ask(shares::of_cells(
            self.join.left,
            self.rounds.workers.count(),
            action,
        ))
    }
}
