//! `vector_threshold`.

use std::sync::Arc;

use arrow::array::{Float64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::arguments::Arguments;
use crate::execute::{estimate_threshold, sample_filter, sample_share};
use crate::job;
use crate::partition::CellCount;
use crate::sql::operator::{Input, JOIN_EXEC, OperatorExec, Run, Task};
use crate::sql::source::SourceTable;
use crate::store::Build;
use crate::vector::Metric;

pub fn threshold(arguments: &Arguments) -> Result<Arc<dyn TableProvider>> {
    let neighbours = arguments.number("neighbors")?.unwrap_or_default();
    if neighbours <= 0.0 {
        return Err(arguments.error(format!("neighbors must be above 0, got {neighbours}")));
    }
    let task = ThresholdTask { neighbours, metric: arguments.metric()? };
    Ok(Arc::new(ThresholdTable { source: arguments.source("source", "vector_column")?, task }))
}

#[derive(Debug)]
struct ThresholdTable {
    source: SourceTable,
    task: ThresholdTask,
}

#[async_trait]
impl TableProvider for ThresholdTable {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::new(vec![Field::new("threshold", DataType::Float64, true)]))
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input = Input::plan(session, &self.source, self.task.metric, &[], &[], &|_| true).await?;
        let schema = Arc::new(self.schema().project(projection.map_or(&[0], Vec::as_slice))?);
        Ok(Arc::new(OperatorExec::new(schema, 1, vec![input], Arc::new(self.task))))
    }
}

#[derive(Clone, Copy, Debug)]
struct ThresholdTask {
    neighbours: f64,
    metric: Metric,
}

impl Task for ThresholdTask {
    fn name(&self) -> &'static str {
        JOIN_EXEC
    }

    fn subject(&self) -> &'static str {
        "vector_threshold"
    }

    fn details(&self, inputs: &[Input]) -> Vec<String> {
        vec![
            format!("source={}", inputs[0].name),
            format!("metric={}", self.metric),
            format!("neighbors={}", self.neighbours),
        ]
    }

    fn run(&self, run: &Run, inputs: &[Input]) -> job::Result<()> {
        let (job, share) = (&run.job, |rows: usize| sample_share(rows, self.neighbours));
        // If the number of rows is known in advance, only the sample is bucketed.
        let known = inputs[0].expected_rows().map(share);
        let input = inputs[0].clone().dropping_all_but(known.map(|share| sample_filter(job, share)));
        let store = input.bucket(run, Build::Train(self.metric, CellCount::Automatic), 0)?;
        let share = known.unwrap_or_else(|| share(store.rows() as usize));
        let threshold = estimate_threshold(job, &store, self.metric, self.neighbours, share)?;
        let row = RecordBatch::try_from_iter_with_nullable([(
            "threshold",
            Arc::new(Float64Array::from(vec![threshold])) as _,
            true,
        )])?;
        run.emit(row.project(&vec![0; run.schema.fields().len()])?)
    }
}
