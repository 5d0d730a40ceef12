//! The steps of a nearest join.

use super::calibrate::choose_reach;
use super::copies::without_surplus;
use super::emit::emit;
use super::group::Group;
use super::probe::{Centres, Reach};
use super::small::rank_all;
use super::{Admits, Nearest, bits};
use crate::engine::execute::edge::Collectors;
use crate::engine::execute::scoped::ByGroup;
use crate::engine::execute::side::with_sorted;
use crate::engine::execute::{Bucket, Collector, Pairs};
use crate::engine::job::{Job, Path, Phase, Result};
use crate::engine::partition::CellCount;

/// Each further search has so many times the copies of the one before.
const MORE_COPIES: usize = 16;

impl Nearest<'_> {
    /// Each thread gives the pairs that it finds, with their ranks, to a collector of its own.
    pub fn run<C: Collector>(&self, job: &Job, collector: impl Fn() -> C + Sync) -> Result<()> {
        self.run_with(job, &|| Box::new(collector()))
    }

    fn run_with(&self, job: &Job, collector: Collectors) -> Result<()> {
        *job.stats.path.lock() = Some(Path::Tiles);
        if self.left.rows() == 0 || self.right.rows() == 0 || self.k == 0 {
            return Ok(());
        }
        if !self.left.keys.is_empty() {
            let groups = ByGroup::new(job, self.space, self.left, Some(self.right))?;
            groups.each_small(
                &|left, right, pairs| rank_all(self, left, right, pairs),
                collector,
            )?;
            return groups.each_large(CellCount::Fine, &|left, right| {
                Nearest {
                    left,
                    right: right.unwrap_or(left),
                    ..*self
                }
                .run_with(job, collector)
            });
        }
        if self.right.cells.len() == 1 {
            return self.search(job, None, collector);
        }
        with_sorted(job, self.left, Some(self.right), |left, right| {
            Nearest {
                left,
                right: right.unwrap_or(left),
                ..*self
            }
            .search(job, None, collector)
        })
    }

    /// The copies of a right row that stay in the first search.
    fn first_copies(&self) -> usize {
        let needed = self.k + usize::from(self.skips_itself);
        if self.admits.is_some() {
            2 * needed + 2
        } else {
            needed
        }
    }

    /// Runs `work` with at most `copies` of each right row. It also gets the test of whether a rowid is a sentinel.
    fn thinned<T>(
        &self,
        job: &Job,
        copies: usize,
        work: impl FnOnce(&Nearest, &Centres, &dyn Fn(i64) -> bool) -> Result<T>,
    ) -> Result<T> {
        let thinned = without_surplus(job, self, copies)?;
        let right = thinned.as_ref().map_or(self.right, |thinned| &thinned.side);
        let is_sentinel = |rowid: i64| {
            thinned
                .as_ref()
                .is_some_and(|thinned| thinned.sentinels.contains(&rowid))
        };
        let admits = self.admits.map(|admits| {
            move |left: &Bucket, right: &Bucket, pairs: &Pairs| {
                let sentinels = pairs
                    .right
                    .iter()
                    .map(|&row| is_sentinel(right.chunk.rowids[row as usize]));
                Ok(&admits(left, right, pairs)? | &sentinels.collect())
            }
        });
        let admits = admits.as_ref().map(|admits| admits as Admits);
        let join = &Nearest {
            right,
            k: self.k.min(right.rows() as usize),
            admits,
            ..*self
        };
        work(join, &Centres::new(job, join), &is_sentinel)
    }

    /// How far the rows must look. Both sides are in their cells.
    pub(in super::super) fn calibrate(&self, job: &Job) -> Result<Reach> {
        self.thinned(job, self.first_copies(), |join, centres, _| {
            choose_reach(job, join, centres)
        })
    }

    /// Calibrates, unless `reach` is known.
    pub(in super::super) fn search(
        &self,
        job: &Job,
        reach: Option<Reach>,
        collector: Collectors,
    ) -> Result<()> {
        if self.space.metric.counts_bits() {
            return bits::search(job, self, collector);
        }
        *job.stats.path.lock() = Some(Path::Tiles);
        self.search_among(job, self.first_copies(), reach, collector)
    }

    /// Searches among so many `copies` of each right row, and again among more for the rows that need them.
    fn search_among(
        &self,
        job: &Job,
        copies: usize,
        reach: Option<Reach>,
        collector: Collectors,
    ) -> Result<()> {
        let mut unsettled = self.thinned(job, copies, |join, centres, is_sentinel| {
            let reach = reach.map_or_else(|| choose_reach(job, join, centres), Ok)?;
            join.follow(job, centres, reach, is_sentinel, collector)
        })?;
        if unsettled.is_empty() {
            return Ok(());
        }
        let _held = job.memory.hold(size_of_val(&unsettled[..]));
        unsettled.sort_unstable();
        let left = &self
            .left
            .with_rowids(job, |row| unsettled.binary_search(&(row as i64)).is_ok())?;
        Nearest { left, ..*self }.search_among(job, copies * MORE_COPIES, reach, collector)
    }

    /// Returns the rowids of the left rows that have met a sentinel. Those get no pairs.
    fn follow(
        &self,
        job: &Job,
        centres: &Centres,
        reach: Reach,
        is_sentinel: &dyn Fn(i64) -> bool,
        collector: Collectors,
    ) -> Result<Vec<i64>> {
        job.stats.buckets.set(self.right.buckets.len() as u64);
        job.begin(Phase::Join, self.left.rows());
        let mut unsettled = Vec::new();
        Group::each(job, self, centres, &self.left.pieces, reach, |mut group| {
            group.visit_homes()?;
            group.best.limit_all(self.threshold);
            group.visit_others()?;
            let Group {
                rows,
                best,
                held: _held,
                ..
            } = group;
            job.stats.done.add(rows.len() as u64);
            let mut lists = best.into_lists(job, self.threshold)?;
            for (list, &rowid) in lists
                .iter_mut()
                .zip(&rows.chunk.rowids)
                .filter(|_| self.admits.is_some())
            {
                if list.iter().any(|neighbour| is_sentinel(neighbour.rowid)) {
                    list.clear();
                    unsettled.push(rowid);
                }
            }
            emit(job, self, &rows, &lists, collector)
        })?;
        Ok(unsettled)
    }
}
