//! Sorts rows into their cells, a memory-full at a time. Each memory-full becomes one segment.

use super::extent::{Place, write_chunk, write_extents};
use super::tiers::Tiers;
use super::writer::FileWriter;
use super::{Chunk, Layout, NO_CELL, PagedFile, Piece, Segment, Selection, read_each};
use crate::engine::job::{Groups, Job, Phase, Result, cut_by_weight};
use crate::engine::partition::Router;

/// Memory that sorting takes for each row of a segment: its cell, and its place.
const SORT_BYTES_PER_ROW: usize = 12;

/// Gives the cell of each row of a chunk that has all attributes.
pub type Assign<'a> = Box<dyn Fn(&Chunk) -> Result<Vec<u32>> + Sync + 'a>;

pub(super) struct Sorter<'a> {
    job: &'a Job,
    layout: &'a Layout,
    cells: usize,
    assigner: Assigner<'a>,
}

enum Assigner<'a> {
    NearCentre(Router),
    Given(Assign<'a>),
}

/// A chunk and the cell of each of its rows, or what [`Router::start`] gives for it. Rows with no distance have none.
type Assigned = (Chunk, Vec<u32>);

impl<'a> Sorter<'a> {
    /// Into the cells of the `layout`.
    pub fn new(job: &'a Job, layout: &'a Layout) -> Result<Self> {
        let router = Router::new(job, &layout.space, &layout.centres)?;
        Ok(Self {
            job,
            layout,
            cells: layout.centres.len(),
            assigner: Assigner::NearCentre(router),
        })
    }

    /// Into so many `cells` that have no centres.
    pub fn by(job: &'a Job, layout: &'a Layout, cells: usize, assign: Assign<'a>) -> Self {
        Self {
            job,
            layout,
            cells,
            assigner: Assigner::Given(assign),
        }
    }

    fn assign(&self, chunk: Chunk) -> Result<Assigned> {
        let cells = match &self.assigner {
            Assigner::NearCentre(router) => router.start(&self.layout.space, chunk.vectors.rows()),
            Assigner::Given(assign) => assign(&chunk)?,
        };
        self.job.stats.done.add(chunk.len() as u64);
        Ok((chunk, cells))
    }

    pub fn rewrite(&self, pieces: &[Piece]) -> Result<Vec<Segment>> {
        let memory = &self.job.memory;
        let are_in_memory = pieces.iter().all(|piece| piece.file.is_in_memory());
        let bytes: usize = pieces.iter().map(Piece::share_of_bytes).sum();
        if bytes >= memory.plan().rewritten_rows(memory.free(), are_in_memory) {
            self.job.require_temp_space(bytes as u64)?;
            return self.on_disk(pieces, |_| {})?.finish();
        }
        let file = PagedFile::in_memory(self.job);
        Ok(vec![self.write_segment(file, self.read(pieces)?)?])
    }

    pub fn in_memory(&self, chunks: Vec<(u32, Chunk)>) -> Result<Segment> {
        self.job.begin(
            Phase::Bucket,
            chunks.iter().map(|(_, chunk)| chunk.len() as u64).sum(),
        );
        let assigned = self
            .job
            .map_items(chunks, |(_, chunk)| self.assign(chunk))?;
        self.write_segment(PagedFile::in_memory(self.job), assigned)
    }

    fn read(&self, pieces: &[Piece]) -> Result<Vec<Assigned>> {
        let selections: Vec<Selection> = pieces
            .iter()
            .map(|piece| Selection::all(piece.extent))
            .collect();
        let request = |at: usize| vec![(&pieces[at], &selections[at])];
        read_each(self.job, pieces.len(), request, |at, mut fetched| {
            let chunk = fetched.chunk(
                &pieces[at..=at],
                &selections[at],
                &self.layout.types,
                pieces[at].extent.element,
            );
            drop(fetched);
            self.assign(chunk?)
        })
    }

