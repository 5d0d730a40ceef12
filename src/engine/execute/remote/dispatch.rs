//! The client's part: it hands out the steps of a join.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Float64Type, Int64Type};
use serde::de::DeserializeOwned;

use super::groups::{GroupShare, large_groups, with_groups};
use super::shares;
use super::step::{Action, Call, Share, Step};
use crate::engine::execute::nearest::Reach;
use crate::engine::execute::plan::{ALWAYS_EXACT, survey_size};
use crate::engine::execute::{
    Bucket, Collector, Join, JoinSide, Orientation, OutputColumn, Pairs, Ranking, sketched,
};
use crate::engine::job::{Emits, Error, Job, Phase, Result, Workers, encode, gather};
use crate::engine::orchestrate::Recall;
use crate::engine::store::Chunk;

/// Each part of a survey draws the sample again, which pays only if it then searches so many rows.
const ROWS_PER_SURVEY: u64 = 250_000;

type Each<'a> = &'a mut dyn FnMut(RecordBatch) -> Result<()>;

pub struct Dispatch<'a> {
    job: &'a Job,
    workers: &'a dyn Workers,
    join: Join<'a>,
    call: Call,
    emits: Emits,
}

impl<'a> Dispatch<'a> {
    /// `None` unless other processes are to do the join. They send rowids and distances.
    pub fn of(job: &'a Job, join: &Join<'a>) -> Option<Self> {
        let Join {
            left,
            space,
            threshold,
            recall,
            distances,
            only_left_rows,
            ..
        } = *join;
        let others = join
            .right
            .filter(|right| !std::ptr::eq(right.store, left.store));
        let stores = [left]
            .into_iter()
            .chain(others)
            .map(|side| Some(side.remote?.address.clone()));
        let call = Call {
            stores: stores.collect::<Option<_>>()?,
            attributes: join
                .sides()
                .map(|side| side.selection.columns.clone())
                .collect(),
            keys: join.sides().map(|side| side.keys.clone()).collect(),
            metric: space.metric,
            threshold,
            recall,
            distances,
            only_left_rows,
            ranking: None,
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
            workers: left.remote?.workers,
            join: *join,
            call,
            emits: Emits::Pairs,
        })
    }

    /// Has them send these columns instead.
    pub fn answering(
        self,
        columns: &[OutputColumn],
        orientation: Orientation,
        ranking: Option<Ranking>,
    ) -> Self {
        Self {
            call: Call {
                columns: columns.to_vec(),
                orientation,
                ranking,
                ..self.call
            },
            emits: Emits::Answer,
            ..self
        }
    }

    /// Makes it a nearest join.
    pub(in super::super) fn ranked(self, ranking: Ranking) -> Self {
        Self {
            call: Call {
                ranking: Some(ranking),
                ..self.call
            },
            ..self
        }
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
        let count = self.workers.shares();
        let shares = match self.call.ranking {
            _ if join.is_empty() || self.call.ranking.is_some_and(|ranking| ranking.k == 0) => {
                return Ok(());
            }
            _ if count == 1 || join.sides().all(|side| side.rows() <= ALWAYS_EXACT) => {
                vec![shares::whole(join, &Action::Whole(None))]
            }
            _ if !join.left.keys.is_empty() => return self.find_by_groups(each),
            Some(_) if join.recall == Recall::EXACT || join.space.metric.counts_bits() => {
                shares::of_nearest(join, Reach::EXACT, count)
            }
            Some(_) => shares::of_nearest(join, self.ask_one(&Action::PlanNearest)?, count),
            None if join.space.metric.counts_bits() => shares::of_bits(
                join,
                self.ask_one(&Action::PlanBits)?,
                count,
                self.workers.count(),
            ),
            None => self.plan(count)?,
        };
        self.job.begin(Phase::Join, 0);
        self.run(shares, self.emits, each)
    }

    /// As [`Join::pair_with_itself`].
    pub fn pair_with_itself(&self, each: Each) -> Result<()> {
        self.run(
            shares::of_cells(
                self.join.left,
                self.workers.count(),
                &Action::PairWithItself,
            ),
            self.emits,
            each,
        )
    }

    fn plan(&self, count: usize) -> Result<Vec<Share>> {
        let Self { job, join, .. } = self;
        job.begin(Phase::Calibrate, 0);
        if sketched::is_possible(job, join, count)
            && let Some(scan) = self.ask_one(&Action::PlanSketches { shares: count })?
        {
            return Ok(shares::of_sketches(join, scan, count));
        }
        let worthwhile =
            (join.sides().map(|side| side.rows()).sum::<u64>() / ROWS_PER_SURVEY).max(2);
        let parts =
            survey_size(job, join).map_or(0, |_| self.workers.count().min(worthwhile as usize));
        let surveys = (0..parts).map(|number| {
            shares::whole(
                join,
                &Action::Survey {
                    number,
                    count: parts,
                },
            )
        });
        self.ask_one(&Action::PlanTiles {
            shares: count,
            searched: self.ask(surveys.collect())?,
        })
    }

    fn find_by_groups(&self, each: Each) -> Result<()> {
        let Self {
            job,
            join,
            workers,
            emits,
            ..
        } = self;
        let count = self.workers.count();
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
        job.begin(Phase::Join, 0);
        self.run((0..count).map(share).collect(), *emits, each)?;
        large.iter().try_for_each(|&key| {
            let sides = with_groups(job, join, &|other| other == key)?;
            let sides = Vec::from_iter(sides.into_iter().map(|side| side.unscoped(job)));
            let call = Call {
                keys: vec![Vec::new()],
                ..self.call.clone()
            };
            Dispatch {
                job,
                workers: *workers,
                join: join.of(&sides),
                call,
                emits: *emits,
            }
            .find(each)
        })
    }

    fn run(&self, mut shares: Vec<Share>, emits: Emits, each: Each) -> Result<()> {
        // The small ones fill the gaps at the end.
        shares.sort_by(|a, b| b.0.total_cmp(&a.0));
        let step = |(cost, parts)| {
            Ok((
                cost,
                encode(&Step {
                    call: self.call.clone(),
                    parts,
                })?,
            ))
        };
        self.workers.run(
            shares.into_iter().map(step).collect::<Result<_>>()?,
            emits,
            each,
        )
    }

    fn ask<T: DeserializeOwned>(&self, shares: Vec<Share>) -> Result<Vec<T>> {
        gather(|each| self.run(shares, Emits::Messages, each))
    }

    /// The reply of one process that gets all rows, of which each side has some.
    pub(in super::super) fn ask_one<T: DeserializeOwned>(&self, action: &Action) -> Result<T> {
        self.ask(vec![shares::whole(&self.join, action)])?
            .pop()
            .ok_or_else(|| Error::Internal("a step has no reply".into()))
    }

    /// The replies of all, which each get some of the left side's cells.
    pub(in super::super) fn ask_all<T: DeserializeOwned>(&self, action: &Action) -> Result<Vec<T>> {
        self.ask(shares::of_cells(
            self.join.left,
            self.workers.count(),
            action,
        ))
    }
}
