//! The steps of a join: choose its path, plan it, and follow the plan.

use super::edge::{Collectors, Method, Proof};
use super::side::with_sorted;
use super::{Collector, Join, pipeline, plan, prefix, scoped, sketched};
use crate::engine::job::{Job, Path, Result};
use crate::engine::orchestrate::CellGraph;

impl Join<'_> {
    /// Finds the pairs. Each thread gives those it finds to a collector of its own.
    pub fn run<C: Collector>(&self, job: &Job, collector: impl Fn() -> C + Sync) -> Result<()> {
        self.run_with(job, &|| Box::new(collector()))
    }

    pub(super) fn run_with(&self, job: &Job, collector: Collectors) -> Result<()> {
        if self.left.rows() == 0 || self.right.is_some_and(|right| right.rows() == 0) {
            job.stats.path.lock().get_or_insert(Path::Tiles);
            job.stats.estimated_recall.lock().get_or_insert((1.0, 1.0));
            return Ok(());
        }
        if !self.left.keys.is_empty() {
            return scoped::join(job, self, collector, &|group, collector| group.run_with(job, collector));
        }
        if sketched::plan(job, self, |plan| plan.run(job, self, collector))?.is_some() {
            return Ok(());
        }
        with_sorted(job, self.left, self.right, |left, right| {
            let sorted = Join { left, right, ..*self };
            sorted.plan(job).and_then(|(cells, method)| pipeline::run(job, &sorted, cells, method, collector))
        })
    }

    /// Decides which pairs the tiles will find, whatever memory and threads they then have. Both sides have rows.
    pub(super) fn plan(&self, job: &Job) -> Result<(CellGraph, Method)> {
        *job.stats.path.lock() = Some(Path::Tiles);
        let (sieves, cells) = plan::sieve_cells(job, self)?;
        *job.stats.estimated_recall.lock() = Some((sieves.pair_recall, sieves.row_recall));
        *job.stats.reach.lock() = Some(sieves.reach);

        let prefix = if sieves.reach >= 1.0 { prefix::choose(job, self)? } else { self.space.dimensions };
        // A prefix can rule a pair out, but not in.
        let proof = if self.distances || prefix < self.space.dimensions { Proof::Distance } else { Proof::Match };
        Ok((cells, Method { reach: sieves.reach, prefix, proof }))
    }
}
