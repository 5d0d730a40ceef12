//! An input of an operator: a store as it is, or a source's plan to be bucketed.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::filter::Condition;
use super::runner::Run;
use crate::job::{self, Error};
use crate::kernel::Kernel;
use crate::sql::source::{SourceTable, ordered_plan, partition_starts, plain_scan};
use crate::sql::stores::StoreTable;
use crate::store::{
    Build, RowFilter, Snapshot, Source, SourceBatch, Store, StoredColumn, attribute_columns, build, column_types,
};
use crate::vector::{Metric, VectorReader};

#[derive(Clone)]
pub struct Input {
    pub name: String,
    /// The source's columns, in the types that they are stored as.
    pub schema: SchemaRef,
    vector: usize,
    metric: Metric,
    /// For each stored attribute that is of use: the source's column, and the attribute's number.
    attributes: Vec<(usize, usize)>,
    origin: Origin,
    extremes_apart: bool,
    /// The rows of the source that come before those of the plan.
    rows_before: usize,
    /// Whether rows that fail the one condition of this input are gone before any side sees it.
    pub is_filtered: bool,
}

#[derive(Clone)]
enum Origin {
    Store(Snapshot),
    Rows {
        /// Gives the vector column, and then the other attributes.
        plan: Arc<dyn ExecutionPlan>,
        filter: Option<RowFilter>,
        keep_all: bool,
    },
}

impl Input {
    /// Plans to have the columns `shown`, of the rows that pass any of `conditions`. A store is
    /// taken as it is if it was bucketed in the right space, and `suits` it.
    pub async fn plan(
        session: &dyn Session,
        source: &SourceTable,
        metric: Metric,
        shown: &[usize],
        conditions: &[Condition],
        suits: &(dyn Fn(&Snapshot) -> bool + Sync),
    ) -> Result<Self> {
        let used: Vec<usize> = shown.iter().copied().chain(conditions.iter().flat_map(Condition::columns)).collect();
        let mut columns = attribute_columns(source.schema(), source.vector);
        columns.retain(|column| used.contains(column));
        if let Some(input) =
            Self::of_store(source, metric, &columns).await?.filter(|input| input.store().is_some_and(suits))
        {
            return Ok(input);
        }
        let mut input = Self::of_rows(session, source, metric, columns).await?;
        let any = Condition::any(conditions).compile(session, source.schema(), |column| input.stored(column))?;
        if let Origin::Rows { filter, .. } = &mut input.origin {
            (*filter, input.is_filtered) = (any, conditions.len() == 1);
        }
        Ok(input)
    }

    fn new(source: &SourceTable, metric: Metric, attributes: Vec<(usize, usize)>, origin: Origin) -> Self {
        Self {
            name: source.name.clone(),
            schema: Arc::clone(source.schema()),
            vector: source.vector,
            metric,
            attributes,
            origin,
            extremes_apart: false,
            rows_before: 0,
            is_filtered: false,
        }
    }

    async fn of_store(source: &SourceTable, metric: Metric, columns: &[usize]) -> Result<Option<Self>> {
        let Some((scan, vector)) = plain_scan(&source.plan, source.vector) else { return Ok(None) };
        let table = source_as_provider(&scan.source).ok();
        let Some(table) = table.as_ref().and_then(|table| table.downcast_ref::<StoreTable>()) else { return Ok(None) };
        let store = table.snapshot().await?;
        // All metrics but cosine share one space.
        let same_space = vector == store.manifest.vector_column
            && (metric == Metric::Cosine) == (store.manifest.metric == Metric::Cosine);
        let stored = store.attributes();
        let attribute =
            |&column: &usize| Some((column, stored.binary_search(&plain_scan(&source.plan, column)?.1).ok()?));
        let attributes = columns.iter().map(attribute).collect::<Option<Vec<_>>>().filter(|_| same_space);
        Ok(attributes.map(|attributes| Self::new(source, metric, attributes, Origin::Store(store))))
    }

    /// Plans to read the source and store `columns`, which are in rising order.
    pub async fn of_rows(
        session: &dyn Session,
        source: &SourceTable,
        metric: Metric,
        columns: Vec<usize>,
    ) -> Result<Self> {
        let read: Vec<usize> =
            std::iter::once(source.vector).chain(columns.iter().copied().filter(|&at| at != source.vector)).collect();
        let origin = Origin::Rows { plan: ordered_plan(session, source, &read).await?, filter: None, keep_all: false };
        Ok(Self::new(source, metric, columns.into_iter().zip(0..).collect(), origin))
    }

    /// Some of the rows that go into `store`, as the plan of an input made by [`Self::of_rows`] gives them.
    #[cfg(feature = "distributed")]
    pub fn of_part(name: &str, store: &Snapshot, plan: Arc<dyn ExecutionPlan>, rows_before: usize) -> Self {
        Self {
            name: name.to_owned(),
            schema: Arc::clone(&store.schema),
            vector: store.manifest.vector_column,
            metric: store.manifest.metric,
            attributes: store.attributes().into_iter().zip(0..).collect(),
            origin: Origin::Rows { plan, filter: None, keep_all: true },
            extremes_apart: false,
            rows_before,
            is_filtered: false,
        }
    }

    /// Keeps the rows that have no distance too, and holds all rows to the types of `schema`.
    pub fn keeping_all_as(mut self, schema: &SchemaRef) -> Self {
        if let Origin::Rows { keep_all, .. } = &mut self.origin {
            (*keep_all, self.schema) = (true, Arc::clone(schema));
        }
        self
    }

