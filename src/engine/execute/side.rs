//! One side of a join: the rows of a store that pass a filter, divided into buckets.

use std::ops::Range;
use std::sync::Arc;

use arrow::buffer::BooleanBuffer;

use super::kept::Kept;
use super::workers::Workers;
use crate::engine::job::{Held, Job, MemoryPlan, Result, cut_by_weight};
use crate::engine::orchestrate::{Cell, Cells};
use crate::engine::store::{
    Chunk, Fetched, NO_CELL, Notes, Piece, RowFilter, Selection, Store, StoreAddress, apply_filter,
    keep_rows, layout_with_cells, sort,
};
use crate::engine::vector::{Codes, Element};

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
    /// Only a side that another process has handed out has this, and no side that is made from it.
    pub(super) kept: Option<&'a Kept>,
    /// The type that values are loaded as.
    pub element: Element,
    pub(super) selection: Selection,
    /// The attributes in which matching rows must be equal. They are among those that are loaded.
    pub(super) keys: Vec<usize>,
    pub(super) cells: Vec<Cell>,
    pub(super) buckets: Vec<BucketPlan>,
    /// In order of cell.
    pub(super) pieces: Vec<Piece<'a>>,
    /// The memory of the store's lists, which all sides that are made from this one share.
    held: Arc<Held>,
}

/// A store that has been made for the rows of a side. Its lists are counted from the start, since caches may have taken
/// all free memory by the time that a side of it is wanted.
pub struct NewStore {
    /// Unless it is sorted it has only cells, and the rows stay in the side's own store.
    pub store: Store,
    held: Arc<Held>,
}

impl NewStore {
    fn of(job: &Job, store: Store) -> Result<Self> {
        let held = hold_lists(job, &store)?;
        Ok(Self { store, held })
    }
}

