//! Plans a source so that its rows come in their own order, which is what rowids count.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableScan};
use datafusion::physical_plan::ExecutionPlan;

use crate::engine::SourceColumn;
use crate::sql::compat::needs_built_in_scan;
use crate::sql::files::{Reading, with_own_reader};
use crate::sql::state::session_state;

/// The physical plan of some columns. Its partitions, one after another, give the rows in order.
/// If the caller `checks_lengths`, the first column is vectors, and it refuses any row of another length.
pub async fn ordered_plan(
    session: &dyn Session,
    plan: &LogicalPlan,
    columns: &[SourceColumn],
    checks_lengths: bool,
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

    let vector = plain_scan(plan, columns[0].0).filter(|_| checks_lengths);
    let vector = vector.map(|(scan, at)| scan.source.schema().field(at).name().clone());
    let reading = Reading {
        threads,
        is_split: only_projects(plan),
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
