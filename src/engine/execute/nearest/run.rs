//! The steps of a nearest join.

use super::calibrate::choose_reach;
use super::copies::without_surplus;
use super::emit::emit;
use super::group::Group;
use super::probe::{Centres, Reach};
use super::small::rank_all;
use super::{Nearest, bits};
use crate::engine::execute::Collector;
use crate::engine::execute::edge::Collectors;
use crate::engine::execute::scoped::ByGroup;
use crate::engine::execute::side::with_sorted;
use crate::engine::job::{Job, Path, Phase, Result};
use crate::engine::partition::CellCount;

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
            groups.each_small(&|left, right, pairs| rank_all(self, left, right, pairs), collector)?;
            return groups.each_large(CellCount::Fine, &|left, right| {
                Nearest { left, right: right.unwrap_or(left), ..*self }.run_with(job, collector)
            });
        }
        if self.right.cells.len() == 1 {
            return self.search(job, None, collector);
        }
        with_sorted(job, self.left, Some(self.right), |left, right| {
            Nearest { left, right: right.unwrap_or(left), ..*self }.search(job, None, collector)
        })
    }

    /// Runs `work` without the right rows that can be nobody's neighbour.
    fn thinned<T>(&self, job: &Job, work: impl FnOnce(&Nearest, &Centres) -> Result<T>) -> Result<T> {
        let thinned = without_surplus(job, self)?;
        let right = thinned.as_ref().unwrap_or(self.right);
        let join = &Nearest { right, k: self.k.min(right.rows() as usize), ..*self };
        work(join, &Centres::new(job, join))
    }

    /// How far the rows must look. Both sides are in their cells.
    pub(in super::super) fn calibrate(&self, job: &Job) -> Result<Reach> {
        self.thinned(job, |join, centres| choose_reach(job, join, centres))
    }

    /// Calibrates, unless `reach` is known.
    pub(in super::super) fn search(&self, job: &Job, reach: Option<Reach>, collector: Collectors) -> Result<()> {
        if self.space.metric.counts_bits() {
            return bits::search(job, self, collector);
        }
        *job.stats.path.lock() = Some(Path::Tiles);
        self.thinned(job, |join, centres| {
            join.follow(job, centres, reach.map_or_else(|| choose_reach(job, join, centres), Ok)?, collector)
        })
    }

    fn follow(&self, job: &Job, centres: &Centres, reach: Reach, collector: Collectors) -> Result<()> {
        job.stats.buckets.set(self.right.buckets.len() as u64);
        job.begin(Phase::Join, self.left.rows());
        Group::each(job, self, centres, &self.left.pieces, reach, |mut group| {
            group.visit_homes()?;
            group.best.limit_all(self.threshold);
            group.visit_others()?;
            let Group { rows, best, held: _held, .. } = group;
            job.stats.done.add(rows.len() as u64);
            emit(job, self, &rows, &best.into_lists(job, self.threshold)?, collector)
        })
    }
}
