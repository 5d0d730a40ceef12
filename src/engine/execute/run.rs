//! The steps of a join: plan it, and follow the plan.

use serde::{Deserialize, Serialize};

use super::edge::{Method, Proof};
use super::{Collector, Join, pipeline, plan, prefix, screen};
use crate::engine::job::{Job, Result};
use crate::engine::orchestrate::CellGraph;

/// What calibration settles, besides the pairs of cells.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Strategy {
    pub method: Method,
    /// The share of the rows that have any neighbour.
    matched_rows: f64,
}

impl Join<'_> {
    /// Finds the pairs. Each thread gives those it finds to a collector of its own.
    pub fn run<C: Collector>(&self, job: &Job, collector: impl Fn() -> C + Sync) -> Result<()> {
        self.plan(job)?.map_or(Ok(()), |(cells, strategy)| self.follow(job, cells, strategy, collector))
    }

    /// Decides which pairs will be found. `None` if a side has no rows.
    pub(super) fn plan(&self, job: &Job) -> Result<Option<(CellGraph, Strategy)>> {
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
        let method = Method { reach: sieves.reach, prefix, proof };
        Ok(Some((cells, Strategy { method, matched_rows: sieves.matched_rows })))
    }

    /// Finds the pairs of a plan. Which they are does not depend on this job's memory or threads.
    pub(super) fn follow<C: Collector>(
        &self,
        job: &Job,
        cells: CellGraph,
        Strategy { method, matched_rows }: Strategy,
        collector: impl Fn() -> C + Sync,
    ) -> Result<()> {
        if screen::pays(job, self, matched_rows) {
            screen::run(job, self, cells, method, collector)
        } else {
            pipeline::run(job, self, cells, method, collector)
        }
    }
}
