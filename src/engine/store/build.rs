//! Bucketing: from a source to a [`Store`], within the memory budget.
//!
//! The source is staged and sampled. Once the centres are trained, the staged rows are taken a
//! memory-full at a time, assigned to cells, and written in order of cell as one segment. Within
//! a cell, the rows of all segments are in rowid order, however the work was divided.
//!
//! A join by sketches needs no such order, so for one the rows may stay as they were staged.

use std::sync::Arc;

use arrow::buffer::Buffer;

use super::filter::{keep_rows, map_runs};
use super::ingest::ingest;
use super::notes::NoteTaker;
use super::segment::pieces_by_cell;
use super::sorter::{Assign, Sorter};
use super::staging::{Forecast, Staging};
use super::{Chunk, Layout, NO_CELL, Piece, RowSource, Selection, Store};
use crate::engine::job::{Job, Phase, Result};
use crate::engine::kernel::Kernel;
use crate::engine::partition::{CellCount, Prober, Sample, SampleSize, train};
use crate::engine::vector::{Matrix, Metric, Points, Signer, Space};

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
    let sample = match how {
        Build::Train(metric, count) if !metric.counts_bits() => {
            let size = SampleSize::new(job, count, None);
            Some(Sample::new(
                job,
                match sorting {
                    Sorting::NarrowElseLater => size.only_for_narrow_rows(),
                    _ => size,
                },
            ))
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
        vec![Sorter::new(job, &layout)?.in_memory(chunks)?]
    } else {
        let staged = staged.into_segments();
        let tiers = Sorter::new(job, &layout)?.on_disk(&pieces_by_cell(&staged), Piece::release)?;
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
    let segments = Sorter::new(job, &layout)?.rewrite(pieces)?;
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
    let segments = Sorter::by(job, &layout, cells, assign).rewrite(pieces)?;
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
