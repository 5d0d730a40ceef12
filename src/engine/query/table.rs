//! A source whose rows lie in cells, so that they can be joined and read again.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::SchemaRef;

use super::again::scan_again;
use super::input::Intake;
use super::peek::Peek;
use super::{Filter, Input, Query, Reread, SideColumn, Source, SourceColumn};
use crate::engine::execute::Workers;
use crate::engine::execute::{FEW_ROWS, Remote, Side, may_link, may_sketch};
use crate::engine::job::{Error, Job, Mutex, Phase, Result, Route};
use crate::engine::orchestrate::Recall;
use crate::engine::partition::CellCount;
use crate::engine::store::{
    Build, Chunk, Delivery, RowKind, RowOrder, Sorting, Store, StoreAddress, StoredColumn,
    emit_restored, scan,
};
use crate::engine::vector::{Element, Metric};

/// The rows of each batch of a scan that reads no stored column.
const ROWIDS_AT_A_TIME: usize = 8192;

/// A source whose size is not known is taken to have this many rows.
const UNKNOWN_ROWS: usize = 1 << 20;

/// Makes a batch of an answer from a batch of a scan.
type Finish<'a> = &'a (dyn Fn(RecordBatch) -> Result<RecordBatch> + Sync);

/// Takes the batches of an answer, from any thread. It may block, which holds the work back.
#[derive(Clone, Copy)]
pub struct Sink<'a> {
    /// One field for each column that was asked for.
    pub schema: &'a SchemaRef,
    pub emit: &'a (dyn Fn(RecordBatch) -> Result<()> + Sync),
}

/// What to read of a table.
#[derive(Clone, Copy)]
pub struct Scan<'a> {
    pub columns: &'a [SideColumn],
    pub rows: RowKind,
    pub order: RowOrder,
    pub filter: Option<&'a Filter>,
    /// The first rowid and the one after the last, unless all are wanted. It does not go with a filter.
    pub rowids: Option<[usize; 2]>,
}

impl<'a> Scan<'a> {
    /// Of all rows.
    pub fn of(columns: &'a [SideColumn], order: RowOrder) -> Self {
        Self {
            columns,
            rows: RowKind::All,
            order,
            filter: None,
            rowids: None,
        }
    }
}

pub struct Table<'a> {
    pub(super) source: &'a Source,
    pub(super) store: Store,
    remote: Option<Remote<'a>>,
    pub(super) again: Option<Arc<dyn Reread>>,
}

impl<'a> Table<'a> {
    pub fn open(job: &Job, input: Input<'a>, metric: Metric) -> Result<Self> {
        Self::bucket(
            job,
            input,
            metric,
            Build::Train(metric, CellCount::Automatic),
            Sorting::All,
        )
    }

    /// Opens the one or two inputs of a join. The second takes the cells of a store or of the larger, so
    /// that their borders coincide.
    pub fn open_all(job: &Job, mut inputs: Vec<Input<'a>>, query: Query) -> Result<Vec<Self>> {
        let Query { metric, recall, .. } = query;
        let weight = |input: &Input| {
            (
                input.source.store().is_some(),
                input.expected_rows().unwrap_or(usize::MAX),
            )
        };
        if inputs.len() == 1 && may_sketch(job, metric, recall) && !metric.counts_bits() {
            return Ok(vec![Self::open_single(job, inputs.remove(0), query)?]);
        }
        if recall == Recall::EXACT {
            job.stats.expect_route(Route::Comparisons);
        }
        let right_first = inputs.last().map(weight) > inputs.first().map(weight);
        let sorting = if may_sketch(job, metric, recall) {
            Sorting::Narrow
        } else {
            Sorting::All
        };
        Self::open_in_turn(
            job,
            inputs,
            metric,
            CellCount::Automatic,
            right_first,
            sorting,
        )
    }

    /// Opens the only input of a join that may go by leaves or by sketches. Leaves need no cells, so those are made now
    /// only where they are sure to be needed.
    fn open_single(job: &Job, input: Input<'a>, query: Query) -> Result<Self> {
        let metric = query.metric;
        let later = Sorting::Later(CellCount::Automatic);
        let training = |cells, sorting| Intake {
            sorting,
            ..Intake::sorted(Build::Train(metric, cells))
        };
        // Each large group gets cells of its own.
        if !input.source.within.is_empty() {
            return Self::take_in(job, input, metric, training(CellCount::Exactly(1), later));
        }
        let Some(peek) = Peek::at(job, &input, metric) else {
            let intake = training(CellCount::Automatic, Sorting::NarrowElseLater);
            return Self::take_in(job, input, metric, intake);
        };
        let Some(signing) = peek.signing(job, query) else {
            let intake = training(CellCount::Automatic, Sorting::Narrow);
            return Self::take_in(job, input, metric, intake);
        };
        job.stats.expect_route(Route::Leaves);
        let intake = Intake {
            sorting: later,
            rereading: Some(peek.rereading()),
            ..Intake::sorted(Build::Signs(&signing))
        };
        Self::take_in(job, input, metric, intake)
    }