    /// Drops the rows that fail a filter as they are read. A store keeps all.
    pub fn dropping_all_but(mut self, passing: Option<RowFilter>) -> Self {
        if let Origin::Rows { filter, .. } = &mut self.origin {
            *filter = passing;
        }
        self
    }

    /// See [`VectorReader::setting_extremes_apart`].
    pub fn setting_extremes_apart(self) -> Self {
        Self { extremes_apart: true, ..self }
    }

    /// The number, among the stored attributes, of a column of the source. The vector column has
    /// none if it can be had back from the stored vectors.
    pub fn stored(&self, column: usize) -> Option<usize> {
        self.attributes.iter().find(|(other, _)| *other == column).map(|(_, stored)| *stored)
    }

    pub fn stored_column(&self, column: usize) -> StoredColumn {
        self.stored(column).map_or(StoredColumn::Vector, StoredColumn::Attribute)
    }

    pub fn store(&self) -> Option<&Snapshot> {
        if let Origin::Store(store) = &self.origin { Some(store) } else { None }
    }

    /// The points of two stores can be compared only if they have one unit.
    pub fn shares_unit_with(&self, other: &Snapshot) -> bool {
        self.store().is_none_or(|store| store.manifest.unit_exponent == other.manifest.unit_exponent)
    }

    pub fn child(&self) -> Option<&Arc<dyn ExecutionPlan>> {
        if let Origin::Rows { plan, .. } = &self.origin { Some(plan) } else { None }
    }

    /// The same input, ready to be read again.
    pub fn reset(&self) -> Result<Self> {
        let mut input = self.clone();
        if let Origin::Rows { plan, .. } = &mut input.origin {
            *plan = reset_plan_states(Arc::clone(plan))?;
        }
        Ok(input)
    }

    pub fn expected_rows(&self) -> Option<usize> {
        match &self.origin {
            Origin::Store(store) => Some(store.manifest.rows() as usize),
            Origin::Rows { plan, .. } => partition_starts(plan)?.pop(),
        }
    }

    /// Opens the store, or reads and buckets the source, numbering its rows from `first_rowid`.
    pub fn bucket(&self, run: &Run, how: Build, first_rowid: u64) -> job::Result<Store> {
        let (plan, filter, keep_all) = match &self.origin {
            Origin::Store(store) => return store.load(&run.job),
            Origin::Rows { plan, filter, keep_all } => (plan, filter.clone(), *keep_all),
        };
        let kernel = Kernel::select(run.job.tuning.kernel.as_deref());
        let mut reader = VectorReader::new(&self.name, self.schema.field(self.vector).name(), self.metric, kernel)
            .counting_from(first_rowid as i64)
            .setting_extremes_apart(self.extremes_apart);
        if let Build::Reuse(layout, whose) = how {
            reader = reader.expecting(layout.space.dimensions, whose);
        }
        let batches = |partitions: Range<usize>, start: usize| {
            let (mut next_rowid, reader) = (first_rowid as i64 + (self.rows_before + start) as i64, reader.clone());
            let number = move |batch: job::Result<RecordBatch>| {
                let (batch, first) = (batch?, next_rowid);
                next_rowid += batch.num_rows() as i64;
                self.source_batch(&reader, &batch, first, first - first_rowid as i64)
            };
            Box::new(partitions.flat_map(|partition| run.read(plan, partition)).map(number)) as _
        };
        // Partitions whose first rowids are known are read side by side, and others one after another.
        let partitions = match partition_starts(plan) {
            Some(starts) => (0..starts.len() - 1).map(|at| batches(at..at + 1, starts[at])).collect(),
            None => vec![batches(0..plan.output_partitioning().partition_count(), 0)],
        };
        let types = column_types(
            &self.schema,
            &self.attributes.iter().map(|(column, _)| *column).collect::<Vec<_>>(),
            self.vector,
        );
        build(
            &run.job,
            &run.temp,
            Source { partitions, reader, types, filter, keep_all, expected_rows: self.expected_rows() },
            how,
        )
    }

    /// `position` is that of the batch's first row in the source.
    fn source_batch(
        &self,
        reader: &VectorReader,
        batch: &RecordBatch,
        first_rowid: i64,
        position: i64,
    ) -> job::Result<SourceBatch> {
        let rowids: arrow::buffer::ScalarBuffer<i64> = (first_rowid..first_rowid + batch.num_rows() as i64).collect();
        let vectors = reader.conform(batch.column(0), &rowids, self.schema.field(self.vector).data_type())?;
        let mut others = batch.columns()[1..].iter();
        let attributes: Vec<ArrayRef> = self
            .attributes
            .iter()
            .filter_map(|&(at, _)| if at == self.vector { Some(&vectors) } else { others.next() })
            .cloned()
            .collect();
        for (at, column) in self.attributes.iter().map(|(at, _)| *at).zip(&attributes).chain([(self.vector, &vectors)])
        {
            let field = self.schema.field(at);
            if let Some(row) =
                column.nulls().filter(|_| !field.is_nullable()).and_then(|nulls| nulls.iter().position(|valid| !valid))
            {
                let row = position + row as i64;
                return Err(Error::Input(format!(
                    "row {row} of '{}' has NULL in \"{}\", which is a NOT NULL column",
                    self.name,
                    field.name()
                )));
            }
        }
        Ok(SourceBatch { rowids, vectors, attributes })
    }
}
