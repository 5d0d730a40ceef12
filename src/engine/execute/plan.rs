//! The third step of a join: the choice of its method.
//!
//! The choice decides which pairs are missed. So it depends on the data, the seed and the budget, and never on the
//! threads, the CPU or the spare memory.

use serde::{Deserialize, Serialize};

use super::bits::Masks;
use super::leaves::{self, Fallback, Leaves, Rival, Signs};
use super::method::{Method, Offer, Reasons};
use super::nearest::{self, Links, Search, Thinning};
use super::pairs::Collectors;
use super::recheck::Graph;
use super::sketched::{self, Index, Scan};
use super::sorted::Sorted;
use super::tiles::{self, Tallies, Tiles};
use super::{Join, Ranking};
use crate::engine::job::{Job, Recalls, Result, Route};
use crate::engine::orchestrate::Recall;

/// A method and its settings. An executor gets it as it is, with some of the rows.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Plan {
    Tiles(Tiles),
    Sketches(Scan),
    Leaves(Leaves),
    Masks(Masks),
    Nearest(Search),
    Links(Links),
}

/// What planning has made, and the sweep would otherwise make again.
#[derive(Default)]
pub(super) struct Prepared {
    sorted: Sorted,
    index: Option<Index>,
    signs: Option<Signs>,
    thinning: Option<Thinning>,
    candidates: Option<Graph>,
}

/// Makes the plan of one join, in which no side is empty and no row has a key.
pub(super) struct Planner<'a> {
    job: &'a Job,
    join: &'a Join<'a>,
    reasons: Reasons,
    /// Whether leaves have been ruled out, here or by other processes.
    is_past_leaves: bool,
    /// What a join of bits uses once leaves have been ruled out.
    masks: Option<Masks>,
    prepared: Prepared,
}

impl<'a> Planner<'a> {
    pub fn new(job: &'a Job, join: &'a Join<'a>) -> Self {
        assert!(!join.is_empty() && join.left.keys.is_empty());
        Self {
            job,
            join,
            reasons: Reasons::default(),
            is_past_leaves: false,
            masks: None,
            prepared: Prepared::default(),
        }
    }

    /// Notes that leaves have been ruled out.
    pub fn fall_back(&mut self, fallback: Fallback) {
        self.is_past_leaves = true;
        self.masks = fallback.masks;
        self.reasons = fallback.reasons;
    }

    /// Whether only the tiles can do a join that is cut into so many `shares`. It reads nothing.
    pub fn needs_tiles(job: &Job, join: &Join, shares: usize) -> bool {
        join.goal.ranking.is_none()
            && !join.space.metric.counts_bits()
            && !sketched::is_possible(job, join, shares)
            && !leaves::is_possible(job, join)
    }

    /// The plan for one process.
    pub fn plan(mut self) -> Result<(Plan, Prepared)> {
        let plan = match self.without_tiles(1, 1)? {
            Some(plan) => plan,
            None => self.by_tiles(&[])?,
        };
        Ok((plan, self.prepared))
    }

    /// The plan for so many `shares` on so many `workers`, unless the tiles are the only way or the cheapest one.
    pub fn without_tiles(&mut self, shares: usize, workers: usize) -> Result<Option<Plan>> {
        let Self { job, join, .. } = *self;
        if let Some(ranking) = join.goal.ranking {
            return self.of_nearest(ranking, shares).map(Some);
        }
        if !self.is_past_leaves
            && let Some(plan) = self.by_leaves(workers)?
        {
            return Ok(Some(plan));
        }
        if let Some(masks) = self.masks.take() {
            return Ok(Some(self.by_masks(masks)));
        }
        self.prepared.sorted = Sorted::with_cells(job, join)?;
        let offer = self.prepared.sorted.with_join(job, join, |join| {
            sketched::offer(job, join, shares, &mut self.reasons)
        })?;
        let Some(offer) = offer else {
            return Ok(None);
        };
        self.note(&offer);
        self.prepared.index = offer.prepared;
        Ok(Some(Plan::Sketches(offer.method)))
    }

    fn of_nearest(&mut self, ranking: Ranking, shares: usize) -> Result<Plan> {
        let Self { job, join, .. } = *self;
        // Links are found while they are planned, so they cannot be shared out.
        if shares == 1
            && let Some(offer) = nearest::offer_links(job, join, ranking, &mut self.reasons)?
        {
            self.note(&offer);
            self.prepared.candidates = offer.prepared;
            return Ok(Plan::Links(offer.method));
        }
        let right = join.right_side();
        if right.cells.len() > 1 || !right.store.has_cells() {
            self.sort()?;
        }
        let sorted = &self.prepared.sorted;
        let offer = sorted.with_join(job, join, |join| nearest::offer(job, join, ranking))?;
        self.note(&offer);
        self.prepared.thinning = offer.prepared;
        Ok(Plan::Nearest(offer.method))
    }

    fn by_leaves(&mut self, workers: usize) -> Result<Option<Plan>> {
        let Self { job, join, .. } = *self;
        let (rival, mut fallback) = Rival::of(job, join)?;
        let Some(offer) = leaves::offer(job, join, workers, rival, &mut fallback.reasons)? else {
            self.fall_back(fallback);
            return Ok(None);
        };
        offer.note(job, join, &fallback.reasons);
        self.prepared.signs = offer.prepared;
        Ok(Some(Plan::Leaves(offer.method)))
    }

    fn by_masks(&self, masks: Masks) -> Plan {
        let offer = Offer {
            recalls: Recalls::both(masks.recall),
            method: masks,
            prepared: (),
        };
        self.note(&offer);
        Plan::Masks(offer.method)
    }

