//! One side of a join: the rows of a store that pass a filter, divided into buckets.

use std::ops::Range;
use std::sync::Arc;

use arrow::buffer::BooleanBuffer;

use crate::engine::job::{Held, Job, Result, Workers, cut_by_weight};
use crate::engine::orchestrate::{Cell, Cells};
use crate::engine::store::{
    Chunk, Fetched, NO_CELL, Piece, RowFilter, Selection, Store, StoreAddress, apply_filter,
    keep_rows, read_ahead, read_bytes, sort,
};
use crate::engine::vector::{Codes, Element};

/// Caps the scratch space of a pair of buckets.
const MOST_ROWS: usize = 4096;

/// The rows of one cell, or as many of them as make a small share of the cache.
#[derive(Clone)]
pub struct BucketPlan {
    pub cell: u32,
    pub rows: usize,
    /// Its size in memory.
    pub bytes: usize,
    pieces: Range<usize>,
}

/// The processes that do all work on a store's vectors, and how they find it.
#[derive(Clone)]
pub struct Remote<'a> {
    pub workers: &'a dyn Workers,
    pub address: StoreAddress,
}

pub struct Side<'a> {
    pub store: &'a Store,
    pub(super) remote: Option<&'a Remote<'a>>,
    /// The type that values are loaded as.
    pub element: Element,
    pub(super) selection: Selection,
    /// The attributes in which matching rows must be equal. They are among those that are loaded.
    pub(super) keys: Vec<usize>,
    pub(super) cells: Vec<Cell>,
    pub(super) buckets: Vec<BucketPlan>,
    /// In order of cell.
    pub(super) pieces: Vec<Piece<'a>>,
    /// For the store, so sides of one store share it.
    held: Arc<Held>,
}

impl<'a> Side<'a> {
    /// `columns` are the attributes to load, and `element` holds the values of both sides.
    pub fn new(
        job: &Job,
        store: &'a Store,
        columns: Vec<usize>,
        filter: Option<&RowFilter>,
        element: Element,
    ) -> Result<Self> {
        Self::choosing(job, store, columns, element, |whole| match filter {
            Some(filter) => apply_filter(job, store, &whole, filter),
            None => Ok(whole),
        })
    }

