//! Writes a query's rows to a store. Its output is their count.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::delete::plan_delete;
use super::location::locate;
use super::{StoreOptions, StoreTable};
use crate::engine::{self, Source, SourceColumn, StoreSettings, StoreTarget, StoreWrite};
use crate::sql::async_methods::scan_with;
use crate::sql::operator::{Execution, OperatorExec, PlannedSource, Task};
use crate::sql::plans::count_schema;
use crate::sql::source::{
    ColumnRequest, QUERY, SourceTable, find_column, find_vectors, plain_scan,
};

/// A table whose scan does the write.
pub enum WriteTable {
    Copy {
        plan: LogicalPlan,
        location: String,
        options: StoreOptions,
    },
    Insert {
        plan: LogicalPlan,
        table: StoreTable,
        how: InsertOp,
    },
    Delete {
        rows: Option<LogicalPlan>,
        table: StoreTable,
    },
}

impl std::fmt::Debug for WriteTable {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a write to a store")
    }
}

/// The rows of a new store, their vector column, and where they go.
async fn new_store(
    session: &dyn Session,
    plan: &LogicalPlan,
    location: &str,
    options: &StoreOptions,
) -> Result<(LogicalPlan, SourceColumn, StoreTarget)> {
    let location = locate(session.runtime_env(), location)?;
    let metric = options.metric.unwrap_or_default();
    let request = ColumnRequest {
        subject: "COPY",
        metric,
        wanted: options.column.as_deref(),
        argument: "the option 'vectors.column'",
    };
    let SourceTable { plan, vector, .. } = find_vectors(session, QUERY, plan.clone(), request)
        .await?
        .with_plain_vectors()?;
    let sort_by = options
        .sort_by
        .as_ref()
        .map(|name| find_column(plan.schema().inner(), QUERY, name));
    let sort_by = sort_by
        .transpose()
        .or_else(|message| plan_err!("COPY: {message}"))?;
    if sort_by == Some(vector.0) {
        return plan_err!("COPY: vectors.sort_by must be a column other than the vectors");
    }
    let settings = StoreSettings {
        vector_column: vector.0,
        sort_by,
        wanted_cells: options.wanted_cells,
    };
    Ok((
        plan,
        vector,
        StoreTarget::New {
            location,
            metric,
            settings,
        },
    ))
}

impl WriteTable {
    async fn plan_scan(
        &self,
        session: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (plan, vector, target) = match self {
            Self::Copy {
                plan,
                location,
                options,
            } => new_store(session, plan, location, options).await?,
            Self::Insert { plan, table, how } => {
                let store = table.snapshot(session).await?;
                let target = if *how == InsertOp::Append {
                    StoreTarget::Append
                } else {
                    StoreTarget::Overwrite
                };
                (
                    plan.clone(),
                    SourceColumn(store.manifest.vector_column),
                    target(store),
                )
            }
            Self::Delete { rows, table } => {
                return plan_delete(session, table, rows.as_ref()).await;
            }
        };
        let schema = target
            .planned()
            .map_or(plan.schema().inner(), |store| &store.schema);
        let name = plain_scan(&plan, vector.0).map_or(QUERY, |(scan, _)| scan.table_name.table());
        let input = PlannedSource::new(
            session,
            Source::of_whole_batches(name, schema, vector, target.metric()),
            &plan,
        )
        .await?;
        Ok(Arc::new(OperatorExec::new(
            self.schema(),
            1,
            vec![input],
            Arc::new(target),
        )))
    }
}

impl TableProvider for WriteTable {
    fn schema(&self) -> SchemaRef {
        count_schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    scan_with!(WriteTable::plan_scan);
}

impl Task for StoreTarget {
    fn name(&self) -> &'static str {
        "VectorStoreWriteExec"
    }

    fn subject(&self) -> &'static str {
        if matches!(self, Self::New { .. }) {
            "COPY"
        } else {
            "INSERT"
        }
    }

    fn details(&self, _: &[PlannedSource]) -> Vec<String> {
        vec![format!("store={}", self.location())]
    }

    fn run(&self, execution: &Execution, inputs: &[PlannedSource]) -> engine::Result<()> {
        run_write(self, execution, |write| {
            write.write(&execution.job, inputs[0].input(execution)?)
        })
    }
}

/// Begins a write for `work`, and emits the count of rows that it returns.
pub fn run_write(
    target: &StoreTarget,
    execution: &Execution,
    work: impl FnOnce(StoreWrite) -> engine::Result<u64>,
) -> engine::Result<()> {
    execution.emit_count(work(
        execution
            .reserved
            .waiting(|| target.begin(&execution.job))?,
    )?)
}
