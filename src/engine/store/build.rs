//! Bucketing: from a source to a [`Store`], within the memory budget.
//!
//! The source is staged and sampled. Once the centres are trained, the staged rows are taken a
//! memory-full at a time, assigned to cells, and written in order of cell as one segment. Within
//! a cell, the rows of all segments are in rowid order, however the work was divided.
//!
//! A join by sketches needs no such order, so for one the rows may stay as they were staged.

use std::sync::Arc;

use arrow::buffer::Buffer;

use super::extent::{Place, write_chunk, write_extents};
use super::filter::{keep_rows, map_runs};
use super::ingest::ingest;
use super::notes::NoteTaker;
use super::segment::pieces_by_cell;
use super::staging::{Forecast, Staging};
use super::tiers::Tiers;
use super::writer::FileWriter;
use super::{
    Chunk, Layout, NO_CELL, PagedFile, Piece, RowSource, Segment, Selection, Store, read_each,
};
use crate::engine::job::{Groups, Job, Phase, Result, cut_by_weight};
use crate::engine::kernel::Kernel;
use crate::engine::partition::{CellCount, Prober, Router, Sample, SampleSize, train};
use crate::engine::vector::{Matrix, Metric, Points, Signer, Space};

/// Memory that sorting takes for each row of a segment: its cell, and its place.
const SORT_BYTES_PER_ROW: usize = 12;

/// Where the cells come from.
#[derive(Clone, Copy)]
pub enum Build<'a> {
    Train(Metric, CellCount),
    /// The cells of another store, and what messages call its rows.
    Reuse(&'a Layout, &'a str),
    /// None are made for now. The rows get signs, for a join by leaves.
    Signs(&'a Signing),
}

/// What must be known of rows to give them signs as they are read.
pub struct Signing {
    pub space: Space,
    pub origin: Vec<f32>,
}

/// Which rows are sorted into their cells at once. A join may have no use for that.
#[derive(Clone, Copy)]
pub enum Sorting {
    All,
    /// Those that are too narrow for sketches.
    Narrow,
    /// The same, and wider rows get their cells [`Later`](Self::Later).
    NarrowElseLater,
    None,
    /// None, and the rows have one centre for now. They get so many cells if a join turns out to need them.
    Later(CellCount),
}

impl Sorting {
    fn sorts(self, dimensions: usize) -> bool {
        match self {
            Self::All => true,
            Self::Narrow | Self::NarrowElseLater => !Prober::suits(dimensions),
            Self::None | Self::Later(_) => false,
        }
    }

    /// The cells that rows get later, if they are not sorted now.
    fn later_cells(self) -> Option<CellCount> {
        match self {
            Self::Later(cells) => Some(cells),
            Self::NarrowElseLater => Some(CellCount::Automatic),
            Self::All | Self::Narrow | Self::None => None,
        }
    }
}

pub fn build(job: &Job, source: RowSource, how: Build, sorting: Sorting) -> Result<Store> {
    let rows = source.expected_rows.unwrap_or(0);
    job.begin(Phase::Read, rows as u64);
    let types = source.types.clone();
    let mut sample = match how {
        Build::Train(metric, count) if !metric.counts_bits() => {
            Some(Sample::new(job, SampleSize::new(job, count, None)))
        }
        _ => None,
    };
    let signer = match how {
        Build::Signs(Signing { space, origin }) => Some(Signer::new(space, origin, job.seed)),
        _ => None,
    };
    let later_cells = sorting.later_cells();
    let notes = later_cells.map(|cells| NoteTaker::new(job, rows, cells, signer));
    let watcher = |chunk: &Chunk| {
        if let Some(sample) = &sample {
            sample.add(&chunk.rowids, &chunk.vectors);
        }
        notes.as_ref().map_or(Ok(()), |notes| notes.add(chunk))
    };
    let forecast = Forecast {
        rows: source.expected_rows.filter(|_| source.filter.is_none()),
        is_sorted: &|dimensions| sorting.sorts(dimensions),
    };
    let staging = Staging::new(job, source.rereading.clone(), forecast, &watcher);
    let (length, skipped) = ingest(job, source, &staging)?;
    let mut staged = staging.finish()?;
    let notes = notes.filter(|_| !sorting.sorts(length));
    let notes = notes.map(NoteTaker::finish).transpose()?;
    if let Some(sample) = sample.as_mut().filter(|_| notes.is_some()) {
        sample.settle_for_one_cell();
    }

    job.begin(Phase::Centres, 0);
    let (space, centres) = match how {
        Build::Reuse(layout, _) => (layout.space, layout.centres.clone()),
        Build::Train(metric, _) => fit(job, metric, length, sample)?,
        Build::Signs(Signing { space, origin }) => (
            *space,
            Points {
                dimensions: space.dimensions,
                coordinates: origin.clone(),
            },
        ),
    };
    let layout = Arc::new(Layout {
        space,
        centres,
        types,
    });
    let _held = job.memory.hold(layout.centres.bytes());
    job.log(format_args!(
        "the rows have {} dimensions, get {} cells, and are {}",
        space.dimensions,
        layout.centres.len(),
        staged.place(),
    ));
    let is_sorted = sorting.sorts(space.dimensions);
    let segments = if !is_sorted {
        staged.into_segments()
    } else if let Some(chunks) = staged.take_resident() {
        vec![Builder::new(job, &layout)?.in_memory(chunks)?]
    } else {
        let staged = staged.into_segments();
        let tiers =
            Builder::new(job, &layout)?.on_disk(&pieces_by_cell(&staged), Piece::release)?;
        job.discard(staged);
        tiers.finish()?
    };
    Ok(Store {
        layout,
        segments,
        skipped,
        is_sorted,
        notes,
    })
}

