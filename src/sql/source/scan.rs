//! Plans a source so that its rows come in their own order, which is what rowids count.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableScan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;

use crate::engine::SourceColumn;
use crate::sql::compat::needs_built_in_scan;
use crate::sql::files::{Reading, partition_starts, with_own_reader};
use crate::sql::state::session_state;

/// The physical plan of some columns. Its partitions, one after another, give the rows in order.
/// If the caller `checks_lengths`, the first column is vectors, and it refuses any row of another length.
pub async fn ordered_plan(
    session: &dyn Session,
    plan: &LogicalPlan,
    columns: &[SourceColumn],
    checks_lengths: bool,
) -> Result<Arc<dyn ExecutionPlan>> {
    let vector = plain_scan(plan, columns[0].0).filter(|_| checks_lengths);
    let vector = vector.map(|(scan, at)| scan.source.schema().field(at).name().clone());
    plan_reading(session, plan, columns, only_projects(plan), vector).await
}

/// A filter of files, cut into partitions that can be read side by side.
pub struct SplitFilter {
    pub rows: Arc<dyn ExecutionPlan>,
    /// It gives the same rows without any column. Counting those shows at which rowid each partition starts.
    pub counting: Arc<dyn ExecutionPlan>,
}

/// `None` unless `plan` only filters and projects files, and gives the same rows each time.
pub async fn split_filter(
    session: &dyn Session,
    plan: &LogicalPlan,
    columns: &[SourceColumn],
) -> Result<Option<SplitFilter>> {
    if only_projects(plan) || !is_row_by_row(plan) {
        return Ok(None);
    }
    let rows = plan_reading(session, plan, columns, true, None).await?;
    let counting = plan_reading(session, plan, &[], true, None).await?;
    let partitions = [&rows, &counting].map(split_partitions);
    let is_split = partitions[0] == partitions[1] && partitions[0] > Some(1);
    Ok(is_split.then_some(SplitFilter { rows, counting }))
}

/// Whether each row of the result depends on one row of one table alone.
fn is_row_by_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::TableScan(scan) => scan.fetch.is_none(),
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Projection(_) | LogicalPlan::Filter(_) => {
            !plan.expressions().iter().any(Expr::is_volatile) && is_row_by_row(plan.inputs()[0])
        }
        _ => false,
    }
}

/// The number of a plan's partitions, if they are those of one scan of files.
fn split_partitions(plan: &Arc<dyn ExecutionPlan>) -> Option<usize> {
    if plan.is::<FilterExec>() || plan.is::<ProjectionExec>() || plan.is::<CooperativeExec>() {
        return split_partitions(plan.children()[0]);
    }
    partition_starts(plan).map(|starts| starts.len() - 1)
}

/// `is_split` and `vector` are as in [`Reading`].
async fn plan_reading(
    session: &dyn Session,
    plan: &LogicalPlan,
    columns: &[SourceColumn],
    is_split: bool,
    vector: Option<String>,
) -> Result<Arc<dyn ExecutionPlan>> {
    let mut state = session_state(session)?;
    let options = state.config_mut().options_mut();
    // With one target partition DataFusion neither splits files nor shuffles rows.
    let threads = std::mem::replace(&mut options.execution.target_partitions, 1);
    // A dynamic filter outlives a reset of the plan, and would drop rows when that runs again.
    options.set(
        "datafusion.optimizer.enable_dynamic_filter_pushdown",
        "false",
    )?;

    let reading = Reading {
        threads,
        is_split,
        vector,
    };
    let is_replaceable = !needs_built_in_scan(plan);
    let ours =
        |scan: &TableScan| with_own_reader(source_as_provider(&scan.source).ok()?, reading.clone());
    let plan = plan.clone().transform_up(|mut node| {
        if let LogicalPlan::TableScan(scan) = &mut node
            && let Some(table) = ours(scan).filter(|_| is_replaceable)
        {
            scan.source = provider_as_source(table);
            return Ok(Transformed::yes(node));
        }
        Ok(Transformed::no(node))
    })?;
    let picked =
        LogicalPlanBuilder::from(plan.data).select(columns.iter().map(|column| column.0))?;
    state.create_physical_plan(&picked.build()?).await
}

fn only_projects(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::TableScan(scan) => scan.filters.is_empty() && scan.fetch.is_none(),
        LogicalPlan::SubqueryAlias(alias) => only_projects(&alias.input),
        LogicalPlan::Projection(projection) => only_projects(&projection.input),
        _ => false,
    }
}

/// If `plan` only picks and renames the columns of one table: its scan, and the number in that
/// table of the plan's `column`.
pub fn plain_scan(plan: &LogicalPlan, column: usize) -> Option<(&TableScan, usize)> {
    match plan {
        LogicalPlan::TableScan(scan) if scan.filters.is_empty() && scan.fetch.is_none() => Some((
            scan,
            scan.projection
                .as_ref()
                .map_or(column, |projection| projection[column]),
        )),
        LogicalPlan::SubqueryAlias(alias) => plain_scan(&alias.input, column),
        LogicalPlan::Projection(projection) => {
            match projection.expr[column].clone().unalias_nested().data {
                Expr::Column(picked) => plain_scan(
                    &projection.input,
                    projection.input.schema().maybe_index_of_column(&picked)?,
                ),
                _ => None,
            }
        }
        _ => None,
    }
}