    /// `choose` gets the store's extents in order of cell, and gives the rows that take part.
    pub(super) fn choosing(
        job: &Job,
        store: &'a Store,
        columns: Vec<usize>,
        element: Element,
        choose: impl FnOnce(Vec<Piece<'a>>) -> Result<Vec<Piece<'a>>>,
    ) -> Result<Self> {
        let held = Arc::new(job.memory.try_hold(
            store.footprint(),
            "the centres and extent list of this many buckets",
        )?);
        let dimensions = store.layout.space.dimensions;
        job.memory.require(
            64 * dimensions * element.bytes().max(4),
            "vectors of this length",
        )?;
        let mut whole = store.pieces();
        whole.retain(|piece| piece.extent.cell != NO_CELL);
        let whole = choose(whole)?;

        let selection = Selection::of_rows(true, columns);
        let (keys, cells, buckets, pieces) = Default::default();
        Ok(Self {
            store,
            remote: None,
            element,
            selection,
            keys,
            cells,
            buckets,
            pieces,
            held,
        }
        .with_pieces(job, &whole))
    }

    pub fn with_remote(self, remote: Option<&'a Remote<'a>>) -> Self {
        Self { remote, ..self }
    }

    /// Has rows match only if they are equal in these attributes.
    pub fn within(self, job: &Job, keys: Vec<usize>) -> Self {
        if keys.is_empty() {
            return self;
        }
        let mut side = Self { keys, ..self };
        for key in &side.keys {
            side.selection
                .columns
                .extend((!side.selection.columns.contains(key)).then_some(*key));
        }
        side.with_pieces(job, &side.pieces)
    }

    /// The same rows, whatever their keys.
    pub(super) fn unscoped(&self, job: &Job) -> Self {
        Self {
            keys: Vec::new(),
            ..self.with_pieces(job, &self.pieces)
        }
    }

    /// With other rows of its store, in order of cell.
    pub(super) fn with_pieces(&self, job: &Job, whole: &[Piece<'a>]) -> Self {
        let Self {
            store,
            remote,
            element,
            ..
        } = *self;
        let selection = self.selection.clone();
        let keys = self.keys.clone();
        let held = Arc::clone(&self.held);
        let cells = summarise_cells(store, whole);
        Self {
            store,
            remote,
            element,
            selection,
            keys,
            cells,
            buckets: Vec::new(),
            pieces: Vec::new(),
            held,
        }
        .in_buckets(job, whole)
    }

    fn in_buckets(mut self, job: &Job, whole: &[Piece<'a>]) -> Self {
        let limit = job.memory.budget() / 32;
        let dimensions = self.store.layout.space.dimensions;
        // A row has a code, a rowid, a norm and its values.
        let row_bytes = Codes::bytes_per_row(dimensions) + 16 + dimensions * self.element.bytes();
        let attributes = Selection {
            columns: self.selection.columns.clone(),
            ..Selection::default()
        };
        let bytes = |piece: &Piece| piece.len() * row_bytes + piece.bytes(&attributes);
        // A piece of which few rows are wanted weighs what must be read for them.
        let weight = |piece: &Piece| {
            bytes(piece)
                .max(piece.bytes(&self.selection))
                .max(piece.len() * (limit / MOST_ROWS))
        };
        let most_rows = (limit / row_bytes).clamp(1, MOST_ROWS);
        for of_cell in whole.chunk_by(|a, b| a.extent.cell == b.extent.cell) {
            let cell = of_cell[0].extent.cell;
            let first = self.pieces.len();
            self.pieces
                .extend(of_cell.iter().flat_map(|piece| piece.cut(most_rows)));
            for run in cut_by_weight(self.pieces[first..].iter().map(weight), limit) {
                let run = first + run.start..first + run.end;
                let members = &self.pieces[run.clone()];
                self.buckets.push(BucketPlan {
                    cell,
                    rows: members.iter().map(Piece::len).sum(),
                    bytes: members.iter().map(bytes).sum(),
                    pieces: run,
                });
            }
        }
        self
    }

    /// Only the rows that `marks` selects in each bucket.
    pub(super) fn only(&self, job: &Job, marks: impl Iterator<Item = BooleanBuffer>) -> Self {
        let kept = marks
            .enumerate()
            .flat_map(|(bucket, marks)| Piece::filter_all(self.pieces(bucket), &marks));
        self.with_pieces(job, &kept.collect::<Vec<_>>())
    }

    /// Only the rows whose rowids pass `test`.
    pub(super) fn with_rowids(
        &self,
        job: &Job,
        test: impl Fn(usize) -> bool + Sync,
    ) -> Result<Self> {
        let test = |chunk: &Chunk| {
            Ok(chunk
                .rowids
                .iter()
                .map(|&rowid| test(rowid as usize))
                .collect())
        };
        let kept = keep_rows(
            job,
            self.store,
            &self.pieces,
            &Selection::of_rows(false, Vec::new()),
            &test,
        )?;
        Ok(self.with_pieces(job, &kept))
    }

    /// The side's rows in their cells, unless they are so already.
    pub fn sort(&self, job: &Job) -> Result<Option<Store>> {
        (!self.store.is_sorted)
            .then(|| sort(job, self.store, &self.pieces))
            .transpose()
    }

    /// The same side, in the store that [`Self::sort`] has made.
    pub fn in_store<'b>(&self, job: &Job, store: &'b Store) -> Result<Side<'b>> {
        Ok(Side::new(
            job,
            store,
            self.selection.columns.clone(),
            None,
            self.element,
        )?
        .within(job, self.keys.clone()))
    }

    pub fn rows(&self) -> u64 {
        self.geometry().rows()
    }

    /// Whether it loads at least half of its store's bytes.
    pub(super) fn is_most_of_store(&self) -> bool {
        let extents = self
            .store
            .segments
            .iter()
            .flat_map(|segment| &segment.extents);
        2 * self
            .pieces
            .iter()
            .map(|piece| piece.bytes(&self.selection))
            .sum::<usize>()
            >= extents.map(|extent| extent.bytes()).sum()
    }

    pub(super) fn has_sketches(&self) -> bool {
        self.pieces
            .iter()
            .all(|piece| piece.extent.sketch_bytes > 0)
    }

    pub(super) fn geometry(&self) -> Cells<'_> {
        Cells {
            centres: &self.store.layout.centres,
            cells: &self.cells,
        }
    }

    pub(super) fn pieces(&self, bucket: usize) -> &[Piece<'a>] {
        &self.pieces[self.buckets[bucket].pieces.clone()]
    }

    /// The rows of a bucket that has been fetched.
    pub(super) fn chunk(
        &self,
        bucket: usize,
        selection: &Selection,
        fetched: &mut Fetched,
    ) -> Result<Chunk> {
        fetched.chunk(
            self.pieces(bucket),
            selection,
            &self.store.layout.types,
            self.element,
        )
    }

    pub(super) fn buckets_of(&self, cell: u32) -> Range<usize> {
        self.buckets.partition_point(|bucket| bucket.cell < cell)
            ..self.buckets.partition_point(|bucket| bucket.cell <= cell)
    }

