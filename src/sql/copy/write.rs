//! A `COPY` that one of our own writers does. The rows keep their order.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_plan::ExecutionPlan;

use crate::engine::{self, Error, LEAST_BUDGET, Source, SourceColumn};
use crate::formats::{Container, FileWriter};
use crate::sql::async_methods::scan_with;
use crate::sql::operator::{Execution, OperatorExec, PlannedSource, Task};
use crate::sql::plans::count_schema;
use crate::sql::source::{QUERY, ordered_plan};

/// A table whose scan does the write.
#[derive(Clone)]
pub struct FileWrite {
    pub rows: LogicalPlan,
    pub path: PathBuf,
    pub container: Container,
}

impl std::fmt::Debug for FileWrite {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "a write to {}", self.path.display())
    }
}

impl FileWrite {
    async fn plan_scan(
        &self,
        session: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let source = Source::of_whole_batches(
            QUERY,
            self.rows.schema().inner(),
            SourceColumn(0),
            Default::default(),
        );
        let plan = Some(ordered_plan(session, &self.rows, &source.batch_columns(), false).await?);
        Ok(Arc::new(OperatorExec::new(
            count_schema(),
            1,
            vec![PlannedSource::of(source, plan)],
            Arc::new(self.clone()),
        )))
    }
}

impl TableProvider for FileWrite {
    fn schema(&self) -> SchemaRef {
        count_schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    scan_with!(FileWrite::plan_scan);
}

impl Task for FileWrite {
    fn name(&self) -> &'static str {
        "FileWriteExec"
    }

    fn subject(&self) -> &'static str {
        "COPY"
    }

    fn details(&self, _: &[PlannedSource]) -> Vec<String> {
        vec![format!("file={}", self.path.display())]
    }

    fn most_memory(&self) -> usize {
        LEAST_BUDGET
    }

    fn run(&self, execution: &Execution, inputs: &[PlannedSource]) -> engine::Result<()> {
        let failed =
            |error| Error::Input(format!("cannot write '{}': {error}", self.path.display()));
        let schema = inputs[0].plan.as_ref().map_or_else(
            || Arc::clone(&inputs[0].source.schema),
            |plan| plan.schema(),
        );
        let mut writer = FileWriter::create(&self.path, self.container, &schema).map_err(failed)?;
        for batch in inputs[0]
            .input(execution)?
            .partitions
            .into_iter()
            .flat_map(|(_, batches)| batches)
        {
            writer.write(&batch?).map_err(failed)?;
        }
        execution.emit_count(writer.finish().map_err(failed)? as u64)
    }
}