fn hold_lists(job: &Job, store: &Store) -> Result<Arc<Held>> {
    let what = "the centres and extent list of this many buckets";
    job.memory.try_hold(store.footprint(), what).map(Arc::new)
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
        Self::listed(
            job,
            store,
            hold_lists(job, store)?,
            columns,
            element,
            choose,
        )
    }

    /// The same, if the memory of the store's lists is `held` already.
    fn listed(
        job: &Job,
        store: &'a Store,
        held: Arc<Held>,
        columns: Vec<usize>,
        element: Element,
        choose: impl FnOnce(Vec<Piece<'a>>) -> Result<Vec<Piece<'a>>>,
    ) -> Result<Self> {
        job.memory
            .fit_vectors(store.layout.space.dimensions, element.bytes())?;
        let mut whole = store.pieces();
        whole.retain(|piece| piece.extent.cell != NO_CELL);
        let whole = choose(whole)?;

        let empty = Self {
            store,
            remote: None,
            kept: None,
            element,
            selection: Selection::of_rows(true, columns),
            keys: Vec::new(),
            cells: Vec::new(),
            buckets: Vec::new(),
            pieces: Vec::new(),
            held,
        };
        Ok(empty.in_buckets(job, &whole))
    }

    pub fn with_remote(self, remote: Option<&'a Remote<'a>>) -> Self {
        Self { remote, ..self }
    }

    pub(super) fn keeping(self, kept: Option<&'a Kept>) -> Self {
        Self { kept, ..self }
    }

    /// Lets rows match only if they are equal in these attributes.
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

    /// The same rows, of which only the rowids and the vectors are loaded.
    pub(super) fn without_attributes(&self, job: &Job) -> Self {
        Self {
            selection: Selection::of_rows(true, Vec::new()),
            ..self.unscoped(job)
        }
    }

    /// The same side with other rows of its store, which are in order of cell.
    pub(super) fn with_pieces(&self, job: &Job, whole: &[Piece<'a>]) -> Self {
        let empty = Self {
            selection: self.selection.clone(),
            keys: self.keys.clone(),
            kept: None,
            cells: Vec::new(),
            buckets: Vec::new(),
            pieces: Vec::new(),
            held: Arc::clone(&self.held),
            ..*self
        };
        empty.in_buckets(job, whole)
    }

    /// Gives a side that has no rows yet those of `whole`.
    fn in_buckets(mut self, job: &Job, whole: &[Piece<'a>]) -> Self {
        debug_assert!(whole.is_sorted_by_key(|piece| piece.extent.cell));
        self.cells = summarise_cells(self.store, whole);
        let MemoryPlan {
            bucket: limit,
            bucket_rows,
            ..
        } = job.memory.plan();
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
                .max(piece.len() * (limit / bucket_rows))
        };
        let most_rows = (limit / row_bytes).clamp(1, bucket_rows);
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
    pub fn sort(&self, job: &Job) -> Result<Option<NewStore>> {
        (!self.store.is_sorted)
            .then(|| NewStore::of(job, sort(job, self.store, &self.pieces)?))
            .transpose()
    }

    /// The side's rows in a store that has cells, unless theirs has. If they are all its rows and can be read one by one,
    /// they stay where they are.
    pub fn give_cells(&self, job: &Job) -> Result<Option<NewStore>> {
        if self.store.has_cells() {
            return Ok(None);
        }
        // Signed rows are in their source unless memory is to spare, and the pairs must not depend on that.
        if self.store.was_signed() || self.is_in_source() || self.notes().is_none() {
            return self.sort(job);
        }
        let layout = layout_with_cells(job, self.store)?;
        NewStore::of(job, Store::without_rows(layout)).map(Some)
    }

    /// The same side, in the store that [`Self::sort`] or [`Self::give_cells`] has made.
    pub fn in_store<'b>(&self, job: &Job, new: &'b NewStore) -> Result<Side<'b>>
    where
        'a: 'b,
    {
        let held = Arc::clone(&new.held);
        let columns = self.selection.columns.clone();
        let rows = |sorted: Vec<Piece<'b>>| match new.store.is_sorted {
            true => Ok(sorted),
            false => Ok(self.pieces.clone()),
        };
        let side = Side::listed(job, &new.store, held, columns, self.element, rows)?;
        Ok(side.within(job, self.keys.clone()))
    }

    pub fn rows(&self) -> u64 {
        self.geometry().rows()
    }

    /// Prepares for reads of single rows, each of which would be a request to object storage. If the side is most of
    /// such a store, those go to a copy.
    pub(super) fn expect_single_reads(&self, job: &Job) -> Result<()> {
        if self.is_most_of_store() {
            self.store.download(job)?;
        }
        Ok(())
    }

    /// Whether it loads at least half of its store's bytes.
    fn is_most_of_store(&self) -> bool {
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

    /// What the first read has noted of the store's rows, if the side has all of those.
    pub(super) fn notes(&self) -> Option<&'a Notes> {
        let notes = self.store.notes.as_ref()?;
        let pieces = self.store.pieces();
        let all = pieces.iter().filter(|piece| piece.extent.cell != NO_CELL);
        (all.map(|piece| piece.len() as u64).sum::<u64>() == self.rows()).then_some(notes)
    }

    /// Whether its rows are read from their source, which is quick only for long runs of them.
    pub(super) fn is_in_source(&self) -> bool {
        self.pieces
            .first()
            .is_some_and(|piece| piece.file.is_in_source())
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::execute::testing::{side_of, store_of_line};

    #[test]
    fn buckets_cover_each_cell_and_shrink_as_threads_grow() {
        let largest = |threads| {
            let job = Job::for_test(32 << 20, threads);
            let store = store_of_line(&job, 30_000, false);
            let side = side_of(&job, &store);
            for (cell, number) in side.cells.iter().zip(0..) {
                let rows: usize = side.buckets[side.buckets_of(number)]
                    .iter()
                    .map(|bucket| bucket.rows)
                    .sum();
                assert_eq!(rows as u64, cell.rows);
            }
            assert_eq!(side.rows(), 30_000);
            let bytes = side
                .buckets
                .iter()
                .map(|bucket| bucket.bytes)
                .max()
                .unwrap();
            assert!(bytes <= job.memory.plan().bucket);
            job.memory.plan().bucket
        };
        assert!(largest(16) * 3 < largest(2));
    }
}
