//! The steps of a nearest join.

use super::Nearest;
use super::calibrate::choose_reach;
use super::copies::without_surplus;
use super::emit::emit;
use super::group::Group;
use super::probe::Centres;
use crate::engine::execute::Collector;
use crate::engine::job::{Job, Path, Phase, Result};

impl Nearest<'_> {
    /// Each thread gives the pairs that it finds, with their ranks, to a collector of its own.
    pub fn run<C: Collector>(&self, job: &Job, collector: impl Fn() -> C + Sync) -> Result<()> {
        *job.stats.path.lock() = Some(Path::Tiles);
        if self.left.rows() == 0 || self.right.rows() == 0 || self.k == 0 {
            return Ok(());
        }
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
            emit(job, join, &rows, &best.into_lists(job, join.threshold)?, &collector)
        })
    }
}
