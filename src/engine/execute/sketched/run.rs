//! Streams the probing side past the sketches, and has the candidates rechecked.

use serde::{Deserialize, Serialize};

use super::batch::{Batch, Finder, Search, Visit};
use super::candidates::{Candidates, Writer};
use super::index::{Index, prober_of};
use super::once::Once;
use super::recheck::Recheck;
use super::setting::HeadTest;
use crate::engine::execute::stream::Stream;
use crate::engine::execute::{Collector, Join, Side};
use crate::engine::job::{Counter, Job, Path, Phase, Result};
use crate::engine::store::Selection;
use crate::engine::vector::Row;

/// What calibration has chosen. With it, any rows of the two sides can be joined.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Scan {
    pub left_probes: bool,
    pub(super) radius: f32,
    pub(super) gap: f32,
    pub(super) margin: f32,
    pub(super) heads: Option<HeadTest>,
    /// Of pairs and of rows, as estimated.
    pub(super) recalls: (f64, f64),
}

pub struct Plan<'a> {
    pub(super) index: Index<'a>,
    pub scan: Scan,
}

struct Pairing<'a> {
    writer: Writer<'a>,
    /// What the indexed side's rows are numbered from. It is 0 in a self-join.
    offset: u32,
    probes: u64,
}

impl Finder for Pairing<'_> {
    fn visit(&mut self, _: &Visit, _: usize) {
        self.probes += 1;
    }

    #[inline(always)]
    fn hit(&mut self, visit: &Visit, row: u32, _: impl FnOnce() -> f32) {
        if visit.row != self.offset + row {
            self.writer.push(visit.row, self.offset + row);
        }
    }

    fn pause(&mut self) -> Result<()> {
        self.writer.flush_if_full()
    }
}

impl Plan<'_> {
    pub fn run<C: Collector>(
        self,
        job: &Job,
        join: &Join,
        collector: impl Fn() -> C + Sync,
    ) -> Result<()> {
        self.scan.run(
            job,
            join,
            self.index,
            join.right.is_none().then_some(0),
            collector,
        )
    }
}

impl Scan {
    /// The probing side, and the indexed one.
    fn sides<'a>(&self, join: &Join<'a>) -> [&'a Side<'a>; 2] {
        let right = join.right_side();
        if self.left_probes {
            [join.left, right]
        } else {
            [right, join.left]
        }
    }

    /// Joins two sides. In a share of a self-join the probing rows are the indexed ones from `first_row` on.
    pub fn run_share<C: Collector>(
        self,
        job: &Job,
        join: &Join,
        first_row: Option<u32>,
        collector: impl Fn() -> C + Sync,
    ) -> Result<()> {
        let [_, indexed] = self.sides(join);
        let (_held, prober) = prober_of(job, indexed);
        let index = Index::new(job, indexed, &prober)?;
        match first_row {
            Some(_) => self.run(job, join, index, first_row, || {
                Box::new(Once::new(&prober, self.gap, collector())) as Box<dyn Collector>
            }),
            None => self.run(job, join, index, None, || {
                Box::new(collector()) as Box<dyn Collector>
            }),
        }
    }

    fn run<C: Collector>(
        self,
        job: &Job,
        join: &Join,
        index: Index,
        first_row: Option<u32>,
        collector: impl Fn() -> C + Sync,
    ) -> Result<()> {
        let Self {
            radius,
            gap,
            margin,
            heads,
            recalls,
            ..
        } = self;
        let [probing, _] = self.sides(join);
        (*job.stats.path.lock(), *job.stats.margin.lock()) = (Some(Path::Sketches), Some(margin));
        *job.stats.estimated_recall.lock() = Some(recalls);
        job.stats.buckets.set(index.prober.cells() as u64);
        job.begin(Phase::Join, probing.rows() * index.parts() as u64);

        job.stats.scans_heads.set(heads.is_some().into());
        let offset = join.right.map_or(0, |_| probing.rows() as u32);
        let search = Search {
            prober: index.prober,
            radius,
            gap,
            margin,
            heads,
            first_row,
        };
        let candidates = Candidates::new(job, probing.rows() as usize);
        let stream = Stream::new(
            job,
            probing,
            &probing.pieces,
            Selection {
                vectors: true,
                ..Selection::default()
            },
        );
        index.each_part(job, |part| {
            let bytes = job
                .memory
                .available()
                .saturating_sub(job.memory.budget() / 4)
                / job.threads();
            let threads = Counter::default();
            let batch = || {
                Batch::new(
                    job,
                    search,
                    part,
                    bytes,
                    Pairing {
                        writer: candidates.writer(),
                        offset,
                        probes: 0,
                    },
                )
                .staggered(threads.add(1) as usize)
            };
            let batches = stream.drain(job, batch, |batch, request, fetched| {
                let vectors = stream.chunk(request, fetched)?.vectors;
                job.stats.done.add(vectors.len() as u64);
                batch.add(
                    request.rows.start,
                    &vectors.rows().collect::<Vec<Row>>(),
                    |row, home| candidates.set_home(row, home),
                )
            })?;
            let finished = job.drain(
                batches.into_iter().map(Ok),
                <()>::default,
                |(), mut batch| {
                    batch.flush()?;
                    job.stats.probes.add(batch.finder.probes);
                    batch.finder.writer.flush()
                },
            );
            finished.map(drop)
        })?;

        let sides = [probing, index.side];
        drop(index);
        Recheck {
            job,
            join,
            sides,
            offset,
        }
        .run(candidates.finish()?, collector)
    }
}
