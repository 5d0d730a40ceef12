//! The steps of a join: choose its path, plan it, and follow the plan.

use super::edge::{Method, Proof};
use super::{Collector, Join, pipeline, plan, prefix, sketched};
use crate::engine::job::{Job, Path, Result};
use crate::engine::orchestrate::CellGraph;

impl Join<'_> {
    /// Finds the pairs. Each thread gives those it finds to a collector of its own.
    pub fn run<C: Collector>(&self, job: &Job, collector: impl Fn() -> C + Sync) -> Result<()> {
        if sketched::plan(job, self, |plan| plan.run(job, self, &collector))?.is_some() {
            return Ok(());
        }
        let stores = [self.left.sort(job)?, self.right.map_or(Ok(None), |right| right.sort(job))?];
        let left = stores[0].as_ref().map(|store| self.left.in_store(job, store)).transpose()?;
        let right = stores[1].as_ref().zip(self.right).map(|(store, side)| side.in_store(job, store)).transpose()?;
        let sorted = Join { left: left.as_ref().unwrap_or(self.left), right: right.as_ref().or(self.right), ..*self };
        sorted.plan(job)?.map_or(Ok(()), |(cells, method)| pipeline::run(job, &sorted, cells, method, collector))
    }

    /// Decides which pairs the tiles will find, whatever memory and threads they then have. `None` if a side has no rows.
    pub(super) fn plan(&self, job: &Job) -> Result<Option<(CellGraph, Method)>> {
        *job.stats.path.lock() = Some(Path::Tiles);
        if self.left.rows() == 0 || self.right.is_some_and(|right| right.rows() == 0) {
            *job.stats.estimated_recall.lock() = Some((1.0, 1.0));
            return Ok(None);
        }
        let (sieves, cells) = plan::sieve_cells(job, self)?;
        *job.stats.estimated_recall.lock() = Some((sieves.pair_recall, sieves.row_recall));
        *job.stats.reach.lock() = Some(sieves.reach);

        let prefix = if sieves.reach >= 1.0 { prefix::choose(job, self)? } else { self.space.dimensions };
        // A prefix can rule a pair out, but not in.
        let proof = if self.distances || prefix < self.space.dimensions { Proof::Distance } else { Proof::Match };
        Ok(Some((cells, Method { reach: sieves.reach, prefix, proof })))
    }
}