    /// `tallies` are the parts of the survey that other processes have done. With none, it is done here.
    pub fn by_tiles(&mut self, tallies: &[Tallies]) -> Result<Plan> {
        let Self { job, join, .. } = *self;
        self.sort()?;
        let offer = self.prepared.sorted.with_join(job, join, |join| {
            tiles::offer(job, join, tallies, &mut self.reasons)
        })?;
        self.note(&offer);
        Ok(Plan::Tiles(offer.method))
    }

    /// Puts the rows in their cells, unless that has been done.
    fn sort(&mut self) -> Result<()> {
        if !self.prepared.sorted.is_complete(self.join) {
            self.prepared.sorted = Sorted::of(self.job, self.join)?;
        }
        Ok(())
    }

    fn note<M: Method>(&self, offer: &Offer<M>) {
        offer.note(self.job, self.join, &self.reasons);
    }
}

impl Plan {
    /// Finds the pairs of `join`, which has the rows that were planned for or some of them.
    pub fn run(
        self,
        job: &Job,
        join: &Join,
        prepared: Prepared,
        collectors: Collectors,
    ) -> Result<()> {
        job.stats.expect_route(match self {
            Self::Tiles(_) if join.goal.recall != Recall::EXACT => Route::Tiles,
            Self::Tiles(_) | Self::Masks(_) | Self::Nearest(_) => Route::Comparisons,
            Self::Sketches(_) => Route::Sketches,
            Self::Leaves(_) => Route::Leaves,
            Self::Links(_) => Route::Links,
        });
        let _output = job.memory.hold(job.memory.plan().output());
        prepared.sorted.with_join(job, join, |join| match self {
            Self::Tiles(method) => method.sweep(job, join, (), collectors),
            Self::Sketches(method) => method.sweep(job, join, prepared.index, collectors),
            Self::Leaves(method) => method.sweep(job, join, prepared.signs, collectors),
            Self::Masks(method) => method.sweep(job, join, (), collectors),
            Self::Nearest(method) => method.sweep(job, join, prepared.thinning, collectors),
            Self::Links(method) => method.sweep(job, join, prepared.candidates, collectors),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::execute::testing::{side_of, store_of_line};
    use crate::engine::execute::{Bucket, Collector, Goal, Pairs};
    use crate::engine::job::{Demand, MemoryPlan, PlanningSizes, decode, encode};
    use crate::engine::kernel::Kernel;
    use crate::engine::partition::CellCount;
    use crate::engine::vector::{Metric, Space};

    struct Nowhere;

    impl Collector for Nowhere {
        fn collect(&mut self, _: &Bucket, _: &Bucket, _: &Pairs) -> Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_plan_that_is_sent_to_another_job_finds_the_pairs_there() {
        let job = Job::for_test(16 << 20, 2);
        let store = store_of_line(&job, 5000, true);
        let side = side_of(&job, &store);
        let ranking = Ranking {
            skips_itself: true,
            ..Ranking::of(3)
        };
        // Each row is within the threshold of the next two.
        for (ranking, threshold, pairs) in [
            (None, 2.5, 2 * 5000 - 3),
            (Some(ranking), f64::INFINITY, 3 * 5000),
        ] {
            let goal = Goal {
                ranking,
                ..Goal::within(threshold, Recall::EXACT)
            };
            let join = Join {
                left: &side,
                right: ranking.map(|_| &side),
                space: store.layout.space,
                goal,
                admits: None,
            };
            let (plan, _) = Planner::new(&job, &join).plan().unwrap();
            let received: Plan = decode(&encode(&plan).unwrap()).unwrap();
            let other = Job::for_test(4 << 20, 3);
            received
                .run(&other, &join, Prepared::default(), &|| Box::new(Nowhere))
                .unwrap();
            assert_eq!(other.stats.pairs.get(), pairs);
        }
        assert_eq!(job.stats.plans().count, 2);
    }

    /// Leaves and links number the rows of both sides in 32 bits. Cells have 32-bit numbers, and so have the rows of one cell.
    #[test]
    fn billions_of_rows_get_only_methods_that_can_number_them() {
        let recall = Recall::new(0.9).unwrap();
        for rows in [1_000_000_000_usize, 10_000_000_000] {
            for dimensions in [128, 768] {
                let vector_bytes = dimensions * size_of::<f32>();
                let budget = rows * vector_bytes / 10;
                let job = Job::for_test(budget, 1);
                let space = Space::new(Metric::L2, dimensions, 1.0, Kernel::for_job(&job));
                let goal = Goal::within(0.1, recall);

                let can_be_numbered = u32::try_from(2 * rows).is_ok();
                let by_leaves = leaves::suits_leaves(&job, &space, goal, [rows as u64; 2], None);
                assert_eq!(by_leaves, can_be_numbered && dimensions == 768);
                let by_links = nearest::may_link(&job, Metric::L2, recall, [rows; 2]);
                assert_eq!(by_links, can_be_numbered);

                for count in [CellCount::Automatic, CellCount::Fine] {
                    let cells = count.wanted(&job, rows, dimensions) as usize;
                    assert!(u32::try_from(cells).is_ok() && u32::try_from(rows / cells).is_ok());
                    let fixed_bytes = cells * vector_bytes;
                    assert!(fixed_bytes <= PlanningSizes::new(budget).centres);
                    let demand = Demand {
                        vector_bytes,
                        fixed_bytes,
                    };
                    assert_eq!(MemoryPlan::new(budget, 128, demand).threads, 128);
                }
            }
        }
    }
}
