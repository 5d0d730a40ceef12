//! A source that is about to be read.

use std::sync::Arc;

use arrow::array::RecordBatch;

use super::{Reread, Source};
use crate::engine::job::{Job, Result};
use crate::engine::store::{
    Build, Rereading, RowFilter, RowSource, Sorting, Store, build, column_types,
};
use crate::engine::vector::Metric;

/// Batches of consecutive rows, each with the position of its first row. They are read side by side.
pub type Partitions<'a> = Vec<(
    usize,
    Box<dyn Iterator<Item = Result<RecordBatch>> + Send + 'a>,
)>;

/// A source, ready to be read.
pub struct Input<'a> {
    pub source: &'a Source,
    /// A store has none.
    pub partitions: Partitions<'a>,
    /// The number of rows of the partitions, if known.
    pub rows: Option<usize>,
    /// The same rows, if they are cheap to read again. It has all columns that will be asked for, attributes or not.
    pub again: Option<Arc<dyn Reread>>,
}

/// How batches become a store.
pub(super) struct Intake<'a> {
    pub how: Build<'a>,
    pub sorting: Sorting,
    /// Rows are numbered from this.
    pub first_rowid: u64,
    /// It takes the place of the source's own.
    pub filter: Option<RowFilter>,
    /// If there is one, rows that do not fit in memory are not copied to a file first.
    pub rereading: Option<Rereading>,
}

impl<'a> Intake<'a> {
    /// All rows, in their cells.
    pub fn sorted(how: Build<'a>) -> Self {
        Self {
            how,
            sorting: Sorting::All,
            first_rowid: 0,
            filter: None,
            rereading: None,
        }
    }
}

impl Input<'_> {
    pub(super) fn expected_rows(&self) -> Option<usize> {
        self.source
            .store()
            .map(|store| store.manifest.rows() as usize)
            .or(self.rows)
    }

    /// Opens the store, or reads and buckets the batches.
    pub(super) fn bucket(self, job: &Job, metric: Metric, intake: Intake) -> Result<Store> {
        let Self {
            source,
            partitions,
            rows,
            ..
        } = self;
        let Intake {
            how,
            sorting,
            first_rowid,
            filter,
            rereading,
        } = intake;
        if let Some(store) = source.store() {
            return store.load(job);
        }
        let mut reader = source.reader(job, metric, first_rowid);
        match how {
            Build::Reuse(layout, whose) => reader = reader.expecting(layout.space.length, whose),
            Build::Signs(signing) => reader = reader.starting_with(signing.space.length),
            Build::Train(..) => {}
        }
        if rereading.is_some() {
            reader = reader.keeping_types();
        }
        let partitions = partitions.into_iter().map(|(start, batches)| {
            let mut next = first_rowid as i64 + start as i64;
            let reader = reader.clone();
            Box::new(batches.map(move |batch| {
                let batch = batch?;
                let first = next;
                next += batch.num_rows() as i64;
                source.row_batch(&reader, &batch, (first..next).collect())
            })) as _
        });
        let attributes =
            Vec::from_iter((0..source.attribute_count()).map(|at| source.column_of(at).0));
        let rows = RowSource {
            partitions: partitions.collect(),
            types: column_types(&source.schema, &attributes, source.vector.0),
            filter: filter.or_else(|| {
                source
                    .prefilter
                    .as_ref()
                    .map(|filter| source.row_filter(filter))
            }),
            keep_all: source.keep_all,
            expected_rows: rows,
            rereading,
            reader,
        };
        build(job, rows, how, sorting)
    }
}
