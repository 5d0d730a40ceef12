//! Writes a query's rows to a store. Its output is their count.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;

use crate::job::{self, Error};
use crate::partition::CellCount;
use crate::sql::operator::{Input, OperatorExec, Run, Task};
use crate::sql::source::SourceTable;
use crate::store::{Build, Design, Snapshot, Transaction, attribute_columns};
use crate::vector::Metric;

#[derive(Clone, Debug)]
pub enum Target {
    New { path: PathBuf, metric: Metric, design: Design },
    Existing(Snapshot),
}

/// A table whose scan does the write.
#[derive(Debug)]
pub struct WriteTable {
    pub source: SourceTable,
    pub target: Target,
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
        let (schema, metric) = match &self.target {
            Target::New { metric, .. } => (self.source.schema(), *metric),
            Target::Existing(store) => (&store.schema, store.manifest.metric),
        };
        let input =
            Input::of_rows(session, &self.source, metric, attribute_columns(schema, self.source.vector)).await?;
        Ok(Arc::new(OperatorExec::new(
            self.schema(),
            1,
            vec![input.keeping_all_as(schema)],
            Arc::new(self.target.clone()),
        )))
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
