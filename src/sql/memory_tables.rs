//! Keeps a `DELETE` or an `UPDATE` of a table in memory from changing rows that it does not name.
//!
//! DataFusion hands such a table only the plain filters that are left in the optimized plan, and no filter means all
//! rows. So a subquery, a `LIMIT` and a condition that is never true would all be lost.

use datafusion::common::plan_err;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::{MemTable, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{DmlStatement, LogicalPlan, LogicalPlanBuilder, WriteOp, lit};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

/// It must run after DataFusion's own rules.
#[derive(Debug)]
pub struct MemoryTableChanges;

impl OptimizerRule for MemoryTableChanges {
    fn name(&self) -> &str {
        "check_changes_of_memory_tables"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Dml(DmlStatement {
            target,
            op: WriteOp::Delete | WriteOp::Update,
            input,
            ..
        }) = &plan
        else {
            return Ok(Transformed::no(plan));
        };
        if !source_as_provider(target).is_ok_and(|table| table.is::<MemTable>()) {
            return Ok(Transformed::no(plan));
        }
        let is_lost =
            |node: &LogicalPlan| Ok(matches!(node, LogicalPlan::Join(_) | LogicalPlan::Limit(_)));
        if input.exists(is_lost)? {
            return plan_err!(
                "a table in memory cannot be changed with a subquery or a LIMIT. Use CREATE OR REPLACE TABLE ... AS SELECT"
            );
        }
        if input.exists(|node| Ok(matches!(node, LogicalPlan::EmptyRelation(_))))? {
            return LogicalPlanBuilder::empty(true)
                .project([lit(0_u64).alias("count")])?
                .build()
                .map(Transformed::yes);
        }
        Ok(Transformed::no(plan))
    }
}
