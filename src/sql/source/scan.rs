//! Plans a source so that its rows come in their own order, which is what rowids count.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableScan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::projection::ProjectionExec;

use super::{BlockingScanExec, SourceTable};
use crate::sql::files::FileTable;
use crate::sql::parquet::PagedParquet;

/// A copy of the session's state, whose settings can be changed.
pub fn session_state(session: &dyn Session) -> Result<SessionState> {
    session.as_any().downcast_ref().cloned().ok_or_else(|| internal_datafusion_err!("vector joins need a SessionState"))
}

/// The numbers of the columns that a scan is asked for.
pub fn projected(projection: Option<&Vec<usize>>, schema: &Schema) -> Vec<usize> {
    projection.cloned().unwrap_or_else(|| (0..schema.fields().len()).collect())
}

/// The physical plan of some of a source's columns. Its partitions, one after another, give the
/// rows in order.
pub async fn ordered_plan(
    session: &dyn Session,
    source: &SourceTable,
    columns: &[usize],
) -> Result<Arc<dyn ExecutionPlan>> {
    let mut state = session_state(session)?;
    // With one target partition DataFusion neither splits files nor shuffles rows.
    let threads = std::mem::replace(&mut state.config_mut().options_mut().execution.target_partitions, 1);

    let plain = plain_scan(&source.plan, source.vector);
    let split = plain.map(|(scan, column)| (threads, scan.source.schema().field(column).name().clone()));
    let quicker = |table: Arc<dyn TableProvider>| -> Option<Arc<dyn TableProvider>> {
        match table.downcast_ref::<FileTable>() {
            Some(files) => Some(Arc::new(files.split(split.as_ref()?.0))),
            None => Some(Arc::new(PagedParquet::over(&table, split.clone())?)),
        }
    };
    let paged = source.plan.clone().transform_up(|node| match node {
        LogicalPlan::TableScan(scan) => Ok(match source_as_provider(&scan.source).ok().and_then(quicker) {
            Some(table) => {
                Transformed::yes(LogicalPlan::TableScan(TableScan { source: provider_as_source(table), ..scan }))
            }
            None => Transformed::no(LogicalPlan::TableScan(scan)),
        }),
        other => Ok(Transformed::no(other)),
    })?;
    state.create_physical_plan(&LogicalPlanBuilder::from(paged.data).select(columns.iter().copied())?.build()?).await
}

/// If `plan` only picks and renames the columns of one table: its scan, and the number in that
/// table of the plan's `column`.
pub fn plain_scan(plan: &LogicalPlan, column: usize) -> Option<(&TableScan, usize)> {
    match plan {
        LogicalPlan::TableScan(scan) if scan.filters.is_empty() && scan.fetch.is_none() => {
            Some((scan, scan.projection.as_ref().map_or(column, |projection| projection[column])))
        }
        LogicalPlan::SubqueryAlias(alias) => plain_scan(&alias.input, column),
        LogicalPlan::Projection(projection) => match projection.expr[column].clone().unalias_nested().data {
            Expr::Column(picked) => {
                plain_scan(&projection.input, projection.input.schema().maybe_index_of_column(&picked)?)
            }
            _ => None,
        },
        _ => None,
    }
}

/// The rowid at which each partition of an [`ordered_plan`] starts, and then the number of rows, if
/// these are known before reading.
pub fn partition_starts(plan: &Arc<dyn ExecutionPlan>) -> Option<Vec<usize>> {
    if plan.is::<ProjectionExec>() || plan.is::<CooperativeExec>() {
        return partition_starts(plan.children()[0]);
    }
    let counts = plan.downcast_ref::<BlockingScanExec>()?.row_counts()?;
    Some(
        std::iter::once(0)
            .chain(counts)
            .scan(0, |start, rows| Some(*start + rows).inspect(|next| *start = *next))
            .collect(),
    )
}
