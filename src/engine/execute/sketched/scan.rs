//! Streams the probing side past the sketches, and then rechecks the candidates.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::batch::{Batch, Finder, Search, Visit};
use super::index::{Index, Part, prober_of};
use super::once::Once;
use super::setting::HeadTest;
use crate::engine::execute::kept::{Kept, RowsKey};
use crate::engine::execute::method::Method;
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::recheck::{Candidates, Graph, Hubs, Recheck, Writer};
use crate::engine::execute::sweep::Stream;
use crate::engine::execute::{Join, Side};
use crate::engine::job::{Counter, Figure, Held, Job, Path, Phase, Result};
use crate::engine::partition::Prober;
use crate::engine::vector::Row;

/// Each thread scans at least this many batches, so that none is left with a long one at the end.
const BATCHES_PER_THREAD: usize = 16;

/// The settings of a join by sketches.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Scan {
    pub left_probes: bool,
    /// In a share of a self-join, the probing rows are the indexed ones from this number on.
    pub(super) first_row: Option<u32>,
    pub(super) radius: f32,
    pub(super) gap: f32,
    pub(super) margin: f32,
    pub(super) heads: Option<HeadTest>,
}

/// Sets aside what one thread's scan finds.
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

impl Method for Scan {
    type Prepared = Option<Index>;

    fn path(&self) -> Path {
        Path::Sketches
    }

    fn figure(&self) -> Option<Figure> {
        Some(Figure::SketchMargin {
            margin: self.margin,
            heads_first: self.heads.is_some(),
        })
    }

    fn sweep(
        self,
        job: &Job,
        join: &Join,
        index: Option<Index>,
        collectors: Collectors,
    ) -> Result<()> {
        let [probing, indexed] = self.sides(join);
        let (index, held) = match (index, take_kept(job, indexed)) {
            (Some(index), _) => (index, None),
            (None, Some((index, held))) => (index, Some(held)),
            (None, None) => {
                let prober = prober_of(job, indexed);
                let index = Index::new(job, indexed, prober, probing.rows() as usize)?;
                (index, None)
            }
        };
        let graph = self.find_candidates(job, join, &index)?;

        if let Some((kept, bytes)) = room_to_keep(job, indexed, &index) {
            self.recheck(job, join, graph, &index.prober, collectors)?;
            kept.put((RowsKey::of(&indexed.pieces), index), bytes);
            return Ok(());
        }
        // The sketches go, which leaves their memory to the recheck.
        let prober = index.into_prober();
        drop(held);
        let _held = job.memory.hold(prober.bytes());
        self.recheck(job, join, graph, &prober, collectors)
    }
}

/// The index that an earlier step of this process has made of the same rows, with its memory.
fn take_kept(job: &Job, side: &Side) -> Option<(Index, Held)> {
    let ((key, index), held) = side.kept?.take::<(RowsKey, Index)>(job)?;
    (key == RowsKey::of(&side.pieces)).then_some((index, held))
}

/// Where an `index` of a `side` can stay for the next step, and its size. Only an executor has such a place.
fn room_to_keep<'a>(job: &Job, side: &Side<'a>, index: &Index) -> Option<(&'a Kept, usize)> {
    let kept = side.kept?;
    let bytes = index.resident_bytes()?;
    (bytes <= job.memory.plan().kept_sketches()).then_some((kept, bytes))
}

impl Scan {
    /// The scan of a share of a self-join, whose probing rows start at this number.
    pub fn starting_at(self, first_row: u32) -> Self {
        Self {
            first_row: Some(first_row),
            ..self
        }
    }

    /// The probing side, and the indexed one.
    fn sides<'a>(&self, join: &Join<'a>) -> [&'a Side<'a>; 2] {
        let right = join.right_side();
        if self.left_probes {
            [join.left, right]
        } else {
            [right, join.left]
        }
    }

    /// What the indexed side's rows are numbered from.
    fn offset(&self, join: &Join) -> u32 {
        let [probing, _] = self.sides(join);
        join.right.map_or(0, |_| probing.rows() as u32)
    }

    fn recheck(
        &self,
        job: &Job,
        join: &Join,
        mut graph: Graph,
        prober: &Prober,
        collectors: Collectors,
    ) -> Result<()> {
        let hubs = Hubs::take_from(job, join, &mut graph, 0..usize::MAX)?;
        let recheck = Recheck {
            job,
            join,
            sides: self.sides(join),
            offset: self.offset(join),
        };
        if self.first_row.is_none() {
            return recheck.run(graph, hubs, collectors);
        }
        recheck.run(graph, hubs, &|| {
            Box::new(Once::new(prober, self.gap, collectors()))
        })
    }

    fn find_candidates(&self, job: &Job, join: &Join, index: &Index) -> Result<Graph> {
        let [probing, indexed] = self.sides(join);
        job.stats.buckets.raise_to(index.prober.cells() as u64);
        job.begin(Phase::Join, probing.rows() * index.parts(indexed) as u64);
        let candidates = Candidates::new(job, probing.rows() as usize);
        let search = Search {
            prober: &index.prober,
            radius: self.radius,
            gap: self.gap,
            margin: self.margin,
            heads: self.heads,
            first_row: self.first_row.or(join.right.is_none().then_some(0)),
        };
        index.each_part(job, indexed, |part| {
            self.scan_part(job, join, search, part, &candidates)
        })?;
        candidates.finish()
    }

    fn scan_part(
        &self,
        job: &Job,
        join: &Join,
        search: Search,
        part: &Part,
        candidates: &Candidates,
    ) -> Result<()> {
        let [probing, _] = self.sides(join);
        let bytes = job.memory.plan().scan_batch(job.memory.free());
        let most_rows = probing.rows() as usize / job.threads() / BATCHES_PER_THREAD;
        let started = Counter::default();
        let batch = || {
            let finder = Pairing {
                writer: candidates.writer(),
                offset: self.offset(join),
                probes: 0,
            };
            Batch::new(job, search, part, bytes, most_rows, finder)
                .staggered(started.add(1) as usize)
        };
        let stream = Stream::of_vectors(job, probing, &probing.pieces);
        let batches = stream.drain(job, batch, |batch, request, chunk| {
            job.stats.done.add(chunk.len() as u64);
            let rows: Vec<Row> = chunk.vectors.rows().collect();
            batch.add(request.rows.start, &rows, |row, home| {
                candidates.set_home(row, home)
            })
        })?;
        job.for_each(batches.into_iter(), |mut batch| {
            batch.flush()?;
            job.stats.probes.add(batch.finder.probes);
            batch.finder.writer.flush()
        })
    }
}

impl fmt::Display for Scan {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.gap < f32::MAX {
            write!(
                f,
                "sketches within a gap of {:.3} radii",
                self.gap / self.radius.max(f32::MIN_POSITIVE)
            )?;
        } else {
            write!(f, "sketches of all cells")?;
        }
        let heads = if self.heads.is_some() {
            " and heads first"
        } else {
            ""
        };
        write!(f, " with margin {}{heads}", self.margin)
    }
}
