//! The steps of a nearest join.

use super::Nearest;
use super::calibrate::choose_reach;
use super::copies::without_surplus;
use super::emit::emit;
use super::group::Group;
use super::probe::Centres;
use super::small::rank_all;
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
            return self.search(job, collector);
        }
        with_sorted(job, self.left, Some(self.right), |left, right| {
            Nearest { left, right: right.unwrap_or(left), ..*self }.search(job, collector)
        })
    }

    fn search(&self, job: &Job, collector: Collectors) -> Result<()> {
        let thinned = without_surplus(job, self)?;
        let right = thinned.as_ref().unwrap_or(self.right);
        let join = &Nearest { right, k: self.k.min(right.rows() as usize), ..*self };
        let centres = &Centres::new(job, join);
        let reach = choose_reach(job, join, centres)?;

        job.stats.buckets.set(right.buckets.len() as u64);
        job.begin(Phase::Join, join.left.rows());
        Group::each(job, join, centres, &join.left.pieces, reach, |mut group| {
            group.visit_homes()?;
            group.best.limit_all(join.threshold);
            group.visit_others()?;
            let Group { rows, best, held: _held, .. } = group;
            job.stats.done.add(rows.len() as u64);
            emit(job, join, &rows, &best.into_lists(job, join.threshold)?, collector)
        })
    }
}