    /// `after_reading` gets the pieces that are not needed any more.
    pub fn on_disk<'p>(
        &self,
        pieces: &[Piece<'p>],
        after_reading: fn(&[Piece<'p>]),
    ) -> Result<Tiers<'a>> {
        let Self { job, layout, .. } = *self;
        job.begin(
            Phase::Bucket,
            pieces.iter().map(|piece| piece.len() as u64).sum(),
        );
        let weight = |piece: &Piece| piece.share_of_bytes() + SORT_BYTES_PER_ROW * piece.len();
        let mut tiers = Tiers::new(job, layout);
        let run_bytes = job.memory.plan().sorted_run(job.memory.free());
        for run in cut_by_weight(pieces.iter().map(weight), run_bytes) {
            let held = job
                .memory
                .hold(pieces[run.clone()].iter().map(weight).sum());
            let rows = self.read(&pieces[run.clone()])?;
            after_reading(&pieces[run]);
            let segment = self.write_segment(PagedFile::temporary(job)?, rows)?;
            drop(held);
            tiers.push(segment)?;
        }
        Ok(tiers)
    }

    /// `assigned` is what [`Self::assign`] has given for each of the `chunks`.
    fn members_of_cells(&self, chunks: &[Chunk], assigned: Vec<Vec<u32>>) -> Result<Groups<Place>> {
        let mut starts = Vec::new();
        let mut cells = Vec::with_capacity(assigned.iter().map(Vec::len).sum());
        for own in assigned {
            starts.push(cells.len());
            cells.extend(own);
        }
        if let Assigner::NearCentre(router) = &self.assigner {
            router.finish(self.job, &self.layout.space, &mut cells, |at| {
                let chunk = starts.partition_point(|&start| start <= at) - 1;
                chunks[chunk].vectors.row(at - starts[chunk])
            })?;
        }
        let places = (0..)
            .zip(chunks)
            .flat_map(|(number, chunk)| (0..chunk.len() as u32).map(move |row| (number, row)));
        let keyed = cells.iter().map(|&cell| cell as usize).zip(places);
        Ok(Groups::new(self.cells, keyed))
    }

    fn write_segment(&self, file: PagedFile, assigned: Vec<Assigned>) -> Result<Segment> {
        let job = self.job;
        let writer = FileWriter::new(file)?;
        let (usable, unusable): (Vec<Assigned>, Vec<Assigned>) = assigned
            .into_iter()
            .partition(|(_, cells)| !cells.is_empty());
        let (chunks, cells): (Vec<Chunk>, Vec<Vec<u32>>) = usable.into_iter().unzip();
        let members = self.members_of_cells(&chunks, cells)?;

        let row_bytes: Vec<usize> = chunks
            .iter()
            .map(|chunk| chunk.bytes() / chunk.len())
            .collect();
        let weight = |place: &Place| row_bytes[place.0 as usize];
        let limit = job.memory.plan().chunk;
        let mut extents: Vec<(u32, &[Place])> = Vec::new();
        for (cell, places) in members.iter() {
            extents.extend(
                cut_by_weight(places.iter().map(weight), limit)
                    .into_iter()
                    .map(|rows| (cell as u32, &places[rows])),
            );
        }
        let appends = cut_by_weight(
            extents
                .iter()
                .map(|(_, places)| places.iter().map(weight).sum()),
            limit,
        );
        let _buffers = job.memory.hold(job.memory.plan().writing());
        let write = |at: usize| {
            write_extents(
                job,
                self.layout,
                None,
                &writer,
                &chunks,
                &extents[appends[at].clone()],
            )
        };
        let mut extents = job.map(appends.len(), write)?.concat();
        for (chunk, _) in &unusable {
            extents.push(write_chunk(job, &writer, NO_CELL, chunk)?);
        }
        Ok(Segment::new(writer.finish()?, extents))
    }
}
