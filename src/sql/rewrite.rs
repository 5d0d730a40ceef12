//! The optimizer rule that runs plain SQL joins on a vector distance as vector joins.
//!
//! At recall 1 the rows must be those of DataFusion's nested loop, whose functions round in their
//! own way and let NaN compare. So the vector join only proposes pairs, at a slightly wider
//! threshold, and the user's own predicate judges them. What cannot be shown equal is left alone.

mod bound;
mod keys;
mod table;
mod task;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::prelude::ident;

use self::bound::Bound;
use self::table::PlainJoinTable;
use super::function::distinct_name;
use super::operator::Condition;
use super::settings::Settings;

/// It must run after DataFusion's own rules, which move conditions from `WHERE` into the join and
/// turn `EXISTS` into a semi join. `SET vector_join.rewrite = false` turns it off.
#[derive(Debug)]
pub struct RewriteJoins;

impl OptimizerRule for RewriteJoins {
    fn name(&self) -> &str {
        "rewrite_vector_joins"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Join(join @ Join { filter: Some(filter), .. }) = &plan else {
            return Ok(Transformed::no(plan));
        };
        let settings = Settings::of(&config.options());
        let bound = split_conjunction(filter).into_iter().find_map(|conjunct| Bound::of(conjunct, join));
        let Some(bound) = bound.filter(|_| settings.rewrite && stands_alone(&plan) && is_supported(join)) else {
            return Ok(Transformed::no(plan));
        };

        let table = PlainJoinTable::new(join.clone(), bound, settings.recall);
        let columns = join.schema.iter().enumerate().map(|(at, (table, field))| {
            ident(PlainJoinTable::column_name(at)).alias_qualified(table.cloned(), field.name())
        });
        let scan = LogicalPlanBuilder::scan(distinct_name("vector_join"), provider_as_source(Arc::new(table)), None)?;
        Ok(Transformed::yes(scan.project(columns.collect::<Vec<Expr>>())?.build()?))
    }
}

fn is_supported(join: &Join) -> bool {
    !join.null_aware && !matches!(join.join_type, JoinType::LeftMark | JoinType::RightMark)
}

/// Whether the plan can be run by itself, apart from the query around it.
fn stands_alone(plan: &LogicalPlan) -> bool {
    use datafusion::common::tree_node::TreeNode;
    let needs_more = |node: &LogicalPlan| {
        let mut found = false;
        node.apply_expressions(|expr| {
            found |= !Condition::can_hold(expr) || expr.exists(|part| Ok(matches!(part, Expr::Placeholder(_))))?;
            Ok(TreeNodeRecursion::Continue)
        })?;
        let is_recursion = |scan: &datafusion::logical_expr::TableScan| {
            source_as_provider(&scan.source).is_ok_and(|table| table.is::<CteWorkTable>())
        };
        Ok(found || matches!(node, LogicalPlan::TableScan(scan) if is_recursion(scan)))
    };
    plan.exists(needs_more).is_ok_and(|found| !found)
}
