//! `vector_threshold`.

use std::sync::Arc;

use arrow::array::Float64Array;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::call::plan_whole;
use crate::engine::columns::batch_of;
use crate::engine::{self, Metric, threshold_for};
use crate::sql::async_methods::scan_with;
use crate::sql::operator::{Execution, OperatorExec, PlannedSource, Task};
use crate::sql::source::SourceTable;

#[derive(Clone, Debug)]
pub struct ThresholdTable {
    /// The source, and then any corpus.
    pub sources: Vec<SourceTable>,
    pub neighbours: f64,
    pub metric: Metric,
}

impl ThresholdTable {
    async fn plan_scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let tables = Vec::from_iter(self.sources.iter().map(|table| (table, Vec::new())));
        let inputs = plan_whole(session, &tables, self.metric, false).await?;
        let schema = Arc::new(
            self.schema()
                .project(projection.map_or(&[0], Vec::as_slice))?,
        );
        Ok(Arc::new(OperatorExec::new(
            schema,
            1,
            inputs,
            Arc::new(self.clone()),
        )))
    }
}

impl TableProvider for ThresholdTable {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::new(vec![Field::new(
            "threshold",
            DataType::Float64,
            true,
        )]))
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    scan_with!(ThresholdTable::plan_scan);
}

impl Task for ThresholdTable {
    fn subject(&self) -> &'static str {
        "vector_threshold"
    }

    fn details(&self, _: &[PlannedSource]) -> Vec<String> {
        let keys = ["source", "against"].into_iter().zip(&self.sources);
        let mut details = Vec::from_iter(keys.map(|(key, table)| format!("{key}={}", table.name)));
        details.push(format!("metric={}", self.metric));
        details.push(format!("neighbors={}", self.neighbours));
        details
    }

    fn run(&self, execution: &Execution, inputs: &[PlannedSource]) -> engine::Result<()> {
        let inputs = inputs.iter().map(|input| input.input(execution));
        let inputs = inputs.collect::<engine::Result<_>>()?;
        let threshold = threshold_for(&execution.job, inputs, self.metric, self.neighbours)?;
        let columns = vec![
            Arc::new(Float64Array::from(vec![threshold])) as _;
            execution.schema.fields().len()
        ];
        execution.emit(batch_of(&execution.schema, columns, 1)?)
    }
}
