//! The steps of a join: choose its path, plan it, and follow the plan.

use super::edge::{Collectors, Method, Proof};
use super::plan::Searched;
use super::remote::Dispatch;
use super::side::with_sorted;
use super::stream::Stream;
use super::{Bucket, Collector, Join, Pairs, bits, pipeline, plan, prefix, scoped, sketched};
use crate::engine::job::{Job, Path, Result};
use crate::engine::orchestrate::CellGraph;

impl Join<'_> {
    /// Finds the pairs. Each thread gives those it finds to a collector of its own.
    pub fn run<C: Collector>(&self, job: &Job, collector: impl Fn() -> C + Sync) -> Result<()> {
        self.run_with(job, &|| Box::new(collector()))
    }

    pub(super) fn run_with(&self, job: &Job, collector: Collectors) -> Result<()> {
        if self.is_empty() {
            job.stats.path.lock().get_or_insert(Path::Tiles);
            job.stats.estimated_recall.lock().get_or_insert((1.0, 1.0));
            return Ok(());
        }
        if let Some(dispatch) = Dispatch::of(job, self) {
            return dispatch.collect(&mut collector());
        }
        if !self.left.keys.is_empty() {
            return scoped::join(job, self, collector, &|group, collector| {
                group.run_with(job, collector)
            });
        }
        if self.space.metric.counts_bits() {
            return bits::Plan::choose(job, self)?.run(job, self, collector);
        }
        if sketched::plan(job, self, 1, |plan| plan.run(job, self, collector))?.is_some() {
            return Ok(());
        }
        with_sorted(job, self.left, self.right, |left, right| {
            let sorted = Join {
                left,
                right,
                ..*self
            };
            sorted
                .plan(job, &[])
                .and_then(|(cells, method)| pipeline::run(job, &sorted, cells, method, collector))
        })
    }

    /// Pairs each left row with itself, whatever the threshold. The pairs have no distances.
    pub fn pair_with_itself<C: Collector>(
        &self,
        job: &Job,
        collector: impl Fn() -> C + Sync,
    ) -> Result<()> {
        let stream = Stream::new(
            job,
            self.left,
            &self.left.pieces,
            self.left.selection.clone(),
        );
        let collectors = stream.drain(job, collector, |collector, request, fetched| {
            let bucket = Bucket::uncoded(
                stream.chunk(request, fetched)?,
                Vec::new(),
                job.memory.hold(0),
            );
            collector.collect(
                &bucket,
                &bucket,
                &Pairs::row_by_row(vec![0.0; bucket.len()]),
            )
        })?;
        collectors
            .into_iter()
            .try_for_each(|mut collector| collector.finish())
    }

    /// Decides which pairs the tiles will find, whatever memory and threads they then have. Both sides have rows.
    pub(super) fn plan(&self, job: &Job, searched: &[Searched]) -> Result<(CellGraph, Method)> {
        *job.stats.path.lock() = Some(Path::Tiles);
        let (sieves, cells) = plan::sieve_cells(job, self, searched)?;
        *job.stats.estimated_recall.lock() = Some((sieves.pair_recall, sieves.row_recall));
        *job.stats.reach.lock() = Some(sieves.reach);

        let prefix = if sieves.reach >= 1.0 {
            prefix::choose(job, self)?
        } else {
            self.space.dimensions
        };
        // A prefix can rule a pair out, but not in.
        let proof = if self.distances || prefix < self.space.dimensions {
            Proof::Distance
        } else {
            Proof::Match
        };
        Ok((
            cells,
            Method {
                reach: sieves.reach,
                prefix,
                proof,
            },
        ))
    }
}
