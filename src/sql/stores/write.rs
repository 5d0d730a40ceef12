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
use crate::store::{Build, Design, Snapshot, Transaction, attribute_columns};
use crate::vector::Metric;

/// What messages call a source that is not just a table.
const QUERY: &str = "the query";

#[derive(Clone, Debug)]
enum Target {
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
        let (job, input) = (&run.job, &inputs[0]);
        let (transaction, before, metric, design) = match self {
            Self::New { path, metric, design } => (Transaction::create(path)?, None, *metric, *design),
            Self::Existing(planned) => {
                let (transaction, now) = Transaction::append(job, &planned.path)?;
                let (manifest, old) = (&now.manifest, &planned.manifest);
                if now.schema != planned.schema
                    || (manifest.metric, manifest.vector_column) != (old.metric, old.vector_column)
                {
                    return Err(Error::Input(format!(
                        "the store at '{}' has been replaced. Drop the table and create it again",
                        now.path.display()
                    )));
                }
                let design = Design {
                    vector_column: manifest.vector_column,
                    sort_by: manifest.sort_by,
                    wanted_cells: manifest.wanted_cells,
                };
                (transaction, Some(now), old.metric, design)
            }
        };
        let layout =
            before.as_ref().filter(|store| store.manifest.dimensions > 0).map(|store| store.layout(job)).transpose()?;
        let how = match &layout {
            Some(layout) => Build::Reuse(layout, "the store's rows"),
            None => Build::Train(metric, design.wanted_cells.map_or(CellCount::Automatic, CellCount::Exactly)),
        };
        let manifest = before.as_ref().map(|store| &store.manifest);
        let rows = input.bucket(run, how, manifest.map_or(0, |manifest| manifest.rows()))?;
        job.stats.skipped_rows.set(rows.skipped);
        transaction.commit(job, &input.schema, design, manifest, &rows)?;
        run.emit(RecordBatch::try_new(Arc::clone(&run.schema), vec![Arc::new(UInt64Array::from(vec![rows.rows()]))])?)
    }
}
