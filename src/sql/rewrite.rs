//! The optimizer rule that runs plain SQL joins on a vector distance as vector joins.
//!
//! At recall 1 the rows must be those of DataFusion's nested loop, whose functions round in their
//! own way and let NaN compare. So the vector join only proposes pairs, at a slightly wider
//! threshold, and the user's own predicate judges them. What cannot be shown equal is left alone.

mod bound;
mod sides;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::prelude::ident;

use self::bound::{Bound, uncast};
use self::sides::{are_one_table, as_source};
use super::compat::{distinct_scan, has_expression, is_preparing};
use super::join::{Call, PairTable, PlainJoin};
use super::operator::Condition;
use super::settings::Settings;
use crate::engine::Query;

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
        let applies = || settings.rewrite && !is_preparing(config) && stands_alone(&plan) && is_supported(join);
        let Some(Bound { metric, threshold, call: distance }) = bound.filter(|_| applies()) else {
            return Ok(Transformed::no(plan));
        };

        let (left, left_columns) = as_source(&join.left, uncast(&distance.args[0], &join.left))?;
        let (right, right_columns) = as_source(&join.right, uncast(&distance.args[1], &join.right))?;
        let sources = if are_one_table(&left, &right) { vec![left] } else { vec![left, right] };
        let plain = PlainJoin { join: join.clone(), distance, columns: [left_columns, right_columns] };
        let numbered = plain.schema();
        let columns = join
            .schema
            .iter()
            .zip(numbered.fields())
            .map(|((table, field), numbered)| ident(numbered.name()).alias_qualified(table.cloned(), field.name()));
        let call = Call { function: "vector join", query: Query { threshold, recall: settings.recall, metric } };
        let scan = distinct_scan("vector_join", Arc::new(PairTable::of_plain_join(call, sources, plain)))?;
        Ok(Transformed::yes(scan.project(columns.collect::<Vec<Expr>>())?.build()?))
    }
}

fn is_supported(join: &Join) -> bool {
    !join.null_aware && !matches!(join.join_type, JoinType::LeftMark | JoinType::RightMark)
}

/// Whether the plan can be run by itself, apart from the query around it.
fn stands_alone(plan: &LogicalPlan) -> bool {
    let is_recursion = |node: &LogicalPlan| {
        Ok(
            matches!(node, LogicalPlan::TableScan(scan) if source_as_provider(&scan.source).is_ok_and(|table| table.is::<CteWorkTable>())),
        )
    };
    plan.exists(is_recursion).is_ok_and(|found| !found)
        && !has_expression(plan, &|expr| Condition::needs_more_than_a_row(expr) || matches!(expr, Expr::Placeholder(_)))
}