    /// The memory that a row of this piece takes when it is loaded without a code.
    pub(super) fn loaded_row_bytes(&self, piece: &Piece) -> usize {
        let attributes = piece.bytes(&Selection {
            columns: self.selection.columns.clone(),
            ..Selection::default()
        });
        // Attributes are copied once more, to make one array of each.
        self.store.layout.space.dimensions * self.element.bytes()
            + 32
            + 2 * attributes / piece.extent.rows as usize
    }

    /// The bytes that loading a bucket reads.
    pub(super) fn stored_bytes(&self, bucket: usize) -> usize {
        self.pieces(bucket)
            .iter()
            .map(|piece| piece.bytes(&self.selection))
            .sum()
    }

    /// Reads `buckets` ahead of `work`, which gets a few at a time with their numbers.
    pub(super) fn read_buckets<T>(
        &self,
        job: &Job,
        buckets: &[usize],
        selection: &Selection,
        work: impl FnOnce(&mut (dyn Iterator<Item = Result<(&[usize], Fetched)>> + Send)) -> Result<T>,
    ) -> Result<T> {
        let requests = cut_by_weight(
            buckets.iter().map(|&bucket| self.stored_bytes(bucket)),
            read_bytes(job),
        );
        let numbers = |at: usize| &buckets[requests[at].clone()];
        let request = |at| {
            numbers(at)
                .iter()
                .flat_map(|&bucket| self.pieces(bucket))
                .map(|piece| (piece, selection))
                .collect()
        };
        read_ahead(job, requests.len(), request, |fetched| {
            work(&mut fetched.map(|next| next.map(|(at, fetched)| (numbers(at), fetched))))
        })
    }

    /// The row at `position` among those of `cell`.
    pub(super) fn row(&self, cell: u32, mut position: usize) -> Option<Piece<'a>> {
        for piece in Piece::of_cell(&self.pieces, cell) {
            match position.checked_sub(piece.len()) {
                Some(rest) => position = rest,
                None => return Some(piece.slice(position..position + 1)),
            }
        }
        None
    }

    /// For each bucket, the number of its cell's rows that come before it.
    pub(super) fn first_positions(&self) -> Vec<usize> {
        let of_cell = |buckets: &'_ [BucketPlan]| {
            buckets
                .iter()
                .scan(0, |rows, bucket| {
                    Some(std::mem::replace(rows, *rows + bucket.rows))
                })
                .collect::<Vec<_>>()
        };
        self.buckets
            .chunk_by(|a, b| a.cell == b.cell)
            .flat_map(of_cell)
            .collect()
    }
}

/// `pieces` are in order of cell.
fn summarise_cells(store: &Store, pieces: &[Piece]) -> Vec<Cell> {
    let mut cells = vec![Cell::default(); store.layout.centres.len()];
    for of_cell in pieces.chunk_by(|a, b| a.extent.cell == b.extent.cell) {
        cells[of_cell[0].extent.cell as usize] = summarise(of_cell);
    }
    cells
}

/// Runs `work` with one or two sides whose rows are in their cells.
pub(super) fn with_sorted<T>(
    job: &Job,
    left: &Side,
    right: Option<&Side>,
    work: impl FnOnce(&Side, Option<&Side>) -> Result<T>,
) -> Result<T> {
    let is_twin = right.is_some_and(|right| right.pieces == left.pieces);
    let stores = [
        left.sort(job)?,
        right
            .filter(|_| !is_twin)
            .map_or(Ok(None), |right| right.sort(job))?,
    ];
    let sorted_left = stores[0]
        .as_ref()
        .map(|store| left.in_store(job, store))
        .transpose()?;
    let sorted_right = stores[usize::from(!is_twin)]
        .as_ref()
        .zip(right)
        .map(|(store, side)| side.in_store(job, store));
    let sorted_right = sorted_right.transpose()?;
    work(
        sorted_left.as_ref().unwrap_or(left),
        sorted_right.as_ref().or(right),
    )
}

fn summarise(pieces: &[Piece]) -> Cell {
    let extents = || pieces.iter().map(|piece| piece.extent);
    let stored: u64 = extents().map(|extent| u64::from(extent.rows)).sum();
    let spread = extents()
        .map(|extent| u128::from(extent.spread))
        .sum::<u128>()
        / u128::from(stored);
    Cell {
        rows: pieces.iter().map(|piece| piece.len() as u64).sum(),
        radius: extents().fold(0.0, |radius, extent| extent.radius.max(radius)),
        length: extents().fold(0.0, |length, extent| extent.length.max(length)),
        spread: f32::from_bits(spread as u32),
    }
}
