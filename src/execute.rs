//! Runs a join over stores: calibrates the sieves, follows a schedule, and hands out pairs.

mod bucket;
mod edge;
mod output;
mod pipeline;
mod plan;
mod plane;
mod prefix;
mod probes;
mod rows;
mod screen;
#[cfg(feature = "distributed")]
mod share;
mod side;
mod survey;
#[cfg(test)]
mod tests;
mod threshold;

pub use bucket::Bucket;
pub use edge::{Collector, Pairs};
pub use output::{Hand, Orientation, Output, OutputColumn, emit_stored};
pub use rows::{Answers, Copies, count_neighbours, deduplicate, find_groups, hold_rows};
#[cfg(feature = "distributed")]
pub use share::Share;
pub use side::Side;
pub use threshold::{estimate_threshold, sample_filter, sample_share};

use serde::{Deserialize, Serialize};

use self::edge::{Method, Proof};
use crate::job::{Job, Phase, Result};
use crate::orchestrate::{BucketGraph, BucketId, CellGraph, Geometry, Recall, Schedule};
use crate::vector::{Element, Space, Threshold};

/// A join of two sides, or of one side with itself.
#[derive(Clone, Copy)]
pub struct Join<'a> {
    pub left: &'a Side<'a>,
    /// `None` pairs the left side's rows with each other, each pair once and in either order.
    pub right: Option<&'a Side<'a>>,
    pub space: Space,
    pub threshold: f64,
    pub recall: Recall,
    /// Without distances, pairs that the codes prove to match need no recheck.
    pub distances: bool,
}

/// What calibration settles, besides the pairs of cells.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Strategy {
    method: Method,
    /// The share of the rows that have any neighbour.
    matched_rows: f64,
}

impl<'a> Join<'a> {
    /// Finds the pairs. Each thread gives those it finds to a collector of its own.
    pub fn run<C: Collector>(&self, job: &Job, collector: impl Fn() -> C + Sync) -> Result<()> {
        self.plan(job)?.map_or(Ok(()), |(cells, strategy)| self.follow(job, cells, strategy, collector))
    }

    /// Decides which pairs will be found. `None` if a side has no rows.
    fn plan(&self, job: &Job) -> Result<Option<(CellGraph, Strategy)>> {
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
    fn follow<C: Collector>(
        &self,
        job: &Job,
        cells: CellGraph,
        Strategy { method, matched_rows }: Strategy,
        collector: impl Fn() -> C + Sync,
    ) -> Result<()> {
        if screen::pays(job, self, matched_rows) {
            screen::run(job, self, cells, method, collector)
        } else {
            self.pass(job, cells, method, collector)
        }
    }

    /// Schedules and joins the buckets of the cells that `cells` connects.
    fn pass<C: Collector>(
        &self,
        job: &Job,
        cells: CellGraph,
        method: Method,
        collector: impl Fn() -> C + Sync,
    ) -> Result<()> {
        job.stats.begin(Phase::Schedule, 0);
        let right_cells = self.left.cells.len() as u32;
        let buckets = self.left.buckets.iter().map(|bucket| (bucket.cell, bucket.bytes));
        let buckets = buckets.chain(
            self.right.iter().flat_map(|side| &side.buckets).map(|bucket| (right_cells + bucket.cell, bucket.bytes)),
        );
        let _held = job.memory.hold(cells.bytes());
        let graph = BucketGraph::new(cells, buckets);
        let schedule = Schedule::choose(job, &graph, pipeline::cache_bytes(job, &graph))?;
        job.stats.buckets.raise_to(graph.len() as u64);
        job.stats.bucket_pairs.raise_to(graph.edges());
        job.stats.schedule.lock().get_or_insert(schedule.kind);

        job.stats.begin(Phase::Join, graph.edges());
        pipeline::run(job, self, &schedule, method, collector)
    }

    fn geometry(&self) -> Geometry<'a> {
        let (left, right) = (self.left.geometry(), self.right.unwrap_or(self.left).geometry());
        Geometry {
            space: self.space,
            threshold: Threshold::new(&self.space, self.threshold),
            left,
            right,
            symmetric: self.right.is_none(),
        }
    }

    /// The type in which both sides' values are compared.
    fn element(&self) -> Element {
        self.left.element.common(self.right.unwrap_or(self.left).element)
    }

    /// The side of a bucket of the graph, and its number there.
    fn locate(&self, bucket: BucketId) -> (&'a Side<'a>, usize) {
        match (self.right, (bucket as usize).checked_sub(self.left.buckets.len())) {
            (Some(right), Some(number)) => (right, number),
            _ => (self.left, bucket as usize),
        }
    }
}