    /// As [`Self::open_all`] for a nearest join, whose cells are made for the side that is searched.
    /// A filter leaves at most `left_rows`, if that is known.
    pub fn open_for_nearest(
        job: &Job,
        inputs: Vec<Input<'a>>,
        query: Query,
        left_rows: Option<usize>,
    ) -> Result<Vec<Self>> {
        let Query { metric, recall, .. } = query;
        let right_first = matches!(&inputs[..], [left, right] if left.source.store().is_none() || right.source.store().is_some());
        let is_few = inputs[0]
            .rows
            .filter(|_| inputs.len() == 2)
            .into_iter()
            .chain(left_rows)
            .any(|rows| rows as u64 <= FEW_ROWS);
        let are_new = inputs.iter().all(|input| input.source.store().is_none());
        let rows = match &inputs[..] {
            [only] => Some([only.rows.unwrap_or(UNKNOWN_ROWS); 2]),
            _ => inputs[0].rows.zip(inputs[1].rows).map(<[usize; 2]>::from),
        };
        let is_for_leaves = rows.is_some_and(|rows| may_link(job, metric, recall, rows));
        job.stats.expect_route(match is_for_leaves {
            true => Route::Links,
            false => Route::Comparisons,
        });
        let (cells, sorting) = if are_new && is_few {
            (CellCount::Exactly(1), Sorting::None)
        } else if are_new && is_for_leaves && inputs[0].source.within.is_empty() {
            (CellCount::Exactly(1), Sorting::Later(CellCount::Fine))
        } else {
            (CellCount::Fine, Sorting::All)
        };
        Self::open_in_turn(job, inputs, metric, cells, right_first, sorting)
    }

    fn open_in_turn(
        job: &Job,
        mut inputs: Vec<Input<'a>>,
        metric: Metric,
        cells: CellCount,
        right_first: bool,
        sorting: Sorting,
    ) -> Result<Vec<Self>> {
        // Each large group gets cells of its own, and bits need none.
        let sorting = if inputs[0].source.within.is_empty() && !metric.counts_bits() {
            sorting
        } else {
            Sorting::None
        };
        let train = Build::Train(metric, cells);
        let first = Self::bucket(
            job,
            inputs.remove(usize::from(right_first)),
            metric,
            train,
            sorting,
        )?;
        let Some(second) = inputs.pop() else {
            return Ok(vec![first]);
        };
        let layout = &first.store.layout;
        let whose = format!("the rows of '{}'", first.source.name);
        let how = if layout.space.dimensions == 0 {
            train
        } else {
            Build::Reuse(layout, &whose)
        };
        let second = Self::bucket(job, second, metric, how, sorting)?;
        let ours = second.store.layout.space.length;
        let theirs = layout.space.length;
        if ours != theirs && ours.min(theirs) > 0 {
            let name = &second.source.name;
            let units = metric.units();
            return Err(Error::Input(format!(
                "the vectors of '{name}' have {ours} {units}, but {whose} have {theirs}. The two sources differ, so they cannot be compared"
            )));
        }
        Ok(if right_first {
            vec![second, first]
        } else {
            vec![first, second]
        })
    }

    fn bucket(
        job: &Job,
        input: Input<'a>,
        metric: Metric,
        how: Build,
        sorting: Sorting,
    ) -> Result<Self> {
        // A sort and the leaves read the rows in order. Sketches read single rows, for which a copy is much quicker.
        let peek = matches!(sorting, Sorting::All | Sorting::Later(_))
            .then(|| Peek::at(job, &input, metric))
            .flatten();
        let intake = Intake {
            sorting,
            rereading: peek.map(|peek| peek.rereading()),
            ..Intake::sorted(how)
        };
        Self::take_in(job, input, metric, intake)
    }

    fn take_in(job: &Job, input: Input<'a>, metric: Metric, intake: Intake) -> Result<Self> {
        Ok(Self {
            source: input.source,
            again: input
                .again
                .clone()
                .filter(|_| input.source.prefilter.is_none()),
            store: input.bucket(job, metric, intake)?,
            remote: None,
        })
    }

    /// Leaves all work on the vectors of a store to `workers`, but for that of a [scan](Self::scan).
    pub fn hand_to(&mut self, workers: &'a dyn Workers) -> Result<()> {
        let address = self.source.store().map(StoreAddress::of).transpose()?;
        self.remote = address.map(|address| Remote { workers, address });
        Ok(())
    }

