//! Writes a query's rows to a store. Its output is their count.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::StoreOptions;
use crate::job::{self, Error};
use crate::partition::CellCount;
use crate::sql::operator::{Input, OperatorExec, Run, Task};
use crate::sql::source::{ColumnRequest, SourceTable, find_column, plain_scan, vector_column};
use crate::store::{Build, Design, Manifest, Snapshot, Transaction, attribute_columns, write_segment};
use crate::vector::Metric;

/// What messages call a source that is not just a table.
const QUERY: &str = "the query";
/// What messages call the rows that a store has already.
pub const STORED_ROWS: &str = "the store's rows";

#[derive(Clone, Debug)]
pub enum Target {
    New { path: PathBuf, metric: Metric, design: Design },
    Existing(Snapshot),
}

/// A table whose scan does the write.
pub enum WriteTable {
    Copy { plan: LogicalPlan, path: PathBuf, options: StoreOptions },
    Insert { plan: LogicalPlan, store: Snapshot },
}

impl std::fmt::Debug for WriteTable {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a write to a store")
    }
}

impl WriteTable {
    async fn resolve(&self, session: &dyn Session) -> Result<(SourceTable, Target)> {
        let source = |plan: &LogicalPlan, vector: usize| {
            let name = plain_scan(plan, vector).map_or(QUERY, |(scan, _)| scan.table_name.table()).to_owned();
            SourceTable { name, plan: plan.clone(), vector }
        };
        let (plan, path, options) = match self {
            Self::Copy { plan, path, options } => (plan, path.clone(), options),
            Self::Insert { plan, store } => {
                return Ok((source(plan, store.manifest.vector_column), Target::Existing(store.clone())));
            }
        };
        let request = ColumnRequest {
            subject: "COPY",
            wanted: options.column.as_deref(),
            argument: "the option 'vectors.column'",
        };
        let vector = vector_column(session, QUERY, plan, request).await?;
        let sort_by = options.sort_by.as_ref().map(|name| find_column(plan.schema().inner(), QUERY, name));
        let sort_by = sort_by.transpose().or_else(|message| plan_err!("COPY: {message}"))?;
        if sort_by == Some(vector) {
            return plan_err!("COPY: vectors.sort_by must be a column other than the vectors");
        }
        let design = Design { vector_column: vector, sort_by, wanted_cells: options.buckets };
        Ok((source(plan, vector), Target::New { path, metric: options.metric.unwrap_or_default(), design }))
    }
}

#[async_trait]
impl TableProvider for WriteTable {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::new(vec![Field::new("count", DataType::UInt64, false)]))
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (source, target) = self.resolve(session).await?;
        let (schema, metric) = match &target {
            Target::New { metric, .. } => (source.schema(), *metric),
            Target::Existing(store) => (&store.schema, store.manifest.metric),
        };
        let input = Input::of_rows(session, &source, metric, attribute_columns(schema, source.vector)).await?;
        Ok(Arc::new(OperatorExec::new(self.schema(), 1, vec![input.keeping_all_as(schema)], Arc::new(target.clone()))))
    }
}

impl Task for Target {
    fn name(&self) -> &'static str {
        "VectorStoreWriteExec"
    }

    fn subject(&self) -> &'static str {
        if matches!(self, Self::New { .. }) { "COPY" } else { "INSERT" }
    }

    fn details(&self, _: &[Input]) -> Vec<String> {
        let (Self::New { path, .. } | Self::Existing(Snapshot { path, .. })) = self;
        vec![format!("store={}", path.display())]
    }

    fn run(&self, run: &Run, inputs: &[Input]) -> job::Result<()> {
        self.begin(run)?.write(run, &inputs[0])
    }
}

impl Target {
    pub fn begin(&self, run: &Run) -> job::Result<Write> {
        let planned = match self {
            &Self::New { ref path, metric, design } => {
                return Ok(Write { transaction: Transaction::create(path)?, before: None, metric, design });
            }
            Self::Existing(planned) => planned,
        };
        let (transaction, now) = run.reserved.waiting(|| Transaction::append(&run.job, &planned.path))?;
        let Manifest { metric, vector_column, sort_by, wanted_cells, .. } = now.manifest;
        if (&now.schema, metric, vector_column)
            != (&planned.schema, planned.manifest.metric, planned.manifest.vector_column)
        {
            return Err(Error::Input(format!(
                "the store at '{}' has been replaced. Drop the table and create it again",
                now.path.display()
            )));
        }
        Ok(Write { transaction, before: Some(now), metric, design: Design { vector_column, sort_by, wanted_cells } })
    }
}

/// A write that has the store to itself.
pub struct Write {
    pub transaction: Transaction,
    pub before: Option<Snapshot>,
    pub metric: Metric,
    pub design: Design,
}

impl Write {
    /// The store so far, if it has cells.
    pub fn trained(&self) -> Option<&Snapshot> {
        self.before.as_ref().filter(|store| store.manifest.dimensions > 0)
    }

    pub fn cell_count(&self) -> CellCount {
        self.design.wanted_cells.map_or(CellCount::Automatic, CellCount::Exactly)
    }

    pub fn first_rowid(&self) -> u64 {
        self.before.as_ref().map_or(0, |store| store.manifest.rows())
    }

    pub fn write(self, run: &Run, input: &Input) -> job::Result<()> {
        let job = &run.job;
        let layout = self.trained().map(|store| store.layout(job)).transpose()?;
        let how = match &layout {
            Some(layout) => Build::Reuse(layout, STORED_ROWS),
            None => Build::Train(self.metric, self.cell_count()),
        };
        let rows = input.bucket(run, how, self.first_rowid())?;
        let mut draft = self.transaction.draft(job, &input.schema, self.design, self.before.as_ref(), &rows.layout)?;
        let segment = write_segment(job, &draft, &rows.layout, &rows.segments)?;
        draft.manifest.segments.extend(segment);
        self.commit(run, &draft.manifest)
    }

    /// Commits, and emits the count of new rows.
    pub fn commit(self, run: &Run, manifest: &Manifest) -> job::Result<()> {
        let skipped_before = self.before.as_ref().map_or(0, |store| store.manifest.skipped());
        run.job.stats.skipped_rows.set(manifest.skipped() - skipped_before);
        let count = UInt64Array::from(vec![manifest.rows() - self.first_rowid()]);
        self.transaction.commit(&run.job, manifest)?;
        run.emit(RecordBatch::try_new(Arc::clone(&run.schema), vec![Arc::new(count)])?)
    }
}