/// Some rows of a store that is not sorted, in their cells.
pub fn sort(job: &Job, store: &Store, pieces: &[Piece]) -> Result<Store> {
    let layout = layout_with_cells(job, store)?;
    let segments = Builder::new(job, &layout)?.rewrite(pieces)?;
    Ok(Store {
        layout,
        segments,
        skipped: store.skipped,
        is_sorted: true,
        notes: None,
    })
}

/// A store that has no cells yet gets them now. All its sorted copies share them.
pub fn layout_with_cells(job: &Job, store: &Store) -> Result<Arc<Layout>> {
    let Some(notes) = &store.notes else {
        return Ok(Arc::clone(&store.layout));
    };
    notes.signs.lock().take();
    if let Some(layout) = notes.with_cells.get() {
        return Ok(Arc::clone(layout));
    }
    job.begin(Phase::Centres, 0);
    let layout = store
        .layout
        .with_centres(train_centres(job, store, notes.cells)?);
    Ok(Arc::clone(notes.with_cells.get_or_init(|| layout)))
}

/// Trains centres on a sample of a store's rows.
pub fn train_centres(job: &Job, store: &Store, cells: CellCount) -> Result<Points> {
    let space = store.layout.space;
    let mut pieces = store.pieces();
    pieces.retain(|piece| piece.extent.cell != NO_CELL);
    let rows = pieces.iter().map(Piece::len).sum();
    let mut sample = Sample::new(job, SampleSize::new(job, cells, Some(rows)));
    let limit = sample.limit_after(&Matrix::new(
        store.element(),
        space.dimensions,
        Buffer::default(),
    ));
    let is_sampled = |chunk: &Chunk| {
        Ok(chunk
            .rowids
            .iter()
            .map(|&rowid| job.hash(rowid as u64) <= limit)
            .collect())
    };
    let pieces = keep_rows(
        job,
        store,
        &pieces,
        &Selection::of_rows(false, Vec::new()),
        &is_sampled,
    )?;
    map_runs::<()>(
        job,
        store,
        &pieces,
        &Selection::of_rows(true, Vec::new()),
        &|_, chunk| {
            sample.add(&chunk.rowids, &chunk.vectors);
            Ok(Vec::new())
        },
    )?;
    let (rows, cells) = sample.rows();
    train(job, &space, &rows, cells)
}

/// Gives the cell of each row of a chunk that has all attributes.
pub type Assign<'a> = Box<dyn Fn(&Chunk) -> Result<Vec<u32>> + Sync + 'a>;

/// Some rows of a store in so many other `cells`, which have no centres.
pub fn divide(
    job: &Job,
    store: &Store,
    pieces: &[Piece],
    cells: usize,
    assign: Assign,
) -> Result<Store> {
    let layout = store
        .layout
        .with_centres(Points::zeros(store.layout.space.dimensions, 0));
    let segments = Builder {
        job,
        layout: &layout,
        cells,
        assign,
    }
    .rewrite(pieces)?;
    Ok(Store {
        layout,
        segments,
        skipped: 0,
        is_sorted: true,
        notes: None,
    })
}

/// The space and the centres that suit a sample.
pub fn fit(
    job: &Job,
    metric: Metric,
    length: usize,
    mut sample: Option<Sample>,
) -> Result<(Space, Points)> {
    let (rows, cells) = sample.as_mut().map(Sample::rows).unwrap_or_default();
    let space = Space::fitted(metric, length, Kernel::for_job(job), rows.iter().copied());
    Ok((space, train(job, &space, &rows, cells)?))
}

struct Builder<'a> {
    job: &'a Job,
    layout: &'a Layout,
    cells: usize,
    assign: Assign<'a>,
}

/// A chunk and the cell of each of its rows. Rows with no distance have none.
type Assigned = (Chunk, Vec<u32>);

impl<'a> Builder<'a> {
    fn new(job: &'a Job, layout: &'a Layout) -> Result<Self> {
        let router = Router::new(job, &layout.space, &layout.centres)?;
        let assign = move |chunk: &Chunk| Ok(router.assign(&layout.space, chunk.vectors.rows()));
        Ok(Self {
            job,
            layout,
            cells: layout.centres.len(),
            assign: Box::new(assign),
        })
    }

    fn assign(&self, chunk: Chunk) -> Result<Assigned> {
        let cells = (self.assign)(&chunk)?;
        self.job.stats.done.add(chunk.len() as u64);
        Ok((chunk, cells))
    }

    fn rewrite(&self, pieces: &[Piece]) -> Result<Vec<Segment>> {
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

    fn in_memory(&self, chunks: Vec<(u32, Chunk)>) -> Result<Segment> {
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
    fn on_disk<'p>(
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

    fn write_segment(&self, file: PagedFile, assigned: Vec<Assigned>) -> Result<Segment> {
        let job = self.job;
        let writer = FileWriter::new(file)?;
        let (usable, unusable): (Vec<Assigned>, Vec<Assigned>) = assigned
            .into_iter()
            .partition(|(_, cells)| !cells.is_empty());
        let (chunks, cells): (Vec<Chunk>, Vec<Vec<u32>>) = usable.into_iter().unzip();
        let keyed = cells.iter().zip(0..).flat_map(|(cells, chunk)| {
            cells
                .iter()
                .zip(0..)
                .map(move |(&cell, row)| (cell as usize, (chunk, row)))
        });
        let members: Groups<Place> = Groups::new(self.cells, keyed);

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