    pub fn is_handed_over(&self) -> bool {
        self.remote.is_some()
    }

    /// The rows that pass `filter` as a side of a join, which loads these `attributes`. Its keys are those for a
    /// join that `has_two` sources.
    pub(super) fn side(
        &self,
        job: &Job,
        attributes: Vec<usize>,
        filter: Option<&Filter>,
        element: Element,
        has_two: bool,
    ) -> Result<Side<'_>> {
        let filter = filter.or(self.source.store().and(self.source.prefilter.as_ref()));
        let filter = filter.map(|filter| self.source.row_filter(filter));
        Ok(
            Side::new(job, &self.store, attributes, filter.as_ref(), element)?
                .with_remote(self.remote.as_ref())
                .within(job, self.source.keys(has_two)),
        )
    }

    /// The rows that were kept.
    pub fn rows(&self) -> u64 {
        self.store.rows()
    }

    /// The rows that have no distance, kept or not.
    pub fn skipped_rows(&self) -> u64 {
        self.store.skipped
    }

    /// No vector is longer. It is known only of a table that was opened for the inner product.
    pub fn longest_vector(&self) -> f64 {
        self.store
            .pieces()
            .iter()
            .fold(0.0, |longest, piece| piece.extent.length.max(longest))
    }

    /// Reads a table that has kept all its rows. The sink of an ordered scan is called on this thread.
    pub fn scan(&self, job: &Job, wanted: Scan, sink: Sink) -> Result<()> {
        self.deliver(job, wanted, 1, &Ok, sink)
    }

    /// The same on all threads, where each batch goes through `finish` first. The sink's schema is what `finish` gets.
    pub fn scan_through(&self, job: &Job, wanted: Scan, finish: Finish, sink: Sink) -> Result<()> {
        self.deliver(job, wanted, job.threads(), finish, sink)
    }

    fn deliver(
        &self,
        job: &Job,
        wanted: Scan,
        threads: usize,
        finish: Finish,
        sink: Sink,
    ) -> Result<()> {
        let Scan {
            columns,
            rows,
            order,
            filter,
            rowids,
        } = wanted;
        assert!(filter.is_none() || rowids.is_none());
        let [start, end] = rowids.unwrap_or([0, self.rows() as usize]);
        let is_whole = rows == RowKind::All && filter.is_none();
        let mut read = Vec::from_iter(columns.iter().filter_map(|column| column.in_source()));
        read.sort_unstable();
        read.dedup();
        let convert = |chunk: Chunk| {
            let column = |column: &SideColumn| match column.in_source() {
                Some(column) => {
                    Arc::clone(&chunk.columns[read.partition_point(|other| *other < column)])
                }
                None => Arc::new(Int64Array::new(chunk.rowids.clone(), None)),
            };
            let columns: Vec<ArrayRef> = columns.iter().map(column).collect();
            let batches = Mutex::new(Vec::new());
            let keep = |batch| finish(batch).map(|batch| batches.lock().push(batch));
            emit_restored(sink.schema, &columns, chunk.len(), &keep)?;
            Ok(batches.into_inner())
        };
        let delivery = Delivery {
            convert: &convert,
            emit: sink.emit,
            threads,
        };
        if is_whole && read.is_empty() {
            job.begin(Phase::Output, self.rows());
            return delivery.in_order(job, (end - start).div_ceil(ROWIDS_AT_A_TIME), &|at| {
                let rowids = (start + at * ROWIDS_AT_A_TIME..end).take(ROWIDS_AT_A_TIME);
                Ok(Chunk::of_rowids(rowids.map(|rowid| rowid as i64).collect()))
            });
        }
        if let Some(again) = self.again.as_deref().filter(|_| is_whole) {
            job.begin(Phase::Output, self.rows());
            let rows = rowids.map_or(0..again.rows(), |[start, end]| start..end);
            return scan_again(job, again, &read, rows, delivery);
        }
        let stored = |&column: &SourceColumn| {
            self.source
                .attribute(column)
                .map_or(StoredColumn::Vector, StoredColumn::Attribute)
        };
        let read = Vec::from_iter(read.iter().map(stored));
        let in_range = move |rowid: i64| (start..end).contains(&(rowid as usize));
        let of_range = rowids.map(|_| Filter::of_rowids(in_range));
        let filter = filter.or(of_range.as_ref());
        let filter = filter.map(|filter| self.source.row_filter(filter));
        let span = rowids.map_or(self.store.rows(), |_| (end - start) as u64);
        scan(
            job,
            &self.store,
            &read,
            rows,
            (order == RowOrder::ByRowid).then_some(span),
            filter.as_ref(),
            delivery,
        )
    }
}
